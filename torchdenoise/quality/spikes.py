"""Short transients of any shape. Whitening turns them into spikes, however they overlap."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import Span
from torchdenoise.spectral.robust import local_spreads, robust_spread
from torchdenoise.spectral.whitening import Whitener, causal, filter_levels

# Fewer transients than this may be chance.
SEVERAL_SPIKES = 3
# Cutting needs no model, and costs next to nothing until it takes this share of the windows.
CUT_SHARE = 0.2
# The whitening filter has this order, and the level of the noise is measured over so many samples.
ORDER, LOCAL = 64, 256
# Each look is at data averaged over this many times more samples than the one before, while so many are left.
COARSER, FEWEST_SAMPLES = 4, 1024
# Gaussian noise stays below this many σ, whatever the length of the data.
SPIKE = 6.5
# In a quiet integer channel a single count is many σ, and still only noise. Such a channel moves under this often.
FEWEST_COUNTS, MOVING = 4, 0.6
# Samples of ordinary noise between two spikes, and the share of a spike that its ringing can reach.
APART, RINGING = 4, 0.4
# A record holds a pulse if it leaves its start by this many times the noise there, or the usual swing.
OVER_NOISE, OVER_SWING = 12, 3
# Those pulses reach this share of their height within this share of a record of each other.
EDGE, TOGETHER = 0.7, 0.1


def spike_times(
    values: np.ndarray, segments: Sequence[Span], are_records: bool = False, count: float = 0
) -> np.ndarray:
    """Return roughly where the samples hold pulses or other short transients of one sign.

    ``count`` is the ``coarse_count`` of the raw samples, where these have been cleaned and no longer show it.
    """
    if are_records and _share_a_pulse(np.array([values[start:stop] for start, stop in segments])):
        return np.array(segments)[:, 0]
    x = np.concatenate([part for start, stop in segments for part in (values[start:stop], [np.nan])])
    found, step, least = [np.zeros(0, dtype=np.int64)], 1, FEWEST_COUNTS * (count or coarse_count(x)) / SPIKE
    while (step == 1 or len(x) >= FEWEST_SAMPLES) and (heights := _in_sigmas(x, least)) is not None:
        found += [step * _isolated_peaks(sign * heights) for sign in (1, -1)]
        x = x[: len(x) // COARSER * COARSER].reshape(-1, COARSER).mean(1)
        step *= COARSER
    most = max(found, key=len)
    return most if len(most) >= SEVERAL_SPIKES else found[0]


def crowded_spacing(times: np.ndarray, length: int, window: int) -> int:
    """Return the samples between transients, if they are too frequent to cut windows of this length. Otherwise 0."""
    # The spikes of one burst cost the same windows, so they count once.
    events = len(np.unique(times // max(1, min(window // 4, length // 32))))
    return length // len(times) if events >= SEVERAL_SPIKES and events * window > CUT_SHARE * length else 0


def coarse_count(x: np.ndarray) -> float:
    """Return one count of a channel that is so quiet that it often stays where it is, or else 0."""
    changes = np.abs(np.diff(x))
    moves = changes[changes > 0]
    return float(moves.min()) if 0 < len(moves) < MOVING * np.isfinite(changes).sum() else 0.0


def _in_sigmas(x: np.ndarray, least: float) -> np.ndarray | None:
    """Return the sums of two whitened samples, over their local σ. That of the samples is at ``least`` this."""
    if (whitener := Whitener.of(x, [(0, len(x))], ORDER)) is None:
        return None
    good, top, taps = np.isfinite(x), len(whitener.filters) - 1, whitener.filters[-1]
    valid = filter_levels(good, top) == top
    whitened = causal(np.where(good, x - x[good.argmax()], 0), taps) * valid
    paired = whitened + np.r_[whitened[1:], 0]
    sampled = paired[valid][:: max(1, len(x) // 2**15)]
    if not (spread := max(robust_spread(sampled), least * taps[0])) > 0:
        return None
    paired = (paired - np.median(sampled)) * valid
    return np.asarray(paired / np.repeat(local_spreads(paired, LOCAL, spread), LOCAL)[: len(paired)])


def _isolated_peaks(x: np.ndarray) -> np.ndarray:
    """Return one peak for each excursion, where that is upward and is not the ringing of a much larger one."""
    at = np.flatnonzero(np.abs(x) > SPIKE / 2)
    excursion = np.cumsum(np.diff(at, prepend=-APART) > APART)
    order = np.lexsort((-np.abs(x[at]), excursion))
    at = at[order[np.flatnonzero(np.diff(excursion, prepend=-1))]]
    at = at[np.abs(x[at]) > SPIKE]
    own, other = pairs_within(at, at, 2 * ORDER)
    ringing = own[np.abs(x[at[own]]) < RINGING * np.abs(x[at[other]])]
    return at[(x[at] > 0) & ~np.isin(np.arange(len(at)), ringing)]


def _share_a_pulse(records: np.ndarray) -> bool:
    """Tell whether records hold pulses at a common time. Whitening would take those for noise."""
    records = records[np.isfinite(records).all(1)]
    if len(records) < SEVERAL_SPIKES:
        return False
    common = np.abs(np.median(records - records[:, :1], axis=0))
    edge = int((common > EDGE * common.max()).argmax())
    before = max(1, min(records.shape[1] // 8, edge // 3))
    deviation = records - records[:, :before].mean(-1, keepdims=True)
    noise, height = deviation[:, : max(4, before)].std(-1), np.abs(deviation).max(-1)
    has_pulse = height > min(OVER_NOISE * np.median(noise), OVER_SWING * np.quantile(height, 0.1))
    # Slow noise also swings far, but to either side and at any time.
    edges = (np.abs(deviation[has_pulse]) > EDGE * height[has_pulse, None]).argmax(-1)
    return bool(has_pulse.sum() >= SEVERAL_SPIKES and robust_spread(edges) <= TOGETHER * records.shape[1])
