"""What a transient is: a pulse of one family or another, a step, a part of its neighbour, or nothing.

Every choice compares the χ² of the joint fit, which is −2 times the log-likelihood, and charges a price for the less
usual reading. Here a ``gain`` is the χ² that a fit explains.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, permutations

import numpy as np
from scipy import fft

from torchdenoise.pulses.model.fit_quality import Quality, Tolerance, expected_misfit
from torchdenoise.pulses.model.fitted import STEP
from torchdenoise.pulses.model.joint_fit import RIDGE, Guess, JointFit, Solution, prior_rows, projections
from torchdenoise.pulses.model.shape import cropped
from torchdenoise.sources import evenly

# In χ², the price of any reading but a particle's pulse. Noise pays it for one pulse in a thousand at most.
PRICE = 10.0
# A pulse is tried as a step if it shows this share of what a step in its place would leave.
STEP_HINT = 0.25
# In σ: below this size, a pulse may not show which of two similar families it belongs to.
FAINT = 100.0
# A step must keep this share of its highest excursion. Otherwise its edge is only standing in for a fast pulse.
LEAST_KEPT_SHARE = 0.5
# Pulses that are not found yet can pass for a step. So a step must gain this share of the χ² that it leaves behind.
UNEXPLAINED = 0.5
# Two pulses are tried as a pair of steps within this many widths, and with sizes within this factor. That is done only
# where there are other steps. At most this many pairs of each sort are tried in a chunk.
PAIR_WIDTHS, PAIR_FACTOR, MOST_PAIRS = 8, 2.5, 20
# Two pulses whose filtered shapes overlap by more than this share can each take the other's place.
INTERCHANGEABLE = 0.5


def needless(fit: JointFit, solution: Solution, thresholds: np.ndarray) -> np.ndarray:
    """Mark the transients without which χ² rises by less than the square of their threshold.

    Of two that share one pulse between them, only the weaker is marked. The other is then the whole pulse.
    """
    basis, score = fit.basis, solution.significance / thresholds
    gaps, strength = np.diff(solution.starts), solution.strength
    weak = score < 1
    rivals = (basis.side_lobes[gaps.clip(max=basis.reach)] > INTERCHANGEABLE) & weak[:-1] & weak[1:]
    weak[:-1] &= ~(rivals & (score[:-1] > score[1:]))
    weak[1:] &= ~(rivals & (score[:-1] <= score[1:]))
    # Two pulses of opposite signs within one rise only bend a single pulse into another shape.
    are_pulses = (solution.family[:-1] != STEP) & (solution.family[1:] != STEP)
    cancelling = are_pulses & (gaps <= basis.marks.rise) & (solution.size[:-1] * solution.size[1:] < 0)
    weak[np.flatnonzero(cancelling) + (strength[:-1] > strength[1:])[cancelling]] = True
    return weak


@dataclass(frozen=True)
class _Reading:
    """One kind of transient, fitted alone from the sample ``start`` on. ``gain`` is the χ² that it explains."""

    family: int
    start: int
    coefficients: np.ndarray
    gain: float


class KindContest:
    """Fits a doubtful transient as every kind, with its neighbours held as they are, and takes the likeliest.

    With ``keeps_families``, a pulse stays in its family. New families then learn from their own pulses alone.
    """

    def __init__(self, fit: JointFit, tolerances: Sequence[Tolerance], keeps_families: bool = False) -> None:
        self.fit, self.model, self.tolerances, self.keeps_families = fit, fit.model, tolerances, keeps_families
        self.slack = 2 + max(own.marks.rise for own in self.model.families)
        self._confirmed: set[tuple[int, int, int]] = set()

    def improved(self, solution: Solution, residual: np.ndarray) -> Guess | None:
        """Return the transients with each as its likeliest kind, or None if all are that already."""
        guess, misfits = solution.guess(), expected_misfit(solution, self.tolerances)
        has_changed = False
        for row in np.flatnonzero(self._doubtful(solution, residual, misfits)).tolist():
            start, family = int(solution.starts[row]), int(solution.family[row])
            # A verdict stands until the χ² that is left around the transient has changed by about an eighth.
            around = residual[start : start + self.model.reach]
            state = start, family, round(8 * np.log1p(around @ around))
            if state in self._confirmed:
                continue
            best = self._likeliest(solution, row, residual, float(misfits[row]))
            if best.family == family and (family != STEP or best.start == start):
                self._confirmed.add(state)
                continue
            size = np.linalg.norm(best.coefficients) if best.family == STEP else best.coefficients[0]
            guess.starts[row], guess.sizes[row], guess.family[row] = best.start, size, best.family
            has_changed = True
        return guess if has_changed else None

    def _doubtful(self, solution: Solution, residual: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        """Mark the transients whose residual points to another kind. That spares most of them the contest."""
        fit, model = self.fit, self.model
        level = fit.level.at(solution.starts)
        lasting = projections(residual, solution.starts, model.step.whitened[:1])[:, 0]
        # The last entry is for the steps themselves, which are always tried again.
        expected = np.array([*map(self._left_by_step, range(len(model.families))), 0.0])
        hints_at_step = np.abs(lasting) > np.maximum(STEP_HINT * expected[solution.family] * solution.strength, level)
        doubtful = hints_at_step & (lasting * solution.size * model.main.shape.sign > 0)
        doubtful |= solution.family == STEP
        if len(model.families) > 1 and not self.keeps_families:
            for family, basis in enumerate(model.families):
                left = (projections(residual, solution.starts, basis.whitened) ** 2).sum(1) + solution.penalty
                doubtful |= (left > PRICE * level**2 + misfits**2 + len(basis.whitened)) & (solution.family != family)
            # A faint pulse fits any family, and then belongs to the particles'.
            doubtful |= (solution.family > 0) & (solution.strength < FAINT * level)
        # Without its rise and its peak, the tail of one kind looks like that of any other.
        marks = model.main.marks
        return np.asarray(doubtful & fit.good[solution.starts + marks.onset] & fit.good[solution.starts + marks.peak])

    def _left_by_step(self, family: int) -> float:
        """Return the lasting part that is left of a step which is fitted as a pulse of size 1."""
        pulse, step = self.model.families[family].whitened[:2], self.model.step
        fitted = pulse @ step.sharp_step
        return float(abs((step.sharp_step - fitted @ pulse) @ step.whitened[0]) / np.linalg.norm(fitted))

    def with_pairs(
        self, solution: Solution, residual: np.ndarray, settle: Callable[[Guess], Solution], threshold: float
    ) -> Guess | None:
        """Return the transients with pairs wherever those are likelier, or None if nowhere.

        These are the readings that no change of one transient at a time leads to. ``settle`` fits each of them.
        """
        guess, has_changed = solution.guess(), False
        for rows, pairs in chain(self._step_pairs(solution, residual), self._mixed_pairs(solution, residual)):
            around = np.abs(guess.starts - solution.starts[rows[0]]) < 2 * self.model.reach
            others = guess[around & ~np.isin(guess.starts, solution.starts[rows])]
            fits = [settle(guess[around]), *(settle(others + pair) for pair in pairs)]
            level = self.fit.level.at(solution.starts[rows[:1]])[0]
            prices = [threshold**2 * len(own.starts) + PRICE * np.count_nonzero(own.family) for own in fits]
            if best := int(np.argmax([own.gain for own in fits] - level**2 * np.array(prices))):
                guess, has_changed = guess[~around] + fits[best].guess(), True
        return guess if has_changed else None

    def _step_pairs(self, solution: Solution, residual: np.ndarray) -> Iterator[tuple[list[int], list[Guess]]]:
        """Offer two steps for two pulses of opposite signs, since a baseline may jump and soon jump back."""
        starts, size, is_pulse, marks = solution.starts, solution.size, solution.family != STEP, self.model.main.marks
        for row in evenly(np.flatnonzero(is_pulse & (size < 0)), MOST_PAIRS).tolist() if not is_pulse.all() else ():
            is_near = np.abs(starts - starts[row]) < PAIR_WIDTHS * (marks.rise + marks.decay)
            is_alike = (size > -size[row] / PAIR_FACTOR) & (size < -size[row] * PAIR_FACTOR)
            for partner in np.flatnonzero(is_pulse & is_near & is_alike).tolist():
                edges = np.array([self._step_start(solution, own, residual) for own in (row, partner)])
                yield [row, partner], [Guess(edges, np.abs(size[[row, partner]]), np.full(2, STEP))]

    def _mixed_pairs(self, solution: Solution, residual: np.ndarray) -> Iterator[tuple[list[int], list[Guess]]]:
        """Offer two pulses of different families, close together, for each pulse that is poorly fitted."""
        if len(self.model.families) == 1 or self.keeps_families:
            return
        is_poor = Quality.of(self.fit, solution, residual).is_poor(solution, self.tolerances)
        rise, orders = self.model.main.marks.rise, list(permutations(range(len(self.model.families)), 2))
        for row in evenly(
            np.flatnonzero(is_poor & (solution.family != STEP) & (solution.size > 0)), MOST_PAIRS
        ).tolist():
            rows = np.flatnonzero(np.abs(solution.starts - solution.starts[row]) <= 2 * rise)
            if solution.strength[rows].max() == solution.strength[row]:
                starts, sizes = solution.starts[row] + np.array([0, rise // 2 + 1]), np.full(2, solution.size[row] / 2)
                yield [row, *rows.tolist()], [Guess(starts, sizes, np.array(order)) for order in orders]

    def _step_start(self, solution: Solution, row: int, residual: np.ndarray) -> int:
        signal, first = self._alone(solution, row, residual)
        return first + self._best_lag(signal, STEP)

    def _alone(self, solution: Solution, row: int, residual: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the whitened data around one transient without all the others, and the sample at which they begin."""
        start, reach = int(solution.starts[row]), self.model.reach
        first = max(0, start - self.slack)
        signal = residual[first : start + self.slack + reach].copy()
        signal[start - first :][:reach] += self.fit.whitened_fit(
            start, int(solution.family[row]), solution.coefficients[row]
        )
        return signal, first

    def _likeliest(self, solution: Solution, row: int, residual: np.ndarray, misfit: float) -> _Reading:
        fit, start, family = self.fit, int(solution.starts[row]), int(solution.family[row])
        signal, first = self._alone(solution, row, residual)
        level = float(fit.level.at(np.array([start]))[0])
        price = PRICE * level**2
        families = [family] if self.keeps_families and family != STEP else range(len(self.model.families))
        readings = [self._fitted(signal, first, own, level, self._best_lag(signal, own)) for own in families]
        if fit.is_broken(np.array([start]))[0]:
            # The search for the lag does not know of holes, so the present start is tried too.
            readings += [self._fitted(signal, first, own, level, start - first) for own in families]
        # While a shape is rough, another family's may fit its pulses better by what that roughness leaves.
        pulse = max(readings, key=lambda own: own.gain - price * (own.family != 0) + misfit**2 * (own.family == family))
        step = self._fitted(signal, first, STEP, level, self._best_lag(signal, STEP))
        # The pulse gets the step's free edge too, so that only what comes after the rise decides.
        advantage = step.gain - self._fitted(signal, first, pulse.family, level, pulse.start - first, step).gain
        samples = int(fit.good[first : first + len(signal)].sum())
        noise = self.tolerances[0].noise * level**2 * (samples + 3 * np.sqrt(2 * samples))
        unexplained = max(0.0, signal @ signal - step.gain - noise)
        course = step.coefficients @ self.model.step.components
        is_lasting = abs(course[-1]) > LEAST_KEPT_SHARE * np.abs(course).max()
        return step if is_lasting and advantage > price + UNEXPLAINED * unexplained else pulse

    def _fitted(
        self, signal: np.ndarray, first: int, family: int, level: float, lag: int, edge_of: _Reading | None = None
    ) -> _Reading:
        """Fit one kind ``lag`` samples into a whitened signal that begins at the sample ``first``."""
        columns = cropped(self.fit.columns(first + lag, family), -lag, len(signal) - lag)
        size = np.linalg.norm(columns @ signal) if family == STEP else columns[0] @ signal
        size /= max(float(columns[0] @ columns[0]), RIDGE)
        prior = level * prior_rows(*self.model[family].expected(np.array([size])))[0]
        if edge_of is not None:
            offset = edge_of.start - first
            edge = cropped(self.fit.columns(edge_of.start, STEP)[1:], -offset, len(signal) - offset)
            columns, prior = np.vstack([columns, edge]), np.pad(prior, ((0, 0), (0, len(edge))))
        projected = columns @ signal
        coefficients = np.linalg.solve(columns @ columns.T + prior.T @ prior + RIDGE * np.eye(len(columns)), projected)
        return _Reading(family, first + lag, coefficients, float(coefficients @ projected))

    def _best_lag(self, signal: np.ndarray, family: int) -> int:
        whitened = self.model[family].whitened
        size = fft.next_fast_len(len(signal), real=True)
        spectra = fft.rfft(whitened if family == STEP else whitened[:1], size)
        matches = fft.irfft(fft.rfft(signal, size) * spectra.conj(), size)[:, : len(signal) - self.model.reach + 1]
        return int((matches**2).sum(0).argmax())
