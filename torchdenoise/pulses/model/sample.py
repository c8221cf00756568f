"""A bounded part of a recording, in memory, to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.sources import Sliceable, Span, as_floats
from torchdenoise.threads import threaded


@dataclass(frozen=True)
class Sample:
    """The ``spans`` of a stream laid end to end, where they are the ``segments``. NaN is missing.

    ``count`` is the ``coarse_count`` of the raw samples, where these have been cleaned and no longer show it.
    """

    values: np.ndarray
    segments: list[Span]
    spans: list[Span]
    count: float = 0.0

    @classmethod
    def of(cls, stream: Sliceable, spans: Sequence[Span], count: float = 0.0) -> Sample:
        edges = np.cumsum([0, *(stop - start for start, stop in spans)]).tolist()
        # A stream may be cleaned as it is read, which is worth both cores.
        values = np.concatenate(list(threaded(lambda span: as_floats(stream[span[0] : span[1]]), spans)))
        return cls(values, list(zip(edges, edges[1:], strict=False)), list(spans), count)


def coarse_count(x: np.ndarray) -> float:
    """One count of a channel that is so quiet that it often stays where it is, or else 0."""
    changes = np.abs(np.diff(x))
    moves = changes[changes > 0]
    return float(moves.min()) if 0 < len(moves) < 0.6 * np.isfinite(changes).sum() else 0.0
