"""Following the gain through a run with a pulser's pulses: a smooth drift, with steps.

The drift is a smoothing spline, whose slope takes a random walk. A step, and a pulse that is spoiled by a particle
under it, are each one more term. How smooth the drift is and which terms there are is decided by the likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# The drift is tried with these numbers of pulses as its smoothing length.
SMOOTHINGS = np.geomspace(0.3, 300, 16)
# In χ², the price of a step or of a spoiled pulse. Chance pays it once in 10⁶.
PRICE = 25.0
# At most this share of the pulses, and at most this many, give such a term.
TERM_SHARE, MOST_TERMS = 0.25, 60
# The search ends at a term that misses its price by this share, or after so many in a row that have not paid it.
UNPROMISING, MOST_UNPAID = 0.7, 8
# With fewer pulses, nothing tells which of two that disagree is right.
FEWEST_PULSES = 4
# More pulses than this are followed in groups, since the work grows with the cube of their number.
MOST_POINTS = 600


@dataclass(frozen=True)
class GainTrack:
    """Gains are logarithms, and times may have any unit.

    Attributes:
        times, drift: The smooth part of the gain at each pulse.
        steps: ``[step, 3]``: the times of the pulses before and after each step, and the change of the gain.
        in_doubt: ``[span, 2]``: the times that may lie on either side of a step, or whose gain rests on one odd pulse.
        scatter: The RMS by which the pulses that are not spoiled miss what the others predict.
        cost: Minus twice the log-likelihood, with the price of the terms. It compares two tracks of the same pulses.
    """

    times: np.ndarray
    drift: np.ndarray
    steps: np.ndarray
    in_doubt: np.ndarray
    scatter: float
    cost: float

    @classmethod
    def of(cls, times: np.ndarray, gains: np.ndarray, noise: np.ndarray) -> GainTrack:
        """Follow one or more pulses, which must be in order of time. ``noise`` is the σ of each one's gain."""
        if len(times) < FEWEST_PULSES:
            level = np.full(len(times), np.median(gains))
            return cls(times, level, np.zeros((0, 3)), np.zeros((0, 2)), float(gains.std()), 0.0)
        groups = np.array_split(np.arange(len(times)), min(len(times), MOST_POINTS))
        middles, medians = (np.array([np.median(own[rows]) for rows in groups]) for own in (times, gains))
        fit = _Drift(middles, medians, np.array([np.median(noise[rows]) / np.sqrt(len(rows)) for rows in groups]))
        terms, smoothing, cost = fit.likeliest()
        drift, heights, misses = fit.solved(terms, smoothing)
        count = len(groups)
        gaps = np.array([term for term in terms if term < count - 1], dtype=np.int64)
        # A step may lie anywhere within the two groups beside it.
        before, after = times[[groups[gap][0] for gap in gaps]], times[[groups[gap + 1][-1] for gap in gaps]]
        steps = np.stack([before, after, heights[np.array(terms) < count - 1]], axis=1)
        in_doubt = np.stack([np.where(gaps == 0, -np.inf, before), np.where(gaps == count - 2, np.inf, after)], axis=1)
        scatter = float(np.sqrt(np.mean(misses**2) * len(times) / count))
        return cls(middles, drift, steps, in_doubt, scatter, cost)

    def spans_in_doubt(self, onset: int, end: int) -> np.ndarray:
        """Return ``in_doubt`` as spans of samples up to the ``end``, for times that lie ``onset`` before each pulse."""
        # The two pulses beside a step are themselves in no doubt.
        return np.asarray((self.in_doubt + onset + [1, 0]).clip(0, end).astype(np.int64))

    def about_steps(self) -> str:
        count, largest = len(self.steps), self.steps[np.abs(self.steps[:, 2]).argmax(), 2]
        return (
            f"The pulser shows {count} step{'s' * (count > 1)} of the gain, of up to {np.expm1(largest):+.2%}, which "
            "the energies follow. Events between the two pulses beside a step have the flag gain and are not usable, "
            "and that time is not counted as live."
        )

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the gain at these times. Between the two pulses beside a step, it is that of the nearer one."""
        has_passed = times[:, None] > self.steps[:, :2].mean(1)
        return np.asarray(np.interp(times, self.times, self.drift) + has_passed @ self.steps[:, 2])


class _Drift:
    """The gains in σ, on the modes of the spline's curvature, where the drift and the noise are both independent.

    Terms are numbered: first a step in each gap, and then each pulse but the outermost two as a spoiled one.
    """

    def __init__(self, times: np.ndarray, gains: np.ndarray, noise: np.ndarray) -> None:
        count, self.gains, self.noise = len(times), gains, noise
        gaps = (np.diff(times) / np.median(np.diff(times)).clip(1e-9)).clip(1e-3)
        slopes = np.diff(np.eye(count), axis=0) / gaps[:, None]
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None] * (noise / np.median(noise))
        # A straight line costs nothing, so its two modes are left out.
        _, roots, self.modes = np.linalg.svd(bends, full_matrices=False)
        self.stiffness = roots**2
        self.shapes = np.hstack([np.tri(count, count - 1, -1), np.eye(count)[:, 1:-1]])
        self.data, self.terms = self.modes @ (gains / noise), self.modes @ (self.shapes / noise[:, None])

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
        gains = (left @ others) ** 2 / ((others**2).sum(0) + 1e-9 / np.median(self.noise) ** 2)
        chi2 = (left @ left - np.r_[0, gains]).clip(0)
        # A pulser may jitter by more than the noise, but not by less.
        excess = (chi2 / freedom).clip(1)
        costs = chi2 / excess + freedom * np.log(excess) - np.log(weights).sum() + PRICE * len(chosen)
        return float(costs[0]), costs[1:] + PRICE

    def likeliest(self) -> tuple[list[int], float, float]:
        """Return the terms, the smoothing and their cost.

        Terms are added past one that does not pay for itself, since several spoiled pulses hide each other.
        """
        chosen: list[int] = []
        best, unpaid = (list(chosen), SMOOTHINGS[-1], np.inf), 0
        for _ in range(1 + min(MOST_TERMS, int(TERM_SHARE * len(self.gains)))):
            costs, further = zip(*(self._costs(chosen, own) for own in SMOOTHINGS), strict=True)
            if min(costs) < best[2]:
                best, unpaid = (list(chosen), SMOOTHINGS[int(np.argmin(costs))], min(costs)), 0
            if np.min(further) > min(costs) + UNPROMISING * PRICE or (unpaid := unpaid + 1) > MOST_UNPAID:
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
