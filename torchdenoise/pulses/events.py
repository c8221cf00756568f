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
