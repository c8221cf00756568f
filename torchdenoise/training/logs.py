"""What a training leaves behind: its logs and its hyperparameters."""

from __future__ import annotations

from typing import Any

import lightning
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from torchdenoise.components import built, name_of
from torchdenoise.errors import InputError
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import figures_of_merit, signal_density
from torchdenoise.solvers.options import LOG_DIR, FitOptions, TrainerOptions
from torchdenoise.spectral.pulse import checked_template
from torchdenoise.training.checkpoints import put_filter_in_checkpoint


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


def hyperparameters(options: FitOptions, model: Denoiser) -> dict[str, Any]:
    """Return the settings of a fit as plain values. Others would keep a checkpoint from loading safely."""
    return {
        "model": options.model,
        "solver": options.resolved_solver,
        "regularize": str(options.regularize),
        "transients": options.transients,
        "latency": None if options.latency is None else float(options.latency),
        "branch": None if options.branch is None else name_of(options.branch),
        "template": options.template is not None,
        "window": model.window,
        "fs": model.fs,
        "seed": int(options.seed),
        "devices": int(options.trainer.devices),
    }


def close_logs(model: Denoiser, options: FitOptions, logger: Logger | None) -> None:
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
            logger.finalize("success")
    put_filter_in_checkpoint(model, options.trainer)
