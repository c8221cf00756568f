"""Cutting events out of a stream that may live on disk."""

from collections.abc import Iterator
from typing import Any

import numpy as np

BATCH_SAMPLES = 2**21


def cut(stream: Any, starts: np.ndarray, length: int) -> np.ndarray:
    """``[event, length]``, with NaN where an event reaches past either end."""
    events = np.full((len(starts), length), np.nan)
    for event, start in zip(events, starts.tolist(), strict=True):
        low, high = max(start, 0), min(start + length, len(stream))
        if low < high:
            event[low - start : high - start] = stream[low:high]
    return events


def batches(stream: Any, starts: np.ndarray, length: int) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(1, BATCH_SAMPLES // length)
    for first in range(0, len(starts), step):
        yield slice(first, first + step), cut(stream, starts[first : first + step], length)


def robust_spread(values: np.ndarray) -> float:
    """The σ of a Gaussian with the same median absolute deviation."""
    return float(1.4826 * np.median(np.abs(values - np.median(values)))) if len(values) else np.nan


def local_spreads(x: np.ndarray, block: int, usual: float) -> np.ndarray:
    """The σ of zero-mean noise in each ``block`` of samples, where it is above the ``usual``."""
    blocks = np.abs(x[: len(x) // block * block].reshape(-1, block)[:, :: max(1, block // 128)])
    spreads = np.r_[usual, 1.4826 * np.median(blocks, axis=1), usual, usual]
    # One loud block may be a pulse. Two in a row are louder noise, which begins and ends within their neighbours.
    lasting = np.r_[usual, np.minimum(spreads[:-1], spreads[1:]), usual]
    return np.asarray(np.max([lasting[shift : shift + len(blocks) + 1] for shift in range(4)], axis=0).clip(usual))
