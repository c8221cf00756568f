"""A detector and sensors on separate digitisers. SciPy alone."""

import numpy as np
from scipy import ndimage, signal

from scenes.calibration_runs import shape
from scenes.synthetic import mode

FS = 125.0
TEMPLATE = shape(np.arange(1000) / FS - 2, 0.03, 0.4)
MARGIN = 70.0


def on_other_clock(x, count, offset, drift, fs=FS):
    """``x`` begins MARGIN seconds early. What the target shows at t, this shows at offset + (1 + drift)·t."""
    positions = MARGIN * fs + (np.arange(count) - offset * fs) / (1 + drift)
    return ndimage.map_coordinates(
        signal.resample_poly(x, 4, 1, window=signal.firwin(257, 0.25, window=("kaiser", 10))),
        [4 * positions],
        mode="nearest",
    )


def scene(seed, offset, drift, seconds=2400, fs=FS, quality=3.0, pulse_rate=0.0, strength=4.0):
    """The target, its two sensors and an antenna on the other clock, the same on its own, and its pulses."""
    rng, count, lead = np.random.default_rng(seed), round(seconds * fs), round(MARGIN * fs)
    n = count + 2 * lead
    modes = np.array([mode(rng.standard_normal(n), f, quality, fs) for f in (2.3, 9.1)])
    mains = np.cos(2 * np.pi * 49.97 * np.arange(n) / fs + rng.uniform(0, 7))
    red = signal.lfilter(*signal.butter(1, 2, fs=fs), rng.standard_normal(n))
    coupled = signal.lfilter(*signal.butter(1, 6, fs=fs), modes.sum(0))
    target = (red / red.std() + 0.5 * rng.standard_normal(n) + strength * coupled + 8 * mains)[lead:-lead]
    seen = np.vstack([np.array([[1, 0.4], [0.3, 1]]) @ modes, mains])
    sensors = [np.array([on_other_clock(x, count, *clock, fs) for x in seen]) for clock in ((offset, drift), (0, 0))]
    hits, events = np.zeros(count), round(pulse_rate * seconds)
    hits[rng.integers(0, count, events)] = rng.uniform(30, 1500, events)
    pulses = signal.fftconvolve(hits, shape(np.arange(round(6 * fs)) / fs, 0.03, 0.4))[:count]
    return target, *(own + 0.05 * rng.standard_normal(own.shape) for own in sensors), pulses
