"""The pulse analysis of arrays, which can show itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from torchdenoise.drawing.events import checked_event, companion_panel, event_chart, spectrum_panel
from torchdenoise.drawing.figures import notebook_figure, subplots
from torchdenoise.errors import InputError, Note, positive, warn
from torchdenoise.evaluation.combined import combined, combiners_for
from torchdenoise.pulses.analysis import Analysis, analyze
from torchdenoise.pulses.engine.start import NoPulses
from torchdenoise.pulses.given_times import Clock, on_clock
from torchdenoise.pulses.joint.companions import Companion, Reading
from torchdenoise.pulses.streams import PulseKeywords, PulseOptions, Streams
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.dropouts import dropout_note, dropout_spans
from torchdenoise.quality.spans import runs
from torchdenoise.sources import Samples, as_array, as_floats

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True, repr=False)
class ShownAnalysis(Analysis):
    """``companions`` has each companion's ``amplitude`` and ``error`` at the events."""

    companions: Sequence[Reading] = ()

    def plot(self) -> Figure:
        """Return the spectrum of the usable events as a Plotly figure, with each companion's amplitudes below it."""
        amplitude = self.methods["raw"].corrected
        kinds = {kind: self.in_spectrum & (self.kind == kind) for kind in np.unique(self.kind).tolist()}
        panels = [spectrum_panel({kind: amplitude[rows] for kind, rows in kinds.items()}, "Amplitude")]
        for number, reading in enumerate(self.companions, 1):
            points = {kind: np.stack([amplitude, reading.amplitude])[:, rows] for kind, rows in kinds.items()}
            panels.append(companion_panel(points, "Amplitude", f"Amplitude of companion {number}"))
        return notebook_figure(subplots([[one] for one in panels], shared_x=True))

    def plot_event(self, index: int) -> Figure:
        """Return one event's samples with their fit as a Plotly figure, whether or not it is usable."""
        index = checked_event(index, len(self.starts))
        flags = [name for name, marked in self.flags.items() if marked[index]]
        return notebook_figure(event_chart(self.channel, self.events, self.selection, index, flags))


def analyze_pulses(
    target: Samples,
    fs: float,
    noise: Samples | None = None,
    *,
    combine: Sequence[Samples] = (),
    companions: Sequence[Samples] = (),
    guarded: Samples | None = None,
    **options: Unpack[PulseKeywords],
) -> ShownAnalysis:
    """Find the pulses of one detector, learn their shape, and measure them with the optimal filter.

    The data are ``[samples]`` or ``[events, samples]``. The options are those of ``PulseOptions``, and the results
    are in ``methods["raw"]``.

    Args:
        noise: A separate recording without pulses. With ``combine`` it is a list, with the target's first.
        combine: A list of further channels that see each energy in a fixed proportion to the target.
        companions: A list of channels that are measured at the target's times. The results are in ``companions``.
        guarded: The flags from ``denoise_with_flags``. Events there get the flag ``guarded``, and NaN for their error.
    """
    rate = positive("fs", fs, "Hz")
    data = _streams("target", target, rate)
    data = data if guarded is None else _with_guarded(data, guarded)
    settings = on_clock(PulseOptions(**options), Clock(rate, data.segments, data.event_length))
    others, beside = (_like(data, name, own) for name, own in (("combine", combine), ("companions", companions)))
    if others:
        quiet = [] if noise is None else _noise_of_each(noise, 1 + len(others), rate)
        names = ["target", *(f"combine[{row}]" for row in range(len(others)))]
        combiners = combiners_for([data, *others], names, settings, quiet)
        analysis = analyze(
            combined([data, *others], combiners), settings, combined(quiet, combiners) if quiet else None
        )
    else:
        analysis = analyze(data, settings, None if noise is None else _streams("noise", noise, rate))
    for message in analysis.notes:
        warn(message)
    readings = [_reading(f"companions[{row}]", own, analysis) for row, own in enumerate(beside)]
    return ShownAnalysis(**vars(analysis), companions=readings)


def _streams(name: str, values: Any, fs: float) -> Streams:
    array = as_floats(as_array(name, values))
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} has shape {array.shape}. Pass [samples] or [events, samples].")
    segments = [(start, start + array.shape[-1]) for start in range(0, array.size, array.shape[-1])]
    flat = array.reshape(-1)
    spans = dropout_spans(flat, segments)
    if len(spans):
        warn(dropout_note(name, spans, fs))
    return Streams({"raw": masked(flat, spans)}, fs, segments, "raw", array.shape[1] if array.ndim > 1 else None)


def _with_guarded(data: Streams, flags: Samples) -> Streams:
    marks = as_floats(as_array("guarded", flags)).ravel() != 0
    if len(marks) != data.segments[-1][1]:
        raise InputError(f"guarded has {len(marks)} samples. Pass one flag for each sample of the target.")
    return replace(data, guarded=np.array(list(runs(marks)), dtype=np.int64).reshape(-1, 2), has_neighbours=True)


def _like(data: Streams, name: str, channels: Sequence[Samples]) -> list[Streams]:
    """Return further channels, which must have the target's shape."""
    shape = (len(data.segments), data.event_length) if data.event_length else (data.segments[-1][1],)
    for own in channels:
        if tuple(np.shape(own)) != shape:
            raise InputError(
                f"{name} must be a list of arrays with the target's shape {shape}, such as {name}=[second]."
            )
    return [_streams(f"{name}[{row}]", own, data.fs) for row, own in enumerate(channels)]


def _noise_of_each(noise: Any, count: int, fs: float) -> list[Streams]:
    if len(noise) != count or not np.ndim(noise[0]):
        raise InputError(
            f"With combine, noise must be a list of {count} recordings: the target's, and one for each other."
        )
    first = _streams("noise", noise[0], fs)
    return [first, *_like(first, "noise", noise[1:])]


def _reading(name: str, streams: Streams, analysis: Analysis) -> Reading:
    onsets = analysis.events.onsets[analysis.selection.own]
    try:
        return Companion.learned(streams, onsets, analysis.events.model.width).read(streams, onsets)
    except NoPulses as refusal:
        warn(Note("companion-unmeasured", f"The amplitudes of {name} are NaN. {refusal.reason}", name))
        return Reading.missing(len(onsets))
