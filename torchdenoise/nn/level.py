"""How far a sensor's slow level has moved from where the fit found it.

A sensor that rests ``d`` away from its offset has ``(x + d)² = x² + 2·d·x + d²`` for its square. The detector does not
feel the last two terms, so products are formed of the motion about the level.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.transforms import is_plain

# The level is the median of so many means that follow each other. A glitch or a knock can spoil only two of them.
MEANS = 5
# A mean counts in full once it is beyond its limit by one part in so many.
RAMP = 3
# Steady sensors are told quickly: most means stay below this share of their limit, at so many places in each length.
NEARLY, PLACES = 0.85, 16


def slow_level(x: Tensor, limits: Tensor, samples: int) -> Tensor | None:
    """Return the level of standardised sensors, ``[..., input, time]``, from the samples up to each one.

    It may be None where it would be 0 throughout.

    Args:
        limits: For each sensor, the most that a mean of so many ``samples`` of its noise reaches. A mean within that
            counts as 0, so steady sensors are left exactly as they are.
    """
    # The limit is on the sum, since that of a few samples can be as large as that of many.
    most = samples * limits[:, None].to(x.device)
    if is_plain(x) and not _may_have_moved(x, most, samples):
        head = _level(x[..., : MEANS * samples], most, samples)
        return pad(head, (0, x.shape[-1] - head.shape[-1])) if head.any() else None
    return _level(x, most, samples)


def _level(x: Tensor, most: Tensor, samples: int) -> Tensor:
    time = torch.arange(1, x.shape[-1] + 1, device=x.device)
    # Near the start, the means share the samples that there are.
    length = (time // MEANS).clamp(max=samples)
    # A missing sample is exactly 0.
    totals = pad(torch.stack([x.double(), (x != 0).double()]).cumsum(-1), (1, 0))
    means = []
    for age in range(MEANS):
        sums, counts = totals[..., time - age * length] - totals[..., time - (age + 1) * length]
        share = (RAMP * (sums.abs() / most - 1)).clamp(0, 1)
        means.append((share * sums / counts.clamp(min=1)).to(x.dtype))
    return torch.stack(means, -1).median(-1).values


def _may_have_moved(x: Tensor, most: Tensor, samples: int) -> bool:
    step = samples // PLACES
    parts = pad(x, (MEANS * samples - step, -x.shape[-1] % step)).unflatten(-1, (-1, step)).sum(-1)
    sums = parts.unfold(-1, PLACES, 1).sum(-1).unfold(-1, (MEANS - 1) * PLACES + 1, 1)[..., ::PLACES]
    return bool((sums.median(-1).values.abs() > NEARLY * most).any())
