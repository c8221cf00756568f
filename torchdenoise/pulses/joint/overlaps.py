"""How much the pulses of several channels resemble each other, once their joint noise is whitened."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from torchdenoise.pulses.engine.model import PARTICLE, Model
from torchdenoise.pulses.engine.shape import SIZED, TYPICAL
from torchdenoise.pulses.engine.transients import COLUMNS
from torchdenoise.pulses.joint.noise import JointNoise

# Overlaps fade out over so many pulse widths. The table has up to so many lags on each side, closest near zero.
WIDTHS, LAGS = 8, 64


@dataclass(frozen=True)
class Overlaps:
    """The products of the columns of a pulse's fit, which are its amplitude, its delay and its deviations.

    They hold far from any hole. A fit takes them only for its curvature, so their errors slow it and bias nothing.

    Attributes:
        table: ``[channel, channel, lag, column, column]``, where the first pulse begins ``lags`` after the second.
        kernels: The differences of each channel's typical pulse, from its grid's first sample on.
        own: For each channel, ``[row, curve, row, curve]``: the products of its tabulated curves, at no lag.
    """

    lags: np.ndarray
    table: np.ndarray
    kernels: list[np.ndarray]
    own: list[np.ndarray]

    @classmethod
    def of(cls, models: Sequence[Model], noise: JointNoise) -> Overlaps:
        reach = WIDTHS * max(model.width for model in models)
        later = np.unique(np.geomspace(1, reach, LAGS).round().astype(np.int64))
        lags = np.r_[-later[::-1], 0, later]
        longest = max(model.grid.length for model in models)
        size = fft.next_fast_len(reach + max(longest, noise.taps.shape[-1] + noise.left.order), real=True)
        differences = [model.grid.differences(model.shapes[PARTICLE].curves)[:, :, 0] for model in models]
        columns = [_columns(model, own) for model, own in zip(models, differences, strict=True)]
        spectra = [
            fft.rfft(np.roll(np.pad(own, ((0, 0), (0, size - own.shape[-1]))), -model.grid.lead, axis=1))
            for model, own in zip(models, columns, strict=True)
        ]
        precision = noise.precision(size)
        # Bohman's window has a positive spectrum, so any set of pulses keeps a positive curvature.
        angles = np.pi * np.abs(lags) / reach
        fading = ((np.pi - angles) * np.cos(angles) + np.sin(angles)) / np.pi
        table = np.empty((len(models), len(models), len(lags), COLUMNS, COLUMNS))
        for first, second in zip(*np.triu_indices(len(models)), strict=True):
            products = spectra[first].conj()[:, None] * (precision[first, second] * spectra[second])
            table[first, second] = np.moveaxis(fft.irfft(products, size)[..., lags] * fading, -1, 0)
            table[second, first] = table[first, second, ::-1].swapaxes(1, 2)
        at_no_lag = [_own_products(own, precision[row, row].real, size) for row, own in enumerate(differences)]
        return cls(lags, table, [own[0] for own in columns], at_no_lag)

    @property
    def reach(self) -> int:
        return int(self.lags[-1])

    @property
    def simultaneous(self) -> np.ndarray:
        """``[channel, channel]``: the inverse covariance of the amplitudes of pulses in all channels at once."""
        return self.table[:, :, len(self.lags) // 2, 0, 0]

    @property
    def resolutions(self) -> np.ndarray:
        """The σ of the amplitude of a pulse in each channel, if the others have none."""
        return np.asarray(self.simultaneous.diagonal() ** -0.5)

    def between(self, first: np.ndarray, second: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return ``[..., column, column]`` for pairs of pulses in these channels."""
        places = np.interp(lags, self.lags, np.arange(len(self.lags)))
        below = np.minimum(places.astype(np.int64), len(self.lags) - 2)
        share = (places - below)[..., None, None]
        return np.asarray((1 - share) * self.table[first, second, below] + share * self.table[first, second, below + 1])


def _own_products(differences: np.ndarray, precision: np.ndarray, size: int) -> np.ndarray:
    table = differences.swapaxes(0, 1)
    weighted = fft.irfft(fft.rfft(table, size) * precision, size)[..., : table.shape[-1]]
    return np.tensordot(table, weighted, (2, 2))


def _columns(model: Model, differences: np.ndarray) -> np.ndarray:
    """Return ``[column, sample]``: the differences for a typical pulse that begins on a sample."""
    placed = model.grid.place(np.zeros(1))[0]
    typical = np.tensordot(TYPICAL, differences[:SIZED], 1)
    return np.vstack([placed @ typical, placed[0] @ differences[SIZED:]])
