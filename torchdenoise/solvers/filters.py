"""One target's filter as any solver gives it, and the model that holds such filters."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.losses import residual_loss
from torchdenoise.solvers.closed_form import Problem, response_of
from torchdenoise.solvers.guard_thresholds import set_guard_thresholds
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.cross_spectra import auto_spectra, pack_hermitian
from torchdenoise.spectral.framing import Framing, power
from torchdenoise.spectral.prediction import error_filter, reflection_coefficients
from torchdenoise.spectral.wiener import Support, in_shorter_windows

# A response is compact if most of its energy lies within this share of the window around its peak.
COMPACT = 1 / 16


@dataclass(frozen=True)
class Filter:
    """FIR taps from the features to one target, in standardised units, and what they are expected to leave.

    Attributes:
        taps: ``[feature, tap]``, of which the first ``future`` look ahead.
        raw, residual: The mean ``|Y|²`` per window of the spectra, before and after the subtraction.
        level: The smoothing level of each bin.
        windows: How many windows it rests on.
        weight: The weighting of the bins under which the taps are a least-squares fit, if they are one.
        problem: The cross-spectra that it was solved from, where a training or a latency still needs them.
        row: Which of that problem's targets it is.
        two_sided: The filter that these taps come as near to as a latency allows.
    """

    taps: Tensor = field(repr=False)
    future: int
    raw: Tensor = field(repr=False)
    residual: Tensor = field(repr=False)
    level: Tensor = field(repr=False)
    delays: Tensor = field(repr=False)
    windows: int
    weight: Tensor | None = field(default=None, repr=False)
    problem: Problem | None = field(default=None, repr=False)
    row: int = 0
    two_sided: Filter | None = field(default=None, repr=False)

    @property
    def expected_loss(self) -> float:
        """The mean log of the share of the power that it is expected to leave."""
        return float(residual_loss(self.residual, self.raw, None))

    @property
    def support(self) -> Support:
        return Support(self.taps.shape[-1], self.future)

    def with_delays_of_taps(self, length: int) -> Filter:
        """Take the peak of each compact response as its delay, so that the guard looks for its effect there."""
        energy, lags = self.taps.square(), torch.arange(self.taps.shape[-1], device=self.taps.device) - self.future
        peak, near = lags[energy.argmax(-1)], COMPACT * length
        is_compact = 2 * (energy * ((lags - peak[:, None]).abs() <= near)).sum(-1) > energy.sum(-1)
        return replace(self, delays=torch.where(is_compact & (self.delays == 0), peak, self.delays))

    def zeroed(self) -> Filter:
        """Return the filter that subtracts nothing."""
        return replace(self, taps=torch.zeros_like(self.taps[:, :1]), future=0, residual=self.raw)


def filters_of(problem: Problem, length: int, options: FitOptions) -> list[Filter]:
    """Return the filter of each of a problem's targets."""
    solution, count = problem.solution, problem.folds.windows.sum()
    response = response_of(solution.h, problem.auto, problem.delays, length, options)
    taps = Support(length, length // 2).taps(response.resolve_conj(), length)
    raw = problem.folds.yy.sum(0) / count
    is_needed = options.resolved_solver == "gradient" or options.latency is not None
    kept = problem if is_needed else None
    rows = enumerate(zip(taps, raw, solution.residual, solution.level, strict=True))
    return [
        Filter(own, length // 2, before, after, level, problem.delays, int(count), problem=kept, row=row)
        for row, (own, before, after, level) in rows
    ]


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
