"""A pulser as a recipe remembers it: the amplitudes that it is set to, and its period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.energy.track import FEWEST_PULSES
from torchdenoise.spectral.robust import robust_spread

# Amplitudes belong to two levels of a pulser if a gap of this share, and of this many σ, lies between them.
LEVEL_GAP, LEVEL_SIGMAS = 0.03, 5.0
# In σ. A fainter level would add more noise to the gain than a usual drift does.
FAINTEST_LEVEL = 30.0
# A pulse whose logarithm lies further from every level is something else that came at the pulser's time.
FURTHEST = 0.4
# A gain is likely if it brings this share as many pulses to a level as the best one does.
LIKELY = 0.9
# Gaps between its pulses have one length if they agree to this share.
SAME_PERIOD = 0.025


@dataclass(frozen=True)
class Pulser:
    """What a heater's or an LED's pulses were like in the calibration run.

    Attributes:
        levels: Their amplitudes at the gain of the calibration. A pulser may take turns with several.
        period: The seconds between them, or NaN if they keep none.
        rise_time, decay_time: Their medians, in seconds.
        jitter: The share by which they scatter beyond the noise.
    """

    levels: np.ndarray
    period: float
    rise_time: float
    decay_time: float
    jitter: float


def period_of(times: np.ndarray) -> float:
    """Return the usual time between these rising times, or NaN if under half of the gaps have it."""
    gaps = np.diff(times)
    usual = gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < SAME_PERIOD]
    return float(usual.mean()) if 2 * len(usual) > len(gaps) else np.nan


def levels_of(amplitudes: np.ndarray, resolution: float) -> np.ndarray:
    """Return the distinct amplitudes of a pulser, from pulses whose drift has been taken out."""
    ordered = np.sort(amplitudes)
    is_gap = np.diff(ordered) > np.maximum(LEVEL_GAP * np.abs(ordered[1:]), LEVEL_SIGMAS * resolution)
    groups = [group for group in np.split(ordered, np.flatnonzero(is_gap) + 1) if len(group) >= FEWEST_PULSES]
    levels = np.array([np.median(group) for group in groups])
    spreads = np.array([robust_spread(group) for group in groups])
    is_sharp = spreads < np.maximum(LEVEL_GAP * np.abs(levels), 2 * resolution)
    return np.asarray(levels[is_sharp & (np.abs(levels) > FAINTEST_LEVEL * resolution)])


def level_of_each(amplitudes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the index of each pulse's own level, or −1 if it is far from all."""
    ratios = amplitudes[:, None] / levels
    gains = np.log(np.where(ratios > 0, ratios, np.nan))
    # The run's gain is the one that brings most pulses to a level. Among equals, it is the smallest change.
    trials = np.sort(gains[np.isfinite(gains)])
    if not len(trials):
        return np.full(len(amplitudes), -1)
    votes = np.searchsorted(trials, trials + LEVEL_GAP) - np.searchsorted(trials, trials - LEVEL_GAP)
    likely = trials[votes >= LIKELY * votes.max()]
    misses = np.nan_to_num(np.abs(gains - likely[np.abs(likely).argmin()]), nan=np.inf)
    return np.where(misses.min(1) < FURTHEST, misses.argmin(1), -1)
