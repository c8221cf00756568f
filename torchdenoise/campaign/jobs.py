"""The one job runner. A job that fails takes no other along, and a finished one is known by its key."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchdenoise.campaign.cluster import DaskClient, mapper_in_worker
from torchdenoise.components import fingerprint
from torchdenoise.errors import InputError, Note, recorded_warnings, warn
from torchdenoise.io.output import check_output
from torchdenoise.io.recording import Recording
from torchdenoise.io.repeats import digest_of
from torchdenoise.progress import announce
from torchdenoise.threads import Mapper, threaded

Job = TypeVar("Job")
Result = TypeVar("Result")
# Work takes a group of jobs and a way to share out spans of time, and returns a result for each job.
Work = Callable[[list[Job], Mapper], Sequence[Result]]
# This many groups are handed to a cluster at once, which bounds the memory that they take while they wait.
GROUPS_AT_ONCE = 512


@dataclass(frozen=True)
class Failure:
    """Why a job has no result."""

    cause: str


def run_jobs(
    work: Work[Job, Result], groups: Iterable[list[Job]], count: int, client: DaskClient | None
) -> Iterator[tuple[Job, Result | Failure]]:
    """Yield each of ``count`` jobs with its result, as its group ends. Each of their warnings is given once."""
    done = 0
    given = set()
    for group, (results, notes) in _ended(partial(_isolating, work), iter(groups), client):
        for note in (note for note in notes if note not in given):
            given.add(note)
            warn(note)
        done += len(group)
        announce("Channels", done, count)
        yield from zip(group, results, strict=True)


def _ended(task: Callable[..., Any], groups: Iterator[list[Job]], client: DaskClient | None) -> Iterator[Any]:
    if client is None:
        yield from ((group, task(group, threaded)) for group in groups)
        return
    from distributed import KilledWorker, as_completed

    while batch := list(islice(groups, GROUPS_AT_ONCE)):
        futures = {client.submit(partial(_on_worker, task, group, len(batch)), pure=False): group for group in batch}
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except KilledWorker:
                yield futures[future], ([Failure("Its workers kept dying.")] * len(futures[future]), [])


def _on_worker(task: Callable[..., Any], group: list[Job], groups: int) -> Any:
    with mapper_in_worker(groups) as mapper:
        return task(group, mapper)


def _isolating(work: Work[Job, Result], group: list[Job], mapper: Mapper) -> tuple[list[Result | Failure], list[Note]]:
    """Return a group's results and its warnings. A failing group is halved until the job at fault stands alone."""
    try:
        with recorded_warnings() as notes:
            results: list[Result | Failure] = list(work(group, mapper))
        return results, notes
    except Exception as error:
        if len(group) == 1:
            return [Failure(str(error) if isinstance(error, InputError) else repr(error))], []
    first, first_notes = _isolating(work, group[: len(group) // 2], mapper)
    second, second_notes = _isolating(work, group[len(group) // 2 :], mapper)
    return first + second, first_notes + second_notes


def job_key(recording: Recording, channels: Iterable[str], *settings: Any) -> str:
    """Return a text that is the same only for the same samples of some channels, and the same settings.

    The samples are taken as they are read, with their rate, times and unit, so the key covers the reading options.
    """
    samples = [[name, digest_of(recording.pieces[name])] for name in channels]
    return hashlib.sha256(json.dumps([samples, settings], default=_plain).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """Return an array or a plugged-in object in a form that JSON can hold, and that is the same in every process."""
    return fingerprint(value) if callable(value) else np.asarray(value).tolist()


def is_finished(path: Path, key: str, key_in: Callable[[Path], Any], overwrite: bool, recording: Recording) -> bool:
    """Return whether a job's output is there already. One with another key is refused unless it may be replaced."""
    if not check_output(path, True, recording.paths).exists() or overwrite:
        return False
    if key_in(path) != key:
        raise InputError(f"{path} was made from other data or settings. Choose another output, or use overwrite=true.")
    return True
