"""The minibatch solver and the network beside the closed form, for docs/results.md.

    python experiments/training.py [solvers] [rattling] [--seeds 9300 9301]
    python experiments/training.py measured --data FOLDER

The scenes come from scenes/. The folder holds NPZ files with ``target``, ``aux`` and ``fs``.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scenes.synthetic import halves, rattling, resolution, shaken
from scipy import signal

import torchdenoise as td

FS = 125.0
TEMPLATE = td.pulse_shape(FS, 4, 0.03, 0.3)


def over_floor(scene: tuple, unit: float = 1.0, pulses: Any = 0.0, **options: Any) -> str:
    (train, train_aux, _), (test, aux, own) = halves(*scene)
    started = time.perf_counter()
    model = td.fit(unit * (train + pulses), unit * train_aux, FS, template=TEMPLATE, **options)
    seconds, clean = time.perf_counter() - started, model.denoise(unit * test, unit * aux) / unit
    return f"{resolution(clean, TEMPLATE, FS) / resolution(own, TEMPLATE, FS):.3f} in {seconds:.1f} s"


def solvers(seed: int) -> None:
    scene, rng = shaken(seed), np.random.default_rng(seed)
    samples = len(scene[0]) // 2
    kicks = (rng.random(samples) < 1 / (10 * FS)) * rng.uniform(30, 1000, samples)
    cases = {"plain": {}, "in 1e-9": {"unit": 1e-9}, "pulses": {"pulses": signal.lfilter(TEMPLATE, 1, kicks)}}
    for name, case in cases.items():
        for model in ("linear", "quadratic"):
            each = (f"{own} {over_floor(scene, model=model, solver=own, **case)}" for own in ("analytic", "minibatch"))
            print(f"{seed}, {name}, {model}: {', '.join(each)}", flush=True)
    print(f"{seed}, plain, network: {over_floor(scene, model='network')}", flush=True)


def with_a_stop(seed: int) -> None:
    scene = rattling(seed)
    models = ("linear", "quadratic", "mixing", "network")
    print(f"{seed}: {', '.join(f'{model} {over_floor(scene, window=4, model=model)}' for model in models)}", flush=True)


def measured(folder: Path) -> None:
    """Print the RMS of the second half over raw's, without the ends."""
    for path in sorted(folder.glob("*.npz")):
        data = np.load(path)
        (train, train_aux), (test, aux) = halves(data["target"].astype(float), np.atleast_2d(data["aux"]).astype(float))
        inner, line = slice(len(test) // 20, -len(test) // 20), path.stem
        for name in ("linear", "network"):
            model = td.fit(train, train_aux, float(data["fs"]), model=name)
            line += f", {name} {np.nanstd(model.denoise(test, aux)[inner]) / np.nanstd(test[inner]):.3f}"
        print(f"{line}, {'left out' if model.features.network is None else 'kept'}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["solvers", "rattling"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[9300, 9301])
    parser.add_argument("--data", type=Path)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in chosen.parts:
        if part == "measured":
            measured(chosen.data)
        for seed in chosen.seeds if part != "measured" else ():
            {"solvers": solvers, "rattling": with_a_stop}[part](seed)
