"""Which pulses are a heater's or an LED's: those at given times, or those that repeat with a period."""

from __future__ import annotations

import numpy as np
from scipy.special import pdtrc

from torchdenoise.quality.spans import pairs_within
from torchdenoise.spectral.robust import robust_spread

# A given period may be off by this share, as between two clocks or after rounding.
PERIOD_ERROR = 0.005
# A pulse belongs to a train if this many others lie a whole number of periods away, within this many periods.
LEAST_PARTNERS, REACH_IN_PERIODS = 3, 4
# A train's own jitter is allowed this many times over.
JITTER_MARGIN = 4.0
# Two of a pulser's pulses agree to this share, for a drifting gain, and to this many σ.
SAME_SIZE, SAME_SIGMAS = 0.02, 5.0
# A period is looked for among so many pulses above so many σ, and must show in so many pairs of them.
MOST_PULSES, LEAST_SIZE, LEAST_PAIRS = 1500, 20.0, 5
# It is believed if random times would give that many pairs at one gap with this chance. Some 10⁵ gaps are tried.
CHANCE = 1e-9
# So many of the shortest such gaps are tried.
MOST_PERIODS = 8


def at_times(onsets: np.ndarray, times: np.ndarray, tolerance: float, latency: float) -> np.ndarray:
    """Mark the pulse that follows each of the ``times``, after a common delay of up to ``latency``. All are samples."""
    marked = np.zeros(len(onsets), dtype=bool)
    time, row = pairs_within(times, onsets, int(latency) + 1)
    if not len(row):
        return marked
    delays = onsets[row] - times[time]
    ordered = np.sort(delays)
    densest = ordered[(np.searchsorted(ordered, ordered + 2 * tolerance, "right") - np.arange(len(ordered))).argmax()]
    usual = delays[(delays >= densest - tolerance) & (delays <= densest + 3 * tolerance)]
    missed = np.abs(delays - np.median(usual))
    by_miss = np.argsort(missed)[: int((missed <= max(tolerance, JITTER_MARGIN * robust_spread(usual))).sum())]
    marked[row[by_miss[np.unique(time[by_miss], return_index=True)[1]]]] = True
    return marked


def with_period(onsets: np.ndarray, period: float, tolerance: float) -> np.ndarray:
    """Mark the pulses that repeat with about this period. The ``onsets`` must be rising."""
    earlier, later = _pairs_apart(onsets, period, tolerance + PERIOD_ERROR * period)
    gaps = np.sort(onsets[later] - onsets[earlier])
    if len(gaps) < LEAST_PARTNERS:
        return np.zeros(len(onsets), dtype=bool)
    densest = gaps[(np.searchsorted(gaps, gaps + 2 * tolerance, "right") - np.arange(len(gaps))).argmax()]
    usual = gaps[(gaps >= densest - 2 * tolerance) & (gaps <= densest + 4 * tolerance)]
    period, tolerance = float(np.median(usual)), max(tolerance, JITTER_MARGIN * robust_spread(usual))
    pairs = np.hstack([_pairs_apart(onsets, count * period, tolerance) for count in range(1, REACH_IN_PERIODS + 1)])
    marked = np.ones(len(onsets), dtype=bool)
    # A pulse that is in step with a few others by chance goes once those have gone.
    while True:
        partners = np.bincount(pairs[:, marked[pairs].all(0)].ravel(), minlength=len(onsets))
        if (partners[marked] >= LEAST_PARTNERS).all():
            return marked
        marked &= partners >= LEAST_PARTNERS


def periodic(onsets: np.ndarray, sizes: np.ndarray, tolerance: float, shortest: float) -> np.ndarray:
    """Mark the pulses of a train whose period nobody gave: one above ``shortest`` with which their sizes repeat."""
    nothing = np.zeros(len(onsets), dtype=bool)
    rows = np.flatnonzero(np.abs(sizes) > LEAST_SIZE)[:MOST_PULSES]
    first, second = np.triu_indices(len(rows), 1)
    gaps = onsets[rows][second] - onsets[rows][first]
    gaps = np.sort(gaps[_are_alike(sizes[rows][first], sizes[rows][second]) & (gaps > shortest)])
    if len(gaps) < LEAST_PAIRS:
        return nothing
    counts = np.searchsorted(gaps, gaps + 2 * tolerance, "right") - np.arange(len(gaps))
    # Random times give most pairs at short gaps, with twice the mean density.
    expected = 2 * len(gaps) * (2 * tolerance + 1) / np.ptp(onsets[rows])
    stands_out = (counts >= LEAST_PAIRS) & (pdtrc(counts - 2, expected) < CHANCE)
    stands_out &= 2 * counts > counts.max()
    periods = gaps[stands_out] + tolerance
    # Pulses that come at nearly even times for another reason may stand out at a shorter gap.
    for period in periods[np.diff(periods, prepend=-np.inf) > 2 * tolerance][:MOST_PERIODS].tolist():
        marked = with_period(onsets, period, tolerance)
        earlier, later = _pairs_apart(onsets[marked], period, 3 * tolerance)
        repeats = _are_alike(sizes[marked][earlier], sizes[marked][later])
        if 2 * repeats.sum() > max(len(repeats), counts.max()):
            return marked
    return nothing


def _are_alike(sizes: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(sizes - others) < SAME_SIGMAS + SAME_SIZE * np.abs(sizes))


def _pairs_apart(onsets: np.ndarray, gap: float, tolerance: float) -> np.ndarray:
    """Return ``[2, pair]``: the rows of the pulses that lie this far apart."""
    earlier, later = pairs_within(onsets + gap, onsets, tolerance + 1e-6)
    return np.stack([earlier, later])[:, earlier < later]
