"""The optimal filter: with ``Q`` the noise's inverse covariance and ``s`` the template, ``A = sᵀQx / sᵀQs``."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchdenoise.spectral.pulse import hold_template
from torchdenoise.spectral.transforms import irfft, rfft


@dataclass(frozen=True)
class InverseSpectrum:
    """The paper's ``Q``, which divides each frequency by the noise's power. The ``weights`` are those inverses."""

    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return irfft(rfft(x) * self.weights.to(x.device), x.shape[-1])


class AmplitudeEstimator(nn.Module):
    """Measures a pulse of a known shape and time, with unit gain. ``inverse_covariance`` multiplies by ``Q``."""

    template: Tensor

    def __init__(self, template: object, inverse_covariance: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.inverse_covariance = inverse_covariance
        hold_template(self, template)
        self._fixed = None if self.template.requires_grad else self._solved()

    def _solved(self) -> Tensor:
        template = self.template.double()
        weighted = self.inverse_covariance(template)
        return weighted / (weighted @ template)

    def kernel(self) -> Tensor:
        """Return the weights whose dot product with an event is its amplitude."""
        return self._solved() if self._fixed is None else self._fixed

    def forward(self, events: Tensor) -> Tensor:
        """Map ``[..., samples]`` to amplitudes."""
        # The kernel ignores a baseline, but its rounding errors would not.
        amplitudes = (events.double() - events[..., :1]) @ self.kernel().to(events.device)
        return amplitudes.to(torch.promote_types(events.dtype, torch.float32))
