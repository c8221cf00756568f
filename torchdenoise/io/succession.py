"""Whether blocks of samples follow on each other, as far as the clock that stamped them can tell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.errors import warn
from torchdenoise.io.metadata import posix_scale

# Clocks count in seconds, milliseconds or microseconds.
TICKS = (1.0, 1e-3, 1e-6)
# A digitiser's crystal and a computer's clock differ in rate by less than this share.
MOST_DRIFT = 1e-4
# Stamps that come early show the clock's jitter, since blocks cannot overlap. Late ones reach this much further.
JITTER_MARGIN = 3.0


def clock_resolution(times: np.ndarray) -> float:
    """Return the coarsest tick, in seconds, of which all the times are whole multiples."""
    rounding = float(np.spacing(np.abs(times).max(initial=0)))
    for tick in TICKS:
        if tick > 8 * rounding and (np.abs(times - tick * np.round(times / tick)) <= 2 * rounding).all():
            return tick
    return 2 * rounding


def with_lost_stamps_filled(times: np.ndarray, file: str) -> np.ndarray:
    """Return the stamps with a guess for each that is missing, or that is not positive although others are dates."""
    is_known = np.isfinite(times)
    is_positive = is_known & (times > 0)
    if is_positive.any() and posix_scale(float(np.median(times[is_positive]))) == 1:
        is_known = is_positive
    if is_known.all() or is_known.sum() < 2:
        return times
    warn(
        f"{file}: the time is missing for {(~is_known).sum()} of the {len(times)} records, first for record "
        f"{np.argmin(is_known) + 1}. Those times were guessed from the records beside them, and may be wrong."
    )
    rows, known = np.arange(len(times)), np.flatnonzero(is_known)
    usual_step = np.median(np.diff(times[known]) / np.diff(known))
    beyond_the_ends = rows - rows.clip(known[0], known[-1])
    guesses = np.interp(rows, known, times[known]) + usual_step * beyond_the_ends
    return np.floor(guesses) if clock_resolution(times[known]) == 1 else guesses


@dataclass(frozen=True)
class Succession:
    """How some blocks lie in time.

    Attributes:
        positions: The sample number at which each block starts, counted from the first block.
        follows: For each block but the first, whether it starts where the one before it ends.
        blur: The stamps cannot show a gap that is shorter than this many seconds.
        unexplained: The seconds by which the stamps outrun the samples outside the gaps, beyond blur and drift.
    """

    positions: np.ndarray
    follows: np.ndarray
    blur: float
    unexplained: float


def succession_of(
    times: np.ndarray, lengths: np.ndarray, fs: float, blur: float, restarts: np.ndarray | None = None
) -> Succession:
    """Place blocks that are stamped with ``times`` in seconds and hold ``lengths`` samples.

    Args:
        blur: The error of a stamp in seconds, from the clock's resolution or its jitter.
        restarts: For each block but the first, whether the acquisition is known to have paused before it.
    """
    durations = lengths[:-1] / fs
    pauses = np.diff(times) - durations
    tolerance = blur + 0.5 / fs
    breaks = np.zeros(len(pauses), dtype=bool) if restarts is None else restarts.copy()
    is_exact_to_a_sample = blur * fs <= 1
    if is_exact_to_a_sample:
        breaks |= np.abs(pauses) > tolerance
        overlaps = pauses < -tolerance
    else:
        breaks |= np.diff(times) < -tolerance
        lasting = _lasting_pauses(pauses, durations, breaks)
        breaks |= lasting > tolerance
        overlaps = lasting < -tolerance
    positions = np.concatenate([[0], np.cumsum(lengths[:-1])]).astype(np.int64)
    stamped = np.round((times - times[0]) * fs).astype(np.int64)
    # Each run of blocks without a break is placed by its first stamp, and then by counting samples.
    firsts = np.concatenate([[0], np.flatnonzero(breaks) + 1])
    unexplained = 0.0
    for first, stop in zip(firsts, [*firsts[1:], len(times)], strict=True):
        start = stamped[first]
        if first and not overlaps[first - 1]:
            # Whatever the stamp's error, a block after a pause starts later than the one before it ends.
            start = max(start, positions[first - 1] + lengths[first - 1] + 1)
        positions[first:stop] += start - positions[first]
        excess = pauses[first : stop - 1].sum()
        allowed = tolerance + MOST_DRIFT * durations[first : stop - 1].sum()
        unexplained += excess if abs(excess) > allowed else 0.0
    return Succession(positions, ~breaks, blur, float(unexplained))


def _lasting_pauses(pauses: np.ndarray, durations: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return the part of each pause that later stamps do not take back. They take back a late stamp, but no gap.

    Pauses of 0, 3, -3 and 0 s are one stamp that came late, and nothing of them lasts. Of 0, 3, 0 and 0 s, all lasts.
    """
    lasting = pauses.copy()
    edges = [-1, *np.flatnonzero(breaks).tolist(), len(pauses)]
    for before, stop in zip(edges, edges[1:], strict=False):
        own = slice(before + 1, stop)
        drift = MOST_DRIFT * durations[own]
        lag = np.concatenate([[0], np.cumsum(pauses[own] + drift)])
        least_from_here = np.minimum.accumulate(lag[::-1])[::-1]
        lasting[own] = np.diff(least_from_here) - drift
    return lasting


def jitter_of(times: np.ndarray, lengths: np.ndarray, fs: float, resolution: float) -> float:
    """Return the error of stamps, in seconds, if the blocks do not truly overlap."""
    steps = np.diff(times)
    # A stamp that lies before the last one shows a clock that was set back, and not its jitter.
    early = (lengths[:-1] / fs - steps)[steps >= 0]
    usual = float(np.quantile(early, 0.9)) if len(early) else 0.0
    return resolution + JITTER_MARGIN * max(0.0, usual - resolution)
