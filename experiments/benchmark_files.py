"""The time and the memory that reading takes, for docs/performance.md. The files are simulated.

python experiments/benchmark_files.py csv files campaign
"""

import argparse
import contextlib
import io
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from workload import hardware, in_fresh_process, reset_peak, resident_megabytes

from torchdenoise import DataWarning, open_recording
from torchdenoise.cli.main import main

FS, EPOCH, FILE_SECONDS = 100, 1.7e9, 120


def measured(work: Callable[[Path], None], path: Path) -> str:
    warnings.simplefilter("ignore", DataWarning)
    reset_peak()
    start = time.perf_counter()
    work(path)
    return f"{time.perf_counter() - start:.2f} s, {resident_megabytes():.0f} MB"


def read_all(path: Path) -> None:
    source = open_recording(path).select("det")
    for first in range(0, source.length, 2**18):
        last = min(source.length, first + 2**18)
        source.read_targets(first, last)
        source.read_inputs(first, last)


def run_pulses(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(["pulses", *map(str, arguments)]) == 0


def process(folder: Path) -> None:
    run_pulses(folder / "*.h5", f"recipe={folder.parent}/recipe.npz", f"out={folder}-events.csv")


def write_runs(folder: Path, count: int, seconds: int = FILE_SECONDS) -> Path:
    """Write files that follow on each other, with a pulse about every 12 s."""
    folder.mkdir()
    rng = np.random.default_rng(count)
    shape = np.exp(-np.arange(500) / 40) - np.exp(-np.arange(500) / 5)
    for index in range(count):
        det, acc = rng.normal(size=(2, FS * seconds))
        for start in range(600, len(det) - 1200, 1200):
            det[(own := start + rng.integers(400)) : own + 500] += rng.choice([300, 500]) * shape
        with h5py.File(folder / f"run{index:05}.h5", "w") as file:
            file.attrs.update(fs=FS, start=EPOCH + index * seconds)
            file.update(det=det, acc=acc)
    return folder


def csv(folder: Path) -> None:
    rows = 2_000_000
    table = np.c_[np.arange(rows) / 1000, np.random.default_rng(0).normal(size=(rows, 4))]
    np.savetxt(folder / "large.csv", table, "%.9g", ",", header="time,det,a,b,c", comments="")
    megabytes = (folder / "large.csv").stat().st_size / 1e6
    print(f"A CSV file of {megabytes:.0f} MB: {in_fresh_process(measured, read_all, folder / 'large.csv')}")


def files(folder: Path) -> None:
    for count in (200, 2000):
        runs = write_runs(folder / str(count), count)
        print(f"{count} HDF5 files as one recording: {in_fresh_process(measured, read_all, runs)}")


def campaign(folder: Path) -> None:
    calibration = write_runs(folder / "calibration", 1, 1200)
    run_pulses(calibration, "data.target=det", f"save_recipe={folder}/recipe.npz", f"out={folder}/calibration.csv")
    for count in (10, 100):
        runs = write_runs(folder / str(count), count)
        print(f"{count} runs with a recipe: {in_fresh_process(measured, process, runs)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (csv, files, campaign)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    print(hardware())
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
