"""One detector's data as the pulse engine sees them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.model import PARTICLE, Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.pulses.template import PRETRIGGER, lengthened
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.quality.spans import merged, runs
from torchdenoise.sources import as_floats, pieces_of
from torchdenoise.spectral.convolution import fast_length
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.pulse import checked_template

# An event spans this many decay times, or its slow tail down to this share of the peak.
EVENT_DECAYS, EVENT_TAIL = 12, 0.01
# It is cut short where fewer windows than this would be left to measure the noise: by this factor at a time, and
# down to so many pulse widths or samples.
WANTED_WINDOWS, SHORTENING, LEAST_WIDTHS, LEAST_SAMPLES = 24, 0.75, 4, 32


@dataclass(frozen=True)
class Channel:
    """The ``holes``, ``[span, 2]``, are missing from every version. The ``saturated`` spans are among them."""

    streams: Streams
    holes: np.ndarray
    saturated: np.ndarray

    @classmethod
    def of(cls, streams: Streams) -> Channel:
        readouts = [own.versions.get("raw", own.versions[own.reference]) for own in streams.parts or [streams]]
        holes, saturated = zip(*(unusable_spans(own, streams.segments) for own in readouts), strict=True)
        return cls(streams, merged(np.concatenate(holes)), merged(np.concatenate(saturated)))

    def trace(self, name: str | None = None) -> Trace:
        """Return one version, by default the cleanest."""
        streams = self.streams
        whole = Trace(
            [streams.versions[name or streams.reference]], streams.segments, bool(streams.event_length), self.saturated
        )
        return whole.without(self.holes)

    @cached_property
    def missing(self) -> np.ndarray:
        """``[span, 2]``: where samples are missing, clipped or have dropped out."""
        stream, spans = self.trace().channels[0], []
        for start, stop in pieces_of(self.streams.segments, 2**20):
            spans += [(start + a, start + b) for a, b in runs(~np.isfinite(as_floats(stream[start:stop])))]
        return merged(np.array(spans, dtype=np.int64).reshape(-1, 2))


def hints_of(options: PulseOptions, streams: Streams, noise: Streams | None = None) -> Hints:
    """Return the options in samples. ``noise`` is a separate recording without pulses."""
    fs, length = streams.fs, streams.event_length
    if options.length is not None and not length:
        length = Framing.from_seconds(options.length, fs).length
    template = None if options.template is None else checked_template(options.template).numpy()
    if template is not None:
        if streams.event_length not in (None, len(template)):
            raise InputError(
                f"The template has {len(template)} samples and the events {streams.event_length}. Cut them alike, to "
                "the same number of samples."
            )
        length = max(len(template), length or 0)
        template = lengthened(template, length)[None]
    times = None
    if options.times is not None:
        times = np.sort(np.asarray(options.times, dtype=float) * fs)
        whole, first = np.unique(np.round(times), return_index=True)
        times = times[first[(whole >= 0) & (whole < streams.segments[-1][1])]]
    quiet = None
    if noise is not None:
        quiet = Trace([noise.versions[streams.reference]], noise.segments, bool(noise.event_length))
    return Hints(
        template=template,
        times=times,
        pulser_times=None if options.pulser_times is None else np.asarray(options.pulser_times, dtype=float) * fs,
        pulser_period=options.pulser_period and options.pulser_period * fs,
        threshold=options.threshold,
        length=length,
        quiet=quiet,
    )


def event_length(model: Model, noise: Streams) -> int:
    """Return a length that follows from the pulse and the amount of ``noise`` alone."""
    marks, curve = model.marks, model.shapes[PARTICLE].typical[0]
    tail = model.grid.times[np.flatnonzero(np.abs(curve) > EVENT_TAIL * abs(marks.height))[-1]]
    length = fast_length(int(max(LEAST_SAMPLES, EVENT_DECAYS * marks.decay, tail / (1 - PRETRIGGER))))
    shortest = LEAST_WIDTHS * model.width
    while length > shortest and sum((b - a) // length for a, b in noise.inner_segments) < WANTED_WINDOWS:
        length = max(shortest, int(SHORTENING * length))
    return min(length, noise.event_length or length)
