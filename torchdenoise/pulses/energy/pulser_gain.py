"""Following the gain through a run with a pulser's pulses: a smooth drift between steps.

The gain at any time is a straight line through the nearby pulses. How many are nearby, where the steps are and which
pulses are spoiled is all decided by how well each pulse is predicted from the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.spectral.robust import sigma_about_zero

# The σ of the Gaussian weights that are tried, in pulses.
SMOOTHINGS = (0.7, 1.0, 1.5, 2.2, 3.3, 5.0, 8.0, 12.0, 20.0)
# Weights count out to this many of their σ.
REACH = 3
# A step, or leaving a pulse out, must lower the χ² of the predictions by this much. Chance does so once in 10⁶.
EVIDENCE = 25.0
# In pulses squared: it keeps the slope finite where one pulse has all the weight.
SLOPE_RIDGE = 0.01
# Steps are tried in this many gaps at a time, and at most this share of the pulses gives a step or is left out.
TRIED_GAPS, MOST_CHANGES = 3, 0.25
# With fewer pulses, nothing tells which of two that disagree is right.
FEWEST_PULSES = 4


@dataclass(frozen=True)
class GainTrack:
    """Gains are logarithms, and times may have any unit.

    Attributes:
        times, gains: Of the pulses that are believed.
        stretch: For each of them, how many steps lie before it.
        noise: The σ of each one's gain.
        smoothing: One of the ``SMOOTHINGS``.
    """

    times: np.ndarray
    gains: np.ndarray
    stretch: np.ndarray
    noise: np.ndarray
    smoothing: float = SMOOTHINGS[0]

    @classmethod
    def of(cls, times: np.ndarray, gains: np.ndarray, noise: np.ndarray) -> GainTrack:
        """Follow one or more pulses, which must be in order of time."""
        track = cls(times, gains, np.zeros(len(times), dtype=np.int64), noise)._best_smoothed()
        for _ in range(int(MOST_CHANGES * len(times)) if len(times) >= FEWEST_PULSES else 0):
            best = min(track._changes(), key=GainTrack._cost)._best_smoothed()
            if track._cost() - best._cost() < EVIDENCE * max(1.0, float(sigma_about_zero(best._pulls()))) ** 2:
                break
            track = best
        return track

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the gain at these times. Between the two pulses beside a step, it is that of the nearer one."""
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        return self._line_at(times, nearest, leaves_out=False)

    @property
    def scatter(self) -> float:
        """The RMS by which the pulses miss what the others predict."""
        return float(np.sqrt(np.mean((self._pulls() * self.noise) ** 2)))

    @property
    def steps(self) -> np.ndarray:
        """``[step, 3]``: the times of the pulses before and after each step, and the change of the gain."""
        before = np.flatnonzero(np.diff(self.stretch))
        first, second = self.times[before], self.times[before + 1]
        return np.stack([first, second, self.at(second) - self.at(first)], axis=1)

    @property
    def in_doubt(self) -> np.ndarray:
        """``[span, 2]``: the times that may lie on either side of a step, or whose gain rests on one odd pulse."""
        spans = self.steps[:, :2]
        if len(spans) and self.stretch[0] != self.stretch[1]:
            spans[0, 0] = -np.inf
        if len(spans) and self.stretch[-1] != self.stretch[-2]:
            spans[-1, 1] = np.inf
        return spans

    def _line_at(self, times: np.ndarray, nearest: np.ndarray, leaves_out: bool) -> np.ndarray:
        """Return a weighted straight line at each time, through the stretch of the ``nearest`` pulse."""
        count, reach = len(self.times), int(np.ceil(REACH * self.smoothing))
        spacing = float(np.median(np.diff(self.times))) if count > 1 else 1.0
        rows = nearest[:, None] + np.arange(-reach, reach + 1)
        counts = (rows >= 0) & (rows < count) & ~(leaves_out & (rows == nearest[:, None]))
        rows = rows.clip(0, count - 1)
        counts &= self.stretch[rows] == self.stretch[nearest, None]
        # Far from any pulse, the line is followed for one spacing only.
        times = times.clip(self.times[nearest] - spacing, self.times[nearest] + spacing)
        lags = (self.times[rows] - times[:, None]) / spacing
        exponents = np.where(counts, -0.5 * (lags / self.smoothing) ** 2 - 2 * np.log(self.noise[rows]), -1e300)
        weights = np.exp(exponents - exponents.max(1, keepdims=True))
        weights /= weights.sum(1, keepdims=True)
        centre, mean = (weights * lags).sum(1), (weights * self.gains[rows]).sum(1)
        lags -= centre[:, None]
        slope = (weights * lags * self.gains[rows]).sum(1) / ((weights * lags**2).sum(1) + SLOPE_RIDGE)
        return np.where(counts.any(1), mean - slope * centre, self.gains[nearest])

    def _pulls(self) -> np.ndarray:
        """Return by how many σ each pulse misses what the others predict."""
        return np.asarray((self.gains - self._line_at(self.times, np.arange(len(self.times)), True)) / self.noise)

    def _cost(self) -> float:
        return float((self._pulls() ** 2).sum())

    def _best_smoothed(self) -> GainTrack:
        return min((replace(self, smoothing=smoothing) for smoothing in SMOOTHINGS), key=GainTrack._cost)

    def _changes(self) -> list[GainTrack]:
        """Return the track without its worst pulse, and with a step in each of the likeliest gaps."""
        pulls, index = self._pulls(), np.arange(len(self.times))
        jumps = np.abs(np.diff(pulls)) * (np.diff(self.stretch) == 0)
        changes = [replace(self, stretch=self.stretch + (index > gap)) for gap in np.argsort(-jumps)[:TRIED_GAPS]]
        # A pulse at the end of a stretch has no neighbour to show that it alone is odd, and that it is no step.
        is_inner = np.r_[False, self.stretch[2:] == self.stretch[:-2], False]
        if is_inner.any():
            kept = index != (np.abs(pulls) * is_inner).argmax()
            rest = GainTrack(self.times[kept], self.gains[kept], self.stretch[kept], self.noise[kept], self.smoothing)
            changes.insert(0, rest)
        return changes
