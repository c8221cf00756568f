"""Flags along time, and the spans that they mark."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


def dilate(flags: Tensor, cells: int, ahead: int | None = None) -> Tensor:
    """Also true for ``cells`` after each flag, and as many or ``ahead`` before it."""
    counts, ahead = pad(flags.cumsum(-1), (1, 0)), cells if ahead is None else ahead
    index = torch.arange(flags.shape[-1], device=flags.device)
    return counts[..., (index + ahead + 1).clamp(max=len(index))] > counts[..., (index - cells).clamp(min=0)]


def runs(flags: Tensor | np.ndarray) -> Iterator[tuple[int, int]]:
    """Start and stop of each run of true values."""
    values = flags.cpu().numpy() if isinstance(flags, Tensor) else flags
    edges = np.flatnonzero(np.diff(values, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def merged(spans: np.ndarray) -> np.ndarray:
    """``[span, 2]`` in order, with those that touch joined."""
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    ends = np.maximum.accumulate(spans[:, 1])
    opens = np.r_[True, spans[1:, 0] > ends[:-1]][: len(spans)]
    return np.stack([spans[opens, 0], ends[np.roll(opens, -1)]], axis=1)


def overlap_counts(spans: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """How many of the ``spans`` each window touches."""
    begun = np.searchsorted(np.sort(spans[:, 0]), starts + length)
    return np.asarray(begun - np.searchsorted(np.sort(spans[:, 1]), starts, side="right"))


def without_spans(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the parts of the ``spans`` that lie in none of the ``others``. Spans that touch stay apart."""
    edges = np.unique(np.concatenate([spans, others]))
    pieces = np.stack([edges[:-1], edges[1:]], axis=1)
    is_left = (overlap_counts(spans, pieces[:, 0], 1) > 0) & (overlap_counts(others, pieces[:, 0], 1) == 0)
    return np.asarray(pieces[is_left])


def pairs_within(here: np.ndarray, there: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of all pairs that are less than ``reach`` apart. ``there`` must be rising."""
    low, high = np.searchsorted(there, here - reach, "right"), np.searchsorted(there, here + reach)
    first = np.repeat(np.arange(len(here)), high - low)
    return first, np.arange(len(first)) - np.repeat(np.cumsum(high - low) - high, high - low)
