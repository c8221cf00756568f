"""The costly steps of training, with their gradients written out. Autograd's own take several times longer."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchdenoise.spectral.cross_spectra import CrossSpectra, implied_cross_spectra
from torchdenoise.spectral.framing import one_sided


class _ResidualPower(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, weights: Tensor, spectra: CrossSpectra, orthonormal: bool) -> Tensor:
        h = torch.view_as_complex(weights)
        excess = h - spectra.xy if orthonormal else implied_cross_spectra(spectra.xx, h).sub_(spectra.xy)
        context.save_for_backward(torch.view_as_real(excess))
        products = torch.view_as_real(excess - spectra.xy).mul_(weights).sum(-3)
        return spectra.yy + products[..., 0] + products[..., 1]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.saved_tensors[0] * torch.stack([2 * gradient] * 2, -1)[..., None, :, :], None, None


def trained_residual_power(spectra: CrossSpectra, weights: Tensor, orthonormal: bool) -> Tensor:
    """``residual_power`` of weights in real pairs, differentiable in those alone. ``orthonormal`` says G_xx = 1."""
    result: Tensor = _ResidualPower.apply(weights, spectra, orthonormal)
    return result


class _Mixed(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, response: Tensor, spectra: Tensor, bins: int) -> Tensor:
        context.save_for_backward(spectra)
        mixed = spectra.new_empty(len(response), spectra.shape[1], bins)
        mixed[..., spectra.shape[-1] :] = 0
        for total, own in zip(mixed[..., : spectra.shape[-1]], response, strict=True):
            torch.mul(spectra[0], own[0], out=total)
            for sensor, weight in zip(spectra[1:], own[1:], strict=True):
                total.addcmul_(sensor, weight)
        return mixed

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        conjugate = torch.conj_physical(context.saved_tensors[0])
        rows = gradient[..., : conjugate.shape[-1]]
        return torch.stack([torch.stack([(row * sensor).sum(0) for sensor in conjugate]) for row in rows]), None, None


def mixed_spectra(response: Tensor, spectra: Tensor, bins: int) -> Tensor:
    """``[output, frame, bins]`` from ``[output, sensor, frequency]`` and fixed ``[sensor, frame, frequency]``."""
    result: Tensor = _Mixed.apply(response, spectra, bins)
    return result


class _Spectrum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, signal: Tensor) -> Tensor:
        context.length = signal.shape[-1]
        return torch.fft.rfft(signal)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        shares = torch.as_tensor(1 / one_sided(context.length)).to(gradient)
        return torch.fft.irfft(gradient * shares, context.length, norm="forward")


def spectrum(signal: Tensor) -> Tensor:
    """``rfft``, whose gradient takes one real transform."""
    result: Tensor = _Spectrum.apply(signal)
    return result
