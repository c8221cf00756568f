"""From streams to events: one set of triggers and noise windows, measured in each method's version."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch

from torchdenoise.errors import InputError, positive
from torchdenoise.progress import tracked
from torchdenoise.pulses.discovery import (
    AVERAGED_SAMPLES,
    LONGEST,
    MIN_PULSES,
    discover_template,
    template_from_records,
)
from torchdenoise.pulses.events import batches, cut
from torchdenoise.pulses.optimal_filter import OptimalFilter, periodograms
from torchdenoise.pulses.selection import (
    MAX_MISFIT,
    Selection,
    external_onsets,
    select_events,
)
from torchdenoise.pulses.streams import PulseKeywords, PulseOptions, Streams
from torchdenoise.pulses.template import PRETRIGGER, average_pulse, checked_template, weighted_sum, without_noise
from torchdenoise.pulses.trigger import filtered
from torchdenoise.sources import Samples, as_array, as_floats, evenly
from torchdenoise.spectral.framing import Framing


@dataclass(frozen=True)
class Measurement:
    """One method's results.

    Attributes:
        average: Its average pulse, if there are pulses.
        amplitude, shift, chi2: Per event. ``shift`` is in seconds.
        noise_amplitude: Per noise window, each through a filter built without it.
        noise_spectra: Their periodograms, in units of ``filter.psd``.
        sliding: ``[window, 2]``: the sum of squared amplitudes as each window slides on, and how many there are.
    """

    filter: OptimalFilter
    average: np.ndarray | None
    amplitude: np.ndarray
    shift: np.ndarray
    chi2: np.ndarray
    noise_amplitude: np.ndarray
    noise_spectra: np.ndarray
    sliding: np.ndarray


@dataclass(frozen=True)
class Analysis:
    """``starts`` are the events' first samples, and ``occupied`` the spans that pulses take up."""

    fs: float
    starts: np.ndarray
    onset: int
    flags: dict[str, np.ndarray]
    occupied: np.ndarray
    noise_starts: np.ndarray
    methods: dict[str, Measurement]

    @property
    def good(self) -> np.ndarray:
        return ~(self.flags["pileup"] | self.flags["saturated"] | self.flags["incomplete"])

    def times(self, method: str) -> np.ndarray:
        return (self.starts + self.onset) / self.fs + np.nan_to_num(self.methods[method].shift)


def analyze_pulses(
    target: Samples, fs: float, noise: Samples | None = None, **options: Unpack[PulseKeywords]
) -> Analysis:
    """Trigger, template and optimal filter for one channel, ``[samples]`` or ``[events, samples]``.

    ``noise`` is a separate pulse-free recording. The options are those of ``PulseOptions``. The results are
    in ``methods["raw"]``.
    """

    def streams(name: str, values: Any) -> Streams:
        array = as_floats(as_array(name, values))
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(f"{name} has shape {array.shape}. Pass [samples] or [events, samples].")
        segments = [(start, start + array.shape[-1]) for start in range(0, array.size, array.shape[-1])]
        return Streams(
            {"raw": array.reshape(-1)},
            positive("fs", fs, "Hz"),
            segments,
            "raw",
            array.shape[1] if array.ndim > 1 else None,
        )

    analysis = analyze(
        streams("target", target), PulseOptions(**options), None if noise is None else streams("noise", noise)
    )
    if analysis is None:
        raise InputError("No pulses were found to build a template from. Give template=.")
    return analysis


