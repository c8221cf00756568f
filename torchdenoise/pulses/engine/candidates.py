"""New transients, from the peaks of the triggers."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.engine.fit import NEAR, windows
from torchdenoise.pulses.engine.leftover import Leftover
from torchdenoise.pulses.engine.model import PARTICLE, STEP
from torchdenoise.pulses.engine.rivals import best_alone
from torchdenoise.pulses.engine.transients import amplitudes, transients
from torchdenoise.quality.spans import pairs_within

# A shape whose trigger is below this share of the highest cannot win.
RIVAL = 0.8
# A pulse is masked by another if that lowers its trigger by the first factor. The second is the most that is undone.
MASKED, MOST_UNMASKED = 1.2, 5.0
# A peak that has been tried is tried again once its height has changed by this share.
CHANGED = 0.2
# A negative pulse that explains this share of what is left in its core is no tail of an earlier one.
OWN_SHARE = 0.5


class Candidates:
    """Offers each peak once."""

    def __init__(self, left: Leftover) -> None:
        self.left, self.fit, self.model = left, left.fit, left.model
        self._tried = np.zeros(self.fit.residual.shape[-1], np.float32)

    def __call__(self) -> np.ndarray:
        """Measure the level of the noise, and return rows for the peaks that stand out from it."""
        model, fit, left = self.model, self.fit, self.left
        triggers = left.triggers(len(model.shapes))
        left.measure(triggers[PARTICLE])
        factors = self._unmasking(triggers[PARTICLE])
        triggers[PARTICLE] *= factors
        heights = np.abs(triggers).max(0)
        at = self._peaks(heights)
        new = fit.confined(fit.located(transients(at * 1.0, triggers[PARTICLE, at] * model.resolution)))
        # Where pulses are still to be found, they pass for louder noise.
        new["level"] = left.level.at(new["time"]) if len(fit.rows) > len(new) else min(1, left.level.usual)
        reach = int(model.rise) + 1
        is_rival = RIVAL * heights[at] < np.abs(windows(triggers, at - reach, 2 * reach + 1)).max(2).T
        if (is_free := factors[at] < MASKED).any():
            new[is_free] = best_alone(left, new[is_free], fit.under(new[is_free]), is_rival[:, is_free])
        return self._with_tails(new, heights, heights[at])

    def _peaks(self, heights: np.ndarray) -> np.ndarray:
        """Return the samples of the peaks that are high enough, have not been tried and are no lobes of others."""
        model, fit, left = self.model, self.fit, self.left
        at = np.flatnonzero(heights > model.threshold * left.level.usual / left.hope)
        at = at[(at > fit.gap) & (at < fit.stops[-1])]
        at = at[(heights[at] >= heights[at - 1]) & (heights[at] > heights[at + 1])]
        at = at[np.abs(heights[at] - self._tried[at]) > CHANGED * heights[at]]
        at = at[(left.hope * heights[at]) ** 2 > left.needed(at * 1.0, heights[at], np.ones(len(at), dtype=bool))]
        own, other = pairs_within(at, at, model.reach)
        if left.triggers.has_records:
            # In a record, the lobes of a pulse are not those of the triggers' kernels.
            span = np.searchsorted(fit.stops, at, "right").clip(max=len(fit.stops) - 1)
            lobes = heights[at[other]] * (span[own] == span[other])
        else:
            lobes = heights[at[other]] / (1 + ((at[own] - at[other]) / (2 * model.width)) ** 2)
        at = np.delete(at, own[lobes > heights[at[own]]])
        for offset in (-1, 0, 1):
            self._tried[at + offset] = heights[at]
        return at

    def _unmasking(self, trigger: np.ndarray) -> np.ndarray:
        """Return the factors that give a second pulse back what the fit of a poorly fitted one has taken from it."""
        rows, (lags, shares) = self.fit.rows, self.model.hidden
        rows = rows[(rows["shape"] != STEP) & (self.left.unexplained(rows["time"]) > 0)]
        samples = np.round(rows["time"]).astype(np.int64)[:, None] + lags
        own = (1 - np.interp(samples - rows["time"][:, None], lags, shares)).clip(MOST_UNMASKED**-2) ** -0.5
        samples, factors = samples.clip(0, len(trigger) - 1), np.ones(len(trigger), np.float32)
        np.maximum.at(factors, samples, np.where(trigger[samples] * amplitudes(rows)[:, None] > 0, own, 1))
        return factors

    def _with_tails(self, new: np.ndarray, heights: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Read the first odd transient at the start of a span as the tail of an earlier pulse."""
        rows, after = self.fit.rows, new["time"] - new["start"]
        is_odd = (new["shape"] == STEP) | (new["trial"] < 0) | (after < -self.model.rise)
        is_whole = (new["shape"] != STEP) & (after > self.model.grid.lead)
        is_odd &= ~(is_whole & (own**2 > OWN_SHARE * self.left.excess(new["time"])))
        is_tail = is_odd & (after < NEAR * self.model.width) & ~np.isin(new["start"], rows["start"][rows["is_tail"]])
        # In a record, it may be a lobe of a pulse that has not been believed yet. A tail would take much of that.
        for row in np.flatnonzero(is_tail & self.left.triggers.has_records).tolist():
            is_tail[row] = own[row] >= heights[new["start"][row] : new["stop"][row]].max()
        tails = np.flatnonzero(is_tail)[np.unique(new["start"][is_tail], return_index=True)[1]]
        new["is_tail"][tails], new["shape"][tails] = True, PARTICLE
        new["time"][tails] = new["start"][tails] - self.fit.gap
        return new
