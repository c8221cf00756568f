"""How time and memory grow with targets, length and channels, and how fast a stream runs. All simulated.

    python experiments/benchmark_scale.py [targets] [stream] [causal] [length] [detector] [commands] [start]

``length`` needs 2 GB of temporary disk, and ``detector`` 40 GB per hour of ``--hours``.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from workload import FS, fastest, hardware, in_fresh_process, recording, resident_megabytes

import torchdenoise as td
from torchdenoise.cli.main import main as command


def targets() -> None:
    y, x, _ = recording(3600, 1, targets=32)
    pulsed, rng = y.copy(), np.random.default_rng(0)
    shape = 300 * td.pulse_shape(FS, 2, 0.01, 0.1)
    for row in pulsed:
        for start in rng.integers(0, y.shape[1] - len(shape), 10):
            row[start : start + len(shape)] += shape
    cases = {"plain": (y, {"regularize": "none", "veto": "none"}), "safe": (y, {}), "safe, own pulses": (pulsed, {})}
    for window in (4.096, 50):
        for name, (data, options) in cases.items():

            def work(rows: np.ndarray, window: float = window, options: dict = options) -> None:
                td.fit(rows, x, FS, window, **options).denoise(rows, x, guard=not options)

            one, many = (fastest(lambda rows=rows: work(rows), 3, 8)[0] for rows in (data[:1], data))
            print(
                f"window={window} {name}: 1 target {one:.2f} s, 32 targets {many:.2f} s, {many / one:.1f}×", flush=True
            )


def stream() -> None:
    y, x, _ = recording(1500, 1)
    for window in (2, 10):
        model = td.fit(y[0, :300_000], x[:, :300_000], FS, window)
        for memory in (None, 60):
            live, start = model.stream(memory), time.perf_counter()
            for first in range(300_000, 1_500_000, 1000):
                live.push(y[0, first : first + 1000], x[:, first : first + 1000])
            speed = 1200 / (time.perf_counter() - start)
            print(
                f"window={window} memory={memory}: {speed:.0f}× real time in 1 s pushes, latency {live.latency:.2f} s"
            )


def causal() -> None:
    y, x, _ = recording(420, 1)
    model = td.fit(y[0, :300_000], x[:, :300_000], FS, 1.0, latency=0)
    for options in ({"guard": False}, {"guard": True}, {"guard": False, "memory": 60}):
        live, start = model.stream(**options), time.perf_counter()
        for first in range(300_000, 420_000, 10):
            live.push(y[0, first : first + 10], x[:, first : first + 10])
        speed = 120 / (time.perf_counter() - start)
        print(f"causal, {options}: {speed:.0f}× real time in 10 ms pushes, latency {live.latency:.2f} s")


def _timed_command(arguments: list[str]) -> tuple[float, float]:
    start = time.perf_counter()
    sys.stdout = open("/dev/null", "w")  # noqa: SIM115
    sys.argv[1:] = arguments
    if command():
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, resident_megabytes()


def _write_counts(path: Path, hours: float, channels: int, kind: str) -> None:
    """Ten minutes at a time. Past 32 channels, the targets repeat with fresh noise.

    ``pulsed`` targets have a pulse per 30 s. ``late`` ones lag by 3 s, which makes a fit read the data again.
    """
    with h5py.File(path, "w") as file:
        file.attrs["fs"] = FS
        names = [f"aux{i}" for i in range(6)] + [f"ch{i:03}" for i in range(channels)]
        datasets = [file.create_dataset(name, (round(6 * hours) * 600_000,), np.int16) for name in names]
        for part in range(round(6 * hours)):
            y, x, _ = recording(600, part, min(channels, 32))
            rng = np.random.default_rng(part)
            noise, y = rng.standard_normal(700_000), np.roll(y, 3000 * (kind == "late"), axis=1)
            for first in rng.integers(598_000, size=20 * (kind == "pulsed")):
                y[:, first : first + 2000] += rng.uniform(5, 15) * td.pulse_shape(FS, 2, 0.01, 0.1)
            for index, dataset in enumerate(datasets):
                row = x[index] if index < 6 else y[(index - 6) % 32] + noise[97 * index :][:600_000] * (index >= 38)
                dataset[part * 600_000 : (part + 1) * 600_000] = np.round(1000 * row)


def _fit_and_apply(hours: float, channels: int, settings: list[str], kind: str = "quiet") -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write_counts(Path(folder) / "run.h5", hours, channels, kind)
        filters, cleaned = (
            f"{folder}/{name}" for name in (("f.npz", "c.h5") if channels == 1 else ("filters", "cleaned"))
        )
        steps = {
            "fit": ["data.target=ch*", *settings, f"out={filters}"],
            "apply": [f"filter={filters}", f"out={cleaned}"],
        }
        for step, arguments in steps.items():
            seconds, peak = in_fresh_process(_timed_command, [step, f"data.path={folder}/run.h5", *arguments])
            print(f"{hours:g} h, {channels} {kind} targets, {step}: {seconds:.1f} s, peak {peak:.0f} MB", flush=True)


def length() -> None:
    for hours, kind in ((20, "quiet"), (20, "pulsed"), (20, "late")):
        _fit_and_apply(hours, 1, ["window=50", "model=quadratic"], kind)


def commands(ljh: str | None) -> None:
    """From the shell, with start-up and exit."""
    lines = [["run"], ["run", "experiment=cuore"], *[["pulses", str(Path(ljh or "").resolve())]] * bool(ljh)]
    for line in lines:
        with tempfile.TemporaryDirectory() as folder:
            whole = [sys.executable, "-m", "torchdenoise", *line, "overwrite=true"]
            work = partial(subprocess.run, whole, cwd=folder, capture_output=True, check=True)
            print(f"{' '.join(line)}: {fastest(work, 3, 60)[0]:.1f} s", flush=True)


def start() -> None:
    script = Path(sys.executable).with_name("torchdenoise")
    print(f"--help: {fastest(lambda: subprocess.run([script, '--help'], capture_output=True, check=True))[0]:.3f} s")
    libraries = [sys.executable, "-c", "import torch, scipy.fft, scipy.linalg, h5py, hydra"]
    print(f"only importing the libraries: {fastest(partial(subprocess.run, libraries, check=True))[0]:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["targets", "stream", "length", "start"])
    parser.add_argument("--hours", type=float, default=1 / 6, help="of the 988-channel recording")
    parser.add_argument("--ljh", help="a file of records, for the time of the pulses command")
    chosen = parser.parse_args()
    parts = {
        "targets": targets,
        "stream": stream,
        "causal": causal,
        "length": length,
        "detector": lambda: [_fit_and_apply(chosen.hours, channels, ["window=10"]) for channels in (64, 988)],
        "start": start,
        "commands": lambda: commands(chosen.ljh),
    }
    print(hardware())
    for part in chosen.parts:
        parts[part]()
