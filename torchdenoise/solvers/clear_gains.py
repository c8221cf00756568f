"""Keeping a filter only where it clearly helps.

Where pulses outweigh the noise, held-out folds hardly notice a filter that adds noise. But they cannot show a large
gain there either, so asking for one leaves those bands alone.
"""

import torch

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.solvers.assemble import describe_residual
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import coarsen, interpolate


@torch.no_grad()
def keep_clear_gains(model: Denoiser, target: int, left: float, below: float = torch.inf) -> None:
    """Under ``below`` Hz, stop subtracting wherever more than the share ``left`` of the power is expected to stay."""
    raw, residual = model.statistics.raw[target], model.statistics.residual[target]
    clear = (ratio(coarsen(residual), coarsen(raw)) < left).double()
    # A node's neighbours stay too, so that the fade lies beside a line and not on it.
    widened = torch.nn.functional.max_pool1d(clear[None], 3, 1, 1)[0]
    beside_line = coarsen(raw) < 0.1 * torch.nn.functional.max_pool1d(coarsen(raw)[None], 3, 1, 1)[0]
    kept = interpolate(torch.where(beside_line, widened, clear), 1, len(raw))
    kept[torch.as_tensor(model.frequencies >= below, device=kept.device)] = 1
    model.transfer_layer.weight[target] *= kept[:, None]
    residual += (1 - kept) ** 2 * (raw - residual)
    describe_residual(model)
