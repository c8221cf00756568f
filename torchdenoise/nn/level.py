"""How far a sensor's slow level has moved from where the fit found it.

A sensor that rests ``d`` away from its offset has ``(x + d)² = x² + 2·d·x + d²`` for its square. The detector does not
feel the last two terms, so products are formed of the motion about the level.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

# The level is the median of so many means that follow each other, so that a glitch or a knock does not move it.
MEANS = 3


def slow_level(x: Tensor, limits: Tensor, samples: int) -> Tensor:
    """Return the level of standardised sensors, ``[..., input, time]``, from the samples up to each one.

    Args:
        limits: For each sensor, the most that a mean of so many ``samples`` of its noise reaches. A mean within that
            counts as 0, so steady sensors are left exactly as they are.
    """
    # A missing sample is exactly 0.
    sums, counts = (_trailing_sums(own, samples) for own in (x.double(), (x != 0).double()))
    # The limit is on the sum, since that of a few samples can be as large as that of many.
    share = (sums.abs() / (limits[:, None].to(sums) * samples) - 1).clamp(0, 1)
    newest = (share * sums / counts.clamp(min=1)).to(x.dtype)
    time = torch.arange(x.shape[-1], device=x.device)
    first_whole = time.clamp(max=samples - 1)
    older, oldest = (newest[..., (time - age * samples).maximum(first_whole)] for age in range(1, MEANS))
    return newest.clamp(older.minimum(oldest), older.maximum(oldest))


def _trailing_sums(x: Tensor, samples: int) -> Tensor:
    total = x.cumsum(-1)
    return total - pad(total, (samples, 0))[..., : x.shape[-1]]
