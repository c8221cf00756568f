"""Accuracy of aligning, and the memory that long files take, for docs/results.md and docs/performance.md. Simulated.

python experiments/clocks.py align [--seeds 9000 9001 ...]
python experiments/clocks.py lh5 pytesdaq stream --hours 3 24
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

import torchdenoise as td

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import recordings  # noqa: E402
from calibration_runs import shape, slid_resolution  # noqa: E402
from two_clocks import FS, TEMPLATE, scene  # noqa: E402

SCENES = {
    "broad modes": {},
    "sharp modes": {"quality": 60},
    "weak coupling": {"strength": 0.5},
    "a pulse per 5 s": {"pulse_rate": 0.2},
}
RECORD = 512


def resolution(target: np.ndarray, aux: np.ndarray) -> float:
    half = len(target) // 2
    clean = td.fit(target[:half], aux[:, :half], FS, 8.0).denoise(target[half:], aux[:, half:])
    return slid_resolution(clean[9000:-9000], TEMPLATE)


def align(seeds: list[int]) -> None:
    for name, options in SCENES.items():
        rows = []
        for seed in seeds:
            offset, drift = np.random.default_rng(seed).uniform(-1, 1, 2) * [60, 100e-6]
            target, aux, ideal, pulses = scene(seed, offset, drift, **options)
            found = td.align(target + pulses, aux, FS)
            ratios = [resolution(target, sensors) / resolution(target, ideal) for sensors in (aux, found.aux)]
            rows.append([*ratios, 1e6 * abs(found.drift - drift), abs(found.drift - drift) / found.drift_error])
        unaligned, aligned, missed, pulls = np.transpose(rows)
        print(
            f"{name}: unaligned {unaligned.mean():.3f}, aligned {aligned.mean():.3f} (worst {aligned.max():.3f}), "
            f"drift off by at most {missed.max():.2g} ppm, or {pulls.max():.1f} errors"
        )


def records(count: int) -> Iterator[np.ndarray]:
    rng, pulse = np.random.default_rng(0), shape(np.arange(RECORD) - 128.0, 4, 40)
    for _ in range(count):
        yield np.round(3000 + rng.uniform(200, 4000) * pulse + 5 * rng.standard_normal(RECORD)).astype(np.int16)


def write(kind: str, path: Path, seconds: int) -> list[str]:
    """A file with one trigger a second, or a stream on two clocks, and the command for it."""
    times = 1.7e9 + np.arange(seconds)
    if kind == "lh5":
        recordings.write_lh5(path, np.stack(list(records(seconds))), times, 16)
    elif kind == "pytesdaq":
        recordings.write_pytesdaq(path, (record[None] for record in records(seconds)), times, 1.25e6)
    else:
        target, aux, _, _ = scene(0, 42.0, 60e-6, seconds)
        with h5py.File(path, "w") as file:
            file.update({"det": target, "x": aux[0], "y": aux[1], "antenna": aux[2], "fs": FS})
        return ["fit", "data.target=det", "data.align=true", "window=8"]
    return ["pulses"]


def memory(kind: str, hours: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, seconds = Path(folder) / "run.h5", round(3600 * hours)
        # In a process of its own, since a child starts with its parent's peak of memory.
        script = f"import clocks, pathlib; print(*clocks.write({kind!r}, pathlib.Path({str(path)!r}), {seconds}))"
        command = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent, text=True).split()
        start = time.perf_counter()
        child = subprocess.Popen([sys.executable, "-m", "torchdenoise", *command, str(path)], cwd=folder)
        _, status, usage = os.wait4(child.pid, 0)
        print(
            f"{kind}, {hours:g} h: exit {status}, {time.perf_counter() - start:.0f} s, {usage.ru_maxrss / 1024:.0f} MB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["align", "lh5", "pytesdaq", "stream"])
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(9000, 9005)))
    parser.add_argument("--hours", nargs="+", type=float, default=[3, 24])
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    for part in chosen.parts:
        if part == "align":
            align(chosen.seeds)
        for hours in chosen.hours if part != "align" else ():
            memory(part, hours)
