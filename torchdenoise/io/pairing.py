"""Finding, for each record of one channel, the record of another that was cut at the same time."""

from __future__ import annotations

import numpy as np

from torchdenoise.io.channel import Channel
from torchdenoise.io.runs import resolution_of

# Two records whose starts differ by more than this share of their length have too little in common to be partners.
MOST_DELAY = 1 / 8
# Channels that share fewer of their records were not triggered together.
LEAST_PAIRED = 0.5


def partners(own: list[Channel], others: list[Channel]) -> np.ndarray:
    """Return the index of each record's partner, or -1: by event number, else by time, else in order."""
    count, offered = (sum(len(piece.data) for piece in pieces) for pieces in (own, others))
    by_number = _by_number(own, others)
    if any(piece.event_times is None for piece in own + others):
        in_order = np.arange(count) if count == offered else np.full(count, -1)
        return in_order if by_number is None else by_number
    times, other_times = (np.concatenate([np.asarray(p.event_times) for p in pieces]) for pieces in (own, others))
    sample = 1 / (own[0].fs or 1)
    most_delay = MOST_DELAY * own[0].data.shape[1] * sample
    tick = 0.0 if own[0].clock and others[0].clock else max(resolution_of(times), resolution_of(other_times))
    if by_number is not None and (by_number >= 0).any():
        # A counter of each channel's own is no event number, and then the stamps contradict it.
        apart = np.abs(other_times[by_number] - times)[by_number >= 0]
        if (apart < most_delay + tick / 2).all():
            return by_number
    slack = 0.75 * sample + 2 * float(np.spacing(np.abs(times).max()))
    # A constant offset is a delay like any other, and the transfer function takes it up.
    if count == offered and np.ptp(times - other_times) < slack and abs(times[0] - other_times[0]) < most_delay:
        return np.arange(count)
    if tick > most_delay and count == offered and np.abs(times - other_times).max() <= tick:
        return np.arange(count)
    if tick > most_delay and min(len(np.unique(times)) / count, len(np.unique(other_times)) / offered) < 1:
        # Several records share a tick, so the stamps cannot say which one is lost.
        return np.full(count, -1)
    return _nearest(times, other_times, most_delay, slack + tick * (sample < tick <= most_delay))


def _by_number(own: list[Channel], others: list[Channel]) -> np.ndarray | None:
    """Return the partners by event number, or None if the numbers are missing, repeat or only count rows."""
    if any(piece.event_numbers is None for piece in own + others):
        return None
    first, second = (np.concatenate([np.asarray(piece.event_numbers) for piece in pieces]) for pieces in (own, others))
    share_a_table = bool(own[0].table) and own[0].table == others[0].table
    if not share_a_table and not np.ptp(first[: len(second)].astype(float) - second[: len(first)]):
        return None
    # A counter may start again in each file, but channels can only be compared by file if they share their files.
    by_file = bool({piece.file for piece in own} & {piece.file for piece in others})
    for in_laps in (False, True):
        wanted = _events(own, by_file, in_laps)
        index_of = {event: index for index, event in enumerate(_events(others, by_file, in_laps))}
        if len(index_of) == len(second) and len(set(wanted)) == len(first):
            return np.array([index_of.get(event, -1) for event in wanted])
    return None


def _events(pieces: list[Channel], by_file: bool, in_laps: bool) -> list[tuple[str, int, float]]:
    """Return what identifies each record's event: its file, how often its counter has wrapped, and its number."""
    events = []
    for piece in pieces:
        numbers = np.asarray(piece.event_numbers)
        # Rows that are slightly out of order step back by little, and a counter that wraps by most of its range.
        wraps = np.diff(numbers.astype(float), prepend=numbers[0]) < -float(np.ptp(numbers)) / 2
        laps = np.cumsum(wraps & in_laps).tolist()
        events += [(piece.file * by_file, lap, number) for lap, number in zip(laps, numbers.tolist(), strict=True)]
    return events


def _nearest(wanted: np.ndarray, offered: np.ndarray, most_delay: float, slack: float) -> np.ndarray:
    """Pair each time with the nearest one, if it lies within ``slack`` of the usual delay."""
    order = np.argsort(offered, kind="stable")
    after = np.searchsorted(offered[order], wanted).clip(max=len(order) - 1)
    around = order[np.stack([after - 1, after]).clip(0)]
    nearest = around[np.abs(offered[around] - wanted).argmin(0), np.arange(len(wanted))]
    apart = offered[nearest] - wanted
    near = np.sort(apart[np.abs(apart) < most_delay])
    delay = near[len(near) // 2] if len(near) else 0.0
    return np.where(np.abs(apart - delay) < slack, nearest, -1)
