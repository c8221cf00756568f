"""Shapes of transients in continuous time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

# A shape's curves are its mean, its trends with size, and the ways in which single pulses vary.
SIZED, VARIATIONS = 6, 5
# No detector repeats its shape better than this share, so a smaller deviation says nothing about a pulse.
REPEATABILITY = 0.0012
# The trend goes on up to this many times the range that it was learned from.
FURTHEST = 4.0
# The share by which a shape that has not been learned yet may be wrong.
UNLEARNED = 0.1
# A pulse that undershoots by this share is so wide that two widths hold this share of its energy.
UNDERSHOOT, SPANNED = 0.1, 0.95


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

    def nearest(self, onsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first of the four ``rows`` around each onset, and their weights as in ``place``."""
        ticks, fractions = np.divmod((np.ceil(onsets) - onsets) * self.phases, 1)
        values, slopes = _cubic_weights(fractions)
        return ticks.astype(np.int64), np.stack([values, -self.phases * slopes], axis=1)

    def place(self, onsets: np.ndarray) -> np.ndarray:
        """Return ``[onset, 2, row]``: the weights of the ``rows`` that give a curve and its slope against the onset."""
        (ticks, nearest), weights = self.nearest(onsets), np.zeros((len(onsets), 2, self.phases + 3))
        np.put_along_axis(weights, ticks[:, None, None] + np.arange(4), nearest, axis=2)
        return weights

    def at(self, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Interpolate curves. They keep their first and their last value outside the grid."""
        ticks, fractions = np.divmod((times + self.lead) * self.phases, 1)
        ticks = (ticks.astype(np.int64)[:, None] + np.arange(-1, 3)).clip(0, len(self.times) - 1)
        return np.asarray(np.einsum("...tk,tk->...t", curves[..., ticks], _cubic_weights(fractions)[0]))


# Lagrange's polynomials through the points −1, 0, 1 and 2, by rising power.
_LAGRANGE = np.array([[0, 6, 0, 0], [-2, -3, 6, -1], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _cubic_weights(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    powers = np.vander(fractions, 4, increasing=True)
    return powers @ _LAGRANGE, powers[:, :3] * np.arange(1, 4) @ _LAGRANGE[1:]


@dataclass(frozen=True)
class Marks:
    """Of a pulse's curve. ``rise`` runs from 10% to 90% of the height, and ``decay`` from the peak down to 1/e.

    If it undershoots, the ``span`` from the onset holds most of its energy. Otherwise that is 0.
    """

    onset: float
    peak: float
    rise: float
    decay: float
    height: float
    span: float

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
        onset, energy = start - (half - start) / 4, np.cumsum(shares**2)
        span = float(times[np.searchsorted(energy, SPANNED * energy[-1])]) - onset
        span *= bool(shares.min() < -UNDERSHOOT)
        return cls(onset, float(times[top]), end - start, decay, float(curve[top]), span)

    @property
    def width(self) -> float:
        return max(self.peak - self.onset + self.decay, self.span / 2)


def size_terms(shares: np.ndarray) -> np.ndarray:
    bends = (shares * (1 - shares)).clip(0)[:, None] * np.vander(2 * shares - 1, SIZED - 2, increasing=True)
    return np.c_[np.ones(len(shares)), shares, bends]


# The weights of the mean and the trends in the middle of their range.
TYPICAL = size_terms(np.array([0.5]))[0]


@dataclass(frozen=True)
class Shape:
    """A transient of amplitude ``a`` is ``a · (sized(a) · curves[:SIZED] + deviation · curves[SIZED:])``.

    Deviations, errors and misfits are shares of the mean's norm after whitening.

    Attributes:
        curves: ``[curve, channel, time]``. Each variation has the norm of the ``typical`` shape.
        top: The amplitude up to which the trend with size was measured, from the share ``bottom`` of that.
        scatter: The covariance of the deviations from pulse to pulse.
        error: How well the mean is known, and ``growth`` what each multiple of the range beyond it adds to that.
        misfit: What the fit of a large pulse usually leaves.
        local_errors: ``[2, point]``: shares of the ``top``, and by how much the trend misses the pulses there.
    """

    curves: np.ndarray
    top: float = np.inf
    bottom: float = 0.0
    scatter: np.ndarray = field(default_factory=lambda: np.zeros((VARIATIONS, VARIATIONS)))
    error: float = UNLEARNED
    growth: float = 0.0
    misfit: float = 0.0
    local_errors: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))

    @cached_property
    def terms(self) -> int:
        """How many of the mean and the trends it has."""
        return 1 + int(np.flatnonzero(np.r_[True, self.curves[1:SIZED].any((1, 2))])[-1])

    def sized(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return ``[amplitude, SIZED]``. The law is a polynomial within its range, and goes on along its chord."""
        return size_terms(self.places(amplitudes))

    def places(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return where amplitudes lie in the range of the trend, which runs from 0 to 1."""
        return np.asarray(((np.abs(amplitudes) / self.top - self.bottom) / (1 - self.bottom)).clip(-FURTHEST, FURTHEST))

    @property
    def middle(self) -> float:
        return self.top * (1 + self.bottom) / 2

    def curve(self, amplitude: float) -> np.ndarray:
        """Return ``[channel, time]``: the shape at this size."""
        return np.tensordot(self.sized(np.array([amplitude]))[0], self.curves[:SIZED], 1)

    @property
    def typical(self) -> np.ndarray:
        """The shape in the middle of its range. Its height is 1, and the other curves are orthogonal to it."""
        return np.tensordot(TYPICAL, self.curves[:SIZED], 1)

    def doubt(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the share by which the shape may be wrong at these sizes."""
        shares = np.abs(amplitudes) / self.top
        beyond = self.growth * (np.abs(self.places(amplitudes) - 0.5) - 0.5).clip(0)
        return np.sqrt(REPEATABILITY**2 + self.error**2 + np.interp(shares, *self.local_errors) ** 2 + beyond**2)

    def at_gain(self, gain: float) -> Shape:
        return replace(self, top=self.top * gain)
