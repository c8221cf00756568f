"""Weak crosstalk, from all pairs of an array together.

Shared noise limits what one pair can tell, so a cut on significance would miss paths that still shift energies. But the
paths of one array resemble each other. Each is taken to be absent, or drawn from a Gaussian that is learned with them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import expit

from torchdenoise.pulses.joint.crosstalk import FUTURE, Crosstalk

SWEEPS, BURN_IN = 400, 50
# What is assumed before the data speak, as shares of the clear paths' size: how far off the mean is, and the scatter.
MEAN_DOUBT, SCATTER = 0.5, 0.3
# A path that is less likely than this is left alone.
LIKELY = 0.25

Paths = dict[int, dict[int, Crosstalk]]


def pooled(paths: Paths, resolutions: Mapping[int, float], largest: float) -> Paths:
    """``paths`` are by source, then by receiver as measured. Those between channels with ``resolutions`` are pooled.

    In units of those resolutions, a share beyond ``largest`` is no crosstalk.
    """
    width = max(map(len, paths.values()), default=0)
    (start, pull, unit), precision = np.zeros((3, len(paths), width)), np.zeros((len(paths), width, width))
    for row, (origin, own) in enumerate(paths.items()):
        for column, (into, path) in enumerate(own.items()):
            scale = resolutions.get(into, 0) / resolutions[origin]
            if scale and path.plain is not None and abs(path.plain) < largest * scale:
                start[row, column], pull[row, column] = path.plain / scale, path.pull * scale
                unit[row, column], precision[row, column, : len(own)] = scale, path.precision
    if not start.any():
        return paths
    mean, spread, chance = _posterior(start, pull, precision * unit[:, None] * unit[..., None], unit > 0)
    result = {origin: dict(own) for origin, own in paths.items()}
    for row, own in enumerate(result.values()):
        for column, (into, path) in enumerate(own.items()):
            share, error = (float(values[row, column] * unit[row, column]) for values in (mean, spread))
            if unit[row, column] and chance[row, column] > LIKELY:
                own[into] = replace(
                    path, share=share, error=error, size=abs(share), taps=np.r_[np.zeros(FUTURE), share]
                )
            elif unit[row, column]:
                # Its own error says more than the pool's about what may have been missed.
                own[into] = replace(path, share=share, size=0.0, taps=None)
    return result


def _posterior(start: np.ndarray, pull: np.ndarray, precision: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Each path's mean, its σ and the chance that it exists, by Gibbs sampling. All are ``[source, receiver]``."""
    rng, shares, typical = np.random.default_rng(0), start.copy(), np.quantile(start[start != 0], 0.5, method="lower")
    information, sums = precision.diagonal(axis1=1, axis2=2), np.zeros((3, *start.shape))
    variance = (SCATTER * typical) ** 2
    for sweep in range(SWEEPS):
        present = shares[shares != 0]
        prior = rng.beta(1 + len(present), 2 + free.sum() - len(present))
        weight = len(present) / variance + (MEAN_DOUBT * typical) ** -2
        centre = rng.normal((present.sum() / variance + 1 / (MEAN_DOUBT**2 * typical)) / weight, weight**-0.5)
        variance = (np.sum((present - centre) ** 2) + 2 * (SCATTER * typical) ** 2) / rng.chisquare(len(present) + 2)
        for column in range(start.shape[1]):
            seen = (
                pull[:, column]
                - (precision[:, column] * (shares - start)).sum(1)
                + information[:, column] * shares[:, column]
            )
            total = information[:, column] + 1 / variance
            mean = (seen + centre / variance) / total
            odds = np.log(prior / (1 - prior)) + (mean**2 * total - centre**2 / variance - np.log(total * variance)) / 2
            chance = expit(odds) * free[:, column]
            shares[:, column] = (rng.random(len(mean)) < chance) * rng.normal(mean, total**-0.5)
            if sweep >= BURN_IN:
                sums[..., column] += chance * np.array([mean, mean**2 + 1 / total, np.ones_like(mean)])
    first, second, chance = sums / (SWEEPS - BURN_IN)
    return np.array([first, np.sqrt((second - first**2).clip(0)), chance])
