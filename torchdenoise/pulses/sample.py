"""A bounded part of a recording, in memory, to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.sources import Sliceable, Span, as_floats, evenly

# So many stretches, spread over the recording, stand for all of it.
STRETCHES = 4


def sampled_spans(segments: Sequence[Span], most: int, event_length: int | None = None) -> list[Span]:
    """About ``most`` samples. Records stay whole."""
    if sum(stop - start for start, stop in segments) <= 1.3 * most:
        return list(segments)
    if event_length:
        return list(evenly(segments, max(16, most // event_length)))
    step = most // STRETCHES
    edges = (np.linspace(a, b, max(1, (b - a) // step) + 1).astype(np.int64).tolist() for a, b in segments)
    pieces = [piece for cuts in edges for piece in zip(cuts, cuts[1:], strict=False)]
    typical = max(1, int(np.mean([stop - start for start, stop in pieces])))
    return list(evenly(pieces, max(STRETCHES, most // typical)))


@dataclass(frozen=True)
class Sample:
    """The ``spans`` of a stream laid end to end, where they are the ``segments``. NaN is missing."""

    values: np.ndarray
    segments: list[Span]
    spans: list[Span]

    @classmethod
    def of(cls, stream: Sliceable, spans: Sequence[Span]) -> Sample:
        edges = np.cumsum([0, *(stop - start for start, stop in spans)]).tolist()
        values = np.concatenate([as_floats(stream[start:stop]) for start, stop in spans])
        return cls(values, list(zip(edges, edges[1:], strict=False)), list(spans))
