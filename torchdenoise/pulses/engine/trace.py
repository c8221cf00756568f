"""Samples to fit, which may live on disk, and a bounded part of them in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchdenoise.quality.clipping import masked
from torchdenoise.sources import Sliceable, Span, as_floats, pieces_of, sampled_spans


@dataclass(frozen=True)
class Trace:
    """Channels that are sampled together. NaN is a hole, and no transient crosses from one segment into the next.

    Among the holes are the ``clipped`` spans, ``[span, 2]``.
    """

    channels: Sequence[Sliceable]
    segments: Sequence[Span]
    are_records: bool = False
    clipped: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))

    @cached_property
    def limits(self) -> np.ndarray:
        """The segments as ``[segment, 2]``."""
        return np.array(self.segments, dtype=np.int64).reshape(-1, 2)

    @property
    def longest(self) -> int:
        return int(np.diff(self.limits).max())

    def without(self, holes: np.ndarray) -> Trace:
        return replace(self, channels=[masked(own, holes) for own in self.channels])

    def sample(self, size: int) -> Stretches:
        """Return about so many samples, as whole records or as two stretches, in which a pulser shows its period."""
        return self.read(sampled_spans(self.segments, size, self.longest if self.are_records else None, 2))

    def read(self, spans: Sequence[Span]) -> Stretches:
        joined = pieces_of(list(spans), spans[-1][1])
        rows = [np.concatenate([as_floats(own[start:stop]) for start, stop in joined]) for own in self.channels]
        return Stretches(np.array(spans), np.array(rows))


@dataclass(frozen=True)
class Stretches:
    """The ``spans`` of a trace, ``[span, 2]``, with their ``values`` laid end to end as ``[channel, sample]``."""

    spans: np.ndarray
    values: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.spans[:, 1] - self.spans[:, 0])

    def spaced(self, gap: int, end: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the values with a hole of ``gap`` samples before each span, and where each span then starts."""
        starts = np.cumsum(self.lengths + gap) - self.lengths
        values = np.full((len(self.values), starts[-1] + self.lengths[-1] + end), np.nan)
        for start, length, done in zip(
            starts.tolist(), self.lengths.tolist(), np.cumsum(self.lengths).tolist(), strict=True
        ):
            values[:, start : start + length] = self.values[:, done - length : done]
        return values, starts


def unbroken(values: np.ndarray) -> np.ndarray:
    """Return ``[piece, 2]``: the spans in which no channel has a hole."""
    return np.flatnonzero(np.diff(np.isfinite(values).all(0), prepend=False, append=False)).reshape(-1, 2)
