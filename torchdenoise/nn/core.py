"""The paper's subtraction, ``Y′ = Y − Hᵀ X``. All cleaning goes through this one ``forward``."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdenoise.errors import InputError
from torchdenoise.nn.features import ABSURD, Features
from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.spectral.convolution import FilterBank, filter_at_once


class Core(nn.Module):
    """Subtracts the noise that the sensors predict. Nothing in it branches on the data, so it compiles and maps."""

    target_scale: Tensor

    def __init__(self, features: Features, transfer_layer: ComplexTransfer, target_scale: Tensor) -> None:
        super().__init__()
        self.features, self.transfer_layer = features, transfer_layer
        self.register_buffer("target_scale", target_scale)

    def forward(
        self,
        target: Tensor,
        aux: Tensor | None = None,
        *,
        features: Tensor | None = None,
        bank: FilterBank | None = None,
    ) -> Tensor:
        """Return the ``target``, which is ``[..., samples]`` or ``[..., targets, samples]``, without that noise.

        Args:
            aux: ``[..., inputs, samples]``. The sensors are taken to rest at their mean beyond the ends, so the first
                and the last half window are not cleaned well.
            features: In the place of ``aux``, from a caller who knows what lies beyond the ends. They reach as far
                before and after the target as the taps do.
            bank: As for the transfer layer.
        """
        if features is None:
            features = self._features_of(target, aux)
        prediction = self.transfer_layer(features, bank)
        if target.ndim < prediction.ndim:
            return target - prediction[..., 0, :] * self.target_scale.to(prediction)
        return torch.addcmul(target, prediction, -self.target_scale[:, None].to(prediction))

    def _features_of(self, target: Tensor, aux: Tensor | None) -> Tensor:
        features, layer = self.features, self.transfer_layer
        if aux is None:
            raise InputError("This model predicts the noise from sensors. Pass them as aux.")
        sensors = aux[None] if aux.ndim == 1 else aux
        y = target.unsqueeze(-2) if target.ndim < sensors.ndim else target
        inputs, targets = features.inputs, len(self.target_scale)
        has_channels = y.ndim == sensors.ndim and (sensors.shape[-2], y.shape[-2]) == (inputs, targets)
        if not has_channels or y.shape[-1] != sensors.shape[-1]:
            raise InputError(
                f"target has shape {tuple(target.shape)} and aux {tuple(aux.shape)}. Pass aux as "
                f"[..., {inputs}, samples] and target as [..., {targets}, samples]."
            )
        dtype = torch.promote_types(y.dtype, torch.float32) if y.is_floating_point() else torch.float64
        x = ((sensors - features.offset[:, None]) * (features.active / features.scale)[:, None]).to(dtype)
        x = torch.where(x.abs() < ABSURD, x, 0)
        level = features.level(x, -features.context, x.shape[-1] + features.context)
        x = features(pad(x, (features.context, features.context)), filter_at_once, level)
        return pad(x - features.mean[:, None].to(dtype), (layer.past, layer.future))


class ArrayCore(nn.Module):
    """The ``Core`` of each target of an array. ``rows`` are its inputs among the sensors and then the targets."""

    def __init__(self, cores: list[Core], rows: list[list[int]]) -> None:
        super().__init__()
        self.cores, self.rows = nn.ModuleList(cores), rows

    def forward(self, target: Tensor, aux: Tensor | None = None) -> Tensor:
        """``target`` is ``[..., targets, samples]``, and ``aux`` is ``[..., inputs, samples]`` if there are sensors."""
        channels = target if aux is None else torch.cat([aux[None] if aux.ndim == 1 else aux, target], dim=-2)
        parts = zip(self.cores, self.rows, target.unbind(-2), strict=True)
        return torch.stack([core(own, channels[..., rows, :]) for core, rows, own in parts], dim=-2)
