"""Which files make up a run, and opening them as the recipe's own were opened."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.campaign.recipe import Settings
from torchdenoise.errors import InputError, Note, listing, recorded_warnings, warn
from torchdenoise.io.joining import counter_zero
from torchdenoise.io.opening import open_recording
from torchdenoise.io.recording import Recording
from torchdenoise.io.repeats import GLANCE, copies_among, digest_of, without_repeats
from torchdenoise.io.units import date_unit

Opener = Callable[[Sequence[Path]], Recording]


def open_like_calibration(paths: Sequence[Path], settings: Settings, given: Mapping[str, Any]) -> Recording:
    """Open files with the recipe's reading options, if they are of its kind, and with those ``given`` on top.

    The recipe's rate only stands in for a missing one. A file that states another must not pass for the same.
    """
    stored = dict(settings.reading) if all(path.suffix in settings.suffixes for path in paths) else {}
    rate = stored.pop("fs", None)
    options = stored | dict(given)
    try:
        recording = open_recording(paths, **options)
        if not rate or "fs" in given or all(own[0].fs for own in recording.pieces.values()):
            return recording
    except InputError:
        # Without the rate, the file may raise a question that the rate answers.
        if not rate or "fs" in given:
            raise
    return open_recording(paths, **options, fs=rate)


def without_what_is_in(earlier: Recording, recording: Recording, channel: str) -> Recording | None:
    """Return a recording without the samples of a channel that an earlier one holds too, or None if none are left."""
    name, other = recording.resolve(channel)[0], earlier.resolve(channel)[0]
    own = recording.pieces[name]
    before = earlier.in_units({other: own[0].unit}, recording.label).pieces[other]
    if (before[0].fs, before[0].data.shape[1:]) != (own[0].fs, own[0].data.shape[1:]):
        return recording
    marked = [replace(piece, name="") for piece in before]
    left = [piece for piece in without_repeats(sorted(marked + own, key=lambda p: p.start or 0.0)) if piece.name]
    if sum(len(piece.data) for piece in left) == sum(len(piece.data) for piece in own):
        return recording
    warn(
        Note(
            "duplicate-data",
            f"{recording.label} repeats samples of {earlier.label}, so they count once.",
            channel,
            file=recording.label,
        )
    )
    pieces = recording.pieces | {name: left}
    return Recording((piece for each in pieces.values() for piece in each), recording.label) if left else None


def _time_span(recording: Recording) -> tuple[float, float]:
    """Return the times of the first and the last sample. Without a start, they are infinitely far apart."""
    firsts, lasts = [], []
    for piece in (piece for pieces in recording.pieces.values() for piece in pieces):
        starts = np.array([piece.start], dtype=float) if piece.event_times is None else piece.event_times
        samples = piece.data.shape[-1] if piece.event_times is not None else math.prod(piece.data.shape)
        firsts.append(starts.min())
        lasts.append(starts.max() + (samples - 1) / (piece.fs or np.nan))
    first, last = float(np.fmin.reduce(firsts)), float(np.fmax.reduce(lasts))
    return (first, last) if np.isfinite([first, last]).all() else (-np.inf, np.inf)


@dataclass(frozen=True)
class DataFile:
    """Of the names that a recipe knows, the file holds these ``detectors``, and these ``channels`` of any kind.

    ``counter`` is the name of its frame counter and the time at which that was zero, if it has one.
    """

    path: Path
    detectors: frozenset[str]
    channels: frozenset[str]
    span: tuple[float, float]
    counter: tuple[str, float] | None = None

    def overlaps(self, other: DataFile) -> bool:
        return self.span[0] < other.span[1] and other.span[0] < self.span[1]


def describe_files(
    paths: Sequence[Path], detectors: Collection[str], others: Collection[str], opened: Opener
) -> tuple[list[DataFile], dict[str, str]]:
    """Return the files that hold some of the ``detectors`` or the ``others``, and why each other one is of no use."""
    files, useless = [], {}
    for path in paths:
        try:
            # Its warnings are given when it is processed.
            with recorded_warnings():
                recording = opened([path])
        except InputError as error:
            useless[str(path)] = str(error)
            continue
        if held := frozenset(name for name in {*detectors, *others} if recording.called(name)):
            counter = counter_zero(next(iter(recording.pieces.values()))[0])
            files.append(DataFile(path, held.intersection(detectors), held, _time_span(recording), counter))
        else:
            wanted, found = listing(detectors, 4), listing(recording.names, 8)
            useless[str(path)] = f"It has none of the recipe's channels ({wanted}). It has: {found}."
    return _without_copies(files, opened), useless


def _without_copies(files: list[DataFile], opened: Opener) -> list[DataFile]:
    """Take each detector out of the files that only hold a copy of its samples."""

    @cache
    def digests(file: DataFile, most: float) -> dict[str, Hashable]:
        try:
            with recorded_warnings():
                recording = opened([file.path])
            return {name: digest_of(recording.pieces[recording.resolve(name)[0]], most) for name in file.detectors}
        except InputError:
            # Its own job will report the cause.
            return dict.fromkeys(file.detectors, file.path)

    # The copy is the one with the longer name, such as "run1 (copy)".
    held = [(file, name) for file in sorted(files, key=lambda own: len(str(own.path))) for name in file.detectors]
    keys: list[Callable[[Any], Hashable]] = [
        lambda item: (item[1], item[0].span),
        lambda item: digests(item[0], GLANCE)[item[1]],
        lambda item: digests(item[0], math.inf)[item[1]],
    ]
    copied: dict[DataFile, set[str]] = defaultdict(set)
    for (copy, name), (original, _) in copies_among(held, keys):
        if not copied[copy]:
            warn(
                Note(
                    "duplicate-data",
                    f"{copy.path} holds the same data as {original.path}, so they count once.",
                    file=str(copy.path),
                )
            )
        copied[copy].add(name)
    kept = [file for file in files if not file.detectors or file.detectors - copied[file]]
    return [replace(file, detectors=file.detectors - copied[file]) for file in kept]


def grouped(files: Iterable[DataFile], keys: Callable[[DataFile], Iterable[Hashable]]) -> dict[Any, list[DataFile]]:
    """Return the files under each of their keys."""
    groups = defaultdict(list)
    for file in files:
        for key in keys(file):
            groups[key].append(file)
    return dict(groups)


def _by_start(files: Iterable[DataFile]) -> list[DataFile]:
    return sorted(files, key=lambda file: (file.span[0], -file.span[1]))


def overlapped(files: Sequence[DataFile]) -> dict[tuple[Path, str], Path]:
    """Return, for a dated file and a detector in it, the earlier file that reaches furthest into its time."""
    found = {}
    dated = [file for file in files if date_unit(file.span[0]) == 1]
    for name, (furthest, *later) in grouped(_by_start(dated), lambda file: file.detectors).items():
        for file in later:
            if file.span[0] <= furthest.span[1]:
                found[file.path, name] = furthest.path
            furthest = max(furthest, file, key=lambda own: own.span[1])
    return found


def runs_among(files: Sequence[DataFile]) -> list[list[DataFile]]:
    """Gather the files that hold different detectors for the same time. Coincidences lie within such a run."""
    order = {file: index for index, file in enumerate(files)}
    groups: list[list[DataFile]] = []
    reached = -np.inf
    for file in _by_start(file for file in files if file.detectors):
        if file.span[0] >= reached and (not groups or np.isfinite(file.span[0])):
            groups.append([])
        groups[-1].append(file)
        reached = max(reached, file.span[1])
    runs = [sorted(run, key=order.__getitem__) for group in groups for run in _split(group)]
    return sorted(runs, key=lambda run: order[run[0]])


def _is_one_run(files: list[DataFile]) -> bool:
    """Return whether no detector is there twice at one time, as it is in runs that state the same start or none."""
    holders = grouped(_by_start(files), lambda file: file.detectors).values()
    return not any(first.overlaps(second) for own in holders for first, second in pairwise(own))


def _split(files: list[DataFile]) -> list[list[DataFile]]:
    """Split files that cover one time into runs: as they are, by their names without the detectors', or by folder."""

    def without_detectors(file: DataFile) -> list[Path]:
        name = file.path.name
        for detector in sorted(file.detectors, key=len, reverse=True):
            name = name.replace(detector, "")
        return [file.path.parent / name]

    kinds = {file.detectors for file in files}
    if all(first & second for first in kinds for second in kinds):
        return [[file] for file in files]
    for keys in (lambda file: [None], without_detectors, lambda file: [file.path.parent]):
        groups = list(grouped(files, keys).values())
        if len(groups) < len(files) and all(map(_is_one_run, groups)):
            return groups
    warn(
        Note(
            "runs-not-grouped",
            f"The start times of {listing((str(file.path) for file in files), 4)} do not tell which were taken "
            "together, so no coincidences are looked for between them. Give the files start times, or a folder for "
            "each run.",
            files=[str(file.path) for file in files],
        )
    )
    return [[file] for file in files]