def first_template(streams: Streams, options: PulseOptions, window: int = 0) -> np.ndarray | None:
    """The given template, or else the average of the pulses that can be found without one."""
    stream, fs = streams.versions[streams.reference], streams.fs
    if options.template is not None:
        return checked_template(options.template).numpy()
    if streams.event_length:
        starts = evenly(
            np.array([start for start, _ in streams.segments]),
            max(64, AVERAGED_SAMPLES // streams.event_length),
        )
        return template_from_records(cut(stream, starts, streams.event_length))[0]
    length = None if options.length is None else Framing.from_seconds(options.length, fs).length
    if options.times is None:
        return discover_template(stream, fs, length, window)
    onsets = external_onsets(streams, options)
    if len(onsets) < 2:
        return None
    length = length or max(16, min(max(window, LONGEST), int(0.8 * np.median(np.diff(onsets)))))
    events = cut(stream, evenly(onsets, max(64, AVERAGED_SAMPLES // length)) - round(PRETRIGGER * length), length)
    return average_pulse(events, align=False)


def analyze(streams: Streams, options: PulseOptions, noise: Streams | None = None, window: int = 0) -> Analysis | None:
    """None if there is no template and no pulse to make one from."""
    template = first_template(streams, options, window)
    if template is None:
        return None
    if streams.event_length not in (None, len(template)):
        raise InputError(
            f"The template has {len(template)} samples and the events {streams.event_length}. Cut them alike."
        )
    events = select_events(streams, options, template, noise)
    if options.template is None and options.times is None and not streams.event_length:
        if events.misfit > MAX_MISFIT or events.averaged.sum() < MIN_PULSES:
            return None
        # The first template came from a crude trigger. Its own trigger finds the smaller pulses and times all better.
        first = _measure(streams.reference, streams, noise, events, rebuild=True)
        events = select_events(streams, options, first.filter.template, noise)
    rebuild = options.template is None if options.rebuild is None else options.rebuild
    methods = {
        name: _measure(name, streams, noise, events, rebuild)
        for name in tracked(list(streams.versions), "Optimal filters")
    }
    return Analysis(
        streams.fs,
        events.starts,
        events.onset,
        events.flags,
        events.occupied,
        events.noise_windows[:, 0],
        methods,
    )


def _measure(name: str, streams: Streams, noise: Streams | None, events: Selection, rebuild: bool) -> Measurement:
    stream, fs, length = streams.versions[name], streams.fs, len(events.template)
    quiet_stream = (noise or streams).versions[name]
    quiet_events = cut(quiet_stream, events.noise_windows[:, 0], length)
    spectra = periodograms(torch.from_numpy(quiet_events), fs).numpy()
    psd, template, average = spectra.mean(0), streams.distortions.get(name, np.asarray)(events.template), None
    if events.averaged.any():
        # All methods weight by the same amplitudes, so their templates, and their resolutions, share one unit.
        amplitudes, shifts = events.amplitude[events.averaged], events.shift[events.averaged] * fs
        parts = batches(stream, events.starts[events.averaged], length)
        average = sum(weighted_sum(part, amplitudes[rows], shifts[rows]) for rows, part in parts) / (
            amplitudes @ amplitudes
        )
        if rebuild and len(amplitudes) >= 3:
            template = without_noise(average, psd, fs, float(amplitudes @ amplitudes))
    of = OptimalFilter.from_psd(template, psd, fs, len(spectra))
    results = np.zeros((3, len(events.starts)))
    for rows, part in batches(stream, events.starts, length):
        fit = of.fit(part, events.max_shift, events.polarity)
        results[:, rows] = fit.amplitude, fit.time, fit.chi2
    relative = np.divide(spectra, psd, out=np.ones_like(spectra), where=psd > 0)
    left_out, kernel = _left_out_amplitudes(of, quiet_events, relative), of.kernel
    traces = (filtered(quiet_stream, kernel, start, start + room + 1) for start, room in events.noise_windows.tolist())
    sliding = np.array([(np.nansum(trace**2), np.isfinite(trace).sum()) for trace in traces])
    return Measurement(of, average, results[0], results[1], results[2], left_out, relative.astype(np.float32), sliding)


def _left_out_amplitudes(of: OptimalFilter, events: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """A filter flatters the windows that gave its spectrum, so each is measured with the others' spectrum."""
    change = 1 / np.maximum(len(events) - relative, 1e-6)
    terms = (np.fft.rfft(events - events[:, :1]) * of.response).real
    return (terms * change).sum(-1) / (change @ of.information_share)
