"""A channel that is measured at another one's times, with an amplitude of its own, as a light detector is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.pulses.channel import Channel, event_length, hints_of
from torchdenoise.pulses.engine.building import thinned
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.start import NoPulses
from torchdenoise.pulses.faint_pulses import learn_however_faint
from torchdenoise.pulses.joint.echo import CLEAR, MOST_VOTE, echo_in, evidence
from torchdenoise.pulses.judging import judge, learned_template
from torchdenoise.pulses.streams import PulseOptions, Streams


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
        channel, onsets = Channel.of(streams), np.sort(onsets[np.isfinite(onsets)])
        if (echo := echo_in(channel.trace(), onsets, width)) is None:
            raise NoPulses(f"The average of {len(onsets)} events shows no pulse at their times.")
        hints = hints_of(PulseOptions(times=(onsets + echo.delay) / streams.fs), streams, noise)
        learned, hints = learn_however_faint(channel.trace(), replace(hints, has_families=False))
        length = hints.length or event_length(learned.model, streams)
        events = find(learned.model, channel.trace(), replace(hints, length=length), learned)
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
        events = find(replace(self.model), channel.trace(), hints)
        polarity = "positive" if self.model.marks.height > 0 else "negative"
        judged = judge(channel, events, replace(options, polarity=polarity), learned_template(events, self.length))
        own = _nearest(events[judged.own], onsets[wanted] + self.delay + events.delay)
        is_measured = ~(judged.flags["saturated"] | judged.flags["chi2"]) & (events.rows["seen"][judged.own] > 0)
        wanted, own = (rows[(own >= 0) & is_measured[own]] for rows in (wanted, own))
        reading.amplitude[wanted] = judged.amplitudes(events)[own]
        reading.error[wanted] = events.error[judged.own[own]]
        return reading


def _nearest(given: Events, times: np.ndarray) -> np.ndarray:
    """Return the row that was fitted for each of the times, or −1."""
    order = np.argsort(given.rows["given"])
    known = given.rows["given"][order]
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    return np.where(np.abs(known[nearest] - times) <= 1, order[nearest], -1)
