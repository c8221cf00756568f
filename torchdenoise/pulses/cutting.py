"""Cutting events out of a stream that may live on disk."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

BATCH_SAMPLES = 2**19


def cut(stream: Any, starts: np.ndarray, length: int) -> np.ndarray:
    """``[event, length]``, with NaN where an event reaches past either end."""
    events, firsts, done = np.empty((len(starts), length)), starts.tolist(), 0
    if not len(starts):
        return events
    steps = np.diff(starts)
    # Events that follow each other closely are read as one span.
    for end in [*(np.flatnonzero((steps < 0) | (steps > 2 * length)) + 1).tolist(), len(starts)]:
        span = _padded(stream, firsts[done], firsts[end - 1] + length)
        events[done:end] = (
            span if end - done == 1 else sliding_window_view(span, length)[starts[done:end] - firsts[done]]
        )
        done = end
    return events


def _padded(stream: Any, start: int, stop: int) -> np.ndarray:
    low, high = max(start, 0), min(stop, len(stream))
    if (low, high) == (start, stop):
        return np.asarray(stream[low:high])
    span = np.full(stop - start, np.nan)
    if low < high:
        span[low - start : high - start] = stream[low:high]
    return span


def batches(stream: Any, starts: np.ndarray, length: int) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(1, BATCH_SAMPLES // length)
    for first in range(0, len(starts), step):
        yield slice(first, first + step), cut(stream, starts[first : first + step], length)
