"""Finding, for each record of one channel, the record of another that was cut at the same time."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdenoise.errors import warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.lazy import LazyArray, by_rows
from torchdenoise.io.succession import clock_resolution
from torchdenoise.sources import as_floats

# Two records whose starts differ by more than this share of their length have too little in common to be partners.
MOST_DELAY = 1 / 8
# Channels that share fewer of their records were not triggered together.
LEAST_PAIRED = 0.5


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


def _times(pieces: list[Channel]) -> np.ndarray:
    return np.concatenate([piece.event_times for piece in pieces if piece.event_times is not None])


def _shared_tick(own: list[Channel], others: list[Channel]) -> float:
    """Return the resolution of the coarser of two channels' clocks in seconds, or 0 if that is finer than a sample."""
    if own[0].clock and others[0].clock:
        return 0.0
    tick = max(clock_resolution(_times(own)), clock_resolution(_times(others)))
    return tick if tick * (own[0].fs or 0) > 1 else 0.0


def partners_by_tick(wanted: np.ndarray, offered: np.ndarray, tick: float) -> np.ndarray:
    """Return the index of each wanted time's partner, or -1, on a clock that counts whole ticks.

    The records of one tick pair in order. If one side has more of them, nothing says which is the odd one, so none of
    them gets a partner.
    """
    # The small share keeps a time that is stored just below a tick in that tick.
    own, other = (np.floor(times / tick + 1e-3).astype(np.int64) for times in (wanted, offered))
    stamped_apart = _records_slip_into_the_next_tick(own, other)
    if len(own) == len(other) and (np.abs(own - other) <= 1).all():
        # Where records lie more than two ticks apart, a stamp that is one tick off can only be the same record's.
        if stamped_apart or (np.diff(own) > 2).all():
            return np.arange(len(own))
    elif stamped_apart:
        warn(
            f"Two channels do not hold the same records, and each has its own stamps, which are exact only to "
            f"{tick:g} s. Some records may be paired with the wrong partner, which cancels no noise."
        )
    own_order, other_order = np.argsort(own, kind="stable"), np.argsort(other, kind="stable")
    own, other = own[own_order], other[other_order]
    own_first, other_first = np.searchsorted(own, own), np.searchsorted(other, own)
    index = (other_first + np.arange(len(own)) - own_first).clip(max=len(other) - 1)
    chosen = np.empty(len(own), dtype=np.int64)
    chosen[own_order] = np.where(_count_in(own, own) == _count_in(other, own), other_order[index], -1)
    return chosen


def _count_in(ordered: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered, ticks, "right") - np.searchsorted(ordered, ticks)


def _records_slip_into_the_next_tick(own: np.ndarray, other: np.ndarray) -> bool:
    """Return whether a tick in which one side has a record too many mostly lies beside one in which it lacks one.

    That shows two stamps for each record, taken a moment apart. Lost records give the pattern at most by chance.
    """
    own, other, ticks = np.sort(own), np.sort(other), np.union1d(own, other)
    surplus = _count_in(own, ticks) - _count_in(other, ticks)
    slips = (surplus[:-1] * surplus[1:] < 0) & (np.diff(ticks) == 1)
    in_a_slip = np.append(slips, False) | np.insert(slips, 0, False)
    return bool(slips.sum() > 1 and in_a_slip[surplus != 0].mean() >= 0.5)


def _events(pieces: list[Channel], by_file: bool, in_laps: bool) -> list[tuple[str, int, float]]:
    """Return what identifies each record's event: its file, how often its counter has started again, and its number."""
    events = []
    for piece in pieces:
        numbers = np.asarray(piece.event_numbers)
        # Rows that are slightly out of order step back by little, and a counter that starts again by most of its range.
        starts_again = np.diff(numbers, prepend=numbers[0]) < -np.ptp(numbers) / 2
        laps = np.cumsum(starts_again) if in_laps else np.zeros(len(numbers), dtype=int)
        file = piece.file if by_file else ""
        events += [(file, lap, number) for lap, number in zip(laps.tolist(), numbers.tolist(), strict=True)]
    return events


