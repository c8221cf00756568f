"""The shape of pulses that are too faint to trigger, from their average at given times."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.learning import learn
from torchdenoise.pulses.engine.noise_model import finite_pieces
from torchdenoise.pulses.engine.start import NoPulses
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.smooth_pulse import first_spans, measured_shape
from torchdenoise.pulses.template import PRETRIGGER, baseline, pulse_shape
from torchdenoise.sources import as_floats, evenly

# The average spans this share of the usual gap between the times, within these numbers of samples.
GAP_SHARE, SHORTEST, LONGEST = 0.8, 16, 2**14
AVERAGED_SAMPLES = 2**23
# The average decides where under this share of the times show a pulse, since those are the upward swings of the noise.
TRIGGERING = 0.25
# As shares of the average's length: the rise and the decay of the pulse around whose onset the knots are laid.
RISE, DECAY = 0.01, 0.1


def learn_however_faint(trace: Trace, hints: Hints) -> tuple[Events, Hints]:
    """Return what ``learn`` does, and the hints with the average at their times as the template, if it needed that."""
    if hints.template is not None or hints.times is None or len(hints.times) < 2:
        return learn(trace, hints), hints
    try:
        events = learn(trace, hints)
    except NoPulses:
        pass
    else:
        # Only a sample was learned from, so only the times within its spans count.
        spans = np.unique(np.c_[events.rows["start"], events.rows["stop"]], axis=0)
        count = np.diff(np.searchsorted(hints.times, spans)).sum()
        if np.isfinite(events.rows["given"]).sum() >= TRIGGERING * count:
            return events, hints
    template = _average(trace, hints.times, hints.length)
    hints = replace(hints, template=template[None], length=len(template))
    return learn(trace, hints), hints


def _average(trace: Trace, times: np.ndarray, length: int | None) -> np.ndarray:
    """Return the smooth part of the average, with a height of 1."""
    length = length or int(np.clip(GAP_SHARE * np.median(np.diff(times)), SHORTEST, LONGEST))
    stream, onsets = trace.channels[0], np.round(evenly(times, AVERAGED_SAMPLES // length)).astype(np.int64)
    starts = onsets - onsets % length if trace.are_records else onsets - round(PRETRIGGER * length)
    events = cut(stream, starts, length)
    events = events[np.isfinite(events).all(1)]
    noise = finite_pieces([as_floats(stream[start:stop]) for start, stop in first_spans(trace.segments, length)])
    if not len(events) or not noise:
        raise InputError(f"No event of {length} samples is free of gaps. Give a shorter template.length.")
    rough = pulse_shape(1.0, length, RISE * length, DECAY * length, np.median(onsets - starts) / length)
    fit = measured_shape(events.mean(0), ExactFilter.of(rough, noise, 1.0), len(events))
    if not fit.is_significant:
        raise NoPulses(f"The average of {len(events)} events at the trigger times shows no pulse above its noise.")
    shape = fit.shape - baseline(fit.shape)
    return np.asarray(shape / np.abs(shape).max())
