"""Taking the arrival time out of large amplitudes where the spectrum has no line to measure its effect on.

A pulse that rises without an anti-alias filter looks different at each time between two samples. That difference lies
at high frequencies, so the amplitude without them is noisier but hardly depends on the time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.energy.gain_terms import SizeTrend
from torchdenoise.spectral.robust import robust_spread

# The effect counts from this share of the amplitude on, and must be this many times the noise in the largest pulses.
LEAST_EFFECT, CLEAR_EFFECT = 0.0015, 3.0
# The largest quarter of so many events can measure it.
FEWEST_EVENTS = 24


@dataclass(frozen=True)
class Aliasing:
    """``effect`` is the share by which the arrival time moves an amplitude, and ``noise`` the σ of measuring that.

    An event's ``sharpness`` is the share by which its amplitude differs from its low-passed one.
    """

    trend: SizeTrend
    effect: float
    noise: float

    @classmethod
    def of(cls, amplitude: np.ndarray, sharpness: np.ndarray, usable: np.ndarray) -> Aliasing | None:
        """Measure the effect in the ``usable`` events. None means that it does not show."""
        rows = np.flatnonzero(usable & (amplitude > 0) & np.isfinite(sharpness))
        if len(rows) < FEWEST_EVENTS:
            return None
        smallest, *_, largest = np.array_split(rows[np.argsort(amplitude[rows])], 4)
        trend = SizeTrend.of(np.where(usable, sharpness, np.nan), amplitude, rows)
        shares = trend.removed_from(sharpness, amplitude)
        effect, noise = float(shares[largest].std()), robust_spread((shares * amplitude)[smallest])
        is_clear = effect >= max(LEAST_EFFECT, CLEAR_EFFECT * noise / np.median(amplitude[largest]))
        return cls(trend, effect, noise) if is_clear else None

    def factors(self, amplitude: np.ndarray, sharpness: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Return factors that move each usable amplitude towards its low-passed value, as far as that helps."""
        shares = np.nan_to_num(self.trend.removed_from(np.where(usable, sharpness, np.nan), amplitude))
        signal = (self.effect * amplitude) ** 2
        return np.asarray(1 + shares * signal / (signal + self.noise**2))
