"""The learnable complex frequency-domain layer."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdenoise.spectral.convolution import FilterBank, filter_at_once


class ComplexTransfer(nn.Module):
    """One complex weight per target, feature and bin, applied as an FIR filter whose first ``future`` taps look ahead.

    The weights are stored as real pairs: a complex parameter loses its imaginary part in ``.to(float64)``
    and breaks fused optimisers.
    """

    def __init__(self, targets: int, features: int, length: int) -> None:
        super().__init__()
        self.length, self.future = length, length // 2
        self.weight = nn.Parameter(torch.zeros(targets, features, length // 2 + 1, 2, dtype=torch.float64))

    @property
    def response(self) -> Tensor:
        """``[target, feature, frequency]``."""
        return torch.view_as_complex(self.weight.contiguous())

    @property
    def past(self) -> int:
        return self.length - 1 - self.future

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """The weights mean another filter with another ``future``, so it goes with them unless it is the usual one."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.future != self.length // 2:
            destination[f"{prefix}future"] = torch.tensor(self.future)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if f"{prefix}weight" in state_dict:
            self.future = int(state_dict.pop(f"{prefix}future", self.length // 2))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def taps(self, response: Tensor | None = None) -> Tensor:
        return torch.fft.irfft(self.response if response is None else response, self.length).roll(self.future, -1)

    def bank(self, response: Tensor | None = None) -> FilterBank:
        """Return the taps as they are now, or those of another ``response``, ready for many blocks of long data."""
        return FilterBank(self.taps(response))

    def forward(self, features: Tensor, bank: FilterBank | None = None) -> Tensor:
        """Map ``[..., feature, past + samples + future]`` to the prediction, ``[..., target, samples]``.

        Without a ``bank`` all samples go through one transform, which PyTorch can trace.
        """
        return filter_at_once(features, self.taps()) if bank is None else bank(features)
