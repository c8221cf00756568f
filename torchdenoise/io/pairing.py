"""Finding, for each record of one channel, the record of another that was cut at the same time."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdenoise.io.channel import Channel
from torchdenoise.io.lazy import LazyArray, by_rows
from torchdenoise.sources import as_floats


def _positions(pieces: list[Channel], origin: Channel) -> np.ndarray:
    """Each record's start, in samples after the first of ``origin``. A shared counter beats the computer's time."""
    assert origin.event_times is not None and origin.fs
    parts = []
    for piece in pieces:
        assert piece.event_times is not None
        if piece.clock and origin.clock and piece.clock[0] == origin.clock[0]:
            parts.append((piece.event_times - piece.event_times[0]) * origin.fs + (piece.clock[1] - origin.clock[1]))
        else:
            parts.append((piece.event_times - origin.event_times[0]) * origin.fs)
    return np.concatenate(parts)


def partners(own: list[Channel], others: list[Channel]) -> np.ndarray | None:
    """For each record, the index of its partner or -1. None if they pair in order, or have no times to say."""
    if own is others or any(piece.event_times is None for piece in own + others):
        return None
    origin = own[0]
    wanted, offered = _positions(own, origin), _positions(others, origin)
    slack = 1 + 2 * float(np.spacing(abs(origin.start or 0.0))) * (origin.fs or 0)
    # A constant offset is a delay like any other, and the transfer function takes it up.
    most_delay = origin.data.shape[1] / 8
    if len(wanted) == len(offered) and np.ptp(wanted - offered) < slack and abs(wanted[0] - offered[0]) < most_delay:
        return None
    order = np.argsort(offered, kind="stable")
    after = np.searchsorted(offered[order], wanted).clip(1, len(order) - 1)
    around = order[np.stack([after - 1, after]).clip(0)]
    nearest = around[np.abs(offered[around] - wanted).argmin(0), np.arange(len(wanted))]
    apart = offered[nearest] - wanted
    near = apart[np.abs(apart) < most_delay]
    delay = np.sort(near)[len(near) // 2] if len(near) else 0.0
    return np.where(np.abs(apart - delay) < slack - 0.25, nearest, -1)


def reordered(pieces: list[Channel], chosen: np.ndarray) -> LazyArray:
    """The ``chosen`` records of a channel, with NaN for -1."""
    edges, length = np.cumsum([0, *(len(piece.data) for piece in pieces)]), pieces[0].data.shape[1]

    def read(start: int, stop: int) -> Any:
        records = np.full((stop - start, length), np.nan)
        for row in np.flatnonzero(chosen[start:stop] >= 0):
            index = int(chosen[start + row])
            piece = int(np.searchsorted(edges, index, side="right")) - 1
            first = index - int(edges[piece])
            records[row] = as_floats(pieces[piece].data[first : first + 1])[0]
        return records

    return by_rows((len(chosen), length), float, read)
