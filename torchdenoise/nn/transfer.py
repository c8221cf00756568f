"""The learnable complex frequency-domain layer."""

import torch
from torch import Tensor, nn

from torchdenoise.spectral.convolution import centred_taps, mix


class ComplexTransfer(nn.Module):
    """One complex weight per target, feature and bin, applied as a two-sided FIR filter.

    The weights are stored as real pairs: a complex parameter loses its imaginary part in ``.to(float64)``
    and breaks fused optimisers.
    """

    def __init__(self, targets: int, features: int, length: int) -> None:
        super().__init__()
        self.length = length
        self.weight = nn.Parameter(torch.zeros(targets, features, length // 2 + 1, 2, dtype=torch.float64))

    @property
    def response(self) -> Tensor:
        """``[target, feature, frequency]``."""
        return torch.view_as_complex(self.weight.contiguous())

    @property
    def past(self) -> int:
        return (self.length - 1) // 2

    @property
    def future(self) -> int:
        return self.length // 2

    def forward(self, features: Tensor, response: Tensor | None = None) -> Tensor:
        """``[..., feature, past + samples + future]`` to the prediction, ``[..., target, samples]``."""
        return mix(features, centred_taps(self.response if response is None else response, self.length))
