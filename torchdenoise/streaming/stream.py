"""Cleaning data as they arrive: one running filter for a model, or one for each member of an array."""

from __future__ import annotations

import copy
import os
from typing import Any, Self, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchdenoise.cleaning.array import FittedArray
from torchdenoise.cleaning.model import FittedModel
from torchdenoise.cleaning.targets import own_module_of
from torchdenoise.errors import InputError
from torchdenoise.io.output import check_output
from torchdenoise.io.problems import PathLike
from torchdenoise.sources import Samples, Sensors, as_array, to_tensor
from torchdenoise.storage.archive import Arrays, digest_of, write_arrays
from torchdenoise.streaming.running import RunningFilter
from torchdenoise.streaming.state import digest_in, restore, settings_of, state_arrays


class ModelStream:
    """Takes samples in any of the forms that ``denoise`` does, and gives them back in the same form."""

    def __init__(self, model: FittedModel, memory: float | None = None, guard: bool = True) -> None:
        members = model.members if isinstance(model, FittedArray) else [model]
        self.members = [RunningFilter(member, memory, guard) for member in members]
        self.model = self.members[0].model
        if isinstance(model, FittedArray):
            self.model = type(model)([member.model for member in self.members], model.input_names)
            self.model.info = copy.deepcopy(model.info)
        self.latency_samples = max(member.latency_samples for member in self.members)
        self.flags: Any = None
        self.finished = False
        self._form = {"flat": len(model.target_names) == 1, "tensor": False, "single": False}
        # These are the digests of the state that it started from, and of the last one that it saved to each path.
        self._own_states: dict[str, str] = {}

    @classmethod
    def resumed(cls, model: FittedModel, state: Arrays) -> Self:
        settings = settings_of(state)
        stream = cls(model, settings["memory"], settings["guard"])
        restore(stream.members, state)
        stream.finished, stream._form = settings["finished"], settings["form"]
        stream._own_states = {"": digest_of(state)}
        return stream

    @property
    def latency(self) -> float:
        """The seconds between a sample going in and coming out."""
        return self.latency_samples / self.model.fs

    @property
    def pushed(self) -> int:
        return self.members[0].pushed

    @property
    def emitted(self) -> int:
        return self.members[0].emitted

    @property
    def own_module(self) -> nn.Module | None:
        return own_module_of(self.model)

    @property
    def buffer(self) -> Tensor:
        """The samples that the stream still holds. The targets come before the sensors."""
        return self.members[0].buffer

    def stop_watching(self) -> None:
        """Give no warning of a sensor that does harm."""
        for member in self.members:
            member.watch = None

    def refresh(self) -> None:
        """Take up changed weights."""
        for member in self.members:
            member.refresh()

    @overload
    def push(self, target: Tensor, aux: Sensors | None = None) -> Tensor: ...
    @overload
    def push(self, target: ArrayLike, aux: Sensors | None = None) -> np.ndarray: ...
    @torch.no_grad()
    def push(self, target: Samples, aux: Sensors | None = None) -> np.ndarray | Tensor:
        """Take the next samples, any number of them, and return those that are ready."""
        if self.finished:
            raise InputError("This stream has been flushed. Start a new one with model.stream().")
        given = as_array("target", target)
        source = self.model.source_of(given, aux)
        if source.event_length is not None:
            raise InputError("A stream takes continuous data. Clean pre-cut events with model.denoise.")
        is_single = to_tensor(source.targets[..., :0]).dtype == torch.float32
        self._form = {"flat": given.ndim == 1, "tensor": torch.is_tensor(given), "single": is_single}
        precision = "single" if is_single else "double"
        for member in self.members:
            if torch.is_tensor(given) and member.precision != precision:
                member.precision = precision
                member.refresh()
        pairs = zip(self.members, self.model.views(source), strict=True)
        return self._presented([member.push(view, self.latency_samples) for member, view in pairs])

    @torch.no_grad()
    def flush(self) -> np.ndarray | Tensor:
        """End the recording and return the samples that are still inside."""
        self.finished = True
        return self._presented([member.flush() for member in self.members])

    def _presented(self, results: list[Tensor]) -> np.ndarray | Tensor:
        ready = torch.cat(results, dim=1)
        values, flags = ready[:, 0] if self._form["flat"] else ready
        values = values.to(torch.float32 if self._form["single"] else torch.float64, copy=True)
        self.flags = flags > 0 if self._form["tensor"] else flags.cpu().numpy() > 0
        return values if self._form["tensor"] else values.cpu().numpy()

    def state_dict(self) -> dict[str, np.ndarray]:
        """Return all that is needed to carry on, as plain arrays."""
        return state_arrays(self.model, self.members, self.finished, self._form)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the stream's state to an NPZ file, from which ``load`` can carry on.

        It replaces its own earlier state. Any other file is replaced only with ``overwrite``.
        """
        overwrite = overwrite or digest_in(path) in self._own_states.values()
        arrays = self.state_dict()
        write_arrays(check_output(path, overwrite), arrays, overwrite)
        self._own_states[os.path.abspath(path)] = digest_of(arrays)
