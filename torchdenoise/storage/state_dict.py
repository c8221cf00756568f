"""The parts of a model that are no parameters or buffers, as further tensors in its state dict.

Text is stored as its bytes, so that the whole dict holds only tensors and loads with ``weights_only=True``.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdenoise.cleaning.array import FittedArray
from torchdenoise.cleaning.model import FittedModel
from torchdenoise.cleaning.own_branch import OwnBranch
from torchdenoise.cleaning.statistics import NoiseStatistics
from torchdenoise.cleaning.targets import own_module_of
from torchdenoise.nn.features import Features
from torchdenoise.nn.transfer import ComplexTransfer
from torchdenoise.storage.archive import FORMAT_VERSIONS
from torchdenoise.storage.network_arrays import (
    OwnBranchNeededError,
    check_signature,
    description_of,
    rectifiers_with,
    signature_of,
)
from torchdenoise.storage.unmixing_arrays import unmixing_arrays, unmixing_from_arrays

State = dict[str, Tensor]
SETTINGS, UNMIXING, WEIGHTING = "settings", "unmixing/", "weighting"
PLAIN = ("precision", "latency_samples", "keeps_transients", "limits_rms", "info")


def extra_state(model: FittedModel) -> State:
    settings: dict[str, Any] = {"format_version": FORMAT_VERSIONS["state dict"]}
    settings |= {name: getattr(model, name) for name in PLAIN}
    if isinstance(model, FittedArray):
        rows = [[model.target_names.index(name) for name in own] for own in model.neighbours.values()]
        return {SETTINGS: _as_bytes(settings | {"neighbours": rows})}
    network, arrays = model.features.network, unmixing_arrays(model.unmixing) if model.unmixing else {}
    settings |= {
        "products": model.features.products,
        "oversample": model.features.oversample,
        "level_limits": [] if model.features.level_limits is None else model.features.level_limits.tolist(),
        "level_samples": model.features.level_samples,
        "own_branch": description_of(network) if isinstance(network, OwnBranch) else None,
        "signature": signature_of(network, len(model.input_names)) if isinstance(network, OwnBranch) else None,
        # By position, since the model that loads them may have other names for its channels.
        "dropout_limits": model.dropout_lengths(model.target_names + model.input_names),
        "unmixing": {name: str(text) for name, text in arrays.items() if text.dtype.kind == "U"},
    }
    state = {UNMIXING + name: torch.tensor(own.copy()) for name, own in arrays.items() if own.dtype.kind != "U"}
    if model.weighting is not None:
        state[WEIGHTING] = model.weighting
    return state | {SETTINGS: _as_bytes(settings)}


def take_extra_state(model: FittedModel, state: State, prefix: str) -> None:
    """Move the entries of ``extra_state`` from a state dict into the model, and give its layers the stored shapes.

    The state dicts of format versions 1 and 2 have none, and leave the model's settings as they are.
    """
    if prefix + SETTINGS not in state:
        return
    settings = json.loads(state.pop(prefix + SETTINGS).byte().cpu().numpy().tobytes())
    if settings["format_version"] > FORMAT_VERSIONS["state dict"]:
        raise RuntimeError("This state dict is from a newer release. Upgrade torchdenoise.")
    if isinstance(model, FittedArray) != ("neighbours" in settings):
        raise RuntimeError("The state dict of an array fits only an ArrayDenoiser, and only that fits one.")
    if isinstance(model, FittedArray):
        _reshape_array(model, settings["neighbours"])
    else:
        _reshape(
            model, settings, {key.removeprefix(prefix): own for key, own in state.items() if key.startswith(prefix)}
        )
        _take_cleaning_state(model, settings, state, prefix)
    for name in PLAIN:
        setattr(model, name, settings[name])


def _take_cleaning_state(model: FittedModel, settings: dict[str, Any], state: State, prefix: str) -> None:
    limits = zip(model.target_names + model.input_names, settings["dropout_limits"], strict=False)
    model.dropout_limits = {name: lengths for name, lengths in limits if any(lengths)}
    model.features.follow_level(settings.get("level_limits", []), settings.get("level_samples", 0))
    model.weighting = state.pop(prefix + WEIGHTING, None)
    keys = [key for key in state if key.startswith(prefix + UNMIXING)]
    arrays = {key.removeprefix(prefix + UNMIXING): state.pop(key).cpu().numpy() for key in keys}
    arrays |= {name: np.array(text) for name, text in settings["unmixing"].items()}
    model.unmixing = unmixing_from_arrays(arrays, len(model.target_names), len(model.input_names)) if arrays else None


def _reshape(model: FittedModel, settings: dict[str, Any], state: State) -> None:
    """A fit decides which products and networks a model keeps, so no blank model can know its shapes beforehand."""
    targets, inputs, length = len(model.target_names), len(model.input_names), model.framing.length
    weight, filters = state.get("transfer_layer.weight"), state.get("features.branch_filters")
    if weight is None or filters is None:
        return
    if (len(weight), filters.shape[2], weight.shape[2]) != (targets, inputs, length // 2 + 1):
        raise RuntimeError(
            f"The state dict is of a model with {len(weight)} targets, {filters.shape[2]} sensors and "
            f"{weight.shape[2]} frequencies, but this one has {targets}, {inputs} and {length // 2 + 1}."
        )
    network: Any = None
    if stored := settings["own_branch"]:
        if (module := own_module_of(model)) is None:
            raise OwnBranchNeededError(stored["name"])
        network = OwnBranch(module, stored["outputs"], stored["reach"], stored["lookahead"])
        check_signature(network, inputs, settings.get("signature"), stored["name"])
    elif weights := {k.removeprefix("features.network."): v for k, v in state.items() if "features.network." in k}:
        network = rectifiers_with(weights, inputs)
    features = Features(inputs, settings["products"], len(filters), filters.shape[-1], settings["oversample"], network)
    if _layout(features) != _layout(model.features):
        like = model.target_scale
        _become(model.features, features.to(like.device))
        _become(model.transfer_layer, ComplexTransfer(targets, features.count, length).to(like))
        model.statistics = NoiseStatistics(targets, inputs, features.count, length).to(like.device)


def _become(layer: nn.Module, other: nn.Module) -> None:
    """Give a layer another's shapes. It and its parameters stay the objects that an optimiser or a core may hold."""
    kept = dict(layer.named_parameters())
    for name, parameter in other.named_parameters():
        if name in kept:
            kept[name].data, kept[name].grad = parameter.data, None
            owner, _, leaf = name.rpartition(".")
            setattr(other.get_submodule(owner), leaf, kept[name])
    hooks = {name: value for name, value in vars(layer).items() if "hooks" in name}
    layer.__dict__ = vars(other) | hooks


def _layout(features: Features) -> list[Any]:
    shapes = {name: tensor.shape for name, tensor in features.state_dict().items()}
    return [features.products, features.oversample, features.context, shapes]


def _reshape_array(model: FittedArray, neighbours: list[list[int]]) -> None:
    if len(neighbours) != len(model.target_names):
        raise RuntimeError(f"The state dict is of {len(neighbours)} targets, and this array has {len(model.members)}.")
    for row, (member, own) in enumerate(zip(model.members, neighbours, strict=True)):
        names = model.input_names + [model.target_names[other] for other in own]
        if names != member.input_names:
            made = type(member).blank(fs=model.fs, window=model.window, inputs=names, targets=member.target_names)
            made.features.network = member.features.network
            model.replace_member(row, made.to(member.device))


def _as_bytes(settings: dict[str, Any]) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(settings).encode()), dtype=torch.uint8)
