"""A stream's state as a file, with the filter that it started from."""

import json
from typing import Any

import numpy as np
import torch

from torchdenoise.cleaning.array import FittedArray
from torchdenoise.cleaning.model import FittedModel
from torchdenoise.errors import InputError
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.spectral.window_batch import Batch
from torchdenoise.storage import pulse_model
from torchdenoise.storage.archive import Arrays, as_json, digest_of, header, inside, nested, read_arrays
from torchdenoise.storage.filter_file import filter_arrays
from torchdenoise.streaming.running import RunningFilter

COUNTERS = ("pushed", "cleaned", "emitted", "buffer_start", "switched_at")
SUMS = ("xx", "xy", "yy", "windows")
HISTORY = ("spectra", "mean", "missing", "high", "low", "flat")


def state_arrays(model: FittedModel, members: list[RunningFilter], finished: bool, form: dict[str, bool]) -> Arrays:
    parts = [_own_arrays(own, {"finished": finished, "form": form | {"dtype": own.precision}}) for own in members]
    if not isinstance(model, FittedArray):
        return header("stream state") | parts[0]
    arrays = header("stream state")
    arrays |= {"input_names": np.array(model.input_names, dtype=str), "info": as_json(model.info)}
    for row, part in enumerate(parts):
        arrays |= nested(part, f"member/{row}")
    return arrays | {"members": np.array(len(members))}


def _own_arrays(stream: RunningFilter, settings: dict[str, Any]) -> Arrays:
    settings |= {name: getattr(stream, name) for name in COUNTERS}
    settings |= {"memory": stream.memory and float(stream.memory), "guard": bool(stream.guarded)}
    tensors = {
        "buffer": stream.buffer,
        "waiting": stream.waiting,
        "weight": stream.model.transfer_layer.weight,
    }
    if stream.previous is not None:
        tensors["previous_weight"] = stream.previous.transfer_layer.weight
    pulses: Arrays = {}
    if adaptation := stream.adaptation:
        settings |= {"seen": adaptation.seen, "vetoed": adaptation.vetoed.tolist(), "due": adaptation.pulses.due}
        pulses["recent"] = adaptation.pulses.history.copy()
        for target, model in adaptation.pulses.models.items():
            pulses |= nested(pulse_model.model_arrays(model), f"pulses/{target}")
        tensors |= {f"sums/{name}": torch.stack([getattr(s, name) for s in adaptation.sums]) for name in SUMS}
        for side, batch in zip("xy", adaptation.history or (), strict=False):
            tensors |= {f"history/{side}/{name}": getattr(batch, name) for name in HISTORY}
    return {
        "settings": as_json(settings),
        **{name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()},
        **pulses,
        **nested(filter_arrays(stream.base), "filter"),
    }


def _parts(state: Arrays) -> list[Arrays]:
    return [inside(state, f"member/{row}") for row in range(int(state["members"]))] if "members" in state else [state]


def member_filters(state: Arrays) -> list[Arrays]:
    """Return the arrays of the filter that each member started from."""
    return [inside(part, "filter") for part in _parts(state)]


def settings_of(state: Arrays) -> dict[str, Any]:
    """Return the settings that all members share."""
    return dict(json.loads(str(_parts(state)[0]["settings"])))


def restore(members: list[RunningFilter], state: Arrays) -> None:
    for member, part in zip(members, _parts(state), strict=True):
        _restore(member, part)


def _restore(stream: RunningFilter, arrays: Arrays) -> None:
    settings = settings_of(arrays)
    stream.precision = settings["form"]["dtype"]
    for name in COUNTERS:
        setattr(stream, name, settings[name])
    stream.buffer, stream.waiting = torch.tensor(arrays["buffer"]), torch.tensor(arrays["waiting"])
    stream.model.transfer_layer.weight.copy_(torch.tensor(arrays["weight"]))
    stream.extend_buffer()
    if stream.previous is not None:
        stream.previous.transfer_layer.weight.copy_(torch.tensor(arrays["previous_weight"]))
    stream.refresh()
    if adaptation := stream.adaptation:
        adaptation.seen, adaptation.vetoed = settings["seen"], np.array(settings["vetoed"])
        recent, targets = adaptation.pulses, range(len(adaptation.sums))
        # Version 1 kept no output, so its streams learn their pulses from here on.
        recent.remember(arrays.get("recent", recent.history), stream.cleaned)
        recent.due = settings.get("due", recent.due)
        for target in targets:
            if own := inside(arrays, f"pulses/{target}"):
                recent.models[target] = pulse_model.model_from_arrays(own)
        for name in SUMS:
            for sums, values in zip(adaptation.sums, arrays[f"sums/{name}"], strict=True):
                getattr(sums, name).copy_(torch.tensor(values))
        if "history/x/spectra" in arrays:
            x, y = (Batch(*(torch.tensor(arrays[f"history/{side}/{name}"]) for name in HISTORY)) for side in "xy")
            adaptation.history = x, y


def digest_in(path: PathLike) -> str | None:
    """Return the digest of the state in a file, or None if it holds none."""
    try:
        with reading(path, "a stream's state"):
            return digest_of(read_state(path))
    except InputError:
        return None


def read_state(path: PathLike) -> Arrays:
    return read_arrays(path, "stream state")
