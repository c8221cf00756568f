"""Taking out of the sensors what is not noise: their own pulses, and crosstalk between channels.

A sensor's pulse is fitted twice. First in the sensor alone, which finds the large ones. Then in what the other sensors
leave of it, which finds the small ones, and does not take the shared noise out with them. The target is never
consulted, so an event that hit both keeps its energy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchdenoise.pulses.crosstalk.paths import FUTURE
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find, refit
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.joint.noise_prediction import through
from torchdenoise.quality.clipping import clipped_samples
from torchdenoise.quality.spans import pairs_within

# In σ of the sensor alone. A pulse that is further than this from what it shows there came from another one's glitch.
AGREEMENT = 6.0


@dataclass(frozen=True)
class PulsingSensor:
    """``taps``, ``[input, taps]``, predict it from the others. ``helped`` fits in what they leave, if they help."""

    row: int
    alone: Model
    helped: Model | None
    taps: np.ndarray


@dataclass(frozen=True)
class Unmixing:
    """Channels are numbered with the targets first.

    Attributes:
        crosstalk: Taps from the second channel of each pair to the first. A source is a target, or a pulsing sensor.
    """

    targets: int
    pulsing: Sequence[PulsingSensor] = ()
    crosstalk: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @property
    def context(self) -> tuple[int, int]:
        """Samples before and after a sample that can affect it to any real degree."""
        lengths = [s.alone.reach + s.taps.shape[-1] // 2 for s in self.pulsing]
        ahead = [s.alone.core + s.alone.noise.order + s.taps.shape[-1] // 2 for s in self.pulsing]
        paths = max(map(len, self.crosstalk.values()), default=0)
        return max(lengths, default=0) + paths, max(ahead, default=0) + FUTURE

    def of_targets(self, rows: Sequence[int]) -> Unmixing:
        def number(channel: int) -> int | None:
            if channel >= self.targets:
                return channel - self.targets + len(rows)
            return list(rows).index(channel) if channel in rows else None

        pairs = ((number(into), number(source), taps) for (into, source), taps in self.crosstalk.items())
        return Unmixing(
            len(rows), self.pulsing, {(a, b): taps for a, b, taps in pairs if a is not None and b is not None}
        )

    def leaked(self, into: int, sources: dict[int, np.ndarray]) -> np.ndarray | float:
        """The crosstalk into one channel, from ``[..., samples]`` of some sources."""
        paths = (
            (taps, sources[pair[1]]) for pair, taps in self.crosstalk.items() if pair[0] == into and pair[1] in sources
        )
        return sum((through(taps[None], signal[..., None, :], FUTURE) for taps, signal in paths), 0.0)

    def __call__(self, target: Tensor, aux: Tensor) -> tuple[Tensor, Tensor]:
        """Both as ``[..., channel, samples]``. What is taken out has no gradient."""
        y, x = (data.detach().cpu().double().numpy().reshape(-1, *data.shape[-2:]) for data in (target, aux))
        from_targets = dict(enumerate(y.swapaxes(0, 1)))
        removed = np.zeros(x.shape)
        for row in range(x.shape[1]):
            removed[:, row] += self.leaked(self.targets + row, from_targets)
        pulses = self._own_pulses(x, x - removed)
        removed += self._in_sensors(pulses, x.shape)
        in_targets = np.zeros(y.shape)
        for row in range(self.targets):
            in_targets[:, row] += self.leaked(row, pulses)
        changes = (
            torch.from_numpy(change).reshape(data.shape).to(data.device)
            for change, data in ((in_targets, target), (removed, aux))
        )
        return target - next(changes).to(target.dtype), aux - next(changes)

    def _in_sensors(self, pulses: dict[int, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        total = np.zeros(shape)
        for row in range(shape[1]):
            total[:, row] += self.leaked(self.targets + row, pulses) + pulses.get(self.targets + row, 0)
        return total

    def _own_pulses(self, raw: np.ndarray, x: np.ndarray) -> dict[int, np.ndarray]:
        """By channel, as ``[event, samples]``."""
        events, _, length = x.shape
        segments, size = [(start, start + length) for start in range(0, events * length, length)], events * length
        # A clipped sensor tells nothing there. Its pulse's excess is left for the guard.
        holes = {s.row: np.where(clipped_samples(raw[:, s.row].ravel()), np.nan, 0) for s in self.pulsing}

        def trace(samples: np.ndarray) -> Trace:
            return Trace([samples], segments, events > 1)

        def signal_of(tables: Sequence[Events]) -> np.ndarray:
            return np.sum([own[own.is_pulse].signal(0, size) for own in tables], axis=0).reshape(events, length)

        found: dict[int, Events] = {}
        signals: dict[int, np.ndarray] = {}
        # Those that get crosstalk are fitted again once its source is known.
        again = [
            s for s in self.pulsing if any(a == self.targets + s.row and b >= self.targets for a, b in self.crosstalk)
        ]
        for sensor in [*self.pulsing, *again]:
            row, channel = sensor.row, self.targets + sensor.row
            own = (x[:, row] - self.leaked(channel, signals)).ravel() + holes[row]
            found[row] = find(sensor.alone, trace(own), known=found.get(row))
            signals[channel] = signal_of([found[row]])
        noise = x - self._in_sensors(signals, x.shape)
        helped = [(sensor, sensor.helped) for sensor in self.pulsing if sensor.helped is not None]

        def traces(sensor: PulsingSensor) -> tuple[Trace, Trace]:
            """With its own pulses: as it is, and less what the others predict."""
            whole = (noise[:, sensor.row] + signals[self.targets + sensor.row]).ravel() + holes[sensor.row]
            return trace(whole), trace(whole - through(sensor.taps, noise, sensor.taps.shape[-1] // 2).ravel())

        def subtract(row: int, tables: list[Events]) -> None:
            new = signal_of(tables)
            noise[...] -= self._in_sensors({self.targets + row: new - signals[self.targets + row]}, x.shape)
            signals[self.targets + row] = new

        def refit_all() -> None:
            for sensor, model in helped:
                found[sensor.row] = refit(model, traces(sensor)[1], found[sensor.row])
                subtract(sensor.row, [found[sensor.row]])

        # A pulse fitted in one sensor alone takes shared noise with it, which would pass for a pulse in the others.
        refit_all()
        offered = {s.row: _upward(model, traces(s)[1], found[s.row]) for s, model in helped}
        found |= _strongest_of_rivals(offered, found, max((own.marks.peak for _, own in helped), default=0))
        refit_all()
        for sensor, model in helped:
            whole, left = traces(sensor)
            subtract(sensor.row, _confirmed(_upward(model, left, found[sensor.row]), sensor.alone, whole))
        return signals


def _upward(model: Model, trace: Trace, known: Events) -> Events:
    """Find the transients but the negative pulses, which is how another sensor's unfitted ones show here."""
    found = find(model, trace, known=known)
    return found[~found.is_pulse | (found.amplitude > 0)]


def _strongest_of_rivals(offered: dict[int, Events], known: dict[int, Events], reach: float) -> dict[int, Events]:
    """A missed pulse shows in every sensor that its own helps, and most clearly in its own. The rest must wait."""
    new = {
        row: np.setdiff1d(np.arange(len(own)), pairs_within(own.onsets, known[row].onsets, reach)[0])
        for row, own in offered.items()
    }
    kept = {}
    for row, own in offered.items():
        keep = np.ones(len(own), dtype=bool)
        for rivals in (offered[other][new[other]] for other in offered if other != row):
            mine, theirs = pairs_within(own.onsets[new[row]], rivals.onsets, 2 * reach)
            keep[new[row][mine[rivals.size[theirs] > own.size[new[row][mine]]]]] = False
        kept[row] = own[keep]
    return kept


def _confirmed(pulses: Events, alone: Model, trace: Trace) -> list[Events]:
    """The helped fits that the sensor alone bears out, and its own fits of the rest."""
    if not len(pulses):
        return [pulses]
    own = refit(alone, trace, pulses)
    agreed = np.abs(own.amplitude - pulses.amplitude) <= AGREEMENT * own.error
    agreed &= own.is_poor | ~pulses.is_poor
    return [pulses[agreed], own[~agreed]]
