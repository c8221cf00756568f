"""Diagnostics for weights that came from anywhere, measured on data."""

from dataclasses import replace

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.solvers.accumulate import FOLDS, accumulate, screen
from torchdenoise.solvers.assemble import describe_residual, describe_sensors
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.setup import set_up
from torchdenoise.sources import Source
from torchdenoise.threads import threaded


@torch.no_grad()
def measure_source(model: Denoiser, source: Source) -> None:
    """Replace the model's statistics by what its real filter leaves of the windows that pass the veto."""
    setup = set_up(source, model.framing, FitOptions(device=model.device, precision="double"), threaded)
    targets, statistics = list(range(len(model.target_names))), model.statistics
    windows = replace(setup, scale=model.target_scale.double()).windows(model.features, targets)
    verdicts = screen(windows, threaded)
    taps = model.transfer_layer.taps().detach()
    kept = np.tile(verdicts.kept.all(0).cpu().numpy(), (len(targets), 1))
    if kept.any():
        left = accumulate(
            replace(windows, subtract=taps, future=model.transfer_layer.future, examine=False), kept, 1, threaded
        )
        kept = left.kept
    if (count := int(kept.all(0).sum())) < FOLDS:
        raise InputError(
            f"Only {count} windows of {model.window:g} s are usable, and {FOLDS} are needed. Measure on more data."
        )
    raw = accumulate(windows, kept, 1, threaded).spectra.total()
    statistics.raw.copy_(raw.yy / count)
    statistics.residual.copy_(left.spectra.total().yy / count)
    statistics.windows.fill_(count)
    statistics.level.zero_()
    describe_sensors(model, raw.xx / count, windows, verdicts)
    describe_residual(model)
