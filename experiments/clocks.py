"""Accuracy of aligning, and the memory that long files take, for docs/results.md and docs/performance.md. Simulated.

python experiments/clocks.py align [--seeds 9000 9001 ...]
python experiments/clocks.py lh5 pytesdaq stream dumps --hours 3 24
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
from scenes import recordings
from scenes.calibration_runs import shape, slid_resolution
from scenes.two_clocks import FS, TEMPLATE, scene

import torchdenoise as td

SCENES = {
    "broad modes": {},
    "sharp modes": {"quality": 60},
    "weak coupling": {"strength": 0.5},
    "a pulse per 5 s": {"pulse_rate": 0.2},
}
RECORD = 512
# A continuous pytesdaq run is written in records of 10 s, and in dumps of ten minutes.
DUMP_RATE, RECORD_SECONDS, DUMP_SECONDS = 500, 10, 600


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


def write_dumps(folder: Path, seconds: int) -> None:
    """Write a continuous run of a detector with a pulse every 30 s, and of a sensor that sees its vibration."""
    rng, samples = np.random.default_rng(0), DUMP_SECONDS * DUMP_RATE
    pulse = shape(np.arange(2 * DUMP_RATE, dtype=float), 5, 60)
    for dump in range(seconds // DUMP_SECONDS):
        sensor = 100 * rng.standard_normal(samples)
        detector = 0.3 * sensor + 10 * rng.standard_normal(samples)
        for start in DUMP_RATE * np.arange(5, DUMP_SECONDS, 30) + rng.integers(0, 10 * DUMP_RATE, DUMP_SECONDS // 30):
            detector[start : start + len(pulse)] += rng.uniform(500, 4000) * pulse
        cut = np.stack([detector, sensor]).reshape(2, -1, RECORD_SECONDS * DUMP_RATE).swapaxes(0, 1)
        stamps = 1.7e9 + dump * DUMP_SECONDS + RECORD_SECONDS * np.arange(len(cut))
        path = folder / f"F{dump + 1:04d}.hdf5"
        recordings.write_pytesdaq(path, cut.round().astype(np.int16), stamps, DUMP_RATE, data_mode="cont")


def write(kind: str, folder: Path, seconds: int) -> None:
    """Write records with one trigger a second, a stream on two clocks, or the dumps of a continuous run."""
    times, path = 1.7e9 + np.arange(seconds), folder / "run.h5"
    if kind == "lh5":
        recordings.write_lh5(path, np.stack(list(records(seconds))), times, 16)
    elif kind == "pytesdaq":
        recordings.write_pytesdaq(path, (record[None] for record in records(seconds)), times, 1.25e6)
    elif kind == "dumps":
        write_dumps(folder, seconds)
    else:
        target, aux, _, _ = scene(0, 42.0, 60e-6, seconds)
        with h5py.File(path, "w") as file:
            file.update({"det": target, "x": aux[0], "y": aux[1], "antenna": aux[2], "fs": FS})


COMMANDS = {
    "lh5": ["pulses"],
    "pytesdaq": ["pulses"],
    "stream": ["fit data.target=det data.align=true window=8"],
    "dumps": ["fit data.target=adc1/3 window=2", "pulses filter=filter.npz"],
}


def memory(kind: str, hours: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        data, seconds = Path(folder) / "data", round(3600 * hours)
        data.mkdir()
        # In a process of its own, since a child starts with its parent's peak of memory.
        script = f"import clocks, pathlib; clocks.write({kind!r}, pathlib.Path({str(data)!r}), {seconds})"
        subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, check=True)
        for command in COMMANDS[kind]:
            start = time.perf_counter()
            child = subprocess.Popen([sys.executable, "-m", "torchdenoise", *command.split(), str(data)], cwd=folder)
            _, status, usage = os.wait4(child.pid, 0)
            elapsed, megabytes = time.perf_counter() - start, usage.ru_maxrss / 1024
            print(f"{kind}, {hours:g} h, {command}: exit {status}, {elapsed:.0f} s, {megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["align", *COMMANDS])
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(9000, 9005)))
    parser.add_argument("--hours", nargs="+", type=float, default=[3, 24])
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    for part in chosen.parts:
        if part == "align":
            align(chosen.seeds)
        for hours in chosen.hours if part != "align" else ():
            memory(part, hours)
