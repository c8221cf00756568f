"""The LightningDataModule of the minibatch solver."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import lightning
import numpy as np
from torch.utils.data import DataLoader

from torchdenoise.errors import whole_number
from torchdenoise.training.base import STEPS_PER_EPOCH
from torchdenoise.training.stretches import Batch, Stretches


class NoiseSamples(lightning.LightningDataModule):
    """Random stretches of noise. A batch depends only on the seed, the step and the process."""

    def __init__(self, stretches: Stretches, batch_size: int | None, seed: int) -> None:
        super().__init__()
        whole_number("batch_size", batch_size, 1, 2**16, optional=True)
        self.stretches, self.seed = stretches, seed
        self.batch_size = batch_size or stretches.batch_size

    def __len__(self) -> int:
        return STEPS_PER_EPOCH

    def __getitem__(self, step: int) -> Batch:
        epoch, process = (self.trainer.current_epoch, self.trainer.global_rank) if self.trainer else (0, 0)
        return self.stretches.drawn(np.random.default_rng([self.seed, epoch, step, process]), self.batch_size)

    def fixed_batches(self, samples: int) -> Iterator[Batch]:
        """Yield training batches with at least so many samples in all, which are the same at every call."""
        rng = np.random.default_rng(self.seed)
        for _ in range(0, samples, self.batch_size * self.stretches.length):
            yield self.stretches.drawn(rng, self.batch_size)

    def held_out_batches(self) -> Iterator[Batch]:
        starts = self.stretches.validation_starts()
        for first in range(0, len(starts), self.batch_size):
            yield self.stretches.read(starts[first : first + self.batch_size], self.stretches.validation)

    def train_dataloader(self) -> DataLoader:
        batches: Any = self
        return DataLoader(batches, batch_size=None, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader:
        batches: Any = list(self.held_out_batches())
        return DataLoader(batches, batch_size=None, collate_fn=_unchanged)


def _unchanged(batch: Any) -> Any:
    return batch
