"""What has become of each channel of a detector, and the table that ranks them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.campaign.jobs import Failure
from torchdenoise.cleaning.diagnostics import SensorGains
from torchdenoise.io.own_tables import free_paths, table_written
from torchdenoise.io.tables import write_table
from torchdenoise.models.denoiser import Denoiser

MAX_GROUP = 32
SUMMARY, OVERVIEW = "summary.csv", "overview.html"


@dataclass(frozen=True)
class Outcome:
    """``status`` is done, skipped or failed. ``rms_ratio`` is cleaned over raw, as expected on held-out data.

    ``expected`` is what a fit expects of each sensor and neighbour, band by band. ``key`` is that of its job.
    """

    channel: str
    status: str
    rms_ratio: float | None = None
    file: str = ""
    message: str = ""
    expected: SensorGains | None = field(default=None, compare=False, repr=False)
    key: str = field(default="", compare=False, repr=False)

    @property
    def gain_db(self) -> float | None:
        return None if self.rms_ratio is None else float(-20 * np.log10(self.rms_ratio)) + 0.0


def outcome_of(model: Denoiser, status: str, path: Path, key: str = "") -> Outcome:
    """Return the outcome for a model with one target."""
    raw, residual = (float(power[0, 2:].sum()) for power in (model.statistics.raw, model.statistics.residual))
    ratio = ((residual / raw) ** 0.5 if raw else 1.0) if model.diagnostics_current else None
    return Outcome(model.target_names[0], status, ratio, path.name, " ".join(model.info.get("warnings", [])), key=key)


def ranked(results: Iterable[tuple[Any, Outcome | Failure]]) -> list[Outcome]:
    """Return the outcomes of jobs that each start with their channel's name, the best first."""
    outcomes = [
        Outcome(job[0], "failed", message=own.cause) if isinstance(own, Failure) else own for job, own in results
    ]
    return sorted(outcomes, key=lambda outcome: (outcome.rms_ratio is None, outcome.rms_ratio, outcome.channel))


def write_summary(
    outcomes: Sequence[Outcome],
    folder: Path,
    overwrite: bool,
    inputs: Sequence[Path],
    page: Callable[[], str] | None = None,
) -> None:
    """Write the table of outcomes, and a ``page`` with it. An earlier table that has more stays as it is."""
    keys = [outcome.key for outcome in outcomes if outcome.key]
    paths = [folder / SUMMARY, folder / OVERVIEW][: 2 if page else 1]
    with table_written(paths if overwrite else free_paths(paths, keys), keys, overwrite, inputs) as asides:
        rows = ([own.channel, own.status, own.gain_db, own.rms_ratio, own.file, own.message] for own in outcomes)
        write_table(asides[0], ["channel", "status", "gain_db", "rms_ratio", "file", "message"], rows)
        if page:
            asides[1].write_text(page(), encoding="utf-8")
