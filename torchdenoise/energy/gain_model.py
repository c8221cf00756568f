"""The one model of the gain, and the choice of its terms.

    log(amplitude) = log(size) + Σ curve(cause) + drift(time) + Σ steps(time) + noise

It is fitted to *anchors*: events that share their size with others, because they lie in a line or are a pulser's.
Each term is kept only if it raises the likelihood by its price.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchdenoise.energy.causes import SIZES, Conditions, columns, grid_for
from torchdenoise.energy.regression import ORDERS, RESET, STEP, STRAY, Jump, Points, Regression, Solution
from torchdenoise.energy.track import FEWEST_PULSES, GainTrack

# In χ²: the price of a cause or of the drift, and that of each column of a cause.
CAUSE_PRICE, COLUMN_PRICE = 6.0, 3.0
# In χ², by kind of jump. Chance pays that once in 10⁶. Where nothing tells a step from a reset, it is a step.
JUMP_PRICES = np.array([25.0, 29.0, 25.0])
# The causes may have a column for every so many anchors.
ANCHORS_PER_COLUMN = 4
# At most this share of the anchors, and at most this many, give a jump.
JUMP_SHARE, MOST_JUMPS = 0.5, 60
# The search ends at a jump that misses its price by this much, or after so many in a row that have not paid it.
UNPROMISING, MOST_UNPAID = 17.0, 8
# In σ of the noise. The baseline shares a little of the amplitude's noise, which is no change of gain.
SHARED_NOISE = 0.5
# The drift starts with the first number of cosines. That is doubled, up to the second, while it uses this share.
FEWEST_COSINES, MOST_COSINES, USED_UP = 24, 768, 0.4
# The drift is tabulated at so many times per cosine.
TIMES_PER_COSINE = 32
# It goes on for this many usual gaps beyond the outermost anchors, and is then held.
GAPS_BEYOND = 3
# An anchor bounds a jump only if it is this likely to belong to its line.
SURE = 0.5


@dataclass(frozen=True)
class Terms:
    """The number of columns of each of the ``causes``, the ``jumps``, and whether the gain ``drifts``.

    Where that is None, the data decide.
    """

    causes: Mapping[str, int] = field(default_factory=dict)
    jumps: tuple[Jump, ...] = ()
    drifts: bool | None = None

    @property
    def price(self) -> float:
        causes = sum(CAUSE_PRICE + COLUMN_PRICE * size for size in self.causes.values())
        return float(causes + sum(JUMP_PRICES[kind] for kind, _ in self.jumps))

    def with_one_less(self) -> Iterator[Terms]:
        for cause in self.causes:
            yield replace(self, causes={own: size for own, size in self.causes.items() if own != cause})
        for jump in self.jumps:
            yield replace(self, jumps=tuple(own for own in self.jumps if own != jump))


class GainModel:
    """The ``points`` are the logarithms of the anchors' amplitudes, and ``rows`` their places among the events.

    ``resolution`` is the σ that the noise alone gives each of those logarithms.
    """

    def __init__(self, conditions: Conditions, rows: np.ndarray, points: Points, resolution: np.ndarray) -> None:
        self.conditions, self.rows, self.points, self.resolution = conditions, rows, points, resolution
        self.regressions = [Regression(points, order, FEWEST_COSINES) for order in ORDERS]
        self._columns: dict[tuple[str, int], np.ndarray] = {}

    def measured(self, cause: str) -> np.ndarray:
        return np.asarray(self.conditions.causes[cause][self.rows[self.points.weights > SURE]])

    def columns(self, cause: str, size: int) -> np.ndarray:
        """Return those of all events."""
        if (cause, size) not in self._columns:
            self._columns[cause, size] = columns(cause, size, self.conditions.causes[cause], self.measured(cause))
        return self._columns[cause, size]

    def fitted(self, terms: Terms) -> GainFit:
        """Return the fit of these terms with the likeliest drift."""
        parts = [self.columns(cause, size)[self.rows] for cause, size in terms.causes.items()]
        design = np.hstack([*parts, self.points.columns_of(terms.jumps)])
        costs = np.array([regression.costs(design) for regression in self.regressions])
        costs[:, 0] += np.inf if terms.drifts else 0
        costs[:, 1:] += np.inf if terms.drifts is False else CAUSE_PRICE
        order, strength = np.unravel_index(costs.argmin(), costs.shape)
        return GainFit(self, terms, design, self.regressions[order], int(strength), costs.min() + terms.price)

    def with_enough_cosines(self, terms: Terms) -> GainFit:
        while True:
            fit = self.fitted(terms)
            count, used = fit.regression.count, fit.regression.shares[fit.strength].sum()
            if used < USED_UP * count or count >= min(MOST_COSINES, 2 * len(self.rows)):
                return fit
            self.regressions = [Regression(self.points, order, 2 * count) for order in ORDERS]

    def likeliest(self, has_causes: bool, drifts: bool | None = None) -> GainFit:
        """Add one term at a time, the best first. Then take out those that later ones have made needless.

        Jumps are added past one that does not pay for itself, since several of them can hide each other.
        """
        best = fit = self.with_enough_cosines(Terms(drifts=drifts))
        while len(fit.terms.jumps) < len(best.terms.jumps) + MOST_UNPAID:
            trials = [own for own in self._with_a_jump(fit) if own.cost < fit.cost + UNPROMISING]
            trials += [own for own in self._with_a_cause(fit) if own.cost < fit.cost] if has_causes else []
            if not trials:
                break
            fit = min(trials, key=lambda own: own.cost)
            best = min(best, fit, key=lambda own: own.cost)
        while True:
            fit = min([best, *map(self.fitted, best.terms.with_one_less())], key=lambda own: own.cost)
            if fit is best:
                return best
            best = fit

    def _with_a_cause(self, fit: GainFit) -> Iterator[GainFit]:
        room = self.points.weights.sum() / ANCHORS_PER_COLUMN
        for cause in self.conditions.causes:
            for size in SIZES[cause]:
                causes = {**fit.terms.causes, cause: size}
                if size <= fit.terms.causes.get(cause, 0) or sum(causes.values()) > room:
                    continue
                trial = self.fitted(replace(fit.terms, causes=causes))
                if trial.cost < fit.cost and ("baseline" not in cause or trial.effect_of(cause) > SHARED_NOISE):
                    yield trial

    def _with_a_jump(self, fit: GainFit) -> Iterator[GainFit]:
        points, jumps = self.points, fit.terms.jumps
        if len(self.rows) < FEWEST_PULSES or len(jumps) >= min(MOST_JUMPS, int(JUMP_SHARE * (len(self.rows) - 1))):
            return
        # Once it has its jump, the drift can only get smoother.
        costs = fit.regression.costs_with_a_jump(fit.design, range(fit.strength, -1, -1)) + JUMP_PRICES[:, None]
        sure = np.flatnonzero(points.weights > SURE)
        costs[STEP, np.setdiff1d(np.arange(len(self.rows)), sure[1:])] = np.inf
        costs[RESET, ~points.is_pulser | points.is_pulser.all()] = np.inf
        # An odd first or last anchor may be a stray, or all that shows of a step. A particle there is taken for
        # background, and a pulse of the pulser for a step, which puts that end of the run in doubt.
        for end, step in ((sure[0], sure[:2][-1]), (sure[-1], sure[-1])):
            costs[(STRAY, end) if points.is_pulser[end] else (STEP, step)] = np.inf
        for jump in jumps:
            costs[jump] = np.inf
        if np.isfinite(costs.min()):
            kind, first = np.unravel_index(costs.argmin(), costs.shape)
            yield self.fitted(replace(fit.terms, jumps=(*jumps, (int(kind), int(first)))))


@dataclass(frozen=True)
class GainFit:
    """Gains are logarithms. The ``cost`` is minus twice the log-likelihood, with the price of the terms.

    ``strength`` is the index of the drift's among the ``regression.STRENGTHS``.
    """

    model: GainModel
    terms: Terms
    design: np.ndarray
    regression: Regression
    strength: int
    cost: float

    @property
    def drifts(self) -> bool:
        return self.strength > 0

    @cached_property
    def solution(self) -> Solution:
        return self.regression.solved(self.design, self.strength)

    @cached_property
    def slopes(self) -> dict[str, np.ndarray]:
        """Those of each cause's columns, and under ``"jumps"`` the height of each jump."""
        parts = np.split(self.solution.slopes, np.cumsum([0, *self.terms.causes.values()]))[1:]
        return dict(zip([*self.terms.causes, "jumps"], parts, strict=True))

    @property
    def is_stray(self) -> np.ndarray:
        """Marks the anchors that have a term of their own."""
        return np.isin(np.arange(len(self.design)), [first for kind, first in self.terms.jumps if kind == STRAY])

    @cached_property
    def track(self) -> GainTrack:
        """The part of the gain that follows the time."""
        points = self.model.points
        is_sure = (points.weights > SURE) & (points.is_pulser | ~self.is_stray)
        table = [self._around(*jump, np.flatnonzero(is_sure)) for jump in self.terms.jumps]
        jumps = np.c_[np.reshape(table, (-1, 2)), self.slopes["jumps"]]
        # A particle that stands apart is background, and says nothing of the gain.
        kinds = np.array([kind if kind == STEP or points.is_pulser[first] else -1 for kind, first in self.terms.jumps])
        times = points.time[is_sure]
        gap = GAPS_BEYOND * np.ptp(times) / max(1, len(times) - 1)
        grid = np.linspace(times[0] - gap, times[-1] + gap, TIMES_PER_COSINE * self.regression.count)
        drift = self.regression.cosines_at(grid) @ self.solution.cosines if self.drifts else 0 * grid
        misses = self.solution.misses[is_sure & ~self.is_stray]
        scatter = float(np.sqrt(np.mean(misses**2)))
        by_kind = (jumps[kinds == own] for own in (STEP, RESET, STRAY))
        return GainTrack(times, np.stack([grid, drift]), scatter, *by_kind)

    def _around(self, kind: int, first: int, index: np.ndarray) -> tuple[float, float]:
        """Return the times of the nearest of these anchors on the two sides of a jump."""
        points = self.model.points
        before, after = index[index < first].max(initial=0), index[index >= first + (kind == STRAY)]
        return points.time[before], points.time[after.min(initial=len(points.time) - 1)]

    @cached_property
    def events(self) -> np.ndarray:
        """Each event's gain, but for a constant. An anchor's is what the other anchors predict."""
        model = self.model
        gain = self.track.at(model.conditions.time)
        for cause, size in self.terms.causes.items():
            gain += model.columns(cause, size) @ self.slopes[cause]
        gain[model.rows] -= self.solution.pulls * ~self.is_stray
        return gain

    @property
    def offsets(self) -> np.ndarray:
        """Those of the solution, and for a stray its height."""
        offsets = self.solution.offsets.copy()
        for (kind, first), height in zip(self.terms.jumps, self.slopes["jumps"], strict=True):
            if kind == STRAY:
                offsets[first] = height
        return offsets

    def effect_of(self, cause: str) -> float:
        """Return the RMS by which one of its causes moves the anchors, in σ of the noise."""
        model, points = self.model, self.model.points
        gains = model.columns(cause, self.terms.causes[cause])[model.rows] @ self.slopes[cause]
        return float(np.linalg.norm(points.whitened(gains[:, None])) / np.linalg.norm(points.scales * model.resolution))

    def curve(self, cause: str) -> np.ndarray:
        """Return ``[2, point]``: values of one of its causes, and the gain there."""
        measured = self.model.measured(cause)
        grid = grid_for(cause, measured)
        return np.stack([grid, columns(cause, self.terms.causes[cause], grid, measured) @ self.slopes[cause]])
