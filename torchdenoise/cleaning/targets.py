"""Taking a model apart by target, and putting models that share their sensors back together."""

import copy
import hashlib
from collections.abc import Sequence
from typing import TypeVar, cast

import torch

from torchdenoise.cleaning.array import FittedArray
from torchdenoise.cleaning.model import FittedModel
from torchdenoise.cleaning.own_branch import OwnBranch
from torchdenoise.errors import Note

Model = TypeVar("Model", bound=FittedModel)
PER_TARGET = (
    "target_scale",
    "transfer_layer.weight",
    *(f"statistics.{name}" for name in ("raw", "residual", "level", "windows", "delays")),
    *(f"statistics.residual_{name}" for name in ("reflection", "error")),
)


def gather_targets(rows: Sequence[tuple[Model, int]]) -> Model:
    """One model from rows of models with the same ``sensor_key``."""
    rows = [filter_of(*row) for row in rows]
    first, names = rows[0][0], [model.target_names[row] for model, row in rows]
    gathered = type(first)(first.framing, copy.deepcopy(first.features), first.input_names, names).to(first.device)
    own = {key: torch.stack([tensors_of(model)[key][row] for model, row in rows]) for key in PER_TARGET}
    gathered.load_state_dict(tensors_of(first) | own, strict=False)
    gathered.transfer_layer.future = first.transfer_layer.future
    gathered.take_settings(first)
    others = {name for model, _ in rows for name in model.target_names} - set(names)
    if first.weighting is not None:
        gathered.weighting = torch.stack([model.weighting[row] for model, row in rows if model.weighting is not None])
    gathered.unmixing = first.unmixing and first.unmixing.of_targets([row for _, row in rows])
    gathered.measured_digest.zero_()
    if all(model.diagnostics_current for model in {model for model, _ in rows}):
        gathered.mark_measured()
    units = {name: unit for model, _ in rows for name, unit in model.info.get("units", {}).items()}
    units = {name: units[name] for name in names + first.input_names if name in units}
    gathered.info = copy.deepcopy(
        first.info
        | {
            **({"units": units} if units else {}),
            "veto": [model.info["veto"][row] for model, row in rows if "veto" in model.info],
            "candidates": [model.info["candidates"][row] for model, row in rows if model.info.get("candidates")],
            "warnings": [w for w in first.info.get("warnings", []) if not any(repr(name) in w for name in others)],
        }
    )
    return gathered


def warnings_about(model: FittedModel, row: int) -> list[Note]:
    """Return the fit's warnings, without those that name only its other targets."""
    own, others = repr(model.target_names[row]), [repr(name) for name in model.target_names]
    return [note for note in model.info["warnings"] if own in note or not any(name in note for name in others)]


def sensor_key(model: FittedModel) -> str:
    """Equal for models that treat their sensors alike, so that they can share the sensors' transforms."""
    features = model.features
    digest = hashlib.sha256(
        repr([model.framing, model.input_names, features.products, features.oversample, model.precision]).encode()
    )
    digest.update(repr([model.latency_samples, model.weighting is None or model.weighting.shape[1:]]).encode())
    digest.update(repr([model.keeps_transients, model.transfer_layer.future]).encode())
    if model.unmixing is not None:
        # Its crosstalk ties the sensors to its own target.
        digest.update(repr(model.target_names).encode())
    for key, tensor in tensors_of(model).items():
        if key not in (*PER_TARGET, "measured_digest"):
            digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()


def tensors_of(model: FittedModel) -> dict[str, torch.Tensor]:
    """Return the parameters and buffers by name: the state dict without the settings and the pulse shapes."""
    return dict(model.named_parameters()) | dict(model.named_buffers())


def filter_of(model: Model, target: int) -> tuple[Model, int]:
    """The model that holds a target's transfer functions, and its row there."""
    return (cast(Model, model.members[target]), 0) if isinstance(model, FittedArray) else (model, target)


def own_module_of(model: FittedModel) -> torch.nn.Module | None:
    """Return the user's module that a model was trained with, if it has one."""
    return next((part.module for part in model.modules() if isinstance(part, OwnBranch)), None)
