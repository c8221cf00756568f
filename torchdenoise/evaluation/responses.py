"""What each method makes of a signal that is added to the raw target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.nn.array import ArrayDenoiser
from torchdenoise.nn.cleaning import Cleaner
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets
from torchdenoise.pulses.events.streams import Streams
from torchdenoise.sources import Source, SourceView, split
from torchdenoise.streaming.chunks import cleaned_chunks
from torchdenoise.threads import by_name

# By method: its model, and its memory if it adapts.
Cleaners = dict[str, tuple[Denoiser, float | None]]


@dataclass(frozen=True)
class _WithSignal(SourceView):
    """Of one target. The signals lie on the ``timeline``. ``leaked`` is the crosstalk of the first, by sensor."""

    timeline: Timeline
    signal: np.ndarray
    leaked: dict[int, np.ndarray]

    def _added(self, values: Tensor, start: int, signals: dict[int, np.ndarray]) -> Tensor:
        values, first = values.double().clone(), int(self.timeline.from_source(np.array([start]))[0])
        for row, signal in signals.items():
            part = torch.from_numpy(signal[first : first + values.shape[-1]])
            values[row, : len(part)] += part.to(values.device)
        return values

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self._added(self.source.read_targets(start, stop), start, {0: self.signal})

    def read_inputs(self, start: int, stop: int) -> Tensor:
        values = self.source.read_inputs(start, stop)
        return self._added(values, start, self.leaked) if self.leaked else values

    def select(self, targets: Sequence[int]) -> _WithSignal:
        return self


def _cleaned_with(
    signal: np.ndarray, source: Source, row: int, model: Denoiser, memory: float | None, guard: bool
) -> np.ndarray:
    view = model.views(source)[row] if isinstance(model, ArrayDenoiser) else source.select([row])
    model = model.members[row] if isinstance(model, ArrayDenoiser) else gather_targets([(model, row)])
    leaked, cleaner = {}, Cleaner(model, guard)
    for into, origin in model.unmixing.crosstalk if model.unmixing else ():
        if origin == 0 and model.unmixing:
            # A real pulse would bring its crosstalk along, and cleaning counts on that.
            rows = signal.reshape(-1, source.event_length or len(signal))
            leaked[into - 1] = np.ravel(model.unmixing.leaked(into, {0: rows}))
    head = split(_WithSignal(view, Timeline.of(source), signal, leaked), len(signal) + cleaner.after)[0]
    return np.concatenate([values[0] for _, values, _ in cleaned_chunks(model, head, guard, memory)])[: len(signal)]


def responses(
    source: Source, row: int, streams: Streams, cleaners: Cleaners, guard: bool, signal: np.ndarray
) -> dict[str, np.ndarray]:
    """``signal`` is added from the start of the source on. Each result is the change that this makes to a version."""

    def change_of(name: str) -> np.ndarray:
        if name in cleaners:
            return np.asarray(
                _cleaned_with(signal, source, row, *cleaners[name], guard) - streams.versions[name][: len(signal)]
            )
        distortion = streams.distortions.get(name, np.asarray)
        return np.concatenate(
            [distortion(signal[start:stop]) for start, stop in streams.segments if start < len(signal)]
        )

    return by_name(change_of, streams.versions, "Injecting pulses")
