"""Training the filters ahead of each product, on frames of the sensors and of what the linear model leaves.

The filters after the products are solved in closed form at every step, so only the branch filters are trained.
"""

from __future__ import annotations

import math
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import figures_of_merit, residual_loss
from torchdenoise.solvers.branch_starts import Motion
from torchdenoise.spectral.convolution import fast_length
from torchdenoise.spectral.cross_spectra import cross_spectra
from torchdenoise.spectral.framing import Framing, power
from torchdenoise.spectral.smoothing import coarsen, interpolate
from torchdenoise.spectral.solve import Factor
from torchdenoise.training.coordinates import Coordinates
from torchdenoise.training.data import Goal, NoiseData
from torchdenoise.training.mixing_data import Frames
from torchdenoise.training.resonances import Resonances, band_of

EPOCHS, BATCH = 15, 40
# A branch stays if it lowers the validation objective by this much. That is first asked after this epoch.
WORTHWHILE, PRUNING_EPOCH = 5e-3, 6
# The optimal filter alone looks at so narrow a band that the branch filters would overfit it.
WHITENED_SHARE = 30.0
OBJECTIVE = "objective/validation"
# For validation, the filters after the products are solved from so many frames, with this rank tolerance.
SOLVING_FRAMES, TOLERANCE = 160, 1e-4
# The Hann window spreads the edge of the filters' band over so many bins.
SPREAD = 8


