"""Following the gain through a run with a pulser's pulses: a smooth drift, with steps.

The drift is a smoothing spline, whose slope takes a random walk. A step is one more term, and so is a stray pulse,
which stands apart from both its neighbours. The likelihood decides how smooth the drift is, and which terms there are.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

# The drift is tried with these numbers of pulses as its smoothing length.
SMOOTHINGS = np.geomspace(0.3, 300, 16)
# In χ², the price of a step or of a stray pulse. Chance pays it once in 10⁶.
PRICE = 25.0
# At most this share of the pulses, and at most this many, give such a term.
TERM_SHARE, MOST_TERMS = 0.5, 60
# The search ends at a term that misses its price by this share, or after so many in a row that have not paid it.
UNPROMISING, MOST_UNPAID = 0.7, 8
# With fewer pulses, nothing tells which of two that disagree is right.
FEWEST_PULSES = 4
# Beyond the outermost pulses the gain is held. That is in doubt if its drift would move it by this share.
UNSEEN_DRIFT = 0.003
# More pulses than this are followed in groups, since the work grows with the cube of their number.
MOST_POINTS = 600


@dataclass(frozen=True)
class GainTrack:
    """Gains are logarithms, and times may have any unit.

    Attributes:
        times, drift: The smooth part of the gain at each pulse.
        scatter: The RMS by which the pulses miss what the others predict.
        cost: Minus twice the log-likelihood, with the price of the terms. It compares two tracks of the same pulses.
        steps, strays: ``[term, 3]``: the times of the pulses before and after each, and its height.
    """

    times: np.ndarray
    drift: np.ndarray
    scatter: float
    cost: float = 0.0
    steps: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    strays: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))

    @classmethod
    def of(cls, times: np.ndarray, gains: np.ndarray, noise: np.ndarray, most_excess: float = np.inf) -> GainTrack:
        """Follow one or more pulses, which must be in order of time.

        Args:
            noise: The σ of each one's gain.
            most_excess: The largest factor on its square that may be put down to the pulser's own jitter.
        """
        if len(times) < FEWEST_PULSES:
            return cls(times, gains, float(gains.std(ddof=1)) if len(times) > 1 else 0.0)
        groups = np.array_split(np.arange(len(times)), min(len(times), MOST_POINTS))
        middles, medians = (np.array([np.median(values[rows]) for rows in groups]) for values in (times, gains))
        errors = np.array(
            [np.median(noise[rows]) * np.sqrt((np.pi / 2) ** (len(rows) > 2) / len(rows)) for rows in groups]
        )
        fit = _Drift(middles, medians, errors, most_excess)
        terms, smoothing, cost = fit.likeliest()
        drift, heights, misses = fit.solved(terms, smoothing)
        # A step may lie anywhere within the two groups beside it.
        before = times[[groups[point][0] for point in fit.before[terms]]]
        after = times[[groups[point][-1] for point in fit.after[terms]]]
        found, is_step = np.stack([before, after, heights], axis=1), fit.is_step[terms]
        scatter = float(np.sqrt(np.mean(misses**2) * len(times) / len(groups)))
        return cls(middles, drift, scatter, cost, found[is_step], found[~is_step])

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the gain at these times. Between the two pulses beside a step, it is that of the nearer one."""
        has_passed = times[:, None] > self.steps[:, :2].mean(1)
        return np.asarray(np.interp(times, self.times, self.drift) + has_passed @ self.steps[:, 2])

    @property
    def in_doubt(self) -> np.ndarray:
        """``[span, 2]``: the times at which the gain is not known.

        Those are the gap of each step, and the gaps beside a stray pulse. Only a stray that is high and alone is
        harmless, since a particle under it explains that.
        """
        starts, stops, heights = self.strays.T
        is_alone = ((starts[:, None] < stops) & (starts < stops[:, None])).sum(1) == 1
        spans = np.concatenate([self.steps, self.strays[~is_alone | (heights < 0)]])[:, :2]
        # After a step at either end, the gain would rest on one odd pulse.
        spans[spans[:, 0] <= self.times[0], 0] = -np.inf
        spans[spans[:, 1] >= self.times[-1], 1] = np.inf
        return spans

    def spans_in_doubt(self, end: int) -> np.ndarray:
        """Return ``in_doubt`` as spans of samples up to the ``end``.

        The time before the first pulse and after the last one is added if the gain is drifting fast there.
        """
        spans = [self.in_doubt]
        if len(self.times) >= FEWEST_PULSES:
            slopes = np.abs(np.diff(self.drift) / np.diff(self.times))[[0, -1]]
            beyond = np.array([[-np.inf, self.times[0]], [self.times[-1], np.inf]])
            spans.append(beyond[slopes * [self.times[0], end - self.times[-1]] > UNSEEN_DRIFT])
        # The two pulses beside a step are themselves in no doubt.
        return np.asarray((np.concatenate(spans) + [1, 0]).clip(0, end).astype(np.int64))

    def notes(self) -> list[str]:
        """Return what a user should know of the steps and of the stray pulses."""
        notes = []
        if count := len(self.steps):
            notes.append(
                f"The pulser shows {count} step{'s' * (count > 1)} of the gain, of up to {_largest(self.steps)}, which "
                "the energies follow. Events between the two pulses beside a step have the flag gain and are not "
                "usable, and that time is not counted as live."
            )
        if count := len(self.strays):
            notes.append(
                f"{count} of the pulser's pulses stand{'s' * (count == 1)} apart from the others, by up to "
                f"{_largest(self.strays)}. A single high one is put down to a particle under it. Beside any other, the "
                "gain may have moved, so the events have the flag gain and are not usable."
            )
        return notes


