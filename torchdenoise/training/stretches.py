"""Stretches of noise that are read from a source as they are needed, for training on samples."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.spans import without_spans
from torchdenoise.sources import Source, Span, evenly
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES

# A stretch is this many windows long, so that the context around it costs little, and has at least so many samples.
WINDOWS, FEWEST_SAMPLES = 4, 2**10
# A batch has so many stretches, or fewer if that keeps it within so many samples.
BATCH_SIZE, BATCH_SAMPLES = 8, 2**16
# The curves are measured on so many held-out samples, or on so many windows if that is more.
VALIDATION_SAMPLES, VALIDATION_WINDOWS = 2**16, 16


class Batch(NamedTuple):
    """Stretches in the data's own units.

    Attributes:
        target: ``[stretch, target, samples]``.
        aux: ``[stretch, input, lead + samples + more]``, with the samples around that the model reads.
        is_clean: ``[stretch, target]``, where the target's veto has kept the whole stretch.
    """

    target: Tensor
    aux: Tensor
    is_clean: Tensor
    lead: int


@dataclass(frozen=True)
class Stretches:
    """Where a stretch of ``length`` samples may start, with ``context`` before and after it.

    Attributes:
        training, validation: For each target the ranges of such starts, ``[range, 2]``.
    """

    source: Source = field(repr=False)
    length: int
    context: tuple[int, int]
    training: list[np.ndarray] = field(repr=False)
    validation: list[np.ndarray] = field(repr=False)

    @classmethod
    def of(
        cls, source: Source, kept: list[list[Span]], held_out: list[Span], model: Denoiser, least: int = 0
    ) -> Stretches | None:
        """Return the longest stretches that leave at least half of the samples in use, or None if none fit.

        Args:
            kept: For each target the spans that its veto has kept.
            least: The length that the loss would like, in samples.
        """
        spans = [np.array(own, dtype=np.int64).reshape(-1, 2) for own in kept]
        aside = np.array(held_out, dtype=np.int64).reshape(-1, 2)
        training = [without_spans(own, aside) for own in spans]
        validation = [without_spans(own, rest) for own, rest in zip(spans, training, strict=True)]
        sizes, held_sizes = (np.diff(np.concatenate(part))[:, 0] for part in (training, validation))
        window, layer, margin = model.framing.length, model.transfer_layer, model.features.context
        whole = layer.past + margin, layer.future + margin
        wanted = max(WINDOWS * window, FEWEST_SAMPLES, least)
        # Each plan is a length and a context. They go from the most wanted to the shortest.
        plans = [(wanted >> halvings, whole) for halvings in range((wanted // window).bit_length())]
        # Records have no samples around them. The model forecasts those, as it does when it cleans them.
        plans += [(window, whole), (source.event_length or window, (0, 0))]
        for length, context in plans:
            room = length + sum(context)
            is_enough = sizes.size and 2 * sizes[sizes >= room].sum() >= sizes.sum() and (held_sizes >= room).any()
            if is_enough and length >= MIN_WINDOW_SAMPLES:
                starts = ([_starts(own, length, context) for own in part] for part in (training, validation))
                return cls(source, length, context, *starts)
        return None

    @property
    def batch_size(self) -> int:
        return int(np.clip(BATCH_SAMPLES // self.length, 2, BATCH_SIZE))

    @property
    def training_samples(self) -> float:
        """How many samples the typical target trains on."""
        return float(np.median([(np.diff(own) + self.length - 1).sum() for own in self.training if len(own)]))

    def drawn(self, rng: np.random.Generator, count: int) -> Batch:
        """Return training stretches at random starts. Each is clean in at least one target."""
        usable = [own for own in self.training if len(own)]
        starts = []
        for ranges in (usable[index] for index in rng.integers(len(usable), size=count)):
            weights = np.diff(ranges)[:, 0] + self.length - 1
            starts.append(rng.integers(*ranges[rng.choice(len(ranges), p=weights / weights.sum())]))
        return self.read(np.array(starts), self.training)

    def validation_starts(self, window: int) -> np.ndarray:
        """Return the starts of held-out stretches that hardly overlap, up to a bounded number."""
        ranges = np.concatenate(self.validation).tolist()
        starts = np.unique([start for first, stop in ranges for start in range(first, stop, self.length)])
        return np.asarray(evenly(starts, max(VALIDATION_WINDOWS * window, VALIDATION_SAMPLES) // self.length or 1))

    def read(self, starts: np.ndarray, ranges: list[np.ndarray]) -> Batch:
        before, after = self.context
        spans = [(start, start + self.length) for start in starts.tolist()]
        target = torch.stack([self.source.read_targets(start, stop).detach() for start, stop in spans])
        aux = torch.stack([self.source.read_inputs(start - before, stop + after).detach() for start, stop in spans])
        # A start lies within a range if an odd number of the ranges' edges come before it.
        is_clean = [np.searchsorted(own.ravel(), starts, side="right") % 2 == 1 for own in ranges]
        return Batch(target, aux, torch.from_numpy(np.stack(is_clean, -1)), before)


def _starts(spans: np.ndarray, length: int, context: tuple[int, int]) -> np.ndarray:
    ranges = spans + [context[0], 1 - length - context[1]]
    return np.asarray(ranges[ranges[:, 1] > ranges[:, 0]])
