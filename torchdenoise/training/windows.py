"""The LightningDataModule of the minibatch solver."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import lightning
import numpy as np
from torch.utils.data import DataLoader

from torchdenoise.errors import whole_number
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.sources import Samples, Sensors, Source
from torchdenoise.training.base import STEPS_PER_EPOCH
from torchdenoise.training.stretches import Batch, Stretches


class NoiseWindows(lightning.LightningDataModule):
    """A LightningDataModule for a ``DenoiserTask``.

    Its batches are stretches of noise that pass the veto, with their pulses taken out.

    Up to a quarter of the data is held out for validation. Each batch is read when it is needed, so memory does not
    grow with the recording. It depends only on the seed, the step and the process, so a resumed training sees the
    same batches as an unbroken one.

    Args:
        model: The model that is to be trained. Its window and its reach set the length of the stretches.
        target, aux: As for ``fit``. ``target`` may also be a selection of a recording, which stays on disk.
        batch_size: The stretches in a batch. The default is 8, or fewer if they are long.
    """

    def __init__(
        self,
        model: Denoiser,
        target: Samples | Source | Stretches,
        aux: Sensors | None = None,
        *,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        whole_number("batch_size", batch_size, 1, 2**16, optional=True)
        if not isinstance(target, Stretches):
            from torchdenoise.pipeline.minibatch import checked_stretches

            target = checked_stretches(model, target, aux)
        self.stretches, self.seed = target, seed
        self.batch_size = batch_size or target.batch_size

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