def _largest(terms: np.ndarray) -> str:
    return f"{np.expm1(terms[np.abs(terms[:, 2]).argmax(), 2]):+.2%}"


class _Drift:
    """The gains in σ, on the modes of the spline's curvature, where the drift and the noise are both independent.

    The possible terms are a step in each gap, and each pulse but the outermost two as a stray.

    Attributes:
        shapes: ``[pulse, term]``: what each term adds to each pulse.
        is_step, before, after: For each term, its kind, and the nearest pulses on its two sides.
    """

    def __init__(self, times: np.ndarray, gains: np.ndarray, noise: np.ndarray, most_excess: float) -> None:
        count = len(times)
        self.gains, self.noise, self.most_excess = gains, noise, most_excess
        gaps = (np.diff(times) / np.median(np.diff(times)).clip(1e-9)).clip(1e-3)
        slopes = np.diff(np.eye(count), axis=0) / gaps[:, None]
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None] * (noise / np.median(noise))
        # A straight line costs nothing, so its two modes are left out.
        _, roots, self.modes = np.linalg.svd(bends, full_matrices=False)
        self.stiffness = roots**2
        self.shapes = np.hstack([np.tri(count, count - 1, -1), np.eye(count)[:, 1:-1]])
        self.is_step = np.arange(self.shapes.shape[1]) < count - 1
        self.before = np.r_[np.arange(count - 1), np.arange(count - 2)]
        self.after = self.before + np.where(self.is_step, 1, 2)
        self.data = self.modes @ (gains / noise)
        self.terms = self.modes @ (self.shapes / noise[:, None])

    def _weights(self, smoothing: float) -> np.ndarray:
        """Return the share of each mode's variance that is noise, and not drift."""
        return np.asarray(1 / (1 + 1 / (smoothing**4 * self.stiffness)))

    def _costs(self, chosen: list[int], smoothing: float) -> tuple[float, np.ndarray]:
        """Return the cost with the ``chosen`` terms, and that with each further one."""
        weights = self._weights(smoothing)
        columns = np.c_[self.data, self.terms] * np.sqrt(weights)[:, None]
        known = np.linalg.qr(columns[:, 1:][:, chosen])[0]
        columns -= known @ (known.T @ columns)
        left, others, freedom = columns[:, 0], columns[:, 1:], len(weights)
        explained = (left @ others) ** 2 / ((others**2).sum(0) + 1e-9 / np.median(self.noise) ** 2)
        chi2 = (left @ left - np.r_[0, explained]).clip(0)
        # A pulser may jitter by more than the noise, but not by less.
        excess = (chi2 / freedom).clip(1, self.most_excess)
        costs = chi2 / excess + freedom * np.log(excess) - np.log(weights).sum() + PRICE * len(chosen)
        return float(costs[0]), costs[1:] + PRICE

    def likeliest(self) -> tuple[list[int], float, float]:
        """Return the terms, the smoothing and their cost.

        Terms are added past one that does not pay for itself, since several of them can hide each other.
        """
        chosen: list[int] = []
        best, unpaid = (list(chosen), SMOOTHINGS[-1], np.inf), 0
        for _ in range(1 + min(MOST_TERMS, int(TERM_SHARE * (len(self.gains) - 1)))):
            costs, further = zip(*(self._costs(chosen, smoothing) for smoothing in SMOOTHINGS), strict=True)
            unpaid += 1
            if min(costs) < best[2]:
                best, unpaid = (list(chosen), SMOOTHINGS[int(np.argmin(costs))], min(costs)), 0
            if np.min(further) > min(costs) + UNPROMISING * PRICE or unpaid >= MOST_UNPAID:
                break
            chosen.append(int(np.min(further, axis=0).argmin()))
        return best

    def solved(self, chosen: list[int], smoothing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the drift, the height of each term, and by how much each pulse misses what the others predict."""
        weights, terms = self._weights(smoothing), self.terms[:, chosen]
        heights = np.linalg.lstsq(terms * np.sqrt(weights)[:, None], self.data * np.sqrt(weights), rcond=None)[0]
        residual = self.noise * (self.modes.T @ (weights * (self.data - terms @ heights)))
        drift = self.gains - self.shapes[:, chosen] @ heights - residual
        return drift, heights, residual / (weights @ self.modes**2)
