"""From streams to events: one set of triggers and noise windows, measured in each method's version."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchdenoise.errors import InputError, one_of, positive
from torchdenoise.estimation.options import checked_template
from torchdenoise.progress import tracked
from torchdenoise.pulses.discovery import (
    AVERAGED_SAMPLES,
    LONGEST,
    MIN_PULSES,
    discover_template,
    robust_filter,
    template_from_records,
)
from torchdenoise.pulses.events import batches, cut, evenly
from torchdenoise.pulses.noise import free_windows, quiet
from torchdenoise.pulses.optimal_filter import OptimalFilter, periodograms
from torchdenoise.pulses.template import PRETRIGGER, Landmarks, average_pulse, weighted_sum, without_noise
from torchdenoise.pulses.trigger import MISMATCH, filtered, threshold_trigger
from torchdenoise.sources import Span, as_array
from torchdenoise.spectral.clipping import clipped_samples
from torchdenoise.spectral.framing import Framing

NOISE_SAMPLES = 2**24
MIN_NOISE_WINDOWS = 8
# Transients that a common shape leaves this much of are not the pulses of a detector.
MAX_MISFIT = 0.25
FLAGS = ("pileup", "saturated", "incomplete", "guarded")


@dataclass(frozen=True)
class PulseOptions:
    """Times are in seconds.

    Attributes:
        template: The pulse shape. Without it, the shape is found in the data.
        rebuild: Use each method's own average pulse. The default is to do so when no template is given.
        length: Of a template that is found in the data.
        threshold: The trigger's, in σ of the optimally filtered stream.
        polarity: ``"positive"``, ``"negative"``, ``"both"``, or ``"auto"`` for that of most pulses.
        times: Pulse onsets from an external trigger, which replace the threshold.
        rms_cut, sensor_cut: For noise windows, in robust σ above the usual RMS.
    """

    template: Any = None
    rebuild: bool | None = None
    length: float | None = None
    threshold: float = 6.0
    polarity: str = "auto"
    times: Any = None
    rms_cut: float = 5.0
    sensor_cut: float | None = None

    def __post_init__(self) -> None:
        one_of("trigger.polarity", self.polarity, ["auto", "positive", "negative", "both"])
        positive("trigger.threshold", self.threshold, "σ")
        positive("noise.rms_cut", self.rms_cut, "σ")


@dataclass(frozen=True)
class Streams:
    """Versions of one target, sample for sample alike. Pre-cut events are laid end to end.

    Attributes:
        reference: The cleanest version, on which pulses are found.
        guarded: Spans, ``[span, 2]``, where the guard acted.
        margin: Samples at each segment's ends that give no noise windows.
    """

    versions: Mapping[str, Any]
    fs: float
    segments: list[Span]
    reference: str
    event_length: int | None = None
    sensors: Sequence[Any] = ()
    guarded: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    margin: int = 0

    @property
    def inner_segments(self) -> list[Span]:
        trims = (min(self.margin, (stop - start) // 10) for start, stop in self.segments)
        return [(start + trim, stop - trim) for (start, stop), trim in zip(self.segments, trims, strict=True)]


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


def analyze_pulses(target: Any, fs: float, noise: Any = None, **options: Any) -> Analysis:
    """Trigger, template and optimal filter for one channel, ``[samples]`` or ``[events, samples]``.

    ``noise`` is a separate pulse-free recording. The options are those of ``PulseOptions``. The results are
    in ``methods["raw"]``.
    """

    def streams(name: str, values: Any) -> Streams:
        array = np.ma.filled(np.ma.asarray(as_array(name, values), dtype=float), np.nan)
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
    onsets = _external_onsets(streams, options)
    if len(onsets) < 2:
        return None
    length = length or max(16, min(max(window, LONGEST), int(0.8 * np.median(np.diff(onsets)))))
    events = cut(stream, evenly(onsets, max(64, AVERAGED_SAMPLES // length)) - round(PRETRIGGER * length), length)
    return average_pulse(events, align=False)


def _external_onsets(streams: Streams, options: PulseOptions) -> np.ndarray:
    onsets = np.unique(np.round(np.asarray(options.times, dtype=float) * streams.fs).astype(np.int64))
    return onsets[(onsets >= 0) & (onsets < streams.segments[-1][1])]


def analyze(streams: Streams, options: PulseOptions, noise: Streams | None = None, window: int = 0) -> Analysis | None:
    """None if there is no template and no pulse to make one from."""
    template = first_template(streams, options, window)
    if template is None:
        return None
    if streams.event_length not in (None, len(template)):
        raise InputError(
            f"The template has {len(template)} samples and the events {streams.event_length}. Cut them alike."
        )
    events = _find_events(streams, options, template, noise)
    if options.template is None and options.times is None and not streams.event_length:
        if events.misfit > MAX_MISFIT or events.averaged.sum() < MIN_PULSES:
            return None
        # The first template came from a crude trigger. Its own trigger finds the smaller pulses and times all better.
        first = _measure(streams.reference, streams, noise, events, rebuild=True)
        events = _find_events(streams, options, first.filter.template, noise)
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


@dataclass(frozen=True)
class _Events:
    template: np.ndarray
    starts: np.ndarray
    onset: int
    occupied: np.ndarray
    noise_windows: np.ndarray
    max_shift: float
    polarity: int
    amplitude: np.ndarray
    shift: np.ndarray
    flags: dict[str, np.ndarray]
    averaged: np.ndarray
    misfit: float


def _noise_windows(streams: Streams, occupied: np.ndarray, length: int, options: PulseOptions) -> np.ndarray:
    """``[window, 2]``: each one's first sample, and how far it can slide on through quiet data."""
    segments = streams.segments if streams.event_length else streams.inner_segments
    offered = free_windows(segments, occupied, length)
    # In runs of neighbours, so that the windows of a long recording can still slide.
    runs = evenly(np.arange(0, len(offered), 16), max(256, NOISE_SAMPLES // length) // 16)
    offered = offered[np.isin(np.arange(len(offered)) // 16 * 16, runs)]
    starts = quiet(
        offered, length, list(streams.versions.values()), streams.sensors, options.rms_cut, options.sensor_cut
    )
    if len(starts) < MIN_NOISE_WINDOWS:
        raise InputError(
            f"Only {len(starts)} windows of {length / streams.fs:g} s are free of pulses, and the optimal filter needs "
            f"{MIN_NOISE_WINDOWS}. Give a pulse-free recording as noise.path, or a shorter template.length."
        )
    stops = np.sort(np.concatenate([occupied[:, 0], [stop for _, stop in segments]]))
    room = stops[np.searchsorted(stops, starts + length)] - starts - length
    room = np.where(room < length, room, np.isin(starts + length, starts) * (length - 1))
    return np.stack([starts, room], axis=1)


def _find_events(streams: Streams, options: PulseOptions, template: np.ndarray, noise: Streams | None) -> _Events:
    stream, fs, length, marks = (
        streams.versions[streams.reference],
        streams.fs,
        len(template),
        Landmarks.of(template),
    )
    onset, max_shift, polarity = (
        marks.onset,
        max(2, marks.peak - marks.onset) / fs,
        int(options.polarity != "both"),
    )
    nothing = np.zeros((0, 2), dtype=np.int64)
    if noise is not None:
        windows = _noise_windows(noise, nothing, length, options)
        rough = OptimalFilter(template, cut(noise.versions[streams.reference], windows[:, 0], length), fs)
    else:
        rough = robust_filter(stream, template, fs)
    upward = np.sign(template[marks.peak] - template[0])
    if streams.event_length:
        starts, max_shift = np.array([start for start, _ in streams.segments]), length / (8 * fs)
        amplitude = np.concatenate(
            [rough.fit(events, max_shift).amplitude for _, events in batches(stream, starts, length)]
        )
        significance, polarity = np.nan_to_num(amplitude) / rough.resolution, 0
        occupied = starts[np.abs(significance) > options.threshold, None] + [0, length]
    else:
        found = threshold_trigger(stream, rough, options.threshold)
        onsets, significance = found.sample, found.amplitude / found.sigma
        majority = np.sign(np.sign(significance).sum() + 0.5)
        sign = {"auto": majority, "both": 0, "positive": upward, "negative": -upward}[options.polarity]
        starts = onsets[significance * sign >= 0] - onset
        # Turned over, the template gives the chosen pulses positive amplitudes.
        template = template * (sign or 1)
        if options.times is not None:
            onset = onset if options.template is not None else round(PRETRIGGER * length)
            starts, polarity = _external_onsets(streams, options) - onset, 0
            # A pulse that the threshold missed takes up room all the same.
            near = np.stack([onsets - marks.decay, onsets + marks.decay], axis=1)
            unseen = starts[_overlaps(near, starts + marks.onset, 1) == 0] + marks.onset
            onsets, significance = (
                np.concatenate([onsets, unseen]),
                np.concatenate([significance, 0 * unseen + options.threshold]),
            )
        occupied = np.stack([onsets - 2 - (marks.peak - marks.onset), onsets + marks.extent(significance)], axis=1)
    if noise is None:
        windows = _noise_windows(streams, occupied, length, options)
    of = OptimalFilter(template, cut((noise or streams).versions[streams.reference], windows[:, 0], length), fs)
    amplitude, shift, flags, misfit = _flag(streams, of, starts, occupied, max_shift, polarity, options.threshold)
    good = ~(flags["pileup"] | flags["saturated"] | flags["incomplete"])
    averaged = good & (
        np.abs(amplitude) > (0 if options.times is not None else 1.5 * options.threshold * of.resolution)
    )
    shift = 0 * shift if options.times is not None else shift
    return _Events(
        template,
        starts,
        onset,
        occupied,
        windows,
        max_shift,
        polarity,
        amplitude,
        shift,
        flags,
        averaged,
        misfit,
    )


def _flag(
    streams: Streams,
    of: OptimalFilter,
    starts: np.ndarray,
    occupied: np.ndarray,
    max_shift: float,
    polarity: int,
    threshold: float,
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray], float]:
    """Amplitudes, shifts, flags, and the share of a typical pulse that looks like a second one."""
    length = of.length
    amplitude, shift, second = np.zeros((3, len(starts)))
    flags = {name: np.zeros(len(starts), dtype=bool) for name in FLAGS}
    spectrum = np.fft.rfft(of.template)
    for rows, events in batches(streams.versions[streams.reference], starts, length):
        fit = of.fit(events, max_shift, polarity)
        amplitude[rows], shift[rows] = fit.amplitude, fit.time
        fitted = np.fft.irfft(
            fit.amplitude[:, None] * spectrum * np.exp(-2j * np.pi * of.frequencies * fit.time[:, None]),
            length,
        )
        second[rows] = np.abs(of.fit(events - fitted).amplitude)
    for rows, events in batches(streams.versions.get("raw", streams.versions[streams.reference]), starts, length):
        flags["saturated"][rows] = [clipped_samples(event).any() for event in events]
    # Real pulses change shape with energy, which leaves something behind in every one of them.
    left, real = second - threshold * of.resolution, np.abs(amplitude) > threshold * of.resolution
    misfit = max(0.0, float(np.median(left[real] / np.abs(amplitude[real])))) if real.any() else 0.0
    flags["pileup"] = (left > (2 * MISMATCH + 2 * min(misfit, MAX_MISFIT)) * np.abs(amplitude)) & ~flags["saturated"]
    if not streams.event_length:
        # An event's own pulse is one of the occupied spans.
        flags["pileup"] |= _overlaps(occupied, starts, length) > 1
    limits = np.array(streams.segments)
    segment_end = limits[np.searchsorted(limits[:, 0], starts, side="right") - 1, 1]
    flags["incomplete"] = ~np.isfinite(amplitude) | (starts + length > segment_end)
    flags["guarded"] = _overlaps(streams.guarded, starts, length) > 0
    return amplitude, shift, flags, misfit


def _overlaps(spans: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    return np.searchsorted(np.sort(spans[:, 0]), starts + length) - np.searchsorted(
        np.sort(spans[:, 1]), starts, side="right"
    )


def _measure(name: str, streams: Streams, noise: Streams | None, events: _Events, rebuild: bool) -> Measurement:
    stream, fs, length = streams.versions[name], streams.fs, len(events.template)
    quiet_stream = (noise or streams).versions[name]
    quiet_events = cut(quiet_stream, events.noise_windows[:, 0], length)
    spectra = periodograms(torch.from_numpy(quiet_events), fs).numpy()
    psd, template, average = spectra.mean(0), events.template, None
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
