"""The pulser's pulses among the fitted ones, as the options tell them or as the data show them."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.engine import pulser
from torchdenoise.pulses.events.streams import PulseOptions, Streams
from torchdenoise.pulses.model.fitted import Pulses

# In pulse widths: a pulse may follow its pulser's flag by this much.
LONGEST_LATENCY = 4


def of_pulser(pulses: Pulses, onsets: np.ndarray, streams: Streams, options: PulseOptions) -> np.ndarray:
    """Mark the pulser's pulses. ``onsets`` are their samples in the ``streams``, where a table may count its own."""
    marks, marked = pulses.shapes[0].marks, np.zeros(len(pulses), dtype=bool)
    rows = np.flatnonzero(pulses.is_inside)
    tolerance, width = max(2.0, marks.rise / 2), marks.rise + marks.decay
    if options.pulser_times is not None:
        times = np.sort(np.asarray(options.pulser_times, dtype=float)) * streams.fs
        if streams.event_length:
            marked[rows] = np.isin(onsets[rows] // streams.event_length, times // streams.event_length)
        else:
            marked[rows] = pulser.at_times(onsets[rows], times, tolerance, LONGEST_LATENCY * width)
    elif options.pulser_period is not None:
        marked[rows] = pulser.with_period(onsets[rows], options.pulser_period * streams.fs, tolerance)
    elif not streams.event_length:
        marked[rows] = pulser.periodic(onsets[rows], pulses.amplitude[rows] / pulses.resolution, tolerance, width)
    return marked
