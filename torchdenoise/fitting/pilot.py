"""A quick filter that is not validated. It only serves to bring the pulses out of the noise."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchdenoise.fitting.candidates import DEFAULT, solve_candidates
from torchdenoise.fitting.models import model_with
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.clear_gains import with_clear_gains
from torchdenoise.solvers.setup import Setup
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import sample_count
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing

# Its windows are short enough for the data to hold this many.
PILOT_WINDOWS = 32


@torch.no_grad()
def pilot_filter(setup: Setup, longest: int, left: float, corrects_window: bool = True) -> Denoiser | None:
    """Fit a filter that acts only where it leaves less than the share ``left`` of the power.

    Return None if the data hold too few windows. A single target that has too few is left as it is.
    """
    source = setup.source
    room = max(stop - start for start, stop in source.segments)
    length = min(2 * sample_count(source) // PILOT_WINDOWS, room, longest)
    if length < MIN_WINDOW_SAMPLES:
        return None
    options = replace(setup.options.first_look, regularize="auto", latency=None)
    setup = replace(setup, options=options, mapper=map)
    spectra = Spectra.of(setup, Framing(length, setup.fs), setup.features(options.oversample or 1))
    candidates = solve_candidates(spectra, length, (), corrects_window)
    if candidates.sensors is None:
        return None
    solved = [own and with_clear_gains(own[DEFAULT], length, left) for own in candidates.filters]
    nothing = next(own for own in solved if not isinstance(own, dict)).zeroed()
    filters = [nothing if isinstance(own, dict) else own for own in solved]
    sensors = candidates.sensors.model(spectra, length)
    return model_with(sensors, filters, source.target_names, spectra.windows.target_scale, length // 2, length)
