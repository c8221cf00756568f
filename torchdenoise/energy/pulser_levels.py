"""The amplitudes that a pulser is set to, and the gain that each of its pulses shows."""

from __future__ import annotations

import numpy as np

from torchdenoise.energy.pulser_gain import FEWEST_PULSES
from torchdenoise.spectral.robust import robust_spread

# Amplitudes belong to two levels of a pulser if a gap of this share, and of this many σ, lies between them.
LEVEL_GAP, LEVEL_SIGMAS = 0.03, 5.0
# In σ. A fainter level would add more noise to the gain than a usual drift does.
FAINTEST_LEVEL = 30.0


def levels_of(amplitudes: np.ndarray, resolution: float) -> np.ndarray:
    """Return the distinct amplitudes of a pulser, from pulses whose drift has been taken out."""
    ordered = np.sort(amplitudes)
    is_gap = np.diff(ordered) > np.maximum(LEVEL_GAP * np.abs(ordered[1:]), LEVEL_SIGMAS * resolution)
    groups = [group for group in np.split(ordered, np.flatnonzero(is_gap) + 1) if len(group) >= FEWEST_PULSES]
    levels = np.array([np.median(group) for group in groups])
    spreads = np.array([robust_spread(group) for group in groups])
    is_sharp = spreads < np.maximum(LEVEL_GAP * np.abs(levels), 2 * resolution)
    return np.asarray(levels[is_sharp & (np.abs(levels) > FAINTEST_LEVEL * resolution)])


def gains_of_pulses(amplitudes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the log of each amplitude over its own level. It is NaN for a pulse that belongs to none of them."""
    ratios = amplitudes[:, None] / levels
    gains = np.log(np.where(ratios > 0, ratios, np.nan))
    if len(levels) == 1:
        return gains[:, 0]
    # The run's gain is the one that brings most pulses to a level. Among equals, it is the smallest change.
    trials = np.sort(gains[np.isfinite(gains)])
    votes = np.searchsorted(trials, trials + LEVEL_GAP) - np.searchsorted(trials, trials - LEVEL_GAP)
    likely = trials[votes >= 0.9 * votes.max(initial=0)]
    if not len(likely):
        return np.full(len(amplitudes), np.nan)
    misses = np.nan_to_num(np.abs(gains - likely[np.abs(likely).argmin()]), nan=np.inf)
    return np.asarray(gains[np.arange(len(gains)), misses.argmin(1)])
