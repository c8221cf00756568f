"""Learned features that no product can form."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

Filtering = Callable[[Tensor, Tensor], Tensor]

# Few motions keep the network from overfitting. Each has two thresholds on either side at first, and each output
# gets a transfer function of its own.
MOTIONS, RECTIFIERS, OUTPUTS = 3, 12, 2
# The thresholds start between these multiples of the σ of their motion.
FIRST_THRESHOLDS = 0.0, 1.0


def leading_zeros(filters: Tensor) -> int:
    """Return how many of the taps that look ahead are zero in all these centred filters."""
    is_used = filters.detach().flatten(0, -2).ne(0).any(0).tolist()
    return min(is_used.index(True), len(is_used) // 2) if any(is_used) else 0


class Network(nn.Module):
    """Maps standardised sensors, ``[..., input, reach + samples + reach]``, to ``[..., output, samples]``."""

    outputs: int
    reach: int

    @property
    def lookahead(self) -> int:
        """How many samples ahead a sensor can affect an output."""
        raise NotImplementedError


class RectifierNetwork(Network):
    """Motions that count only past a threshold: ``output = mixing · max(spread · (filters * x) + bias, 0)``.

    The filters pick the motions out of the sensors. They are centred, so their length is odd.
    """

    def __init__(
        self, inputs: int, taps: int, motions: int = MOTIONS, rectifiers: int = RECTIFIERS, outputs: int = OUTPUTS
    ) -> None:
        super().__init__()
        self.outputs, self.reach = outputs, taps // 2
        self.filters = nn.Parameter(torch.randn(motions, inputs, taps, dtype=torch.float64) / (inputs * taps) ** 0.5)
        # Each rectifier starts on one motion and in one output, with a sign and a threshold of its own.
        number = torch.arange(rectifiers)
        signs = 1 - 2 * (number // motions % 2)
        self.spread = nn.Parameter((signs[:, None] * (number[:, None] % motions == torch.arange(motions))).double())
        self.bias = nn.Parameter(-torch.linspace(*FIRST_THRESHOLDS, rectifiers, dtype=torch.float64))
        self.mixing = nn.Parameter((number % motions % outputs == torch.arange(outputs)[:, None]).double())

    @property
    def lookahead(self) -> int:
        return self.reach - leading_zeros(self.filters)

    def forward(self, x: Tensor, filtering: Filtering) -> Tensor:
        excess = self.spread.to(x.dtype) @ filtering(x, self.filters) + self.bias[:, None].to(x.dtype)
        return self.mixing.to(x.dtype) @ excess.relu()
