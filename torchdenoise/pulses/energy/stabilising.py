"""All corrections of one run's amplitudes, in each method's version of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torchdenoise.pulses.energy.aliasing import Aliasing
from torchdenoise.pulses.energy.corrections import Corrected, Events, corrected
from torchdenoise.pulses.energy.gain_steps import are_sharper, steps_of_pulser
from torchdenoise.pulses.energy.gain_terms import Conditions
from torchdenoise.pulses.energy.lasting import LastingGain
from torchdenoise.pulses.events.measurement import Measurement
from torchdenoise.pulses.events.selection import Selection
from torchdenoise.pulses.events.streams import Streams
from torchdenoise.quality.spans import overlap_counts


@dataclass(frozen=True)
class Stabilised:
    """The fields of ``Corrected``, the spans of samples whose gain is ``in_doubt``, and what a user should know."""

    amplitudes: dict[str, np.ndarray]
    causes: list[str]
    lasting: LastingGain
    in_doubt: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    notes: list[str] = field(default_factory=list)


def stabilised(
    methods: Mapping[str, Measurement], events: Selection, usable: np.ndarray, streams: Streams
) -> Stabilised:
    """Correct every event, with what the ``usable`` ones show."""
    tails, times = events.tails(), events.starts * 1.0
    measured = {
        name: Events(
            m.amplitude, m.filter.resolution, Conditions(m.baseline, tails, times, m.shift * streams.fs, m.sharpness)
        )
        for name, m in methods.items()
    }
    result = _through_steps(measured, corrected(measured, streams.reference, usable), events, usable, streams)
    particles = usable & (events.family == 0)
    aliasing = {name: Aliasing.of(m.amplitude, m.sharpness, particles) for name, m in methods.items()}
    if "arrival time" in result.causes or aliasing[streams.reference] is None:
        return result
    amplitudes = dict(result.amplitudes)
    for name, own in aliasing.items():
        if own is not None:
            amplitudes[name] = amplitudes[name] * own.factors(
                methods[name].amplitude, methods[name].sharpness, particles
            )
    lasting = replace(result.lasting, aliasing=aliasing[streams.reference])
    return replace(result, amplitudes=amplitudes, causes=[*result.causes, "arrival time"], lasting=lasting)


def _through_steps(
    measured: Mapping[str, Events], smooth: Corrected, events: Selection, usable: np.ndarray, streams: Streams
) -> Stabilised:
    """Take the pulser's steps out first, if the particles' lines bear them out against the ``smooth`` terms."""
    name, is_pulser = streams.reference, usable & events.is_pulser
    best, times = measured[name], events.starts * 1.0
    track = steps_of_pulser(times[is_pulser], best.amplitude[is_pulser], best.resolution)
    if track is None:
        return Stabilised(*smooth)
    in_doubt = track.spans_in_doubt(events.onset, streams.segments[-1][1])
    is_sure, factors = (
        usable & (overlap_counts(in_doubt, events.starts + events.onset, 1) == 0),
        np.exp(-track.at(times)),
    )
    stepped = corrected(
        {own: replace(m, amplitude=m.amplitude * factors) for own, m in measured.items()}, name, is_sure
    )
    particles = is_sure & ~events.is_pulser
    after, before = (own.amplitudes[name][particles] for own in (stepped, smooth))
    plain = best.amplitude[particles]
    # A drift with time can follow a step too, but does not know which events lie in doubt beside it.
    was_followed = "time" in smooth.causes and are_sharper(plain * factors[particles], plain, best.resolution)
    is_as_good = was_followed and not are_sharper(before, after, best.resolution)
    if not (is_as_good or are_sharper(after, before, best.resolution)):
        return Stabilised(*smooth)
    return Stabilised(
        stepped.amplitudes, [*stepped.causes, "steps of the gain"], stepped.lasting, in_doubt, track.notes()
    )
