"""How far a filter carries the error of the straight line that bridges a short hole in a sensor."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

if TYPE_CHECKING:
    from torchdenoise.cleaning.model import FittedModel


@torch.no_grad()
def spoiled_lags(model: FittedModel, sensor: int, length: int) -> list[Tensor]:
    """Return for each target which samples, counted from the start of a hole of this ``length``, are in doubt.

    They are the hole itself at the sensor's delay, and those where the line's error is expected to outweigh the noise.
    """
    statistics, layer = model.statistics, model.transfer_layer
    to_variance = torch.as_tensor(model.framing.variance_scale, device=model.device)
    covariance = _error_covariance(statistics.packed_xx[sensor, sensor] * to_variance, model.framing.length, length)
    taps = layer.taps(layer.response[:, sensor]).double()
    over_hole = pad(taps, (length - 1, length - 1)).unfold(-1, length, 1).flip(-1)
    variance = ((over_hole @ covariance) * over_hole).sum(-1)
    is_spoiled = variance > (statistics.residual * to_variance).sum(-1, keepdim=True)
    hole = torch.arange(length, device=model.device)
    pairs = zip(is_spoiled, statistics.delays[:, sensor], strict=True)
    return [torch.cat([hole + delay, own.nonzero()[:, 0] - layer.future]) for own, delay in pairs]


def _error_covariance(variances: Tensor, window: int, length: int) -> Tensor:
    """From the sensor's variance in each bin to the covariance of the line's errors in the samples of the hole."""
    points = torch.arange(length + 2, dtype=torch.float64, device=variances.device)
    bins = torch.arange(len(variances), dtype=torch.float64, device=variances.device)
    autocovariance = torch.cos(2 * torch.pi / window * points[:, None] * bins) @ variances
    along = points[1:-1, None] / (length + 1)
    errors = torch.cat([along - 1, torch.eye(length).to(along), -along], dim=1)
    return errors @ autocovariance[(points[:, None] - points).abs().long()] @ errors.T
