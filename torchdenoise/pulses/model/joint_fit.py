"""Overlapping pulses and steps at known samples: one banded linear system in the noise's metric.

The method is that of Fowler et al., arXiv:1503.05989, with several components per pulse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

from torchdenoise.pulses.model.fitted import STEP
from torchdenoise.pulses.model.noise_level import NoiseLevel
from torchdenoise.pulses.model.shape import cropped
from torchdenoise.pulses.model.transient_model import TransientModel
from torchdenoise.spectral.whitening import causal, causal_between_holes, filter_levels

# Keeps the system regular where a pulse lies wholly in a gap. Its bias is 1e-8 of an amplitude.
RIDGE = 1e-8
BATCH_SAMPLES, CACHED_SAMPLES = 2**19, 2**24
# In σ: up to this size, single precision rounds a trigger by less than 0.01 σ.
SINGLE_RANGE = 1e4


def projections(signal: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``[start, row]``: the inner products of ``rows`` with the signal from each start on."""
    windows, step = sliding_window_view(signal, rows.shape[-1]), max(1, BATCH_SAMPLES // rows.shape[-1])
    parts = [windows[starts[first : first + step]] @ rows.T for first in range(0, len(starts), step)]
    return np.concatenate([np.zeros((0, len(rows))), *parts])


def prior_rows(ratios: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return ``[pulse, row, component]``. Each row measures how far a coefficient is from the trend, in its own σ."""
    count = ratios.shape[1]
    return np.asarray((np.eye(count) - ratios[:, :, None] * np.eye(1, count)) / scatter[:, :, None])


@dataclass(frozen=True)
class Guess:
    """Transients that are to be fitted. ``sizes`` are rough amplitudes in σ, which say how far each shape may vary."""

    starts: np.ndarray
    sizes: np.ndarray
    family: np.ndarray

    @classmethod
    def of_particles(cls, starts: np.ndarray, sizes: np.ndarray) -> Guess:
        return cls(starts, sizes, np.zeros(len(starts), dtype=np.int64))

    @classmethod
    def empty(cls) -> Guess:
        return cls.of_particles(np.zeros(0, dtype=np.int64), np.zeros(0))

    def __getitem__(self, rows: np.ndarray) -> Guess:
        return Guess(self.starts[rows], self.sizes[rows], self.family[rows])

    def __add__(self, other: Guess) -> Guess:
        return Guess(np.r_[self.starts, other.starts], np.r_[self.sizes, other.sizes], np.r_[self.family, other.family])


@dataclass(frozen=True)
class Solution:
    """Per transient, in σ of the usual noise. ``starts`` are the first samples of the shapes, in rising order.

    Attributes:
        penalty: What the prior on the shape's variations adds to χ².
        significance: The root of what χ² would rise by without this transient.
        inflation: The amplitude's variance over that of a lone, whole pulse.
        factor: The banded Cholesky factor of the system.
        is_rough: Whether the sizes that the prior was given were off by enough to solve again.
        gain: The χ² that all the transients explain.
    """

    starts: np.ndarray
    family: np.ndarray
    coefficients: np.ndarray
    penalty: np.ndarray
    significance: np.ndarray
    inflation: np.ndarray
    factor: np.ndarray
    is_rough: bool = False
    gain: float = 0.0

    @property
    def size(self) -> np.ndarray:
        return self.coefficients[:, 0]

    @property
    def strength(self) -> np.ndarray:
        """The size without its sign. Much of a step may lie in its edge, which then counts too."""
        return np.where(self.family == STEP, np.linalg.norm(self.coefficients, axis=1), np.abs(self.size))

    def guess(self) -> Guess:
        return Guess(self.starts.copy(), np.where(self.family == STEP, self.strength, self.size), self.family.copy())

    def of_family(self, family: int, components: int) -> Solution:
        """Return the rows of one family, which has so many components."""
        rows = self.family == family
        columns = {name: getattr(self, name)[rows] for name in ("starts", "family", "penalty", "significance")}
        coefficients, inflation = self.coefficients[rows, :components], self.inflation[rows]
        return replace(self, coefficients=coefficients, inflation=inflation, **columns)

    def drawn(self, rng: np.random.Generator, level: np.ndarray) -> np.ndarray:
        """Return coefficients that are drawn from their errors, in noise of this ``level``.

        The best fit also takes out the noise that looks like a pulse. Subtracting these instead leaves noise with
        the spectrum that it really has.
        """
        count, drawn = len(self.starts), self.coefficients.copy()
        if not count:
            return drawn
        components = self.factor.shape[1] // count
        # One generator per component, so that fits of the same pulses with other bases share their draws.
        normal = np.stack([own.standard_normal(count) for own in rng.spawn(components)], axis=1)
        # Exactly unit variance, so that chance in the draws adds less to the scatter of a resolution.
        normal /= np.sqrt((normal**2).mean(0))
        scatter = lapack.dtbtrs(self.factor, normal.reshape(-1, 1), uplo="L", trans="T")[0]
        drawn[:, :components] += scatter.reshape(count, components) * level[:, None]
        return drawn


class JointFit:
    """Samples with NaN for holes, which must begin with a hole as long as the shape and end with one of ``reach``.

    Attributes:
        basis: That of the particles' pulses.
        level: How loud the noise is taken to be at each time. The search measures it.
    """

    def __init__(self, samples: np.ndarray, model: TransientModel) -> None:
        self.model, self.basis, whitener = model, model.main, model.whitener
        self.good, top = np.isfinite(samples), len(whitener.filters) - 1
        self.rung = filter_levels(self.good, top)
        level = samples[self.good.argmax()]
        x = np.where(self.good, samples - level, 0)
        self.whitened = whitener.restarted(x, causal_between_holes(x, whitener.filters[-1], self.good), self.rung)
        self.level = NoiseLevel.usual(len(samples), self.basis.marks)
        self._breaks = np.flatnonzero(np.diff(self.rung == top)) + 1
        self._top = top
        self._columns: dict[tuple[int, bytes], np.ndarray] = {}
        self._products: dict[tuple[int, int, int], np.ndarray] = {}
        self._projected: dict[int, dict[int, np.ndarray]] = {}

    def is_broken(self, starts: np.ndarray) -> np.ndarray:
        """Whether a pulse meets a hole, or the short filters after one."""
        crossing = np.searchsorted(self._breaks, starts, "right") < np.searchsorted(
            self._breaks, starts + self.basis.reach
        )
        return np.asarray(crossing | (self.rung[starts] != self._top))

    def columns(self, start: int, family: int = 0) -> np.ndarray:
        """Return the whitened components of a transient, as far as holes leave them. Records cut alike share them."""
        basis, rung = self.model[family], self.rung[start : start + self.basis.reach]
        if rung.min() == self._top:
            return basis.whitened
        key = family, rung.tobytes()
        if key not in self._columns:
            components = cropped(basis.components, 0, len(rung))
            self._columns[key] = self.model.whitener.restarted(components, basis.whitened, rung)
        return self._columns[key]

    def whitened_fit(self, start: int, family: int, coefficients: np.ndarray) -> np.ndarray:
        columns = self.columns(start, family)
        return np.asarray(coefficients[: len(columns)] @ columns)

    def _project(self, guess: Guess, broken: np.ndarray, width: int) -> np.ndarray:
        projected = np.zeros((len(broken), width))
        for family in np.unique(guess.family).tolist():
            rows, whitened = guess.family == family, self.model[family].whitened
            starts, known = guess.starts[rows], self._projected.setdefault(family, {})
            new = np.array([start not in known for start in starts.tolist()])
            whole = starts[new & ~broken[rows]]
            known.update(zip(whole.tolist(), projections(self.whitened, whole, whitened), strict=True))
            for start in starts[new & broken[rows]].tolist():
                known[start] = self.columns(start, family) @ self.whitened[start : start + self.basis.reach]
            projected[rows, : len(whitened)] = [known[start] for start in starts.tolist()]
        return projected

    def _blocks(self, guess: Guess, broken: np.ndarray, width: int) -> np.ndarray:
        """``[pulse, step, component, component]``: each pulse's inner products with the one ``step`` after it."""
        starts, family, count, reach = guess.starts, guess.family, len(guess.starts), self.basis.reach
        steps = max(3, int((np.searchsorted(starts, starts + reach) - np.arange(count)).max()))
        later = np.arange(count)[:, None] + np.arange(steps)
        is_pulse, later = later < count, later.clip(max=count - 1)
        lags = np.where(is_pulse, starts[later] - starts[:, None], reach).clip(max=reach)
        meets_hole = broken[:, None] | broken[later]
        blocks, kinds = np.zeros((count, steps, width, width)), np.unique(family).tolist()
        for earlier_kind, later_kind in product(kinds, kinds):
            pairs = (lags < reach) & ~meets_hole & (family == earlier_kind)[:, None] & (family[later] == later_kind)
            if pairs.any():
                table = self.model.overlaps(earlier_kind, later_kind)
                blocks[pairs, : table.shape[1], : table.shape[2]] = table[lags[pairs]]
        pairs = np.argwhere((lags < reach) & meets_hole)
        touched = np.union1d(pairs[:, 0], pairs.sum(1)).tolist()
        own = {index: self.columns(int(starts[index]), int(family[index])) for index in touched}
        for pulse, step in pairs.tolist():
            first, second, lag = own[pulse], own[pulse + step], int(lags[pulse, step])
            if (key := (id(first), id(second), lag)) not in self._products:
                self._products[key] = first[:, lag:] @ second[:, : reach - lag].T
            blocks[pulse, step, : len(first), : len(second)] = self._products[key]
        return blocks

    def solve(self, guess: Guess) -> Solution:
        """Fit all the transients together. Their starts must be rising."""
        starts, family, count = guess.starts, guess.family, len(guess.starts)
        if not count:
            nothing = np.zeros(0)
            return Solution(starts, family, np.zeros((0, self.model.width)), nothing, nothing, nothing, nothing)
        width = max(len(self.model[kind].components) for kind in np.unique(family).tolist())
        if len(self._columns) * self.basis.whitened.size > CACHED_SAMPLES:
            # The products are known by the identity of their columns, so both go together.
            self._columns, self._products = {}, {}
        broken = self.is_broken(starts)
        blocks = self._blocks(guess, broken, width)
        ratios, scatter = self.model.prior(family, guess.sizes, width)
        # In louder noise the data count for less, which is the same as the prior counting for more.
        prior = prior_rows(ratios, scatter) * self.level.at(starts)[:, None, None]
        blocks[:, 0] += prior.swapaxes(1, 2) @ prior + RIDGE * np.eye(width)
        factor = _factorised(blocks)
        right = self._project(guess, broken, width).ravel()
        fitted = cho_solve_banded((factor, True), right, check_finite=False).reshape(count, width)
        information = _beyond_neighbours(blocks)
        significance = np.sqrt(np.einsum("ki,kij,kj->k", fitted, information, fitted).clip(0))
        penalty = ((prior @ fitted[:, :, None])[:, 2:] ** 2).sum((1, 2))
        better = self.model.prior(family, fitted[:, 0], width)
        off_trend = (better[0] - ratios) * fitted[:, :1] / np.hypot(1, scatter)
        is_rough = bool(((np.abs(off_trend) > 1).any(1) | (better[1][:, 1] > 2 * scatter[:, 1])).any())
        inflation = np.linalg.inv(information)[:, 0, 0]
        coefficients, gain = cropped(fitted, 0, self.model.width), float(right @ fitted.ravel())
        return Solution(starts, family, coefficients, penalty, significance, inflation, factor, is_rough, gain)

    def residual(self, solution: Solution) -> np.ndarray:
        """Return the whitened data without the transients."""
        left, reach = self.whitened.copy(), self.basis.reach
        for start, family, row in zip(
            solution.starts.tolist(), solution.family.tolist(), solution.coefficients, strict=True
        ):
            left[start : start + reach] -= self.whitened_fit(start, family, row)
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
