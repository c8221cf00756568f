"""The spectra of some windows, with what the veto needs to know of their samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """Features or targets over some windows. Each tensor is ``[channel, window, ...]``.

    ``high``, ``low`` and ``flat`` (held at an extreme) are in the time domain, and only made for the veto.
    """

    spectra: Tensor
    mean: Tensor
    missing: Tensor
    high: Tensor
    low: Tensor
    flat: Tensor

    def take(self, index: Any) -> Batch:
        return Batch(*(part[:, index] for part in vars(self).values()))

    @staticmethod
    def join(batches: list[Batch]) -> Batch:
        if len(batches) == 1:
            return batches[0]
        return Batch(*(torch.cat(parts, 1) for parts in zip(*(vars(b).values() for b in batches), strict=True)))
