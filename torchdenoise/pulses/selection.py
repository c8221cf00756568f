"""Which events and noise windows to measure. They are chosen once, on the cleanest stream."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.pulses.discovery import (
    robust_filter,
)
from torchdenoise.pulses.events import batches, cut
from torchdenoise.pulses.noise import free_windows, quiet
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.pulses.template import PRETRIGGER, Landmarks
from torchdenoise.pulses.trigger import MISMATCH, threshold_trigger
from torchdenoise.sources import evenly
from torchdenoise.transients.clipping import clipped_samples

NOISE_SAMPLES = 2**24
MIN_NOISE_WINDOWS = 8
# Transients that a common shape leaves this much of are not the pulses of a detector.
MAX_MISFIT = 0.25
FLAGS = ("pileup", "saturated", "incomplete", "guarded")


def external_onsets(streams: Streams, options: PulseOptions) -> np.ndarray:
    onsets = np.unique(np.round(np.asarray(options.times, dtype=float) * streams.fs).astype(np.int64))
    return onsets[(onsets >= 0) & (onsets < streams.segments[-1][1])]


@dataclass(frozen=True)
class Selection:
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


def select_events(streams: Streams, options: PulseOptions, template: np.ndarray, noise: Streams | None) -> Selection:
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
            starts, polarity = external_onsets(streams, options) - onset, 0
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
    return Selection(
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
