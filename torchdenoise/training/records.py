"""What a training leaves behind: its logs, its hyperparameters and its checkpoint."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from torchdenoise.components import built, name_of
from torchdenoise.errors import InputError
from torchdenoise.io.output import written_aside
from torchdenoise.io.problems import reading
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import figures_of_merit, signal_density
from torchdenoise.solvers.options import CHECKPOINT_NAME, LOG_DIR, FitOptions, TrainerOptions
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.storage.archive import FORMAT_VERSIONS, check_version, to_bytes
from torchdenoise.storage.filter_file import filter_arrays


def logger_of(options: TrainerOptions) -> Logger | None:
    if options.logger is False or (options.logger is None and not options.log_dir):
        return None
    if options.logger is None:
        return TensorBoardLogger(options.log_dir or LOG_DIR, "", "", default_hp_metric=False)
    logger = built("logger", options.logger, save_dir=options.log_dir or LOG_DIR)
    if not isinstance(logger, Logger):
        raise InputError(f"The logger {name_of(options.logger)} is no subclass of lightning.pytorch.loggers.Logger.")
    return logger


def own_callbacks(options: TrainerOptions) -> list[lightning.Callback]:
    callbacks = [built("callback", own) for own in options.callbacks]
    for own in callbacks:
        if not isinstance(own, lightning.Callback):
            raise InputError(f"The callback {name_of(own)} is no subclass of lightning.Callback.")
    return callbacks


def hyperparameters(options: FitOptions) -> dict[str, Any]:
    """Return the settings of a fit as plain values. Others would keep a checkpoint from loading safely."""
    return {
        "model": options.model,
        "solver": options.resolved_solver,
        "regularize": str(options.regularize),
        "transients": options.transients,
        "latency": None if options.latency is None else float(options.latency),
        "branch": None if options.branch is None else name_of(options.branch),
        "template": options.template is not None,
        "seed": int(options.seed),
        "devices": int(options.trainer.devices),
    }


def close_records(model: Denoiser, options: FitOptions, logger: Logger | None) -> None:
    """Let the curves and the checkpoint end with the filter that the fit returns.

    Where that is not what the last step of training left, the curves get one more point, from its expected noise.
    """
    summary = model.info["training"]
    if summary["history"] and summary["finish"] in ("direct solve", "replaced"):
        template, statistics = options.template, model.statistics
        density = None if template is None else signal_density(checked_template(template), model.framing)
        density = None if density is None else density.to(model.device)
        figures = figures_of_merit(statistics.residual, statistics.raw, model.target_scale, model.framing, density)
        step = summary["history"][-1]["step"] + 1
        # The stages may serve several models, which must not share one history.
        model.info["training"] = summary | {"history": [*summary["history"], {"step": step, **figures}]}
        if logger is not None:
            logger.log_metrics(figures, step=step)
    if logger is not None:
        logger.log_hyperparams({**getattr(logger, "hparams", {}), "window": model.window, "fs": model.fs})
        logger.finalize("success")
    _put_filter_in_checkpoint(model, options.trainer)


def last_checkpoint(options: TrainerOptions) -> Path:
    return Path(options.checkpoint_dir or ".") / CHECKPOINT_NAME


def filter_bytes(model: Denoiser) -> torch.Tensor:
    return torch.frombuffer(bytearray(to_bytes(filter_arrays(model))), dtype=torch.uint8)


def _put_filter_in_checkpoint(model: Denoiser, options: TrainerOptions) -> None:
    if options.checkpoint_dir:
        path = last_checkpoint(options)
        start = path if path.exists() else options.resume
        checkpoint = (
            torch.load(start, weights_only=True) if start else {"format_version": FORMAT_VERSIONS["checkpoint"]}
        )
        with written_aside(path, overwrite=True) as aside, aside.open("wb") as file:
            torch.save(checkpoint | {"filter": filter_bytes(model)}, file)


@contextmanager
def earlier_checkpoint_aside(options: TrainerOptions) -> Iterator[None]:
    """Rename the checkpoint of an earlier training. It gets its name back if this one fails before it has its own."""
    path, renamed = last_checkpoint(options), None
    if options.checkpoint_dir and path.exists() and not (options.resume and path.samefile(options.resume)):
        renamed = path.rename(next(name for n in count(1) if not (name := path.with_stem(f"last-v{n}")).exists()))
    try:
        yield
    except BaseException:
        if renamed is not None and not path.exists():
            renamed.rename(path)
        raise


def restore(module: lightning.LightningModule, path: str) -> None:
    with reading(path, "a checkpoint"):
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version, state = checkpoint["format_version"], checkpoint.get("state_dict", {})
    check_version(path, "checkpoint", version)
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(
            f"{path} was trained with other data, channels, window, model or solver. Use the same ones, or do not "
            "resume."
        ) from error
