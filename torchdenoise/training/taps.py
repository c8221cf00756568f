"""Taps with a latency. Their bins are tied to each other, so they are whitened as one block-Toeplitz system."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.spectral.framing import one_sided, ratio
from torchdenoise.spectral.wiener import NormalEquations, Support, on_grid
from torchdenoise.training.coordinates import Increments, Survey

# The spectra must be at least this many times as long as the taps, and shorter ones are interpolated.
LEAST_LENGTHS = 2
# A tap has one real value, which chance makes large more often than a complex one. Its error counts this many times.
REAL_VALUE = 1.4
# In units of the residual's amplitude. Momentum carries a longer step far past the minimum.
LONGEST_STEP = 0.3


class Taps(Increments):
    """Those of one target. Each coordinate is what a tap adds to the earlier ones, ``[feature, tap, 1]``.

    Args:
        size: The length of the windows that the surveys are measured in.
    """

    def __init__(self, layer: ComplexTransfer, row: int, size: int, is_regularized: bool, is_searching: bool) -> None:
        super().__init__(layer.weight, [row], is_regularized, is_searching)
        self.layer, self.support, self.size = layer, Support(layer.length, layer.future), size
        self.free = layer.weight.new_zeros(layer.weight.shape[1], layer.length, 1, requires_grad=True)

    def begin_epoch(self, survey: Survey, is_early: bool) -> None:
        total = survey.shares.sum()
        counts = torch.as_tensor(one_sided(self.size), device=total.device)
        weight = ratio(survey.weights[0] * self.size / counts, total)
        size = max(self.size, LEAST_LENGTHS * self.support.count)
        g_xx, weight = (on_grid(own, size // 2 + 1) for own in (survey.g_xx, weight))
        self._equations = NormalEquations(g_xx, weight, self.support, size)
        position = self._equations.whitened(self._equations.times(self.layer.taps().detach()[self.rows[0]]))
        # The windows overlap by half.
        samples = survey.windows * self.size / 2
        self._start_from(position[..., None], total, REAL_VALUE * samples**-0.5)

    def _bound(self, step: Tensor) -> None:
        """All taps act on the same frequencies, so their steps add up."""
        step.div_(step.norm().clamp(min=LONGEST_STEP) / LONGEST_STEP)

    def values(self) -> Tensor:
        taps = self._equations.unwhitened(self.step[..., 0])
        return self._origin + torch.view_as_real(self.support.response(taps, self.support.count))

    def state(self) -> None:
        return None
