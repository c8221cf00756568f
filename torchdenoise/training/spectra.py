"""Training on cross-spectra. The residual's power is quadratic in the weights, so every step sees all windows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import figures_of_merit, residual_loss, rms_penalty
from torchdenoise.spectral.cross_spectra import CrossSpectra, predicted_power
from torchdenoise.spectral.framing import Framing, delay_phase, one_sided, ratio
from torchdenoise.spectral.smoothing import coarsen
from torchdenoise.spectral.solve import ROUNDING_SHARE
from torchdenoise.spectral.wiener import Support
from torchdenoise.training.coordinates import Coordinates, Increments, Survey
from torchdenoise.training.data import Goal, NoiseData

EPOCHS = 15
# The weights are taken to change by much during the first share of the training. After the second, the last fold is
# no longer held out, so that the training ends on the same data as the closed form.
EARLY, HELD_OUT = 0.4, 0.5
# The whitened loss alone is used for this share. The optimal filter's loss hardly weights a band that is still loud,
# so from zero it would reach a loud line too late, or with a latency give it up for good.
WHITENED = 0.3


class MeanSpectra:
    """Cross-spectra per window, laid out for the product that each step needs."""

    def __init__(self, sums: CrossSpectra, tolerance: float, ridge: float = 0.0) -> None:
        self.windows = float(sums.windows)
        self.raw, self.xy = sums.yy / self.windows, sums.xy / self.windows
        self._by_bin = (sums.xx / self.windows).permute(2, 1, 0).contiguous()
        self._by_bin.diagonal(dim1=1, dim2=2).mul_(1 + ridge)
        self.tolerance = tolerance

    @property
    def xx(self) -> Tensor:
        return self._by_bin.permute(2, 1, 0)

    def residual(self, h: Tensor) -> Tensor:
        """Return ``|Y − HᵀX|²``, ``[target, frequency]``, with its gradient."""
        fixed = h.detach()
        excess = (fixed.permute(2, 0, 1) @ self._by_bin).permute(1, 2, 0) - self.xy
        left = self.raw + torch.linalg.vecdot(fixed, excess - self.xy, dim=-2).real
        # This term is zero. It has the gradient, and spares autograd a second product with G_xx.
        left = left + 2 * torch.linalg.vecdot(h - fixed, excess, dim=-2).real
        return left.maximum(ROUNDING_SHARE * self.tolerance * self.raw)


@dataclass(frozen=True)
class Group:
    """Targets that share the cross-spectra of their features, after these ``delays``.

    Attributes:
        rows: Where the targets are in the model.
        closed_form: Its transfer functions. They only serve to draw how far the training is from them.
    """

    rows: list[int]
    folds: CrossSpectra = field(repr=False)
    delays: Tensor
    tolerance: float
    closed_form: Tensor = field(repr=False)


class NoiseSpectra(NoiseData):
    """The ``framing`` is that of the spectra, whose windows are longer than a filter with a latency."""

    def __init__(self, groups: list[Group], framing: Framing, ridge: float) -> None:
        super().__init__(seed=0)
        self.groups, self.framing, self.ridge = groups, framing, ridge
        self.validation = [MeanSpectra(own.folds[-1], own.tolerance) for own in groups]
        self.training: list[MeanSpectra] = []
        self._done = 0.0

    def epochs(self, model: Denoiser) -> int:
        return EPOCHS

    def batch(self, rng: np.random.Generator) -> Tensor:
        return torch.zeros(1)

    def coordinates(self, goal: Goal, is_new: bool) -> list[Coordinates]:
        size = self.framing.length
        return [
            own
            for group in self.groups
            for own in goal.transfer_coordinates(group.rows, size, group.delays, fades=False)
        ]

    def responses(self, model: Denoiser) -> list[Tensor]:
        """Return each group's transfer functions, on the bins and for the delays of its spectra."""
        layer, size = model.transfer_layer, self.framing.length
        response = (
            layer.response if size == layer.length else Support(layer.length, layer.future).response(layer.taps(), size)
        )
        return [response[group.rows] * delay_phase(-group.delays, size) for group in self.groups]

    def _residuals(self, model: Denoiser) -> list[Tensor]:
        return [own.residual(h) for own, h in zip(self.training, self.responses(model), strict=True)]

    def _loss_of(self, goal: Goal, residuals: list[Tensor]) -> Tensor:
        residual, raw = torch.cat(residuals), torch.cat([own.raw for own in self.training])
        if self._done < WHITENED:
            goal = replace(goal, template=None)
        return spectral_loss(goal, residual, raw, self.framing)

    def loss(self, goal: Goal, batch: Tensor) -> Tensor:
        return self._loss_of(goal, self._residuals(goal.model))

    def begin_epoch(self, goal: Goal, coordinates: list[Coordinates], done: float) -> dict[str, float]:
        self._done = done
        folds = slice(None if done >= HELD_OUT else -1)
        self.training = [MeanSpectra(own.folds[folds].total(), own.tolerance, self.ridge) for own in self.groups]
        residuals = [own.requires_grad_() for own in self._residuals(goal.model)]
        with torch.enable_grad():
            loss = self._loss_of(goal, residuals)
            slopes = torch.autograd.grad(loss, residuals)
        surveys: dict[tuple[int, ...], Survey] = {}
        for group, own, residual, slope in zip(self.groups, self.training, residuals, slopes, strict=True):
            g_xx = own.xx * (1 + own.tolerance * torch.eye(len(own.xx)).to(own.xx))[..., None]
            survey = Survey(g_xx, residual.detach(), (slope * residual.detach()).clamp(min=0), own.windows)
            surveys |= {(row,): survey.of_targets([index]) for index, row in enumerate(group.rows)}
            surveys[tuple(group.rows)] = survey
        for each in coordinates:
            assert isinstance(each, Increments)
            each.begin_epoch(surveys[tuple(each.rows)], done < EARLY)
        return {"loss/train": float(loss.detach())}

    def held_out_figures(self, goal: Goal) -> dict[str, float]:
        responses = self.responses(goal.model)
        powers = [
            torch.stack([predicted_power(own.xx, part).sum() for part in (h - group.closed_form, group.closed_form)])
            for own, group, h in zip(self.validation, self.groups, responses, strict=True)
        ]
        distance = ratio(*torch.stack(powers).sum(0).clamp(min=0)).sqrt()
        return self.figures_of(goal, responses) | {"distance_from_closed_form": float(distance)}

    def figures_of(self, goal: Goal, responses: list[Tensor]) -> dict[str, float]:
        """Return the figures of each group's transfer functions on the last fold."""
        residual = torch.cat([own.residual(h) for own, h in zip(self.validation, responses, strict=True)])
        raw = torch.cat([own.raw for own in self.validation])
        scale = goal.model.target_scale[[row for group in self.groups for row in group.rows]]
        return figures_of_merit(residual, raw, scale, self.framing, goal.density(self.framing))


def spectral_loss(goal: Goal, residual: Tensor, raw: Tensor, framing: Framing) -> Tensor:
    """Return the optimal filter's loss of powers ``[target, frequency]``, with the penalty on the RMS."""
    density = goal.density(framing)
    if goal.model.latency_samples is None:
        return residual_loss(residual, raw, density)
    # Bins are pooled, or taps with a latency would gain by emptying those that are quiet by chance.
    bins = coarsen(torch.ones_like(raw[0]))
    loss = residual_loss(coarsen(residual) / bins, coarsen(raw) / bins, None if density is None else coarsen(density))
    counts = torch.as_tensor(one_sided(framing.length), device=raw.device)
    return loss + rms_penalty(ratio(residual @ counts, raw @ counts), goal.rms_limit).mean()
