"""A channel that is measured at another one's times, with an amplitude of its own, as a light detector is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.pulses.channel import Channel, event_length, hints_of
from torchdenoise.pulses.engine.building import thinned
from torchdenoise.pulses.engine.discovery import discover
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find, subtract
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.start import NoPulses
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.faint_pulses import learn_however_faint
from torchdenoise.pulses.joint.echo import CLEAR, MOST_VOTE, echo_in, evidence, looked_at
from torchdenoise.pulses.judging import judge, learned_template
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.quality.spans import merged, pairs_within

# The shape is learned from the first so many events, which gives even a faint one to a few percent.
LEARNED_EVENTS = 2000
# A pulse may be an event's if it lies within so many rises and half a width of the expected time.
RELATED = 2.0


@dataclass(frozen=True)
class Reading:
    """A companion's amplitude and its σ at each event. Both are NaN where it could not be measured."""

    amplitude: np.ndarray
    error: np.ndarray

    @classmethod
    def missing(cls, count: int) -> Reading:
        return cls(np.full(count, np.nan), np.full(count, np.nan))


@dataclass(frozen=True)
class Companion:
    """The ``model`` of a companion's pulses, which begin ``delay`` samples after the events and have this length."""

    model: Model
    delay: float
    length: int

    @classmethod
    def learned(cls, streams: Streams, onsets: np.ndarray, width: int, noise: Streams | None = None) -> Companion:
        """Learn from the pulses at the ``onsets`` of events that have this ``width``, both in its own samples."""
        trace, onsets = Channel.of(streams).trace(), np.sort(onsets[np.isfinite(onsets)])[:LEARNED_EVENTS]
        if (echo := echo_in(trace, onsets, width)) is None:
            raise NoPulses(f"The average of {len(onsets)} events shows no pulse at their times.")
        end, times = int(onsets[-1]) + looked_at(width)[1], onsets + echo.delay
        head = [(start, stop if trace.are_records else min(stop, end)) for start, stop in trace.segments if start < end]
        trace = _without_unrelated(replace(trace, segments=head), times)
        hints = hints_of(PulseOptions(times=times / streams.fs), streams, noise)
        learned, hints = learn_however_faint(trace, replace(hints, has_families=False))
        length = hints.length or event_length(learned.model, streams)
        events = find(learned.model, trace, replace(hints, length=length), learned)
        given = events[np.isfinite(events.rows["given"])]
        if not evidence((given.amplitude / given.error).clip(-MOST_VOTE, MOST_VOTE)) > CLEAR / 2:
            raise NoPulses(f"No one shape fits its pulses at the times of {len(onsets)} events.")
        return cls(thinned(learned.model), echo.delay + events.delay, length)

    def read(self, streams: Streams, onsets: np.ndarray) -> Reading:
        """Measure it at the events' ``onsets``, which are NaN where it has no data."""
        channel, reading = Channel.of(streams), Reading.missing(len(onsets))
        wanted = np.flatnonzero(np.isfinite(onsets))
        if not len(wanted):
            return reading
        options = PulseOptions(times=(onsets[wanted] + self.delay) / streams.fs, shape_cut=None)
        hints = Hints(times=hints_of(options, streams).times, length=self.length, has_families=False)
        # A model keeps the large tables of its fits, which a recipe must not.
        events = find(replace(self.model), channel.trace(), hints)
        polarity = "positive" if self.model.marks.height > 0 else "negative"
        judged = judge(channel, events, replace(options, polarity=polarity), learned_template(events, self.length))
        is_measured = ~(judged.flags["saturated"] | judged.flags["chi2"]) & (events.rows["seen"][judged.own] > 0)
        rows = _nearest(events[judged.own], onsets[wanted] + self.delay + events.delay)
        is_kept = np.isin(rows, np.flatnonzero(is_measured))
        # The model's unit is that of a first average, which a few chance hits may have spoiled.
        height = abs(self.model.marks.height)
        reading.amplitude[wanted[is_kept]] = height * judged.amplitudes(events)[rows[is_kept]]
        reading.error[wanted[is_kept]] = height * events.error[judged.own[rows[is_kept]]]
        return reading


def _without_unrelated(trace: Trace, times: np.ndarray) -> Trace:
    """Take out the pulses that come at none of the ``times``, such as direct hits. They may be far the largest."""
    if (learned := discover(trace)) is None:
        return trace
    found = find(learned.model, trace, known=learned)
    related = pairs_within(found.onsets, times, RELATED * learned.model.rise + learned.model.width / 2)[0]
    unrelated = found[~np.isin(np.arange(len(found)), related)]
    left = replace(trace, channels=[subtract(unrelated, trace.channels[0])])
    return left.without(merged(unrelated[unrelated.is_poor].occupied()))


def _nearest(given: Events, times: np.ndarray) -> np.ndarray:
    """Return the row that was fitted for each of the times, or −1."""
    order = np.argsort(given.rows["given"])
    known = given.rows["given"][order]
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    return np.where(np.abs(known[nearest] - times) <= 1, order[nearest], -1)
