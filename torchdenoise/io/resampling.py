"""Reading a channel at another rate, or between its samples."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdenoise.errors import InputError
from torchdenoise.sources import as_floats

HALF_WIDTH = 32
MAX_DECIMATION = 4096
TILE = 2**18


@lru_cache(maxsize=8)
def _kernels(stretch: float) -> np.ndarray:
    """Kaiser-windowed sincs, ``[phase, taps]``. When decimating they end below the new Nyquist frequency."""
    half, phases = int(np.ceil(HALF_WIDTH * stretch)), max(8, 2 ** int(np.log2(8192 / stretch) + 1))
    lags = np.arange(1 - half, half + 1) - np.arange(phases + 1)[:, None] / phases
    cutoff = 1.0 if stretch == 1 else 0.93 / stretch
    kernels = np.sinc(cutoff * lags) * np.i0(8 * np.sqrt(1 - (lags / half) ** 2))
    return kernels / kernels.sum(-1, keepdims=True)


def resample(data: Any, positions: np.ndarray, step: float) -> np.ndarray:
    """Band-limited values of ``data`` at rising fractional ``positions``, which are ``step`` samples apart."""
    if step > MAX_DECIMATION:
        raise InputError(
            f"A sensor is {step:.0f} times faster than the target, past the limit of {MAX_DECIMATION}. Decimate it."
        )
    kernels = _kernels(step if step > 1.001 else 1)
    half = kernels.shape[1] // 2
    whole = np.floor(positions).astype(np.int64)
    phase = np.round((positions - whole) * (len(kernels) - 1)).astype(np.int64)
    low, high = int(whole[0]) + 1 - half, int(whole[-1]) + half + 1
    first, last = max(0, min(low, len(data) - half - 2)), min(len(data), max(high, half + 2))
    samples = as_floats(data[first:last])
    before = max(0, first - low)
    samples = np.pad(samples, (before, max(0, high - last)), mode="reflect", reflect_type="odd")
    windows = sliding_window_view(samples[low - first + before :], 2 * half)
    out = np.empty(len(positions))
    for start in range(0, len(out), count := max(1, TILE // (2 * half))):
        part = slice(start, start + count)
        np.einsum("nk,nk->n", windows[whole[part] - whole[0]], kernels[phase[part]], out=out[part])
    return out
