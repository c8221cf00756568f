"""What a filter is expected to leave, brought into line with what it really left of the held-out samples."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdenoise.fitting.candidates import DEFAULT, NOTHING, UNCUT
from torchdenoise.fitting.held_out import Cleaned
from torchdenoise.fitting.scoring import frame_index, frame_spectra
from torchdenoise.solvers.filters import Filter
from torchdenoise.spectral.framing import power, ratio
from torchdenoise.spectral.robust import loud_windows, octave_powers
from torchdenoise.spectral.smoothing import coarsen, independent_bins, interpolate
from torchdenoise.spectral.wiener import on_grid

# The spectra rest on far more data, so a measurement overrules them only beyond this factor and so many of its errors.
DISAGREEMENT, ERRORS = 2.0, 4.0
# The ratio of two powers in a single bin needs so many windows. With fewer, neighbouring bins are pooled.
WINDOWS_PER_BIN = 16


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
    measured = _held_out_powers(cleaned, [NOTHING, reference, name], scale, size, with_transients, default.raw)
    if measured is None:
        return fitted
    raw, by_default, by_this = coarsen(measured[0])
    expected = coarsen(default.residual)
    # These samples may be quieter or louder than the rest. So the residual and its share of raw must both disagree.
    in_power = _factor(by_default, expected)
    in_share = in_power * _factor(coarsen(default.raw), raw)
    factor = torch.stack([in_power, in_share, torch.ones_like(in_power)]).median(0).values
    values = measured[1] * independent_bins(1)
    is_clear = factor.log().abs() > max(math.log(DISAGREEMENT), ERRORS / math.sqrt(values))
    factor = torch.where(is_clear, factor, 1) * _factor(by_this, by_default)
    return replace(fitted, residual=default.residual * interpolate(factor.log(), 1, len(default.raw)).exp())


def with_residual_by_bin(
    fitted: Filter, default: Filter, cleaned: Cleaned, name: str, scale: float, size: int, with_transients: bool
) -> Filter:
    """As ``with_measured_residual``, for a filter that may differ from the default by much, and from bin to bin.

    Each bin is carried over from raw or from the default, whichever left the more similar power in it.
    """
    default = with_measured_residual(default, default, cleaned, DEFAULT, scale, size, with_transients)
    measured = _held_out_powers(cleaned, [NOTHING, DEFAULT, name], scale, size, with_transients, default.raw)
    if measured is None:
        return fitted
    raw, by_default, by_this = measured[0] if measured[1] >= WINDOWS_PER_BIN else _smoothed(measured[0])
    over_raw, over_default = _factor(by_this, raw), _factor(by_this, by_default)
    is_like_raw = over_raw.log().abs() < over_default.log().abs()
    return replace(fitted, residual=torch.where(is_like_raw, default.raw * over_raw, default.residual * over_default))


def _smoothed(powers: Tensor) -> Tensor:
    return interpolate(coarsen(powers), 1, powers.shape[-1])


def _held_out_powers(
    cleaned: Cleaned, names: list[str], scale: float, size: int, with_transients: bool, like: Tensor
) -> tuple[Tensor, float] | None:
    """Return the mean ``|Y|²`` of these versions in the bins of ``like``, and how many windows that is worth."""
    index = frame_index(cleaned, size, wanted=2)
    if index is None:
        return None
    powers = torch.stack([power(torch.from_numpy(frame_spectra(cleaned.versions[own], index, scale))) for own in names])
    is_ordinary = torch.from_numpy(~loud_windows(octave_powers(powers[-1].numpy())) | with_transients)
    means = on_grid(powers[:, is_ordinary].mean(1) * size / index.shape[-1], len(like))
    return means.to(like.device), int(is_ordinary.sum()) * index.shape[-1] / size


def _factor(measured: Tensor, expected: Tensor) -> Tensor:
    return torch.where((measured > 0) & (expected > 0), ratio(measured, expected), 1)
