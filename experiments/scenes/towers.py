"""Arrays of calorimeters that share slow noise, made with SciPy alone."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from scenes.calibration_runs import shape, slid_resolution
from scenes.synthetic import mode

FS = 125.0
TEMPLATE = shape(np.arange(1000) / FS - 2, 0.03, 0.5)


@dataclass
class Tower:
    """``leaked`` is crosstalk. The columns of ``events`` are time, channel, size and whether it is shared."""

    floor: np.ndarray
    noise: np.ndarray
    aux: np.ndarray
    pulses: np.ndarray
    leaked: np.ndarray
    events: np.ndarray

    @property
    def targets(self):
        return self.noise + self.pulses + self.leaked


def tower(seed, seconds=2400, channels=8, spacing=30, crosstalk=0.0, reach=1, group=None):
    """Pulses of 10 to 1000 σ, 15% of them in two channels at once. Each ``group`` of channels has two common modes."""
    rng, n, group = np.random.default_rng(seed), round(seconds * FS), group or channels

    def low(corner, order=1):
        x = signal.lfilter(*signal.butter(order, corner, fs=FS), rng.standard_normal(n))
        return x / x.std()

    floor = np.array([low(2) + 0.5 * rng.standard_normal(n) for _ in range(channels)])
    vibration = mode(rng.standard_normal(n), 2.3, 1.2, FS)
    noise = floor + np.outer(rng.uniform(1.5, 3, channels), vibration)
    for first in range(0, channels, group):
        mixes = np.c_[rng.uniform(0.7, 1.3, group), rng.normal(0, 0.7, group)]
        noise[first : first + group] += mixes @ np.array([3.5 * low(0.5), 2.5 * low(1.5)])
    pulses, events, sigma = np.zeros((channels, n)), [], slid_resolution(floor[0], TEMPLATE)
    for time in rng.uniform(0, seconds, rng.poisson(0.925 * channels * seconds / spacing)):
        hit = rng.choice(channels, 1 + (rng.random() < 0.081), replace=False)
        at = np.arange(int(time * FS), min(n, int((time + 12) * FS)))
        for channel in hit:
            size = sigma * 10 ** rng.uniform(1, 3)
            pulses[channel, at] += size * shape(at / FS - time, 0.03, 0.5)
            events.append([time, channel, size, len(hit) > 1])
    distance = abs(np.arange(channels)[:, None] - np.arange(channels))
    leaked = crosstalk * ((distance > 0) & (distance <= reach)) @ pulses if crosstalk else np.zeros(1)
    return Tower(floor, noise, (vibration + 0.05 * rng.standard_normal(n))[None], pulses, leaked, np.array(events))


def judged(left, ideal, events):
    """Of what is ``left`` once a channel's true pulses are taken off, through the filter for the ``ideal`` noise.

    Returns its σ over the ideal's, the count of false pulses, and the errors of the ``events`` at these times in σ.
    """
    weight = np.fft.rfft(TEMPLATE) / signal.welch(ideal, nperseg=len(TEMPLATE))[1]
    weight[0] = 0
    kernel = np.fft.irfft(weight)
    traces = [signal.fftconvolve(x - x.mean(), kernel[::-1] / (kernel @ TEMPLATE), "valid") for x in (left, ideal)]
    sigma, at = traces[1].std(), np.round(events * FS).astype(int) - 250
    false = len(signal.find_peaks(abs(traces[0]), 6 * sigma, distance=250)[0])
    errors = np.where((at >= 0) & (at < len(traces[0])), traces[0][at.clip(0, len(traces[0]) - 1)], np.nan)
    return traces[0].std() / sigma, false, errors, sigma


def ridge_scene(seed, sensors=60, samples=22_000, modes=3):
    """A target and its sensors, with steep common noise that reaches all of them without delay."""
    rng = np.random.default_rng(seed)
    common = signal.lfilter([1], [1, -0.98], rng.standard_normal((modes, samples))) * [[1], [0.4], [0.15]][:modes]
    channels = rng.normal([1, 0, 0][:modes], 0.5, (sensors + 1, modes)) @ common + rng.standard_normal(
        (sensors + 1, samples)
    )
    return channels[0], channels[1:]


def tuned_ridge(y, x, split):
    """The lowest held-out RMS that a zero-lag ridge regression reaches, with its strength chosen in hindsight."""
    x = x - x[:, :split].mean(1, keepdims=True)
    gram, cross = x[:, :split] @ x[:, :split].T, x[:, :split] @ y[:split]
    weights = (np.linalg.solve(gram + ridge * split * np.eye(len(x)), cross) for ridge in np.geomspace(1e-3, 1e3, 25))
    return min((y[split:] - w @ x[:, split:]).std() for w in weights)
