"""A training's checkpoint, which also holds a whole filter file."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.io.output import written_aside
from torchdenoise.io.problems import reading
from torchdenoise.models.denoiser import Denoiser, model_from_arrays
from torchdenoise.solvers.options import CHECKPOINT_NAME, TrainerOptions
from torchdenoise.storage.archive import FORMAT_VERSIONS, check_version, read_arrays, to_bytes
from torchdenoise.storage.filter_file import filter_arrays

EPOCHS_BETWEEN = 5
# The optimiser's stored state would overrule other values of these settings.
FIXED_SETTINGS = ("optimizer", "learning_rate", "scheduler")
OTHER_MODEL = (
    "The checkpoint was trained with other data, channels, window, model or solver. Use the same ones, or do not "
    "resume."
)


class LastCheckpoint(ModelCheckpoint):
    """Keeps one checkpoint. That is passed on like a filter, so it holds no path of this machine."""

    def __init__(self, options: TrainerOptions) -> None:
        self.path = last_checkpoint(options)
        super().__init__(self.path.parent, self.path.stem, every_n_epochs=EPOCHS_BETWEEN, enable_version_counter=False)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def on_train_end(self, trainer: Any, task: Any) -> None:
        trainer.save_checkpoint(self.path)


def last_checkpoint(options: TrainerOptions) -> Path:
    return Path(options.checkpoint_dir or ".") / CHECKPOINT_NAME


def filter_bytes(model: Denoiser) -> Tensor:
    return torch.frombuffer(bytearray(to_bytes(filter_arrays(model))), dtype=torch.uint8)


def put_filter_in_checkpoint(model: Denoiser, options: TrainerOptions) -> None:
    """Let the checkpoint end with the filter that the fit returns."""
    if options.checkpoint_dir:
        path = last_checkpoint(options)
        start = path if path.exists() else options.resume
        checkpoint = _read(start) if start else {"format_version": FORMAT_VERSIONS["checkpoint"]}
        with written_aside(path, overwrite=True) as aside, aside.open("wb") as file:
            torch.save(checkpoint | {"filter": filter_bytes(model), "callbacks": _without_paths(checkpoint)}, file)


def _without_paths(checkpoint: dict[str, Any]) -> dict[str, Any]:
    return {name: state for name, state in checkpoint.get("callbacks", {}).items() if "dirpath" not in state}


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


def _read(path: str | Path) -> dict[str, Any]:
    with reading(path, "a checkpoint"):
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["format_version"]
    check_version(path, "checkpoint", version)
    return checkpoint


def epochs_in(path: str) -> int:
    """Return how many epochs a checkpoint has been trained for."""
    checkpoint = _read(path)
    if "state_dict" not in checkpoint:
        raise InputError(f"{path} holds a filter for which nothing was trained. Do not resume.")
    return int(checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]["processed"])


def make_resumable(checkpoint: dict[str, Any], model: Denoiser, own: dict[str, Any], settings: dict[str, Any]) -> None:
    """Refuse a checkpoint that this training cannot go on from, and bring one of an earlier release up to date.

    Args:
        own: The state dict of the training as it is now.
    """
    if "coordinates" not in checkpoint:
        _keep_only_weights(checkpoint, model, own)
    stored = checkpoint["state_dict"]
    shapes = [
        {name: state[name].shape for name in state if name.endswith(("weight", "filters"))} for state in (stored, own)
    ]
    if shapes[0] != shapes[1]:
        raise InputError(OTHER_MODEL)
    before = checkpoint.get("hyper_parameters", {})
    for name in FIXED_SETTINGS if checkpoint["optimizer_states"] else ():
        if before.get(name, settings[name]) != settings[name]:
            raise InputError(
                f"The checkpoint was trained with the {name.replace('_', ' ')} {before[name]}, which resuming "
                f"restores, so {settings[name]} would have no effect. Give the same one, or do not resume."
            )


def _keep_only_weights(checkpoint: dict[str, Any], model: Denoiser, own: dict[str, Any]) -> None:
    """Up to version 3 the optimiser had other coordinates, and some trainings held the model only as a filter."""
    stored = checkpoint["state_dict"]
    if not any(name.startswith("model.") for name in stored):
        if "filter" not in checkpoint:
            raise InputError("This checkpoint of an earlier release holds no filter yet. Start its training anew.")
        arrays = read_arrays("The checkpoint", "filter", io.BytesIO(checkpoint["filter"].numpy().tobytes()))
        trained = model_from_arrays(arrays)
        if trained.feature_names != model.feature_names:
            raise InputError(OTHER_MODEL)
        stored = stored | {f"model.{name}": weight.detach() for name, weight in trained.named_parameters()}
    checkpoint["state_dict"] = own | {
        name: value for name, value in stored.items() if name in own or name.startswith("model.")
    }
    checkpoint |= {"optimizer_states": [], "lr_schedulers": [], "callbacks": {}, "coordinates": []}
