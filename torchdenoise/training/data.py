"""What the one training asks of its data, whether those are samples or spectra."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchdenoise.components import Component
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import signal_density
from torchdenoise.spectral.framing import Framing
from torchdenoise.training.coordinates import Coordinates, Increments
from torchdenoise.training.curves import Curves
from torchdenoise.training.taps import Taps

STEPS_PER_EPOCH = 20
# In units of the residual's amplitude. Lower rates fall short in loud noise.
LEARNING_RATE = 0.1


@dataclass(frozen=True)
class Goal:
    """What is trained, and for what.

    Attributes:
        loss: The loss of a residual in time.
        rms_limit: The RMS over raw's at which a penalty holds the residual, if there is one.
        is_searching: Whether the optimiser searches along its direction.
    """

    model: Denoiser
    template: Tensor | None
    loss: Component
    rms_limit: float | None
    is_regularized: bool
    is_searching: bool

    def density(self, framing: Framing) -> Tensor | None:
        return None if self.template is None else signal_density(self.template, framing).to(self.model.device)

    def transfer_coordinates(self, rows: list[int], size: int, delays: Tensor, fades: bool) -> list[Increments]:
        """Return the coordinates of some targets' transfer functions, whose data have windows of ``size`` samples."""
        layer = self.model.transfer_layer
        if self.model.latency_samples is None:
            return [Curves(layer, rows, delays.to(self.model.device), fades, self.is_regularized, self.is_searching)]
        return [Taps(layer, row, size, self.is_regularized, self.is_searching) for row in rows]


class NoiseData(lightning.LightningDataModule):
    """A batch depends only on the seed, the step and the process, so a resumed training sees the same ones."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed = seed

    def epochs(self, model: Denoiser) -> int:
        """Return the length of a training, if the user names none."""
        raise NotImplementedError

    def learning_rate(self, model: Denoiser) -> float:
        """Return the rate, if the user names none."""
        return LEARNING_RATE

    def coordinates(self, goal: Goal, is_new: bool) -> list[Coordinates]:
        """Return the coordinates of all that is to be trained. ``is_new`` says that no feature has been learned yet."""
        raise NotImplementedError

    def begin_epoch(self, goal: Goal, coordinates: list[Coordinates], done: float) -> dict[str, float]:
        """Measure the coordinates' units, after this share of the training. Return figures of the training data."""
        raise NotImplementedError

    def batch(self, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def loss(self, goal: Goal, batch: Any) -> Tensor:
        raise NotImplementedError

    def held_out_figures(self, goal: Goal) -> dict[str, float]:
        raise NotImplementedError

    def settle(self, goal: Goal) -> None:
        """Bring whatever else the model holds into line with its weights."""

    def __len__(self) -> int:
        return STEPS_PER_EPOCH

    def __getitem__(self, step: int) -> Any:
        epoch, process = (self.trainer.current_epoch, self.trainer.global_rank) if self.trainer else (0, 0)
        return self.batch(np.random.default_rng([self.seed, epoch, step, process]))

    def train_dataloader(self) -> DataLoader:
        batches: Any = self
        return DataLoader(batches, batch_size=None, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader:
        once: Any = [torch.zeros(1)]
        return DataLoader(once, batch_size=None)


def _unchanged(batch: Any) -> Any:
    return batch
