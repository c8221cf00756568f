"""Neighbouring lines in one likelihood, with a step in the background or a low-energy tail where the data ask.

Photons that scatter on their way in leave a background that is higher below a line than above it. Energy that escapes
from the absorber leaves a tail. Either pulls a plain Gaussian towards low energies. An X-ray line has a natural shape
as well, which the detector's Gaussian only blurs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

# A step, a tail or a slope is taken if it raises the log-likelihood by this much. Chance seldom does that.
STEP_EVIDENCE, TAIL_EVIDENCE, SLOPE_EVIDENCE = 4.0, 5.0, 4.0
# The most by which the background's logarithm changes across the bounds.
STEEPEST = 10.0
# A line with fewer events than this shows none of those.
SHAPED_EVENTS = 40
# The decay length of a tail, in σ of its line: where a fit starts, and its limits. A shorter tail only shifts the line.
TAIL_LENGTH, TAIL_LIMITS = 2.5, (1.0, 8.0)
# Values are counted in bins of this share of the narrowest line's σ, which widens none by more than 0.01%.
BIN_SHARE = 0.04
GRID = 2000
# The columns of a line's parameters. The last three are its numbers of events, as shares of all.
MEAN, SIGMA, LENGTH, STRETCH, CORE, TAIL, STEP = range(7)
# A natural shape is tabulated at so many points. It is stretched, within these limits, if that brings this evidence.
NATURAL_POINTS, STRETCH_LIMITS, STRETCH_EVIDENCE = 800, (0.4, 1.5), 4.0


@dataclass(frozen=True)
class NaturalShape:
    """Lorentzians at ``offsets`` from a line's peak, with their ``half_widths`` and their ``shares`` of the events."""

    offsets: np.ndarray
    half_widths: np.ndarray
    shares: np.ndarray

    def scaled(self, factor: float) -> NaturalShape:
        return NaturalShape(factor * self.offsets, factor * self.half_widths, self.shares)

    def blurred(self, offsets: np.ndarray, sigma: float) -> np.ndarray:
        """Return the density that a detector of this σ sees."""
        from scipy.special import voigt_profile

        return np.asarray(voigt_profile(offsets[..., None] - self.offsets, sigma, self.half_widths) @ self.shares)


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
    """``is_plain`` says that the data asked for no step, tail or slope.

    ``misfit`` is Kolmogorov's distance between the values and the model, times the root of their number.
    """

    lines: list[FittedLine]
    log_likelihood: float
    is_plain: bool
    misfit: float


