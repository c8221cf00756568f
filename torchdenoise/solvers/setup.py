"""What is settled before any spectra are summed: levels, precision and the windows on offer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.limits import check_model_size
from torchdenoise.nn.features import Features
from torchdenoise.solvers.closed_form import too_few_windows, windows_needed
from torchdenoise.solvers.options import FitOptions, checked_device
from torchdenoise.solvers.survey import SMALL, Levels, survey
from torchdenoise.solvers.windows import Windows, windows_of
from torchdenoise.sources import Source, as_array, sample_count, to_tensor
from torchdenoise.spectral.framing import Framing
from torchdenoise.threads import Mapper

# Targets are solved in groups whose cross-spectra take about this much, which bounds memory for any number.
GROUP_BYTES = 2**29
MAX_GROUP = 64


@dataclass(frozen=True)
class Setup:
    source: Source
    framing: Framing
    options: FitOptions
    sensors: Levels
    starts: np.ndarray
    offset: Tensor
    scale: Tensor
    precision: str
    notes: list[str]
    mapper: Mapper
    # Whether the fit may raise ``TooCoarse``.
    provisional: bool = False

    def features(self, oversample: int = 1, branch_filters: Tensor | None = None) -> Features:
        inputs = len(self.source.input_names)
        branches, taps = (0, 1) if branch_filters is None else (len(branch_filters), branch_filters.shape[-1])
        features = Features(inputs, self.options.products(inputs), branches, taps, oversample)
        with torch.no_grad():
            features.offset.copy_(self.sensors.offset)
            features.scale.copy_(self.sensors.scale)
            features.active.copy_(~self.sensors.dead & (self.sensors.copy_of < 0))
            if branch_filters is not None:
                features.branch_filters.copy_(branch_filters)
        return features.to(self.offset.device)

    def windows(self, features: Features, targets: list[int]) -> Windows:
        source = self.source if len(targets) == len(self.offset) else self.source.select(targets)
        dtype = torch.float32 if self.precision == "single" else torch.float64
        levels = self.offset[targets], self.scale[targets]
        return windows_of(source, self.framing, features, *levels, dtype, self.starts, self.options.auto_veto)


def targets_per_group(features: int, length: int) -> int:
    return max(1, min(MAX_GROUP, GROUP_BYTES // (32 * (features + 4) * length)))


def set_up(source: Source, framing: Framing, options: FitOptions, mapper: Mapper) -> Setup:
    inputs, count = len(source.input_names), len(source.target_names)
    check_model_size(framing.length, inputs)
    products = options.products(inputs)
    check_model_size(framing.length, inputs + len(products))
    device = checked_device(options.device or "cpu")
    starts = unmasked(framing.starts(source.segments), framing, source, options)
    if len(starts) < windows_needed(options, inputs + len(products)):
        nothing = torch.zeros(0)
        blank = windows_of(source, framing, Features(inputs, products), nothing, nothing, torch.float64, starts)
        raise too_few_windows(blank, len(starts), options)
    # A square needs its sensor's true mean: any error in it moves weight into the linear term.
    sensors = survey(source, sensors=True, everything=bool(products) and sample_count(source) <= 16 * SMALL)
    groups = [list(range(first, min(count, first + MAX_GROUP))) for first in range(0, count, MAX_GROUP)]
    targets = [survey(source.select(group), sensors=False) for group in groups]
    precision = options.precision
    if precision == "auto":
        extreme = sensors.extreme or any(levels.extreme for levels in targets)
        precision = "double" if extreme or sample_count(source) <= SMALL else "single"
    names = source.input_names
    notes = [f"Sensor {names[i]!r} is constant or empty, so it is left out." for i in np.flatnonzero(sensors.dead)]
    notes += [
        f"Sensor {names[i]!r} duplicates {names[int(sensors.copy_of[i])]!r} up to scale, so it is left out."
        for i in np.flatnonzero(sensors.copy_of >= 0)
    ]
    dead = torch.cat([levels.dead for levels in targets])
    notes += [f"Target {source.target_names[i]!r} is constant, so it is left as it is." for i in np.flatnonzero(dead)]
    offset, scale = (torch.cat([getattr(t, name) for t in targets]).to(device) for name in ("offset", "scale"))
    return Setup(source, framing, options, sensors, starts, offset, scale, precision, notes, mapper)


def unmasked(starts: np.ndarray, framing: Framing, source: Source, options: FitOptions) -> np.ndarray:
    if isinstance(options.veto, str):
        return starts
    mask = np.asarray(to_tensor(as_array("veto", options.veto)).cpu()).reshape(-1) != 0
    if source.segments and len(mask) < source.segments[-1][1]:
        raise InputError(f"veto has {len(mask)} samples, fewer than the data. Pass one flag per sample.")
    masked = np.flatnonzero(mask)
    return starts[np.searchsorted(masked, starts) == np.searchsorted(masked, starts + framing.length)]
