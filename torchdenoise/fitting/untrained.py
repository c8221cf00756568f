"""The model that a training starts from."""

from __future__ import annotations

import torch

from torchdenoise.cleaning.own_branch import OwnBranch
from torchdenoise.components import name_of
from torchdenoise.errors import InputError
from torchdenoise.fitting.candidates import support_of
from torchdenoise.fitting.pulses import PulseFit
from torchdenoise.fitting.report import FitReport
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.features import FILTER_REACH, Features
from torchdenoise.nn.network import RectifierNetwork
from torchdenoise.solvers.options import FitOptions
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES


def give_unmixing(model: Denoiser, pulses: PulseFit) -> None:
    view = pulses.unmixed
    if view is not None and (view.tables or view.unmixing.crosstalk):
        model.unmixing = view.unmixing


def untrained_model(report: FitReport, options: FitOptions) -> Denoiser:
    """Return a model that subtracts nothing, with the closed form's features and then those that are learned."""
    sensors, spectra = report.choice.sensors, report.measured.spectra
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(options.seed)
        features = _with_learned(sensors.features, sensors, options).to(sensors.device)
    model = Denoiser(sensors.framing, features, sensors.input_names, spectra.windows.source.target_names)
    model.to(sensors.device).take_settings(sensors)
    model.transfer_layer.future = support_of(spectra, sensors.framing.length).future
    model.target_scale.copy_(spectra.windows.target_scale)
    known = slice(sensors.features.count)
    model.statistics.packed_xx[known, known] = sensors.statistics.packed_xx
    model.statistics.feature_reflection[known] = sensors.statistics.feature_reflection
    model.statistics.unusual.copy_(sensors.statistics.unusual)
    model.statistics.unseen.copy_(sensors.statistics.unseen)
    give_unmixing(model, report.pulses)
    return model


def _with_learned(fixed: Features, sensors: Denoiser, options: FitOptions) -> Features:
    reach = min(FILTER_REACH, sensors.framing.length // 2)
    if options.branch_length is not None:
        reach = round(options.branch_length * sensors.fs)
    taps = 2 * max(reach, MIN_WINDOW_SAMPLES) + 1
    branches = options.branches if options.model == "mixing" else 0
    network: OwnBranch | RectifierNetwork | None = None
    if options.branch is not None:
        network = OwnBranch.of(options.branch, fixed.inputs, sensors.fs)
        if sensors.latency_samples is not None and network.lookahead > fixed.lookahead:
            raise InputError(
                f"The branch {name_of(options.branch)} looks {network.lookahead} samples ahead. With latency= it must "
                "be causal, so pad its convolutions on the left."
            )
    elif options.model == "network":
        network = RectifierNetwork(fixed.inputs, taps)
    features = Features(fixed.inputs, fixed.products, branches, taps if branches else 1, fixed.oversample, network)
    features.take_scales(fixed)
    return features
