"""Short transients in whitened data. Whitening needs no shape, and turns pulses into spikes however they overlap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.trace import pairs_within
from torchdenoise.pulses.model.recognition import MIN_PULSES
from torchdenoise.pulses.model.sample import Sample, coarse_count
from torchdenoise.spectral.robust import local_spreads, robust_spread, sigma_about_zero
from torchdenoise.spectral.whitening import Whitener, causal, filter_levels

ORDER = 64
# Each look is at data averaged over this many times more samples than the one before.
COARSER = 4
MIN_SAMPLES = 1024
# Gaussian noise stays below this many σ, whatever the length of the data.
SPIKE = 6.5
# In a quiet integer channel a single count is many σ, and still only noise.
FEWEST_COUNTS = 4
# Samples of ordinary noise between two spikes, and the share of a spike that its ringing can reach.
APART, RINGING = 4, 0.4
LOCAL = 256
STRONGEST = 40
# A burst turns round so often in ``ORDER`` samples, with swings that are spikes beside the quietest share of the data.
BURST_TURNS, QUIET_SHARE = 8, 0.1


@dataclass(frozen=True)
class Spikes:
    """Outliers of one ``sign`` in data that were averaged over ``step`` samples and whitened."""

    step: int
    sign: int
    at: np.ndarray
    heights: np.ndarray
    averaged: np.ndarray
    whitened: np.ndarray
    taps: np.ndarray

    @property
    def strongest(self) -> np.ndarray:
        """The rows of the highest spikes."""
        return np.argsort(-self.heights)[:STRONGEST]

    @property
    def score(self) -> float:
        """Size counts, so that many small blips lose to fewer real pulses, but no single glitch decides."""
        top = np.sort(self.heights)[::-1][1:STRONGEST]
        return float(np.sqrt(top - SPIKE).sum())


def spikes_in(sample: Sample) -> list[Spikes]:
    """At each scale and of each sign, the most telling first. Empty for Gaussian noise."""
    x = np.concatenate([part for start, stop in sample.segments for part in (sample.values[start:stop], [np.nan])])
    found, step, least = [], 1, FEWEST_COUNTS * (sample.count or coarse_count(x)) / SPIKE
    while len(x) >= (MIN_SAMPLES if step > 1 else 0) and (whitener := Whitener.of(x, [(0, len(x))], ORDER)):
        good = np.isfinite(x)
        valid = filter_levels(good, len(whitener.filters) - 1) == len(whitener.filters) - 1
        whitened = causal(np.where(good, x - x[good.argmax()], 0), whitener.filters[-1]) * valid
        paired = whitened + np.r_[whitened[1:], 0]
        sampled = paired[valid][:: max(1, len(x) // 2**15)]
        if not (spread := max(robust_spread(sampled), least * whitener.filters[-1][0])) > 0:
            break
        paired = (paired - np.median(sampled)) * valid
        paired /= np.repeat(local_spreads(paired, LOCAL, spread), LOCAL)[: len(paired)]
        for sign in (1, -1):
            at = _isolated_peaks(sign * paired)
            if len(at) >= MIN_PULSES:
                found.append(Spikes(step, sign, at, sign * paired[at], x, whitened, whitener.filters[-1]))
        x, step = x[: len(x) // COARSER * COARSER].reshape(-1, COARSER).mean(1), step * COARSER
    return sorted(found, key=lambda spikes: -spikes.score)


def _isolated_peaks(x: np.ndarray) -> np.ndarray:
    """One peak for each excursion, where that is upward and is not the ringing of a much larger one."""
    at = np.flatnonzero(np.abs(x) > SPIKE / 2)
    excursion = np.cumsum(np.diff(at, prepend=-APART) > APART)
    order = np.lexsort((-np.abs(x[at]), excursion))
    at = at[order[np.flatnonzero(np.diff(excursion, prepend=-1))]]
    at = at[np.abs(x[at]) > SPIKE]
    own, other = pairs_within(at, at, 2 * ORDER)
    ringing = own[np.abs(x[at[own]]) < RINGING * np.abs(x[at[other]])]
    return at[(x[at] > 0) & ~np.isin(np.arange(len(at)), ringing)]


def lie_in_bursts(spikes: Spikes) -> bool:
    """Whether the channel already swings far to both sides before most of the spikes, as in speech or a rattle.

    A pulse comes out of ordinary noise, or out of another's tail. Fitting pulses to a burst takes long and finds none.
    """
    changes = np.nan_to_num(np.diff(spikes.averaged))
    blocks = changes[: len(changes) // ORDER * ORDER].reshape(-1, ORDER)
    spreads = sigma_about_zero(blocks, axis=1)
    if not spreads.any():
        return False
    quiet = np.quantile(spreads[spreads > 0], QUIET_SHARE)
    before = cut(changes, spikes.at[spikes.strongest] - ORDER - APART, ORDER)
    turns = [np.count_nonzero(np.diff(np.sign(row[np.abs(row) > SPIKE * quiet]))) for row in before]
    return bool(np.median(turns) >= BURST_TURNS)
