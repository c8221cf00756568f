"""The classes that a config names with ``_target_``. No other input of any command names code to import."""

from __future__ import annotations

import os
import sys
from typing import Any

from hydra.errors import HydraException
from hydra.utils import instantiate

from torchdenoise.cli.settings import Config, with_text_escaped
from torchdenoise.errors import InputError


def component(key: str, settings: Any, default_target: str | None = None) -> Any:
    """Return the class or function under this key, with its arguments as a partial. Return None if it is empty."""
    if not settings:
        return None
    if not isinstance(settings, dict) or not (target := settings.get("_target_") or default_target):
        raise InputError(f"{key} needs the class to use. Name it with {key}._target_=MODULE.CLASS.")
    # Last in the search, a module beside the user's data cannot hide an installed one.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return instantiate(with_text_escaped(settings) | {"_target_": target}, _partial_=True, _convert_="all")
    except HydraException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise InputError(
            f"{key}._target_={target} cannot be used: {' '.join(str(cause).split())}. Give it as MODULE.CLASS, for a "
            "module that is installed, on PYTHONPATH or in the working directory."
        ) from error


def own_branch(cfg: Config) -> Any:
    return component("model.branch", cfg["model"]["branch"])


def training_components(cfg: Config) -> dict[str, Any]:
    """Return the fields of ``TrainerOptions`` that the groups of the config set."""
    if not isinstance(cfg["callbacks"] or {}, dict):
        raise InputError("Each callback needs a name. Add one with +callbacks.NAME._target_=MODULE.CLASS.")
    found = {
        "loss": component("loss", cfg["loss"], "torchdenoise.OptimalFilterLoss"),
        "logger": component("logger", cfg["logger"]),
        "optimizer": component("optimizer", cfg["optimizer"], f"torch.optim.{cfg['trainer']['optimizer']}"),
        "scheduler": component("scheduler", cfg["scheduler"]),
        "callbacks": [component(f"callbacks.{name}", own) for name, own in (cfg["callbacks"] or {}).items() if own],
    }
    return {name: value for name, value in found.items() if value}
