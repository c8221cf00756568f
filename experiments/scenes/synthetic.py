"""Test data made with SciPy alone, and measures that do not use the package."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import signal


def measured(name):
    folder = os.environ.get("TORCHDENOISE_TEST_DATA")
    if not folder:
        pytest.skip("TORCHDENOISE_TEST_DATA does not name a folder of measured recordings")
    return Path(folder) / name


def pulse(fs, length=1.0, rise=0.005, decay=0.05):
    t = np.maximum(np.arange(round(length * fs)) / fs - 0.25 * length, 0)
    shape = np.exp(-t / decay) - np.exp(-t / rise)
    return shape / shape.max()


def add_pulses(x, shape, starts, amplitudes):
    x = x.astype(float)
    for start, amplitude in zip(starts, np.broadcast_to(amplitudes, len(starts)), strict=True):
        x[start : start + len(shape)] += amplitude * shape[: len(x) - start]
    return x


def mode(x, frequency, q, fs):
    y = signal.lfilter(*signal.iirpeak(frequency, q, fs), x)
    return y / y.std()


def simple(seed, samples=40_000, sensors=2, noise=0.1):
    """White sensors through short random filters. Returns target, aux and the target's own noise."""
    rng = np.random.default_rng(seed)
    aux = rng.standard_normal((sensors, samples))
    own = noise * rng.standard_normal(samples)
    return own + sum(signal.lfilter(rng.standard_normal(5) / 2, 1, x) for x in aux), aux, own


def laboratory(seed, seconds, fs=500.0, sensor_noise=0.05, strength=1.5):
    """Five accelerometers that see three vibration sources, and an antenna on wandering mains."""
    rng = np.random.default_rng(seed)
    n = round(seconds * fs)
    t = np.arange(n) / fs
    white = rng.standard_normal((3, n))
    sources = [signal.lfilter(*signal.butter(2, corner, fs=fs), w) for corner, w in zip((15, 40, 90), white)]  # noqa: B905
    sources = np.array([s / s.std() for s in sources])
    sources[0] += sum(0.5 / k * np.sin(2 * np.pi * 1.413 * k * t + rng.uniform(0, 7)) for k in range(1, 8))
    phase = 2 * np.pi * 50.013 * t + 3 * np.sin(2 * np.pi * t / 170)
    mains = np.sin(phase) + 0.3 * np.sin(3 * phase)
    aux = np.vstack([rng.standard_normal((5, 3)) @ sources, mains])
    aux += sensor_noise * aux.std(1, keepdims=True) * rng.standard_normal(aux.shape)
    own = rng.standard_normal(n)
    coupled = sum(mode(s, f, q, fs) for s, f, q in zip(sources, rng.uniform(4, 30, 3), (1, 3, 8), strict=True))
    return own + strength * 0.5 * (coupled + np.roll(mains, 2)), aux, own


def resolution(x, template, fs):
    """The optimal filter's σ, from Welch's spectrum."""
    psd = signal.welch(x, fs, nperseg=len(template))[1]
    return (4 / (len(template) * fs) * np.sum(np.abs(np.fft.rfft(template)[1:]) ** 2 / psd[1:])) ** -0.5


def welch_ratios(clean, raw, window):
    """RMS and typical-bin amplitude ratios, without one window at each end and the two lowest bins."""
    after, before = (signal.welch(x[window:-window].astype(float), nperseg=window)[1][2:] for x in (clean, raw))
    return np.sqrt(after.sum() / before.sum()), np.sqrt(np.median(after / before))


def halves(*arrays):
    middle = arrays[0].shape[-1] // 2
    return [a[..., :middle] for a in arrays], [a[..., middle:] for a in arrays]


MEASURED_SETS = {
    "tes": ("tes_nsls2.npz", "chan1", ["chan4"], 16384),
    "obs": ("obs_m08a_day063.npz", "BHZ", ["BH1", "BH2", "BDH"], 8192),
    "imu": ("imu_walk.npz", "acc_x", ["gyro_x", "gyro_y", "gyro_z"], 512),
}


def measured_set(key):
    name, target, sensors, window = MEASURED_SETS[key]
    with np.load(measured(name)) as data:
        return data[target], np.stack([data[s] for s in sensors]), float(data["fs"]), window


