"""Putting the stretches of each channel in order, without losing a sample."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchdenoise.errors import InputError, listing, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.lazy import concatenated
from torchdenoise.io.units import distinct_units
from torchdenoise.sources import as_floats

Stretches = dict[str, list[Channel]]
CHUNK = 2**20


def joined(stretches: Stretches, label: str) -> tuple[Stretches, dict[str, str]]:
    """Each channel's stretches in order, and why some channels cannot be used."""
    earliest = min((p.start for own in stretches.values() for p in own if p.start is not None), default=None)
    ordered, untimed, clashes = {}, [], {}
    for name, own in stretches.items():
        _check_alike(own, label)
        ordered[name] = own
        if len(own) == 1 or own[0].data.ndim == 2:
            ordered[name] = [replace(p, start=earliest) if p.start is None and p.data.ndim == 1 else p for p in own]
        elif any(piece.start is None for piece in own) or not own[0].fs:
            untimed.append(name)
        else:
            ordered[name] = sorted(own, key=lambda piece: (piece.start or 0.0, -len(piece.data)))
            if clash := _first_clash(ordered[name]):
                clashes[name] = clash
            else:
                ordered[name] = _without_repeats(ordered[name])
    _warn_if_units_change(stretches, label)
    refused, moved = {}, []
    for name, (time, is_whole) in clashes.items():
        own = stretches[name]
        if is_whole and (len({piece.start for piece in own}) < len(own) or _all_start_alike(stretches)):
            untimed.append(name)
        elif _all_start_alike(stretches):
            moved.append(name)
            ordered[name] = _following(ordered[name])
        else:
            refused[name] = (
                f"Two stretches of {name!r} in {label} overlap at {time:.12g} s with different samples, and moving one "
                "would shift it against the other channels. Open them apart, or mend their start times."
            )
    for name in untimed:
        ordered[name] = _end_to_end(stretches[name], earliest)
    if untimed:
        warn(
            f"The files of {listing(untimed, 3)} have no start times that tell them apart, so they are joined "
            "end to end, in order of name. If each file holds another detector, give their columns different names."
        )
    if moved:
        warn(
            f"Stretches of {listing(moved, 3)} overlap with different samples, first at {clashes[moved[0]][0]:.12g} s. "
            "The later ones were moved to follow on, so their times are off by the overlap."
        )
    return ordered, refused


def _check_alike(own: list[Channel], label: str) -> None:
    first, fs = own[0], own[0].fs or 0
    if any(piece.data.shape[1:] != first.data.shape[1:] or abs((piece.fs or 0) - fs) > 1e-3 * fs for piece in own):
        raise InputError(f"{first.name!r} changes its rate or its event length within {label}. Open those files apart.")


def _warn_if_units_change(stretches: Stretches, label: str) -> None:
    units = {name: distinct_units(piece.unit for piece in own) for name, own in stretches.items()}
    if changed := [f"{name!r} ({listing(own)})" for name, own in units.items() if len(own) > 1]:
        warn(
            f"{label}: the unit changes between the files of {listing(changed, 3)}. The numbers are read as they "
            "stand, so amplitudes from different files cannot be compared. Convert them, or open those files apart."
        )


def _all_start_alike(stretches: Stretches) -> bool:
    """Whether every channel is cut into the same stretches, so that all can be moved alike."""
    first, *others = ([(p.start or 0.0, len(p.data) / (p.fs or 1)) for p in own] for own in stretches.values())
    slack = 1 / min(own[0].fs or 1 for own in stretches.values())
    return all(len(own) == len(first) and np.allclose(own, first, rtol=0, atol=slack) for own in others)


def _samples_after(earlier: Channel, later: Channel) -> int:
    if earlier.clock and later.clock and earlier.clock[0] == later.clock[0]:
        return later.clock[1] - earlier.clock[1]
    return round(((later.start or 0.0) - (earlier.start or 0.0)) * (earlier.fs or 0))


def _first_clash(ordered: list[Channel]) -> tuple[float, bool] | None:
    """When two stretches first overlap with different samples, and whether that is most of one."""
    longest = ordered[0]
    for piece in ordered[1:]:
        offset = max(0, _samples_after(longest, piece))
        shared = min(len(piece.data), len(longest.data) - offset)
        for first in range(0, shared, CHUNK):
            last = min(shared, first + CHUNK)
            pair = as_floats(longest.data[offset + first : offset + last]), as_floats(piece.data[first:last])
            if not np.array_equal(*pair, equal_nan=True):
                return piece.start or 0.0, 2 * shared > min(len(piece.data), len(longest.data))
        longest = piece if shared < len(piece.data) else longest
    return None


def _without_repeats(ordered: list[Channel]) -> list[Channel]:
    kept = ordered[:1]
    for piece in ordered[1:]:
        if _samples_after(kept[-1], piece) + len(piece.data) > len(kept[-1].data):
            kept.append(piece)
    return kept


def _end_to_end(own: list[Channel], earliest: float | None) -> list[Channel]:
    start = earliest if own[0].start is None else own[0].start
    positions = np.cumsum([0, *(len(piece.data) for piece in own[:-1])]).tolist()
    return [
        replace(piece, start=(start or 0.0) + position / (piece.fs or 1) if position else start, clock=None)
        for piece, position in zip(own, positions, strict=True)
    ]


def _following(ordered: list[Channel]) -> list[Channel]:
    result, end = [], -np.inf
    for piece in ordered:
        result.append(replace(piece, start=max(piece.start or 0.0, end), clock=None))
        end = (result[-1].start or 0.0) + len(piece.data) / (piece.fs or 1)
    return result


def unbroken(ordered: list[Channel]) -> list[Channel]:
    """With the stretches that follow on each other as one."""
    runs = [ordered[:1]]
    for earlier, piece in pairwise(ordered):
        if _samples_after(earlier, piece) == len(earlier.data) and piece.fs == earlier.fs:
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return [replace(run[0], data=concatenated([piece.data for piece in run])) if run[1:] else run[0] for run in runs]
