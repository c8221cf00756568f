"""The one LightningModule. It trains a model's own parameters, on samples or on spectra."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from torchdenoise.components import name_of
from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser
from torchdenoise.nn.network import RectifierNetwork
from torchdenoise.progress import announce
from torchdenoise.solvers.options import TrainerOptions, trainer_options
from torchdenoise.sources import Samples
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.storage.archive import FORMAT_VERSIONS
from torchdenoise.training.checkpoints import filter_bytes, make_resumable
from torchdenoise.training.coordinates import Coordinates, Increments
from torchdenoise.training.data import STEPS_PER_EPOCH, Goal, NoiseData
from torchdenoise.training.objective import loss_for
from torchdenoise.training.optimizers import is_adam, is_searching, optimizer_for, rate_of, with_schedule
from torchdenoise.training.samples import NoiseSamples
from torchdenoise.training.signals import Signals
from torchdenoise.training.stretches import Batch

# Learned features learn at this share of the rate, and a module of the user's, whose units are unknown, at this one.
FEATURE_RATE, OWN_MODULE_RATE = 0.4, 0.08


class DenoiserTask(lightning.LightningModule):
    """A LightningModule that trains a model in place. Give its trainer ``NoiseWindows`` as the datamodule.

    Args:
        model: A blank model or a trained one. A blank one takes its scales from the data.
        template: The pulse shape, which weights the loss.
        trainer: ``TrainerOptions`` or a mapping of its fields. The loss, the optimiser and its schedule are read.
        regularize: Whether the transfer functions are drawn towards smooth curves and towards zero.
    """

    def __init__(
        self,
        model: Denoiser,
        template: Samples | None = None,
        trainer: TrainerOptions | Mapping[str, Any] | None = None,
        regularize: bool = True,
    ) -> None:
        if isinstance(model, ArrayDenoiser):
            raise InputError("Each target of an array has a model of its own. Train those in model.members.")
        super().__init__()
        self.model, self.options, self.is_regularized = model, trainer_options(trainer), regularize
        self.template = None if template is None else checked_template(template)
        self.loss = loss_for(model, self.template, self.options)
        self.history: list[dict[str, float]] = []
        self.coordinates: list[Coordinates] = []
        self._stored: list[Tensor | None] | None = None
        self._written: list[Tensor] = []
        self._has_stepped = True
        self._losses: list[float] = []
        self._figures: dict[str, float] = {}
        self.hparams.update({"loss": name_of(self.loss)})

    @property
    def data(self) -> NoiseData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, NoiseData):
            raise InputError("A DenoiserTask trains on NoiseWindows. Call trainer.fit(task, datamodule=windows).")
        return data

    @property
    def goal(self) -> Goal:
        # With a latency, the loss would give up any amount of RMS for resolution.
        rms_limit = None if self.model.latency_samples is None else self.options.rms_limit
        return Goal(self.model, self.template, self.loss, rms_limit, self.is_regularized, is_searching(self.options))

    def settings(self, data: NoiseData) -> dict[str, Any]:
        options = self.options
        return {
            "optimizer": name_of(options.optimizer),
            "learning_rate": rate_of(options, data.learning_rate(self.model)),
            "scheduler": "default" if options.scheduler is None else name_of(options.scheduler),
            "max_epochs": options.max_epochs or data.epochs(self.model),
            "start": options.start,
            "loss": name_of(self.loss),
        }

    @property
    def total_steps(self) -> int:
        """The number of steps. The trainer's own limits come first, so that the schedule ends with the training."""
        steps = self.trainer.estimated_stepping_batches
        return int(steps) if 0 <= steps < math.inf else self.hparams["max_epochs"] * STEPS_PER_EPOCH

    def forward(self, batch: Batch) -> Tensor:
        """Return what the model leaves of the targets, ``[stretch, target, samples]``, in units of their σ."""
        return Signals.of(self.model, batch).residual

    def setup(self, stage: str) -> None:
        features, data = self.model.features, self.data
        self.hparams.update(self.settings(data))
        for logger in self.loggers:
            logger.log_hyperparams(dict(self.hparams))
        is_unscaled = not features.offset.any() and bool((features.scale == 1).all())
        if is_unscaled and not self.model.transfer_layer.weight.any() and isinstance(data, NoiseSamples):
            data.set_scales(self.model)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        features, data = self.model.features, self.data
        if self._stored is None:
            self._is_new = not self.model.transfer_layer.weight[:, features.fixed_count :].any()
        self.coordinates = data.coordinates(self.goal, self._is_new)
        for own, state in zip(self.coordinates, self._stored or (), strict=False):
            if state is not None:
                own.restore(state)
        self._stored = None
        stepped = {id(own.parameter) for own in self.coordinates}
        others = [own for own in self.parameters() if own.requires_grad and id(own) not in stepped]
        groups: list[dict[str, Any]] = [
            {"params": [own.free for own in self.coordinates if own.is_whitened], "is_whitened": True},
            {"params": [own.free for own in self.coordinates if not own.is_whitened], "share": FEATURE_RATE},
            {
                "params": others,
                "share": FEATURE_RATE if isinstance(features.network, RectifierNetwork) else OWN_MODULE_RATE,
            },
        ]
        rate = self.hparams["learning_rate"]
        return with_schedule(optimizer_for(self.options, groups, rate), self.options, rate, self.total_steps)

    def _write(self) -> None:
        """Set the model's parameters from the coordinates, and remember how, for the gradients of the next step."""
        with torch.enable_grad():
            self._written = [own.values() for own in self.coordinates]
        for own, values in zip(self.coordinates, self._written, strict=True):
            own.parameter.detach()[own.rows] = values.detach()

    @torch.no_grad()
    def on_train_start(self) -> None:
        self.model.train()
        for own in self.coordinates:
            if not isinstance(own, Increments):
                own.parameter[own.rows] = own.values()
        if not self.history:
            self._record(self.data.held_out_figures(self.goal))

    @torch.no_grad()
    def on_train_epoch_start(self) -> None:
        self._figures = self.data.begin_epoch(self.goal, self.coordinates, self.global_step / max(1, self.total_steps))
        self._written = []
        if is_searching(self.options):
            # What it has learned of the curvature was in the last epoch's units.
            self.trainer.optimizers[0].state.clear()

    def training_step(self, batch: object, index: int) -> Tensor:
        if not self._written:
            self._write()
        if self._has_stepped:
            # The optimiser clears the gradients of the coordinates, but does not know these parameters.
            self._has_stepped = False
            for own in self.coordinates:
                own.parameter.grad = None
        loss = self.data.loss(self.goal, batch)
        self._check_finite("is", loss)
        self._losses.append(float(loss.detach()))
        return loss + sum(own.penalty() for own in self.coordinates)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Carry the gradients of the model's parameters over to the coordinates that the optimiser moves."""
        self._check_finite("has a gradient that is", *(own.grad for own in self.parameters() if own.grad is not None))
        written, self._written, self._has_stepped = self._written, [], True
        gradients = [own.parameter.grad[own.rows] for own in self.coordinates if own.parameter.grad is not None]
        torch.autograd.backward(written, gradients)
        for own in self.coordinates:
            if isinstance(own, Increments):
                own.rescale_gradient()

    def _check_finite(self, subject: str, *tensors: Tensor) -> None:
        if not all(own.isfinite().all() for own in tensors):
            raise InputError(
                f"The loss {name_of(self.loss)} {subject} NaN or infinite at step {self.global_step + 1}, so the "
                "training has stopped. The last checkpoint is as it was. Check the loss for a logarithm or a root of "
                "zero or less, or lower trainer.learning_rate."
            )

    def on_train_batch_end(self, outputs: object, batch: object, index: int) -> None:
        if self._has_stepped:
            optimizer = self.trainer.optimizers[0]
            for own in self.coordinates if is_adam(optimizer) else ():
                own.after_step(FEATURE_RATE * float(optimizer.param_groups[0]["lr"]))
            self._write()

    def validation_step(self, batch: object, index: int) -> None:
        if self._losses:
            self.data.settle(self.goal)
            figures = self._figures | {"objective/train": sum(self._losses) / len(self._losses)}
            figures |= self.data.held_out_figures(self.goal)
            self._losses = []
            self._record(figures)
            self.log_dict(figures, logger=False, batch_size=1)

    def _record(self, figures: dict[str, float]) -> None:
        self.history.append({"step": self.global_step, **figures})
        for logger in self.loggers:
            logger.log_metrics(figures, step=self.global_step)

    def on_train_epoch_end(self) -> None:
        announce("Training", self.current_epoch + 1, max(self.current_epoch + 2, self.total_steps // STEPS_PER_EPOCH))

    @torch.no_grad()
    def on_train_end(self) -> None:
        self.model.eval()
        self._written = []
        self.data.settle(self.goal)

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        # Weight averaging would also average the flags and the counts.
        return (own for own in super().buffers(recurse) if own.is_floating_point())

    def get_extra_state(self) -> dict[str, Any]:
        # As part of the state, the history also comes back from DDP's workers.
        return {"history": self.history}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.history = list(state["history"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSIONS["checkpoint"]
        checkpoint["coordinates"] = [own.state() for own in self.coordinates]
        checkpoint["has_new_features"] = self._is_new
        checkpoint["filter"] = filter_bytes(self.model)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        make_resumable(checkpoint, self.model, self.state_dict(), self.settings(self.data))
        self._stored, self._is_new = checkpoint["coordinates"], checkpoint.get("has_new_features", False)
