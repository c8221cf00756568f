"""Which files make up a run, and opening them as the recipe's own were opened."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.campaign.recipe import Settings
from torchdenoise.errors import InputError, listing, recorded_warnings, warn
from torchdenoise.io.opening import open_recording
from torchdenoise.io.recording import Recording


def open_like_calibration(paths: Sequence[Path], settings: Settings, given: Mapping[str, Any]) -> Recording:
    """Open files with the recipe's reading options, if they are of its kind, and with those ``given`` on top.

    The recipe's rate only stands in for a missing one. A file that states another must not pass for the same.
    """
    stored = dict(settings.reading) if all(path.suffix in settings.suffixes for path in paths) else {}
    rate = stored.pop("fs", None)
    recording = open_recording(paths, **stored | dict(given))
    if rate and "fs" not in given and not all(own[0].fs and not own[0].doubt for own in recording.pieces.values()):
        return open_recording(paths, **stored | dict(given), fs=rate)
    return recording


def has_channel(recording: Recording, name: str) -> bool:
    return any(name in (own, pieces[0].alias) or own.endswith(f"/{name}") for own, pieces in recording.pieces.items())


def time_span(recording: Recording) -> tuple[float, float]:
    """Return the times of the first and the last sample. Without a start, they are infinitely far apart."""
    firsts, lasts = [], []
    for piece in (piece for own in recording.pieces.values() for piece in own):
        starts = np.array([piece.start], dtype=float) if piece.event_times is None else piece.event_times
        samples = piece.data.shape[-1] if piece.event_times is not None else int(np.prod(piece.data.shape))
        firsts.append(starts.min())
        lasts.append(starts.max() + samples / (piece.fs or np.nan))
    first, last = float(np.fmin.reduce(firsts)), float(np.fmax.reduce(lasts))
    return (first, last) if np.isfinite([first, last]).all() else (-np.inf, np.inf)


@dataclass
class Run:
    """Files that were taken together. ``detectors`` are the recipe's channels that they hold."""

    paths: list[Path]
    channels: set[str]
    detectors: set[str]
    span: tuple[float, float]
    sensor_files: list[Path] = field(default_factory=list)

    @property
    def files(self) -> list[Path]:
        return self.paths + self.sensor_files

    def can_take(self, other: Run) -> bool:
        """Whether another file holds other channels, for the same time."""
        return not self.channels & other.channels and self.span[0] < other.span[1] and other.span[0] < self.span[1]


def runs_among(
    files: Sequence[Path], detectors: Collection[str], settings: Settings, given: Mapping[str, Any]
) -> tuple[list[Run], dict[str, str]]:
    """Return the runs, and why each of the other files cannot be read.

    A file with detectors is a run, unless it holds other detectors for the time of an earlier file. A file without any
    brings its sensors to every run at its time.
    """
    runs: list[Run] = []
    sensors: list[Run] = []
    unreadable = {}
    for path in files:
        try:
            # Its warnings are given when the run is opened.
            with recorded_warnings():
                recording = open_like_calibration([path], settings, given)
        except InputError as error:
            unreadable[str(path)] = str(error)
            continue
        own = Run(
            [path], set(recording.names), {n for n in detectors if has_channel(recording, n)}, time_span(recording)
        )
        if not own.detectors:
            sensors.append(own)
        elif partner := next((run for run in runs if _belong_together(run, own)), None):
            partner.paths += own.paths
            partner.channels |= own.channels
            partner.detectors |= own.detectors
        else:
            runs.append(own)
    _share_out(sensors, runs, detectors)
    return runs, unreadable


def _belong_together(run: Run, other: Run) -> bool:
    """Files without times are together only if they lie in one folder."""
    is_timed = np.isfinite([*run.span, *other.span]).all()
    return run.can_take(other) and bool(is_timed or run.paths[0].parent == other.paths[0].parent)


def _share_out(sensors: list[Run], runs: list[Run], detectors: Collection[str]) -> None:
    for own in sensors:
        takers = [run for run in runs if run.can_take(own)]
        for run in takers:
            run.sensor_files += own.paths
        if not takers:
            warn(
                f"{own.paths[0]} has none of the recipe's channels ({listing(detectors, 4)}), and brings no sensor to "
                f"another file's time, so it is left out. It has: {listing(sorted(own.channels), 8)}."
            )
    for run in runs:
        alike = [own for own in sensors if own.paths[0] in run.sensor_files]
        for own in alike:
            rivals = [other for other in alike if other is not own and other.channels & own.channels]
            if any(other.span == own.span for other in rivals):
                raise InputError(
                    f"The times of {own.paths[0]} and {rivals[0].paths[0]} do not tell which of them has the sensors "
                    f"for {run.paths[0]}. Process one run at a time, or give the files start times."
                )
