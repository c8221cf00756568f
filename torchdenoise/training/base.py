"""What both kinds of training share: the optimiser, the history, checkpoints and the Lightning trainer."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.data import DataLoader

from torchdenoise.errors import InputError
from torchdenoise.io.safely import reading, written_aside
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.progress import announce
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.options import TrainerOptions
from torchdenoise.storage.archive import to_bytes
from torchdenoise.storage.filter_file import filter_arrays

STEPS_PER_EPOCH = 20
CHECKPOINT_EPOCHS = 5
MONITORED = "loss/validation"
CHECKPOINT_VERSION = 1
# In the log of the noise power: how far from its minimum the loss may end.
CONVERGED = 0.02

# Each target's filter, the summary of the training as plain values, and its warnings.
Trained = tuple[list[Filter], dict[str, Any], list[str]]
# Makes the model that a checkpoint holds, from the filters and the summary so far.
ModelMaker = Callable[[list[Filter], dict[str, Any]], Denoiser]


class Training(lightning.LightningModule):
    """Its progress is part of the state, so it survives a checkpoint and the return from DDP's workers."""

    def __init__(self, options: TrainerOptions, learning_rate: float, epochs: int) -> None:
        super().__init__()
        self.options = options
        self.learning_rate = options.learning_rate or (1.0 if self.line_search else learning_rate)
        self.epochs = options.max_epochs or epochs
        self.progress: dict[str, Any] = {"history": [], "finished": False}

    @property
    def line_search(self) -> bool:
        return self.options.optimizer == "LBFGS"

    def get_extra_state(self) -> dict[str, Any]:
        return self.progress

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = state

    def annealing(self, step: int) -> float:
        """The factor on the learning rate."""
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        suited: dict[str, dict[str, Any]] = {
            "Adam": {"betas": (0.8, 0.95)},
            "AdamW": {"betas": (0.8, 0.95), "weight_decay": 0.0},
            "LBFGS": {"max_iter": 4, "history_size": 10, "line_search_fn": "strong_wolfe"},
        }
        keywords = suited.get(self.options.optimizer, {}) | {"lr": self.learning_rate} | self.options.optimizer_options
        try:
            optimizer = getattr(torch.optim, self.options.optimizer)(self.parameters(), **keywords)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.options.optimizer} rejects its options: {error}. Mend trainer.optimizer_options."
            ) from error
        if self.line_search:
            return optimizer
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.annealing(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def record(self, metrics: dict[str, float]) -> None:
        self.progress["history"].append({"step": self.global_step, **metrics})
        if MONITORED in metrics:
            self.log(MONITORED, metrics[MONITORED], logger=False, batch_size=1)
        if self.logger:
            self.logger.log_metrics(metrics, step=self.global_step)

    def record_start(self, metrics: dict[str, float]) -> None:
        self.progress["history"].append({"step": 0, **metrics})
        if self.logger:
            self.logger.log_metrics(metrics, step=0)

    def summary(self) -> dict[str, Any]:
        return {
            "optimizer": self.options.optimizer,
            "learning_rate": self.learning_rate,
            "start": self.options.start,
            "history": list(self.progress["history"]),
        }

    def on_train_epoch_end(self) -> None:
        announce("Training", self.current_epoch + 1, max(self.current_epoch + 2, min(self.epochs, 30)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION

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


def last_checkpoint(options: TrainerOptions) -> Path:
    return Path(options.checkpoint_dir or ".") / "last.ckpt"


def filter_bytes(model: Denoiser) -> torch.Tensor:
    return torch.frombuffer(bytearray(to_bytes(filter_arrays(model))), dtype=torch.uint8)


def put_filter_in_checkpoint(model: Denoiser, options: TrainerOptions) -> None:
    if options.checkpoint_dir:
        path = last_checkpoint(options)
        start = path if path.exists() else options.resume
        checkpoint = torch.load(start, weights_only=True) if start else {"format_version": CHECKPOINT_VERSION}
        with written_aside(path, overwrite=True) as aside, aside.open("wb") as file:
            torch.save(checkpoint | {"filter": filter_bytes(model)}, file)


def set_earlier_checkpoint_aside(options: TrainerOptions) -> None:
    path = last_checkpoint(options)
    if options.checkpoint_dir and path.exists() and not (options.resume and path.samefile(options.resume)):
        path.rename(next(name for n in count(1) if not (name := path.with_name(f"last-v{n}.ckpt")).exists()))


def _restore(module: Training, path: str) -> None:
    with reading(path, "a checkpoint"):
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version, state = checkpoint["format_version"], checkpoint.get("state_dict", {})
    if version > CHECKPOINT_VERSION:
        raise InputError(f"{path} is a checkpoint from a newer release. Upgrade torchdenoise.")
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(
            f"{path} was trained with other data, channels, window or model. Use the same ones, or do not resume."
        ) from error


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


def train(
    module: Training,
    data: lightning.LightningDataModule,
    stopping: EarlyStopping,
    device: torch.device,
    seed: int,
) -> None:
    options = module.options
    if options.resume:
        _restore(module, options.resume)
    set_earlier_checkpoint_aside(options)
    if module.progress["finished"]:
        return
    callbacks: list[lightning.Callback] = [stopping]
    if options.checkpoint_dir:
        callbacks.append(
            ModelCheckpoint(
                options.checkpoint_dir, "last", every_n_epochs=CHECKPOINT_EPOCHS, enable_version_counter=False
            )
        )
    logger = options.log_dir and TensorBoardLogger(options.log_dir, "", "", default_hp_metric=False)
    with _quiet(), _as_first_process(), torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(seed)
        lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index is not None and options.devices == 1 else options.devices,
            strategy="ddp_spawn" if options.devices > 1 else "auto",
            # Left to itself, Lightning would take a batch system's other tasks for parts of this training.
            plugins=[LightningEnvironment()],
            max_epochs=module.epochs,
            callbacks=callbacks,
            logger=logger or False,
            gradient_clip_val=None if module.line_search else 1.0,
            gradient_clip_algorithm=None if module.line_search else "value",
            use_distributed_sampler=False,
            enable_checkpointing=bool(options.checkpoint_dir),
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            inference_mode=False,
        ).fit(module, datamodule=data, ckpt_path=options.resume, weights_only=True)
    announce("Training", 1, 1)
    module.to(device)


class SpectraData(lightning.LightningDataModule):
    """A batch names the bins that this process trains. DDP shares them out; the spectra are in the module."""

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        share: Any = [torch.tensor([self.trainer.global_rank, self.trainer.world_size])] * STEPS_PER_EPOCH
        return DataLoader(share, batch_size=None)

    def val_dataloader(self) -> DataLoader:
        once: Any = [0]
        return DataLoader(once, batch_size=None)
