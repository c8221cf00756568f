"""The same pulses in each method's version of the data.

All methods share the shapes of the cleanest one, so that none gains or loses by the noise in its own average pulse. A
method gets shapes of its own only where its pulses clearly differ.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.building import tapered
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import refit, subtract
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.reshaping import SEVERAL
from torchdenoise.pulses.engine.shape import Grid
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.judging import Judged
from torchdenoise.pulses.noise_choice import NoiseChoice, choose_noise
from torchdenoise.pulses.smooth_pulse import measured_shape, shows_in_one_event
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.pulses.template import baseline, continued, weighted_sum

# The largest so many events make an average pulse, of those above so many thresholds. Smaller ones are timed poorly.
MOST_AVERAGED, AVERAGED_SIZE = 128, 1.5
# A notch's ringing is followed for so many lengths of a pulse, or until it has fallen to this share of it. What is left
# lies at the notch's own frequency, where the optimal filter has no weight.
RINGING_LENGTHS, RUNG_DOWN = (1, 2, 4), 1e-5
# It fades out over this share of that length.
FADING = 0.25
# Two averages of the same noise hardly ever differ in power by this factor.
ABOVE_NOISE = 4.0
# In variances of a version's amplitudes: noise alone takes them less than one away from the cleanest ones.
DISAGREEING = 2.0
# The noise is then measured again so often, since the first measurement has hidden the smaller differences.
RETRIES = 2


@dataclass(frozen=True)
class Averaged:
    """The events that make up an average pulse, with their amplitudes and their shifts in samples."""

    chosen: np.ndarray
    amplitudes: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of(cls, events: Events, judged: Judged, has_times: bool) -> Averaged:
        own, amplitudes = events[judged.own], judged.amplitudes(events)
        is_clear = np.abs(own.size) > AVERAGED_SIZE * events.model.threshold * (not has_times)
        chosen = np.flatnonzero(judged.usable & judged.is_particle & is_clear)
        chosen = np.sort(chosen[np.argsort(-np.abs(amplitudes[chosen]))[:MOST_AVERAGED]])
        return cls(chosen, amplitudes[chosen], (own.onsets - judged.starts - judged.onset)[chosen])

    @property
    def weight(self) -> float:
        """The average's noise is that of one event over the root of this."""
        return float(self.amplitudes @ self.amplitudes)

    def pulse(self, channel: Channel, name: str, events: Events, judged: Judged) -> np.ndarray | None:
        """Return one version's pulse of amplitude 1, or None without any event."""
        stream, length = channel.streams.versions[name], len(judged.template)
        alone = [events.alone(stream, judged.starts[event], length, judged.rows_of(event)) for event in self.chosen]
        if not alone:
            return None
        return (
            weighted_sum(np.nan_to_num(alone - baseline(np.array(alone))), self.amplitudes, self.shifts) / self.weight
        )

    def change(self, channel: Channel, name: str, judged: Judged, of: ExactFilter) -> np.ndarray | None:
        """Return what a version has beyond the cleanest one's pulse, if that is more than one event's noise."""
        streams, starts = channel.streams, judged.starts[self.chosen]
        if len(starts) < SEVERAL or name == streams.reference or name in streams.distortions:
            return None
        changes = np.subtract(*(cut(streams.versions[own], starts, of.length) for own in (name, streams.reference)))
        changes = np.nan_to_num(changes - baseline(changes))
        # Moving an event by a part of a sample spreads a loud line over other frequencies, so this test does not.
        average = self.amplitudes @ changes / self.weight
        if not shows_in_one_event(average, of, self.amplitudes):
            return None
        # A version that is quieter in some band also sees the cleanest one's noise there. Alternating signs leave that.
        noise = (self.amplitudes * np.resize([1, -1], len(starts))) @ changes / self.weight
        if average.var() < ABOVE_NOISE * noise.var() and shows_in_one_event(noise, of, self.amplitudes):
            return None
        return measured_shape(weighted_sum(changes, self.amplitudes, self.shifts) / self.weight, of, self.weight).shape


