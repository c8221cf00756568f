"""The subtraction and the optimal filter as one step."""

import torch
from torch import Tensor, nn

from torchdenoise.nn.core import Core
from torchdenoise.nn.optimal_filter import AmplitudeEstimator


class FusedEstimator(nn.Module):
    """Both steps are linear in the features, so an amplitude is one dot product for each channel."""

    def __init__(self, core: Core, estimator: AmplitudeEstimator, row: int) -> None:
        super().__init__()
        self.core, self.estimator, self.row = core, estimator, row

    def feature_kernels(self) -> Tensor:
        """Return the weights of the features, which are the gradient of the amplitude through both steps."""
        layer, length = self.core.transfer_layer, len(self.estimator.template)
        is_tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            features = layer.weight.new_zeros(self.core.features.count, length + layer.length - 1, dtype=torch.float64)
            nothing = features.new_zeros(len(self.core.target_scale), length)
            amplitude = self.estimator(self.core(nothing, features=features.requires_grad_())[self.row])
            return torch.autograd.grad(amplitude, features, create_graph=is_tracked)[0]

    def forward(self, events: Tensor, features: Tensor, kernels: Tensor | None = None) -> Tensor:
        """Map ``[..., samples]`` and the ``features`` around them, as ``Core`` takes those, to amplitudes.

        The ``kernels`` only save time.
        """
        kernels = self.feature_kernels() if kernels is None else kernels
        amplitudes: Tensor = self.estimator(events) + (features * kernels.to(features.device)).sum((-2, -1))
        return amplitudes
