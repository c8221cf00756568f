"""Taking out of the sensors what is not noise: their own pulses, and crosstalk between channels.

Each sensor's pulses are found in it alone, and then all are fitted and searched for together. The target is never
consulted, so an event that hit both keeps its energy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.joint.crosstalk import FUTURE
from torchdenoise.pulses.joint.fit import JointFit
from torchdenoise.pulses.joint.noise import JointNoise
from torchdenoise.pulses.joint.noise_prediction import through
from torchdenoise.pulses.joint.overlaps import Overlaps
from torchdenoise.pulses.joint.search import blind_samples, search
from torchdenoise.quality.clipping import clipped_samples
from torchdenoise.threads import one_blas_thread


@dataclass(frozen=True)
class Unmixing:
    """Channels are numbered with the targets first.

    Attributes:
        pulsing: The model of each sensor that has pulses, in its noise alone, by its row among the sensors.
        noise: The joint noise of those sensors, if others show enough of it to be worth a joint fit.
        crosstalk: Taps from the second channel of each pair to the first. A source is a target, or a pulsing sensor.
    """

    targets: int
    pulsing: dict[int, Model] = field(default_factory=dict)
    noise: JointNoise | None = None
    crosstalk: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @property
    def context(self) -> tuple[int, int]:
        """Samples before and after a sample that can affect it to any real degree."""
        shared = self.noise.future if self.noise else 0
        lengths = [model.reach + shared for model in self.pulsing.values()]
        ahead = [model.core + model.noise.order + shared for model in self.pulsing.values()]
        paths = max(map(len, self.crosstalk.values()), default=0)
        return max(lengths, default=0) + paths, max(ahead, default=0) + FUTURE

    def of_targets(self, rows: Sequence[int]) -> Unmixing:
        def number(channel: int) -> int | None:
            if channel >= self.targets:
                return channel - self.targets + len(rows)
            return list(rows).index(channel) if channel in rows else None

        pairs = ((number(into), number(source), taps) for (into, source), taps in self.crosstalk.items())
        crosstalk = {(a, b): taps for a, b, taps in pairs if a is not None and b is not None}
        return replace(self, targets=len(rows), crosstalk=crosstalk)

    def leaked(self, into: int, sources: dict[int, np.ndarray]) -> np.ndarray | float:
        """The crosstalk into one channel, from ``[..., samples]`` of some sources."""
        paths = (
            (taps, sources[pair[1]]) for pair, taps in self.crosstalk.items() if pair[0] == into and pair[1] in sources
        )
        return sum((through(taps[None], signal[..., None, :], FUTURE) for taps, signal in paths), 0.0)

    def __call__(self, target: Tensor, aux: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return both ``[..., channel, samples]``, and flags on the events that hide the sensors' shared noise.

        What is taken out has no gradient.
        """
        y, x = (data.detach().cpu().double().numpy().reshape(-1, *data.shape[-2:]) for data in (target, aux))
        from_targets = dict(enumerate(y.swapaxes(0, 1)))
        removed = np.zeros(x.shape)
        for row in range(x.shape[1]):
            removed[:, row] += self.leaked(self.targets + row, from_targets)
        pulses, is_blind = self._own_pulses(x, x - removed)
        removed += self._in_sensors(pulses, x.shape)
        in_targets = np.zeros(y.shape)
        for row in range(self.targets):
            in_targets[:, row] += self.leaked(row, pulses)
        changes = (
            torch.from_numpy(change).reshape(data.shape).to(data.device)
            for change, data in ((in_targets, target), (removed, aux))
        )
        flags = torch.from_numpy(is_blind).reshape(*target.shape[:-2], 1, -1).to(target.device)
        return target - next(changes).to(target.dtype), aux - next(changes), flags

    def _in_sensors(self, pulses: dict[int, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        total = np.zeros(shape)
        for row in range(shape[1]):
            total[:, row] += self.leaked(self.targets + row, pulses) + pulses.get(self.targets + row, 0)
        return total

    @cached_property
    def _overlaps(self) -> Overlaps:
        assert self.noise is not None
        return Overlaps.of(list(self.pulsing.values()), self.noise)

    @one_blas_thread()
    def _own_pulses(self, raw: np.ndarray, x: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return them by channel as ``[record, samples]``, and mark the events that hide the shared noise."""
        records, _, length = x.shape
        x, is_blind = x.copy(), np.zeros(records * length, dtype=bool)
        for row in self.pulsing:
            # A clipped sensor tells nothing there. Its pulse's excess is left for the guard.
            x[:, row][clipped_samples(raw[:, row].ravel()).reshape(records, length)] = np.nan

        def by_channel(signals: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
            pairs = zip(self.pulsing, signals, strict=False)
            return {self.targets + row: own.reshape(records, length) for row, own in pairs}

        found = self._found_alone(x)
        if self.noise is not None:
            fit = JointFit(
                self.noise, self._overlaps, found, lambda own: x - self._in_sensors(by_channel(own), x.shape)
            )
            search(fit)
            found, is_blind = fit.events(), blind_samples(fit)
        return by_channel([events[events.is_pulse].signal(0, len(is_blind))[0] for events in found]), is_blind

    def _found_alone(self, x: np.ndarray) -> list[Events]:
        """Find each pulsing sensor's transients. One that gets crosstalk is fitted again once its source is known."""
        records, _, length = x.shape
        segments = [(start, start + length) for start in range(0, records * length, length)]
        receivers = {into - self.targets for into, origin in self.crosstalk if origin >= self.targets}
        found: dict[int, Events] = {}
        signals: dict[int, np.ndarray] = {}
        for row in [*self.pulsing, *sorted(receivers & set(self.pulsing))]:
            own = x[:, row] - self.leaked(self.targets + row, signals)
            found[row] = events = find(
                self.pulsing[row], Trace([own.ravel()], segments, records > 1), known=found.get(row)
            )
            if receivers:
                signals[self.targets + row] = events[events.is_pulse].signal(0, own.size)[0].reshape(own.shape)
        return list(found.values())
