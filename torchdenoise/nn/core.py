"""The bare subtraction, in a form that PyTorch's compilers and transforms accept."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdenoise.errors import InputError
from torchdenoise.nn.features import ABSURD, Features
from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.spectral.convolution import filter_at_once


class Core(nn.Module):
    """``Y' = Y − Hᵀ X`` on tensors, with a denoiser's own layers. Nothing in it branches on the data.

    The sensors are taken to rest at their mean beyond the ends, so the first and last half window are not
    cleaned well.
    """

    target_scale: Tensor

    def __init__(self, features: Features, transfer_layer: ComplexTransfer, target_scale: Tensor) -> None:
        super().__init__()
        self.features, self.transfer_layer = features, transfer_layer
        self.register_buffer("target_scale", target_scale)

    def forward(self, target: Tensor, aux: Tensor) -> Tensor:
        """``target`` is ``[..., samples]`` or ``[..., targets, samples]``, ``aux`` is ``[..., inputs, samples]``."""
        features, layer = self.features, self.transfer_layer
        aux = aux[None] if aux.ndim == 1 else aux
        y = target.unsqueeze(-2) if target.ndim < aux.ndim else target
        expected = features.inputs, len(self.target_scale)
        if (aux.shape[-2], y.shape[-2]) != expected or y.shape[-1] != aux.shape[-1] or y.ndim != aux.ndim:
            raise InputError(
                f"target has shape {tuple(target.shape)} and aux {tuple(aux.shape)}. Pass aux as "
                f"[..., {expected[0]}, samples] and target as [..., {expected[1]}, samples]."
            )
        dtype = torch.promote_types(y.dtype, torch.float32) if y.is_floating_point() else torch.float64
        x = ((aux - features.offset[:, None]) * (features.active / features.scale)[:, None]).to(dtype)
        x = torch.where(x.abs() < ABSURD, x, 0)
        x = features(pad(x, (features.context, features.context)), filter_at_once) - features.mean[:, None].to(dtype)
        prediction = filter_at_once(pad(x, (layer.past, layer.future)), layer.taps())
        return (y - prediction * self.target_scale[:, None].to(prediction)).reshape(target.shape)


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
