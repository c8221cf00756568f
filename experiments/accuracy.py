"""The accuracy figures of docs/results.md, on seeds that no default was tuned on.

    python experiments/accuracy.py [safety] [mixing] [measured] [causal] [baselines] [--data FOLDER]

The data and the measure come from scenes/, which use SciPy alone.
"""

import argparse
import os
import time
import warnings
from functools import partial

import numpy as np
from scenes import short_filters, synthetic
from scenes.calibration_runs import slid_resolution

import torchdenoise as td

FS, SEEDS = 500.0, range(9000, 9005)
PAPER = {"regularize": "none", "veto": "none"}


def show(label: str, values: list[float]) -> None:
    print(f"  {label:58} mean {np.mean(values):.4f}, worst {np.max(values):.4f}", flush=True)


def safety() -> None:
    template = synthetic.pulse(FS, 2)
    print("Resolution after ten minutes of training, quadratic model (simulated)")
    ratios: dict[str, list[float]] = {}
    for seed in SEEDS:
        y, x, own = synthetic.laboratory(seed, 2400)
        rng, n = np.random.default_rng(seed + 500), 300_000
        starts = np.arange(rng.integers(60_000), n, 60_000)
        pulsed = synthetic.add_pulses(y, template, starts, np.exp(rng.uniform(np.log(30), np.log(3000), len(starts))))
        cases = {
            "unrelated sensors, over raw": (y, rng.standard_normal(x.shape), 20, y),
            "noisy sensors, over the floor": (y, x, 20, own),
            "pulses in training, over the floor": (pulsed, x, 10, own),
        }
        for name, (train, aux, window, reference) in cases.items():
            for kind, options in {"defaults": {}, "paper": PAPER}.items():
                model = td.fit(train[:n], aux[:, :n], FS, window, model="quadratic", **options)
                cleaned = model.denoise(y[n:], aux[:, n:], guard=kind == "defaults")
                after, before = (synthetic.resolution(s, template, FS) for s in (cleaned, reference[n:]))
                ratios.setdefault(f"{name}, {kind}", []).append(after / before)
    for label, values in ratios.items():
        show(label, values)


def mixing() -> None:
    template = synthetic.pulse(FS, 2, decay=0.2)
    print("Resolution over the floor after 30 minutes of training (simulated)")
    for kind in ("squares", "product", "none"):
        rows = []
        for seed in SEEDS[:3]:
            (y, x, _, _), (test, aux, own, best) = synthetic.halves(*synthetic.heating(kind, seed, strength=0.65))
            simple = [td.fit(y, x, FS, 10, model=model).denoise(test, aux) for model in ("linear", "quadratic")]
            start = time.perf_counter()
            model = td.fit(y, x, FS, 10, model="mixing", template=template)
            seconds = time.perf_counter() - start
            sigmas = [
                synthetic.resolution(s, template, FS) for s in (test, *simple, model.denoise(test, aux), best, own)
            ]
            rows.append([*np.divide(sigmas[:-1], sigmas[-1]), seconds])
        for label, values in zip(
            ("raw", "linear", "quadratic", "mixing", "true model", "seconds"), np.transpose(rows), strict=True
        ):
            show(f"{kind}: {label}", values)


def causal() -> None:
    fs, template = short_filters.FS, short_filters.TEMPLATE
    for label, delay in (("Sensors 20 ms late", 5), ("Sensors 160 ms early", -40)):
        print(f"{label}: resolution and RMS over the floor, one second of taps (simulated)")
        rows: dict[str, list[list[float]]] = {}
        for seed in SEEDS:
            (y, x, _), (test, aux, own) = synthetic.halves(*short_filters.late_sensors(seed, delay=delay))
            plain = test - short_filters.through_taps(short_filters.least_squares_taps(y, x, 250), aux)
            cleaned = {"raw": (test, 0.0), "least squares on the samples": (plain, 0.0)}
            for name, latency, solver in (
                ("two-sided", None, None),
                ("analytic", 0, None),
                ("gradient", 0, "gradient"),
            ):
                start = time.perf_counter()
                model = td.fit(y, x, fs, 1.0, latency=latency, solver=solver, template=template)
                cleaned[name] = model.denoise(test, aux), time.perf_counter() - start
            for name, (values, seconds) in cleaned.items():
                resolution = slid_resolution(values[500:], template) / slid_resolution(own[500:], template)
                rows.setdefault(name, []).append([resolution, values[500:].std() / own[500:].std(), seconds])
        for name, figures in rows.items():
            for quantity, values in zip(("resolution", "RMS", "seconds"), np.transpose(figures), strict=True):
                show(f"{name}: {quantity}", values)


def baselines() -> None:
    print("Held-out RMS over that of the best baseline, which is chosen in hindsight (simulated)")
    scenes = {
        "similar sensors": short_filters.similar_sensors,
        "sharp resonances": short_filters.sharp_resonances,
        "quakes, partly unseen": partial(short_filters.quakes, unseen=True),
        "quakes, partly along another path": short_filters.quakes,
    }
    for label, scene in scenes.items():
        rows = []
        for y, x, _ in map(scene, SEEDS):
            (train, sensors), (test, aux) = synthetic.halves(y, x)
            best = short_filters.best_baselines(y, x)
            rows.append(np.array([*best, td.fit(train, sensors, 1.0).denoise(test, aux).std()]) / min(best))
        for name, values in zip(("SciPy", "ridge FIR", "defaults"), np.transpose(rows), strict=True):
            show(f"{label}: {name}", values)


def measured() -> None:
    print("RMS over raw on the second half (measured)")
    for key in synthetic.MEASURED_SETS:
        y, x, fs, window = synthetic.measured_set(key)
        (train, train_aux), (test, aux) = synthetic.halves(y, x)
        cases = [(model, options) for options in (PAPER, {}) for model in ("linear", "quadratic")] + [
            ("mixing", {})
        ] * (key == "imu")
        for model, options in cases:
            fitted = td.fit(train, train_aux, fs, window / fs, model=model, **options)
            ratio = synthetic.welch_ratios(fitted.denoise(test, aux, guard=not options), test, window)[0]
            print(
                f"  {key} {model} {'paper' if options else 'defaults'}: {ratio:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["safety", "mixing"])
    parser.add_argument("--data", default=os.environ.get("TORCHDENOISE_TEST_DATA", ""), help="the measured recordings")
    chosen = parser.parse_args()
    os.environ["TORCHDENOISE_TEST_DATA"] = chosen.data
    warnings.simplefilter("ignore", td.DataWarning)
    for part in chosen.parts:
        {"safety": safety, "mixing": mixing, "measured": measured, "causal": causal, "baselines": baselines}[part]()
