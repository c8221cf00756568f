"""Running a training with Lightning's trainer, as a fit does."""

from __future__ import annotations

import logging
import multiprocessing
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.multiprocessing.spawn import ProcessRaisedException

from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.progress import announce
from torchdenoise.solvers.options import FitOptions, TrainerOptions
from torchdenoise.training.checkpoints import LastCheckpoint, earlier_checkpoint_aside, epochs_in
from torchdenoise.training.data import STEPS_PER_EPOCH, NoiseData
from torchdenoise.training.logs import hyperparameters, logger_of, own_callbacks
from torchdenoise.training.outcome import Training
from torchdenoise.training.task import DenoiserTask

# A shell reports a process that a signal has ended with this number plus the signal's.
SIGNAL_STATUS = 128


def train(
    model: Denoiser, data: NoiseData, fit: FitOptions, callbacks: Sequence[lightning.Callback] = ()
) -> tuple[DenoiserTask, Training]:
    """Train a model in place, to the end or on from ``trainer.resume``."""
    options, device = fit.trainer, model.device
    if options.devices > 1 and multiprocessing.current_process().daemon:
        raise InputError(
            f"trainer.devices={options.devices} starts processes, which this worker may not do. Use trainer.devices=1, "
            "or start the Dask workers with DASK_DISTRIBUTED__WORKER__DAEMON=False."
        )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(fit.seed)
        task = DenoiserTask(model, fit.template, options, fit.is_validated)
        settings, logger = task.settings(data), logger_of(options)
        task.hparams.update(settings | hyperparameters(fit, model))
        epochs = max(settings["max_epochs"], epochs_in(options.resume) if options.resume else 0)
        with earlier_checkpoint_aside(options), _quiet(), _as_first_process(), torch.enable_grad():
            trainer = _trainer(options, device, epochs, [*callbacks, *own_callbacks(options)], logger)
            with _usual_endings():
                trainer.fit(task, datamodule=data, ckpt_path=options.resume, weights_only=True)
    announce("Training", 1, 1)
    task.to(device).eval().zero_grad()
    # The workers of DDP have written the logs, and this process's logger would write over them.
    summary = settings | {"history": task.history, "finish": "none"}
    return task, Training(summary, [], logger if options.devices == 1 else None)


def _trainer(
    options: TrainerOptions,
    device: torch.device,
    epochs: int,
    callbacks: list[lightning.Callback],
    logger: Logger | None,
) -> lightning.Trainer:
    if options.checkpoint_dir:
        callbacks = [*callbacks, LastCheckpoint(options)]
    return lightning.Trainer(
        accelerator=device.type,
        devices=[device.index] if device.index is not None and options.devices == 1 else options.devices,
        strategy="ddp_spawn" if options.devices > 1 else "auto",
        # Left to itself, Lightning would take a batch system's other tasks for parts of this training.
        plugins=[LightningEnvironment()],
        max_epochs=epochs,
        callbacks=callbacks,
        logger=logger or False,
        log_every_n_steps=STEPS_PER_EPOCH,
        use_distributed_sampler=False,
        enable_checkpointing=any(isinstance(own, Checkpoint) for own in callbacks),
        enable_progress_bar=any(isinstance(own, ProgressBar) for own in callbacks),
        enable_model_summary=False,
        num_sanity_val_steps=0,
        inference_mode=False,
    )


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
def _usual_endings() -> Iterator[None]:
    """Let a signal or a refusal end a training as it would end any other call."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(SIGNAL_STATUS + signal.SIGTERM) from None
    except SystemExit as ending:
        if not isinstance(ending.__context__, KeyboardInterrupt):
            raise
        # Lightning has turned Ctrl-C into an exit, and ignores any further one.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    except MisconfigurationException as error:
        raise InputError(
            f"Lightning refuses this training's settings: {error} Check the callbacks and the logger."
        ) from error
    except ProcessRaisedException as error:
        # DDP hands back a worker's error as the text of its traceback.
        _, is_refusal, message = str(error).rpartition(f"{InputError.__module__}.{InputError.__name__}: ")
        if not is_refusal:
            raise
        raise InputError(message.strip()) from error
