"""What all trainings share: the optimiser, the history and the Lightning trainer."""

from __future__ import annotations

import logging
import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch.multiprocessing.spawn import ProcessRaisedException
from torch.utils.data import DataLoader

from torchdenoise.components import built, name_of
from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.progress import announce
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.options import FitOptions, TrainerOptions
from torchdenoise.storage.archive import FORMAT_VERSIONS
from torchdenoise.training.records import (
    earlier_checkpoint_aside,
    hyperparameters,
    last_checkpoint,
    logger_of,
    own_callbacks,
    restore,
)

STEPS_PER_EPOCH = 20
CHECKPOINT_EPOCHS = 5
MONITORED = "loss/validation"
# In the log of the noise power: how far from its minimum the loss may end.
CONVERGED = 0.02
# Short memories suit trainings of a few hundred steps.
SUITED: dict[str, dict[str, Any]] = {
    "Adam": {"betas": (0.8, 0.95)},
    "AdamW": {"betas": (0.8, 0.95), "weight_decay": 0.0},
    "LBFGS": {"max_iter": 4, "history_size": 10, "line_search_fn": "strong_wolfe"},
}

# Each target's filter, the summary of the training as plain values, and its warnings.
Trained = tuple[list[Filter], dict[str, Any], list[str]]
# Makes the model that a checkpoint holds, from the filters and the summary so far.
ModelMaker = Callable[[list[Filter], dict[str, Any]], Denoiser]


