"""Checking a stream's output against its input, one stretch at a time."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdenoise.cleaning.loudness import LoudnessWatch
from torchdenoise.cleaning.model import FittedModel
from torchdenoise.sources import ArraySource

# Pieces are joined this many at a time, since a stream may be pushed one sample at a time.
MOST_PIECES = 256


class StreamWatch:
    """Warns when a stream becomes louder than its input, and again only after it has been quiet in between."""

    def __init__(self, model: FittedModel) -> None:
        self.model, self.is_louder = model, False
        self._stretch = LoudnessWatch(model).stretch
        self._pieces: list[Tensor] = []
        self._recent: list[Tensor] = []
        self._samples = 0

    def add(self, data: Tensor, cleaned: Tensor) -> None:
        """Take the next samples: the targets and then the sensors in ``data``, and the ``cleaned`` ones with flags."""
        self._recent.append(torch.cat([data, cleaned.to(data)]))
        self._samples += data.shape[-1]
        if len(self._recent) == MOST_PIECES:
            self._pieces, self._recent = [*self._pieces, torch.cat(self._recent, dim=-1)], []
        if self._samples >= self._stretch:
            self.judge()

    def judge(self) -> None:
        if not self._samples:
            return
        rows, targets = torch.cat(self._pieces + self._recent, dim=-1), len(self.model.target_names)
        self._pieces, self._recent, self._samples = [], [], 0
        source = ArraySource(
            rows[:targets], rows[targets : -2 * targets], self.model.target_names, self.model.input_names
        )
        loudness = LoudnessWatch(self.model)
        loudness.look_over(source, *rows[-2 * targets :].unflatten(0, (2, -1)).cpu().numpy())
        if loudness.has_found and not self.is_louder:
            loudness.warn()
        self.is_louder = loudness.has_found
