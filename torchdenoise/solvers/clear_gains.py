"""Keeping a filter only where it clearly helps.

Where pulses outweigh the noise, held-out folds hardly notice a filter that adds noise. But they cannot show a large
gain there either, so asking for one leaves those bands alone.
"""

from dataclasses import replace

import torch
from torch.nn.functional import max_pool1d

from torchdenoise.solvers.filters import Filter
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import coarsen, interpolate
from torchdenoise.spectral.wiener import Support

# A band with less than this share of its neighbour's power lies beside a line.
BESIDE_LINE = 0.1


def with_clear_gains(fitted: Filter, length: int, left: float, below: float = 1.0) -> Filter:
    """Stop subtracting wherever more than the share ``left`` of the power is expected to stay.

    Args:
        length: The samples in a window of the filter's spectra.
        below: Only frequencies under so many cycles per sample are changed.
    """
    raw, residual = fitted.raw, fitted.residual
    clear = (ratio(coarsen(residual), coarsen(raw)) < left).double()
    # A node's neighbours stay too, so that the fade lies beside a line and not on it.
    widened = max_pool1d(clear[None], 3, 1, 1)[0]
    beside_line = coarsen(raw) < BESIDE_LINE * max_pool1d(coarsen(raw)[None], 3, 1, 1)[0]
    kept = interpolate(torch.where(beside_line, widened, clear), 1, len(raw))
    kept[round(below * length) :] = 1
    support = Support(length, length // 2)
    taps = support.taps(fitted.support.response(fitted.taps, length) * kept, length)
    return replace(fitted, taps=taps, future=support.future, residual=residual + (1 - kept) ** 2 * (raw - residual))
