"""The noise of the differences between samples, and the filter that makes it white."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft

from torchdenoise.pulses.engine.noise_model import NoiseModel
from torchdenoise.spectral.burg import prediction_taps
from torchdenoise.spectral.convolution import convolve

# After a hole, the filter's order grows with each sample for this long, which whitens exactly but takes a matrix.
EXACT_SAMPLES = 512
# From there it grows in steps of this factor, which costs under 1% of the resolution.
ORDER_GROWTH = 1.25


@dataclass(frozen=True)
class Noise:
    """An autoregressive model of each channel. Arrays of samples are ``[..., channel, sample]``.

    Attributes:
        reflection: ``[channel, order]``: Burg's reflection coefficients.
        power: The variance of each channel's prediction error at the highest order.
        floor: The variance of the white noise that was added to each channel before the model was fitted.
    """

    reflection: np.ndarray
    power: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(cls, pieces: Sequence[np.ndarray], order: int, floor: np.ndarray, refine: bool = False) -> Noise:
        """Fit up to this ``order`` to pieces of noise that have no missing sample and hold the ``floor`` already."""
        models = [NoiseModel.of([piece[row] for piece in pieces], order + 2, refine) for row in range(len(floor))]
        return cls(np.array([own.reflection for own in models]), np.array([own.powers[-1] for own in models]), floor)

    @classmethod
    def of_model(cls, model: NoiseModel, order: int, floor: float = 0.0) -> Noise:
        """Return one channel's noise, from a model of it at every order."""
        return cls(model.reflection[None, :order], model.powers[order - 1 : order], np.array([floor]))

    @property
    def order(self) -> int:
        return int(self.reflection.shape[-1])

    @cached_property
    def _sigmas(self) -> np.ndarray:
        """``[channel, order]``: the σ of the prediction error at each order from 0 on."""
        gains = np.cumprod(1 - self.reflection[:, ::-1] ** 2, axis=1)[:, ::-1]
        return np.sqrt(self.power[:, None] / np.pad(gains, ((0, 0), (0, 1)), constant_values=1))

    def taps(self, order: int) -> np.ndarray:
        return np.array([prediction_taps(own[:order]) for own in self.reflection]) / self._sigmas[:, order, None]

    @cached_property
    def filter(self) -> np.ndarray:
        """``[channel, tap]``: the taps of the highest order."""
        return self.taps(self.order)

    @cached_property
    def _head(self) -> np.ndarray:
        """``[channel, sample, sample]``: the matrix that whitens the start of a piece."""
        size = min(self.order, EXACT_SAMPLES)
        head = np.zeros((len(self.power), size, size))
        head[:, 0, 0] = 1
        for order in range(1, size):
            before = head[:, order - 1, :order]
            head[:, order, 1 : order + 1] = before
            head[:, order, :order] += self.reflection[:, order - 1, None] * before[:, ::-1]
        return np.asarray(head / self._sigmas[:, :size, None])

    @cached_property
    def _rungs(self) -> list[tuple[int, float, np.ndarray]]:
        """The later stretches of a piece, each with its start, its stop and its taps."""
        starts = [self._head.shape[-1]]
        while starts[-1] < self.order:
            starts.append(min(self.order, round(ORDER_GROWTH * starts[-1])))
        return [
            (start, stop, self.filter if start == self.order else self.taps(start))
            for start, stop in zip(starts, [*starts[1:], np.inf], strict=True)
        ]

    def whitened(self, differences: np.ndarray, age: int) -> np.ndarray:
        """Whiten differences that begin ``age`` samples into a piece without holes, and that are zero before."""
        white, length = np.empty(differences.shape), differences.shape[-1]
        count = int(np.clip(self._head.shape[-1] - age, 0, length))
        for row, head in enumerate(self._head[:, age : age + count, age : age + count]):
            white[..., row, :count] = _times(differences[..., row, :count], head.T)
        for start, stop, taps in self._rungs:
            first, last = max(0, start - age), int(min(length, stop - age))
            if first < last:
                earliest = first - taps.shape[-1] + 1
                white[..., first:last] = _filtered(
                    differences[..., max(0, earliest) : last], taps, max(0, -earliest), 0
                )
        return white

    def weighted(self, white: np.ndarray) -> np.ndarray:
        """Apply the transpose of whitening to whole pieces. Its product with any signal is that of the two whitened."""
        weighted, length = np.zeros(white.shape), white.shape[-1]
        count = min(self._head.shape[-1], length)
        for row, head in enumerate(self._head[:, :count, :count]):
            weighted[..., row, :count] = _times(white[..., row, :count], head)
        for start, stop, taps in self._rungs:
            if start < (last := int(min(length, stop))):
                weighted[..., :last] += _filtered(white[..., start:last], taps[:, ::-1], start, start)
        return weighted


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply all rows at once, which NumPy does not do for more than two axes."""
    return np.asarray((rows.reshape(int(np.prod(rows.shape[:-1])), len(matrix)) @ matrix).reshape(rows.shape))


def _filtered(samples: np.ndarray, taps: np.ndarray, before: int, after: int) -> np.ndarray:
    """Convolve each channel with its taps, after padding it with so many zeros."""
    count, length = taps.shape[-1], before + samples.shape[-1] + after
    if length > 8 * count:
        padded = torch.nn.functional.pad(torch.from_numpy(samples), (before, after))
        return convolve(padded, torch.from_numpy(taps.copy())).numpy()
    size = fft.next_fast_len(max(length, samples.shape[-1] + count - 1), real=True)
    full = fft.irfft(fft.rfft(samples, size) * fft.rfft(taps, size), size)
    return np.asarray(full[..., count - 1 - before : length - before])
