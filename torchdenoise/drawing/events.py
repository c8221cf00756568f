"""Charts of events: their spectrum, a companion's amplitudes, and one event with its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from torchdenoise.drawing.figures import panel, subplots
from torchdenoise.drawing.style import series_look
from torchdenoise.drawing.traces import Spec, axis, histogram, style, trace
from torchdenoise.errors import InputError
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.judging import Judged
from torchdenoise.sources import evenly

# A spectrum has so many bins for each event, within these limits.
BINS_PER_EVENT, FEWEST_BINS, MOST_BINS = 2, 100, 4096
# A browser draws this many points at ease.
MOST_POINTS = 20_000
COMPANION = (
    "Each dot is a usable particle. The companion is measured at that event's time, so its amplitude is unbiased and "
    "may be negative. Kinds of particles that share their energy out in other ways lie in bands of their own."
)
SAMPLES = style("samples", "#555555", zorder=1)


def spectrum_panel(values: Mapping[str, np.ndarray], label: str) -> Spec:
    """Draw a histogram of each named set of values."""
    every = np.concatenate([np.zeros(1), *values.values()])
    count = int(np.clip(BINS_PER_EVENT * len(every), FEWEST_BINS, MOST_BINS))
    edges = np.histogram_bin_edges(every[np.isfinite(every)], count)
    curves = [histogram(own, edges, series_look(name, index)) for index, (name, own) in enumerate(values.items())]
    return panel(axis(label), axis(f"Events per {edges[1] - edges[0]:.3g}"), curves)


def companion_panel(points: Mapping[str, np.ndarray], label: str, companion: str) -> Spec:
    """Draw each named set of ``[2, event]``: energies, and a companion's amplitudes."""
    curves = []
    for index, (name, own) in enumerate(points.items()):
        x, y = evenly(own.T[np.isfinite(own).all(0)], MOST_POINTS // len(points)).T
        curves.append(trace(x, y, series_look(name, index), "dots"))
    return panel(axis(label), axis(companion), curves)


def checked_event(index: int, count: int) -> int:
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise InputError(f"There is no event {index!r}. Give the number of a row, from 0 to {count - 1}.")
    return int(index) % count


def event_chart(channel: Channel, events: Events, judged: Judged, index: int, flags: Sequence[str]) -> Spec:
    """Draw an event's samples with the fit of all transients in it, and below that what the fit leaves."""
    streams, start, length = channel.streams, int(judged.starts[index]), len(judged.template)
    samples = cut(streams.versions[streams.reference], np.array([start]), length)[0]
    fitted = events.signal(start, start + length)[0]
    level = np.nanmedian(samples - fitted)
    time, x_axis = (np.arange(length) - judged.onset) / streams.fs, axis("Time from the onset [s]")
    own = events[judged.rows_of(index)].signal(start, start + length)[0]
    curves = [trace(time, samples, SAMPLES), trace(time, level + fitted, series_look("fit", 0))]
    if np.ptp(fitted - own) > events.model.resolution:
        curves.append(trace(time, level + own, series_look("this pulse alone", 1)))
    title = f"Amplitude {judged.amplitudes(events)[index]:.5g}, flags: {', '.join(flags) or 'none'}"
    left = trace(time, samples - fitted - level, SAMPLES)
    rows = [[panel(x_axis, axis("Signal"), curves, title)], [panel(x_axis, axis("Minus the fit"), [left])]]
    return subplots(rows, shared_x=True, heights=[1.2, 0.7])
