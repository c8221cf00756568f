"""Streams as real electronics give them, with known truth. They are made with SciPy alone."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

FINE = 16
# The factors on the particles' rise and decay.
STRETCHES = {"particle": (1, 1), "heater": (1.5, 1.2), "fast": (0.35, 0.3)}


@dataclass
class Scene:
    """Times are in samples. ``sigmas`` are the pulses' heights over the optimal σ of the noise at their time."""

    values: np.ndarray
    times: np.ndarray
    heights: np.ndarray
    sigmas: np.ndarray
    kinds: np.ndarray
    steps: np.ndarray
    width: int
    about: dict


def fine_pulse(rise, decay, tail, bessel, high_pass, length):
    """A pulse of height 1 at FINE times the rate. The corners of the filters are shares of the sample rate."""
    t = np.arange(FINE * length) / FINE
    pulse = (1 - tail) * np.exp(-t / decay) + tail * np.exp(-t / (5 * decay)) - np.exp(-t / rise)
    if bessel:
        pulse = signal.sosfilt(signal.bessel(6, bessel, fs=FINE, norm="mag", output="sos"), pulse)
    if high_pass:
        pulse = signal.sosfilt(signal.butter(*high_pass, "high", fs=FINE, output="sos"), pulse)
    return pulse / pulse.max()


def optimal_sigma(noise, pulse):
    """From Welch's spectrum, for a pulse at the sample rate."""
    power = signal.welch(noise, nperseg=len(pulse))[1]
    return (4 / len(pulse) * (np.abs(np.fft.rfft(pulse)) ** 2 / power)[2:].sum()) ** -0.5


def draw(seed, samples=100_000, count=70, **fixed):
    """Any of the drawn properties can be ``fixed``."""
    rng = np.random.default_rng(seed)
    decay = 10 ** rng.uniform(1.2, 1.7)
    about = {
        "decay": decay,
        "rise": decay * rng.uniform(0.08, 0.25),
        "tail": rng.choice([0, 0.1, 0.25]),
        "bessel": rng.choice([0, 0.1, 0.2]),
        "high_pass": [None, None, (1, 0.03 / decay), (2, 0.1 / decay)][rng.integers(4)],
        "red": rng.choice([0, 1, 3]),
        "loud": rng.choice([1, 1, 3, 10]),
        "steps": rng.choice([0, 0, 6, 20]),
        "clipped": rng.random() < 0.3,
        "families": ["particle", *rng.permutation(["heater", "fast"])[: rng.integers(3)]],
        "sizes": (15, rng.choice([300, 3000])),
        "sign": rng.choice([1, -1]),
    } | fixed
    return _made(rng, samples, count, about)


def _made(rng, samples, count, about):
    decay, length = about["decay"], round(60 * about["decay"])

    def through_bessel(x):
        if not about["bessel"]:
            return x
        return signal.sosfilt(signal.bessel(6, about["bessel"], fs=1, norm="mag", output="sos"), x)

    red = signal.lfilter(*signal.butter(1, 0.3 / decay, fs=1), rng.standard_normal(samples))
    noise = through_bessel(rng.standard_normal(samples) + about["red"] * red / red.std())
    noise += 0.3 * rng.standard_normal(samples)
    level, first = np.ones(samples), rng.integers(samples * 3 // 4)
    level[first : first + samples // 5] = about["loud"]
    values, rows, unit = np.zeros(samples + length), [], None
    for kind in about["families"]:
        times = np.multiply((about["rise"], decay), STRETCHES[kind])
        pulse = fine_pulse(*times, about["tail"], about["bessel"], about["high_pass"], length)
        sigma = optimal_sigma(noise, pulse[::FINE])
        unit = unit or sigma
        onsets = rng.uniform(length / 4, samples - length / 2, count if kind == "particle" else count // 4)
        sizes = np.exp(rng.uniform(*np.log(about["sizes"]), len(onsets)))
        if kind == "heater":
            onsets = np.linspace(length / 3, samples - length, len(onsets))
            sizes[:] = about["sizes"][1] / 2
        for onset, size in zip(np.round(onsets * FINE).astype(int), sizes, strict=True):
            start = -(-onset // FINE)
            values[start : start + length] += size * sigma * pulse[-onset % FINE :: FINE]
            rows.append((onset / FINE, size * sigma, size / level[start], kind))
    jumps, steps = np.zeros(samples), np.sort(rng.integers(length, samples - length, about["steps"]))
    jumps[steps] = unit * 10 ** rng.uniform(1, 2.3, len(steps)) * rng.choice([-1, 1], len(steps))
    values = values[:samples] + through_bessel(jumps.cumsum())
    if about["clipped"]:
        values = values.clip(max=np.quantile([row[1] for row in rows], 0.93) + max(0, jumps.cumsum().max()))
    times, heights, sigmas, kinds = map(np.array, zip(*sorted(rows), strict=True))
    values = about["sign"] * (values + noise * level) + 1000
    return Scene(values, times, heights, sigmas, kinds, steps, round(decay + 3 * about["rise"]), about)


def counts(scene, analysis):
    """Return the numbers of separated pulses above 20 σ and of those found, and of usable, false and wrong events."""
    others = np.sort(np.r_[scene.times, scene.steps])
    place = np.searchsorted(others, scene.times)
    gaps = np.minimum(np.diff(others, prepend=-np.inf)[place], np.diff(others, append=np.inf)[place])
    separated = (gaps > 5 * scene.width) & (scene.sigmas > 20)
    raw, usable = analysis.methods["raw"], analysis.usable
    offsets = analysis.times("raw")[:, None] * analysis.fs - scene.times
    nearest = np.abs(offsets).argmin(1)
    # A filter delays the onset alike for all pulses.
    near = np.abs(offsets - np.median(offsets[np.arange(len(nearest)), nearest])) < scene.width / 3
    is_real = near.any(1)
    # Two pulses within a part of their rise may be one event or two.
    truths = np.array([[*scene.heights[row], *[scene.heights[row].sum()] * 4][:4] for row in near])
    truth = truths[np.arange(len(truths)), np.abs(raw.corrected[:, None] - truths).argmin(1)]
    errors = np.abs(raw.corrected - truth)
    is_wrong = is_real & (errors > 5 * raw.filter.resolution) & (errors > 0.005 * truth)
    found = near.any(0)[separated]
    return np.array([len(found), found.sum(), usable.sum(), (usable & ~is_real).sum(), (usable & is_wrong).sum()])
