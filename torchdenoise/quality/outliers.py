"""Which windows of a channel are far louder than its ordinary ones, band by band."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdenoise.spectral.framing import ratio

BAND = 16
PROBES = 256
# A window's squared range may be this many times the usual before it counts as a spike.
RANGE_LIMIT = 4.0


def probe_bins(bins: int) -> np.ndarray:
    """At most ``PROBES`` bins, spaced evenly in log frequency. Transients are broad, so these suffice."""
    if bins - 1 <= PROBES:
        return np.arange(1, bins)
    index = np.arange(PROBES)
    return np.round(np.geomspace(20, bins - PROBES + 18, PROBES)).astype(int) - 19 + index


@lru_cache(maxsize=8)
def _band_matrix(probes: int) -> np.ndarray:
    """Averages ``[..., probe]`` into narrow bands, and into wide ones that catch weaker pulses."""
    groups = [
        group
        for width in (BAND, 4 * BAND)
        for group in np.array_split(np.arange(probes), max(1, round(probes / width)))
    ]
    matrix = np.zeros((probes, len(groups)))
    for column, group in enumerate(groups):
        matrix[group, column] = 1 / len(group)
    return matrix


@dataclass(frozen=True)
class Loudness:
    """Power per band over the ordinary power.

    Attributes:
        ordinary: The ordinary power of each probe, ``[channel, 1, probe]``.
        score: ``[channel, window, band]``.
        limit: The score that ordinary windows stay below, ``[channel, 1, band]``.
    """

    ordinary: Tensor
    bands: Tensor
    score: Tensor
    limit: Tensor

    @property
    def loud(self) -> Tensor:
        return self.score > self.limit

    @property
    def excess(self) -> Tensor:
        """How far past the limit each window is in its loudest band, ``[channel, window]``."""
        return (self.score / self.limit).amax(-1)

    def score_of(self, power: Tensor) -> Tensor:
        return ratio(power, self.ordinary) @ self.bands

    @classmethod
    def of(cls, power: Tensor, usable: Tensor) -> Loudness:
        """From ``[channel, window, probe]``, with the ordinary level taken among the ``usable`` windows."""
        bands = power.new_tensor(_band_matrix(power.shape[-1]))
        independent = (bands > 0).sum(0) / 2
        chance = 1 + 6 / independent.sqrt() + 10 / independent
        share = ratio(usable.to(power.dtype), usable.sum(-1, keepdim=True))[:, None]
        # Logarithms keep a huge pulse from setting the first scale.
        ordinary = (share @ power.clamp(min=1e-30).log_()).exp()
        score = (power / ordinary) @ bands
        calm = usable & (score <= robust_limit(score, usable, chance)).all(-1)
        calm = torch.where(calm.any(-1, keepdim=True), calm, usable)
        ordinary = ratio(calm.to(power.dtype), calm.sum(-1, keepdim=True))[:, None] @ power
        # Below this there is only rounding error, which does not behave like noise.
        ordinary = ordinary.maximum(ordinary.amax(-1, keepdim=True) * 100 * torch.finfo(power.dtype).eps ** 2)
        score = ratio(power, ordinary) @ bands
        return cls(ordinary, bands, score, robust_limit(score, usable, chance).maximum(chance))


def robust_limit(score: Tensor, usable: Tensor, chance: Tensor | float) -> Tensor:
    """At least ``chance`` times the usual score, and more where the scores scatter widely by nature.

    It grows from the quietest quarter of the windows, so it holds even when most windows have a pulse.
    """
    logs = score.clamp(min=1e-30).log()
    margin = torch.as_tensor(chance, dtype=logs.dtype, device=logs.device).log()
    ordered = torch.where(usable[..., None], logs, torch.inf).transpose(1, 2).contiguous()
    # NumPy sorts ten times faster.
    ordered = torch.from_numpy(np.sort(ordered.cpu().numpy())).to(logs.device)
    count = usable.sum(-1)[:, None, None].expand(-1, score.shape[-1], 1)

    def quantile(fraction: float) -> Tensor:
        return ordered.gather(-1, ((count - 1).clamp(min=0) * fraction).round().long())[..., 0]

    spread = ((quantile(0.25) - quantile(0.1)) / 0.6).clamp(max=1.5)
    limit = quantile(0.25) + 0.7 * spread + torch.maximum(margin, 4 * spread)
    for _ in range(2):
        count = torch.searchsorted(ordered, limit[..., None].nan_to_num(0).contiguous())
        limit = quantile(0.5) + torch.maximum(margin, 5 * (quantile(0.75) - quantile(0.25)) / 1.35)
    return limit.nan_to_num(torch.inf).exp()[:, None]


def spike_excess(high: Tensor, low: Tensor, usable: Tensor) -> Tensor:
    """Each window's squared range over its limit. A one-sample glitch shows here and not in a spectrum."""
    score = (high - low).square()[..., None]
    typical = torch.where(usable[..., None], score, torch.nan).nanmedian(1, keepdim=True).values
    score = ratio(score, typical.nan_to_num(0))
    return (score / robust_limit(score, usable, RANGE_LIMIT).clamp(min=1e-20))[..., 0]
