"""A stream's state as a file, with the filter that it started from."""

import json
import os

import numpy as np
import torch

from torchdenoise.components import Component
from torchdenoise.errors import InputError
from torchdenoise.io.output import check_output
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.spectral.window_batch import Batch
from torchdenoise.storage import pulse_model
from torchdenoise.storage.archive import Arrays, as_json, digest_of, header, inside, nested, read_arrays, write_arrays
from torchdenoise.storage.filter_file import array_of, filter_arrays, model_from_arrays
from torchdenoise.streaming.array_stream import ArrayStream
from torchdenoise.streaming.stream import Stream

COUNTERS = ("pushed", "cleaned", "emitted", "buffer_start", "switched_at", "finished", "form")
SUMS = ("xx", "xy", "yy", "windows")
HISTORY = ("spectra", "mean", "missing", "high", "low", "flat")


def stream_arrays(stream: Stream) -> Arrays:
    if not isinstance(stream, ArrayStream):
        return header("stream state") | _own_arrays(stream)
    arrays = header("stream state")
    arrays |= {"input_names": np.array(stream.base.input_names, dtype=str), "info": as_json(stream.base.info)}
    for row, member in enumerate(stream.members):
        arrays |= nested(_own_arrays(member), f"member/{row}")
    return arrays | {"members": np.array(len(stream.members))}


def _own_arrays(stream: Stream) -> Arrays:
    settings = {name: getattr(stream, name) for name in COUNTERS}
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


def stream_from_arrays(arrays: Arrays, branch: Component | None = None) -> Stream:
    """Return a stream that carries on from a state, and knows that state as its own."""
    stream = _restored(arrays, branch)
    stream.own_states = {"": digest_of(arrays)}
    return stream


def _restored(arrays: Arrays, branch: Component | None) -> Stream:
    if "members" in arrays:
        members = [_restored(inside(arrays, f"member/{row}"), branch) for row in range(int(arrays["members"]))]
        return ArrayStream(array_of([member.base for member in members], arrays), members)
    settings = json.loads(str(arrays["settings"]))
    stream = Stream(model_from_arrays(inside(arrays, "filter"), branch), settings["memory"], settings["guard"])
    for name in COUNTERS:
        setattr(stream, name, settings[name])
    stream.buffer, stream.waiting = torch.tensor(arrays["buffer"]), torch.tensor(arrays["waiting"])
    stream.model.transfer_layer.weight.copy_(torch.tensor(arrays["weight"]))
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
    return stream


def save_stream(stream: Stream, path: PathLike, overwrite: bool) -> None:
    """Write a stream's state. Without ``overwrite``, it replaces only a state that this stream has been in."""
    overwrite = overwrite or _digest_in(path) in stream.own_states.values()
    arrays = stream_arrays(stream)
    write_arrays(check_output(path, overwrite), arrays, overwrite)
    stream.own_states[os.path.abspath(path)] = digest_of(arrays)


def _digest_in(path: PathLike) -> str | None:
    try:
        return digest_of(_read(path))
    except InputError:
        return None


def _read(path: PathLike) -> Arrays:
    with reading(path, "a stream's state"):
        return read_arrays(path, "stream state")


def load_stream(path: PathLike, branch: Component | None = None) -> Stream:
    """Open a stream's state."""
    with reading(path, "a stream's state"):
        return stream_from_arrays(_read(path), branch)
