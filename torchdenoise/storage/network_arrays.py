"""A model's network as plain arrays. A module of the user's is stored by its weights alone, never by its code."""

from __future__ import annotations

import copy
import json
from typing import Any

import numpy as np
import torch

from torchdenoise.cleaning.own_branch import OwnBranch, own_module
from torchdenoise.components import Component, name_of
from torchdenoise.errors import InputError
from torchdenoise.nn.network import Network, RectifierNetwork
from torchdenoise.spectral.convolution import filter_in_blocks
from torchdenoise.storage.archive import Arrays, as_json, inside, nested

# A user's module is stored with its output for so many samples of noise, which it must give again within this share.
TRIAL_SAMPLES, SAME = 64, 1e-3


def network_arrays(network: Network, inputs: int) -> Arrays:
    own = network.module if isinstance(network, OwnBranch) else network
    state = own.state_dict()
    if not all(torch.is_tensor(value) for value in state.values()):
        raise InputError(f"The branch {name_of(own)} has state that is no tensor, which a filter file cannot hold.")
    weights = {name: tensor.detach().cpu().numpy() for name, tensor in state.items()}
    if not isinstance(network, OwnBranch):
        return weights
    trial = np.random.default_rng(0).standard_normal((inputs, 2 * network.reach + TRIAL_SAMPLES)).astype(np.float32)
    check = {"trial_input": trial, "trial_output": _output_of(network, trial)}
    return {"own": as_json(description_of(network)), **check, **nested(weights, "state")}


@torch.no_grad()
def _output_of(branch: OwnBranch, x: np.ndarray) -> np.ndarray:
    device = next((own.device for own in branch.parameters()), None)
    was_training = branch.module.training
    output = branch.eval()(torch.tensor(x, device=device), filter_in_blocks)
    branch.train(was_training)
    return np.asarray(output.cpu().numpy())


def signature_of(branch: OwnBranch, inputs: int) -> list[float]:
    """Return a few outputs for fixed weights and a fixed input, which tell what kind of module it is."""
    probe, generator = copy.deepcopy(branch).cpu(), torch.Generator().manual_seed(0)
    for tensor in (*probe.parameters(), *probe.buffers()):
        if tensor.is_floating_point():
            values = torch.rand(tensor.shape, generator=generator)
            tensor.detach().copy_(values - 0.5 if isinstance(tensor, torch.nn.Parameter) else values + 0.5)
    trial = torch.randn(inputs, 2 * branch.reach + TRIAL_SAMPLES, generator=generator).numpy()
    return list(np.nan_to_num(_output_of(probe, trial)).sum(0).tolist())


def check_signature(branch: OwnBranch, inputs: int, expected: list[float] | None, name: str) -> None:
    if (
        expected is not None
        and np.abs(np.subtract(signature_of(branch, inputs), expected)).max() > SAME * np.abs(expected).max()
    ):
        raise _other_outputs(branch.module, name)


def _other_outputs(module: torch.nn.Module, name: str) -> InputError:
    return InputError(
        f"The branch {name_of(module)} does not give the outputs of the {name} that this filter was trained with. "
        "Hand in the same class with the same arguments."
    )


def description_of(branch: OwnBranch) -> dict[str, Any]:
    """The name is only for messages. Nothing is ever imported by it."""
    sizes = {"outputs": branch.outputs, "reach": branch.reach, "lookahead": branch.lookahead}
    return {"name": name_of(branch.module), **sizes}


def network_from_arrays(arrays: Arrays, inputs: int, fs: float, branch: Component | None) -> Network:
    if "own" not in arrays:
        return rectifiers_with({name: torch.tensor(values) for name, values in arrays.items()}, inputs)
    stored = json.loads(str(arrays["own"]))
    if branch is None:
        raise OwnBranchNeededError(str(stored["name"]))
    module = own_module(branch, inputs, fs)
    try:
        module.load_state_dict({name: torch.tensor(values) for name, values in inside(arrays, "state").items()})
    except RuntimeError as error:
        raise InputError(
            f"The branch {name_of(module)} does not fit the weights of the {stored['name']} that this filter was "
            f"trained with. Hand in the same class with the same arguments. {' '.join(str(error).split())}"
        ) from error
    made = OwnBranch(module, *(int(stored[key]) for key in ("outputs", "reach", "lookahead")))
    expected = arrays["trial_output"]
    try:
        is_same = np.abs(_output_of(made, arrays["trial_input"]) - expected).max() <= SAME * np.abs(expected).max()
    except RuntimeError:
        is_same = False
    if not is_same:
        raise _other_outputs(module, stored["name"])
    return made


def rectifiers_with(weights: dict[str, torch.Tensor], inputs: int) -> RectifierNetwork:
    """Return the built-in network that has these weights."""
    motions, _, taps = weights["filters"].shape
    outputs, rectifiers = weights["mixing"].shape
    with torch.random.fork_rng(devices=[]):
        network = RectifierNetwork(inputs, taps, motions, rectifiers, outputs)
    expected = {name: own.shape for name, own in network.state_dict().items()}
    is_finite = all(own.isfinite().all() for own in weights.values())
    if {name: own.shape for name, own in weights.items()} != expected or taps % 2 == 0 or not is_finite:
        raise ValueError("the arrays of its network do not agree with each other")
    network.load_state_dict(weights)
    return network


class OwnBranchNeededError(InputError):
    """A stored model cannot be used without the module of the user's that it was trained with."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return (
            f"This filter was trained with a branch of the user's own, {self.name}, and a filter never names code to "
            "import. Hand that module in: with branch= in Python, or with model.branch._target_= in a command."
        )
