"""The corrections of one run that also hold in another, as tables of the gain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchdenoise.energy.gain_terms import BEYOND, Conditions

# Straight lines between this many points follow any of the terms to far better than its own error.
POINTS = 257


def grid_for(cause: str, values: np.ndarray) -> np.ndarray:
    """Return the points at which a cause is tabulated, from its ``values`` in the events that measured it."""
    if cause == "phase":
        return np.linspace(0, 1, POINTS)
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    return np.linspace(low - BEYOND * (high - low), high + BEYOND * (high - low), POINTS)


@dataclass(frozen=True)
class LastingGain:
    """All gains are logarithms.

    Attributes:
        curves: By cause, ``[2, point]``: its value, and the gain there.
    """

    curves: Mapping[str, np.ndarray]

    @property
    def follows_baseline(self) -> bool:
        return "baseline" in self.curves

    def _at(self, cause: str, values: np.ndarray) -> np.ndarray:
        if cause not in self.curves:
            return np.zeros(len(values))
        return np.nan_to_num(np.interp(values, *self.curves[cause]))

    def of_baseline(self, baseline: np.ndarray) -> np.ndarray:
        """Return the gain at these baselines. Another run may be far warmer, so the relation goes on straight."""
        if not self.follows_baseline:
            return np.zeros(len(baseline))
        levels, gains = self.curves["baseline"]
        beyond = np.nan_to_num(baseline - baseline.clip(levels[0], levels[-1]))
        return np.asarray(self._at("baseline", baseline) + beyond * (gains[1] - gains[0]) / (levels[1] - levels[0]))

    def of_event(self, conditions: Conditions, is_particle: np.ndarray) -> np.ndarray:
        """Return the gain from each event's own pile-up and arrival time. The latter is known only for particles."""
        arrival = self._at("phase", conditions.phase % 1)
        return np.asarray(self._at("pile-up", conditions.tail) + np.nan_to_num(arrival) * is_particle)
