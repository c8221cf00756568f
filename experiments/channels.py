"""Combined channels, companions and named lines, for docs/results.md and docs/performance.md.

python experiments/channels.py [combine] [companions] [lines] [speed] [--seeds 9200 9201 ...]

The data come from scenes/.
"""

import argparse
import warnings

import numpy as np
from scenes.two_channels import FS, LIKE, RESONANT, UNLIKE, heat_and_light
from workload import fastest

import torchdenoise as td
from torchdenoise.energy.known_lines import x_ray_line

FWHM = 2 * np.sqrt(2 * np.log(2))


def nearest(analysis, onsets):
    return np.abs(analysis.times("raw")[:, None] * FS - onsets).argmin(1)


def combine(seeds):
    for name, detector in {"like": LIKE, "unlike": UNLIKE, "resonant": RESONANT}.items():
        for layout in ("stream", "records"):
            rows = []
            for seed in seeds:
                (first, second), onsets, amplitudes = getattr(detector, layout)(seed, count=1000)
                analysis = td.analyze_pulses(first, FS, combine=[second])
                own, usable = analysis.methods["raw"], analysis.usable
                truth = amplitudes[nearest(analysis, onsets)][usable]
                errors = own.amplitude[usable] - truth * (own.amplitude[usable] @ truth) / (truth @ truth)
                alone, best = (detector.dense_sigma(own.filter.length, channels) for channels in ([0], [0, 1]))
                pulls = errors / own.amplitude_error[usable]
                rows.append([errors.std() / alone, own.filter.resolution / best, errors.std() / best, pulls.std()])
            over_one, quoted, scatter, pull = np.mean(rows, axis=0)
            print(
                f"{name} {layout}: scatter over one channel's {over_one:.2f}; over the best, quoted {quoted:.3f} "
                f"and scatter {scatter:.3f}; scatter over amplitude_error {pull:.2f}"
            )


def companions(seeds, sizes=(0, 0.5, 1, 2, 5, 20, 50)):
    for records in (False, True):
        truths, errors, pulls = [], [], []
        for seed in seeds:
            heat, light, onsets, truth, sigma = heat_and_light(seed, sizes, count=2000, records=records)
            analysis = td.analyze_pulses(heat, FS, companions=[light])
            reading, truth = analysis.companions[0], truth[nearest(analysis, onsets)]
            truths += list(truth / sigma)
            errors += list((reading.amplitude - truth) / sigma)
            pulls += list((reading.amplitude - truth) / reading.error)
        biases = (f"{np.nanmean(np.array(errors)[np.isclose(truths, size)]):+.2f} at {size}" for size in sizes)
        print(f"{'records' if records else 'stream'}: bias in σ {', '.join(biases)}; pull {np.nanstd(pulls):.2f}")


def lines(seeds, count=5000, repeats=20):
    line = x_ray_line("MnKAlpha", "eV")
    for fwhm in (2, 3, 5, 10):
        fits = []
        for rng in np.random.default_rng(seeds).spawn(repeats):
            part = rng.choice(len(line.shape.shares), count, p=line.shape.shares)
            offsets = line.shape.offsets[part] + line.shape.half_widths[part] * rng.standard_cauchy(count)
            peak = td.fit_peak(line.energy + offsets + rng.normal(0, fwhm / FWHM, count), line="MnKAlpha", unit="eV")
            fits.append([FWHM * peak.sigma, FWHM * peak.sigma_error])
        widths, errors = np.transpose(fits)
        print(
            f"{fwhm} eV: {widths.mean():.2f} eV, scatter {widths.std():.2f}, stated error {errors.mean():.2f}, "
            f"{(np.abs(widths - fwhm) < 2 * errors).sum()} of {repeats} within two errors"
        )


def speed(seeds):
    for count in (600, 6000):
        (first, second), *_ = UNLIKE.stream(seeds[0], count=count)
        heat, light, *_ = heat_and_light(seeds[0], [0, 5, 50], count=count)
        for name, channel, options in (
            ("combine", first, {"combine": [second]}),
            ("companions", heat, {"companions": [light]}),
        ):
            one, pair = (fastest(lambda x=channel, o=own: td.analyze_pulses(x, FS, **o))[0] for own in ({}, options))
            print(f"{count} events with {name}: {pair:.1f} s, which is {pair / one:.1f} times one channel's")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (combine, companions, lines, speed)}
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--seeds", nargs="+", type=int, default=[9200, 9201, 9202])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        studies[name](arguments.seeds)
