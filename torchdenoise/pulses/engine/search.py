"""Deciding which transients the data hold: trigger on what is left, fit, and keep what the data need.

``transients.ROW`` explains the fields of the rows, and ``Leftover`` what a transient must explain to be believed.
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from torchdenoise.pulses.engine.candidates import Candidates
from torchdenoise.pulses.engine.fit import ITERATIONS, Fit
from torchdenoise.pulses.engine.leftover import PRICE, Leftover
from torchdenoise.pulses.engine.level import Level
from torchdenoise.pulses.engine.model import PARTICLE, STEP
from torchdenoise.pulses.engine.rivals import SPLITS, UNUSUAL, as_pairs, as_shape, attempt, best_alone
from torchdenoise.pulses.engine.transients import amplitudes, onsets, restarted, sizes
from torchdenoise.quality.spans import pairs_within

# Each pass finds the pulses that the larger ones of the pass before have hidden.
PASSES = 10
# No shape deviates by more than this share, since a pulse could then stand in for its neighbours.
MOST_FREEDOM = 0.3
# Factors by which neighbours raise an error. From the first on they matter, and from the second on only a pulse holds.
TOUCHING, LEANING = 1.03, 1.7
# In samples: times that move by more, in this share of the pulses, would leave ripples in a shape learned from them.
STILL, RESTLESS = 0.01, 0.1
# A transient is fitted again if the logarithm of the noise's level has changed by this much.
OTHER_LEVEL = 0.05


class Search:
    """Works on a ``Fit``. A row that is the pulser's keeps its shape, and one at a given time stays a pulse.

    A model that ``is_rough`` misses much of each pulse, and its noise nulls their tails. So it finds only particles.
    """

    def __init__(self, fit: Fit, is_rough: bool = False) -> None:
        self.fit, self.model, self._left = fit, fit.model, Leftover(fit, is_rough)

    @property
    def level(self) -> Level:
        return self._left.level

    def run(self, known: np.ndarray, passes: int = PASSES) -> None:
        """Start from the ``known`` rows, and leave all transients in the fit."""
        fit, known, candidates = self.fit, restarted(self.model, known), Candidates(self._left)
        known["freedom"] = 0
        fit.put(known)
        if len(known):
            self._left.measure()
            self._settle(fit.rows["time"])
        for _ in range(passes):
            if not self._add(candidates()):
                break
        else:
            self._left.measure()
        if not self._left.is_rough and self._free_the_odd(prunes=True):
            self._add(candidates())
            self._split_the_odd()
            self._prune()
            self._free_the_odd(prunes=True)
        self._fit_together()

    def hold(self, rows: np.ndarray) -> None:
        """Fit these rows, and no others."""
        self.fit.put(restarted(self.model, rows))
        self._left.measure()
        self.fit.converge()
        self.finish()

    def finish(self) -> None:
        """Give odd pulses shapes of their own, and fit all together."""
        if not self._left.is_rough:
            self._free_the_odd(prunes=False)
        self._fit_together()

    def polish(self) -> None:
        """Fit all rows again until their times stand still. With a rough shape, each step goes only part of the way."""
        for _ in range(2 * ITERATIONS):
            moves = np.abs(onsets(self.model, self.fit.rows) - self.fit.rows["time"])
            if (moves > STILL).sum() <= RESTLESS * len(moves):
                break
            self.fit.refit(moves > STILL / 2)
        self._left.note()

    def drop(self, is_dropped: np.ndarray) -> None:
        """Take rows out, and leave what they have explained in the residual."""
        if is_dropped.any():
            # Freed neighbours would take over from them.
            self.fit.rows["freedom"][self.fit.near(self.fit.rows["time"][is_dropped])] = 0
            self.fit.replace(np.flatnonzero(is_dropped))
            self._left.note()

    def _add(self, new: np.ndarray) -> bool:
        """Fit ``new`` rows with their neighbours, and return whether there were any."""
        level = self.level.usual
        if len(new):
            neighbours = restarted(self.model, self.fit.take(self.fit.near(new["time"])))
            self.fit.put(np.concatenate([neighbours, new]))
            self._settle(new["time"])
        self._left.hoped_at = min(self._left.hoped_at, level)
        return bool(len(new))

    def _settle(self, times: np.ndarray) -> None:
        """Reconsider what each of the rows near the ``times`` is, and whether it is needed."""
        fit = self.fit
        fit.converge()
        if self._left.hope > 1:
            self._left.measure()
        rows = fit.rows
        is_doubtful = (rows["shape"] != PARTICLE) | (amplitudes(rows) < 0) | (rows["unlike"] > PRICE)
        chosen = np.flatnonzero(fit.near(times) & is_doubtful & ~rows["is_pulser"] & ~rows["is_tail"])
        if len(chosen):
            winners = best_alone(self._left, rows[chosen], fit.under(rows[chosen]) + fit.signals(chosen))
            has_changed = winners["shape"] != rows["shape"][chosen]
            fit.replace(chosen[has_changed], winners[has_changed])
        # In a pile-up, the neighbours have adapted to what a transient was first taken for.
        for shape, smallest in product(self.model.families, (False, True)):
            rows = fit.rows
            is_doubtful = (rows["shape"] != PARTICLE) | (rows["unlike"] > UNUSUAL)
            is_doubtful &= (rows["shape"] != shape) & (rows["error"] > TOUCHING * rows["apart"])
            attempt(fit, is_doubtful & fit.near(times) & self._may_be_others(), partial(as_shape, shape), smallest)
        # A step that was taken for a pulse is followed by another, which makes up for the decay.
        rows = fit.rows
        is_followed = np.r_[(rows["shape"][1:] == STEP) & (np.diff(rows["time"]) < self.model.width), False]
        is_doubtful = is_followed[: len(rows)] & (rows["shape"] != STEP) & (rows["unlike"] > UNUSUAL)
        is_fixed = rows["is_pulser"] | rows["is_tail"] | rows["is_clipped"] | np.isfinite(rows["given"])
        attempt(fit, is_doubtful & ~is_fixed & fit.near(times), partial(as_shape, STEP))
        self._prune()

    def _split_the_odd(self) -> None:
        for aside, shapes in product(SPLITS, product(self.model.families, repeat=2)):
            rows = self.fit.rows
            is_odd = (rows["freedom"] > 0) | (rows["shape"] != PARTICLE)
            is_odd &= np.isin(rows["shape"], (*shapes, self.model.pulser))
            attempt(self.fit, is_odd & self._may_be_others(), partial(as_pairs, shapes, aside))

    def _may_be_others(self) -> np.ndarray:
        """Mark the poorly fitted rows that may be read as other pulses."""
        rows = self.fit.rows
        is_fixed = rows["is_pulser"] | rows["is_tail"] | rows["is_clipped"]
        return np.asarray(~is_fixed & (amplitudes(rows) > 0) & (self._left.unexplained(rows["time"]) > 0))

    def _prune(self) -> None:
        """Drop the weakest of each group of neighbours that the data do not need, until all are needed."""
        while len(rows := self.fit.rows):
            is_pulse = np.isin(rows["shape"], self.model.families) & (amplitudes(rows) > 0)
            is_pulse |= rows["is_pulser"] | rows["is_tail"]
            gained = (amplitudes(rows) / np.where(rows["is_tail"], rows["lone"], rows["error"])) ** 2
            merit = gained / self._left.needed(rows["time"], sizes(rows), is_pulse)
            merit[~is_pulse & (rows["error"] > LEANING * rows["apart"])] = 0
            merit[np.isfinite(rows["given"]) | rows["is_clipped"]] = np.inf
            own, other = pairs_within(rows["time"], rows["time"], self.model.width)
            is_weakest = np.bincount(own, merit[other] < merit[own], len(rows)) == 0
            if not len(dropped := np.flatnonzero((merit < 1) & is_weakest)):
                return
            self.fit.replace(dropped)

    def _free_the_odd(self, prunes: bool) -> bool:
        """Let the pulses that are unlike their shape deviate from it, and return whether there were any."""
        fit = self.fit
        for count in range(ITERATIONS):
            rows = fit.rows
            deviation = np.linalg.norm(rows["deviation"], axis=1).clip(max=MOST_FREEDOM)
            is_odd = (rows["unlike"] > UNUSUAL) & (deviation > 2 * rows["freedom"])
            if not is_odd.any():
                return count > 0
            rows["freedom"][is_odd] = deviation[is_odd]
            fit.refit(fit.near(rows["time"][is_odd]))
            fit.converge()
            if prunes:
                self._prune()
        return True

    def _fit_together(self) -> None:
        rows = self.fit.rows
        # A lone transient whose priors still hold would get the same fit again.
        is_stale = (rows["freedom"] > 0) & (rows["unlike"] < UNUSUAL / 2)
        rows["freedom"][is_stale] = 0
        is_stale |= np.abs(np.log(rows["level"] / rows["fitted_level"])) > OTHER_LEVEL
        if is_stale.any() or not self.fit.is_joint:
            starts, counts = np.unique(rows["start"], return_counts=True)
            self.fit.refit(is_stale | np.isin(rows["start"], starts[counts > 1]))
        self._left.note()