@dataclass(frozen=True)
class _Model:
    """A table with one row of parameters per line, which of its entries are ``free``, and the smooth background.

    That background has the share ``flat`` of the events. Its logarithm rises by ``slope`` across the bounds,
    or is level if that is None. A model with a ``natural`` shape has one line.
    """

    table: np.ndarray
    free: np.ndarray
    flat: float
    slope: float | None = None
    log_likelihood: float = -np.inf
    natural: NaturalShape | None = None

    @property
    def score(self) -> float:
        """The log-likelihood, less the evidence that each step, tail and slope must bring."""
        prices = STEP_EVIDENCE * self.free[:, STEP].sum() + TAIL_EVIDENCE * self.free[:, TAIL].sum()
        prices += STRETCH_EVIDENCE * self.free[:, STRETCH].sum()
        return float(self.log_likelihood - prices - SLOPE_EVIDENCE * (self.slope is not None))

    @property
    def vector(self) -> np.ndarray:
        return np.r_[self.table[self.free], self.flat, [] if self.slope is None else self.slope]

    def at(self, vector: np.ndarray, log_likelihood: float = -np.inf) -> _Model:
        table, count = self.table.copy(), int(self.free.sum())
        table[self.free] = vector[:count]
        slope = None if self.slope is None else float(vector[-1])
        return _Model(table, self.free, float(vector[count]), slope, log_likelihood, self.natural)

    def parts(self, x: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        """Return ``[core or tail or step, line, value]``. Each part holds its share of the events within the bounds."""
        from scipy.special import log_ndtr, ndtr

        if self.natural is not None:
            return self._natural_parts(self.natural, x, bounds)
        mean, sigma, length = (self.table[:, column, None] for column in (MEAN, SIGMA, LENGTH))

        def shapes_and_integrals(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z = (at - mean) / sigma
            core, step = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), ndtr(-z)
            tail = np.exp(z / length + 1 / (2 * length**2) + log_ndtr(-z - 1 / length)) / length
            return np.stack([core, tail, step]), sigma * np.stack([1 - step, 1 - step + length * tail, z * step - core])

        inside = np.diff(shapes_and_integrals(np.array(bounds))[1]).clip(np.finfo(float).tiny)
        return np.asarray(self.table[:, CORE:].T[..., None] * shapes_and_integrals(x)[0] / inside)

    def _natural_parts(self, natural: NaturalShape, x: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        from scipy.signal import lfilter

        mean, sigma, length, stretch, *shares = self.table[0]
        grid, spacing = np.linspace(*bounds, NATURAL_POINTS, retstep=True)
        core = natural.scaled(stretch).blurred(grid - mean, sigma)
        tail = lfilter([1, 1], [1, -np.exp(-spacing / (length * sigma))], core[::-1])[::-1]
        shapes = zip(shares, (core, tail, np.cumsum(core[::-1])[::-1]), strict=True)
        return np.array([[share * np.interp(x, grid, own) / (own.sum() * spacing)] for share, own in shapes])

    def density(self, x: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        from scipy.special import exprel

        width, slope = bounds[1] - bounds[0], self.slope or 0.0
        background = self.flat * np.exp(slope * (x - bounds[0]) / width) / (width * exprel(slope))
        return np.asarray(self.parts(x, bounds).sum((0, 1)) + background + 1e-300)


def fit_lines(
    values: np.ndarray,
    bounds: tuple[float, float],
    starts: Sequence[tuple[float, float]],
    narrowest: float,
    may_have_shape: bool = True,
    natural: NaturalShape | None = None,
) -> LinesFit:
    """Fit the values within the bounds by maximum likelihood.

    Args:
        starts: Each line's rough mean and σ, in rising order. No line passes halfway to its neighbour.
        narrowest: The least σ that a line can have.
        natural: The shape of the only line. The σ is then the detector's own.
    """
    means, sigmas = np.array(starts).T
    origin, unit = float(means.mean()), float(sigmas.min())
    x, (low, high) = (values - origin) / unit, (np.array(bounds) - origin) / unit
    inside = (x >= low) & (x <= high)
    bins, counts = np.unique(np.round(x[inside] / BIN_SHARE), return_counts=True)
    data = _Data(bins * BIN_SHARE, counts, (low, high), narrowest / unit)
    table = np.zeros((len(means), STEP + 1))
    table[:, [MEAN, SIGMA, LENGTH]] = np.c_[(means - origin) / unit, sigmas / unit, np.full(len(means), TAIL_LENGTH)]
    table[:, STRETCH], reach = 1, 0 if natural is None else np.abs(natural.offsets).max() / unit
    table[:, CORE] = [max(0.01, 0.9 * np.mean(np.abs(x[inside] - row[MEAN]) < 2 * row[SIGMA] + reach)) for row in table]
    free = np.tile(np.isin(np.arange(STEP + 1), [MEAN, SIGMA, CORE]), (len(means), 1))
    first = _Model(table, free, max(0.02, 1 - table[:, CORE].sum()), natural=natural and natural.scaled(1 / unit))
    best = plain = data.fitted(first)
    if may_have_shape:
        has_background = plain.flat * counts.sum() >= SHAPED_EVENTS
        backgrounds = [plain, data.fitted(replace(first, slope=0.0))] if has_background else [plain]
        best = max((_with_best_shapes(data, model) for model in backgrounds), key=lambda model: model.score)
    errors = data.errors(best) * unit
    chances = np.zeros((3, len(means), len(values)))
    chances[..., inside] = best.parts(x[inside], data.bounds) / best.density(x[inside], data.bounds)
    lines = [
        FittedLine(origin + unit * row[MEAN], unit * row[SIGMA], error[MEAN], error[SIGMA], core, core + tail)
        for row, error, core, tail in zip(best.table, errors, chances[0], chances[1], strict=True)
    ]
    return LinesFit(lines, best.log_likelihood - counts.sum() * np.log(unit), best is plain, data.misfit(best))


def _with_best_shapes(data: _Data, model: _Model) -> _Model:
    """Give each full line a step, a tail or a stretch of its natural shape, as far as each earns its place."""
    parts = (STEP, TAIL) if model.natural is None else (STEP, TAIL, STRETCH)
    for line in np.flatnonzero(model.table[:, CORE] * data.counts.sum() >= SHAPED_EVENTS).tolist():
        for _ in parts:
            trials = [data.fitted(_with_part(model, line, part)) for part in parts if not model.free[line, part]]
            best = max(trials, key=lambda trial: trial.score)
            if best.score <= model.score:
                break
            model = best
    return model


def _with_part(model: _Model, line: int, part: int) -> _Model:
    table, free = model.table.copy(), model.free.copy()
    free[line, [part, LENGTH] if part == TAIL else part] = True
    table[line, part] = 1 if part == STRETCH else table[line, CORE] / 10
    return replace(model, table=table, free=free)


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
        limits += [] if start.slope is None else [(-STEEPEST, STEEPEST)]
        result = minimize(cost, start.vector, method="SLSQP", bounds=limits, options={"ftol": 1e-4 / total})
        return start.at(result.x, -total * result.fun)

    def _limits(self, model: _Model) -> np.ndarray:
        means, (low, high) = model.table[:, MEAN], self.bounds
        edges = np.r_[low, (means[1:] + means[:-1]) / 2, high]
        limits = np.tile(
            [[0, 0], [max(self.narrowest, 3 * BIN_SHARE), high - low], TAIL_LIMITS, STRETCH_LIMITS, *[[1e-9, 2]] * 3],
            (len(means), 1, 1),
        )
        limits[:, MEAN] = np.c_[edges[:-1], edges[1:]]
        return limits

    def misfit(self, model: _Model) -> float:
        grid = np.linspace(*self.bounds, GRID)
        cumulative = np.cumsum(model.density(grid, self.bounds))
        expected = np.interp(self.x + BIN_SHARE / 2, grid + (grid[1] - grid[0]) / 2, cumulative / cumulative[-1])
        total = self.counts.sum()
        return float(np.abs(np.cumsum(self.counts) / total - expected).max() * np.sqrt(total))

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
        errors[model.free] = np.sqrt(np.linalg.pinv(information, hermitian=True).diagonal()[: model.free.sum()].clip(0))
        return errors
