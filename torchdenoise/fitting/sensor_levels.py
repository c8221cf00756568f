"""How far the mean of a steady sensor strays, which tells a drift or a new offset from its noise."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdenoise.nn.features import Features
from torchdenoise.sources import Source, evenly
from torchdenoise.spectral.robust import SIGMA_PER_MEDIAN

# A mean takes the first of these numbers of samples that knows every level to this share of the sensor's σ.
LENGTHS, WELL_KNOWN = (2**10, 2**12, 2**14), 0.4
# Its scatter is measured on so many pairs of neighbours, of which a drift moves both alike. It needs at least so few.
PAIRS, FEWEST_PAIRS = 32, 6
# A level has moved if it is so many times that scatter away, and at least this share of the sensor's σ.
SIGNIFICANCE, LEAST_MOVE = 3.0, 0.01


def level_limits(source: Source, features: Features) -> tuple[list[float], int]:
    """Return the arguments of ``Features.follow_level``. Records and short data have no level of their own."""
    found: tuple[list[float], int] = [], 0
    for samples in LENGTHS:
        starts = [at for first, last in source.segments for at in range(first, last - 2 * samples + 1, samples)]
        if source.event_length or len(starts) < FEWEST_PAIRS:
            break
        steps = torch.stack([_step(source, features, start, samples) for start in evenly(starts, PAIRS)])
        scatter = SIGMA_PER_MEDIAN * (steps - steps.nanmedian(0).values).abs().nanmedian(0).values / 2**0.5
        limits = (SIGNIFICANCE * scatter).nan_to_num(SIGNIFICANCE).clamp(min=LEAST_MOVE)
        found = limits.tolist(), samples
        if limits.max() < WELL_KNOWN:
            break
    return found


def _step(source: Source, features: Features, start: int, samples: int) -> Tensor:
    """Return by how much each sensor's mean changes from one block of samples to the next."""
    x = features.standardize(source.read_inputs(start, start + 2 * samples).detach(), torch.float64)
    return x.unflatten(-1, (2, samples)).mean(-1).diff()[:, 0].cpu()


def has_moved(source: Source, features: Features) -> bool:
    """Whether the level of any sensor differs from its offset anywhere in a source."""
    for start, stop in source.segments:
        x = features.usable(source.read_inputs(start, stop).detach().to(features.offset.device), torch.float32)[0]
        if (level := features.level(x, 0, stop - start)) is not None and level.any():
            return True
    return False