def hard_case(name, seed, seconds=1200, fs=500.0):
    """Couplings that defeat plain windowed estimates with 10 s windows. Returns target, aux, own noise."""
    rng = np.random.default_rng(seed)
    n = round(seconds * fs)
    t = np.arange(n) / fs
    source, other, own = rng.standard_normal((3, n))
    if name == "delay":
        return own + 10 * np.roll(source, 1500) + 3 * np.roll(other, -400), np.stack([source, other]), own
    if name == "resonance":
        return own + 10 * mode(source, 11.3, 30, fs), np.stack([source, other]), own
    if name == "line":
        wander = signal.lfilter([1e-4], [1, -(1 - 1e-4)], rng.standard_normal(n))
        phase = 2 * np.pi * (60.037 * t + 0.05 * np.cumsum(wander / wander.std()) / fs)
        return own + 300 * np.sin(phase + 1), np.stack([3000 * np.sin(phase) + source, other]), own
    red = signal.sosfilt(signal.butter(2, 0.7, fs=fs, output="sos"), source)
    red = 5e3 * red / red.std()
    return own + signal.lfilter([0.6, 0.3], 1, red), np.stack([red + 0.02 * other]), own


def band_powers(x, fs, bands=12):
    psd = signal.welch(x, fs, nperseg=2048)[1][2:]
    return np.array([part.mean() for part in np.split(psd, np.geomspace(4, len(psd), bands)[:-1].astype(int))])


def heating(kind, seed, seconds=3600, fs=500.0, sensors=3, strength=1.5, corner=10):
    """A detector warmed by products of modes. Also returns the best that the sensors (3% own noise) allow."""
    rng = np.random.default_rng(seed)
    n = round(seconds * fs)
    motion, own = rng.standard_normal((sensors, n)), rng.standard_normal(n)
    low, high, gap, mixes = (
        rng.uniform(15, 30),
        rng.uniform(38, 70),
        rng.uniform(2, 5),
        rng.normal(size=(2, sensors)),
    )

    def warming(x):
        if kind == "sidebands":
            slow = signal.lfilter(*signal.butter(2, 3, fs=fs), x[1])
            heat = slow * mode(x[0], 140, 60, fs)
        elif kind == "squares":
            heat = mode(mixes[0] @ x, low, 10, fs) ** 2 + mode(mixes[1] @ x, high, 10, fs) ** 2
        elif kind == "product":
            heat = mode(x[0], low, 10, fs) * mode(x[1], low + gap, 10, fs)
        else:
            velocity = mode(x[0], low, 10, fs)
            heat = velocity * np.gradient(velocity) * (kind == "power")
        if kind != "sidebands":
            heat = signal.lfilter(*signal.butter(1, corner, fs=fs), heat - heat.mean())
        return strength * heat / (heat.std() or 1) + 0.3 * mode(x[2], 9, 2, fs)

    aux = motion + 0.03 * rng.standard_normal(motion.shape)
    target = own + warming(motion)
    return target, aux, own, target - warming(aux)


def shaken(seed, seconds=2400, fs=125.0):
    """A target, six sensors and the target's own noise. Five sensors mix three vibrations, and one sees the mains."""
    rng, t = np.random.default_rng(seed), np.arange(round(seconds * fs)) / fs
    sources = np.stack([signal.lfilter(*signal.butter(2, f, fs=fs), rng.standard_normal(len(t))) for f in (4, 12, 30)])
    sources /= sources.std(1, keepdims=True)
    sources[0] += sum(0.5 / k * np.sin(2 * np.pi * 1.413 * k * t + k) for k in range(1, 6))
    mains, own = np.sin(2 * np.pi * 50.013 * t), rng.standard_normal(len(t))
    aux = np.vstack([rng.standard_normal((5, 3)) @ sources, mains]) + 0.05 * rng.standard_normal((6, len(t)))
    paths = (mode(source, f, q, fs) for source, f, q in zip(sources, (1.5, 5, 17), (0.7, 3, 8), strict=True))
    return own + 0.37 * sum(path / path.std() for path in paths) + np.roll(mains, 2), aux, own


def rattling(seed, seconds=4800, fs=125.0):
    """As ``shaken``, for three sensors and a mode of 17 to 21 Hz that heats the target only past a stop."""
    rng, samples = np.random.default_rng(seed), round(seconds * fs)
    motion, own = rng.standard_normal((3, samples)), rng.standard_normal(samples)
    swing = mode(rng.standard_normal(3) @ motion, rng.uniform(17, 21), rng.uniform(5, 10), fs)
    heat = signal.lfilter(*signal.butter(1, 2, fs=fs), np.maximum(swing / swing.std() - rng.uniform(0.8, 1), 0))
    target = own + (heat - heat.mean()) / heat.std() + signal.lfilter(*signal.butter(2, 8, fs=fs), motion[0])
    return target, motion + 0.03 * rng.standard_normal((3, samples)), own
