"""Short-time spectra in which no pulse, glitch or line outweighs the rest. Only their phases tell the time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from torch import Tensor

from torchdenoise.sources import Source, Span, pieces_of

Read = Callable[[int, int], np.ndarray]
PIECE = 2**19
MOST_TARGETS = 3
# In power over the median: a cell this loud starts to count for less.
LOUD = 30.0


@dataclass(frozen=True)
class Signals:
    """Targets and sensors on the targets' nominal grid. They read as NaN wherever they have no data."""

    targets: Read
    sensors: Callable[[Sequence[int]], Read]
    segments: list[Span]

    @classmethod
    def of(cls, source: Source) -> Signals:
        """Of a source that must not be read beyond its segments."""
        few, segments = (
            source.select(range(min(MOST_TARGETS, len(source.target_names)))),
            pieces_of(source.segments, 2**62),
        )

        def padded(read: Callable[[int, int], Tensor], rows: Sequence[int]) -> Read:
            span = segments[0][0], segments[-1][1]
            return within(lambda start, stop: read(start, stop)[list(rows)].detach().cpu().numpy(), span)

        return cls(
            padded(few.read_targets, range(len(few.target_names))), partial(padded, source.read_inputs), segments
        )

    @property
    def span(self) -> Span:
        return self.segments[0][0], self.segments[-1][1]


def within(read: Read, span: Span) -> Read:
    def padded(start: int, stop: int) -> np.ndarray:
        first, last = max(start, span[0]), min(stop, span[1])
        if first >= last:
            return np.full((len(read(span[0], span[0] + 1)), stop - start), np.nan)
        values = read(first, last)
        missing = first - start, stop - last
        return np.pad(values, ((0, 0), missing), constant_values=np.nan) if any(missing) else values

    return padded


def cells(read: Read, starts: np.ndarray, length: int, bins: int) -> np.ndarray:
    """``[channel, frame, bin]`` from bin 1 on, of frames at rising ``starts``, which may lie between samples.

    A frame with a hole is zero.
    """
    fractions, starts, parts = starts - starts.round(), starts.round().astype(np.int64), []
    angles = 2 * np.pi * np.arange(length) / length
    breaks = (np.diff(starts) > length) | (np.diff((starts - starts[0]) // PIECE) > 0)
    scale = None
    cuts = np.flatnonzero(breaks) + 1
    for run, between in zip(np.split(starts, cuts), np.split(fractions, cuts), strict=True):
        values = read(int(run[0]), int(run[-1]) + length)
        frames = sliding_window_view(values, length, axis=-1)[:, run - run[0]].astype(float, copy=False)
        with np.errstate(invalid="ignore"):
            frames -= frames.mean(-1, keepdims=True)
        frames[~np.isfinite(frames[..., 0])] = 0
        # Of order one, so that single precision holds any unit.
        size = np.abs(frames[..., ::7]).max((1, 2))
        scale = size if scale is None else np.where(scale > 0, scale, size)
        frames /= np.where(scale > 0, scale, 1)[:, None, None]
        # The taper moves with the frame, or a line would turn at its bin's frequency instead of its own.
        turn = 2 * np.pi * (between if between.any() else between[:1])[:, None] / length
        taper = 0.5 - 0.5 * (np.cos(angles) * np.cos(turn) + np.sin(angles) * np.sin(turn))
        spectra = fft.rfft(frames.clip(-1e12, 1e12).astype(np.float32) * taper.astype(np.float32))[..., 1 : bins + 1]
        parts.append(spectra * np.exp(1j * turn * np.arange(1, bins + 1)).astype(np.complex64))
    spectra = np.concatenate(parts, axis=1)
    for own in spectra:
        power = own.real**2 + own.imag**2
        live = power[power.any(-1)]
        if len(live):
            usual = np.median(live[:: max(1, len(live) // 128)], axis=0).clip(1e-25)
            relative = (power / usual).clip(max=1e15)
            own /= np.sqrt(usual) * np.sqrt((1 + relative) * (1 + relative / LOUD))
    return spectra
