"""Taking the arrival time out of large amplitudes where the spectrum has no line to measure its effect on.

A pulse that rises without an anti-alias filter looks different at each time between two samples. That difference lies
at high frequencies, so the amplitude without them is noisier but hardly depends on the time.
"""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.energy.gain_terms import without_size_trend
from torchdenoise.spectral.robust import robust_spread

# The effect counts from this share of the amplitude on, and must be this many times the noise in the largest pulses.
LEAST_EFFECT, CLEAR_EFFECT = 0.0015, 3.0
# The largest quarter of so many events can measure it.
FEWEST_EVENTS = 24


def aliasing_factors(amplitude: np.ndarray, sharpness: np.ndarray, usable: np.ndarray) -> np.ndarray | None:
    """Return factors that move each amplitude towards its low-passed value, as far as that lowers its error.

    ``sharpness`` is the share by which the two differ. None means that no such effect shows.
    """
    rows = np.flatnonzero(usable & (amplitude > 0) & np.isfinite(sharpness))
    if len(rows) < FEWEST_EVENTS:
        return None
    smallest, *_, largest = np.array_split(rows[np.argsort(amplitude[rows])], 4)
    shares = np.nan_to_num(without_size_trend(np.where(usable, sharpness, np.nan), amplitude, rows))
    effect, noise = float(shares[largest].std()), robust_spread((shares * amplitude)[smallest])
    if effect < max(LEAST_EFFECT, CLEAR_EFFECT * noise / np.median(amplitude[largest])):
        return None
    signal = (effect * amplitude) ** 2
    return np.asarray(1 + shares * signal / (signal + noise**2))