def _run_in_step(own: list[Channel], others: list[Channel]) -> bool:
    """Return whether two channels' numbers differ by a constant from row to row, as two separate counters do."""
    first, second = (np.concatenate([np.asarray(piece.event_numbers) for piece in each]) for each in (own, others))
    count = min(len(first), len(second))
    return bool(np.ptp(first[:count] - second[:count]) == 0)


def _partners_by_number(own: list[Channel], others: list[Channel]) -> np.ndarray | None:
    """Return the index of the record that has each record's event number, or -1.

    None means that the numbers say nothing. They are missing or repeat, each channel has a counter of its own, or the
    two channels have no number in common.
    """
    if any(piece.event_numbers is None for piece in own + others):
        return None
    share_a_table = bool(own[0].table) and own[0].table == others[0].table
    if not share_a_table and _run_in_step(own, others):
        return None
    # A counter may start again in each file, but channels can only be compared by file if they share their files.
    by_file = bool({piece.file for piece in own} & {piece.file for piece in others})
    for in_laps in (False, True):
        wanted = _events(own, by_file, in_laps)
        offered = _events(others, by_file, in_laps)
        index_of = {event: index for index, event in enumerate(offered)}
        if len(index_of) == len(offered) and len(set(wanted)) == len(wanted):
            chosen = np.array([index_of.get(event, -1) for event in wanted])
            return chosen if (chosen >= 0).any() else None
    return None


def _partners_without_times(own: list[Channel], others: list[Channel]) -> np.ndarray | None:
    chosen = _partners_by_number(own, others)
    if chosen is None or (chosen >= 0).mean() >= LEAST_PAIRED or len(chosen) != sum(len(p.data) for p in others):
        return chosen
    warn(
        f"{own[0].name!r} and {others[0].name!r} have equally many records, which are paired in order, although only "
        f"{(chosen >= 0).sum()} of their {len(chosen)} event numbers or stamps agree. If the two were triggered apart, "
        "one cannot clean the other."
    )
    return None


def _nearest_partners(wanted: np.ndarray, offered: np.ndarray, most_delay: float, slack: float) -> np.ndarray:
    """Pair each start with the nearest one, if it lies within ``slack`` of the usual delay. All are in samples."""
    order = np.argsort(offered, kind="stable")
    after = np.searchsorted(offered[order], wanted).clip(1, len(order) - 1)
    around = order[np.stack([after - 1, after]).clip(0)]
    nearest = around[np.abs(offered[around] - wanted).argmin(0), np.arange(len(wanted))]
    apart = offered[nearest] - wanted
    near = apart[np.abs(apart) < most_delay]
    delay = np.sort(near)[len(near) // 2] if len(near) else 0.0
    # Without the quarter of a sample, rounding would decide about records that are one whole sample off.
    return np.where(np.abs(apart - delay) < slack - 0.25, nearest, -1)


def partners(own: list[Channel], others: list[Channel]) -> np.ndarray | None:
    """Return, for each record, the index of its partner or -1. None means that they are to be paired in order."""
    if own is others:
        return None
    if any(piece.event_times is None for piece in own + others):
        return _partners_without_times(own, others)
    origin = own[0]
    fs = origin.fs or 0.0
    # The starts, and the three tolerances below, are in samples.
    wanted = _positions(own, origin)
    offered = _positions(others, origin)
    most_delay = MOST_DELAY * origin.data.shape[1]
    rounding = 1 + 2 * float(np.spacing(abs(origin.start or 0.0))) * fs
    tick_seconds = _shared_tick(own, others)
    tick = tick_seconds * fs

    # Event numbers are exact where stamps are coarse or scatter, so they decide unless the stamps contradict them.
    by_number = _partners_by_number(own, others)
    if by_number is not None and (np.abs(offered[by_number] - wanted)[by_number >= 0] < most_delay).all():
        return None if np.array_equal(by_number, np.arange(len(offered))) else by_number
    # A constant offset is a delay like any other, and the transfer function takes it up.
    if len(wanted) == len(offered) and np.ptp(wanted - offered) < rounding and abs(wanted[0] - offered[0]) < most_delay:
        return None
    if tick > most_delay:
        return partners_by_tick(_times(own), _times(others), tick_seconds)
    return _nearest_partners(wanted, offered, most_delay, rounding + tick)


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
