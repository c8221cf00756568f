"""Bands of the spectrum that a digital filter has emptied of both noise and pulses.

Whitening would raise such a band to the level of all others, and with it every small error of the pulse's shape. So
the noise is taken to have a white floor, which is as high as it can be at little cost to the measured pulses.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.model.recognition import MIN_PULSES
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.spikes import ORDER, spikes_in
from torchdenoise.sources import evenly
from torchdenoise.spectral.whitening import Whitener, causal

# The floor may cost these shares of the measured pulses' information: in all, and in the bands that lie above it.
# The resolution loses half as much.
LOST_IN_ALL, LOST_ABOVE_FLOOR = 0.05, 0.01
# A band is empty if its power is below the floor by this factor.
EMPTY = 10.0
# The pulses' spectrum is measured on this many samples of the scale at which they are spikes, and in this many bands.
WINDOW, BANDS = 256, 64
# Nothing is done unless the noise's spectrum spans this factor, since the floor lies far below its top.
LEAST_RANGE = EMPTY / LOST_ABOVE_FLOOR
BACKGROUND_WINDOWS = 256


def noise_floor(sample: Sample) -> float:
    """Return the variance of the white floor that these data need. It is 0 if no band is empty."""
    whitener = Whitener.of(sample.values, sample.segments, ORDER)
    if whitener is None:
        return 0.0
    taps = whitener.filters[-1]
    spectrum = 1 / _in_bands(np.abs(fft.rfft(taps, 4 * WINDOW)) ** 2).clip(np.finfo(float).tiny)
    if spectrum.max() < LEAST_RANGE * spectrum.min() or not (found := spikes_in(sample)):
        return 0.0
    spikes = min((own for own in found if 2 * len(own.at) > len(found[0].at)), key=lambda own: own.step)
    length = WINDOW * spikes.step
    # The spikes were counted with one sample between the segments.
    spaced = np.concatenate([np.r_[sample.values[start:stop], np.nan] for start, stop in sample.segments])
    good = np.isfinite(spaced)
    whitened = causal(np.where(good, spaced - spaced[good.argmax()], 0), taps)
    whitened[np.convolve(~good, np.ones(len(taps)))[: len(good)] > 0] = np.nan
    at_pulses = _band_powers(whitened, spikes.at[spikes.strongest] * spikes.step - length // 4, length)
    anywhere = _band_powers(whitened, evenly(np.arange(0, len(spaced), length), BACKGROUND_WINDOWS), length)
    if min(len(at_pulses), len(anywhere)) < MIN_PULSES:
        return 0.0
    information = (at_pulses.mean(0) - np.median(anywhere, axis=0)).clip(0)
    floors = np.geomspace(EMPTY * spectrum.min(), spectrum.max(), 4 * BANDS)[:, None]
    lost = floors / (floors + spectrum) * information / max(information.sum(), np.finfo(float).tiny)
    is_affordable = (lost.sum(1) < LOST_IN_ALL) & (lost.sum(1, where=spectrum > floors) < LOST_ABOVE_FLOOR)
    return float(floors[is_affordable].max(initial=0)) if information.any() else 0.0


def _in_bands(powers: np.ndarray) -> np.ndarray:
    """Average the bins above zero frequency into equal bands."""
    return np.asarray(powers[..., 1:].reshape(*powers.shape[:-1], BANDS, -1).mean(-1))


def _band_powers(whitened: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    from scipy.signal.windows import tukey

    windows = cut(whitened, starts, length)
    windows = windows[np.isfinite(windows).all(1)]
    return _in_bands(np.abs(fft.rfft(windows * tukey(length, 0.25))) ** 2) if len(windows) else np.zeros((0, BANDS))
