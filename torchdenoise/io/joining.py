"""Putting the stretches of one channel on one time axis and in one unit, without losing a sample."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from torchdenoise.errors import InputError, Note, listing, warn
from torchdenoise.io.cells import DAY
from torchdenoise.io.channel import Channel
from torchdenoise.io.labels import DETECTOR_WORDS
from torchdenoise.io.lazy import concatenated
from torchdenoise.io.repeats import samples_after, without_repeats
from torchdenoise.io.runs import Blocks, resolution_of
from torchdenoise.io.scaling import in_unit
from torchdenoise.io.units import date_unit

# Time columns of one digitiser give rates that differ by less than this share.
SAME_RATE = 1e-3
# In a long run, the computer's clock drifts from a frame counter by less than these seconds.
SAME_COUNTER = 1.0
# So many stretches show by themselves that their clock jitters. With fewer, a move is reported.
FEWEST_FOR_JITTER = 8


def joined(pieces: list[Channel], earliest: float | None) -> list[Channel]:
    """Return one channel's stretches in order. One without a start begins at the ``earliest`` of the recording."""
    first = pieces[0]
    for piece in pieces:
        is_same_rate = math.isclose(piece.fs or 0, first.fs or 0, rel_tol=SAME_RATE)
        if piece.data.shape[1:] != first.data.shape[1:] or not is_same_rate:
            raise InputError(
                f"{first.name!r} changes its rate or its event length{_within([first, piece])}. Open those parts apart."
            )
    stated = next((piece for piece in pieces if piece.unit), first)
    pieces = [in_unit(piece, stated.unit, stated.file or "its first stretch") for piece in pieces]
    if first.data.ndim == 2:
        return without_repeats(pieces) if len(pieces) > 1 else pieces
    if len(pieces) == 1:
        return [replace(pieces[0], start=earliest)] if first.start is None else pieces
    # Dates cannot be set against times that count from an unknown zero.
    are_dated = {date_unit(piece.start or 0.0) == 1 for piece in pieces}
    if not first.fs or any(piece.start is None for piece in pieces) or len(are_dated) > 1:
        return _end_to_end(pieces, earliest)
    pieces = _past_midnight(pieces)
    ordered = without_repeats(sorted(pieces, key=lambda piece: (piece.start or 0.0, -len(piece.data))))
    stamped, ordered = ordered, Blocks(ordered).stretches()
    moved = max((own.start or 0.0) - (stamp.start or 0.0) for own, stamp in zip(ordered, stamped, strict=True))
    if len(stamped) < FEWEST_FOR_JITTER and moved > max(
        1 / first.fs, resolution_of(np.array([own.start for own in stamped]))
    ):
        warn(
            Note(
                "times-inexact",
                f"Stretches of {first.name!r} that overlap by their stamps were moved to follow on, by up to "
                f"{moved:.3g} s.",
                first.name,
                seconds=moved,
            )
        )
    for earlier, later in pairwise(ordered):
        if (overlap := len(earlier.data) - samples_after(earlier, later)) <= 0:
            continue
        # Runs whose clocks each start anew say nothing about their order.
        starts_anew = date_unit(later.start or 0.0) != 1 and 2 * overlap > min(len(earlier.data), len(later.data))
        if starts_anew or all(piece.is_continuous for piece in pieces):
            return _end_to_end(pieces, earliest)
        raise InputError(
            f"Two stretches of {first.name!r}{_within([earlier, later])} overlap at {later.start:.12g} s with "
            f"different samples. {_MENDS}"
        )
    return ordered


_MENDS = (
    "If the files hold different detectors, give a name to each of their channels with data.names. If they are parts "
    "of one run, data.layout=continuous lays them end to end. If one was made from the other, leave it out."
)


def _past_midnight(pieces: list[Channel]) -> list[Channel]:
    """Add a day to the files with times of day that follow one which started over half a day later."""
    firsts = {piece.file: piece.start or 0.0 for piece in reversed(pieces)}
    files = list(dict.fromkeys(piece.file for piece in pieces))
    starts = np.array([firsts[file] for file in files])
    if starts.max() >= DAY or not _are_numbered(files):
        return pieces
    days = dict(zip(files, np.cumsum(np.diff(starts, prepend=starts[0]) < -DAY / 2), strict=True))
    return [replace(piece, start=(piece.start or 0.0) + float(DAY * days[piece.file])) for piece in pieces]


def _within(pieces: Sequence[Channel]) -> str:
    files = [file for file in dict.fromkeys(piece.file for piece in pieces) if file]
    return f" in {listing(files, 3)}" if files else ""


def _end_to_end(pieces: list[Channel], earliest: float | None) -> list[Channel]:
    """Join files that have no times to order them, if they are numbered as the parts of one run."""
    files = list(dict.fromkeys(piece.file for piece in pieces))
    if not all(piece.is_continuous for piece in pieces):
        if not _are_numbered(files):
            raise InputError(
                f"No start times tell the stretches of {pieces[0].name!r}{_within(pieces)} apart. {_MENDS}"
            )
        order = listing(map(os.path.basename, files), 6)
        warn(
            Note(
                "file-order",
                f"The files have no start times that tell them apart, so they are joined end to end, as {order}.",
            )
        )
    fs = pieces[0].fs
    start = earliest if pieces[0].start is None else pieces[0].start
    # The gaps within each file stay.
    steps = [
        max(len(own.data), samples_after(own, later)) if own.clock and own.file == later.file else len(own.data)
        for own, later in pairwise(pieces)
    ]
    placed = []
    for piece, position in zip(pieces, accumulate([0, *steps]), strict=True):
        own = (start or 0.0) + position / (fs or 1) if position else start
        placed.append(replace(piece, fs=fs, start=own, clock=(f"{fs!r} Hz from {start!r}", position)))
    return placed


def _are_numbered(files: list[str]) -> bool:
    """Return whether paths differ only in numbers, which do not count detectors as in ``ch1`` and ``ch2``."""
    parts = [re.split(r"(\d+)", os.path.normcase(file)) for file in files]
    if len({tuple(own[::2]) for own in parts}) > 1:
        return False
    varying = [index for index in range(1, len(parts[0]), 2) if len({own[index] for own in parts}) > 1]
    return not any(re.search(rf"(?i)(?<![a-z])(?:{DETECTOR_WORDS}|c)[-_ ]?$", parts[0][index - 1]) for index in varying)


def unbroken(ordered: list[Channel]) -> list[Channel]:
    """Return the stretches with those that follow on each other as one."""
    runs = [ordered[:1]]
    for earlier, piece in pairwise(ordered):
        if samples_after(earlier, piece) == len(earlier.data):
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return [replace(run[0], data=concatenated([piece.data for piece in run])) for run in runs]


def counter_zero(piece: Channel) -> tuple[str, float] | None:
    """Return the name of a stretch's sample counter, and the time at which that counter was zero."""
    if piece.clock is None or piece.start is None or not piece.fs:
        return None
    return piece.clock[0], piece.start - piece.clock[1] / piece.fs


def shifts_to_one_clock(zeros: Sequence[tuple[str, float] | None]) -> list[float]:
    """Return the seconds to add to each of some channels, so that those that share a counter share its zero too."""
    shared = {}
    anchor = ("", 0.0)
    for zero in sorted({zero for zero in zeros if zero}):
        if zero[0] != anchor[0] or zero[1] - anchor[1] > SAME_COUNTER:
            anchor = zero
        shared[zero] = anchor[1]
    return [shared[zero] - zero[1] if zero else 0.0 for zero in zeros]
