"""A stream of an array: one per target, kept in step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.nn.array import ArrayDenoiser
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.sources import Samples, Sensors, as_array, sample_count
from torchdenoise.streaming.stream import Stream


class ArrayStream(Stream):
    def __init__(self, model: ArrayDenoiser, members: Sequence[Stream]) -> None:
        self.members, self.memory, self.guarded = list(members), members[0].memory, members[0].guarded
        self.base = ArrayDenoiser([member.base for member in members], model.input_names)
        self.model: ArrayDenoiser = ArrayDenoiser([member.model for member in members], model.input_names)
        self.base.info, self.model.info, self.flags = model.info, model.info, None
        self.own_states = {}
        latency = self.latency_samples
        for member in members:
            member.least_latency = latency
        self._count()

    @property
    def latency_samples(self) -> int:
        return max(member.latency_samples for member in self.members)

    @torch.no_grad()
    def push(self, target: Samples, aux: Sensors | None = None) -> Any:
        source = self.model.source_of(given := as_array("target", target), aux)
        if source.event_length is not None:
            raise InputError("A stream takes continuous data. Clean pre-cut events with model.denoise.")
        ready = []
        for member, view in zip(self.members, self.model.views(source), strict=True):
            data = [read(0, sample_count(source)) for read in (view.read_targets, view.read_inputs)]
            ready.append(member.push(*(data if torch.is_tensor(given) else [part.cpu().numpy() for part in data])))
        return self._joined(ready)

    def flush(self) -> Any:
        return self._joined([member.flush() for member in self.members])

    def stop_watching(self) -> None:
        for member in self.members:
            member.stop_watching()

    def refresh(self) -> None:
        for member in self.members:
            member.refresh()

    def _joined(self, rows: list[Any]) -> Any:
        stack: Any = torch.vstack if torch.is_tensor(rows[0]) else np.vstack
        self.flags = stack([member.flags for member in self.members])
        self._count()
        return stack(rows)

    def _count(self) -> None:
        first = self.members[0]
        self.pushed, self.emitted, self.finished = first.pushed, first.emitted, first.finished


def stream_of(model: Denoiser, memory: float | None, guard: bool) -> Stream:
    if isinstance(model, ArrayDenoiser):
        return ArrayStream(model, [Stream(member, memory, guard) for member in model.members])
    return Stream(model, memory, guard)
