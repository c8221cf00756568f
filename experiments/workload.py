"""Simulated data and measuring tools that the benchmarks share."""

import multiprocessing
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

FS = 1000.0


def recording(
    seconds: float, seed: int, targets: int = 1, fs: float = FS, sensor_noise: float = 0.05
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Targets, six sensors and the first target's own noise. The couplings do not depend on the seed.

    Five accelerometers with noise of their own see three sources of vibration, and an antenna sees the mains.
    """
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    t = np.arange(round(seconds * fs)) / fs
    sources = np.stack([signal.lfilter(*signal.butter(2, f, fs=fs), rng.standard_normal(len(t))) for f in (15, 40, 90)])
    sources *= np.sqrt(fs / 2 / np.array([[15], [40], [90]]))
    sources[0] += sum(0.5 / k * np.sin(2 * np.pi * 1.413 * k * t + k) for k in range(1, 6))
    phase = 2 * np.pi * 50.013 * t + 3 * np.sin(2 * np.pi * t / 170)
    mains = np.sin(phase) + 0.3 * np.sin(3 * phase)
    mixing = fixed.standard_normal((5, 3))
    aux = np.vstack([mixing / np.linalg.norm(mixing, axis=1, keepdims=True) @ sources, mains])
    aux += sensor_noise * rng.standard_normal(aux.shape)
    modes = zip(sources, (6, 17, 29), (1, 3, 8), strict=True)
    paths = np.stack(
        [*(signal.lfilter(*signal.iirpeak(f, q, fs), source) for source, f, q in modes), np.roll(mains, 2)]
    )
    own = rng.standard_normal((targets, len(t)))
    first = own[0].copy()
    for row in own:
        row += fixed.uniform(0.5, 1.5, 4) @ paths
    return own, aux, first


def fastest(work: Callable[[], Any], repeats: int = 5, patience: float = 12.0) -> tuple[float, Any]:
    """The best of a few runs, fewer if they are slow, and the result."""
    times = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def resident_megabytes(field: str = "VmHWM") -> float:
    """The peak by default. Linux only."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def reset_peak() -> float:
    Path("/proc/self/clear_refs").write_text("5")
    return resident_megabytes("VmRSS")


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def hardware() -> str:
    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{multiprocessing.cpu_count()} cores of {model[0] if model else platform.machine()}"
