"""The same data count once: digests of samples, and stretches or records that repeat earlier ones."""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from torchdenoise.io.channel import Channel, Piece
from torchdenoise.io.lazy import picked, rows
from torchdenoise.io.units import date_unit
from torchdenoise.sources import to_tensor

Item = TypeVar("Item")
CHUNK = 2**20
# Different data already differ within so many samples, so only copies are read whole.
GLANCE = 2**12
# Samples that were stored in single precision, or in another unit, agree to this share.
SAME = 1e-6
# An export with few digits differs from its original by less than this share of a usual step between two samples.
ROUNDED = 0.05


def _values(data: Any, first: int, last: int) -> np.ndarray:
    return to_tensor(data[first:last]).detach().cpu().double().numpy()


def _chunks(data: Any, most: float) -> Iterator[np.ndarray]:
    width = math.prod(data.shape[1:])
    step = max(1, int(min(CHUNK, most)) // width)
    for first in range(0, int(min(len(data), max(1, most / width))), step):
        yield _values(data, first, first + step)


def digest_of(pieces: Iterable[Channel], most: float = math.inf) -> str:
    """Return a text that is the same only for the same samples at the same times, judged on the ``most`` first."""
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(repr([tuple(piece.data.shape), piece.fs, piece.start, piece.unit, piece.pretrigger]).encode())
        for values in (piece.event_times, piece.event_numbers):
            digest.update(b"" if values is None else np.asarray(values).tobytes())
        for chunk in _chunks(piece.data, most):
            digest.update(np.ascontiguousarray(chunk).data)
    return digest.hexdigest()


def copies_among(items: Sequence[Item], keys: Sequence[Callable[[Item], Hashable]]) -> Iterator[tuple[Item, Item]]:
    """Yield each item that agrees with an earlier one in all the ``keys``, with that one. Put cheap keys first."""
    groups = [list(items)] if len(items) > 1 else []
    for key in keys:
        finer = defaultdict(list)
        for number, group in enumerate(groups):
            for item in group:
                finer[number, key(item)].append(item)
        groups = [group for group in finer.values() if len(group) > 1]
    for original, *copies in groups:
        yield from ((copy, original) for copy in copies)


def samples_after(earlier: Channel, later: Channel) -> int:
    """Return how many samples after one stretch's start another starts."""
    if earlier.clock and later.clock and earlier.clock[0] == later.clock[0]:
        return later.clock[1] - earlier.clock[1]
    return round(((later.start or 0.0) - (earlier.start or 0.0)) * (earlier.fs or 0))


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    steps = np.abs(np.diff(first))
    noise = float(np.median(steps[np.isfinite(steps)])) if np.isfinite(steps).any() else 0.0
    return bool(np.allclose(first, second, rtol=SAME, atol=ROUNDED * noise, equal_nan=True))


def without_repeats(ordered: list[Channel]) -> list[Channel]:
    """Return one channel's stretches, which are in order of time, without the samples that they repeat."""
    if ordered[0].data.ndim == 2:
        return _without_repeated_records(ordered)
    kept = ordered[:1]
    for piece in ordered[1:]:
        shared = _repeated_samples(kept, piece)
        if shared < len(piece.data):
            kept.append(_from_sample(piece, shared) if shared else piece)
    return kept


def _repeated_samples(kept: list[Channel], piece: Channel) -> int:
    """Return how many of a stretch's first samples the earlier ones hold too."""
    reach = len(kept) - 1
    while reach and samples_after(kept[reach], piece) < 0:
        reach -= 1
    done = 0
    for earlier in kept[reach:]:
        offset = samples_after(earlier, piece)
        stop = min(len(piece.data), len(earlier.data) - offset) if offset + done >= 0 else 0
        for first in range(done, stop, CHUNK):
            done = min(stop, first + CHUNK)
            if not _are_same(_values(earlier.data, offset + first, offset + done), _values(piece.data, first, done)):
                return 0
    return done


def _from_sample(piece: Channel, first: int) -> Channel:
    clock = piece.clock and (piece.clock[0], piece.clock[1] + first)
    start = (piece.start or 0.0) + first / (piece.fs or 1)
    return replace(piece, data=rows(piece.data, first, len(piece.data)), start=start, clock=clock)


def _without_repeated_records(pieces: list[Channel]) -> list[Channel]:
    """Leave out each record that has the date and the samples of one in an earlier file."""
    if any(piece.event_times is None or date_unit(piece.event_times[0]) != 1 for piece in pieces):
        return pieces
    times = [np.asarray(piece.event_times) for piece in pieces]
    stamps, files = np.unique(np.concatenate([np.unique(own) for own in times]), return_counts=True)
    shared = stamps[files > 1]
    seen: set[tuple[float, bytes]] = set()
    kept = []
    for piece, own in zip(pieces, times, strict=True):
        doubtful = np.flatnonzero(np.isin(own, shared))
        records = (row for chunk in _chunks(picked(piece.data, doubtful), math.inf) for row in chunk)
        keys = [
            (own[row], hashlib.sha256(values.astype("f4")).digest())
            for row, values in zip(doubtful, records, strict=False)
        ]
        fresh = np.delete(np.arange(len(own)), doubtful[[key in seen for key in keys]])
        seen.update(keys)
        if len(fresh):
            kept.append(only_rows(piece, fresh))
    return kept


def only_rows(piece: Piece, chosen: np.ndarray) -> Piece:
    """Return some of an array's rows, with their times and their numbers if they are records."""
    if len(chosen) == len(piece.data):
        return piece
    changes: dict[str, Any] = {"data": picked(piece.data, chosen)}
    if piece.data.ndim > 1:
        changes["rows"] = chosen if piece.rows is None else piece.rows[chosen]
    if piece.event_numbers is not None:
        changes["event_numbers"] = piece.event_numbers[chosen]
    if piece.event_times is not None:
        times = piece.event_times[chosen]
        later = round((times[0] - piece.event_times[0]) * (piece.fs or 0)) if piece.clock else 0
        clock = piece.clock and (piece.clock[0], piece.clock[1] + later)
        changes |= {"event_times": times, "start": float(times[0]), "clock": clock}
    return replace(piece, **changes)
