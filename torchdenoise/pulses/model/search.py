"""Finding pulses: trigger, fit them all together, subtract, and look again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdenoise.pulses.model.joint_fit import JointFit, Solution, projections
from torchdenoise.spectral.robust import local_spreads, robust_spread

MAX_LOOKS = 14
MAX_STEPS = 8
# A trigger whose fit still leaves this share of it after so many looks is no pulse.
NO_PULSE, PATCHING_LOOKS = 0.3, 4
# The noise's level is followed over this many pulse widths, where chance alone raises it by up to this factor.
LOUDNESS_DECAYS, CHANCE_LOUDNESS = 16, 1.3
# Beside a fitted pulse the filter sees as little as this share of another one's significance.
LEAST_VISIBLE = 0.4
# A pulse moves to the next sample once it is this far off.
MOVE = 0.6
# More pulses than this within reach of one another are no pulses, and would make the system huge.
MAX_NEIGHBOURS = 80
# A pulse may miss the shape by this many times what the typical one does.
MISFIT_MARGIN = 3.0
# In σ of the χ² distribution, whose tail is longer than a Gaussian's.
CHI2_MARGIN = 7.0
# A trigger beside a larger one is a part of that one's misfit, unless it is this much above what is still left.
SATELLITE = 2.0


def pairs_within(here: np.ndarray, there: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices of all pairs less than ``reach`` apart. ``there`` must be rising."""
    low, high = np.searchsorted(there, here - reach, "right"), np.searchsorted(there, here + reach)
    first = np.repeat(np.arange(len(here)), high - low)
    return first, np.arange(len(first)) - np.repeat(np.cumsum(high - low) - high, high - low)


@dataclass(frozen=True)
class Tolerance:
    """How far real pulses and real noise miss the model.

    Attributes:
        misfit: The share of a typical large pulse that its fit leaves.
        noise: χ² per degree of freedom, for pulses that are too small to leave anything.
    """

    misfit: float = 0.0
    noise: float = 1.0


@dataclass(frozen=True)
class Quality:
    """Per pulse. ``chi2`` is of the smooth part of what is left of its core, and ``energy`` of all of that."""

    chi2: np.ndarray
    freedom: int
    energy: np.ndarray
    samples: int

    @classmethod
    def of(cls, fit: JointFit, solution: Solution, residual: np.ndarray) -> Quality:
        core, curves = fit.basis.core
        chi2 = (projections(residual, solution.starts, curves) ** 2).sum(1) + solution.penalty
        energy = np.array([(part := residual[start : start + core.stop]) @ part for start in solution.starts.tolist()])
        return cls(chi2, len(curves), energy, core.stop)

    def is_poor(self, sizes: np.ndarray, tolerance: Tolerance) -> np.ndarray:
        allowed = (MISFIT_MARGIN * tolerance.misfit * sizes) ** 2
        smooth = tolerance.noise * (self.freedom + CHI2_MARGIN * np.sqrt(2 * self.freedom))
        # The level of broadband noise wanders, so only a doubling counts.
        rough = 2 * tolerance.noise * (self.samples + CHI2_MARGIN * np.sqrt(self.samples / 2))
        return np.asarray((self.chi2 > smooth + allowed) | (self.energy > rough + allowed))


