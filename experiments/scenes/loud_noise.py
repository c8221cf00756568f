"""Scenes with loud lines, combs and modes, and the least-variance filter by dense linear algebra."""

import numpy as np
from scipy import linalg, signal

import torchdenoise as td

FS, METHOD = 100.0, "linear-analytic"
KINDS = ("comb", "modes", "lines")


def unit(values):
    return (values - values.mean()) / values.std()


def low_passed(values, corner):
    return signal.sosfilt(signal.butter(1, corner, fs=FS, output="sos"), values)


def pulse(seconds):
    return (np.exp(-seconds.clip(0) / 0.3) - np.exp(-seconds.clip(0) / 0.05)) / 0.58236


def template(length):
    return pulse((np.arange(length) - length // 4) / FS)


def with_pulses(noise, times, heights, shape=pulse):
    values = noise.copy()
    for time, height in zip(times, np.broadcast_to(heights, len(times)), strict=True):
        samples = np.arange(int(time * FS), min(len(values), int(time * FS) + 800))
        values[samples] += height * shape(samples / FS - time)
    return values


def own_noise(rng, samples):
    return unit(low_passed(rng.standard_normal(samples), 2)) + 0.5 * rng.standard_normal(samples)


def scene(seed, samples, kind, decibels):
    """Return the target's noise and the sensors. What they share lies ``decibels`` above the target's own noise."""
    rng, seconds = np.random.default_rng(seed), np.arange(samples) / FS

    def line(frequency):
        return np.cos(2 * np.pi * frequency * seconds + rng.uniform(0, 2 * np.pi))

    def mode():
        taps = signal.iirpeak(rng.uniform(1, 12), 10 ** rng.uniform(0.2, 2), FS)
        return signal.lfilter(*taps, rng.standard_normal(samples))

    if kind == "comb":
        first = rng.uniform(1.1, 1.9)
        sources = [sum(line(first * order) / order**0.7 for order in range(1, rng.integers(5, 20)))]
    else:
        sources = [mode() if kind == "modes" else line(rng.uniform(0.5, 45)) for _ in range(2)]
    sources = np.array([unit(source) for source in sources])
    noise = own_noise(rng, samples) + 10 ** (decibels / 20) * unit(low_passed(sources.sum(0), 5))
    return noise, sources + 1e-4 * rng.standard_normal(sources.shape)


def dense_sigma(noise, length, pulse_shape=None):
    """Return the σ of the filter that has the least variance in the first half, as it slides along the second."""
    half, size = len(noise) // 2, length - 1
    differences = np.diff(noise)
    first = differences[length:half]
    count = len(first) - size + 1
    products = np.zeros((size, size))
    products[0] = signal.fftconvolve(first, first[:count][::-1], "valid")
    for row in range(1, size):
        lost = first[row - 1] * first[row - 1 : size - 1]
        gained = first[count + row - 1] * first[count + row - 1 : count + size - 1]
        products[row, row:] = products[row - 1, row - 1 : -1] - lost + gained
    shape = np.diff(template(length) if pulse_shape is None else pulse_shape)
    weights = linalg.solve(products + np.triu(products, 1).T, shape, assume_a="sym")
    return signal.fftconvolve(differences[half:-length], weights[::-1] / (weights @ shape), "valid").std()


def gains_and_truths(seed, samples, decibels=None):
    """Return the verdict of one scene, and both gains by dense solves. Odd seeds are given the template."""
    rng = np.random.default_rng([seed, 1])
    noise, aux = scene(seed, samples, KINDS[seed % 3], rng.uniform(0, 60) if decibels is None else decibels)
    times = np.round(rng.uniform(5, samples / FS - 10, samples // 2000 * (seed % 4 != 3)) * FS) / FS
    target = with_pulses(noise, times, dense_sigma(noise, 400) * 10 ** rng.uniform(1.3, 2.5, len(times)))
    run = td.compare(target, aux, FS, 5.12, td.Study([METHOD]), template=template(400) if seed % 2 else None)
    methods, clean = run.metrics["methods"], run.models[METHOD].denoise(noise, aux)
    length = run.results[0].analysis.methods["raw"].filter.length
    raw_length, clean_length = (round(methods[name]["long_length"] * FS) for name in ("raw", METHOD))
    gain = 1 - dense_sigma(clean, length) / dense_sigma(noise, length)
    long_gain = 1 - dense_sigma(clean, clean_length) / dense_sigma(noise, raw_length)
    return run.metrics["verdict"], 100 * gain, 100 * long_gain
