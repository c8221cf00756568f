"""What each method makes of a signal that is added to the raw target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.cleaning.blocks import Cleaner
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.evaluation.carried_pulses import carried_pulses
from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.models.chunks import cleaned_chunks
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.streams import Streams
from torchdenoise.pulses.template import continued
from torchdenoise.sources import Source, SourceView, Span, split

# By method: its model, and its memory if it adapts.
Cleaners = dict[str, tuple[Denoiser, float | None]]


@dataclass(frozen=True)
class PulseTrain:
    """Copies of a ``pulse`` with this ``amplitude``, which begin at the ``starts`` and end with their segment."""

    pulse: np.ndarray
    amplitude: float
    starts: np.ndarray
    segments: list[Span]

    def scaled(self, factor: float) -> PulseTrain:
        return replace(self, pulse=factor * self.pulse, amplitude=factor * self.amplitude)

    def signal(self) -> np.ndarray:
        signal, ends = np.zeros(self.segments[-1][1]), np.array(self.segments)[:, 1]
        own_ends = ends[np.searchsorted(ends, self.starts, "right")]
        for start, end in zip(self.starts.tolist(), own_ends.tolist(), strict=True):
            signal[start : min(end, start + len(self.pulse))] += self.pulse[: end - start]
        return signal

    def in_sensor(self, response: np.ndarray) -> np.ndarray:
        """Return the signal in a sensor that has this ``response`` to a pulse of amplitude 1."""
        return replace(self, pulse=self.amplitude * continued(response, len(response))).signal()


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


@dataclass(frozen=True)
class Responder:
    """Cleans one target again with pulses added to it.

    Attributes:
        carried: By method, and by the row of a sensor, what that sensor shows of a pulse of amplitude 1.
    """

    source: Source
    row: int
    streams: Streams
    cleaners: Cleaners
    guard: bool
    carried: dict[str, dict[int, np.ndarray]]

    @classmethod
    def of(
        cls, source: Source, row: int, analysis: Analysis, streams: Streams, cleaners: Cleaners, guard: bool
    ) -> Responder:
        """Measure which sensors carry the pulses, once for each set of sensors that a method uses."""
        views = {name: for_target(source, row, model) for name, (model, _) in cleaners.items()}
        distinct = {tuple(view.input_names): view for view, _ in views.values()}
        measured = {names: carried_pulses(view, analysis) for names, view in distinct.items()}
        carried = {
            name: {
                sensor: shape
                for sensor, shape in measured[tuple(view.input_names)].items()
                if sensor not in _crosstalk_into(model)
            }
            for name, (view, model) in views.items()
        }
        # Combining keeps the first channel's pulses as they are.
        streams = streams.parts[0] if streams.parts else streams
        return cls(source, row, streams, cleaners, guard, {name: own for name, own in carried.items() if own})

    def carrying_sensors(self, name: str) -> list[str]:
        view, _ = for_target(self.source, self.row, self.cleaners[name][0])
        return [view.input_names[sensor] for sensor in self.carried[name]]

    def __call__(self, train: PulseTrain) -> dict[str, np.ndarray]:
        """Return the change that the pulses make to each version, from the start of the data on."""
        signal = train.signal()

        def change_of(name: str) -> np.ndarray:
            if name in self.cleaners:
                return np.asarray(self._cleaned(name, train, signal) - self.streams.versions[name][: len(signal)])
            distortion = self.streams.distortions.get(name, np.asarray)
            return np.concatenate([distortion(signal[start:stop]) for start, stop in train.segments])

        return self.streams.by_method(change_of, "Injecting pulses")

    def _cleaned(self, name: str, train: PulseTrain, signal: np.ndarray) -> np.ndarray:
        model, memory = self.cleaners[name]
        view, model = for_target(self.source, self.row, model)
        leaked = {sensor: train.in_sensor(shape) for sensor, shape in self.carried.get(name, {}).items()}
        if model.unmixing:
            # A real pulse would bring its crosstalk along, and cleaning counts on that.
            rows = signal.reshape(-1, self.source.event_length or len(signal))
            leaked |= {row: np.ravel(model.unmixing.leaked(row + 1, {0: rows})) for row in _crosstalk_into(model)}
        with_pulses = _WithSignal(view, Timeline.of(self.source), signal, leaked)
        head = split(with_pulses, len(signal) + Cleaner(model, self.guard).after)[0]
        chunks = cleaned_chunks(model, head, self.guard, memory)
        return np.concatenate([values[0] for _, values, _ in chunks])[: len(signal)]


def for_target(source: Source, row: int, model: Denoiser) -> tuple[Source, Denoiser]:
    """Return the data and the filter of one target alone."""
    if isinstance(model, ArrayDenoiser):
        return model.views(source)[row], model.members[row]
    return source.select([row]), gather_targets([(model, row)])


def _crosstalk_into(model: Denoiser) -> list[int]:
    """Return the rows of the sensors out of which a filter of one target takes that target's crosstalk."""
    return [into - 1 for into, origin in model.unmixing.crosstalk if origin == 0] if model.unmixing else []
