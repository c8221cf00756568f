"""Generalised least squares in noise that holds a smooth drift, with a search for jumps.

The drift is a Gaussian process: a sum of cosines whose sizes fall with a power of their frequency. On its principal
modes it is independent of the noise, so that each strength of the drift and each possible jump costs little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# A step moves all later points, a reset only the pulser's later ones, and a stray is one point alone.
STEP, RESET, STRAY = range(3)
# A jump's kind, and the first point that it moves.
Jump = tuple[int, int]
# The powers with which the cosines fall. The first gives a smoothing spline, and the second suits a thermal drift.
ORDERS = (2, 4)
# The cosines reach this share of a run beyond each of its ends, so that the drift need not be level there.
OVERHANG = 0.25
# The slowest mode's variance over that of its noise: no drift, and from one that hardly shows to one of 10⁵ σ.
STRENGTHS = np.r_[0, np.geomspace(10, 1e15, 29)]
# Modes and columns that are under this share of the largest in variance are lost to rounding.
ROUNDING = 1e-14
# This share is added to the diagonal of the normal equations, for columns that the data cannot tell apart.
RIDGE = 1e-11
# A point that alone decides a term has no residual. This keeps its miss finite.
LEAST_FREE = 3e-4


@dataclass(frozen=True)
class Points:
    """Measurements in order of ``time``. Those of one ``group`` share a constant.

    Attributes:
        weights: The chance that each belongs to its group. Its ``noise`` is its σ if it does.
        excess: The least and the greatest factor on all the variances that the fit may assume.
    """

    time: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    weights: np.ndarray
    group: np.ndarray
    is_pulser: np.ndarray
    excess: tuple[float, float]

    @cached_property
    def scales(self) -> np.ndarray:
        """The factors that make the noise white."""
        return np.asarray(np.sqrt(self.weights) / self.noise)

    @cached_property
    def constants(self) -> np.ndarray:
        """``[point, group]``: the groups' constants as white, orthonormal columns."""
        columns = (self.group[:, None] == np.unique(self.group)) * self.scales[:, None]
        return np.asarray(columns / np.linalg.norm(columns, axis=0))

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Return the columns in σ, without what the groups' constants take from them."""
        white = columns * self.scales[:, None]
        return np.asarray(white - self.constants @ (self.constants.T @ white))

    def columns_of(self, jumps: Sequence[Jump]) -> np.ndarray:
        index, columns = np.arange(len(self.time)), np.zeros((len(self.time), len(jumps)))
        for column, (kind, first) in zip(columns.T, jumps, strict=True):
            column[:] = index == first if kind == STRAY else (index >= first) & (self.is_pulser | (kind == STEP))
        return columns

    def under_jumps(self, rows: np.ndarray) -> np.ndarray:
        """Return ``[kind, point, ...]``: the sums of these rows over the points that each possible jump moves."""
        own = rows * self.is_pulser[:, None]
        return np.stack([np.cumsum(rows[::-1], axis=0)[::-1], np.cumsum(own[::-1], axis=0)[::-1], rows])


@dataclass(frozen=True)
class Solution:
    """The ``slopes`` of the columns and the sizes of the drift's ``cosines``.

    Attributes:
        misses: By how much each point misses what all others predict.
        offsets: The same, scaled down where the others predict poorly, so that all have the σ of their noise.
        pulls: What each point has added to its own prediction, beyond its group's constant.
    """

    slopes: np.ndarray
    cosines: np.ndarray
    misses: np.ndarray
    offsets: np.ndarray
    pulls: np.ndarray


