"""What is settled before any spectra are summed: the channels' levels and the precision."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.nn.features import Features
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.solvers.options import FitOptions, checked_device
from torchdenoise.solvers.precision import needs_double
from torchdenoise.solvers.survey import SMALL, Levels, survey
from torchdenoise.solvers.windows import Windows, windows_of
from torchdenoise.sources import Source, sample_count
from torchdenoise.spectral.framing import Framing
from torchdenoise.threads import Mapper

# Targets are solved in groups whose cross-spectra take about this much, which bounds memory for any number.
GROUP_BYTES = 2**29
MAX_GROUP = 64
# Up to this many samples, reading everything for the sensors' exact means costs little.
EXACT_MEAN_SAMPLES = 2**24


@dataclass(frozen=True)
class Setup:
    """A source, and all that it takes to cut it into standardised windows of any length.

    Attributes:
        masked: The spans that the user's mask leaves out, ``[span, 2]``.
    """

    source: Source
    fs: float
    options: FitOptions
    sensors: Levels
    targets: Levels
    precision: str
    masked: np.ndarray
    mapper: Mapper

    @property
    def device(self) -> torch.device:
        return checked_device(self.options.device or "cpu")

    def of_source(self, source: Source) -> Setup:
        """Measure the levels anew, for the same channels after something was taken out of them."""
        return set_up(source, self.fs, self.options, self.mapper, self.masked)

    def of_targets(self, rows: list[int], view: Source | None = None) -> Setup:
        """Return the setup of these targets alone, or of a ``view`` of them."""
        targets = Levels(*(part[rows] for part in vars(self.targets).values()))
        return replace(self, source=view or self.source.select(rows), targets=targets)

    def features(self, oversample: int = 1, branch_filters: Tensor | None = None) -> Features:
        """Return the features that the options ask for, in the sensors' scales."""
        inputs = len(self.source.input_names)
        branches, taps = (0, 1) if branch_filters is None else (len(branch_filters), branch_filters.shape[-1])
        features = Features(inputs, self.options.products(inputs), branches, taps, oversample)
        with torch.no_grad():
            features.offset.copy_(self.sensors.offset)
            features.scale.copy_(self.sensors.scale)
            features.active.copy_(~self.sensors.dead & (self.sensors.copy_of < 0))
            if branch_filters is not None:
                features.branch_filters.copy_(branch_filters)
        return features.to(self.device)

    def windows(self, framing: Framing, features: Features) -> Windows:
        """Return every window that lies within a segment and outside the mask."""
        starts = framing.starts(self.source.segments)
        starts = starts[overlap_counts(self.masked, starts, framing.length) == 0]
        dtype = torch.float32 if self.precision == "single" else torch.float64
        offset, scale = self.targets.offset.to(self.device), self.targets.scale.to(self.device)
        return windows_of(self.source, framing, features, offset, scale, dtype, starts, self.options.checks_data)


def targets_per_group(features: int, length: int) -> int:
    return max(1, min(MAX_GROUP, GROUP_BYTES // (32 * (features + 4) * length)))


def in_groups(count: int, size: int) -> list[list[int]]:
    return [list(range(first, min(count, first + size))) for first in range(0, count, size)]


@torch.no_grad()
def set_up(source: Source, fs: float, options: FitOptions, mapper: Mapper, masked: np.ndarray | None = None) -> Setup:
    """Measure the channels' levels, and choose the precision."""
    # A square needs its sensor's true mean: any error in it moves weight into the linear term.
    has_products = options.model != "linear" or bool(options.products(len(source.input_names)))
    sensors = survey(source, sensors=True, everything=has_products and sample_count(source) <= EXACT_MEAN_SAMPLES)
    groups = [source.select(rows) for rows in in_groups(len(source.target_names), MAX_GROUP)]
    levels = [survey(group, sensors=False) for group in groups]
    precision = options.precision
    if options.latency is not None:
        precision = "double"
    elif precision == "auto":
        trials = (needs_double(group, sensors, own) for group, own in zip(groups, levels, strict=True))
        precision = "double" if sample_count(source) <= SMALL or any(trials) else "single"
    targets = Levels(*(torch.cat(parts) for parts in zip(*(vars(own).values() for own in levels), strict=True)))
    masked = np.zeros((0, 2), dtype=np.int64) if masked is None else masked
    return Setup(source, fs, options, sensors, targets, precision, masked, mapper)
