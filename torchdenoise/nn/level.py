"""How far a sensor's slow level has moved from where the fit found it.

A sensor that rests ``d`` away from its offset has ``(x + d)² = x² + 2·d·x + d²`` for its square. The detector does not
feel the last two terms, so products are formed of the motion about the level.
"""

from itertools import pairwise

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


def slow_level(x: Tensor, limits: Tensor, samples: int, needs_start: bool = True) -> Tensor | None:
    """Return the level of standardised sensors, ``[..., input, time]``, from the samples up to each one.

    It may be None where it would be 0 throughout.

    Args:
        limits: For each sensor, the most that a mean of so many ``samples`` of its noise reaches. A mean within that
            counts as 0, so steady sensors are left exactly as they are.
        needs_start: Otherwise the first ``MEANS * samples`` are only context, and their level may be left at 0.
    """
    # The limit is on the sum, since that of a few samples can be as large as that of many.
    most = samples * limits[:, None].to(x.device)
    if not is_plain(x):
        return _level(x, most, samples)
    start = MEANS * samples
    head = _level(x[..., :start], most, samples) if needs_start else torch.zeros_like(x[..., :start])
    has_moved = _may_have_moved(x, most, samples) & (x.shape[-1] > start)
    if not head.any() and not has_moved.any():
        return None
    level = pad(head, (0, x.shape[-1] - head.shape[-1]))
    for row in has_moved.nonzero().tolist():
        level[*row, start:] = _settled_level(x[*row], most[row[-1]], samples)
    return level


def _level(x: Tensor, most: Tensor, samples: int) -> Tensor:
    time = torch.arange(1, x.shape[-1] + 1, device=x.device)
    # Near the start, the means share the samples that there are.
    length = (time // MEANS).clamp(max=samples)
    totals = _totals(x)
    edges = [totals.index_select(-1, time - age * length) for age in range(MEANS + 1)]
    return _median(*(_mean(later - earlier, most).to(x.dtype) for later, earlier in pairwise(edges)))


def _settled_level(x: Tensor, most: Tensor, samples: int) -> Tensor:
    """Return ``_level`` after its start. There all five means are one series at five times, which is far cheaper."""
    totals = _totals(x)
    means = _mean(totals[..., samples + 1 :] - totals[..., 1:-samples], most).to(x.dtype)
    return _median(*means.unfold(-1, x.shape[-1] - MEANS * samples, samples))


def _totals(x: Tensor) -> Tensor:
    """Return the running sum of the samples and their running count. A missing sample is exactly 0."""
    return pad(torch.stack([x.double(), (x != 0).double()]).cumsum(-1), (1, 0))


def _mean(totals: Tensor, most: Tensor) -> Tensor:
    sums, counts = totals
    share = (RAMP * (sums.abs() / most - 1)).clamp(0, 1)
    return share * sums / counts.clamp(min=1)


def _median(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    """Return the median by comparisons, which is many times faster than ``torch.median`` over so few values."""
    low = torch.maximum(a.minimum(b), c.minimum(d))
    high = torch.minimum(a.maximum(b), c.maximum(d))
    return e.clamp(low.minimum(high), low.maximum(high))


def _may_have_moved(x: Tensor, most: Tensor, samples: int) -> Tensor:
    step = samples // PLACES
    parts = pad(x, (MEANS * samples - step, -x.shape[-1] % step)).unflatten(-1, (-1, step)).sum(-1)
    sums = parts.unfold(-1, PLACES, 1).sum(-1).unfold(-1, (MEANS - 1) * PLACES + 1, 1)[..., ::PLACES]
    return (sums.median(-1).values.abs() > NEARLY * most).any(-1)
