"""Learning which filtered mixes of sensors the target is a product of."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.components import name_of
from torchdenoise.errors import InputError, Note
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.features import BRANCH_TAPS, Features
from torchdenoise.solvers.branch_starts import branch_starts, spatial_whitening
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.convolution import SINC_HALF_WIDTH, centred_taps, convolve, mix
from torchdenoise.spectral.cross_spectra import cross_spectra
from torchdenoise.spectral.framing import Framing, window_spectra
from torchdenoise.spectral.prediction import error_filter
from torchdenoise.training.checkpoints import earlier_checkpoint_aside
from torchdenoise.training.mixing_data import gather_frames
from torchdenoise.training.outcome import Training
from torchdenoise.training.products import EPOCHS, NoiseProducts, Pruning
from torchdenoise.training.running import train

MIN_FRAMES, FEWEST_TAPS = 12, 16
# All steps at a lower rate cannot move a weight by its own size.
LEAST_RATE = 0.0125


def fir_taps(response: Tensor, length: int) -> Tensor:
    """``length + 1`` centred taps that fade to zero at both ends."""
    angle = torch.linspace(-math.pi / 2, math.pi / 2, length + 1, dtype=torch.float64, device=response.device)
    return pad(centred_taps(response, length), (0, 1)) * (1 - angle.sin() ** 6)


def shortest_window(options: FitOptions, fs: float) -> int:
    """Return the fewest samples of a window that has room for the branch filters."""
    return 4 * FEWEST_TAPS if options.branch_length is None else 2 * round(options.branch_length * fs)


def _sizes(framing: Framing, options: FitOptions) -> tuple[int, int]:
    """Return the even lengths of the branch filters and of the frames that they train on."""
    window, asked = framing.length, options.branch_length
    taps = min(BRANCH_TAPS, window // 4) if asked is None else round(asked * framing.fs)
    if not FEWEST_TAPS <= taps <= window // 2:
        raise InputError(
            f"model='mixing' needs branch filters of {FEWEST_TAPS} samples to half the window, but they would have "
            f"{taps} of its {window}. Use a longer window, or change branch_length."
        )
    return taps // 8 * 8, min(window, 16 * taps) // 2 * 2


def has_enough_frames(spectra: Spectra) -> bool:
    """Whether the windows that all targets keep are enough to train and to validate the branches."""
    length = _sizes(spectra.framing, spectra.options)[1]
    return bool(spectra.kept.all(0).sum() * spectra.framing.length // length >= MIN_FRAMES)


@torch.no_grad()
def _prepare(model: Denoiser, spectra: Spectra, options: FitOptions) -> NoiseProducts | None:
    taps, length = _sizes(spectra.framing, options)
    kept = spectra.kept.all(0)
    if not has_enough_frames(spectra):
        raise InputError(
            f"model='mixing' needs {MIN_FRAMES} usable windows, to train and to validate, but window="
            f"{model.window:g} s leaves {kept.sum()}. Use a shorter window or more data."
        )
    frames = gather_frames(model, spectra.windows.source, spectra.windows.starts[kept], length)
    separate = frames.sensors[: frames.training]
    short = window_spectra(Framing(taps, model.fs).frames(separate[::2])).transpose(0, 1).flatten(1, 2)
    g_xx = cross_spectra(short, short[:0]).xx / (short.shape[1] * 3 * taps / 8)
    whitening = spatial_whitening(g_xx)
    # Every other frame covers the data once. Short data need the overlap, to lose nothing at the frames' ends.
    step = 2 if length >= 8 * taps else 1
    sensors = mix(separate[::step], fir_taps(whitening, taps))
    reflection = model.statistics.residual_reflection[frames.targets, : taps // 2]
    residuals = convolve(frames.residuals[: frames.training : step], error_filter(reflection))
    first = taps // 2 - reflection.shape[-1]
    starts = branch_starts(sensors, residuals[..., first : first + length - taps], taps // 2, options.branches)
    # The products' own rate is served first, and the filters after them get at least half of the rest.
    latency = options.latency_samples(model.fs)
    spare = taps if latency is None else latency - 2 * SINC_HALF_WIDTH * (options.oversampling(model.fs, 2) - 1)
    lead = min(taps // 8, spare // 2)
    return NoiseProducts(frames, starts, whitening, lead, model.fs, options.seed) if starts else None


def _with_branches(linear: Denoiser, data: NoiseProducts) -> Denoiser:
    """Return a model that cleans as the ``linear`` one does, and whose only free weights are the branch filters."""
    known, taps = linear.features, 2 * (data.taps - data.lead) - 1
    features = Features(known.inputs, known.products, len(data.starts), taps, known.oversample).to(linear.device)
    features.take_scales(known)
    model = Denoiser(linear.framing, features, linear.input_names, linear.target_names).to(linear.device)
    model.take_settings(linear)
    model.unmixing, model.transfer_layer.future = linear.unmixing, linear.transfer_layer.future
    model.target_scale.copy_(linear.target_scale)
    model.transfer_layer.requires_grad_(False).weight[:, : known.count] = linear.transfer_layer.weight.detach()
    return model


def learn_branches(linear: Denoiser, spectra: Spectra, options: FitOptions) -> tuple[Tensor | None, Training]:
    """Learn products from what a two-sided model without branches leaves. Return the filters of those that help."""
    data, trainer = _prepare(linear, spectra, options), options.trainer
    if data is None:
        with earlier_checkpoint_aside(trainer):
            summary = {"optimizer": name_of(trainer.optimizer), "history": [], "branches_tried": 0, "converged": True}
            return None, Training(summary, [])
    model = _with_branches(linear, data)
    task, training = train(model, data, options, [Pruning()])
    has_converged = training.summary["max_epochs"] >= EPOCHS and training.summary["learning_rate"] >= LEAST_RATE
    summary = training.summary | {"branches_tried": len(data.starts), "converged": has_converged}
    warning = Note(
        "training-short",
        "The training of the branches stopped short. Leave trainer.max_epochs and learning_rate unset.",
    )
    kept = data.useful_branches(task.goal, least=0)
    filters = model.features.branch_filters.detach()[kept] if kept else None
    return filters, replace(training, summary=summary, warnings=[] if has_converged else [warning])
