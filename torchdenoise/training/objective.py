"""What a training on samples minimises: the optimal-filter loss or one of the user's, and the limit on the RMS."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdenoise.components import Component, built, name_of, required_arguments
from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import WHITENED_SHARE, OptimalFilterLoss, WhitenedLoss, rms_penalty
from torchdenoise.solvers.options import TrainerOptions
from torchdenoise.training.signals import Signals

# The optimal filter alone looks at so narrow a band that learned features would overfit it. With a latency the loss
# must decide what is given up, so there the usual share stays.
WHITENED_SHARE_WITH_LEARNED_FEATURES = 100.0


def loss_for(model: Denoiser, template: Tensor | None, options: TrainerOptions) -> Component:
    """Build the loss that the options name. The default is the optimal filter's, or without a template the whitened."""
    may_overfit = model.features.are_learned and model.latency_samples is None
    share = WHITENED_SHARE_WITH_LEARNED_FEATURES if may_overfit else WHITENED_SHARE
    given = options.loss or OptimalFilterLoss
    if template is None and getattr(given, "func", given) is OptimalFilterLoss:
        return WhitenedLoss(model.fs, model.window)
    loss: Component = built("loss", given, template=template, fs=model.fs, window=model.window, whitened_share=share)
    if not callable(loss):
        raise InputError(f"The loss {name_of(given)} cannot be called. Pass a module or a function.")
    return loss


def objective(loss: Component, signals: Signals, rms_limit: float | None) -> Tensor:
    """Return the mean of the loss over the targets, each on the stretches that are clean in it.

    Args:
        rms_limit: The RMS over raw's at which a penalty holds the residual, if there is one.
    """
    values = []
    for target, is_clean in enumerate(signals.is_clean.T):
        raw, residual = signals.raw[is_clean, target], signals.residual[is_clean, target]
        if raw.any():
            penalty = rms_penalty(residual.square().mean() / raw.square().mean(), rms_limit)
            values.append(_checked_loss(loss, residual, raw) + penalty)
    return torch.stack(values).mean() if values else 0 * signals.residual.sum()


def _checked_loss(loss: Component, residual: Tensor, raw: Tensor) -> Tensor:
    """A loss of two arguments, as those of ``torch.nn`` are, compares the prediction with the raw samples."""
    takes_two = len(required_arguments(getattr(loss, "forward", loss))) == 2
    value = loss(raw - residual, raw) if takes_two else loss(residual)
    if not (torch.is_tensor(value) and value.numel() == 1 and value.requires_grad == residual.requires_grad):
        raise InputError(
            f"The loss {name_of(loss)} must return one number as a tensor that has a gradient. Compute it from the "
            "residual with PyTorch's operations alone, and end with a mean."
        )
    return value.reshape(())
