"""Runs that are full of pulses, made with SciPy alone, and measures of them that do not use the package."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from scenes.synthetic import measured, mode


@dataclass
class Run:
    """``noise`` is the target without pulses, ``floor`` its own part, and ``sizes`` are in σ of that."""

    fs: float
    floor: np.ndarray
    noise: np.ndarray
    aux: np.ndarray
    pulses: np.ndarray
    times: np.ndarray
    sizes: np.ndarray
    template: np.ndarray

    @property
    def target(self):
        return self.noise + self.pulses

    @property
    def sigma(self):
        return slid_resolution(self.floor, self.template)


def slid_resolution(x, template):
    """The σ of the unit-gain optimal filter for the spectrum of ``x``, slid along it."""
    weight = np.fft.rfft(template) / signal.welch(x, nperseg=len(template))[1]
    weight[0] = 0
    return slid_through(x, np.fft.irfft(weight, len(template)), template)


def slid_through(x, kernel, template):
    return signal.fftconvolve(x - x.mean(), kernel[::-1] / (kernel @ template), "valid").std()


def shape(t, rise, decay, tail=0.0, undershoot=0.0):
    def curve(t):
        slow = tail * np.exp(-t / (8 * decay)) - undershoot * np.exp(-t / (3 * decay))
        return (1 - tail + undershoot) * np.exp(-t / decay) + slow - np.exp(-t / rise)

    return curve(np.maximum(t, 0)) / curve(np.linspace(0, 2 * decay, 2000)).max()


def calorimeter(seed, spacing, seconds=2400, fs=125.0, rise=0.03, decay=0.5, sizes=(30, 1500), slowing=0.1, **tails):
    """Poisson pulses ``spacing`` seconds apart, and five sensors on two resonances and a pulse tube."""
    rng, n, speed = np.random.default_rng(seed), round(seconds * fs), 0.5 / decay

    def low(x, corner):
        y = signal.lfilter(*signal.butter(1, min(corner * speed, 0.45 * fs), fs=fs), x)
        return y / y.std()

    sources = [mode(rng.standard_normal(n), min(f * speed, 0.3 * fs), q, fs) for f, q in ((2.3, 1.2), (9.1, 4))]
    phase = 2 * np.pi * 1.413 * np.arange(n) / fs
    sources.append(sum(np.cos(k * phase + k * k) / k**0.7 for k in range(1, 16)))
    aux = np.array([sum(rng.normal() * low(s, rng.uniform(10, 50)) for s in sources) for _ in range(5)])
    aux += 0.05 * rng.standard_normal(aux.shape)
    floor = low(rng.standard_normal(n), 2) + 0.5 * rng.standard_normal(n)
    noise = floor + sum(3 * low(s, 6) for s in sources)
    template = shape(np.arange(round(16 * decay * fs)) / fs - 4 * decay, rise, decay, **tails)
    times = np.sort(rng.uniform(0, seconds, rng.poisson(seconds / spacing)))
    heights, pulses = np.exp(rng.uniform(*np.log(sizes), len(times))), np.zeros(n)
    for time, height in zip(times, heights, strict=True):
        at = np.arange(int(time * fs), min(n, int((time + (100 if tails else 25) * decay) * fs)))
        pulses[at] += height * shape(at / fs - time, rise, decay * (1 + slowing * height / sizes[1]), **tails)
    return Run(fs, floor, noise, aux, pulses * slid_resolution(floor, template), times, heights, template)


def light_detector(seed, seconds=2400):
    return calorimeter(seed, 0.5, seconds, fs=2000.0, rise=0.001, decay=0.008)


def measured_run(seed, channel="chan1", spacing=1000):
    """A pixel's measured noise, with its measured pulses drawn at random. The other pixel is a sensor.

    Each record is reduced to the five main shapes of the set, or it would bring its own noise along. A simulated
    vibration and its sensor are added, because the pixels share little noise in the pulses' band.
    """
    rng, noise = np.random.default_rng(seed), np.load(measured("tes_nsls2.npz"))
    floor, other = (noise[name].astype(float) for name in (channel, ({"chan1", "chan4"} - {channel}).pop()))
    records = np.load(measured("tes_nsls2_pulses.npz"))[channel].astype(float)
    records -= records[:, :900].mean(1, keepdims=True)
    records = records[(abs(records[:, :990]).max(1) < 200) & (abs(records[:, 1600:]).max(1) < 200)]
    records[:, :992] = 0
    u, s, v = np.linalg.svd(records, full_matrices=False)
    records, n = u[:, :5] * s[:5] @ v[:5], len(floor)
    starts, pulses = np.sort(rng.integers(0, n - 2000, n // spacing)), np.zeros(n)
    chosen = records[rng.integers(0, len(records), len(starts))]
    for start, record in zip(starts, chosen, strict=True):
        pulses[start : start + 2000] += record
    template, fs = records.mean(0) / abs(records.mean(0)).max(), float(noise["fs"])
    vibration = mode(rng.standard_normal(n), 0.002, 1, 1.0)
    aux = np.stack([other, vibration + 0.03 * rng.standard_normal(n)])
    sizes = abs(chosen).max(1) / slid_resolution(floor, template)
    return Run(fs, floor, floor + 40 * np.roll(vibration, 3), aux, pulses, (starts + 1000) / fs, sizes, template)


def found_and_false(run, times, since, apart, tolerance):
    """Counts: lone pulses above 20 σ that were found, and all those; false triggers, and all triggers."""
    gaps = np.minimum(np.diff(run.times, prepend=-np.inf), np.diff(run.times, append=np.inf))
    lone = (gaps > apart) & (run.sizes > 20) & (run.times > since)
    distance = abs(times[:, None] + since - run.times)
    return np.array(
        [(distance.min(0)[lone] < tolerance).sum(), lone.sum(), (distance.min(1) > tolerance).sum(), len(times)]
    )


def quoted_over_true(run, comparison, method):
    """The quoted resolution and its ratio to raw, each over what the same filters give without the pulses."""
    half, analysis = len(run.noise) // 2, comparison.results[0].analysis
    raw = run.noise[half:]
    streams = {"raw": raw, method: comparison.models[method].denoise(raw, run.aux[:, half:])}
    filters = {name: analysis.methods[name].filter for name in streams}
    true = {name: slid_through(x, filters[name].kernel, filters[name].template) for name, x in streams.items()}
    quoted = comparison.metrics["methods"][method]
    return quoted["resolution"] / true[method], quoted["resolution_ratio"] * true["raw"] / true[method]


def random_pulses(rng, samples):
    """Of any rate, size, sign and shape. A third of the time no two have the same shape."""
    decay = 10 ** rng.uniform(0.5, 2.3)
    rise, spacing, top = (
        decay * 10 ** rng.uniform(-1.7, -0.5),
        decay * 10 ** rng.uniform(0.5, 2.3),
        10 ** rng.uniform(0, 3),
    )
    tails = [{}, {"tail": 0.1}, {"undershoot": 0.4}][rng.integers(3)]
    sign, scatter, slowing, pulses = rng.choice([-1, 1]), rng.choice([0, 0, 1]), rng.uniform(0, 0.3), np.zeros(samples)
    for time in rng.uniform(0, samples, rng.poisson(samples / spacing)):
        share, at = 10 ** rng.uniform(-2, 0), np.arange(int(time), min(samples, int(time + 100 * decay)))
        own = np.array([rise, decay * (1 + slowing * share)]) * np.exp(
            scatter * rng.normal() + [0, 0.3 * scatter * abs(rng.normal())]
        )
        pulses[at] += sign * top * share * shape(at - time, *own, **tails)
    return pulses
