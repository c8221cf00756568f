"""A batch of stretches on its way through a model, and the spectra that a training measures of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.core import Core
from torchdenoise.spectral.cross_spectra import cross_spectra
from torchdenoise.spectral.framing import Framing, power, ratio, window_spectra
from torchdenoise.training.stretches import Batch


@dataclass(frozen=True)
class Signals:
    """A batch in standardised units and single precision, ``[stretch, channel, samples]``.

    Attributes:
        raw, residual: The targets before and after the subtraction, each without its mean.
        is_clean: ``[stretch, target]``, where the veto has kept the stretch and no sample is missing.
    """

    sensors: Tensor
    features: Tensor
    raw: Tensor
    residual: Tensor
    is_clean: Tensor

    @classmethod
    def of(cls, model: Denoiser, batch: Batch) -> Signals:
        """Send a batch through the model's features and its transfer layer."""
        target, samples = batch.target.to(model.device), batch.target.shape[-1]
        x, missing = model.features.usable(batch.aux.to(model.device), torch.float32)
        is_clean = batch.is_clean.to(model.device) & target.isfinite().all(-1)
        if missing is not None:
            is_clean = is_clean & ~missing.flatten(1).any(-1, keepdim=True)
        raw = (_without_mean(target.double()).nan_to_num(0, 0, 0) / model.target_scale[:, None]).to(x.dtype)
        features = model.features_for(x, batch.lead, batch.lead + samples)
        standardised = Core(model.features, model.transfer_layer, torch.ones_like(model.target_scale))
        residual = _without_mean(standardised(raw, features=features, bank=model.transfer_layer.bank()))
        return cls(x, features[..., model.transfer_layer.past :][..., :samples], raw, residual, is_clean)


def _without_mean(x: Tensor) -> Tensor:
    return x - x.mean(-1, keepdim=True)


def mean_powers(batches: Iterable[Signals], framing: Framing) -> Tensor:
    """Return the mean ``|Y|²`` of the clean windows before and after cleaning, ``[2, target, frequency]``."""
    total, count = torch.zeros(()), torch.zeros(())
    for own in batches:
        frames = framing.frames(torch.stack([own.raw, own.residual]))
        total = total + (power(window_spectra(frames)).double().mean(-2) * own.is_clean[..., None]).sum(1)
        count = count + own.is_clean.sum(0)[:, None]
    return ratio(total, count)


def loss_shares(batches: list[Signals], loss: Callable[[Signals], Tensor], framing: Framing) -> Tensor:
    """Return the slope of any loss against the logarithm of the residual's power, ``[target, frequency]``.

    It is the cross-spectrum of the residual with the loss's gradient, whose sum over time is known exactly.
    """
    spectrum, total = torch.zeros(()), torch.zeros(())
    for own in batches:
        with torch.enable_grad():
            residual = own.residual.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(loss(replace(own, residual=residual)), residual)
        first, second = window_spectra(framing.frames(torch.stack([own.residual, gradient]).double()))
        spectrum = spectrum + (first.conj() * second).real.sum((0, 2)).nan_to_num(0, 0, 0)
        total = total + (own.residual * gradient).double().sum((0, 2)).nan_to_num(0, 0, 0) / (2 * len(batches))
    spectrum = spectrum.abs()
    return ratio(spectrum, spectrum.sum(-1, keepdim=True)) * total.abs()[:, None]


def mean_cross_spectra(batches: list[Tensor], framing: Framing) -> Tensor:
    """From signals ``[stretch, channel, samples]`` to their mean cross-spectra per window."""
    spectra = (window_spectra(framing.frames(own.detach())).transpose(0, 1).flatten(1, 2) for own in batches)
    sums = [cross_spectra(own, own[:0]) for own in spectra]
    return torch.stack([own.xx for own in sums]).sum(0) / sum(float(own.windows) for own in sums)