class Training(lightning.LightningModule):
    """Its progress is part of the state, so it survives a checkpoint and the return from DDP's workers."""

    gradient_clip: float | None = 1.0

    def __init__(self, options: TrainerOptions, learning_rate: float, epochs: int) -> None:
        super().__init__()
        self.options = options
        self.learning_rate = options.learning_rate or (1.0 if self.line_search else learning_rate)
        self.epochs = options.max_epochs or epochs
        self.progress: dict[str, Any] = {"history": [], "finished": False}

    @property
    def line_search(self) -> bool:
        return name_of(self.options.optimizer) == "LBFGS"

    @property
    def is_finished(self) -> bool:
        """Whether a resumed training has nothing left to do."""
        return bool(self.progress["finished"])

    @property
    def total_steps(self) -> int:
        return self.epochs * STEPS_PER_EPOCH

    def get_extra_state(self) -> dict[str, Any]:
        return self.progress

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = state

    def annealing(self, step: int) -> float:
        """The factor on the learning rate."""
        raise NotImplementedError

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return what the optimiser moves. Each group's learning rate is its ``share`` of the main one."""
        return [{"params": list(self.parameters()), "share": 1.0}]

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer()
        if self.options.scheduler is not None:
            steps = self.total_steps
            known = {"optimizer": optimizer, "total_steps": steps, "T_max": steps, "max_lr": self.learning_rate}
            schedule = built("scheduler", self.options.scheduler, **known)
        elif self.line_search:
            return optimizer
        else:
            schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.annealing(step))
        if isinstance(schedule, torch.optim.lr_scheduler.ReduceLROnPlateau):
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "monitor": MONITORED}}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _optimizer(self) -> torch.optim.Optimizer:
        given, groups = self.options.optimizer, self.parameter_groups()
        make = getattr(torch.optim, given) if isinstance(given, str) else given
        keywords = SUITED.get(name_of(given), {}) | {"lr": self.learning_rate}
        keywords |= getattr(given, "keywords", {}) | self.options.optimizer_options
        try:
            parameters = [{"params": group["params"], "lr": group["share"] * keywords["lr"]} for group in groups]
            if self.line_search:
                # L-BFGS takes one group, and finds the length of its steps itself.
                parameters = [parameter for group in groups for parameter in group["params"]]
            optimizer: torch.optim.Optimizer = make(parameters, **keywords)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name_of(given)} rejects its options: {error}. Mend trainer.optimizer_options, or the settings "
                "under optimizer."
            ) from error
        return optimizer

    def record(self, metrics: dict[str, float]) -> None:
        self.progress["history"].append({"step": self.global_step, **metrics})
        self.log_dict(metrics, logger=False, batch_size=1)
        if self.logger:
            self.logger.log_metrics(metrics, step=self.global_step)

    def record_start(self, metrics: dict[str, float]) -> None:
        self.progress["history"].append({"step": 0, **metrics})
        if self.logger:
            self.logger.log_metrics(metrics, step=0)

    def settings(self) -> dict[str, Any]:
        """Return how it trains, as plain values."""
        options = self.options
        keywords: dict[str, Any] = getattr(options.optimizer, "keywords", {}) | options.optimizer_options
        return {
            "optimizer": name_of(options.optimizer),
            "learning_rate": float(keywords.get("lr", self.learning_rate)),
            "scheduler": "default" if options.scheduler is None else name_of(options.scheduler),
            "max_epochs": int(self.epochs),
            "start": options.start,
        }

    def summary(self) -> dict[str, Any]:
        return self.settings() | {"history": list(self.progress["history"])}

    def on_train_epoch_end(self) -> None:
        announce("Training", self.current_epoch + 1, max(self.current_epoch + 2, min(self.epochs, 30)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSIONS["checkpoint"]

    def on_train_end(self) -> None:
        if self.options.checkpoint_dir:
            self.trainer.save_checkpoint(last_checkpoint(self.options))


def convergence(gap: float, module: Training) -> tuple[dict[str, Any], list[str]]:
    """Return what the summary says of the training's end, and a warning if it stopped short.

    Args:
        gap: How much of the log of the noise power a closed-form step would still take off.
    """
    summary = {"converged": bool(module.progress["finished"] and gap < CONVERGED), "gap": gap}
    if gap < CONVERGED:
        return summary, []
    mend = "Raise trainer.max_epochs"
    if module.progress["finished"]:
        mend = "Leave trainer.learning_rate unset" if module.options.learning_rate else "Use a longer window"
    return summary, [
        f"Training stopped short: the noise is at least {10 / math.log(10) * gap:.2g} dB above what these weights "
        f"could reach. {mend}, or use solver='analytic'."
    ]


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice on workers and accelerators does not apply to data that are already in memory."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _as_first_process() -> Iterator[None]:
    """Lightning takes its rank from a batch system's variables, and only rank zero writes logs."""
    holder: Any = rank_zero_only
    rank, holder.rank = holder.rank, 0
    try:
        yield
    finally:
        holder.rank = rank


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw PyTorch's random numbers from this seed, and leave the caller's sequence where it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def train(
    module: Training,
    data: lightning.LightningDataModule,
    stopping: EarlyStopping | None,
    device: torch.device,
    fit: FitOptions,
) -> Logger | None:
    """Run a training to its end, or on from ``trainer.resume``. Return its logger, if it has one."""
    options = module.options
    if options.devices > 1 and multiprocessing.current_process().daemon:
        raise InputError(
            f"trainer.devices={options.devices} starts processes, which this worker may not do. Use trainer.devices=1, "
            "or start the Dask workers with DASK_DISTRIBUTED__WORKER__DAEMON=False."
        )
    if options.resume:
        restore(module, options.resume)
    callbacks = [*([stopping] if stopping else []), *own_callbacks(options)]
    logger = logger_of(options)
    module.hparams.update(module.settings() | hyperparameters(fit))
    with earlier_checkpoint_aside(options):
        if not module.is_finished:
            with _quiet(), _as_first_process(), seeded(fit.seed), torch.enable_grad(), _errors_of_workers():
                if logger is not None:
                    logger.log_hyperparams(dict(module.hparams))
                trainer = _trainer(module, device, callbacks, logger)
                trainer.fit(module, datamodule=data, ckpt_path=options.resume, weights_only=True)
    announce("Training", 1, 1)
    module.to(device)
    return logger


def _trainer(
    module: Training, device: torch.device, callbacks: list[lightning.Callback], logger: Logger | None
) -> lightning.Trainer:
    options, clip = module.options, None if module.line_search else module.gradient_clip
    if options.checkpoint_dir:
        name = last_checkpoint(options).stem
        saving = ModelCheckpoint(
            options.checkpoint_dir, name, every_n_epochs=CHECKPOINT_EPOCHS, enable_version_counter=False
        )
        callbacks = [*callbacks, saving]
    return lightning.Trainer(
        accelerator=device.type,
        devices=[device.index] if device.index is not None and options.devices == 1 else options.devices,
        strategy="ddp_spawn" if options.devices > 1 else "auto",
        # Left to itself, Lightning would take a batch system's other tasks for parts of this training.
        plugins=[LightningEnvironment()],
        max_epochs=module.epochs,
        callbacks=callbacks,
        logger=logger or False,
        log_every_n_steps=STEPS_PER_EPOCH,
        gradient_clip_val=clip,
        gradient_clip_algorithm=None if clip is None else "value",
        use_distributed_sampler=False,
        enable_checkpointing=any(isinstance(own, Checkpoint) for own in callbacks),
        enable_progress_bar=any(isinstance(own, ProgressBar) for own in callbacks),
        enable_model_summary=False,
        num_sanity_val_steps=0,
        inference_mode=False,
    )


@contextmanager
def _errors_of_workers() -> Iterator[None]:
    """DDP hands back a worker's error as the text of its traceback. A refusal becomes a refusal again."""
    try:
        yield
    except ProcessRaisedException as error:
        _, is_refusal, message = str(error).rpartition(f"{InputError.__module__}.{InputError.__name__}: ")
        if not is_refusal:
            raise
        raise InputError(message.strip()) from error


class SpectraData(lightning.LightningDataModule):
    """A batch names the bins that this process trains. DDP shares them out; the spectra are in the module."""

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        share: Any = [torch.tensor([self.trainer.global_rank, self.trainer.world_size])] * STEPS_PER_EPOCH
        return DataLoader(share, batch_size=None)

    def val_dataloader(self) -> DataLoader:
        once: Any = [0]
        return DataLoader(once, batch_size=None)
