"""The optimiser and the schedule that a training's options name."""

from __future__ import annotations

import math
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch.optim import Optimizer, lr_scheduler

from torchdenoise.components import built, name_of
from torchdenoise.errors import InputError
from torchdenoise.solvers.options import TrainerOptions, plain

MONITORED = "loss/validation"
# Short memories suit trainings of a few hundred steps.
SUITED: dict[str, dict[str, Any]] = {
    "Adam": {"betas": (0.8, 0.95)},
    "AdamW": {"betas": (0.8, 0.95), "weight_decay": 0.0},
    "LBFGS": {"max_iter": 4, "history_size": 10, "line_search_fn": "strong_wolfe"},
}
# Adam's ``eps`` for whitened coordinates, in learning rates. Near the minimum its steps then shrink with the distance,
# where they would otherwise keep their size and jump about.
DAMPING = 2.0


def is_searching(options: TrainerOptions) -> bool:
    return name_of(options.optimizer) == "LBFGS"


def is_adam(optimizer: Optimizer) -> bool:
    return isinstance(optimizer, torch.optim.Adam | torch.optim.AdamW)


def _keywords(options: TrainerOptions) -> dict[str, Any]:
    return dict(plain(dict(getattr(options.optimizer, "keywords", {})))) | options.optimizer_options


def rate_of(options: TrainerOptions, usual: float) -> float:
    return float(_keywords(options).get("lr", options.learning_rate or (1.0 if is_searching(options) else usual)))


def optimizer_for(options: TrainerOptions, groups: list[dict[str, Any]], rate: float) -> Optimizer:
    """A group's learning rate is its ``share`` of the ``rate``."""
    given, groups = options.optimizer, [group for group in groups if group["params"]]
    make = getattr(torch.optim, given) if isinstance(given, str) else given
    parameters: list[Any] = [{"params": group["params"], "lr": group.get("share", 1.0) * rate} for group in groups]
    if is_searching(options):
        # L-BFGS takes one group, and finds the length of its steps itself.
        parameters = [parameter for group in groups for parameter in group["params"]]
    try:
        optimizer: Optimizer = make(parameters, **SUITED.get(name_of(given), {}) | _keywords(options) | {"lr": rate})
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name_of(given)} rejects its options: {error}. Mend trainer.optimizer_options, or the settings "
            "under optimizer."
        ) from error
    if is_adam(optimizer) and groups[0].get("is_whitened") and "eps" not in _keywords(options):
        optimizer.param_groups[0]["eps"] = DAMPING * rate
    return optimizer


def with_schedule(optimizer: Optimizer, options: TrainerOptions, rate: float, steps: int) -> OptimizerLRScheduler:
    """Return what Lightning's ``configure_optimizers`` does. The default schedule is a cosine over the ``steps``."""
    if options.scheduler is not None:
        known = {"optimizer": optimizer, "total_steps": steps, "T_max": steps, "max_lr": rate}
        schedule = built("scheduler", options.scheduler, **known)
    elif is_searching(options):
        return optimizer
    else:
        schedule = lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * min(1, step / max(1, steps)))) / 2
        )
    if isinstance(schedule, lr_scheduler.ReduceLROnPlateau):
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "monitor": MONITORED}}
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
