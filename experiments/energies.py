"""Calibration, corrections, the verdict's errors and the threshold, for docs/results.md.

    python experiments/energies.py [measured] [drift] [verdict] [loud] [scatter] [threshold] [--seeds FIRST COUNT]

The scenes and the truths come from scenes/. TORCHDENOISE_TEST_DATA names the measured data's folder.
"""

import argparse
import warnings

import numpy as np
from scenes import energy_runs as runs
from scenes import loud_noise

import torchdenoise as td
from torchdenoise.evaluation.energies import measure_lines


def measured(_: range) -> None:
    for channel, rough in runs.X_RAY_PEAKS.items():
        analysis = runs.ljh_analysis(f"20240405_run0001_{channel}", f"20240405_run0000_{channel}")
        resolutions = {"raw": analysis.methods["raw"].filter.resolution}
        for peaks in ((), rough):
            lines = measure_lines(analysis, "raw", td.EnergyScale(runs.X_RAY_LINES, peaks), resolutions).tables["raw"]
            print(channel, "with" if peaks else "without", "calibration.peaks, in eV")
            for key in ("residual", "leave_one_out", "sigma_of_noise"):
                print(f"  {key}", *(f"{line[key]:.2f}" for line in lines[1:]))
    analysis = runs.ljh_analysis("regress_chan1", "regress_noise_chan1")
    raw = analysis.methods["raw"]
    before, after = (1e3 * runs.relative_fwhm(values[analysis.usable]) for values in (raw.amplitude, raw.corrected))
    print(f"regress_chan1: FWHM {before:.2f}‰, and {after:.2f}‰ corrected for {analysis.corrections}")


def drift(seeds: range) -> None:
    def widths(seed: int, size: float, follows: str) -> np.ndarray:
        _, truth, *amplitudes = runs.corrected_sizes(seed, size, follows, rise=8.0)
        return np.array([values[truth == 3000].std() for values in amplitudes])

    steady = np.array([widths(seed, 0, "time") for seed in seeds])
    print(f"No drift: corrected over uncorrected width at most {(steady[:, 1] / steady[:, 0]).max():.3f}")
    for follows in ("baseline", "time", "step"):
        ratios = np.array([widths(seed, 0.005, follows) for seed in seeds]) / steady[:, 1:]
        before, after = ratios.mean(0)
        print(
            f"0.5% with {follows}: {before:.1f} times as wide, corrected {after:.3f} (worst {ratios[:, 1].max():.3f})"
        )


def verdict(seeds: range) -> None:
    pulls, injected = [], []
    for seed in seeds:
        metrics, truth = runs.verdict_and_truth(seed)
        said, figures = metrics["verdict"], metrics["methods"][runs.METHOD]
        pulls.append((said["gain_percent"] - truth) / max(said["gain_percent_error"], 1e-9))
        injected.append(figures["resolution_injected"] / figures["resolution"])
        print(f"{seed}: true {truth:.1f}%. {said['text']}", flush=True)
    print(f"Of {len(pulls)}, {(np.abs(pulls) < 2).sum()} are within two errors of the truth")
    print(f"Injected over quoted resolution: {np.mean(injected):.3f} ({min(injected):.2f} to {max(injected):.2f})")


def loud(seeds: range) -> None:
    """Both gains against dense solves, with half an hour of training and half an hour held out."""
    misses, errors = [], []
    for seed in seeds:
        said, *truths = loud_noise.gains_and_truths(seed, 360_000)
        misses.append(np.array([said["gain_percent"], said["gain_percent_long"]]) - truths)
        errors.append([said["gain_percent_error"], said["gain_percent_long_error"]])
        print(
            f"{seed}: true {truths[0]:.2f}% and {truths[1]:.2f}%, off by {misses[-1].round(2)}. {said['text']}",
            flush=True,
        )
    is_within = np.abs(misses) <= 2 * np.array(errors)
    print(f"Of {len(misses)}, within two errors: {is_within.sum(0)}, and both gains in {is_within.all(1).sum()}")
    print(f"Largest miss: {np.abs(misses).max(0).round(2)} points. Largest error: {np.max(errors, 0).round(2)}")


def scatter(seeds: range) -> None:
    """The scatter of the gains between recordings of one scene, beside their stated errors."""
    verdicts = []
    for seed in seeds:
        made = td.simulate("calibration", 2400, seed=seed)
        verdicts.append(td.compare(made.target, made.aux, made.fs, 8.0, td.Study([runs.METHOD])).metrics["verdict"])
    for key in ("gain_percent", "gain_percent_long"):
        gains, errors = np.array([[said[key], said[f"{key}_error"]] for said in verdicts]).T
        print(f"{key}: {gains.mean():.1f}, scatter {gains.std(ddof=1):.2f}, stated {np.mean(errors**2) ** 0.5:.2f}")


def threshold(seeds: range) -> None:
    ratios = []
    for y, x, template in map(runs.white_scene, seeds):
        methods = td.compare(y, x, 1000.0, 0.5, td.Study([runs.METHOD]), template=template).metrics["methods"]
        for name, sigma in (("raw", 2**0.5), (runs.METHOD, 1)):
            own = methods[name]
            expected = runs.gaussian_threshold(template, sigma, 1000.0, own["false_rate"])
            ratios.append([own["threshold"] / expected, own["threshold"] / own["threshold_predicted"]])
    for label, values in zip(("Rice's formula", "threshold_predicted"), np.transpose(ratios), strict=True):
        print(f"Threshold over {label}: {values.mean():.3f} ({values.min():.3f} to {values.max():.3f})")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (measured, drift, verdict, loud, scatter, threshold)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", nargs=2, type=int, default=[9000, 5])
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    for name in chosen.parts:
        parts[name](range(chosen.seeds[0], sum(chosen.seeds)))
