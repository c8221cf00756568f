"""Cleaning a whole detector: one file per channel, in groups that share the sensors' work."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchdenoise.campaign.cluster import DaskClient
from torchdenoise.campaign.jobs import is_finished, job_key, run_jobs
from torchdenoise.campaign.outcomes import MAX_GROUP, Outcome, outcome_of, ranked, write_summary
from torchdenoise.campaign.recordings import (
    cleaned_layout,
    in_units_of,
    note_flags,
    source_for,
    warn_if_unaligned,
    with_live_targets,
)
from torchdenoise.cleaning.targets import gather_targets, sensor_key
from torchdenoise.components import Component
from torchdenoise.errors import InputError, Note, listing, warn, whole_number
from torchdenoise.io.cleaned import Layout, hdf5_writer, stored_record
from torchdenoise.io.output import channel_files, check_output, written_aside
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.io.recording import Names, Recording
from torchdenoise.models.chunks import cleaned_chunks
from torchdenoise.models.denoiser import Denoiser, load
from torchdenoise.solvers.options import checked_device
from torchdenoise.storage.filter_file import fingerprint
from torchdenoise.threads import Mapper


class _Job(NamedTuple):
    """The channel is cleaned into ``path``, by the target in the ``row`` of the file ``filter``."""

    channel: str
    path: Path
    filter: Path
    row: int


def apply_detector(
    filters: Sequence[PathLike] | PathLike,
    recording: Recording,
    out: PathLike,
    *,
    guard: bool = True,
    memory: float | None = None,
    overwrite: bool = False,
    client: DaskClient | None = None,
    group_size: int = MAX_GROUP,
    device: str = "cpu",
    branch: Component | None = None,
    target: Names | None = None,
) -> list[Outcome]:
    """Clean each target of the filters, or of a folder of them, into ``out/<channel>.h5``.

    ``branch`` is as for ``load``, and ``target`` picks some of the channels.
    """
    folder = check_output(out, True, recording.paths, folder=True).absolute()
    whole_number("cluster.group_size", group_size, 1, 256)
    paths = [Path(path) for path in filters] if isinstance(filters, list | tuple) else [Path(filters)]  # type: ignore[arg-type]
    paths = [file for path in paths for file in (sorted(path.glob("[!.]*.npz")) if path.is_dir() else [path])]
    if not paths:
        raise InputError(f"{filters} holds no filter. Make them with: torchdenoise fit ... out={filters}")
    items = [(name, path.absolute(), row) for path in paths for row, name in enumerate(_target_names(path))]
    every_target = {item[0] for item in items}
    if len(every_target) < len(items):
        raise InputError("Two of the filters are for the same channel. Give one filter for each.")
    if target is not None:
        wanted = recording.resolve(target)
        items = [item for item in items if item[0] in wanted]
        if absent := [name for name in wanted if name not in {item[0] for item in items}]:
            warn(
                Note(
                    "no-filter",
                    f"There is no filter for {listing(absent, 6)}, which data.target names.",
                    channels=absent,
                )
            )
        if not items:
            raise InputError("data.target names none of the filters' channels. Leave it out to clean all of them.")
    outputs = channel_files(folder, [item[0] for item in items], [*recording.names, *every_target], ".h5")
    jobs = [_Job(name, outputs[name], path, row) for name, path, row in items]
    groups = [jobs[first : first + group_size] for first in range(0, len(jobs), group_size)]
    outcomes = ranked(run_jobs(_Apply(recording, guard, memory, overwrite, device, branch), groups, len(jobs), client))
    write_summary(outcomes, folder, overwrite, recording.paths)
    return outcomes


def _target_names(path: Path) -> list[str]:
    try:
        with reading(path, "a filter"), np.load(path, allow_pickle=False) as file:
            return list(file["target_names"].tolist())
    except InputError:
        # Its own task will report the cause.
        return [path.stem]


@dataclass(frozen=True)
class _Apply:
    """The work on a group of channels."""

    recording: Recording
    guard: bool
    memory: float | None
    overwrite: bool
    device: str
    branch: Component | None

    def __call__(self, group: list[_Job], mapper: Mapper) -> list[Outcome]:
        loaded = cache(lambda path: load(path, self.branch))
        key_of_sensors = cache(lambda names: job_key(self.recording, names, self.guard, self.memory))
        outcomes = []
        sharing = defaultdict(list)
        for job in group:
            model = gather_targets([(loaded(job.filter), job.row)])
            model.loaded_from = job.filter
            source = source_for(model, self.recording)
            sensors = key_of_sensors(tuple(source.input_names))
            key = job_key(self.recording, source.target_names, sensors, fingerprint(model))
            is_done = is_finished(
                job.path, key, lambda path: stored_record(path).get("data"), self.overwrite, self.recording
            )
            outcomes.append(outcome_of(model, "skipped" if is_done else "done", job.path, key))
            if not is_done:
                layout = cleaned_layout(model, source, self.recording, self.guard, self.memory)
                layout.record["data"] = key
                units = tuple(map(source.unit, source.input_names))
                sharing[sensor_key(model), units, source.start, *source.segments].append((model, layout, job.path))
        for members in sharing.values():
            models, layouts, paths = zip(*members, strict=True)
            self._clean(models, layouts, paths, mapper)
        return outcomes

    @torch.no_grad()
    def _clean(
        self, models: Sequence[Denoiser], layouts: Sequence[Layout], paths: Sequence[Path], mapper: Mapper
    ) -> None:
        """Clean channels whose filters treat the sensors alike in one pass."""
        together = gather_targets([(model, 0) for model in models]).to(checked_device(self.device))
        warn_if_unaligned(together, self.recording)
        source = source_for(together, self.recording)
        with ExitStack() as stack:
            asides = [stack.enter_context(written_aside(path, self.overwrite, self.recording.paths)) for path in paths]
            writers = [stack.enter_context(hdf5_writer(*own)) for own in zip(asides, layouts, strict=True)]
            chunks = cleaned_chunks(together, with_live_targets(source), self.guard, self.memory, mapper, watch=True)
            for start, values, flags in chunks:
                for row, (layout, write) in enumerate(zip(layouts, writers, strict=True)):
                    note_flags(layout, start, flags[row : row + 1])
                    write(start, in_units_of(layout, source, values[row : row + 1]))
