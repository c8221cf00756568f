"""Learning which filtered mixes of sensors the target is a product of.

Only the filters ahead of each product are trained. The filters after it are solved in closed form at every
step, and once more at the end, regularised and together with the linear path.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import Logger
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdenoise.components import name_of
from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.features import BRANCH_TAPS
from torchdenoise.nn.losses import figures_of_merit, residual_loss, signal_density
from torchdenoise.solvers.branch_starts import Motion, branch_starts, spatial_whitening
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.convolution import SINC_HALF_WIDTH, centred_taps, convolve, fast_length, mix
from torchdenoise.spectral.cross_spectra import cross_spectra
from torchdenoise.spectral.framing import Framing, power, window_spectra
from torchdenoise.spectral.prediction import error_filter
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.spectral.smoothing import coarsen, interpolate
from torchdenoise.spectral.solve import Factor
from torchdenoise.training.base import (
    STEPS_PER_EPOCH,
    Training,
    train,
)
from torchdenoise.training.gradients import mixed_spectra, spectrum
from torchdenoise.training.mixing_data import FrameData, Frames, gather_frames
from torchdenoise.training.records import earlier_checkpoint_aside

MIN_FRAMES, FEWEST_TAPS = 12, 16
EPOCHS = 25
# A branch stays if it lowers the validation objective by this much.
WORTHWHILE = 5e-3
PRUNING_EPOCH = 6
# All steps at a lower rate cannot move a weight by its own size.
LEAST_RATE = 0.005
# The optimal filter alone looks at so narrow a band that the branch filters would overfit it.
WHITENED_SHARE = 30.0
OBJECTIVE = "objective"
SOLVING_FRAMES = 160
NODES = 12
NODE_DENSITY = 3.0


def fir_taps(response: Tensor, length: int) -> Tensor:
    """``length + 1`` centred taps that fade to zero at both ends."""
    angle = torch.linspace(-math.pi / 2, math.pi / 2, length + 1, dtype=torch.float64, device=response.device)
    return pad(centred_taps(response, length), (0, 1)) * (1 - angle.sin() ** 6)


def ringing_taps(response: Tensor, length: int, lead: int) -> Tensor:
    """``length`` taps from lag ``-lead`` on, faded at both ends: a resonance rings after its cause."""
    lags = torch.arange(length, dtype=torch.float64, device=response.device) - lead
    angle = math.pi / 2 * torch.where(lags < 0, lags / max(1, lead), lags / (length - lead))
    return torch.fft.irfft(response, length).roll(lead, -1) * (1 - angle.sin() ** 8)


def _basis(motion: Motion, f: Tensor) -> Tensor:
    """Hat functions, ``[node, frequency]``, times a resonance at the motion's frequency.

    Nodes are one bin apart at the centre and spread out from there. With a free value in every bin, the
    tails would fit noise long before the centre had settled.
    """
    step = max(float(f[1]), motion.width / 4)
    position = NODE_DENSITY * torch.asinh((f - motion.centre) / (NODE_DENSITY * step))
    nodes = torch.arange(-NODES, NODES + 1, dtype=f.dtype, device=f.device)
    hats = (1 - (position.clamp(-NODES, NODES) - nodes[:, None]).abs()).clamp(min=0)
    # The bispectrum's coarse bins make a peak look about twice as wide as it is.
    resonance = 1 / (1 + 2j * (f - motion.centre) / motion.width)
    return torch.view_as_real(hats * resonance / power(resonance).mean().sqrt())


class MixingTraining(Training):
    """Each filter is a smooth curve around its starting band, acting on the whitened sensors."""

    basis: Tensor
    squares: Tensor
    whitening: Tensor
    spectra: Tensor
    residuals: Tensor
    raw: Tensor
    best: Tensor
    window: Tensor

    def __init__(
        self,
        model: Denoiser,
        frames: Frames,
        whitening: Tensor,
        starts: list[tuple[Motion, Motion]],
        options: FitOptions,
    ) -> None:
        super().__init__(options.trainer, 0.03, EPOCHS)
        self.taps, self.length = 2 * (whitening.shape[-1] - 1), frames.sensors.shape[-1]
        # The products' own rate is served first, and the filters after them get at least half of the rest.
        latency = options.latency_samples(model.fs)
        spare = (
            self.taps if latency is None else latency - 2 * SINC_HALF_WIDTH * (options.oversampling(model.fs, 2) - 1)
        )
        self.lead = min(self.taps // 8, spare // 2)
        self.training_frames, self.scale = frames.training, model.target_scale[frames.targets]
        motions = [motion for pair in starts for motion in pair]
        band = min(0.5, max(max(2 * m.centre, m.centre + 10 * m.width) for m in motions))
        f = torch.fft.rfftfreq(self.taps, dtype=torch.float64, device=model.device)
        # The filters end at the band's edge, so training can run at a lower rate.
        cutoff = ((band - f) / (0.15 * band)).clamp(0, 1) if band < 0.5 else torch.ones_like(f)
        mixes = torch.stack([motion.mix for motion in motions])[..., None].expand(-1, -1, 2 * NODES + 1)
        self.free = nn.Parameter(torch.view_as_real(mixes).contiguous())
        self.register_buffer("best", self.free.detach().clone())
        self.register_buffer("basis", torch.stack([_basis(motion, f) for motion in motions]) * cutoff[:, None])
        self.register_buffer("squares", torch.tensor([u is v for u, v in starts for _ in range(2)]))
        self.register_buffer("whitening", whitening)

        bins = min(self.length // 2, math.ceil(band * self.length) + 8)
        self.outputs = min(self.length // 2, 2 * bins) + 1
        # Products reach twice the band. On this grid they fold back no further than the last bin that is used.
        self.grid = fast_length(2 * bins + self.outputs - 1)
        self.framing = Framing(self.length, model.fs)
        self.register_buffer("window", self._valid_window(self.grid).to(model.device), persistent=False)
        spectra = torch.fft.rfft(frames.sensors)[..., : bins + 1].transpose(0, 1).contiguous()
        self.register_buffer("spectra", spectra, persistent=False)
        for name in ("residuals", "raw"):
            windowed = self._windowed(getattr(frames, name), self._valid_window(self.length).to(model.device))
            self.register_buffer(name, windowed.transpose(0, 1), persistent=False)
        self.density = None
        if options.template is not None:
            self.density = signal_density(checked_template(options.template), self.framing).to(model.device)
        self.progress |= {"lowest": math.inf, "branches": list(range(len(starts)))}

    def _valid_window(self, samples: int) -> Tensor:
        """A Hann window over the part of a frame where circular and linear convolution agree."""
        position = (torch.arange(samples) * self.length / samples - (self.taps - self.lead)) / (self.length - self.taps)
        return torch.sin(math.pi * position.clamp(0, 1)) ** 2 * math.sqrt(self.length / (self.length - self.taps))

    @staticmethod
    def _windowed(signal: Tensor, window: Tensor) -> Tensor:
        return spectrum((signal - signal @ (window / window.sum())[:, None]) * window)

    def annealing(self, step: int) -> float:
        return 0.02 ** min(1, step / (EPOCHS * STEPS_PER_EPOCH))

    def filters(self, free: Tensor) -> Tensor:
        """``[branch, 2, sensor, taps]`` of the branches still in use, from ``ringing_taps``."""
        values = torch.view_as_complex(free)
        partner = values.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
        values = torch.where(self.squares[:, None, None], (values + partner) / 2, values)
        shaped = values @ torch.view_as_complex(self.basis)
        taps = ringing_taps(torch.einsum("mof,oif->mif", shaped, self.whitening), self.taps, self.lead)
        return taps.unflatten(0, (-1, 2))[self.progress["branches"]]

    def products(self, frames: Tensor, free: Tensor) -> Tensor:
        """Spectra of the branches, ``[branch, frame, frequency]``."""
        taps = pad(self.filters(free).flatten(0, 1).float(), (0, self.length - self.taps)).roll(-self.lead, -1)
        response = torch.fft.rfft(taps)[..., : self.spectra.shape[-1]]
        motions = torch.fft.irfft(mixed_spectra(response, self.spectra[:, frames], self.grid // 2 + 1), self.grid)
        u, v = motions.unflatten(0, (-1, 2)).unbind(1)
        return self._windowed(u * v, self.window)[..., : self.outputs]

    @torch.no_grad()
    def output_filters(self, products: Tensor, frames: Tensor) -> Tensor:
        """The closed form per bin, and zero in bands where the branches explain no more than chance."""
        sums = cross_spectra(products, self.residuals[:, frames, : self.outputs])
        factor = Factor.of(sums.xx, 1e-4)
        z = factor.forward(sums.xy)
        chance = (sums.yy - factor.explained(z).sum(-2)) * len(products) / max(1, len(frames) - len(products))
        real = coarsen(factor.explained(z).sum(-2)) > (1.5 + 2 / len(products) ** 0.5) * coarsen(chance)
        return (factor.backward(z) * interpolate(real.double(), 1, self.outputs)[:, None]).to(products.dtype)

    def residual_power(self, products: Tensor, h: Tensor, frames: Tensor) -> Tensor:
        y = self.residuals[:, frames]
        left = power(y[..., : self.outputs] - (h[:, :, None] * products).sum(1)).mean(1)
        return torch.cat([left, power(y[..., self.outputs :]).mean(1)], dim=-1).double()

    def training_step(self, frames: Tensor, index: int) -> Tensor:
        products = self.products(frames, self.free)
        residual = self.residual_power(products, self.output_filters(products, frames), frames)
        raw = power(self.raw[:, frames]).mean(1).double()
        # Pooling bins steadies the weight 1/J², which a batch alone would bias.
        density = None if self.density is None else coarsen(self.density.to(self.device))
        self.last_loss = float(residual_loss(coarsen(residual).detach(), coarsen(raw), density))
        return residual_loss(coarsen(residual), coarsen(raw), density, WHITENED_SHARE)

    @torch.no_grad()
    def validate(self, free: Tensor, frames: Tensor, subsets: list[list[int]]) -> list[dict[str, float]]:
        """Figures on validation frames for each subset of branches, with output filters from training frames."""
        solving = torch.arange(0, self.training_frames, -(-self.training_frames // SOLVING_FRAMES))
        solved_on, tested_on = self.products(solving, free), self.products(frames, free)
        raw, results = power(self.raw[:, frames]).mean(1).double(), []
        for subset in subsets:
            residual = power(self.residuals[:, frames]).mean(1).double()
            if subset:
                h = self.output_filters(solved_on[subset], solving)
                residual = self.residual_power(tested_on[subset], h, frames)
            density = None if self.density is None else self.density.to(self.device)
            objective = residual_loss(residual, raw, density, WHITENED_SHARE) * (
                WHITENED_SHARE if density is None else 1
            )
            figures = figures_of_merit(residual, raw, self.scale.to(self.device), self.framing, density)
            results.append(figures | {OBJECTIVE: float(objective)})
        return results

    def validation_step(self, frames: Tensor, index: int) -> None:
        if self.current_epoch == PRUNING_EPOCH:
            # Once the true branches have taken shape, the false starts can only fit noise.
            self.progress["branches"] = self.useful_branches(self.free, least=1)
            self.progress["lowest"] = math.inf
        metrics = self.validate(self.free, frames, [list(range(len(self.progress["branches"])))])[0]
        if metrics[OBJECTIVE] < self.progress["lowest"] + WORTHWHILE:
            self.progress["lowest"] = min(self.progress["lowest"], metrics[OBJECTIVE])
            self.best.copy_(self.free.detach())
        self.log(OBJECTIVE, metrics.pop(OBJECTIVE), logger=False, batch_size=1)
        self.record({"loss/train": self.last_loss, **metrics})

    def on_train_end(self) -> None:
        self.progress["finished"] = self.trainer.should_stop or self.current_epoch >= max(EPOCHS, self.epochs)
        super().on_train_end()

    def useful_branches(self, free: Tensor, least: int) -> list[int]:
        """Drop, one at a time, the branch that validation misses least, while it hardly misses it."""
        frames = torch.arange(self.training_frames + 1, self.raw.shape[1])
        kept = list(range(len(self.progress["branches"])))
        while len(kept) > least:
            subsets = [[branch for branch in kept if branch != dropped] for dropped in kept]
            full, *losses = (metrics[OBJECTIVE] for metrics in self.validate(free, frames, [kept, *subsets]))
            if min(losses) > full + WORTHWHILE:
                break
            kept = subsets[int(np.argmin(losses))]
        return [self.progress["branches"][index] for index in kept]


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
def _prepare(model: Denoiser, spectra: Spectra, options: FitOptions) -> tuple[MixingTraining | None, FrameData]:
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
    module = MixingTraining(model, frames, whitening, starts, options) if starts else None
    return module, FrameData(frames, options.seed)


def learn_branches(
    model: Denoiser, spectra: Spectra, options: FitOptions
) -> tuple[Tensor | None, dict[str, Any], list[str], Logger | None]:
    """Learn products from what a two-sided ``model`` without branches leaves.

    Return the filters of the branches that help, or None, then the training's summary, its warnings and its logger.
    """
    module, data = _prepare(model, spectra, options)
    summary = {"optimizer": name_of(options.trainer.optimizer), "history": [], "branches_tried": 0, "converged": True}
    if module is None:
        with earlier_checkpoint_aside(options.trainer):
            return None, summary, [], None
    stopping = EarlyStopping(OBJECTIVE, min_delta=WORTHWHILE / 5, patience=options.trainer.patience + 4)
    logger = train(module, data, stopping, model.device, options)
    summary |= module.summary() | {
        "branches_tried": len(module.free) // 2,
        "converged": module.progress["finished"] and (options.trainer.learning_rate or 1) >= LEAST_RATE,
    }
    warnings = []
    if not summary["converged"]:
        warnings.append("The training of the branches stopped short. Leave trainer.max_epochs and learning_rate unset.")
    with torch.no_grad():
        module.progress["branches"] = module.useful_branches(module.best, least=0)
        if not module.progress["branches"]:
            return None, summary, warnings, logger
        return pad(module.filters(module.best), (module.taps - 2 * module.lead - 1, 0)), summary, warnings, logger
