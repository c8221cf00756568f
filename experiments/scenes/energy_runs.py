"""Runs with lines, drifts and known gains in resolution. The scenes and the truths use SciPy alone."""

import numpy as np
from scipy import signal, stats

import torchdenoise as td
from scenes import calibration_runs as runs
from scenes import towers
from scenes.synthetic import measured
from torchdenoise.energy.line_matching import match_energies
from torchdenoise.energy.lines import find_lines

METHOD = "linear-analytic"
X_RAY_LINES = [277, 392.4, 524.9, 705.0, 851.5, 929.7]
# Rough, and from another template: 2.5% and 4.5% above where the lines now lie.
X_RAY_PEAKS = {"chan1": [5000, 6680, 8380, 10210, 11250, 11600], "chan4": [5470, 7470, 9640, 12170, 13870, 14650]}


def ljh_analysis(pulses, noise):
    files = [td.open_recording(measured(f"ljh/{name}.ljh")) for name in (pulses, noise)]
    records, quiet = (file.read(file.names[0]) for file in files)
    return td.analyze_pulses(records, files[0].pieces[files[0].names[0]][0].fs, noise=quiet)


def relative_fwhm(values):
    """From the mean distance of pairs, within 0.5% of the median."""
    x = values[abs(values / np.median(values) - 1) < 0.005] / np.median(values)
    return 2.355 * np.sqrt(np.pi) / 2 * abs(x[:, None] - x).sum() / (len(x) * (len(x) - 1))


def drifting_line(seed, drift, follows, rise=4.0, samples=300_000):
    """A line of 3000 and a continuum in white noise. Returns the stream, and the events' samples and true sizes.

    The gain ``follows`` the "baseline", or only the "time", or makes a "step" with the baseline.
    """
    rng, time = np.random.default_rng(seed), np.arange(samples) / samples
    wander = np.sin(2 * np.pi * (2.3 * time + rng.random())) + 0.5 * np.sin(2 * np.pi * (5.1 * time + rng.random()))
    wander = np.tanh(300 * (time - 0.45)) if follows == "step" else wander / wander.std()
    stream = rng.standard_normal(samples) + 20 * wander * (follows != "time")
    starts = np.arange(1000, samples - 1000, 700) + rng.uniform(0, 200, len(range(1000, samples - 1000, 700)))
    sizes = np.where(rng.random(len(starts)) < 0.6, 3000, rng.uniform(100, 5000, len(starts)))
    for start, size in zip(starts, sizes, strict=True):
        at = np.arange(int(start), int(start) + 600)
        stream[at] += size * (1 - drift * wander[at[0]]) * runs.shape(at - start, rise, 30)
    return stream, starts, sizes


def corrected_sizes(seed, drift, follows, **scene):
    """The analysis, and each usable event's true size with its amplitude before and after the corrections."""
    stream, starts, sizes = drifting_line(seed, drift, follows, **scene)
    analysis = td.analyze_pulses(stream, 1.0)
    truth, raw = sizes[abs(analysis.times("raw")[:, None] - starts).argmin(1)], analysis.methods["raw"]
    return analysis, *(values[analysis.usable] for values in (truth, raw.amplitude, raw.corrected))


def verdict_and_truth(seed):
    """In turn a quiet, a busy and a crowded run, and one whose sensors are other detectors.

    The true gain, in percent, is that of the streams without the true pulses, through the run's own optimal filters.
    """
    if seed % 4 == 3:
        scene = towers.tower(seed)
        noise, pulses, aux = scene.noise[0], scene.pulses[0], np.r_[scene.aux, scene.targets[1:]]
    else:
        run = runs.calorimeter(seed, (60, 10, 3)[seed % 4])
        noise, pulses, aux = run.noise, run.pulses, run.aux
    comparison, half = td.compare(noise + pulses, aux, 125.0, 8.0, td.Study([METHOD])), len(noise) // 2
    left = comparison.models[METHOD].denoise((noise + pulses)[half:], aux[:, half:]) - pulses[half:]
    filters = [comparison.results[0].analysis.methods[name].filter for name in (METHOD, "raw")]
    after, before = (
        runs.slid_through(x, of.kernel, of.template) for x, of in zip((left, noise[half:]), filters, strict=True)
    )
    return comparison.metrics, 100 * (1 - after / before)


def gaussian_threshold(template, sigma, fs, false_rate):
    """For white noise, by Rice's formula: the level of that rate, and 1.28 σ more for 90%."""
    template = template - template.mean()
    frequency = fs * np.linalg.norm(np.diff(template)) / np.linalg.norm(template) / (2 * np.pi)
    return sigma / np.linalg.norm(template) * (np.sqrt(2 * np.log(frequency / false_rate)) + stats.norm.ppf(0.9))


def white_scene(seed, samples=600_000):
    """The target's noise is 1, and as much again that the sensor sees. Returns the target, sensor and template."""
    x, own = np.random.default_rng(seed).standard_normal((2, samples))
    return own + signal.lfilter([0, 1], [1], x), x, runs.shape(np.arange(512) - 128.0, 6, 30)


def locate_peaks(amplitudes, energies, resolution):
    """The amplitude of each energy's line, or None where it is absent."""
    lines = match_energies(find_lines(np.asarray(amplitudes, dtype=float), resolution), energies)
    return [line and line.peak.mean for line in lines]
