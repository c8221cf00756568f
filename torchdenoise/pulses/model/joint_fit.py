"""Overlapping pulses at known samples: one banded linear system in the noise's metric.

The method is that of Fowler et al., arXiv:1503.05989, with several components per pulse.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

from torchdenoise.pulses.model.shape import Basis, cropped
from torchdenoise.spectral.whitening import causal, causal_between_holes, filter_levels

# Keeps the system regular where a pulse lies wholly in a gap. Its bias is 1e-8 of an amplitude.
RIDGE = 1e-8
BATCH_SAMPLES = 2**19
# In σ: up to this size, single precision rounds a trigger by less than 0.01 σ.
SINGLE_RANGE = 1e4


def projections(signal: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``[start, row]``: the inner products of ``rows`` with the signal from each start on."""
    windows, step = sliding_window_view(signal, rows.shape[-1]), max(1, BATCH_SAMPLES // rows.shape[-1])
    parts = [windows[starts[first : first + step]] @ rows.T for first in range(0, len(starts), step)]
    return np.concatenate([np.zeros((0, len(rows))), *parts])


@dataclass(frozen=True)
class Solution:
    """Per pulse, in σ. ``starts`` are the first samples of the shapes, in rising order.

    Attributes:
        penalty: What the prior on the shape's variations adds to χ².
        significance: The root of what χ² would rise by without this pulse.
        inflation: The amplitude's variance over that of a lone, whole pulse.
        is_rough: Whether the sizes that the prior was given were off by enough to solve again.
    """

    starts: np.ndarray
    coefficients: np.ndarray
    penalty: np.ndarray
    significance: np.ndarray
    inflation: np.ndarray
    factor: np.ndarray
    is_rough: bool = False

    @property
    def size(self) -> np.ndarray:
        return self.coefficients[:, 0]

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """Coefficients drawn from their errors.

        The best fit also takes out the noise that looks like a pulse. Subtracting these instead leaves noise with
        the spectrum that it really has.
        """
        count, components = self.coefficients.shape
        if not count:
            return self.coefficients
        # One generator per component, so that fits of the same pulses with other bases share their draws.
        normal = np.stack([own.standard_normal(count) for own in rng.spawn(components)], axis=1)
        # Exactly unit variance, so that chance in the draws adds less to the scatter of a resolution.
        normal /= np.sqrt((normal**2).mean(0))
        scatter = lapack.dtbtrs(self.factor, normal.reshape(-1, 1), uplo="L", trans="T")[0]
        return self.coefficients + scatter.reshape(count, components)


class JointFit:
    """Samples with NaN for holes, which must begin with a hole as long as the shape and end with one of ``reach``."""

    def __init__(self, samples: np.ndarray, basis: Basis) -> None:
        self.basis, whitener = basis, basis.whitener
        self.good, top = np.isfinite(samples), len(whitener.filters) - 1
        self.rung = filter_levels(self.good, top)
        level = samples[self.good.argmax()]
        x = np.where(self.good, samples - level, 0)
        self.whitened = whitener.restarted(x, causal_between_holes(x, whitener.filters[-1], self.good), self.rung)
        self._breaks = np.flatnonzero(np.diff(self.rung == top)) + 1
        self._top = top
        self._columns: dict[bytes, np.ndarray] = {}
        self._products: dict[tuple[int, int, int], np.ndarray] = {}
        self._projected: dict[int, np.ndarray] = {}

    def is_broken(self, starts: np.ndarray) -> np.ndarray:
        """Whether a pulse meets a hole, or the short filters after one."""
        crossing = np.searchsorted(self._breaks, starts, "right") < np.searchsorted(
            self._breaks, starts + self.basis.reach
        )
        return np.asarray(crossing | (self.rung[starts] != self._top))

    def columns(self, start: int) -> np.ndarray:
        """A broken pulse's whitened components. Records cut alike share them."""
        rung = self.rung[start : start + self.basis.reach]
        key = rung.tobytes()
        if key not in self._columns:
            if len(self._columns) * self.basis.whitened.size > 2**24:
                self._columns, self._products = {}, {}
            components = cropped(self.basis.components, 0, len(rung))
            self._columns[key] = self.basis.whitener.restarted(components, self.basis.whitened, rung)
        return self._columns[key]

    def _project(self, starts: np.ndarray, broken: np.ndarray) -> np.ndarray:
        new = np.array([start not in self._projected for start in starts.tolist()])
        whole = starts[new & ~broken]
        self._projected.update(zip(whole.tolist(), projections(self.whitened, whole, self.basis.whitened), strict=True))
        for start in starts[new & broken].tolist():
            self._projected[start] = self.columns(start) @ self.whitened[start : start + self.basis.reach]
        return np.array([self._projected[start] for start in starts.tolist()])

    def _blocks(self, starts: np.ndarray, broken: np.ndarray) -> np.ndarray:
        """``[pulse, step, component, component]``: each pulse's inner products with the one ``step`` after it."""
        count, reach = len(starts), self.basis.reach
        steps = max(3, int((np.searchsorted(starts, starts + reach) - np.arange(count)).max()))
        later = np.arange(count)[:, None] + np.arange(steps)
        lags = np.where(later < count, starts[later.clip(max=count - 1)] - starts[:, None], reach).clip(max=reach)
        blocks = self.basis.overlaps[lags]
        own = {index: self.columns(int(starts[index])) for index in np.flatnonzero(broken).tolist()}
        for pulse, step in np.argwhere((lags < reach) & (broken[:, None] | broken[later.clip(max=count - 1)])).tolist():
            first, second = (own.get(index, self.basis.whitened) for index in (pulse, pulse + step))
            lag = int(lags[pulse, step])
            if (key := (id(first), id(second), lag)) not in self._products:
                self._products[key] = first[:, lag:] @ second[:, : reach - lag].T
            blocks[pulse, step] = self._products[key]
        return blocks

    def solve(self, starts: np.ndarray, sizes: np.ndarray) -> Solution:
        """``sizes`` are rough amplitudes in σ, which say how far each pulse's shape may vary."""
        count, components = len(starts), len(self.basis.spreads)
        if not count:
            nothing = np.zeros(0)
            return Solution(starts, np.zeros((0, components)), nothing, nothing, nothing, nothing)
        broken = self.is_broken(starts)
        blocks = self._blocks(starts, broken)
        ratios, scatter = self.basis.expected(sizes)
        # Each row measures how far a coefficient is from the trend, in its own σ.
        prior = (np.eye(components) - ratios[:, :, None] * np.eye(1, components)) / scatter[:, :, None]
        blocks[:, 0] += prior.swapaxes(1, 2) @ prior + RIDGE * np.eye(components)
        factor = _factorised(blocks)
        right = self._project(starts, broken).ravel()
        fitted = cho_solve_banded((factor, True), right, check_finite=False).reshape(count, components)
        information = _beyond_neighbours(blocks)
        significance = np.sqrt(np.einsum("ki,kij,kj->k", fitted, information, fitted).clip(0))
        penalty = ((prior @ fitted[:, :, None])[:, 2:] ** 2).sum((1, 2))
        better = self.basis.expected(fitted[:, 0])
        off_trend = (better[0] - ratios) * fitted[:, :1] / np.hypot(1, scatter)
        is_rough = bool(((np.abs(off_trend) > 1).any(1) | (better[1][:, 1] > 2 * scatter[:, 1])).any())
        inflation = np.linalg.inv(information)[:, 0, 0]
        return Solution(starts, fitted, penalty, significance, inflation, factor, is_rough)

    def residual(self, solution: Solution, coefficients: np.ndarray | None = None) -> np.ndarray:
        """The whitened data without the pulses."""
        left, reach = self.whitened.copy(), self.basis.reach
        fitted = solution.coefficients if coefficients is None else coefficients
        for start, broken, row in zip(solution.starts.tolist(), self.is_broken(solution.starts), fitted, strict=True):
            left[start : start + reach] -= row @ (self.columns(start) if broken else self.basis.whitened)
        return left

    def filtered(self, whitened: np.ndarray) -> np.ndarray:
        """The optimal filter's output in σ, for a pulse that starts at each sample."""
        if whitened.min() > -SINGLE_RANGE and whitened.max() < SINGLE_RANGE:
            whitened = whitened.astype(np.float32)
        return causal(whitened, self.basis.whitened[0, ::-1].copy())[self.basis.reach - 1 :]


def _factorised(blocks: np.ndarray) -> np.ndarray:
    """The banded Cholesky factor."""
    count, _, components, _ = blocks.shape
    rows = blocks.transpose(0, 2, 1, 3).reshape(count, components, -1)
    band = np.zeros_like(rows)
    for row in range(components):
        band[:, row, : rows.shape[-1] - row] = rows[:, row, row:]
    band = band.reshape(count * components, -1).T[: count * components]
    for ridge in (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0):
        try:
            return np.asarray(cholesky_banded(band, lower=True, check_finite=False))
        except np.linalg.LinAlgError:
            # Triggers that crowd onto one glitch are nearly dependent, and the band leaves out their far overlaps.
            band[0] += ridge
    return np.asarray(cholesky_banded(band, lower=True, check_finite=False))


def _beyond_neighbours(blocks: np.ndarray) -> np.ndarray:
    """Each pulse's information once the pulses before and after it are free too: a Schur complement."""
    count, _, components, _ = blocks.shape
    before = np.concatenate([np.zeros_like(blocks[:1, :3]), blocks[:-1, :3]])
    before[0, 0] = np.eye(components)
    after = np.concatenate([blocks[1:, 0], np.eye(components)[None]])
    neighbours = np.block([[before[:, 0], before[:, 2]], [before[:, 2].swapaxes(1, 2), after]])
    coupling = np.concatenate([before[:, 1], blocks[:, 1].swapaxes(1, 2)], axis=1)
    return np.asarray(blocks[:, 0] - coupling.swapaxes(1, 2) @ np.linalg.solve(neighbours, coupling))
