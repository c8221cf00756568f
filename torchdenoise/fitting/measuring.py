"""Diagnostics for weights that came from anywhere, measured on data."""

from dataclasses import replace

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.fitting.models import describe_residual, describe_sensors
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.accumulate import FOLDS, accumulate
from torchdenoise.solvers.setup import Setup
from torchdenoise.solvers.spectra import Spectra


@torch.no_grad()
def measure_source(model: Denoiser, setup: Setup) -> None:
    """Replace the model's statistics by what its real filter leaves of the windows that pass the veto."""
    in_models_units = replace(setup, targets=replace(setup.targets, scale=model.target_scale.double().cpu()))
    spectra = Spectra.of(in_models_units, model.framing, model.features)
    windows, layer, statistics = spectra.windows, model.transfer_layer, model.statistics
    kept = np.tile(spectra.kept.all(0), (len(model.target_names), 1))
    if kept.any():
        residuals = replace(windows, subtract=layer.taps().detach(), future=layer.future, examine=False)
        left = accumulate(residuals, kept, 1, setup.mapper)
        kept = left.kept
    if (count := int(kept.all(0).sum())) < FOLDS:
        raise InputError(
            f"Only {count} windows of {model.window:g} s are usable, and {FOLDS} are needed. Measure on more data."
        )
    raw = accumulate(windows, kept, 1, setup.mapper).spectra.total()
    statistics.raw.copy_(raw.yy / count)
    statistics.residual.copy_(left.spectra.total().yy / count)
    statistics.windows.fill_(count)
    statistics.level.zero_()
    describe_sensors(model, raw.xx / count, spectra)
    describe_residual(model)
