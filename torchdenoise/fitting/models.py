"""Putting filters into a model, with what its guard and its diagnostics need to know."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdenoise.fitting.guard_thresholds import set_guard_thresholds
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.cross_spectra import auto_spectra, pack_hermitian
from torchdenoise.spectral.framing import Framing, power
from torchdenoise.spectral.prediction import error_filter, reflection_coefficients
from torchdenoise.spectral.wiener import in_shorter_windows


@torch.no_grad()
def sensor_model(spectra: Spectra, g_xx: Tensor, feature_mean: Tensor, length: int) -> Denoiser:
    """Return a model of ``length`` taps that knows the sensors, from their mean cross-spectra, and has no filter."""
    windows = spectra.windows
    features = copy.deepcopy(windows.features)
    if features.count == features.inputs:
        # With no products, the means are only more offset, and cleaning can skip them.
        features.offset += feature_mean * features.scale
    else:
        features.mean.copy_(feature_mean)
    model = Denoiser(Framing(length, spectra.framing.fs), features, windows.source.input_names, [""])
    model.to(windows.device)
    model.precision = "single" if windows.dtype == torch.float32 else "double"
    model.latency_samples = spectra.options.latency_samples(model.fs)
    model.keeps_transients = spectra.options.transients == "signal"
    describe_sensors(model, g_xx, spectra)
    return model


def describe_sensors(model: Denoiser, g_xx: Tensor, spectra: Spectra) -> None:
    """Store the sensors' mean cross-spectra, and from those the forecasts and the guard's thresholds."""
    if spectra.framing.length != model.framing.length:
        g_xx = in_shorter_windows(g_xx, spectra.framing.length, model.framing.length)
    model.statistics.packed_xx.copy_(pack_hermitian(g_xx))
    model.statistics.feature_reflection.copy_(reflection_coefficients(auto_spectra(g_xx), model.framing.length))
    set_guard_thresholds(model, spectra)


@torch.no_grad()
def model_with(
    sensors: Denoiser, filters: Sequence[Filter], names: Sequence[str], scale: Tensor, future: int, size: int
) -> Denoiser:
    """Put filters into a copy of a ``sensor_model``, one to a target.

    Args:
        scale: The targets' standard deviations.
        future: How many of the model's taps look ahead.
        size: The length of the windows that the filters' spectra were measured in.
    """
    model = Denoiser(sensors.framing, copy.deepcopy(sensors.features), sensors.input_names, names).to(sensors.device)
    model.take_settings(sensors)
    model.transfer_layer.future = future
    model.target_scale.copy_(scale)
    for name in ("packed_xx", "feature_reflection", "unusual", "unseen"):
        model.statistics.get_buffer(name).copy_(sensors.statistics.get_buffer(name))
    put_filters(model, filters, size)
    return model


@torch.no_grad()
def put_filters(model: Denoiser, filters: Sequence[Filter], size: int) -> None:
    """Write each target's taps into a model, with what they are expected to leave in windows of ``size`` samples."""
    length, future, statistics = model.framing.length, model.transfer_layer.future, model.statistics
    for row, own in enumerate(filters):
        model.transfer_layer.weight[row] = torch.view_as_real(own.support.response(own.taps, length))
        powers = torch.stack([own.raw, own.residual])
        if size == length:
            statistics.level[row] = own.level
        else:
            powers = in_shorter_windows(powers, size, length)
        statistics.raw[row], statistics.residual[row] = powers
        statistics.windows[row] = own.windows * size // length
        statistics.delays[row] = own.delays.clamp(-future, model.transfer_layer.past)
    if size != length or future != length // 2:
        weights = [torch.ones_like(own.raw) if own.weight is None else own.weight for own in filters]
        model.weighting = torch.stack(weights).float()
    describe_residual(model)


def describe_residual(model: Denoiser) -> None:
    """Work out what the guard needs to know of ``statistics.residual``. It is the last step of any measurement."""
    statistics, framing = model.statistics, model.framing
    statistics.residual_reflection.copy_(reflection_coefficients(statistics.residual, framing.length))
    whitening = power(torch.fft.rfft(error_filter(statistics.residual_reflection), framing.length))
    to_variance = torch.as_tensor(framing.variance_scale, device=model.device)
    statistics.residual_error.copy_((whitening * statistics.residual * to_variance).sum(-1).sqrt())
    model.mark_measured()
