"""One stream from several channels that see each energy in a fixed proportion.

Each further channel is first set against the first one so that their pulses cancel. What is left is noise alone, and
it predicts a part of the first channel's noise, as a sensor would. The result has the first channel's pulses, in the
least noise that any mix of the channels allows at each frequency. So its optimal filter is the joint one,
``SᴴN⁻¹ / SᴴN⁻¹S``, and the pulse engine needs to know only one channel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.engine.trace import Trace, unbroken
from torchdenoise.sources import as_floats
from torchdenoise.spectral.convolution import mix


@dataclass(frozen=True)
class Combiner:
    """A filter for pieces of data, which are continued past their ends by linear prediction.

    Attributes:
        taps: ``[output, channel, tap]``, of which the first ``future`` look ahead.
        predictors: ``[forwards or backwards, channel, lag, channel]``: the weights with which the last differences of
            all channels predict the next one of each, the earliest first.
    """

    taps: np.ndarray
    future: int
    predictors: np.ndarray

    @property
    def past(self) -> int:
        return int(self.taps.shape[-1]) - 1 - self.future

    @property
    def order(self) -> int:
        return int(self.predictors.shape[2])

    @cached_property
    def _continuations(self) -> list[np.ndarray]:
        """In each direction, ``[sample, channel, lag, channel]``: what the last differences add to later ones."""
        order, channels, tables = self.order, self.taps.shape[1], []
        for predictor, count in zip(self.predictors, (self.future, self.past), strict=True):
            rows = np.eye((order + count) * channels, order * channels)
            for first in range(0, count * channels, channels):
                last = first + order * channels
                rows[last : last + channels] = predictor.reshape(channels, -1) @ rows[first:last]
            tables.append(rows[order * channels :].reshape(count, channels, order, channels).cumsum(0))
        return tables

    def _following(self, pieces: np.ndarray, table: np.ndarray) -> np.ndarray:
        differences = np.diff(pieces[..., -self.order - 1 :])
        weights = table[:, :, self.order - differences.shape[-1] :]
        return np.asarray(pieces[..., -1:] + np.tensordot(differences, weights, ([2, 1], [2, 3])).swapaxes(1, 2))

    def filtered(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Filter each piece of ``[channel, sample]`` that lies between holes and ``edges``. The holes stay NaN."""
        cuts = np.union1d(unbroken(values), edges[(edges > 0) & (edges < values.shape[-1])])
        is_whole = np.isfinite(values[:, cuts[:-1]]).all(0)
        starts, lengths = cuts[:-1][is_whole], np.diff(cuts)[is_whole]
        result, (forwards, backwards) = np.full((len(self.taps), values.shape[-1]), np.nan), self._continuations
        for length in np.unique(lengths).tolist():
            index = starts[lengths == length, None] + np.arange(length)
            pieces = values[:, index].swapaxes(0, 1)
            before = self._following(pieces[..., ::-1], backwards)[..., ::-1]
            longer = np.concatenate([before, pieces, self._following(pieces, forwards)], axis=-1)
            result[:, index] = mix(torch.from_numpy(longer), torch.from_numpy(self.taps)).numpy().swapaxes(0, 1)
        return result

    def combined(self, trace: Trace) -> Trace:
        """Return the channels of a trace as one. A hole in any of them is a hole in the result."""
        reach, limits = max(self.past, self.future) + self.order + 1, trace.limits

        def read(start: int, stop: int) -> np.ndarray:
            first, last = max(0, start - reach), min(len(trace.channels[0]), stop + reach)
            values = np.array([as_floats(own[first:last]) for own in trace.channels], dtype=float)
            return np.asarray(self.filtered(values, limits.ravel() - first)[0, start - first : stop - first])

        return replace(trace, channels=[by_rows((len(trace.channels[0]),), float, read)])
