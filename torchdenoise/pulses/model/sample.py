"""A bounded part of a recording, in memory, to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.sources import Sliceable, Span, as_floats
from torchdenoise.threads import threaded


@dataclass(frozen=True)
class Sample:
    """The ``spans`` of a stream laid end to end, where they are the ``segments``. NaN is missing.

    ``count`` is the ``coarse_count`` of the raw samples, where these have been cleaned and no longer show it.
    ``floor`` is the variance of the white noise that has been added to fill the spectrum's empty bands.
    """

    values: np.ndarray
    segments: list[Span]
    spans: list[Span]
    count: float = 0.0
    floor: float = 0.0

    @classmethod
    def of(cls, stream: Sliceable, spans: Sequence[Span], count: float = 0.0) -> Sample:
        edges = np.cumsum([0, *(stop - start for start, stop in spans)]).tolist()
        # A stream may be cleaned as it is read, which is worth both cores.
        values = np.concatenate(list(threaded(lambda span: as_floats(stream[span[0] : span[1]]), spans)))
        return cls(values, list(zip(edges, edges[1:], strict=False)), list(spans), count)

    def with_floor(self, floor: float) -> Sample:
        return replace(self, values=with_white_noise(self.values, floor), floor=floor)


def with_white_noise(values: np.ndarray, variance: float, seed: int = 0) -> np.ndarray:
    if not variance:
        return values
    return values + np.sqrt(variance) * np.random.default_rng(seed).standard_normal(len(values))


def coarse_count(x: np.ndarray) -> float:
    """One count of a channel that is so quiet that it often stays where it is, or else 0."""
    changes = np.abs(np.diff(x))
    moves = changes[changes > 0]
    return float(moves.min()) if 0 < len(moves) < 0.6 * np.isfinite(changes).sum() else 0.0
