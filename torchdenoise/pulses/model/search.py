"""Finding pulses and steps: trigger, fit them all together, decide what each is, subtract, and look again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchdenoise.pulses.model.fit_quality import MISFIT_MARGIN, Quality, Tolerance, expected_misfit
from torchdenoise.pulses.model.fitted import STEP
from torchdenoise.pulses.model.hypotheses import KindContest, needless
from torchdenoise.pulses.model.joint_fit import Guess, JointFit, Solution

MAX_LOOKS = 14
MAX_STEPS = 8
# A trigger whose fit still leaves this share of it after so many looks is no pulse.
NO_PULSE, PATCHING_LOOKS = 0.3, 4
# Beside a fitted pulse the filter sees as little as this share of another one's significance.
LEAST_VISIBLE = 0.4
# A pulse moves to the next sample once it is this far off.
MOVE = 0.6
# More pulses than this within reach of one another are no pulses, and would make the system huge.
MAX_NEIGHBOURS = 80
# A trigger beside a larger one is a part of that one's misfit, unless it is this much above what is still left.
SATELLITE = 2.0
# A clipped pulse's own core may lie in its hole, so its fit is judged over this many times that length.
CLIPPED_CORES = 3


def pairs_within(here: np.ndarray, there: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Indices of all pairs less than ``reach`` apart. ``there`` must be rising."""
    low, high = np.searchsorted(there, here - reach, "right"), np.searchsorted(there, here + reach)
    first = np.repeat(np.arange(len(here)), high - low)
    return first, np.arange(len(first)) - np.repeat(np.cumsum(high - low) - high, high - low)


