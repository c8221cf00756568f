"""What an event's gain may depend on, as columns of a regression. Each cause comes in several sizes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdenoise.energy.flux_jumps import without_flux_jumps

EVENTS_PER_COLUMN = 4
TIME_KNOTS, PHASE_KNOTS = (2, 4, 8, 12, 16, 24, 32, 48, 64), (3, 6, 12)
# The gain is taken to follow the baseline this far beyond the lines' own range, as a share of that range.
BEYOND = 0.5


@dataclass(frozen=True)
class Conditions:
    """Per event.

    Attributes:
        tail: The height of earlier pulses under this one.
        phase: Its arrival time, in samples.
    """

    baseline: np.ndarray
    tail: np.ndarray
    time: np.ndarray
    phase: np.ndarray

    @cached_property
    def unwrapped_baseline(self) -> np.ndarray | None:
        """The baseline without its jumps by whole flux quanta, or None if it has none."""
        return without_flux_jumps(self.baseline)


def _scaled(values: np.ndarray, known: np.ndarray, beyond: float = 0.0) -> np.ndarray:
    """From −1 to 1 over the ``known`` events, and held outside."""
    low, high = np.quantile(values[known], [0.002, 0.998], method="nearest")
    scaled = (2 * values - low - high) / (high - low) if high > low else np.zeros(len(values))
    return np.asarray(np.nan_to_num(scaled).clip(-1 - 2 * beyond, 1 + 2 * beyond))


def _powers(values: np.ndarray, known: np.ndarray, degree: int, beyond: float = 0.0) -> np.ndarray:
    held = _scaled(values, known)
    return np.stack([_scaled(values, known, beyond), *(held**power for power in range(2, degree + 1))], axis=1)


def _spline(values: np.ndarray, known: np.ndarray, pieces: int) -> np.ndarray:
    from scipy.interpolate import BSpline

    # A drift that needs many pieces is far above the noise, and a higher degree follows it with fewer.
    x, degree = _scaled(values, known), 3 if pieces < 12 else 5
    inner = np.unique(np.quantile(x[known], np.arange(1, pieces) / pieces).clip(-0.999, 0.999))
    splines = BSpline(
        np.r_[[-1.0] * (degree + 1), inner, [1.0] * (degree + 1)], np.eye(len(inner) + degree + 1), degree
    )
    # Past the last event in a line, the drift goes straight on for half a piece.
    return np.asarray(splines(x) + (_scaled(values, known, BEYOND / pieces) - x)[:, None] * splines(x, 1))


def _periodic(phase: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """Straight between knots, since a sharp rise gives a kink."""
    phase = np.nan_to_num(phase) % 1
    knots = np.unique(np.quantile(phase[known], (np.arange(count) + 0.5) / count))
    return np.stack([np.interp(phase, knots, row, period=1) for row in np.eye(len(knots))], axis=1)


CAUSES = {
    "baseline": (1, 2, 3),
    "unwrapped baseline": (1, 2, 3),
    "pile-up": (1,),
    "time": (0, *TIME_KNOTS),
    "phase": PHASE_KNOTS,
}


def values_of(cause: str, conditions: Conditions) -> np.ndarray:
    """Return each event's value of one cause."""
    if cause == "unwrapped baseline" and conditions.unwrapped_baseline is not None:
        return conditions.unwrapped_baseline
    return {"pile-up": conditions.tail, "time": conditions.time, "phase": conditions.phase}.get(
        cause, conditions.baseline
    )


def columns(cause: str, size: int, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return ``[event, column]`` from the ``values_of`` a cause."""
    if cause == "time":
        return _spline(values, known, size) if size else _powers(values, known, 1)
    return _periodic(values, known, size) if cause == "phase" else _powers(values, known, size, BEYOND)
