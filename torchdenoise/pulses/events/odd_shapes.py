"""Pulses that the fit describes, but with a shape that no other pulse of their size and timing has.

Two pulses a sample or two apart look like one with a blurred onset, which a real pulse between two samples has too.
But there the blur follows from the timing, and in a pair it does not.
"""

import numpy as np

from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.spectral.robust import sigma_about_zero

PULSES_PER_TERM, MAX_KNOTS = 5, 8
# The usual scatter about the trend is allowed this many times over, since its tails are long.
SCATTER_MARGIN = 2.0
ODD_CHI2 = 50.0
REWEIGHTINGS = 8


def _hinges(x: np.ndarray, knots: int) -> list[np.ndarray]:
    """With a constant, these span the curves that are straight between quantiles of ``x``."""
    return [x, *((x - knot).clip(0) for knot in np.quantile(x, np.arange(1, knots) / knots))]


def odd_shapes(pulses: Pulses) -> np.ndarray:
    odd, rows = np.zeros(len(pulses), dtype=bool), np.flatnonzero(pulses.is_inside & (pulses.size > 1))
    knots = min(MAX_KNOTS, (len(rows) // PULSES_PER_TERM - 3) // 2)
    if knots < 1 or pulses.coefficients.shape[1] < 3:
        return odd
    size, shapes = pulses.size[rows, None], pulses.coefficients[rows, 2:]
    energy, phase = size[:, 0] / size.max(), pulses.coefficients[rows, 1] / size[:, 0]
    terms = [np.ones(len(rows)), *_hinges(energy, knots), *_hinges(phase, knots), energy * phase, phase**2]
    design, noise = np.stack(terms, axis=1) * size, 2 * pulses.inflation[rows, None].clip(1)
    large = size[:, 0] >= np.median(size)
    left, weights = shapes, 1 / size[:, 0]
    for _ in range(REWEIGHTINGS):
        inverse = np.linalg.pinv(design * weights[:, None], 1e-8)
        left = shapes - design @ (inverse @ (shapes * weights[:, None]))
        # As if each pulse had been left out of the trend, or a rare one could bend it to itself.
        leverage = np.einsum("kt,tk->k", design * weights[:, None], inverse).clip(max=0.99)[:, None]
        left = left / np.sqrt(1 - leverage)
        scatter = sigma_about_zero((left / size)[large], axis=0)
        variance = noise + (SCATTER_MARGIN * scatter * size) ** 2
        chi2 = (left**2 / variance).sum(1)
        weights = 1 / np.sqrt(variance.mean(1)) / (1 + chi2 / ODD_CHI2 * 4)
    odd[rows] = chi2 > ODD_CHI2
    return odd