class Search:
    """Finds the transients of these ``signs`` above ``threshold`` σ. There is one of the ``tolerances`` per family."""

    def __init__(
        self,
        fit: JointFit,
        threshold: float,
        tolerances: Sequence[Tolerance],
        signs: tuple[int, ...] = (1, -1),
        keeps_families: bool = False,
    ) -> None:
        self.fit, self.basis, self.threshold, self.tolerances = fit, fit.basis, threshold, tolerances
        self.contest = KindContest(fit, tolerances, keeps_families)
        marks = self.basis.marks
        # After every hole there may be the tail of a pulse whose rise is not in the data.
        self.tails = np.flatnonzero(fit.good[1:] & ~fit.good[:-1]) - marks.peak - marks.decay // 2
        self.signs = signs
        self._clipped_starts, self._clipped_misfits = np.zeros(0, dtype=np.int64), np.zeros(0)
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
        lags = starts[own] - known.starts[other]
        is_beside_larger = (known.strength[other] > np.abs(sizes[own])) & (lags != 0)
        misfits = expected_misfit(known, self.tolerances)
        clipped, measured = pairs_within(known.starts, self._clipped_starts, self.basis.marks.rise + 1)
        misfits[clipped] = np.maximum(misfits[clipped], self._clipped_misfits[measured])
        left = misfits[other] * self._misfit_profile[lags + self.basis.reach]
        power = np.bincount(own, (left * is_beside_larger) ** 2, len(starts))
        return np.sqrt((self.threshold * self.fit.level.at(starts)) ** 2 + MISFIT_MARGIN**2 * power)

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
        would_cancel = (sizes[own] * known.size[other] < 0) & (known.family[other] != STEP)
        keep[own[(np.abs(starts[own] - known.starts[other]) < 2) | would_cancel]] = False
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

    def _needless(self, solution: Solution) -> np.ndarray:
        return needless(self.fit, solution, self._thresholds(solution.starts, solution.strength, solution))

    def _moves(self, solution: Solution) -> np.ndarray:
        """Return by how many samples each pulse should move. The contest places the steps."""
        moves = np.zeros(len(solution.starts), dtype=np.int64)
        for family, basis in enumerate(self.fit.model.families):
            own = solution.of_family(family, len(basis.components))
            slope, limit = own.coefficients[:, 1], max(1.0, basis.shift_unit / 2)
            delay = basis.shift_unit * slope / np.where(own.size == 0, np.inf, own.size)
            wanted = np.round(delay.clip(-limit, limit)).astype(np.int64)
            # For a sharp rise the slope misleads, so the mean shape must match the fitted pulse better once moved.
            overlaps = basis.overlaps[np.abs(wanted).clip(max=basis.reach)]
            shared = np.where(wanted[:, None] >= 0, overlaps[:, :, 0], overlaps[:, 0, :])
            is_better = np.abs((own.coefficients * shared).sum(1)) > np.abs(own.size)
            # A move must also be worth something in χ², or weak and slow pulses would wander for ever.
            is_worthwhile = (np.abs(delay) > MOVE) & (np.abs(slope) > self.fit.level.at(own.starts))
            moves[solution.family == family] = wanted * (is_better & is_worthwhile)
        return np.asarray(moves * self.fit.good[solution.starts + self.basis.marks.onset])

    def _solve(self, guess: Guess) -> Solution:
        starts, first = np.unique(guess.starts.clip(0, len(self.fit.good) - self.basis.reach), return_index=True)
        return self.fit.solve(replace(guess[first], starts=starts))

    def settled(self, guess: Guess) -> Solution:
        """Fit, move each pulse to its best sample and drop the needless ones, until nothing changes."""
        solution = self._solve(guess)
        # No pulse returns to a sample that it has left, so that none hops for ever.
        left = guess.starts[:0]
        for step in range(MAX_STEPS):
            moves = self._moves(solution) * (step < MAX_STEPS - 2)
            moves[np.isin(solution.starts + moves, left)] = 0
            left = np.r_[left, solution.starts[moves != 0]]
            keep = ~self._needless(solution)
            if keep.all() and not moves.any() and not solution.is_rough:
                break
            solution = self._solve(replace(solution.guess(), starts=solution.starts + moves)[keep])
        return solution

    def _decided(self, guess: Guess) -> tuple[Solution, np.ndarray]:
        """Return the settled fit with each transient as its likeliest kind, and the whitened residual."""
        solution = self.settled(guess)
        residual = self.fit.residual(solution)
        # One change of kind can clear the view for another, and for the place of a step.
        for _ in range(2):
            better = self.contest.improved(solution, residual)
            if better is None:
                break
            solution = self.settled(better)
            residual = self.fit.residual(solution)
        return solution, residual

    def run(self, known: Guess, looks: int = MAX_LOOKS) -> tuple[Solution, np.ndarray]:
        """From the transients known so far to all of them, and the whitened residual."""
        fit = self.fit
        solution, residual = self._decided(known)
        for look in range(looks):
            trace = fit.filtered(residual)
            fit.level = fit.level.of_broadband(residual, fit.good, trace)
            self._measure_clipped(solution, residual)
            new = Guess.of_particles(*self._proposals(trace, solution))
            if look >= PATCHING_LOOKS:
                new = new[~self._beside_misfits(new.starts, solution, residual)]
            if look == 0:
                new += self._tails(solution)
            if not len(new.starts):
                return self._above_local_noise(solution, residual, trace)
            solution, residual = self._decided(solution.guess() + new)
        return solution, residual

    def _measure_clipped(self, known: Solution, residual: np.ndarray) -> None:
        """Measure what each clipped pulse's fit leaves. No shape is learned from those, so it may be far from usual."""
        good, marks, length = self.fit.good, self.basis.marks, CLIPPED_CORES * self.basis.core[0].stop
        starts = known.starts[good[known.starts + marks.onset] & ~good[known.starts + marks.peak]]
        left = np.array([(part := residual[start : start + length]) @ part for start in starts.tolist()])
        noise = 2 * self.tolerances[0].noise * length * self.fit.level.at(starts) ** 2
        self._clipped_starts, self._clipped_misfits = starts, np.sqrt((left - noise).clip(0))

    def _tails(self, known: Solution) -> Guess:
        """Return a pulse for the tail that may follow each hole, unless one is known there."""
        taken = pairs_within(self.tails, known.starts, self.basis.marks.decay // 2 + 1)[0]
        starts = np.delete(self.tails, taken)
        return Guess.of_particles(starts, np.full(len(starts), self.threshold))

    def _beside_misfits(self, starts: np.ndarray, known: Solution, residual: np.ndarray) -> np.ndarray:
        """Around a burst, more triggers would only patch it up, for ever."""
        quality = Quality.of(self.fit, known, residual)
        is_no_pulse = quality.chi2 > (NO_PULSE * known.strength / quality.level) ** 2
        hopeless = quality.is_poor(known, self.tolerances) & is_no_pulse
        near = pairs_within(starts, known.starts[hopeless], self.basis.core[0].stop)[0]
        return np.isin(np.arange(len(starts)), near)

    def _above_local_noise(
        self, solution: Solution, residual: np.ndarray, trace: np.ndarray
    ) -> tuple[Solution, np.ndarray]:
        """A stretch that is full of pulses is quiet once they are out. A stretch of loud noise is not."""
        fit, broadband = self.fit, self.fit.level
        for _ in range(MAX_STEPS):
            fit.level = broadband.with_band(fit.good, trace)
            if not self._needless(solution).any():
                break
            solution = self.settled(solution.guess())
            residual = fit.residual(solution)
            trace = fit.filtered(residual)
        return solution, residual

    def finished(self, solution: Solution, residual: np.ndarray) -> tuple[Solution, np.ndarray]:
        """Return the result of ``run`` after the decisions that need a shape which is no longer rough."""
        solution, residual = self._without_satellites(solution, residual)
        better = self.contest.with_pairs(solution, residual, self.settled, self.threshold)
        return (solution, residual) if better is None else self._decided(better)

    def _without_satellites(self, solution: Solution, residual: np.ndarray) -> tuple[Solution, np.ndarray]:
        """Something of another shape is one poorly fitted event, not a heap of small pulses that patch it up."""
        for _ in range(MAX_STEPS):
            quality, size = Quality.of(self.fit, solution, residual), solution.strength
            left = quality.level * np.sqrt((quality.chi2 - self.tolerances[0].noise * quality.freedom).clip(0))
            left = left * quality.is_poor(solution, self.tolerances)
            own, other = pairs_within(solution.starts, solution.starts, 2 * self.basis.core[0].stop)
            is_slight = solution.significance[own] < SATELLITE * np.maximum(left[own], left[other])
            patches = own[(size[other] > size[own]) & is_slight]
            if not len(patches):
                break
            solution = self.settled(solution.guess()[~np.isin(np.arange(len(size)), patches)])
            residual = self.fit.residual(solution)
        return solution, residual
