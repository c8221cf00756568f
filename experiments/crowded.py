"""Accuracy and cost at calibration rates, for docs/results.md and docs/performance.md.

    python experiments/crowded.py [60] [10] [3] [light] [chan1] [chan4] [speed] [--seeds 9000 9001 ...]

The measured pixels need TORCHDENOISE_TEST_DATA. The data and the measures come from scenes/.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from scenes import calibration_runs as runs

import torchdenoise as td

METHOD = "linear-analytic"
# How each is made; its fixed window; and how far apart and how close to their times pulses count. All in seconds.
SCENES = {
    **{str(spacing): (partial(runs.calorimeter, spacing=spacing), 8.0, 0.5, 0.08) for spacing in (60, 10, 3)},
    "light": (runs.light_detector, 8.0, 0.02, 0.002),
    **{name: (partial(runs.measured_run, channel=name), 0.04, 5e-4, 1e-4) for name in ("chan1", "chan4")},
}


def accuracy(name: str, seeds: list[int]) -> None:
    make, fixed, apart, tolerance = SCENES[name]
    rows, counts = [], np.zeros(4, dtype=int)
    for seed in seeds:
        run = make(seed)
        half, row = len(run.noise) // 2, []
        comparison = td.compare(run.target, run.aux, run.fs, "auto", td.Study([METHOD]))
        for window in ("auto", fixed):
            fit = partial(td.fit, aux=run.aux[:, :half], fs=run.fs, window=window)
            models = comparison.models[METHOD] if window == "auto" else fit(run.target[:half]), fit(run.noise[:half])
            crowded, quiet = (
                runs.slid_resolution(model.denoise(run.noise[half:], run.aux[:, half:]), run.template)
                for model in models
            )
            row.append(crowded / quiet)
        times = comparison.results[0].analysis.times(METHOD)
        counts += runs.found_and_false(run, times, half / run.fs, apart, tolerance)
        rows.append([*row, *runs.quoted_over_true(run, comparison, METHOD)])
    labels = "auto over pulse-free", f"{fixed:g} s over pulse-free", "quoted over true", "ratio over true"
    print(f"{name}: found {counts[0]} of {counts[1]} lone pulses; {counts[2]} of {counts[3]} triggers false")
    for label, values in zip(labels, np.transpose(rows), strict=True):
        print(f"  {label:24} mean {values.mean():.3f}, from {values.min():.3f} to {values.max():.3f}", flush=True)


def seconds_to_fit(target: np.ndarray, run: runs.Run, window: float | str) -> float:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        td.fit(target, run.aux, run.fs, window)
        times.append(time.perf_counter() - start)
    return min(times)


def speed(seed: int) -> None:
    for fs in (125.0, 1000.0):
        sparse, crowded = (runs.calorimeter(seed, spacing, 3600, fs) for spacing in (30, 3))
        for window in ("auto", 8.0):
            quiet, few, many = (
                seconds_to_fit(y, crowded, window) for y in (crowded.noise, sparse.target, crowded.target)
            )
            print(
                f"An hour at {fs:g} Hz, window={window}: no pulses {quiet:.2f} s, one per 30 s {few:.2f} s, "
                f"one per 3 s {many:.2f} s; "
                f"crowded over quiet {many / quiet:.1f}, ten times the pulses {many / few:.1f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["60", "10", "3", "light", "speed"])
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(9000, 9005)))
    chosen = parser.parse_args()
    warnings.simplefilter("always", td.DataWarning)
    for part in chosen.parts:
        speed(chosen.seeds[0]) if part == "speed" else accuracy(part, chosen.seeds)