@dataclass(frozen=True)
class Versions:
    """The ``events`` of the cleanest version, to be measured in all. ``noise`` is a recording without pulses."""

    channel: Channel
    events: Events
    judged: Judged
    hints: Hints
    options: PulseOptions
    noise: Streams | None

    def measured(self, averaged: Averaged) -> tuple[dict[str, Events], dict[str, ExactFilter], NoiseChoice]:
        """Return each method's fit of the transients and its optimal filter, and where the noise was measured."""
        streams, judged = self.channel.streams, self.judged
        given, templates = self._with_changes(dict.fromkeys(streams.versions))
        filters, quiet = self._filters(given, templates)
        changes = streams.by_method(
            lambda name: averaged.change(self.channel, name, judged, filters[name]), "Comparing pulses"
        )
        if any(change is not None for change in changes.values()):
            given, templates = self._with_changes(changes)
            # Amplitudes are those of the raw pulses.
            filters, quiet = self._filters(given, templates)
            unit = float(filters["raw"].for_template(judged.template).amplitude(templates["raw"]))
            given = {name: own.in_unit(unit) for name, own in given.items()}
            templates = {name: own / unit for name, own in templates.items()}
            filters = {name: own.for_template(templates[name]) for name, own in filters.items()}
        fitted = self._refitted(given, filters, quiet)
        # The cleanest amplitudes leave the truest noise in all versions, unless cleaning has changed them.
        for _ in range(RETRIES * (self.noise is None)):
            subtracted = {name: _own_where_it_differs(own, given[name], judged) for name, own in fitted.items()}
            if all(own is given[name] for name, own in subtracted.items()):
                break
            filters, quiet = self._filters(subtracted, templates)
            fitted = self._refitted(given, filters, quiet)
        return fitted, filters, quiet

    def _with_changes(
        self, changes: Mapping[str, np.ndarray | None]
    ) -> tuple[dict[str, Events], dict[str, np.ndarray]]:
        """Return the cleanest fit with each version's shapes, and each version's template."""
        judged, model = self.judged, self.events.model
        sign, models, templates = judged.signs[judged.is_particle][:1], {}, {}
        for name, change in changes.items():
            models[name] = model if change is None else changed(model, sign * change, judged.onset)
            templates[name] = judged.template if change is None else judged.template + change
        for name, distortion in self.channel.streams.distortions.items():
            models[name], templates[name] = distorted(models["raw"], distortion), distortion(templates["raw"])
        return {name: replace(self.events, model=own) for name, own in models.items()}, templates

    def _filters(
        self, fits: Mapping[str, Events], templates: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, ExactFilter], NoiseChoice]:
        channel, streams = self.channel, self.channel.streams
        versions = {name: subtract(own, channel.trace(name).channels[0]) for name, own in fits.items()}
        quiet = choose_noise(channel, self.events, self.noise or versions, len(self.judged.template), self.options)

        def filter_of(name: str) -> ExactFilter:
            return ExactFilter.of(templates[name], quiet.pieces(name), streams.fs)

        return streams.by_method(filter_of, "Measuring the noise"), quiet

    def _refitted(
        self, given: Mapping[str, Events], filters: Mapping[str, ExactFilter], quiet: NoiseChoice
    ) -> dict[str, Events]:
        streams = self.channel.streams

        def in_version(name: str) -> Events:
            if name == streams.twins.get(streams.reference, streams.reference):
                return given[name]
            noise = Noise.of_model(filters[name].model, filters[name].order, quiet.floor)
            return refit(replace(given[name].model, noise=noise), self.channel.trace(name), given[name], self.hints)

        return streams.by_method(in_version, "Fitting each method's pulses")


def _own_where_it_differs(own: Events, cleanest: Events, judged: Judged) -> Events:
    """Return the cleanest fit with a version's own amplitudes where they differ, if many do."""
    misses = ((own.amplitude - cleanest.amplitude) / own.error) ** 2
    trusted = misses[judged.own[judged.is_trusted]]
    if len(trusted) < SEVERAL or trusted.mean() < DISAGREEING:
        return cleanest
    return replace(cleanest, rows=np.where(misses > DISAGREEING**2, own.rows, cleanest.rows))


def changed(model: Model, change: np.ndarray, onset: int) -> Model:
    """Return the model with samples added to each pulse's shape. They begin ``onset`` samples before it."""
    longer = continued(change, model.grid.length)
    curve = Grid(onset, len(longer), 1).at(longer, model.grid.times)
    shapes = list(model.shapes)
    for index in set(range(len(shapes))) - {STEP}:
        curves = shapes[index].curves.copy()
        curves[0] += tapered(curve - curve[0])
        shapes[index] = replace(shapes[index], curves=curves)
    return replace(model, shapes=tuple(shapes))


def distorted(model: Model, distortion: Callable[[np.ndarray], np.ndarray]) -> Model:
    """Return the model whose shapes have passed a linear filter, on a grid that is long enough for its ringing."""
    grid = model.grid

    def passed(curves: np.ndarray, length: int) -> np.ndarray:
        by_phase = curves.reshape(*curves.shape[:-1], grid.length, grid.phases).swapaxes(-1, -2)
        longer = by_phase[..., np.arange(length).clip(max=grid.length - 1)]
        return distortion(longer).swapaxes(-1, -2).reshape(*curves.shape[:-1], -1)

    pulse = model.shapes[PARTICLE].typical
    for length in grid.length * np.array(RINGING_LENGTHS):
        if np.abs(passed(pulse, 2 * length)[:, length * grid.phases :]).max() < RUNG_DOWN * np.abs(pulse).max():
            break
    # The ringing fades out, since its end would be a step. What has not passed the filter stays as it is.
    fading = np.sin(np.pi / 2 * np.linspace(1 / FADING, 0, length * grid.phases).clip(0, 1)) ** 2

    def with_ringing(curves: np.ndarray) -> np.ndarray:
        plain = curves[..., np.arange(length * grid.phases).clip(max=curves.shape[-1] - 1)]
        return np.asarray(plain + fading * (passed(curves, length) - plain))

    shapes = tuple(replace(shape, curves=with_ringing(shape.curves)) for shape in model.shapes)
    return replace(model, grid=replace(grid, length=int(length)), shapes=shapes)
