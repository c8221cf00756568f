"""The model: ``Y' = Y − Hᵀ X``."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdenoise.errors import InputError, listing, positive
from torchdenoise.limits import check_model_size
from torchdenoise.nn.cleaning import Cleaner, plan_blocks
from torchdenoise.nn.diagnostics import Branch, ExpectedGain, branch_responses, expected_gain
from torchdenoise.nn.features import Features
from torchdenoise.nn.statistics import NoiseStatistics
from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.sources import ArraySource, array_source, as_array, sample_count, to_tensor
from torchdenoise.spectral.cross_spectra import unpack_hermitian
from torchdenoise.spectral.framing import Framing, ratio
from torchdenoise.spectral.prediction import extend, extended_span
from torchdenoise.spectral.solve import condition_number
from torchdenoise.threads import threaded

if TYPE_CHECKING:
    from torchdenoise.streaming.stream import Stream

PRECISIONS = {"single": torch.float32, "double": torch.float64}


class Denoiser(nn.Module):
    """Predicts each target's noise from the sensors and subtracts it. ``torchdenoise.fit`` makes one.

    Attributes:
        precision: ``"single"`` or ``"double"``, for the transforms of NumPy data. Tensors keep their own.
        info: How it was fitted, as plain JSON values.
    """

    target_scale: Tensor

    def __init__(
        self, framing: Framing, features: Features, input_names: Sequence[str], target_names: Sequence[str]
    ) -> None:
        super().__init__()
        check_model_size(framing.length, features.count)
        self.framing, self.features = framing, features
        self.input_names, self.target_names = list(input_names), list(target_names)
        self.precision = "double"
        self.info: dict[str, Any] = {}
        self.loaded_from: Path | None = None
        targets = len(self.target_names)
        self.transfer_layer = ComplexTransfer(targets, features.count, framing.length)
        self.statistics = NoiseStatistics(targets, features.inputs, features.count, framing.length)
        self.register_buffer("target_scale", torch.ones(targets, dtype=torch.float64))

    @property
    def fs(self) -> float:
        return self.framing.fs

    @property
    def window(self) -> float:
        return self.framing.seconds

    @property
    def frequencies(self) -> np.ndarray:
        return self.framing.frequencies

    @property
    def feature_names(self) -> list[str]:
        return self.features.names(self.input_names)

    @property
    def device(self) -> torch.device:
        return self.target_scale.device

    @property
    def compute_dtype(self) -> torch.dtype:
        return PRECISIONS[self.precision]

    @property
    def reach(self) -> int:
        """How many samples away a sensor can affect the output."""
        return self.transfer_layer.future + self.features.context

    @property
    def transfer(self) -> np.ndarray:
        """``[target, feature, frequency]``, in target units per feature unit."""
        return self.in_data_units(self.transfer_layer.response)

    @property
    def transfer_error(self) -> np.ndarray:
        """The standard error of ``transfer``: the RMS of its complex scatter, without smoothing bias."""
        errors = [self.statistics.standard_error(target) for target in range(len(self.target_names))]
        return self.in_data_units(torch.stack(errors))

    @property
    def coherence(self) -> np.ndarray:
        """Multiple coherence, ``[target, frequency]``, as expected on new data."""
        explained = ratio(self.statistics.raw - self.statistics.residual, self.statistics.raw)
        return explained.clamp(0, 1).cpu().numpy()

    @property
    def condition_number(self) -> np.ndarray:
        """Of the features' coherence matrix in each bin. Above about 1e6 it only means "singular"."""
        rows = ~self.features_using((~self.features.active).nonzero()[:, 0].tolist())
        if not rows.any():
            return np.full(len(self.frequencies), np.inf)
        return condition_number(unpack_hermitian(self.statistics.packed_xx[rows][:, rows])).cpu().numpy()

    def expected_gain(self, edges: Sequence[float] | None = None) -> ExpectedGain:
        """The noise reduction to expect on new data, per band (``edges`` in Hz) and per sensor."""
        return expected_gain(self, edges)

    def branches(self) -> list[Branch]:
        """What a mixing model has learned: each product's two motions, per sensor."""
        return branch_responses(self)

    def in_data_units(self, response: Tensor) -> np.ndarray:
        units = self.target_scale.double()[:, None] / self.features.units()
        return (response.detach() * units[..., None]).cpu().numpy()

    def features_using(self, sensors: Sequence[int]) -> Tensor:
        """A mask of the features that depend on any of these sensors."""
        used = [bool(set(sensors).intersection(own)) for own in self.features.sensors_of()]
        return torch.tensor(used, device=self.device)

    def features_for(self, x: Tensor, start: int, stop: int) -> Tensor:
        """All that the transfer layer needs to predict a span, forecast where the data end."""
        low, high = start - self.transfer_layer.past, stop + self.transfer_layer.future
        first, last, context = max(low, 0), min(high, x.shape[-1]), self.features.context
        reflection = self.statistics.feature_reflection
        inputs = extended_span(x, reflection[: self.features.inputs], first - context, last + context)
        features = self.features(inputs)
        if self.features.mean.any():
            features = features - self.features.mean[:, None].to(x.dtype)
        return extend(features, reflection, first - low, high - last)

    def forward(self, target: Any, aux: Any) -> Any:
        """The bare subtraction, differentiable in the weights and in both arguments."""
        return self._clean(target, aux, guard=False)[0]

    def denoise(self, target: Any, aux: Any, guard: bool = True, *, fs: float | None = None) -> Any:
        """``target`` without the noise that the sensors explain, aligned with it and with its baseline.

        Args:
            guard: Stop subtracting a sensor where it has a transient or a hole of its own.
            fs: The data's rate, if it should be checked against the filter's.
        """
        if fs is not None:
            self.check_rate(fs)
        return self._clean(target, aux, guard)[0]

    def denoise_with_flags(self, target: Any, aux: Any) -> tuple[Any, Any]:
        """As ``denoise``, and a mask of the samples where the guard acted."""
        return self._clean(target, aux, guard=True)

    def check_rate(self, fs: float) -> None:
        if abs(positive("fs", fs, "Hz") / self.fs - 1) > 1e-4:
            raise InputError(
                f"The filter was fitted at {self.fs:g} Hz but the data are at {fs:g} Hz. "
                "Fit a filter at the data's rate."
            )

    def source_of(self, target: Any, aux: Any) -> ArraySource:
        source = array_source(target, aux, self.input_names)
        for kind, given, names in [
            ("sensors", source.input_names, self.input_names),
            ("targets", source.target_names, self.target_names),
        ]:
            if len(given) != len(names):
                raise InputError(
                    f"The filter was fitted with {len(names)} {kind} ({listing(names)}) but got {len(given)}. "
                    "Pass the same channels in the same order."
                )
        return source

    def _clean(self, target: Any, aux: Any, guard: bool) -> tuple[Any, Any]:
        target = as_array("target", target)
        source = self.source_of(target, aux)
        tensors = [data for data in (source.targets, source.inputs) if isinstance(data, Tensor)]
        if tensors:
            model = self if tensors[0].device == self.device else self._replica(tensors[0].device)
            dtype = to_tensor(tensors[0][..., :0]).dtype
            cleaned, flags = model._clean_source(source, guard, dtype)
            return cleaned.reshape(target.shape), flags.reshape(target.shape)
        with torch.no_grad():
            results = self._clean_source(source, guard, self.compute_dtype)
        values, mask = (result.cpu().numpy().reshape(target.shape) for result in results)
        if np.ma.isMaskedArray(target):
            return np.ma.masked_array(values, mask=np.ma.getmaskarray(target).copy()), mask
        return values, mask

    def _replica(self, device: torch.device) -> Denoiser:
        """A copy on another device, whose gradients flow back to this model's weights."""
        replica = copy.deepcopy(self).to(device)
        for name, parameter in self.named_parameters():
            owner, _, leaf = name.rpartition(".")
            delattr(replica.get_submodule(owner), leaf)
            setattr(replica.get_submodule(owner), leaf, parameter.to(device))
        return replica

    def _clean_source(self, source: ArraySource, guard: bool, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        shape, cleaner = (len(self.target_names), sample_count(source)), Cleaner(self, guard, dtype)
        cleaned = torch.empty(shape, dtype=to_tensor(source.targets[..., :0]).dtype, device=self.device)
        flags = torch.zeros(shape, dtype=torch.bool, device=self.device)
        blocks = plan_blocks(self, source)
        for block, result in zip(blocks, threaded(partial(cleaner.block, source), blocks), strict=True):
            cleaned[:, block.start : block.stop], flags[:, block.start : block.stop] = result
        if source.event_length is None:
            return cleaned, flags
        events = len(source.segments), source.event_length
        return cleaned.unflatten(1, events).transpose(0, 1), flags.unflatten(1, events).transpose(0, 1)

    def stream(self, memory: float | None = None, guard: bool = True) -> Stream:
        """Clean data as it arrives. With ``memory`` in seconds the filter keeps adapting."""
        from torchdenoise.streaming.stream import Stream

        return Stream(self, memory, guard)

    def save(self, path: str | os.PathLike[str], overwrite: bool = True) -> None:
        """Write a filter file: plain arrays, complete or not at all."""
        from torchdenoise.storage.filter_file import save_filter

        save_filter(self, path, overwrite)

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, window={self.window:g}, features={self.feature_names}"
