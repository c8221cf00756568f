"""Taking whole flux quanta out of the baseline. A SQUID's lock may slip by them, which changes no gain."""

from __future__ import annotations

import numpy as np

from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import SIGMA_PER_MEDIAN

# In σ of the usual change from one event to the next: a larger change is a jump.
JUMP = 5.0
# The mean of cos(2π·jump/quantum) must reach this. Jumps of any size give 0.
WHOLE = 0.6
# A jump is tried as up to this many quanta, and this many jumps are tried.
MOST_QUANTA, TRIED_JUMPS = 3, 64


def without_flux_jumps(baseline: np.ndarray) -> np.ndarray | None:
    """Return the baselines of successive events without their jumps, if those are whole multiples of one quantum."""
    known = np.flatnonzero(np.isfinite(baseline))
    changes = np.diff(baseline[known])
    if len(changes) < JUMP:
        return None
    # Most changes may be jumps, so the usual one comes from the smallest. A Gaussian's lowest eighth ends at 0.157 σ.
    usual = min(np.quantile(np.abs(changes), 1 / 8) / 0.157, SIGMA_PER_MEDIAN * np.median(np.abs(changes)))
    jumps = np.abs(changes[np.abs(changes) > JUMP * usual])
    quanta = (evenly(np.sort(jumps), TRIED_JUMPS)[:, None] / np.arange(1, MOST_QUANTA + 1)).ravel()
    quanta = quanta[quanta > JUMP * usual]
    if not len(quanta):
        return None
    counts = np.round(jumps / quanta[:, None])
    agreement = (np.cos(2 * np.pi * jumps / quanta[:, None]) * (counts > 0)).mean(1)
    if agreement.max() < WHOLE:
        return None
    best = int(np.where(agreement >= max(WHOLE, agreement.max() ** 2 * 0.9), quanta, 0).argmax())
    is_whole = (counts[best] > 0) & (np.abs(jumps / quanta[best] - counts[best]) < 1 / 4)
    quantum = jumps[is_whole] @ counts[best, is_whole] / (counts[best, is_whole] ** 2).sum()
    unwrapped = baseline.copy()
    unwrapped[known] = np.unwrap(baseline[known], period=quantum)
    return unwrapped
