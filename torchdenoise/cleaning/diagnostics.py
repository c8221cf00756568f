"""What a fitted filter is expected to gain, and from which sensor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.limits import is_large
from torchdenoise.spectral.cross_spectra import auto_spectra, unpack_hermitian
from torchdenoise.threads import serially, threaded

if TYPE_CHECKING:
    from torchdenoise.cleaning.model import FittedModel


@dataclass(frozen=True)
class SensorGains:
    """Reductions of noise power in dB, on data that the fit has not seen.

    Attributes:
        edges: Band edges in Hz, ``[bands + 1]``.
        total: With all sensors, ``[target, band]``.
        alone: With one sensor only, ``[target, sensor, band]``.
    """

    edges: np.ndarray
    sensors: list[str]
    total: np.ndarray
    alone: np.ndarray


@dataclass(frozen=True)
class ExpectedGain(SensorGains):
    """``SensorGains``, and what is lost without one sensor. That is small for a sensor that others can replace."""

    unique: np.ndarray


def total_gain(model: FittedModel, edges: np.ndarray) -> np.ndarray:
    return _decibels(model, edges, model.statistics.raw, model.statistics.residual)


def sensor_gains(model: FittedModel, edges: Sequence[float] | None = None) -> SensorGains:
    bounds, sensors = _band_edges(model.frequencies, edges), set(range(len(model.input_names)))
    alone = [
        _decibels(model, bounds, raw, _residuals_without(model, target, [sensors - {own} for own in sorted(sensors)]))
        for target, raw in enumerate(model.statistics.raw)
    ]
    return SensorGains(bounds, list(model.input_names), total_gain(model, bounds), np.array(alone))


def expected_gain(model: FittedModel, edges: Sequence[float] | None) -> ExpectedGain:
    gains, each = sensor_gains(model, edges), [{sensor} for sensor in range(len(model.input_names))]
    unique = [
        _decibels(model, gains.edges, _residuals_without(model, target, each), residual)
        for target, residual in enumerate(model.statistics.residual)
    ]
    return ExpectedGain(**vars(gains), unique=np.array(unique))


def _band_edges(frequencies: np.ndarray, edges: Sequence[float] | None) -> np.ndarray:
    if edges is None:
        bounds = frequencies[np.unique(np.geomspace(2, len(frequencies) - 1, 11).round().astype(int))]
        return bounds if len(bounds) > 1 else frequencies[-2:]
    bounds = np.asarray(edges, dtype=float)
    if bounds.ndim != 1 or len(bounds) < 2 or not (np.diff(bounds) > 0).all():
        raise InputError(f"edges={edges!r} must be two or more rising frequencies in Hz.")
    return bounds


def _decibels(model: FittedModel, edges: np.ndarray, before: Tensor, after: Tensor) -> np.ndarray:
    """``[row, band]``, from spectra that broadcast to ``[row, frequency]``."""
    first, second = (
        np.array([np.histogram(model.frequencies, edges, weights=psd)[0] for psd in spectra.cpu().numpy()])
        for spectra in torch.broadcast_tensors(before, after)
    )
    return np.asarray(10 * np.log10(np.divide(first, second, out=np.ones_like(first), where=second > 0)))


@torch.no_grad()
def _residuals_without(model: FittedModel, target: int, sets: Sequence[set[int]]) -> Tensor:
    """``[set, frequency]``, each without that set of sensors."""
    dropped = [model.features_using(list(sensors)) for sensors in sets]
    with serially(is_large(model.features.count, model.framing.length)):
        return torch.stack(list(threaded(partial(residual_without, model, target), dropped)))


def residual_without(model: FittedModel, target: int, dropped: Tensor) -> Tensor:
    if dropped.all():
        return model.statistics.raw[target]
    change = model.transfer_layer.response[target].detach() - model.response_without(target, dropped)
    return model.statistics.residual_with(change, target)


@dataclass(frozen=True)
class Branch:
    """A learned product of two motions.

    Attributes:
        responses: ``[motion, sensor, frequency]``: each filter times its sensor's amplitude spectrum, so what
            the sensor contributes to the motion whatever its units. The peak of each motion is 1.
        peaks: Each motion's frequency in Hz.
        summaries: Each motion in words.
    """

    frequencies: np.ndarray
    responses: np.ndarray
    peaks: list[float]
    summaries: list[str]


def branch_responses(model: FittedModel) -> list[Branch]:
    inputs, filters = len(model.input_names), model.features.branch_filters.detach()
    if not len(filters):
        return []
    density = auto_spectra(unpack_hermitian(model.statistics.packed_xx[:inputs, :inputs])).sqrt()
    taps = torch.nn.functional.pad(filters, (0, -filters.shape[-1] % model.framing.length))
    folded = taps.unflatten(-1, (-1, model.framing.length)).sum(-2).roll(-(filters.shape[-1] // 2), -1)
    branches = []
    for responses in (torch.fft.rfft(folded) * density).cpu().numpy():
        responses = responses / np.abs(responses).max((1, 2), keepdims=True)
        strength = np.abs(responses) ** 2
        peaks = model.frequencies[strength.sum(1).argmax(-1)].tolist()
        shares = strength.sum(-1) / strength.sum((1, 2))[:, None]
        summaries = [
            f"{peak:.3g} Hz, {share.max():.0%} {model.input_names[share.argmax()]}"
            for peak, share in zip(peaks, shares, strict=True)
        ]
        branches.append(Branch(model.frequencies, responses, peaks, summaries))
    return branches


@dataclass(frozen=True)
class CrosstalkMatrix:
    """``[into, from]`` over the ``channels``, in the receiver's units per unit of the source. NaN is not measured.

    ``corrected`` marks what is significant, and small enough to be taken out as crosstalk.
    """

    channels: list[str]
    share: np.ndarray
    error: np.ndarray
    corrected: np.ndarray

    @classmethod
    def of(cls, channels: Sequence[str], entries: Sequence[Mapping[str, Any]]) -> CrosstalkMatrix:
        number = {name: index for index, name in enumerate(channels)}
        share, error = np.full((2, len(channels), len(channels)), np.nan)
        corrected = np.zeros(share.shape, dtype=bool)
        for entry in (entry for entry in entries if entry["into"] in number and entry["from"] in number):
            cell = number[entry["into"]], number[entry["from"]]
            share[cell], error[cell] = entry["share"], entry["error"]
            corrected[cell] |= entry["corrected"]
        return cls(list(channels), share, error, corrected)