class FilesBeside:
    """The files that hold each sensor, flag or further channel, so that a detector finds those of its own time."""

    def __init__(self, files: Sequence[DataFile]) -> None:
        self.holders = grouped(files, lambda file: file.channels)
        self.in_folder = grouped(files, lambda file: [(file.path.parent, name) for name in file.channels])
        self.spans = {name: np.array([file.span for file in own]).T for name, own in self.holders.items()}

    def of(self, file: DataFile, needed: Collection[str]) -> list[Path]:
        """Return the files that hold, for the time of this one, the ``needed`` channels that it lacks."""
        paths = []
        for name in (name for name in needed if name not in file.channels and name in self.holders):
            starts, stops = self.spans[name]
            rows = np.flatnonzero((starts < file.span[1]) & (file.span[0] < stops))
            # Files without times all overlap, so only their folders can tell.
            beside = [] if np.isfinite(file.span[0]) else self.in_folder.get((file.path.parent, name))
            holders = beside or [self.holders[name][row] for row in rows]
            if len({other.span for other in holders}) < len(holders):
                holders = [other for other in holders if other.path.parent == file.path.parent] or holders
            if len({other.span for other in holders}) < len(holders):
                raise InputError(
                    f"The times of {holders[0].path} and {holders[1].path} do not tell which of them has its "
                    f"{name!r}. Give the files start times, or a folder for each run."
                )
            paths += [other.path for other in holders]
        return list(dict.fromkeys(paths))
