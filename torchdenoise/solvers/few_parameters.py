"""Estimates with few parameters, for many sensors and little data."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import Pyramid
from torchdenoise.spectral.solve import RANK_TOLERANCE

# With more windows for each sensor than this, a weight per band costs too little for these to matter.
WINDOWS_PER_SENSOR = 12
# In units of the median eigenvalue, which is the sensors' own noise where most directions hold nothing else.
RIDGES = (0.03, 0.3, 1.0, 3.0, 10.0, 40.0)
RANKS = (1, 2, 4, 8)


def is_scarce(windows: float, inputs: int) -> bool:
    return inputs > 2 and windows < WINDOWS_PER_SENSOR * inputs


def _directions(g_xx: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The powers and the mixes, ``[..., sensor, mix]``, of the sensors' principal components over all bins."""
    summed = (g_xx.real * weight).sum(-1)
    size = summed.diagonal(dim1=-2, dim2=-1).sqrt()
    powers, vectors = torch.linalg.eigh(ratio(summed, size[..., :, None] * size[..., None, :]))
    return powers.clamp(min=0), ratio(vectors, size[..., :, None])


def few_parameter_candidates(pyramid: Pyramid, g_xy: Tensor, g_yy: Tensor, inputs: int) -> Iterator[tuple[int, Tensor]]:
    """One real weight per sensor at several ridges, then smooth filters on the leading principal components."""
    g_xx, g_xy = pyramid.g_xx[..., :inputs, :inputs, :], g_xy[..., :inputs, :]
    # Unweighted, the loudest band decides, as in a regression on the samples. Weighted, every bin has its say.
    for weight in (torch.ones_like(pyramid.weight), pyramid.weight):
        powers, mixes = _directions(g_xx, weight)
        projected = (g_xy.real * weight).sum(-1) @ mixes
        typical = torch.where(powers > 1e-9, powers, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(1)
        for ridge in RIDGES:
            flat = (projected / (powers + ridge * typical)[..., None, :]) @ mixes.mT
            yield pyramid.top, flat[..., None].to(g_xy.dtype).expand_as(g_xy).contiguous()
    for rank in (rank for rank in RANKS if 2 * rank <= inputs):
        leading = mixes[..., -rank:].flip(-1).to(g_xx.dtype)
        reduced = torch.einsum("...ia,...ijf,...jb->...abf", leading, g_xx, leading).contiguous()
        small = Pyramid(reduced, pyramid.windows, RANK_TOLERANCE[torch.float32])
        for level, z, _ in small.levels(torch.einsum("...ia,...tif->...taf", leading, g_xy), g_yy):
            if level % 2 == small.top % 2:
                yield level, torch.einsum("...ia,...taf->...tif", leading, small.plain(level, z)).contiguous()
