"""Running a task over many channels. A finished file is never redone, and a channel that fails takes no other along."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.batch.cluster import DaskClient, run_groups
from torchdenoise.errors import InputError, warn
from torchdenoise.io.recording import Recording
from torchdenoise.io.safely import written_aside
from torchdenoise.io.writers import write_table
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.diagnostics import SensorGains
from torchdenoise.progress import announce
from torchdenoise.threads import Mapper

MAX_GROUP = 32
SUMMARY = "summary.csv"


@dataclass(frozen=True)
class Outcome:
    """``status`` is done, skipped or failed. ``rms_ratio`` is cleaned over raw, as expected on held-out data.

    ``expected`` is what a fit expects of each sensor and neighbour, band by band. ``notes`` are the warnings
    that its group gave while it was cleaned, which a worker cannot show by itself.
    """

    channel: str
    status: str
    rms_ratio: float | None = None
    file: str = ""
    message: str = ""
    expected: SensorGains | None = field(default=None, compare=False, repr=False)
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)

    @property
    def gain_db(self) -> float | None:
        return None if self.rms_ratio is None else float(-20 * np.log10(self.rms_ratio)) + 0.0


def outcome_of(model: Denoiser, status: str, path: Path) -> Outcome:
    raw, residual = (float(power[0, 2:].sum()) for power in (model.statistics.raw, model.statistics.residual))
    ratio = ((residual / raw) ** 0.5 if raw else 1.0) if model.diagnostics_current else None
    return Outcome(model.target_names[0], status, ratio, path.name, " ".join(model.info.get("warnings", [])))


def _isolating(task: Callable[[list[Any], Mapper], list[Outcome]], group: list[Any], mapper: Mapper) -> list[Outcome]:
    """Halve a failing group until the channel at fault stands alone. Each item starts with its channel."""
    try:
        return task(group, mapper)
    except Exception as error:
        if len(group) == 1:
            return [
                Outcome(
                    group[0][0],
                    "failed",
                    message=str(error) if isinstance(error, InputError) else repr(error),
                )
            ]
    return _isolating(task, group[: len(group) // 2], mapper) + _isolating(task, group[len(group) // 2 :], mapper)


def run_channels(
    task: Callable[..., list[Outcome]], groups: list[list[Any]], out: Path, client: DaskClient | None
) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for group, result in run_groups(partial(_isolating, task), groups, client):
        lost = isinstance(result, Exception)
        outcomes += (
            [Outcome(item[0], "failed", message="Its workers kept dying.") for item in group] if lost else result
        )
        announce("Channels", len(outcomes), sum(map(len, groups)))
    for note in dict.fromkeys(note for outcome in outcomes for note in outcome.notes):
        warn(note)
    outcomes.sort(key=lambda outcome: (outcome.rms_ratio is None, outcome.rms_ratio, outcome.channel))
    with written_aside(out / SUMMARY, overwrite=True) as aside:
        rows = ([o.channel, o.status, o.gain_db, o.rms_ratio, o.file, o.message] for o in outcomes)
        write_table(aside, ["channel", "status", "gain_db", "rms_ratio", "file", "message"], rows)
    return outcomes


def stale(path: Path) -> InputError:
    return InputError(f"{path} was made from other data or settings. Choose another output, or use overwrite=true.")


def data_key(recording: Recording) -> list[Any]:
    files: list[Any] = [[path.name, path.stat().st_size] for path in recording.paths]
    return files + ["aligned"] * bool(recording.clocks)
