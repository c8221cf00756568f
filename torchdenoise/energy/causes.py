"""What an event's gain may depend on besides the time, as columns of a regression and as tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdenoise.energy.flux_jumps import without_flux_jumps

# Each cause comes in these numbers of columns: the degrees of a polynomial, or the knots within a sample.
SIZES = {"baseline": (1, 2, 3), "unwrapped baseline": (1, 2, 3), "pile-up": (1,), "phase": (3, 6, 12)}
# The gain is taken to follow a cause this far beyond the range in which it was measured, as a share of that range.
BEYOND = 0.5
# That range leaves out this share of the events at each end, which may be odd for another reason.
OUTERMOST = 0.002
# Straight lines between this many points follow any cause to far better than its own error.
POINTS = 257


@dataclass(frozen=True)
class Conditions:
    """Per event.

    Attributes:
        tail: The height of earlier pulses under this one.
        phase: Its arrival time in samples. It is NaN for another shape than the particles', whose law would differ.
    """

    baseline: np.ndarray
    tail: np.ndarray
    time: np.ndarray
    phase: np.ndarray

    @cached_property
    def causes(self) -> dict[str, np.ndarray]:
        """Each event's value of each cause that these events have."""
        causes = {"baseline": self.baseline, "pile-up": self.tail, "phase": self.phase % 1}
        unwrapped = without_flux_jumps(self.baseline)
        return causes if unwrapped is None else causes | {"unwrapped baseline": unwrapped}


def grid_for(cause: str, measured: np.ndarray) -> np.ndarray:
    """Return the values at which a cause is tabulated, from those at which the gain was ``measured``."""
    if cause == "phase":
        return np.linspace(0, 1, POINTS)
    low, high = _range_of(measured)
    return low + (high - low) * np.linspace(-BEYOND, 1 + BEYOND, POINTS)


def columns(cause: str, size: int, values: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return ``[value, column]``. Each column is 0 for NaN, and on average where the gain was ``measured``."""
    measured = measured[np.isfinite(measured)]
    if not len(measured):
        return np.zeros((len(values), size))
    both = np.r_[measured, values]
    table = _periodic(both, measured, size) if cause == "phase" else _powers(both, measured, size)
    return np.nan_to_num(table[len(measured) :] - table[: len(measured)].mean(0))


def _range_of(measured: np.ndarray) -> tuple[float, float]:
    low, high = np.nanquantile(measured, [OUTERMOST, 1 - OUTERMOST], method="nearest")
    return float(low), float(high)


def _powers(values: np.ndarray, measured: np.ndarray, degree: int) -> np.ndarray:
    """Only the first power goes on beyond the range."""
    low, high = _range_of(measured)
    scaled = (2 * values - low - high) / (high - low) if high > low else 0 * values
    powers = scaled.clip(-1, 1)[:, None] ** np.arange(1, degree + 1)
    powers[:, 0] = scaled.clip(-1 - 2 * BEYOND, 1 + 2 * BEYOND)
    return powers


def _periodic(phases: np.ndarray, measured: np.ndarray, count: int) -> np.ndarray:
    """The columns are straight between their knots, since a sharp rise gives a kink."""
    knots = np.quantile(measured, (np.arange(count) + 0.5) / count)
    return np.stack([np.interp(phases, knots, row, period=1) for row in np.eye(count)], axis=1)


@dataclass(frozen=True)
class LastingGain:
    """The part of one run's gain that also holds in another. All gains are logarithms.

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

    def of_event(self, conditions: Conditions) -> np.ndarray:
        """Return the gain from each event's own pile-up and arrival time."""
        return np.asarray(self._at("pile-up", conditions.tail) + self._at("phase", conditions.phase % 1))
