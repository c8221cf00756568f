"""What a filter is expected to leave, brought into line with what it really left of the held-out samples."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdenoise.pipeline.candidates import DEFAULT, NOTHING, UNCUT
from torchdenoise.pipeline.held_out import Cleaned
from torchdenoise.pipeline.scoring import frame_index, frame_spectra
from torchdenoise.solvers.filters import Filter
from torchdenoise.spectral.framing import power, ratio
from torchdenoise.spectral.robust import loud_windows, octave_powers
from torchdenoise.spectral.smoothing import coarsen, independent_bins, interpolate
from torchdenoise.spectral.wiener import on_grid

# The spectra rest on far more data, so a measurement overrules them only beyond this factor and so many of its errors.
DISAGREEMENT, ERRORS = 2.0, 4.0


def with_measured_residual(
    fitted: Filter, default: Filter, cleaned: Cleaned, name: str, scale: float, size: int, with_transients: bool
) -> Filter:
    """Return ``fitted`` with the residual that it is now expected to leave.

    Windowed spectra misjudge what a real filter does with steep spectra and loud lines. So the default's expectation
    is checked against the held-out samples, and then carried over to the candidate ``name`` by their measured ratio.

    Args:
        scale: The target's standard deviation, which is the unit of the spectra.
        size: The samples in a window of the spectra.
        with_transients: Whether the fit takes the transients for noise, so that they are part of the residual.
    """
    # A fit without cuts saw other windows than the default, so it is held against its own expectation.
    default, reference = (fitted, name) if name == UNCUT else (default, DEFAULT)
    index = frame_index(cleaned, size, wanted=2)
    if index is None:
        return fitted
    powers = torch.stack(
        [
            power(torch.from_numpy(frame_spectra(cleaned.versions[own], index, scale)))
            for own in (NOTHING, reference, name)
        ]
    )
    is_ordinary = torch.from_numpy(~loud_windows(octave_powers(powers[-1].numpy())) | with_transients)
    means = on_grid(powers[:, is_ordinary].mean(1) * size / index.shape[-1], len(default.raw))
    raw, by_default, by_this = coarsen(means.to(default.raw.device))
    expected = coarsen(default.residual)
    # These samples may be quieter or louder than the rest. So the residual and its share of raw must both disagree.
    in_power = _factor(by_default, expected)
    in_share = in_power * _factor(coarsen(default.raw), raw)
    factor = torch.stack([in_power, in_share, torch.ones_like(in_power)]).median(0).values
    values = int(is_ordinary.sum()) * independent_bins(1) * index.shape[-1] / size
    is_clear = factor.log().abs() > max(math.log(DISAGREEMENT), ERRORS / math.sqrt(values))
    factor = torch.where(is_clear, factor, 1) * _factor(by_this, by_default)
    return replace(fitted, residual=default.residual * interpolate(factor.log(), 1, len(default.raw)).exp())


def _factor(measured: Tensor, expected: Tensor) -> Tensor:
    return torch.where((measured > 0) & (expected > 0), ratio(measured, expected), 1)
