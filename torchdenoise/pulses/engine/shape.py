"""Shapes of transients in continuous time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

# A shape's curves are its mean, two trends with size, and the ways in which single pulses vary.
SIZED, VARIATIONS = 3, 5
# No detector repeats its shape better than this share, so a smaller deviation says nothing about a pulse.
REPEATABILITY = 0.0012
# The trend goes on up to this many times the largest amplitude that it was learned from.
FURTHEST = 4.0
# The weights of the mean and the trends at half the largest amplitude.
TYPICAL = np.array([1, 1 / 2, 1 / 4])
# The share by which a shape that has not been learned yet may be wrong.
UNLEARNED = 0.1


@dataclass(frozen=True)
class Grid:
    """The times at which curves are tabulated: ``phases`` per sample, from ``lead`` samples before the onset on."""

    lead: int
    length: int
    phases: int

    @cached_property
    def times(self) -> np.ndarray:
        return np.arange(self.length * self.phases) / self.phases - self.lead

    def rows(self, curves: np.ndarray) -> np.ndarray:
        """Turn ``[..., channel, time]`` into ``[..., row, channel, sample]``: the samples at each phase.

        The phases run from one before 0 to one after a whole sample, as ``place`` needs them.
        """
        ticks = np.arange(-1, self.phases + 2)[:, None] + self.phases * np.arange(self.length)
        return np.ascontiguousarray(curves[..., ticks.clip(0, len(self.times) - 1)].swapaxes(-2, -3))

    def differences(self, curves: np.ndarray) -> np.ndarray:
        return np.diff(self.rows(curves), prepend=0)

    def firsts(self, onsets: np.ndarray) -> np.ndarray:
        return np.ceil(onsets).astype(np.int64) - self.lead

    def place(self, onsets: np.ndarray) -> np.ndarray:
        """Return ``[onset, 2, row]``: the weights of the ``rows`` that give a curve and its slope against the onset."""
        ticks, fractions = np.divmod((np.ceil(onsets) - onsets) * self.phases, 1)
        ticks = ticks.astype(np.int64)
        values, slopes = _cubic_weights(fractions)
        weights = np.zeros((len(onsets), 2, self.phases + 3))
        own = np.arange(len(onsets))[:, None], ticks[:, None] + np.arange(4)
        weights[:, 0][own] = values
        weights[:, 1][own] = -self.phases * slopes
        return weights

    def at(self, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Interpolate curves. They keep their first and their last value outside the grid."""
        ticks, fractions = np.divmod((times + self.lead) * self.phases, 1)
        ticks = (ticks.astype(np.int64)[:, None] + np.arange(-1, 3)).clip(0, len(self.times) - 1)
        return np.asarray(np.einsum("...tk,tk->...t", curves[..., ticks], _cubic_weights(fractions)[0]))


# Lagrange's polynomials through the points −1, 0, 1 and 2, by rising power.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))


def _cubic_weights(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    powers = np.vander(fractions, 4, increasing=True)
    return powers @ _LAGRANGE, powers[:, :3] * np.arange(1, 4) @ _LAGRANGE[1:]


@dataclass(frozen=True)
class Marks:
    """Of a pulse's curve. ``rise`` runs from 10% to 90% of the height, and ``decay`` from the peak down to 1/e."""

    onset: float
    peak: float
    rise: float
    decay: float
    height: float

    @classmethod
    def of(cls, curve: np.ndarray, times: np.ndarray) -> Marks:
        top = int(np.abs(curve).argmax())
        shares = curve / curve[top]

        def crossing(index: int, share: float) -> float:
            step = shares[index + 1] - shares[index]
            return float(times[index] + (times[1] - times[0]) * np.clip((share - shares[index]) / (step or 1), 0, 1))

        high = max(0, int(np.argmax(shares >= 0.9)) - 1)
        low, middle = (int(np.flatnonzero(np.r_[True, shares[1 : high + 1] < share])[-1]) for share in (0.1, 0.5))
        start, half, end = crossing(low, 0.1), crossing(middle, 0.5), crossing(high, 0.9)
        fallen = min(top + int(np.argmax(np.r_[shares[top:], 0] < 1 / np.e)), len(shares) - 1) - 1
        decay = crossing(fallen, 1 / np.e) - times[top]
        return cls(start - (half - start) / 4, float(times[top]), end - start, decay, float(curve[top]))

    @property
    def width(self) -> float:
        return self.peak - self.onset + self.decay


@dataclass(frozen=True)
class Shape:
    """A transient of amplitude ``a`` is ``a · (sized(a) · curves[:SIZED] + deviation · curves[SIZED:])``.

    Deviations, errors and misfits are shares of the mean's norm after whitening.

    Attributes:
        curves: ``[curve, channel, time]``. Each variation has the norm of the ``typical`` shape.
        top: The amplitude up to which the trend with size was measured.
        scatter: The covariance of the deviations from pulse to pulse.
        error: How well the mean is known, and ``growth`` what each multiple of ``top`` beyond it adds to that.
        misfit: What the fit of a large pulse usually leaves.
    """

    curves: np.ndarray
    top: float = np.inf
    scatter: np.ndarray = field(default_factory=lambda: np.zeros((VARIATIONS, VARIATIONS)))
    error: float = UNLEARNED
    growth: float = 0.0
    misfit: float = 0.0

    def sized(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return ``[amplitude, SIZED]``. The law is a parabola up to the ``top``, and goes on along its chord."""
        shares = (np.abs(amplitudes) / self.top).clip(max=FURTHEST)
        return np.stack([np.ones(len(shares)), shares, (shares * (1 - shares)).clip(0)], axis=1)

    def curve(self, amplitude: float) -> np.ndarray:
        """Return ``[channel, time]``: the shape at this size."""
        return np.tensordot(self.sized(np.array([amplitude]))[0], self.curves[:SIZED], 1)

    @property
    def typical(self) -> np.ndarray:
        """The shape at half the ``top``. Its height is 1, and the trends and the variations are orthogonal to it."""
        return np.tensordot(TYPICAL, self.curves[:SIZED], 1)

    def doubt(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the share by which the shape may be wrong at these sizes."""
        beyond = (np.abs(amplitudes) / self.top - 1).clip(0, FURTHEST)
        return np.sqrt(REPEATABILITY**2 + self.error**2 + (self.growth * beyond) ** 2)

    def at_gain(self, gain: float) -> Shape:
        return replace(self, top=self.top * gain)
