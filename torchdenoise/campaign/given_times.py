"""When the external trigger and the pulser fire in one recording."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.io.source import RecordingSource
from torchdenoise.pulses.given_times import Clock, on_clock
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.pulses.trigger import external_trigger


def with_times_in(
    source: RecordingSource,
    options: PulseOptions,
    trigger_channel: str | None,
    trigger_level: float | None,
    pulser_channel: str | None,
) -> PulseOptions:
    """Return the options with all times in seconds from the source's first sample. A channel replaces listed times."""
    options = on_clock(options, clock_of(source))
    if trigger_channel:
        options = replace(options, times=_edges_of(trigger_channel, source, trigger_level))
    if pulser_channel:
        options = replace(options, pulser_times=_edges_of(pulser_channel, source, None))
    return options


def clock_of(source: RecordingSource) -> Clock:
    return Clock(source.fs, source.segments, source.event_length, source.start, source.record_times)


def _edges_of(name: str, source: RecordingSource, level: float | None) -> np.ndarray:
    """Return the seconds from the first sample at which a channel leaves its resting level."""
    channel = RecordingSource(source.recording, [source.grid], source.recording.resolve(name)[:1])
    values = by_rows((channel.length,), float, lambda start, stop: channel.read_inputs(start, stop)[0].numpy())
    return external_trigger(values, source.fs, level)
