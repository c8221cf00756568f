"""The LightningModule of the minibatch solver: samples go through the model's own layers, and gradients come back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdenoise.components import name_of
from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser
from torchdenoise.nn.losses import OptimalFilterLoss, WhitenedLoss, figures_of_merit, signal_density
from torchdenoise.nn.network import RectifierNetwork
from torchdenoise.solvers.options import TrainerOptions, trainer_options
from torchdenoise.sources import Samples
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.training.base import STEPS_PER_EPOCH, Training
from torchdenoise.training.coordinates import FilterCoordinates, TransferCoordinates
from torchdenoise.training.objective import loss_for, objective
from torchdenoise.training.records import filter_bytes
from torchdenoise.training.signals import Signals, mean_cross_spectra, mean_powers
from torchdenoise.training.stretches import Batch
from torchdenoise.training.windows import NoiseSamples

# In units of the residual's amplitude. Higher rates fit more of the noise, and lower ones fall short in loud noise.
LEARNING_RATE = 0.04
# Learned features must first be found, which takes longer than fitting their transfer functions.
EPOCHS, EPOCHS_WITH_LEARNED_FEATURES = 20, 30
# A module of the user's has weights that are not in whitened units, so it learns at this share of the rate.
OWN_MODULE_RATE = 0.2
# Of the taps of a filter ahead of a rectifier or a product, this share looks ahead.
LEAD = 1 / 8
# With a latency, the whitened loss is added with this weight at first, and fades out over this share of the steps.
WARM_UP_SHARE, WARM_UP = 100.0, 0.6
# The optimiser's units are measured on so many windows, and on so many for each feature.
MEASURED_WINDOWS, WINDOWS_PER_FEATURE = 32, 2
# Coordinates are named after their parameter, with a slash for each dot, which a module's name cannot hold.
TRANSFER = "transfer_layer/weight"


class DenoiserTask(Training):
    """A LightningModule that trains a ``Denoiser`` in place, on the batches of ``NoiseWindows``.

    Any Lightning trainer can run it.

    The gradients are those of the model's own parameters. The optimiser takes its steps for the filters in whitened
    coordinates, so the units of the data do not matter, and neither does how alike the sensors are.

    Args:
        model: It trains from the weights that it has. A blank one takes its scales from the data.
        template: The pulse shape for the default loss. Without one, all bands count alike.
        trainer: ``TrainerOptions`` or a mapping of its fields. The loss, the optimiser and the schedule are among them.
        regularize: Whether the transfer functions are drawn towards smooth curves and towards zero.
    """

    gradient_clip = None

    def __init__(
        self,
        model: Denoiser,
        template: Samples | None = None,
        trainer: TrainerOptions | Mapping[str, Any] | None = None,
        regularize: bool = True,
    ) -> None:
        if isinstance(model, ArrayDenoiser):
            raise InputError("Each target of an array has a model of its own. Train those in model.members.")
        features = model.features
        epochs = EPOCHS_WITH_LEARNED_FEATURES if features.are_learned else EPOCHS
        super().__init__(trainer_options(trainer), LEARNING_RATE, epochs)
        self.model, self.is_regularized = model, regularize
        self.template = None if template is None else checked_template(template)
        self.loss = loss_for(model, self.template, self.options)
        is_causal = model.latency_samples is not None
        self.coordinates = nn.ModuleDict({TRANSFER: TransferCoordinates(model.transfer_layer, regularize, is_causal)})
        # Filters that have learned nothing yet start anew, in the sensors' whitened coordinates.
        filters = {"features/branch_filters": features.branch_filters} if features.branches else {}
        if isinstance(features.network, RectifierNetwork):
            filters["features/network/filters"] = features.network.filters
        if not model.transfer_layer.weight[:, features.fixed_count :].any():
            for name, own in filters.items():
                lead = 0 if is_causal else int(LEAD * own.shape[-1] / 2)
                self.coordinates[name] = FilterCoordinates(own.detach(), lead)
        self._written: list[tuple[Tensor, Tensor]] = []
        self._has_stepped = True
        self._losses: list[float] = []
        self._held_out: list[Signals] = []
        self.hparams.update({"loss": name_of(self.loss), **self.settings()})

    @property
    def data(self) -> NoiseSamples:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, NoiseSamples):
            raise InputError("A DenoiserTask trains on NoiseWindows. Call trainer.fit(task, datamodule=windows).")
        return data

    @property
    def is_finished(self) -> bool:
        return bool(self.progress["history"]) and self.progress["history"][-1]["step"] >= self.total_steps

    @property
    def total_steps(self) -> int:
        """The number of steps in the training.

        The trainer's own limits come first, so that the schedule ends when the training does.
        """
        if self._trainer is None or not math.isfinite(steps := self.trainer.estimated_stepping_batches) or steps < 0:
            return self.epochs * STEPS_PER_EPOCH
        return int(steps)

    def annealing(self, step: int) -> float:
        return (1 + math.cos(math.pi * min(1, step / self._steps))) / 2

    def setup(self, stage: str) -> None:
        features = self.model.features
        is_unscaled = not features.offset.any() and bool((features.scale == 1).all())
        if is_unscaled and not self.model.transfer_layer.weight.any():
            batch = next(self.data.fixed_batches(1))
            aux = batch.aux[..., batch.lead : batch.lead + batch.target.shape[-1]]
            self.model.set_scales(batch.target, aux)

    def parameter_groups(self) -> list[dict[str, Any]]:
        self._steps = self.total_steps
        stepped = {id(parameter) for parameter, _ in self._pairs()}
        others = [own for own in self.parameters() if own.requires_grad and id(own) not in stepped]
        share = 1.0 if isinstance(self.model.features.network, RectifierNetwork) else OWN_MODULE_RATE
        groups = [([own.make_free() for _, own in self._pairs()], 1.0), (others, share)]
        return [{"params": parameters, "share": share} for parameters, share in groups if parameters]

    @property
    def _transfer(self) -> TransferCoordinates:
        coordinates = self.coordinates[TRANSFER]
        assert isinstance(coordinates, TransferCoordinates)
        return coordinates

    def _pairs(self) -> list[tuple[Tensor, Any]]:
        """Return each parameter that has coordinates, with those."""
        return [(self.model.get_parameter(name.replace("/", ".")), own) for name, own in self.coordinates.items()]

    def _write_weights(self) -> None:
        """Set the model's filters from the coordinates, and remember how, for the gradients of the next step."""
        with torch.enable_grad():
            self._written = [(parameter, coordinates()) for parameter, coordinates in self._pairs()]
        for parameter, values in self._written:
            parameter.detach().copy_(values.detach())

    def forward(self, batch: Batch) -> Tensor:
        """Return what the model leaves of the targets, ``[stretch, target, samples]``, in units of their σ."""
        return self._signals(batch).residual

    def _signals(self, batch: Batch) -> Signals:
        return Signals.of(self.model, batch)

    def on_train_start(self) -> None:
        self.model.train()
        sensors = [self._signals(batch).sensors for batch in self._fixed_batches()]
        for parameter, coordinates in self._pairs():
            if isinstance(coordinates, FilterCoordinates):
                g_xx = mean_cross_spectra(sensors, Framing(coordinates.length, 1.0))
                coordinates.whiten(g_xx / torch.hann_window(coordinates.length).square().sum())
                parameter.detach().copy_(coordinates().detach())
        if not self.progress["history"]:
            with torch.no_grad():
                self.record_start(self._figures(map(self._signals, self.data.held_out_batches())))

    def _fixed_batches(self) -> Iterable[Batch]:
        windows = max(MEASURED_WINDOWS, WINDOWS_PER_FEATURE * self.model.features.count)
        return self.data.fixed_batches(windows * self.model.framing.length)

    @torch.no_grad()
    def on_train_epoch_start(self) -> None:
        """Measure the optimiser's units anew, since the residual has fallen and learned features have changed."""
        measured = [self._signals(batch) for batch in self._fixed_batches()]
        g_xx = mean_cross_spectra([own.features for own in measured], self.model.framing)
        self._transfer.rewhiten(
            g_xx, mean_powers(measured, self.model.framing)[1], slice(self.model.features.fixed_count, None)
        )
        self._written = []
        # These figures are named for the held-out batches, but here they are of training ones.
        self._training_loss = self._figures(measured)["loss/validation"]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        if not self._written:
            self._write_weights()
        if self._has_stepped:
            # The optimiser clears the gradients of the coordinates, but does not know these parameters.
            self._has_stepped = False
            for parameter, _ in self._pairs():
                parameter.grad = None
        # With a latency, the loss would give up any amount of RMS for resolution.
        rms_limit = None if self.model.latency_samples is None else self.options.rms_limit
        signals = self._signals(batch)
        loss = objective(self.loss, signals, rms_limit)
        if share := self._warm_up_share():
            loss = loss + share * objective(WhitenedLoss(self.model.fs, self.model.window), signals, None)
        self._check_finite("is", loss)
        self._losses.append(float(loss.detach()))
        return loss

    def _warm_up_share(self) -> float:
        """With a latency every step moves all bands, and the pulses' band would drown the others from the start."""
        if self.model.latency_samples is None or not isinstance(self.loss, OptimalFilterLoss):
            return 0.0
        return WARM_UP_SHARE * max(0.0, 1 - self.global_step / (WARM_UP * self._steps)) ** 2

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Carry the gradients of the model's filters over to the coordinates that the optimiser moves."""
        self._check_finite("has a gradient that is", *(own.grad for own in self.parameters() if own.grad is not None))
        written, self._written, self._has_stepped = self._written, [], True
        torch.autograd.backward([values for _, values in written], [parameter.grad for parameter, _ in written])
        # The loss is a mean over frequencies. Scaled like this, each coordinate's gradient is of order one.
        gradient = self._transfer.free.grad
        assert gradient is not None
        gradient *= self._transfer.nodes_in_curve[:, None]

    def _check_finite(self, subject: str, *tensors: Tensor) -> None:
        if not all(own.isfinite().all() for own in tensors):
            raise InputError(
                f"The loss {name_of(self.loss)} {subject} NaN or infinite at step {self.global_step + 1}, so the "
                "training has stopped. The last checkpoint is as it was. Check the loss for a logarithm or a root of "
                "zero or less, or lower trainer.learning_rate."
            )

    def on_train_batch_end(self, outputs: object, batch: Batch, index: int) -> None:
        if not self._has_stepped:
            return
        optimizer = self.trainer.optimizers[0]
        # The pull is set in the units of Adam's steps, which other optimisers do not share.
        if self.is_regularized and isinstance(optimizer, torch.optim.Adam | torch.optim.AdamW):
            in_batch = batch.target[:, 0].numel() * self.trainer.world_size * self.trainer.accumulate_grad_batches
            sizes = np.array([in_batch, self.data.stretches.training_samples]) / self.model.framing.length
            for _, coordinates in self._pairs():
                coordinates.shrink(float(optimizer.param_groups[0]["lr"]), *sizes)
        self._write_weights()

    def validation_step(self, batch: Batch, index: int) -> None:
        self._held_out.append(self._signals(batch))

    def on_validation_epoch_end(self) -> None:
        held_out, self._held_out = self._held_out, []
        if self._losses:
            figures = {"loss/train": self._training_loss, "objective/train": sum(self._losses) / len(self._losses)}
            self._losses = []
            self.record(figures | self._figures(held_out))

    def _figures(self, batches: Iterable[Signals]) -> dict[str, float]:
        """Return the figures that all solvers log, whichever loss this one trains on."""
        model = self.model
        raw, residual = mean_powers(batches, model.framing)
        density = None if self.template is None else signal_density(self.template, model.framing).to(raw.device)
        return figures_of_merit(residual, raw, model.target_scale, model.framing, density)

    @torch.no_grad()
    def _centre_learned_features(self) -> None:
        """Their means move as they train, and cleaning must leave the baseline where it is, also from a checkpoint."""
        if self.model.features.are_learned:
            means = torch.cat([self._signals(batch).features.mean(-1) for batch in self._fixed_batches()]).mean(0)
            learned = slice(self.model.features.fixed_count, None)
            self.model.features.mean[learned] += means[learned]

    def on_validation_start(self) -> None:
        self._centre_learned_features()

    def on_train_end(self) -> None:
        self.model.eval()
        self._written = []
        self._centre_learned_features()
        super().on_train_end()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["filter"] = filter_bytes(self.model)
