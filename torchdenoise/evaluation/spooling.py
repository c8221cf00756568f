"""Versions of a target in scratch files, so that the analysis can go back and forth in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchdenoise.io.lazy import LazyArray
from torchdenoise.io.scratch import Scratch
from torchdenoise.models.chunks import cleaned_chunks
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.spans import runs
from torchdenoise.sources import Source, Span, pieces_of
from torchdenoise.spectral.notch import Notch

PIECE = 2**19


@dataclass(frozen=True)
class Timeline:
    """A source's segments with the gaps between them closed, as they lie in a scratch file."""

    original: np.ndarray

    @classmethod
    def of(cls, source: Source) -> Timeline:
        return cls(np.array(source.segments))

    @property
    def edges(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(np.diff(self.original)[:, 0])])

    @property
    def segments(self) -> list[Span]:
        return list(zip(self.edges[:-1].tolist(), self.edges[1:].tolist(), strict=True))

    def to_source(self, samples: np.ndarray) -> np.ndarray:
        index = (np.searchsorted(self.edges, samples, side="right") - 1).clip(0, len(self.original) - 1)
        return samples - self.edges[index] + self.original[index, 0]

    def holds(self, samples: np.ndarray) -> np.ndarray:
        """Mark the source's samples that lie in a segment."""
        index = np.searchsorted(self.original[:, 0], samples, side="right") - 1
        return np.asarray((index >= 0) & (samples < self.original[index, 1]))

    def from_source(self, samples: np.ndarray) -> np.ndarray:
        """Without the samples that lie in no segment."""
        index = np.searchsorted(self.original[:, 0], samples, side="right") - 1
        return (samples - self.original[index, 0] + self.edges[index])[self.holds(samples)]


def spool(chunks: Iterable[np.ndarray]) -> list[LazyArray]:
    """One array per row of the ``[channel, samples]`` chunks."""
    files: list[Scratch] = []
    length = 0
    for chunk in chunks:
        files = files or [Scratch() for _ in chunk]
        length += chunk.shape[-1]
        for file, row in zip(files, chunk, strict=True):
            file.append(row.astype(np.float64, copy=False))
    return [file.array(np.float64, (length,)) for file in files]


def copied(read: Callable[[int, int], Tensor], source: Source) -> list[LazyArray]:
    return spool(read(*span).detach().cpu().numpy() for span in pieces_of(source.segments, PIECE))


def cleaned(
    model: Denoiser, source: Source, guard: bool, memory: float | None = None, watch: bool = False
) -> tuple[list[LazyArray], list[np.ndarray]]:
    """Per target, the cleaned stream and the spans of it where the guard acted."""
    spans: list[list[Span]] = [[] for _ in model.target_names]

    def chunks() -> Iterator[np.ndarray]:
        position = 0
        for _, values, flags in cleaned_chunks(model, source, guard, memory, watch=watch):
            for own, row in zip(spans, flags, strict=True):
                own += [(position + first, position + last) for first, last in runs(row)]
            position += values.shape[-1]
            yield values

    return spool(chunks()), [np.array(own, dtype=np.int64).reshape(-1, 2) for own in spans]


def notched(raw: LazyArray, segments: list[Span], fs: float, frequency: float, quality: float) -> LazyArray:
    def chunks() -> Iterator[np.ndarray]:
        for segment in segments:
            notch = Notch(fs, frequency, quality)
            yield from (notch(raw[start:stop])[None] for start, stop in pieces_of([segment], PIECE))

    return spool(chunks())[0]
