"""Training on random stretches of samples, which go through all of the model's layers."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import whole_number
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import MIN_AVERAGES, figures_of_merit
from torchdenoise.nn.network import RectifierNetwork
from torchdenoise.solvers.delays import by_delay
from torchdenoise.spectral.cross_spectra import auto_spectra
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing
from torchdenoise.training.coordinates import Coordinates, Increments, Survey
from torchdenoise.training.data import LEARNING_RATE, Goal, NoiseData
from torchdenoise.training.motions import Motions
from torchdenoise.training.objective import objective
from torchdenoise.training.signals import Signals, loss_shares, mean_cross_spectra, mean_powers
from torchdenoise.training.stretches import Batch, Stretches

# Learned features must first be found, which takes longer than fitting their transfer functions.
EPOCHS, EPOCHS_WITH_LEARNED_FEATURES = 20, 30
# A batch of so many windows trains at the full learning rate.
FULL_BATCH = 32
# The optimiser's units are measured on so many windows, and on so many for each feature.
MEASURED_WINDOWS, WINDOWS_PER_FEATURE = 32, 2
# Of the taps of a filter ahead of a rectifier or a product, this share looks ahead.
LEAD = 1 / 8
# Each feature's power is raised by this share, which bounds the steps of sensors that nearly repeat each other.
RIDGE = 1e-6
# Learned features change by about this share of their power between two measurements, and by its square in any band.
# A large weight on a smaller difference between them would soon be wrong, and would throw the training off.
CHANGE = 0.1
# The weights are taken to change by much during this share of the training.
EARLY = 0.7


class NoiseSamples(NoiseData):
    """``delays`` are the bulk delays in samples, ``[target, feature]``, if any are known."""

    def __init__(self, stretches: Stretches, batch_size: int | None, seed: int, delays: Tensor | None = None) -> None:
        super().__init__(seed)
        whole_number("batch_size", batch_size, 1, 2**16, optional=True)
        self.delays = delays
        self.stretches, self.batch_size = stretches, batch_size or stretches.batch_size

    def epochs(self, model: Denoiser) -> int:
        return EPOCHS_WITH_LEARNED_FEATURES if model.features.are_learned else EPOCHS

    def learning_rate(self, model: Denoiser) -> float:
        """A batch of few windows has a noisy gradient, which lower rates average over more steps."""
        windows = self.batch_size * self.stretches.length / model.framing.length
        return round(LEARNING_RATE * math.sqrt(min(1.0, windows / FULL_BATCH)), 3)

    def batch(self, rng: np.random.Generator) -> Batch:
        return self.stretches.drawn(rng, self.batch_size)

    def loss(self, goal: Goal, batch: Batch) -> Tensor:
        return objective(goal.loss, Signals.of(goal.model, batch), goal.rms_limit)

    def fixed_batches(self, samples: int) -> Iterator[Batch]:
        """Yield training batches that hold at least so many samples together, and are the same at every call."""
        rng = np.random.default_rng(self.seed)
        for _ in range(0, samples, self.batch_size * self.stretches.length):
            yield self.batch(rng)

    @torch.no_grad()
    def _measured(self, model: Denoiser) -> list[Signals]:
        windows = max(MEASURED_WINDOWS, WINDOWS_PER_FEATURE * model.features.count)
        return [Signals.of(model, batch) for batch in self.fixed_batches(windows * model.framing.length)]

    def set_scales(self, model: Denoiser) -> None:
        batch = next(self.fixed_batches(1))
        model.set_scales(batch.target, batch.aux[..., batch.lead : batch.lead + batch.target.shape[-1]])

    def coordinates(self, goal: Goal, is_new: bool) -> list[Coordinates]:
        model, features = goal.model, goal.model.features
        delays = torch.zeros_like(model.statistics.delays)
        if self.delays is not None:
            delays[:, : self.delays.shape[1]] = self.delays
        found: list[Coordinates] = []
        for rows, own_delays in by_delay(delays):
            found += goal.transfer_coordinates(rows, model.framing.length, own_delays, fades=True)
        filters = [features.branch_filters] if features.branches else []
        filters += [features.network.filters] if isinstance(features.network, RectifierNetwork) else []
        generator = torch.Generator().manual_seed(self.seed)
        for own in filters if is_new else ():
            lead = int(LEAD * own.shape[-1] / 2) if model.latency_samples is None else 0
            motions = Motions(own, lead, goal.is_regularized, generator)
            g_xx = mean_cross_spectra(
                [signals.sensors for signals in self._measured(model)], Framing(motions.length, 1.0)
            )
            motions.whiten(_with_ridge(g_xx) / torch.hann_window(motions.length).square().sum())
            found.append(motions)
        return found

    def begin_epoch(self, goal: Goal, coordinates: list[Coordinates], done: float) -> dict[str, float]:
        model, framing = goal.model, goal.model.framing
        measured = self._measured(model)
        g_xx = _with_ridge(mean_cross_spectra([own.features for own in measured], framing))
        learned = slice(model.features.fixed_count, None)
        powers = auto_spectra(g_xx)[learned].clone()
        g_xx[learned, learned].diagonal().add_(CHANGE * powers.T + CHANGE**2 * powers.mean())
        shares = loss_shares(measured, lambda own: objective(goal.loss, own, goal.rms_limit), framing)
        survey = Survey(g_xx, mean_powers(measured, framing)[1], shares, self.stretches.training_samples / framing.hop)
        for own in coordinates:
            if isinstance(own, Increments):
                own.begin_epoch(survey.of_targets(own.rows), done < EARLY)
        return {"loss/train": self._figures(goal, measured)["loss/validation"]}

    def _held_out_batches(self, model: Denoiser) -> list[Batch]:
        starts = self.stretches.validation_starts(model.framing.length)
        parts = np.split(starts, range(self.batch_size, len(starts), self.batch_size))
        return [self.stretches.read(part, self.stretches.validation) for part in parts]

    def held_out_figures(self, goal: Goal) -> dict[str, float]:
        return self._figures(goal, [Signals.of(goal.model, batch) for batch in self._held_out_batches(goal.model)])

    @staticmethod
    def _figures(goal: Goal, batches: list[Signals]) -> dict[str, float]:
        # The figures weight by one over the power, so they need many windows, and take shorter ones if they must.
        samples = sum(own.raw[:, 0].numel() for own in batches)
        length = max(MIN_WINDOW_SAMPLES, samples // MIN_AVERAGES)
        framing = Framing(min(goal.model.framing.length, length), goal.model.fs)
        raw, residual = mean_powers(batches, framing)
        return figures_of_merit(residual, raw, goal.model.target_scale, framing, goal.density(framing))

    def settle(self, goal: Goal) -> None:
        """The means of learned features move as they train, and cleaning must leave the baseline where it is."""
        features = goal.model.features
        if features.are_learned:
            means = torch.cat([own.features.mean(-1) for own in self._measured(goal.model)]).mean(0)
            features.mean[features.fixed_count :] += means[features.fixed_count :]


def _with_ridge(g_xx: Tensor) -> Tensor:
    return g_xx * (1 + RIDGE * torch.eye(len(g_xx), dtype=torch.float64, device=g_xx.device))[..., None]
