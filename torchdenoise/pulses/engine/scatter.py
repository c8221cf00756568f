"""How much the pulses of one shape differ from it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.pulses.engine.reshaping import SEVERAL, by_size
from torchdenoise.pulses.engine.shape import UNLEARNED, VARIATIONS, Shape
from torchdenoise.pulses.engine.transients import amplitudes, sizes
from torchdenoise.sources import evenly

# In the χ² of a core: about the σ of that of noise, which would otherwise pass for a misfit.
CHANCE = 15.0
# A shape's local errors are listed at this many sizes.
POINTS = 64
# A pulse shows its own shape while its neighbours raise its error by less than this factor.
APART = 1.2
# Scatter in one direction reaches so many times its median once in 400 pulses, and noise its mean once in 800.
RARE_SCATTER, RARE_NOISE = 20.0, 4.0
# Pulses that vary by more than this share have no shape in common.
MOST_SCATTER = 0.5
# The share by which a shape that too few pulses have taught may be wrong, and the misfit that goes with that.
UNTESTED, UNTESTED_MISFIT = 0.04, 0.01


def measured(shape: Shape, rows: np.ndarray, about_their_mean: bool = False) -> Shape:
    """Return the shape with the scatter and the misfit that the larger of these rows show."""
    rows = rows[(rows["error"] < APART * rows["apart"]) & (rows["time"] >= rows["start"]) & ~rows["is_clipped"]]
    every, rows = rows, rows[np.argsort(-sizes(rows) / rows["level"])][: max(SEVERAL, len(rows) // 2)]
    if len(rows) < SEVERAL:
        return replace(shape, error=min(shape.error, UNTESTED), misfit=UNTESTED_MISFIT)
    largest = rows[: max(SEVERAL, len(rows) // 2)]
    misfit = np.median((largest["excess"] - CHANCE * largest["variance"]) / sizes(largest) ** 2)
    deviations = rows["deviation"] - about_their_mean * np.median(largest["deviation"], axis=0)
    scatter = _covariance(deviations, rows["deviation_noise"])
    shape = replace(shape, misfit=float(np.sqrt(np.clip(misfit, 0, UNLEARNED**2))), scatter=scatter)
    return shape if about_their_mean or shape.terms == 1 else replace(shape, local_errors=_local_errors(shape, every))


def _local_errors(shape: Shape, rows: np.ndarray) -> np.ndarray:
    """Return ``Shape.local_errors``: where most pulses of one size deviate twice as much as expected, by how much."""
    size = np.abs(amplitudes(rows))
    expected = 2 * (rows["deviation_noise"].sum(1) + np.trace(shape.scatter))
    excess = by_size((rows["deviation"] ** 2).sum(1) - expected, size).clip(0)
    return np.asarray(evenly(np.c_[size / shape.top, np.sqrt(excess / 2)][np.argsort(size)], POINTS).T)


def _covariance(deviations: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the covariance of the usual deviations beyond their ``noise``, as far as it is significant."""
    squares, variance = (deviations**2).sum(1), noise.mean(1)
    level = max(0.0, float(np.median(squares - VARIATIONS * variance)))
    is_usual = squares < RARE_SCATTER * level + RARE_NOISE * VARIATIONS * variance
    if is_usual.sum() < 2 * VARIATIONS or not level:
        return np.zeros((VARIATIONS, VARIATIONS))
    weights = is_usual / (level / VARIATIONS + variance) ** 2
    weights /= weights.sum()
    powers, axes = np.linalg.eigh(deviations.T * weights @ deviations - np.diag(weights @ noise))
    chance = np.sqrt(2 * VARIATIONS * (weights**2 @ variance**2))
    return np.asarray(axes * np.where(powers > 2 * chance, powers, 0).clip(max=MOST_SCATTER**2) @ axes.T)