class Search:
    """Pulses of these ``signs`` above ``threshold`` σ."""

    def __init__(self, fit: JointFit, threshold: float, tolerance: Tolerance, signs: tuple[int, ...] = (1, -1)) -> None:
        self.fit, self.basis, self.threshold, self.tolerance = fit, fit.basis, threshold, tolerance
        marks = self.basis.marks
        # After every hole there may be the tail of a pulse whose rise is not in the data.
        self.tails = np.flatnonzero(fit.good[1:] & ~fit.good[:-1]) - marks.peak - marks.decay // 2
        self._block = LOUDNESS_DECAYS * (marks.rise + marks.decay)
        self._loudness = np.ones(len(fit.good) // self._block + 1)
        self.signs = signs
        self._tried: dict[int, float] = {}

    @cached_property
    def _misfit_profile(self) -> np.ndarray:
        """At each lag from ``-reach`` on, how much of a pulse's misfit can pass for another pulse."""
        basis, marks = self.basis, self.basis.marks
        height = np.sqrt(np.maximum.accumulate(np.abs(basis.shape.mean[: marks.peak : -1]))[::-1])
        after = np.r_[np.ones(marks.rise), height, np.zeros(basis.reach)][: basis.reach + 1]
        return np.r_[basis.side_lobes[:0:-1], np.maximum(after, basis.side_lobes)]

    def _thresholds(self, starts: np.ndarray, sizes: np.ndarray, known: Solution) -> np.ndarray:
        """Higher in a stretch of louder noise, and beside a larger pulse by what that one may leave."""
        own, other = pairs_within(starts, known.starts, self.basis.reach)
        lags, larger = starts[own] - known.starts[other], np.abs(known.size[other])
        left = larger * self._misfit_profile[lags + self.basis.reach] * ((larger > np.abs(sizes[own])) & (lags != 0))
        power = np.bincount(own, left**2, len(starts))
        return np.sqrt(
            (self.threshold * self._loudness[starts // self._block]) ** 2
            + (MISFIT_MARGIN * self.tolerance.misfit) ** 2 * power
        )

    def _visibility(self, starts: np.ndarray, known: Solution) -> np.ndarray:
        """The filter's σ in the residual, which is low where the known pulses' fits have taken up the noise."""
        own, other = pairs_within(starts, known.starts, self.basis.reach)
        lags, overlaps = starts[own] - known.starts[other], self.basis.overlaps
        shared = np.where(lags[:, None] >= 0, overlaps[np.abs(lags), :, 0], overlaps[np.abs(lags), 0, :])
        freedom = 1 / (1 + self.basis.expected(known.size)[1][other] ** -2.0)
        left = np.log((1 - (shared**2 * freedom).sum(1)).clip(1e-9))
        return np.exp(np.bincount(own, left, len(starts)) / 2).clip(LEAST_VISIBLE)

    def _peaks(self, trace: np.ndarray) -> Iterator[np.ndarray]:
        """Local extremes that could be pulses, of one sign and then of the other."""
        width = max(1, int((self.basis.side_lobes > 0.9).sum()))
        cells = trace[: len(trace) // width * width].reshape(-1, width)
        least = LEAST_VISIBLE * self.threshold
        for sign in self.signs:
            high = np.unique(np.flatnonzero(cells > least if sign > 0 else cells < -least) // width)
            high = high[(high > 0) & (high < len(cells) - 1)]
            before, own, after = (sign * cells[high + step] for step in (-1, 0, 1))
            top = own.max(1)
            yield (high * width + own.argmax(1))[(top >= before.max(1)) & (top > after.max(1))]

    def _proposals(self, trace: np.ndarray, known: Solution) -> tuple[np.ndarray, np.ndarray]:
        basis = self.basis
        starts = np.sort(np.concatenate(list(self._peaks(trace))))
        starts = starts[self.fit.good[starts + basis.marks.onset] | self.fit.good[starts + basis.marks.peak]]
        sizes = trace[starts] / self._visibility(starts, known)
        keep = np.abs(sizes) > self._thresholds(starts, sizes, known)
        own, other = pairs_within(starts, known.starts, basis.marks.rise + 2)
        keep[own[(np.abs(starts[own] - known.starts[other]) < 2) | (sizes[own] * known.size[other] < 0)]] = False
        keep &= np.array([self._is_news(*pair) for pair in zip(starts.tolist(), sizes.tolist(), strict=True)], bool)
        starts, sizes = starts[keep], sizes[keep]
        # What a larger proposal could account for waits until that one has been subtracted.
        own, other = pairs_within(starts, starts, basis.reach)
        lobes = 1.5 * basis.side_lobes[np.abs(starts[own] - starts[other])] + 0.02
        keep = np.ones(len(starts), dtype=bool)
        keep[own[np.abs(sizes[own]) < np.abs(sizes[other]) * lobes.clip(max=1)]] = False
        crowd = sum(
            np.bincount(pairs_within(starts, s, basis.reach)[0], minlength=len(starts))
            for s in (known.starts, starts[keep])
        )
        keep &= crowd <= 2 * MAX_NEIGHBOURS
        self._tried.update(zip(starts[keep].tolist(), sizes[keep].tolist(), strict=True))
        return starts[keep], sizes[keep]

    def _is_news(self, start: int, size: float) -> bool:
        """A trigger that the joint fit has turned down is tried again only once its surroundings have changed."""
        return abs(self._tried.get(start, 0.0) / size - 1) > 0.2

    def _redundant(self, solution: Solution) -> np.ndarray:
        """Pulses that the others make needless. Of two that share one pulse between them, only the weaker."""
        score = solution.significance / self._thresholds(solution.starts, solution.size, solution)
        gaps, larger = np.diff(solution.starts), np.abs(solution.size)
        cancelling = (gaps <= self.basis.marks.rise) & (solution.size[:-1] * solution.size[1:] < 0)
        weak = score < 1
        rivals = (self.basis.side_lobes[gaps.clip(max=self.basis.reach)] > 0.5) & weak[:-1] & weak[1:]
        weak[:-1] &= ~(rivals & (score[:-1] > score[1:]))
        weak[1:] &= ~(rivals & (score[:-1] <= score[1:]))
        weak[np.flatnonzero(cancelling) + (larger[:-1] > larger[1:])[cancelling]] = True
        return weak

    def _is_better(self, solution: Solution, moves: np.ndarray) -> np.ndarray:
        """Whether the mean shape matches each fitted pulse better once moved. For a sharp rise the slope misleads."""
        overlaps, lags = self.basis.overlaps, np.abs(moves).clip(max=self.basis.reach)
        shared = np.where(moves[:, None] >= 0, overlaps[lags, :, 0], overlaps[lags, 0, :])
        return np.asarray(np.abs((solution.coefficients * shared).sum(1)) > np.abs(solution.size))

    def _solve(self, starts: np.ndarray, sizes: np.ndarray) -> Solution:
        starts, first = np.unique(starts.clip(0, len(self.fit.good) - self.basis.reach), return_index=True)
        return self.fit.solve(starts, sizes[first])

    def settled(self, starts: np.ndarray, sizes: np.ndarray) -> Solution:
        """Fit, move each pulse to its best sample and drop the needless ones, until nothing changes."""
        solution, limit = self._solve(starts, sizes), max(1.0, self.basis.shift_unit / 2)
        # No pulse returns to a sample that it has left, so that none hops for ever.
        left = starts[:0]
        for step in range(MAX_STEPS):
            size = solution.size
            delay = self.basis.shift_unit * solution.coefficients[:, 1] / np.where(size == 0, np.inf, size)
            # A move must also be worth something in χ², or weak and slow pulses would wander for ever.
            moving = (np.abs(delay) > MOVE) & (np.abs(solution.coefficients[:, 1]) > 1)
            moving &= self.fit.good[solution.starts + self.basis.marks.onset] & (step < MAX_STEPS - 2)
            moves = np.round(delay.clip(-limit, limit)).astype(np.int64)
            moving &= self._is_better(solution, moves) & ~np.isin(solution.starts + moves, left)
            left = np.r_[left, solution.starts[moving]]
            keep = ~self._redundant(solution)
            if keep.all() and not moving.any() and not solution.is_rough:
                break
            solution = self._solve((solution.starts + moves * moving)[keep], size[keep])
        return solution

    def run(self, starts: np.ndarray, sizes: np.ndarray, looks: int = MAX_LOOKS) -> tuple[Solution, np.ndarray]:
        """From the pulses known so far to all of them, and the whitened residual."""
        solution = self.settled(starts, sizes)
        residual = self.fit.residual(solution)
        for look in range(looks):
            trace = self.fit.filtered(residual)
            new, heights = self._proposals(trace, solution)
            if look >= PATCHING_LOOKS:
                fresh = ~self._beside_misfits(new, solution, residual)
                new, heights = new[fresh], heights[fresh]
            if look == 0:
                tails = self.tails[
                    ~np.isin(
                        np.arange(len(self.tails)),
                        pairs_within(self.tails, solution.starts, self.basis.marks.decay // 2 + 1)[0],
                    )
                ]
                new, heights = np.r_[new, tails], np.r_[heights, np.full(len(tails), self.threshold)]
            if not len(new):
                break
            solution = self.settled(np.r_[solution.starts, new], np.r_[solution.size, heights])
            residual = self.fit.residual(solution)
        else:
            return solution, residual
        return self._above_local_noise(solution, residual, trace)

    def _beside_misfits(self, starts: np.ndarray, known: Solution, residual: np.ndarray) -> np.ndarray:
        """Around a step or a burst, more triggers would only patch it up, for ever."""
        quality = Quality.of(self.fit, known, residual)
        hopeless = quality.is_poor(known.size, self.tolerance) & (quality.chi2 > (NO_PULSE * known.size) ** 2)
        near = pairs_within(starts, known.starts[hopeless], self.basis.core[0].stop)[0]
        return np.isin(np.arange(len(starts)), near)

    def _above_local_noise(
        self, solution: Solution, residual: np.ndarray, trace: np.ndarray
    ) -> tuple[Solution, np.ndarray]:
        """A stretch that is full of pulses is quiet once they are out. A stretch of loud noise is not."""
        for _ in range(MAX_STEPS):
            step = max(1, len(trace) // 2**14)
            usual = CHANCE_LOUDNESS * max(1, robust_spread(trace[::step][self.fit.good[: len(trace) : step]]))
            self._loudness = local_spreads(trace, self._block, usual) / usual
            if not self._redundant(solution).any():
                break
            solution = self.settled(solution.starts, solution.size)
            residual = self.fit.residual(solution)
            trace = self.fit.filtered(residual)
        return solution, residual

    def without_satellites(self, solution: Solution, residual: np.ndarray) -> tuple[Solution, np.ndarray]:
        """Something of another shape is one poorly fitted event, not a heap of small pulses that patch it up."""
        for _ in range(MAX_STEPS):
            quality, strength = Quality.of(self.fit, solution, residual), solution.significance
            left = np.sqrt((quality.chi2 - self.tolerance.noise * quality.freedom).clip(0))
            left = left * quality.is_poor(solution.size, self.tolerance)
            own, other = pairs_within(solution.starts, solution.starts, 2 * self.basis.core[0].stop)
            size = np.abs(solution.size)
            patches = own[(size[other] > size[own]) & (strength[own] < SATELLITE * np.maximum(left[own], left[other]))]
            if not len(patches):
                break
            keep = ~np.isin(np.arange(len(strength)), patches)
            solution = self.settled(solution.starts[keep], solution.size[keep])
            residual = self.fit.residual(solution)
        return solution, residual