class Regression:
    """The fits of some points with a drift of one order, which has so many cosines. A cost is −2 log-likelihood."""

    def __init__(self, points: Points, order: int, count: int) -> None:
        self.points, self.count = points, count
        self._sizes = np.arange(1.0, count + 1) ** -order
        self._cosines = points.whitened(self.cosines_at(points.time))
        variances, axes = np.linalg.eigh(self._cosines.T @ self._cosines)
        is_kept = variances > ROUNDING * variances[-1]
        self._modes = self._cosines @ axes[:, is_kept] / np.sqrt(variances[is_kept])
        ratios = np.outer(STRENGTHS, variances[is_kept] / variances[-1])
        # ``[strength, mode]``: the share of each mode that is taken for drift.
        self.shares = ratios / (1 + ratios)
        self._volumes = np.log1p(ratios).sum(1)

    def cosines_at(self, times: np.ndarray) -> np.ndarray:
        first, last = self.points.time[[0, -1]]
        places = ((times - first) / ((last - first) or 1) + OVERHANG) / (1 + 2 * OVERHANG)
        return np.asarray(np.cos(np.pi * np.outer(places, np.arange(1, self.count + 1))) * self._sizes)

    def _equations(self, columns: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the white columns with the values last, the same on the modes, and their products by strength."""
        white = self.points.whitened(np.c_[columns, self.points.values])
        on_modes = self._modes.T @ white
        products = white.T @ white - on_modes.T * shares[..., None, :] @ on_modes
        ridge = RIDGE * (self.points.scales**2 @ columns**2) + np.finfo(float).tiny ** 0.5
        return white, on_modes, products + np.diag(np.r_[ridge, 0])

    def _cost(self, chi2: np.ndarray) -> np.ndarray:
        freedom = max(1, self.points.weights.sum() - self.points.constants.shape[1])
        excess = (chi2 / freedom).clip(*self.points.excess)
        return np.asarray(chi2 / excess + freedom * np.log(excess))

    def costs(self, columns: np.ndarray) -> np.ndarray:
        """Return the cost of the best fit with each of the ``STRENGTHS``."""
        products = self._equations(columns, self.shares)[2]
        right = products[:, :-1, -1:]
        explained = (right * np.linalg.solve(products[:, :-1, :-1], right)).sum((1, 2))
        return np.asarray(self._cost(products[:, -1, -1] - explained) + self._volumes)

    @cached_property
    def _jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """Each possible jump on the modes, and its square beyond the constants."""
        points, scales = self.points, self.points.scales[:, None]
        squares = points.under_jumps(scales**2)[..., 0]
        taken = (points.under_jumps(scales * points.constants) ** 2).sum(-1)
        return points.under_jumps(scales * self._modes), squares * (1 + RIDGE) - taken

    def costs_with_a_jump(self, columns: np.ndarray, strengths: Sequence[int]) -> np.ndarray:
        """Return ``[kind, point]``: the cost with each further jump, at the best of these strengths."""
        (jumps, squares), chosen = self._jumps, self.shares[list(strengths)]
        white, on_modes, products = self._equations(columns, chosen)
        plain, best = self.points.under_jumps(self.points.scales[:, None] * white), np.full(squares.shape, np.inf)
        for shares, own, volume in zip(chosen, products, self._volumes[list(strengths)], strict=True):
            cross = plain - jumps @ (shares[:, None] * on_modes)
            inverse = np.linalg.inv(own[:-1, :-1])
            slopes = inverse @ own[:-1, -1]
            left = squares - jumps**2 @ shares - (cross[..., :-1] @ inverse * cross[..., :-1]).sum(-1)
            explained = (cross[..., -1] - cross[..., :-1] @ slopes) ** 2 / np.where(left > 0, left, np.inf)
            best = np.minimum(best, self._cost(own[-1, -1] - own[-1, :-1] @ slopes - explained) + volume)
        return best

    def solved(self, columns: np.ndarray, strength: int) -> Solution:
        points, shares = self.points, self.shares[strength]
        white, on_modes, products = self._equations(columns, shares)
        steady, inverse = white - self._modes @ (shares[:, None] * on_modes), np.linalg.inv(products[:-1, :-1])
        slopes = inverse @ products[:-1, -1]
        weights = np.r_[-slopes, 1]
        # The drift is what the modes have taken from the residual.
        drift = self._modes @ (shares * (on_modes @ weights))
        cosines = np.linalg.lstsq(self._cosines, drift, rcond=ROUNDING**0.5)[0]
        leverage = self._modes**2 @ shares + (steady[:, :-1] @ inverse * steady[:, :-1]).sum(1)
        # Left out of the fit, a point with the leverage h would miss by its residual over 1 − h.
        free = (1 - leverage - (points.constants**2).sum(1)).clip(LEAST_FREE)
        misses = steady @ weights / points.scales / free
        return Solution(slopes, cosines, misses, misses * np.sqrt(free), leverage * misses)
