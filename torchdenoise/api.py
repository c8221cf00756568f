"""``fit`` and ``measure``: the public entries for arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdenoise.components import Component
from torchdenoise.errors import InputError, warn
from torchdenoise.fitting.array import fit_with
from torchdenoise.fitting.measuring import measure_source
from torchdenoise.fitting.pulses import noise_for
from torchdenoise.fitting.quality import NO_SPANS, Quality
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser
from torchdenoise.quality.live import Dropouts
from torchdenoise.solvers.options import FitOptions, Neighbours, TrainerOptions, check_option_names, trainer_options
from torchdenoise.sources import Samples, Sensors, Source, array_source
from torchdenoise.threads import threaded


def fit(
    target: Samples,
    aux: Sensors | None,
    fs: float,
    window: float | str = "auto",
    *,
    model: str = "linear",
    solver: str | None = None,
    template: Samples | None = None,
    regularize: str | float = "auto",
    veto: str | Samples = "auto",
    seed: int = 0,
    degree: int | None = None,
    pairs: bool = False,
    oversample: int | None = None,
    branches: int = 6,
    branch_length: float | None = None,
    precision: str = "auto",
    device: str | torch.device | None = None,
    trainer: TrainerOptions | Mapping[str, object] | None = None,
    neighbours: Neighbours = None,
    latency: float | None = None,
    transients: str = "auto",
    branch: Component | None = None,
) -> Denoiser:
    """Fit transfer functions from sensors to a detector.

    Args:
        target: ``[samples]`` or ``[targets, samples]``; for events, with a leading axis of events.
        aux: ``[inputs, samples]``, ``[samples]`` or a mapping of name to array; for events,
            ``[events, inputs, samples]``. With ``neighbours`` it may be None.
        fs: The sample rate in Hz.
        window: The filter's length in seconds. ``"auto"`` chooses it on held-out data; for events it is
            their length.
        model: ``"linear"``, ``"quadratic"`` (also squares), ``"mixing"`` (also learned products) or ``"network"``
            (also a small network, for couplings with a threshold).
        solver: ``"analytic"``, ``"gradient"`` (trains on cross-spectra) or ``"minibatch"`` (trains the model's own
            layers on samples). The default is the closed form where there is one.
        template: The pulse shape at ``fs``, which weights the loss of a training.
        regularize: ``"auto"``, ``"none"`` (the paper's estimate) or a ridge, as a share of each
            feature's power.
        veto: ``"auto"``, ``"none"``, or a mask that is true for samples to leave out beside those that ``"auto"`` does.
        seed: For the batches of a training and the start of a network. Everything else is deterministic.
        degree: Use each sensor's powers up to this one.
        pairs: Also use the product of each pair of sensors.
        oversample: Form products at this multiple of ``fs``. The default is chosen on held-out data.
        branches: The most learned products that the mixing model tries.
        branch_length: The length of their filters, or of a network's, in seconds. The default is 512 samples, or 128
            for the minibatch solver.
        precision: That of the FFTs: ``"auto"``, ``"single"`` or ``"double"``. Sums are always double.
        device: Where to compute. The default is where the data are.
        trainer: ``TrainerOptions``, or a mapping of its fields.
        neighbours: Also clean each target with other targets: ``"auto"`` (those that help on held-out data),
            ``"all"``, a number of the best, or a mapping of target to neighbours, by row or by name.
            The result is then an ``ArrayDenoiser``.
        latency: The seconds that the filter may look ahead; 0 is causal. The analytic solver then gives the
            least-squares taps, and the gradient solver those that are best for the ``template``.
        transients: What a transient is that a target and the sensors share. ``"signal"`` keeps it in the target, and
            ``"noise"`` subtracts it. ``"auto"`` subtracts it if it couples as the noise does. Otherwise it keeps it,
            and warns of what the other choice would leave.
        branch: A ``torch.nn.Module`` of your own, or a class of one, whose outputs are further features.
    """
    source = array_source(target, aux)
    if not isinstance(veto, str) and np.ndim(veto):
        expected = (*source.inputs.shape[:-2], source.inputs.shape[-1])
        if source.event_length and np.shape(veto) == expected[:1]:
            veto = np.repeat(np.asarray(veto)[:, None], source.event_length, axis=1)
        if tuple(np.shape(veto)) != expected:
            raise InputError(f"veto has shape {tuple(np.shape(veto))}. Pass one flag per sample: {expected}.")
    if device is None:
        device = next((data.device for data in (source.targets, source.inputs) if torch.is_tensor(data)), None)
    options = fit_options(
        model=model,
        solver=solver,
        template=template,
        regularize=regularize,
        veto=veto,
        seed=seed,
        degree=degree,
        pairs=pairs,
        oversample=oversample,
        branches=branches,
        branch_length=branch_length,
        precision=precision,
        device=device,
        trainer=trainer,
        neighbours=neighbours,
        latency=latency,
        transients=transients,
        branch=branch,
    )
    fitted = fit_with(source, fs, window, options)
    warn_of_notes(fitted)
    return fitted


def measure(model: Denoiser, target: Samples, aux: Sensors | None = None) -> Denoiser:
    """Measure a model's diagnostics and its guard's thresholds anew, in place. The weights stay as they are.

    Use data that the weights were not trained on, or the gains will look better than they are.
    """
    given = model.source_of(target, aux)
    dropouts = Dropouts.of(replace(given, target_names=model.target_names, input_names=model.input_names))
    source = dropouts.hidden_in(given)
    parts: Iterable[tuple[Denoiser, Source]] = [(model, source)]
    if isinstance(model, ArrayDenoiser):
        parts = zip(model.members, model.views(source), strict=True)
    for part, view in parts:
        measure_source(part, noise_for(part, Quality(view, part.fs, NO_SPANS), threaded))
        part.dropout_limits = part.info["dropout_lengths"] = dropouts.lengths
    return model


def warn_of_notes(model: Denoiser) -> None:
    """Pass on the warnings that a fit has recorded."""
    for message in model.info["warnings"]:
        warn(message)


def fit_options(trainer: TrainerOptions | Mapping[str, Any] | None = None, **keywords: Any) -> FitOptions:
    check_option_names(keywords, FitOptions, "A fit")
    return FitOptions(trainer=trainer_options(trainer), **keywords)
