"""What a fit leaves: how loud that is, and what a further transient must explain to be believed."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.engine.fit import NEAR, Fit, windows
from torchdenoise.pulses.engine.level import Level
from torchdenoise.pulses.engine.shape import REPEATABILITY
from torchdenoise.pulses.engine.transients import MARGIN, doubts, misfits, sizes
from torchdenoise.pulses.engine.trigger import Trigger
from torchdenoise.quality.spans import pairs_within

# In χ²: what any reading of a transient but that of a particle must gain.
PRICE = 10.0
# A pulse must explain this share of what is left around it, or it is a patch on something else.
EXPLAINED = 0.3
# Noise has few peaks above half the threshold, so fitting those hardly lowers its level.
MOST_HOPE = 2.0
# A level has fallen if it is under this share of what it was.
FALLING = 0.9


class Leftover:
    """A model that ``is_rough`` misses much of each pulse, so what it leaves says nothing of other transients."""

    def __init__(self, fit: Fit, is_rough: bool) -> None:
        self.fit, self.model, self.is_rough = fit, fit.model, is_rough
        self.triggers = Trigger(fit)
        self.level: Level
        # The level at which lower triggers were last tried. They are tried again only once it has fallen.
        self.hoped_at = np.inf

    @property
    def hope(self) -> float:
        """Frequent pulses pass for louder noise until they are fitted. So triggers this much lower are tried."""
        return float(np.clip(self.level.usual, 1, MOST_HOPE)) if self.level.usual < FALLING * self.hoped_at else 1.0

    def measure(self, trigger: np.ndarray | None = None) -> None:
        """Measure the ``level``. The particles' ``trigger`` only saves time."""
        trigger = self.triggers(1)[0] if trigger is None else trigger
        self.level = Level(self.fit.residual, trigger, self.fit.is_seen, self.model.width, self.fit.is_coarse)
        self.note()

    def note(self) -> None:
        """Write into each of the fit's rows what is left around it."""
        rows = self.fit.rows
        rows["level"] = self.level.at(rows["time"])
        rows["excess"] = self.excess(rows["time"])
        rows["seen"] = self._seen(rows["time"])
        rows["variance"] = self.level.broadband(rows["time"])

    def unexplained(self, times: np.ndarray) -> np.ndarray:
        """Return the χ² of the residual in the cores of pulses at these times, beyond noise and chance."""
        chance = MARGIN * np.sqrt(2 * self.model.core) * self.level.broadband(times)
        return np.asarray((self.excess(times) - chance).clip(0) * (not self.is_rough))

    def needed(self, times: np.ndarray, size: np.ndarray, is_pulse: np.ndarray) -> np.ndarray:
        """Return the χ² that transients of this ``size`` must explain: noise, and what larger ones may have left."""
        model, rows = self.model, self.fit.rows
        own, other = pairs_within(times, rows["time"], model.reach)
        lag = (times[own] - rows["time"][other]) / model.width
        falling = 1 / (1 + np.where(lag > 0, lag, NEAR * lag) ** 2)
        # What a learned shape misses lies in the pulse's core. The errors of one that is in doubt reach far.
        in_core = (MARGIN * misfits(model, rows))[other] ** 2 * falling**3
        in_tail = (doubts(model, rows) ** 2 - REPEATABILITY**2)[other] * falling
        larger = sizes(rows)[other]
        counts = (larger > size[own]) & self.fit.shares_span(times[own], other)
        left = np.bincount(own, (in_core + in_tail) * larger**2 * counts, len(times))
        noise = (model.threshold**2 + PRICE * ~is_pulse) * self.level.at(times) ** 2
        return np.asarray(noise + left + self.unexplained(times) * np.where(is_pulse, EXPLAINED, 1))

    def _seen(self, times: np.ndarray) -> np.ndarray:
        firsts = self.model.grid.firsts(times).clip(0)
        return np.asarray(windows(self.fit.is_seen[None], firsts, self.model.core).sum((1, 2)) * len(self.fit.residual))

    def excess(self, times: np.ndarray) -> np.ndarray:
        """Return the χ² of the residual in the cores of pulses at these times, beyond that of the noise."""
        left = windows(self.fit.residual, self.model.grid.firsts(times).clip(0), self.model.core)
        return np.asarray(np.einsum("tcs,tcs->t", left, left) - self._seen(times) * self.level.broadband(times))
