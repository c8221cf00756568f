"""Neighbouring lines in one likelihood, with a step in the background or a low-energy tail where the data ask.

Photons that scatter on their way in leave a background that is higher below a line than above it. Energy that escapes
from the absorber leaves a tail. Either pulls a plain Gaussian towards low energies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A step or a tail is taken if it raises the log-likelihood by this much. Chance does that once in some 300 fits.
STEP_EVIDENCE, TAIL_EVIDENCE = 4.0, 5.0
# A line with fewer events than this shows neither.
SHAPED_EVENTS = 40
# The decay length of a tail, in σ of its line: where a fit starts, and its limits. A shorter tail only shifts the line.
TAIL_LENGTH, TAIL_LIMITS = 2.5, (1.0, 8.0)
# Values are counted in bins of this share of the narrowest line's σ, which widens none by more than 0.01%.
BIN_SHARE = 0.04
GRID = 2000
# The columns of a line's parameters. The last three are its numbers of events, as shares of all.
MEAN, SIGMA, LENGTH, CORE, TAIL, STEP = range(6)


@dataclass(frozen=True)
class FittedLine:
    """The Gaussian core of a line. For each value, ``in_core`` and ``in_line`` are its chances of belonging there."""

    mean: float
    sigma: float
    mean_error: float
    sigma_error: float
    in_core: np.ndarray
    in_line: np.ndarray


@dataclass(frozen=True)
class LinesFit:
    """``is_plain`` says that the data asked for neither a step nor a tail."""

    lines: list[FittedLine]
    log_likelihood: float
    is_plain: bool


@dataclass(frozen=True)
class _Model:
    """A table with one row of parameters per line, which of its entries are ``free``, and the flat background."""

    table: np.ndarray
    free: np.ndarray
    flat: float
    log_likelihood: float = -np.inf

    @property
    def vector(self) -> np.ndarray:
        return np.r_[self.table[self.free], self.flat]

    def at(self, vector: np.ndarray, log_likelihood: float = -np.inf) -> _Model:
        table = self.table.copy()
        table[self.free] = vector[:-1]
        return _Model(table, self.free, float(vector[-1]), log_likelihood)

    def parts(self, x: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        """Return ``[core or tail or step, line, value]``. Each part holds its share of the events within the bounds."""
        from scipy.special import log_ndtr, ndtr

        mean, sigma, length = (self.table[:, column, None] for column in (MEAN, SIGMA, LENGTH))

        def shapes_and_integrals(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z = (at - mean) / sigma
            core, step = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), ndtr(-z)
            tail = np.exp(z / length + 1 / (2 * length**2) + log_ndtr(-z - 1 / length)) / length
            return np.stack([core, tail, step]), sigma * np.stack([1 - step, 1 - step + length * tail, z * step - core])

        inside = np.diff(shapes_and_integrals(np.array(bounds))[1]).clip(np.finfo(float).tiny)
        return np.asarray(self.table[:, CORE:].T[..., None] * shapes_and_integrals(x)[0] / inside)

    def density(self, x: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        return np.asarray(self.parts(x, bounds).sum((0, 1)) + self.flat / (bounds[1] - bounds[0]) + 1e-300)


def fit_lines(
    values: np.ndarray,
    bounds: tuple[float, float],
    starts: Sequence[tuple[float, float]],
    narrowest: float,
    may_have_shape: bool = True,
) -> LinesFit:
    """Fit the values within the bounds by maximum likelihood.

    Args:
        starts: Each line's rough mean and σ, in rising order. No line passes halfway to its neighbour.
        narrowest: The least σ that a line can have.
    """
    means, sigmas = np.array(starts).T
    origin, unit = float(means.mean()), float(sigmas.min())
    x, (low, high) = (values - origin) / unit, (np.array(bounds) - origin) / unit
    inside = (x >= low) & (x <= high)
    bins, counts = np.unique(np.round(x[inside] / BIN_SHARE), return_counts=True)
    data = _Data(bins * BIN_SHARE, counts, (low, high), narrowest / unit)
    table = np.zeros((len(means), STEP + 1))
    table[:, [MEAN, SIGMA, LENGTH]] = np.c_[(means - origin) / unit, sigmas / unit, np.full(len(means), TAIL_LENGTH)]
    table[:, CORE] = [max(0.01, 0.9 * np.mean(np.abs(x[inside] - row[MEAN]) < 2 * row[SIGMA])) for row in table]
    free = np.tile(np.isin(np.arange(STEP + 1), [MEAN, SIGMA, CORE]), (len(means), 1))
    best = plain = data.fitted(_Model(table, free, max(0.02, 1 - table[:, CORE].sum())))
    for line in np.flatnonzero(may_have_shape & (plain.table[:, CORE] * counts.sum() >= SHAPED_EVENTS)).tolist():
        best = _with_best_shape(data, best, line)
    errors = data.errors(best) * unit
    chances = np.zeros((3, len(means), len(values)))
    chances[..., inside] = best.parts(x[inside], data.bounds) / best.density(x[inside], data.bounds)
    lines = [
        FittedLine(origin + unit * row[MEAN], unit * row[SIGMA], error[MEAN], error[SIGMA], core, core + tail)
        for row, error, core, tail in zip(best.table, errors, chances[0], chances[1], strict=True)
    ]
    return LinesFit(lines, best.log_likelihood - counts.sum() * np.log(unit), best is plain)


def _with_best_shape(data: _Data, model: _Model, line: int) -> _Model:
    """Give one line a step, a tail or both, as far as each earns its place."""
    offers = {STEP: STEP_EVIDENCE, TAIL: TAIL_EVIDENCE}
    while offers:
        trials = {}
        for part in offers:
            table, free = model.table.copy(), model.free.copy()
            free[line, [part, LENGTH] if part == TAIL else part] = True
            table[line, part] = table[line, CORE] / 10
            trials[part] = data.fitted(_Model(table, free, model.flat))
        part = max(offers, key=lambda own: trials[own].log_likelihood - offers[own])
        if trials[part].log_likelihood - offers.pop(part) <= model.log_likelihood:
            break
        model = trials[part]
    return model


@dataclass(frozen=True)
class _Data:
    """Binned values, in units of the narrowest line's rough σ."""

    x: np.ndarray
    counts: np.ndarray
    bounds: tuple[float, float]
    narrowest: float

    def fitted(self, start: _Model) -> _Model:
        from scipy.optimize import minimize

        total = self.counts.sum()

        def cost(vector: np.ndarray) -> float:
            """Return minus the extended log-likelihood per event."""
            model = start.at(vector)
            expected = model.table[:, CORE:].sum() + model.flat
            return float(expected - 1 - self.counts @ np.log(model.density(self.x, self.bounds)) / total)

        limits = [*self._limits(start)[start.free], (1e-9, 2)]
        result = minimize(cost, start.vector, method="SLSQP", bounds=limits, options={"ftol": 1e-4 / total})
        return start.at(result.x, -total * result.fun)

    def _limits(self, model: _Model) -> np.ndarray:
        means, (low, high) = model.table[:, MEAN], self.bounds
        edges = np.r_[low, (means[1:] + means[:-1]) / 2, high]
        limits = np.tile(
            [[0, 0], [max(self.narrowest, 3 * BIN_SHARE), high - low], TAIL_LIMITS, *[[1e-9, 2]] * 3],
            (len(means), 1, 1),
        )
        limits[:, MEAN] = np.c_[edges[:-1], edges[1:]]
        return limits

    def errors(self, model: _Model) -> np.ndarray:
        """Return the errors of the table's entries, from the Fisher information."""
        grid, step = np.linspace(*self.bounds, GRID), 1e-6
        density = model.density(grid, self.bounds)
        moved = (
            model.at(vector).density(grid, self.bounds) for vector in model.vector + step * np.eye(len(model.vector))
        )
        slopes = np.array([(own - density) / step for own in moved])
        # Where no event is expected, a background that is not there must not count as known exactly.
        floor = 1 / (self.counts.sum() * np.ptp(self.bounds))
        information = slopes / (density + floor) @ slopes.T * self.counts.sum() * (grid[1] - grid[0])
        errors = np.zeros(model.table.shape)
        errors[model.free] = np.sqrt(np.linalg.pinv(information, hermitian=True).diagonal()[:-1].clip(0))
        return errors