class NoiseProducts(NoiseData):
    """The filters end at the edge of their band, so their products are formed at a lower rate."""

    def __init__(
        self, frames: Frames, starts: list[tuple[Motion, Motion]], whitening: Tensor, lead: int, fs: float, seed: int
    ) -> None:
        super().__init__(seed)
        self.starts, self.whitening, self.lead = starts, whitening, lead
        self.taps, self.length = 2 * (whitening.shape[-1] - 1), frames.sensors.shape[-1]
        self.framing, self.targets, self.training = Framing(self.length, fs), frames.targets, frames.training
        self.held_out = torch.arange(frames.training + 1, len(frames.sensors))
        bins = min(self.length // 2, math.ceil(band_of(starts) * self.length) + SPREAD)
        self.outputs = min(self.length // 2, 2 * bins) + 1
        # Products reach twice the band. On this grid they fold back no further than the last bin that is used.
        self.grid = fast_length(2 * bins + self.outputs - 1)
        self.sensors = torch.fft.rfft(frames.sensors)[..., : bins + 1].permute(2, 1, 0).contiguous()
        self.residuals, self.raw = (self._windowed(own).transpose(0, 1) for own in (frames.residuals, frames.raw))

    def _windowed(self, signal: Tensor) -> Tensor:
        """Return spectra under a Hann window over the part of a frame where circular and linear convolution agree."""
        samples, valid = signal.shape[-1], self.length - self.taps
        position = (torch.arange(samples).to(signal) * self.length / samples - (self.taps - self.lead)) / valid
        window = torch.sin(math.pi * position.clamp(0, 1)) ** 2 * math.sqrt(self.length / valid)
        return torch.fft.rfft((signal - signal @ (window / window.sum())[:, None]) * window)

    def epochs(self, model: Denoiser) -> int:
        return EPOCHS

    def coordinates(self, goal: Goal, is_new: bool) -> list[Coordinates]:
        for name in ("sensors", "residuals", "raw"):
            setattr(self, name, getattr(self, name).to(goal.model.device))
        return [Resonances(goal.model.features.branch_filters, self.starts, self.whitening, self.lead)]

    def begin_epoch(self, goal: Goal, coordinates: list[Coordinates], done: float) -> dict[str, float]:
        frames = self.batch(np.random.default_rng(self.seed))
        return {"loss/train": self.figures(goal, frames, [branches_of(goal.model)])[0]["loss/validation"]}

    def batch(self, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(rng.permutation(self.training)[:BATCH])

    def _products(self, filters: Tensor, frames: Tensor) -> Tensor:
        """Return the spectra of the branches that have these filters, ``[branch, frame, frequency]``."""
        taps = pad(filters[..., -self.taps :].flatten(0, 1).float(), (0, self.length - self.taps)).roll(-self.lead, -1)
        response = torch.fft.rfft(taps)[..., : len(self.sensors)]
        motions = (response.permute(2, 0, 1) @ self.sensors[..., frames]).permute(1, 2, 0)
        u, v = torch.fft.irfft(motions, self.grid).unflatten(0, (-1, 2)).unbind(1)
        return self._windowed(u * v)[..., : self.outputs]

    @torch.no_grad()
    def _output_filters(self, products: Tensor, frames: Tensor) -> Tensor:
        """The closed form per bin, and zero in bands where the branches explain no more than chance."""
        sums = cross_spectra(products, self.residuals[:, frames, : self.outputs])
        factor = Factor.of(sums.xx, TOLERANCE)
        z = factor.forward(sums.xy)
        chance = (sums.yy - factor.explained(z).sum(-2)) * len(products) / max(1, len(frames) - len(products))
        real = coarsen(factor.explained(z).sum(-2)) > (1.5 + 2 / len(products) ** 0.5) * coarsen(chance)
        return (factor.backward(z) * interpolate(real.double(), 1, self.outputs)[:, None]).to(products.dtype)

    def _residual_power(self, products: Tensor, h: Tensor, frames: Tensor) -> Tensor:
        y = self.residuals[:, frames]
        left = power(y[..., : self.outputs] - (h[:, :, None] * products).sum(1)).mean(1)
        return torch.cat([left, power(y[..., self.outputs :]).mean(1)], dim=-1).double()

    def loss(self, goal: Goal, frames: Tensor) -> Tensor:
        products = self._products(goal.model.features.branch_filters[branches_of(goal.model)], frames)
        residual = self._residual_power(products, self._output_filters(products, frames), frames)
        raw, density = power(self.raw[:, frames]).mean(1).double(), goal.density(self.framing)
        # Pooling bins steadies the weight 1/J², which a batch alone would bias.
        pooled = None if density is None else coarsen(density)
        return residual_loss(coarsen(residual), coarsen(raw), pooled, WHITENED_SHARE)

    @torch.no_grad()
    def figures(self, goal: Goal, frames: Tensor, subsets: list[list[int]]) -> list[dict[str, float]]:
        """Return the figures on these frames of each subset of the branches."""
        solving = torch.arange(0, self.training, -(-self.training // SOLVING_FRAMES))
        used = branches_of(goal.model)
        filters = goal.model.features.branch_filters[used]
        solved_on, tested_on = self._products(filters, solving), self._products(filters, frames)
        raw, density = power(self.raw[:, frames]).mean(1).double(), goal.density(self.framing)
        scale, results = goal.model.target_scale[self.targets], []
        for subset in subsets:
            residual = power(self.residuals[:, frames]).mean(1).double()
            if rows := [used.index(branch) for branch in subset]:
                residual = self._residual_power(tested_on[rows], self._output_filters(solved_on[rows], solving), frames)
            objective = residual_loss(residual, raw, density, WHITENED_SHARE) * (
                WHITENED_SHARE if density is None else 1
            )
            results.append(
                figures_of_merit(residual, raw, scale, self.framing, density) | {OBJECTIVE: float(objective)}
            )
        return results

    def held_out_figures(self, goal: Goal) -> dict[str, float]:
        return self.figures(goal, self.held_out, [branches_of(goal.model)])[0]

    def useful_branches(self, goal: Goal, least: int) -> list[int]:
        """Drop, one at a time, the branch that validation misses least, while it hardly misses it."""
        kept = branches_of(goal.model)
        while len(kept) > least:
            subsets = [[branch for branch in kept if branch != dropped] for dropped in kept]
            full, *losses = (own[OBJECTIVE] for own in self.figures(goal, self.held_out, [kept, *subsets]))
            if min(losses) > full + WORTHWHILE:
                break
            kept = subsets[int(np.argmin(losses))]
        return kept


def branches_of(model: Denoiser) -> list[int]:
    """Return the branches that have not been dropped."""
    return list(model.features.branch_filters.flatten(1).any(1).nonzero()[:, 0].tolist())


class Pruning(lightning.Callback):
    """Once the true branches have taken shape, the false starts can only fit noise."""

    def on_train_epoch_start(self, trainer: lightning.Trainer, task: Any) -> None:
        if trainer.current_epoch == PRUNING_EPOCH + 1:
            (resonances,), kept = task.coordinates, task.data.useful_branches(task.goal, least=1)
            resonances.is_used = torch.zeros_like(resonances.is_used)
            resonances.is_used[kept] = True
