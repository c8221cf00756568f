"""A fitted model: the layers of the subtraction, with what the guard and the diagnostics need."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchdenoise.cleaning.blocks import BlockCleaner, Cleaner, warn_if_bare, warn_if_much_guarded
from torchdenoise.cleaning.diagnostics import Branch, CrosstalkMatrix, ExpectedGain, branch_responses, expected_gain
from torchdenoise.cleaning.in_memory import clean_arrays
from torchdenoise.cleaning.own_branch import OwnBranch
from torchdenoise.cleaning.statistics import NoiseStatistics
from torchdenoise.components import Component
from torchdenoise.errors import InputError, listing, one_of, positive, whole_number
from torchdenoise.limits import MAX_CHANNELS, check_model_size
from torchdenoise.nn.core import Core
from torchdenoise.nn.features import MODELS, Features, mean_and_size
from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.pulses.joint.unmixing import Unmixing
from torchdenoise.sources import (
    ArraySensors,
    ArraySource,
    Samples,
    Sensors,
    Source,
    array_source,
    default_names,
    sample_count,
)
from torchdenoise.spectral.cross_spectra import unpack_hermitian
from torchdenoise.spectral.framing import Framing, ratio
from torchdenoise.spectral.prediction import extend, extended_span
from torchdenoise.spectral.solve import condition_number
from torchdenoise.spectral.wiener import Support
from torchdenoise.version import __version__

# Such a trade varies from place to place by this factor in power. Early releases did not store its size in RMS.
TRADING_RISE, UNKNOWN_RISE = 1.5, 10.0
PRECISIONS = {"single": torch.float32, "double": torch.float64}


class FittedModel(nn.Module):
    """A ``Core`` with its channels' names, and with what a fit has learned of the noise. ``Denoiser`` describes it."""

    target_scale: Tensor
    measured_digest: Tensor
    dropout_limits: Mapping[str, list[int]] = {}
    keeps_transients = False
    limits_rms = True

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
        self.unmixing: Unmixing | None = None
        self.latency_samples: int | None = None
        self._weighting: Tensor | None = None
        targets = len(self.target_names)
        self.transfer_layer = ComplexTransfer(targets, features.count, framing.length)
        self.statistics = NoiseStatistics(targets, features.inputs, features.count, framing.length)
        self.register_buffer("target_scale", torch.ones(targets, dtype=torch.float64))
        # Of the weights that ``statistics`` describe. As a buffer it travels with them in a state dict.
        self.register_buffer("measured_digest", torch.zeros(32, dtype=torch.uint8))
        self.register_load_state_dict_post_hook(_accept_state_without_digest)

    @classmethod
    def blank(
        cls,
        *,
        fs: float,
        window: float,
        inputs: int | Sequence[str],
        targets: int | Sequence[str] = 1,
        model: str = "linear",
        branch: Component | None = None,
    ) -> Self:
        """Return an untrained model, which subtracts nothing. ``inputs`` and ``targets`` are counts or lists of names.

        Call ``set_scales`` before training, unless the data are already of order one around zero.
        ``branch`` is a feature module of your own, as for ``fit``.
        """
        one_of("model", model, MODELS)
        framing = Framing.from_seconds(window, fs)
        input_names, target_names = channel_names("inputs", inputs, "aux"), channel_names("targets", targets, "target")
        check_model_size(framing.length, len(input_names))
        own = None if branch is None else OwnBranch.of(branch, len(input_names), framing.fs)
        features = Features.untrained(len(input_names), model, framing.length, own)
        made = cls(framing, features, input_names, target_names)
        made.info = {"version": __version__, "model": model}
        return made

    @torch.no_grad()
    def set_scales(self, target: Samples, aux: Sensors) -> None:
        """Take the channels' means and sizes from a sample of data, so that the weights train at order one.

        In units such as volts, an optimiser can sit at its starting point without any error.
        """
        if self.transfer_layer.weight.any():
            raise InputError("The weights are trained in the present scales. Call set_scales on a blank model only.")
        source = self.source_of(target, aux)
        y, x = (read(0, sample_count(source)).to(self.device) for read in (source.read_targets, source.read_inputs))
        size = mean_and_size(y)[1]
        self.target_scale.copy_(torch.where(size > 0, size, 1))
        self.features.set_scales(x)

    def take_settings(self, other: FittedModel) -> None:
        """Clean in the same precision, with the same latency and by the same rules as another model."""
        self.precision, self.latency_samples = other.precision, other.latency_samples
        self.dropout_limits, self.limits_rms = other.dropout_limits, other.limits_rms
        self.keeps_transients = other.keeps_transients

    @property
    def core(self) -> Core:
        """A plain module that does the subtraction with these weights and without the guard, for ``torch.compile``,
        ``torch.export`` and ``vmap``.
        """
        return Core(self.features, self.transfer_layer, self.target_scale)

    @property
    def diagnostics_current(self) -> bool:
        """Whether ``coherence``, ``transfer_error`` and ``expected_gain`` describe the present weights."""
        return torch.equal(self.measured_digest.cpu(), self._digest())

    def mark_measured(self) -> None:
        """Record that ``statistics`` have just been made for the present weights."""
        self.measured_digest.copy_(self._digest())

    def _digest(self) -> Tensor:
        """Of single precision, so that a change of type is no change of weights."""
        digest = hashlib.sha256()
        for tensor in (self.transfer_layer.weight, self.target_scale, *self.features.state_dict().values()):
            digest.update(tensor.detach().float().cpu().numpy().tobytes())
        return torch.tensor(list(digest.digest()), dtype=torch.uint8)

    def _check_measured(self, name: str, needs_weights: bool = True) -> None:
        measured = bool(self.statistics.windows.any())
        if not measured or (needs_weights and not self.diagnostics_current):
            cause = "The weights have changed since it was measured" if measured else "It has not been measured"
            raise InputError(f"{name} is not known. {cause}. Call torchdenoise.measure(model, target, aux) first.")

    @property
    def fs(self) -> float:
        """The sample rate in Hz."""
        return self.framing.fs

    @property
    def window(self) -> float:
        """The length of the filter in seconds."""
        return self.framing.seconds

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies of the transfer functions in Hz."""
        return self.framing.frequencies

    @property
    def feature_names(self) -> list[str]:
        """The names of the sensors, followed by those of their products."""
        return self.features.names(self.input_names)

    @property
    def device(self) -> torch.device:
        return self.target_scale.device

    @property
    def compute_dtype(self) -> torch.dtype:
        return PRECISIONS[self.precision]

    @property
    def reach(self) -> int:
        """The largest distance, in samples, over which a sensor can affect the output."""
        return max(self.transfer_layer.past, self.transfer_layer.future) + self.features.context

    @property
    def memory(self) -> int:
        """The number of past samples that the output depends on."""
        return self.reach + self.features.level_memory

    @property
    def lookahead(self) -> int:
        """The number of future samples that the output depends on."""
        own = self.features.context if self.latency_samples is None else self.features.lookahead
        return self.transfer_layer.future + own

    @property
    def latency(self) -> float | None:
        """The seconds that the filter looks ahead, if it was fitted with a limit on that."""
        return None if self.latency_samples is None else self.lookahead / self.fs

    @property
    def weighting(self) -> Tensor | None:
        """The weight of each ``[target, bin]`` in the least-squares fit that gave the taps, if they are off centre or
        come from longer spectra.
        """
        if self._weighting is None and self.transfer_layer.future != self.framing.length // 2:
            return torch.ones(len(self.target_names), 2)
        return self._weighting

    @weighting.setter
    def weighting(self, values: Tensor | None) -> None:
        self._weighting = values

    @property
    def taps(self) -> np.ndarray:
        """The impulse responses as ``[target, feature, tap]`` in the data's units, in the order that
        ``scipy.signal.lfilter`` takes.

        Their output is late by the ``transfer_layer.future`` taps that look ahead.
        """
        return self.in_data_units(self.transfer_layer.taps())

    @property
    def width(self) -> int:
        """The number of channels that are transformed at once."""
        return self.features.count + len(self.target_names)

    @property
    def needs_guard(self) -> bool:
        """Whether cleaning without the guard would let the sensors' pulses or crosstalk into the targets."""
        return self.unmixing is not None or self.keeps_transients

    @property
    def allowed_rise(self) -> float:
        """The factor by which a sound filter may raise the power beyond what its spectra say.

        A fit may give up RMS for the resolution, or the quiet times for the transients.
        """
        between = self.info.get("rms_between_transients", UNKNOWN_RISE if self.info.get("transients") == "noise" else 0)
        trades_rms = self.latency_samples is not None and self.info.get("solver") != "analytic"
        return float(TRADING_RISE * max(1, between) ** 2) if trades_rms or between > 1 else 1.0

    def dropout_lengths(self, names: Sequence[str]) -> list[list[int]]:
        """For each channel, how many equal samples in a row count as a dropout, and how many zeros. A 0 means never."""
        return [self.dropout_limits.get(name, [0, 0]) for name in names]

    def views(self, source: Source) -> Sequence[Source]:
        """Return the channels of a source that each of its filters reads. Only an array has several."""
        return [source]

    def cleaner(self, guard: bool, dtype: torch.dtype | None = None) -> BlockCleaner:
        return Cleaner(self, guard, dtype)

    @property
    def transfer(self) -> np.ndarray:
        """The transfer functions as ``[target, feature, frequency]``, in target units per feature unit."""
        return self.in_data_units(self.transfer_layer.response)

    @property
    def transfer_error(self) -> np.ndarray:
        """The standard error of ``transfer``.

        It is the RMS of the complex scatter, and leaves out the bias from smoothing.
        """
        self._check_measured("transfer_error")
        errors = [self.statistics.standard_error(target) for target in range(len(self.target_names))]
        return self.in_data_units(torch.stack(errors))

    @property
    def coherence(self) -> np.ndarray:
        """The share of the noise power that the sensors are expected to explain on new data, as ``[target,
        frequency]``.
        """
        self._check_measured("coherence")
        explained = ratio(self.statistics.raw - self.statistics.residual, self.statistics.raw)
        return explained.clamp(0, 1).cpu().numpy()

    @property
    def condition_number(self) -> np.ndarray:
        """The condition number of the features' coherence matrix in each bin.

        Above about 1e6 it only means that the matrix is singular.
        """
        self._check_measured("condition_number", needs_weights=self.features.are_learned)
        rows = ~self.features_using((~self.features.active).nonzero()[:, 0].tolist())
        if not rows.any():
            return np.full(len(self.frequencies), np.inf)
        return condition_number(unpack_hermitian(self.statistics.packed_xx[rows][:, rows])).cpu().numpy()

    @property
    def crosstalk(self) -> CrosstalkMatrix:
        """The share of each channel's pulses that the fit saw in each other channel."""
        return CrosstalkMatrix.of(self.target_names + self.input_names, self.info.get("crosstalk", []))

    def expected_gain(self, edges: Sequence[float] | None = None) -> ExpectedGain:
        """Return the noise reduction in dB to expect on new data, for each sensor and each band between the ``edges``
        in Hz.
        """
        self._check_measured("expected_gain")
        return expected_gain(self, edges)

    def branches(self) -> list[Branch]:
        """Return what a mixing model has learned: the two motions of each product, and each sensor's part in them."""
        if self.features.branches:
            self._check_measured("The sensors' share in each branch", needs_weights=False)
        return branch_responses(self)

    def in_data_units(self, response: Tensor) -> np.ndarray:
        units = self.target_scale.double()[:, None] / self.features.units()
        return (response.detach() * units[..., None]).cpu().numpy()

    def response_without(self, target: int, dropped: Tensor) -> Tensor:
        """Return one target's response, solved again without the ``dropped`` features."""
        response, layer = self.transfer_layer.response[target].detach(), self.transfer_layer
        if self.weighting is None:
            return self.statistics.without(response, target, dropped)
        support = Support(layer.length, layer.future)
        return self.statistics.taps_without(response, support, self.weighting[target].to(self.device), target, dropped)

    def features_using(self, sensors: Sequence[int]) -> Tensor:
        """Return a mask of the features that depend on any of these sensors."""
        used = [bool(set(sensors).intersection(own)) for own in self.features.sensors_of()]
        return torch.tensor(used, device=self.device)

    def features_for(self, x: Tensor, start: int, stop: int) -> Tensor:
        """Return the features that are needed to predict a span. Where the data end, they are forecast."""
        low, high = start - self.transfer_layer.past, stop + self.transfer_layer.future
        first, last, context = max(low, 0), min(high, x.shape[-1]), self.features.context
        reflection = self.statistics.feature_reflection
        if self.latency_samples is not None:
            # A forecast of what came before the data would be made from later samples.
            reflection = reflection[:, :0]
        inputs = extended_span(x, reflection[: self.features.inputs], first - context, last + context)
        features = self.features(inputs, level=self.features.level(x, first - context, last + context))
        if self.features.mean.any():
            features = features - self.features.mean[:, None].to(x.dtype)
        return extend(features, reflection, first - low, high - last)

    @overload
    def forward(self, target: Tensor, aux: Sensors) -> Tensor: ...
    @overload
    def forward(self, target: ArrayLike, aux: ArraySensors) -> np.ndarray: ...
    @overload
    def forward(self, target: Samples, aux: Sensors) -> np.ndarray | Tensor: ...
    def forward(self, target: Samples, aux: Sensors) -> np.ndarray | Tensor:
        """Subtract the predicted noise without the guard.

        The result is differentiable in the weights and in both arguments.
        """
        return clean_arrays(self, target, aux, guard=False)[0]

    @overload
    def denoise(
        self, target: Tensor, aux: Sensors | None = None, guard: bool = True, *, fs: float | None = None
    ) -> Tensor: ...
    @overload
    def denoise(
        self, target: ArrayLike, aux: ArraySensors | None = None, guard: bool = True, *, fs: float | None = None
    ) -> np.ndarray: ...
    @overload
    def denoise(
        self, target: Samples, aux: Sensors | None = None, guard: bool = True, *, fs: float | None = None
    ) -> np.ndarray | Tensor: ...
    def denoise(
        self, target: Samples, aux: Sensors | None = None, guard: bool = True, *, fs: float | None = None
    ) -> np.ndarray | Tensor:
        """Return the ``target`` without the noise that the sensors explain. It keeps its times and its baseline.

        Args:
            guard: Take the sensors' own pulses and crosstalk out, and drop one at a glitch or a hole.
            fs: The data's rate, if it should be checked against the filter's.
        """
        if fs is not None:
            self.check_rate(fs)
        warn_if_bare(self, guard)
        cleaned, flags = clean_arrays(self, target, aux, guard, watch=True)
        warn_if_much_guarded(self, int(flags.sum()), math.prod(flags.shape))
        return cleaned

    @overload
    def denoise_with_flags(self, target: Tensor, aux: Sensors | None = None) -> tuple[Tensor, Tensor]: ...
    @overload
    def denoise_with_flags(
        self, target: ArrayLike, aux: ArraySensors | None = None
    ) -> tuple[np.ndarray, np.ndarray]: ...
    @overload
    def denoise_with_flags(
        self, target: Samples, aux: Sensors | None = None
    ) -> tuple[np.ndarray | Tensor, np.ndarray | Tensor]: ...
    def denoise_with_flags(
        self, target: Samples, aux: Sensors | None = None
    ) -> tuple[np.ndarray | Tensor, np.ndarray | Tensor]:
        """Return what ``denoise`` does, and a mask of the samples at which the guard left a sensor out."""
        return clean_arrays(self, target, aux, guard=True, watch=True)

    def check_rate(self, fs: float) -> None:
        if abs(positive("fs", fs, "Hz") / self.fs - 1) > 1e-4:
            raise InputError(
                f"The filter was fitted at {self.fs:g} Hz but the data are at {fs:g} Hz. "
                "Fit a filter at the data's rate."
            )

    def source_of(self, target: Samples, aux: Sensors | None) -> ArraySource:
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

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, window={self.window:g}, features={self.feature_names}"


def channel_names(role: str, given: int | Sequence[str], stem: str) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Sequence):
        whole_number(role, given, 1, MAX_CHANNELS)
        return default_names(stem, int(given))
    if not given or len(set(given)) < len(given):
        raise InputError(f"{role}={given!r} must be a count, or names that differ.")
    return [str(name) for name in given]


def _accept_state_without_digest(model: FittedModel, keys: Any) -> None:
    """A state dict from before the digest existed holds weights and statistics that were fitted together."""
    for key in [key for key in keys.missing_keys if key.endswith("measured_digest")]:
        keys.missing_keys.remove(key)
        if key.replace("measured_digest", "statistics.residual") not in keys.missing_keys:
            model.mark_measured()
