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
    from torchdenoise.nn.denoiser import Denoiser


@dataclass(frozen=True)
class ExpectedGain:
    """Reductions of noise power in dB, on data that the fit has not seen.

    Attributes:
        edges: Band edges in Hz, ``[bands + 1]``.
        total: With all sensors, ``[target, band]``.
        alone: With one sensor only, ``[target, sensor, band]``.
        unique: What is lost without one sensor. Small for a sensor that others can replace.
    """

    edges: np.ndarray
    sensors: list[str]
    total: np.ndarray
    alone: np.ndarray
    unique: np.ndarray


@torch.no_grad()
def expected_gain(model: Denoiser, edges: Sequence[float] | None) -> ExpectedGain:
    frequencies, statistics = model.frequencies, model.statistics
    if edges is None:
        bounds = frequencies[np.unique(np.geomspace(2, len(frequencies) - 1, 11).round().astype(int))]
        bounds = bounds if len(bounds) > 1 else frequencies[-2:]
    else:
        bounds = np.asarray(edges, dtype=float)
        if bounds.ndim != 1 or len(bounds) < 2 or not (np.diff(bounds) > 0).all():
            raise InputError(f"edges={edges!r} must be two or more rising frequencies in Hz.")

    def decibels(before: Tensor, after: Tensor) -> np.ndarray:
        sums = [np.histogram(frequencies, bounds, weights=psd.cpu().numpy())[0] for psd in (before, after)]
        return 10 * np.log10(np.divide(sums[0], sums[1], out=np.ones(len(bounds) - 1), where=sums[1] > 0))

    sensors = range(len(model.input_names))
    total, alone, unique = [], [], []
    for target in range(len(model.target_names)):
        raw, residual = statistics.raw[target], statistics.residual[target]
        only = [model.features_using([other for other in sensors if other != sensor]) for sensor in sensors]
        lacking = [model.features_using([sensor]) for sensor in sensors]
        total.append(decibels(raw, residual))
        with serially(is_large(model.features.count, model.framing.length)):
            left = list(threaded(partial(_residual_without, model, target), only + lacking))
        alone.append([decibels(raw, psd) for psd in left[: len(only)]])
        unique.append([decibels(psd, residual) for psd in left[len(only) :]])
    return ExpectedGain(bounds, list(model.input_names), np.array(total), np.array(alone), np.array(unique))


def _residual_without(model: Denoiser, target: int, dropped: Tensor) -> Tensor:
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


def branch_responses(model: Denoiser) -> list[Branch]:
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
