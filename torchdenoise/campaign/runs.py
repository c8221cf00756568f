"""Which files make up a run, and opening them as the recipe's own were opened."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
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
    for piece in (piece for pieces in recording.pieces.values() for piece in pieces):
        starts = np.array([piece.start], dtype=float) if piece.event_times is None else piece.event_times
        samples = piece.data.shape[-1] if piece.event_times is not None else int(np.prod(piece.data.shape))
        firsts.append(starts.min())
        lasts.append(starts.max() + (samples - 1) / (piece.fs or np.nan))
    first, last = float(np.fmin.reduce(firsts)), float(np.fmax.reduce(lasts))
    return (first, last) if np.isfinite([first, last]).all() else (-np.inf, np.inf)


@dataclass(frozen=True)
class DataFile:
    """Of the names that a recipe knows, the file holds these ``detectors``, and these ``channels`` of any kind."""

    path: Path
    detectors: frozenset[str]
    channels: frozenset[str]
    span: tuple[float, float]

    def overlaps(self, other: DataFile) -> bool:
        return self.span[0] < other.span[1] and other.span[0] < self.span[1]


def describe_files(
    paths: Sequence[Path],
    detectors: Collection[str],
    others: Collection[str],
    settings: Settings,
    given: Mapping[str, Any],
) -> tuple[list[DataFile], dict[str, str]]:
    """Return the files that hold some of the ``detectors`` or the ``others``, and why each other one is of no use."""
    files, useless = [], {}
    for path in paths:
        try:
            # Its warnings are given when it is processed.
            with recorded_warnings():
                recording = open_like_calibration([path], settings, given)
        except InputError as error:
            useless[str(path)] = str(error)
            continue
        known = {*detectors, *others}
        held = known & set(recording.names)
        # Only a name that is not there as it stands needs the slower search.
        held |= {name for name in known - held if has_channel(recording, name)}
        if held:
            files.append(DataFile(path, frozenset(held & set(detectors)), frozenset(held), time_span(recording)))
        else:
            wanted, found = listing(detectors, 4), listing(recording.names, 8)
            useless[str(path)] = f"It has none of the recipe's channels ({wanted}). It has: {found}."
    return files, useless


def runs_among(files: Sequence[DataFile]) -> list[list[DataFile]]:
    """Gather the files that hold different detectors for the same time. Coincidences lie within such a run."""
    from scipy.sparse.csgraph import connected_components

    files = [file for file in files if file.detectors]
    starts, stops = np.reshape([file.span for file in files], (-1, 2)).T
    together = (starts[:, None] < stops) & (starts < stops[:, None])
    for first, second in np.argwhere(together).tolist():
        together[first, second] = not files[first].detectors & files[second].detectors
    labels = connected_components(together)[1].tolist() if files else []
    groups: dict[int, list[DataFile]] = {}
    for label, file in zip(labels, files, strict=True):
        groups.setdefault(label, []).append(file)
    return [run for group in groups.values() for run in ([group] if _is_one_run(group) else _by_name(group))]


def _is_one_run(files: list[DataFile]) -> bool:
    """Whether no detector is there twice at one time, as it is in runs that state the same start or none."""
    counts = Counter(name for file in files for name in file.detectors)
    repeats = [file for file in files if any(counts[name] > 1 for name in file.detectors)]
    return not any(a is not b and a.detectors & b.detectors and a.overlaps(b) for a in repeats for b in repeats)


def _by_name(files: list[DataFile]) -> list[list[DataFile]]:
    """Gather the files whose paths differ only in the names of their detectors, or else those of one folder."""

    def without_detectors(file: DataFile) -> str:
        name = file.path.name
        for detector in sorted(file.detectors, key=len, reverse=True):
            name = name.replace(detector, "")
        return str(file.path.parent / name)

    for key in (without_detectors, lambda file: str(file.path.parent)):
        groups: dict[str, list[DataFile]] = {}
        for file in files:
            groups.setdefault(key(file), []).append(file)
        if len(groups) < len(files) and all(map(_is_one_run, groups.values())):
            return list(groups.values())
    warn(
        f"The start times of {listing((str(file.path) for file in files), 4)} do not tell which were taken together, "
        "so no coincidences are looked for between them. Give the files start times, or a folder for each run."
    )
    return [[file] for file in files]


def companions_of(file: DataFile, needed: Collection[str], files: Sequence[DataFile]) -> list[Path]:
    """Return the files that hold, for the time of this one, the ``needed`` sensors and flags that it lacks."""
    paths = []
    for name in (name for name in needed if name not in file.channels):
        holders = [other for other in files if name in other.channels and other.overlaps(file)]
        if len({other.span for other in holders}) < len(holders):
            holders = [other for other in holders if other.path.parent == file.path.parent] or holders
        if len({other.span for other in holders}) < len(holders):
            raise InputError(
                f"The times of {holders[0].path} and {holders[1].path} do not tell which of them has its {name!r}. "
                "Give the files start times, or a folder for each run."
            )
        paths += [other.path for other in holders]
    return list(dict.fromkeys(paths))
