"""Taking out of the sensors what is not noise: their own pulses, and crosstalk between channels.

A sensor's pulse is fitted twice. First in the sensor alone, which finds the large ones. Then in what the other sensors
leave of it, which finds the small ones, and does not take the shared noise out with them. The target is never
consulted, so an event that hit both keeps its energy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.pulses.crosstalk.paths import FUTURE
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find, refit
from torchdenoise.pulses.engine.labels import located
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.engine.transients import transients
from torchdenoise.pulses.joint.noise_prediction import through
from torchdenoise.quality.clipping import clipped_samples
from torchdenoise.quality.spans import pairs_within

# In σ of the sensor alone. A pulse that is further than this from what it shows there came from another one's glitch.
AGREEMENT = 6.0
# An event is in most sensors if this share of them have a pulse within so many rises.
MOST, TOGETHER = 0.6, 2.0
# The sensors are searched in turn so often at most, until none gets a new pulse.
MOST_SWEEPS = 4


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

    def __call__(self, target: Tensor, aux: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return both ``[..., channel, samples]``, and flags on the events that hit most of the pulsing sensors.

        What is taken out has no gradient.
        """
        y, x = (data.detach().cpu().double().numpy().reshape(-1, *data.shape[-2:]) for data in (target, aux))
        from_targets = dict(enumerate(y.swapaxes(0, 1)))
        removed = np.zeros(x.shape)
        for row in range(x.shape[1]):
            removed[:, row] += self.leaked(self.targets + row, from_targets)
        pulses, is_crowded = self._own_pulses(x, x - removed)
        removed += self._in_sensors(pulses, x.shape)
        in_targets = np.zeros(y.shape)
        for row in range(self.targets):
            in_targets[:, row] += self.leaked(row, pulses)
        changes = (
            torch.from_numpy(change).reshape(data.shape).to(data.device)
            for change, data in ((in_targets, target), (removed, aux))
        )
        flags = torch.from_numpy(is_crowded).reshape(*target.shape[:-2], 1, -1).to(target.device)
        return target - next(changes).to(target.dtype), aux - next(changes), flags

    def _in_sensors(self, pulses: dict[int, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        total = np.zeros(shape)
        for row in range(shape[1]):
            total[:, row] += self.leaked(self.targets + row, pulses) + pulses.get(self.targets + row, 0)
        return total

    def _own_pulses(self, raw: np.ndarray, x: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return them by channel as ``[event, samples]``, and mark the samples of those that are in most channels."""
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
        # No sensor can help another at such an event, where it would pass for their shared noise.
        crowded, is_crowded = _in_most(list(found.values())), np.zeros(size, bool)
        held = {channel: np.zeros((events, 1)) for channel in signals}
        whole_signals = dict(signals)
        for sensor in self.pulsing if len(crowded) else ():
            row, channel = sensor.row, self.targets + sensor.row
            own = (x[:, row] - self.leaked(channel, whole_signals)).ravel() + holes[row]
            fixed, found[row] = _split_at(crowded, found[row], trace(own))
            held[channel], signals[channel] = signal_of([fixed]), signal_of([found[row]])
            is_crowded[(crowded.astype(np.int64)[:, None] + np.arange(sensor.alone.width)).clip(0, size - 1)] = True
        noise = x - self._in_sensors({channel: own + held[channel] for channel, own in signals.items()}, x.shape)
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
        # Small pulses in several sensors at once hide each other, and each that is found bares the next.
        for _ in range(MOST_SWEEPS):
            counts = [len(own) for own in found.values()]
            for sensor, model in helped:
                whole, left = traces(sensor)
                found[sensor.row] = _upward(model, left, found[sensor.row])
                subtract(sensor.row, _confirmed(found[sensor.row], sensor.alone, whole))
            if all(len(own) <= count for own, count in zip(found.values(), counts, strict=True)):
                break
        return {channel: own + held[channel] for channel, own in signals.items()}, is_crowded


def _in_most(found: Sequence[Events]) -> np.ndarray:
    """Return the times at which most of several sensors have a pulse."""
    onsets = np.sort(np.concatenate([np.zeros(0), *(own.onsets[own.is_pulse & own.is_inside] for own in found)]))
    count, reach = max(2, int(np.ceil(MOST * len(found)))), max((own.model.rise for own in found), default=0)
    firsts = np.flatnonzero(onsets[count - 1 :] - onsets[: max(0, len(onsets) - count + 1)] < TOGETHER * reach)
    times = onsets[firsts + count // 2]
    return times[np.diff(times, prepend=-np.inf) > TOGETHER * reach] if found[1:] else times[:0]


def _split_at(times: np.ndarray, found: Events, trace: Trace) -> tuple[Events, Events]:
    """Return a sensor's pulses at these times, where each gets one however small, and its other transients."""
    reach = TOGETHER * found.model.rise
    unseen = np.delete(times, pairs_within(times, np.sort(found.onsets[found.is_pulse]), reach)[0])
    added = located(transients(unseen), trace)
    added["given"] = added["time"]
    rows = np.concatenate([found.rows, added])
    every = refit(found.model, trace, replace(found, rows=rows[np.lexsort((rows["time"], rows["start"]))]))
    is_at = np.isin(np.arange(len(every)), pairs_within(every.onsets, times, reach)[0]) & every.is_pulse
    return every[is_at], every[~is_at]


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
