"""The figures of merit, each with an error that allows for the methods sharing their data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.pulses.analysis import Analysis, Measurement
from torchdenoise.pulses.cutting import batches, cut
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.noise_choice import NOISE_SAMPLES, NoiseChoice
from torchdenoise.pulses.noise_windows import free_windows, quiet, slid
from torchdenoise.pulses.optimal_filter import estimation_penalty
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.pulses.template import Landmarks
from torchdenoise.sources import Sliceable, evenly
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, window_spectra
from torchdenoise.spectral.jackknife import jackknife_error, replica_sums

BLOCKS = 20
# A filter is slid along the noise if the windows leave room for this share of its length on average.
LEAST_SLIDE = 0.02
Metrics = dict[str, Any]


def leave_block_out(rows: np.ndarray) -> np.ndarray:
    """Return the replicas of the mean of all rows."""
    return np.asarray(replica_sums(BLOCKS, rows) / replica_sums(BLOCKS, np.ones((len(rows), 1))).clip(1))


def with_ratio(name: str, replicas: dict[str, np.ndarray], methods: dict[str, Metrics]) -> None:
    """Enter a figure, its error and its ratio to raw. Replica by replica, the noise that both share cancels."""
    for method, values in replicas.items():
        ratio = np.divide(values, replicas["raw"], out=np.ones_like(values), where=replicas["raw"] > 0)
        methods[method] |= {name: float(values[0]), f"{name}_error": jackknife_error(values)}
        methods[method] |= {f"{name}_ratio": float(ratio[0]), f"{name}_ratio_error": jackknife_error(ratio)}


@dataclass(frozen=True)
class NoiseSpectra:
    """Welch spectra of the data without their pulses. ``psd`` and ``rms`` are replicas from ``leave_block_out``."""

    framing: Framing
    starts: np.ndarray
    cut: int
    psd: dict[str, np.ndarray]
    window_rms: dict[str, np.ndarray]

    @property
    def rms(self) -> dict[str, np.ndarray]:
        """Without the two lowest bins, which hold drift that no window of this length can resolve."""
        return {name: np.sqrt(psd[:, 2:].sum(-1) / self.framing.seconds) for name, psd in self.psd.items()}


def window_psds(stream: Any, starts: np.ndarray, framing: Framing) -> np.ndarray:
    parts = (
        power(window_spectra(torch.from_numpy(frames))).numpy() for _, frames in batches(stream, starts, framing.length)
    )
    return np.concatenate(list(parts)) * framing.density_scale


def noise_spectra(streams: Streams, analysis: Analysis | None, length: int, options: PulseOptions) -> NoiseSpectra:
    """At the longer of the two filters' windows, or at a shorter one where gaps and poor fits leave no room."""
    occupied = np.zeros((0, 2), dtype=np.int64) if analysis is None else analysis.spoiled
    versions = streams.versions if analysis is None else analysis.noise
    template = 0 if analysis is None else analysis.methods["raw"].filter.length
    length = max(length, template)
    lengths = {template, *(length >> halvings for halvings in range(24))}
    segments = streams.measured_segments
    total = sum(stop - start for start, stop in segments)
    for size in sorted((size for size in lengths if MIN_WINDOW_SAMPLES <= size <= length), reverse=True):
        framing = Framing(size, streams.fs)
        starts = free_windows(segments, occupied, size, framing.hop)
        if len(starts) < 6 or (len(starts) < 30 and len(starts) * size < 0.2 * total and not streams.event_length):
            continue
        starts = evenly(starts, max(256, NOISE_SAMPLES // size))
        offered = len(starts)
        starts = quiet(
            starts,
            size,
            list(versions.values()),
            streams.sensors,
            options.rms_cut,
            options.sensor_cut,
        )
        if len(starts) >= 4:
            measured = streams.by_method(partial(_psd_and_rms, versions, starts, framing), "Noise spectra")
            psd = {name: own[0] for name, own in measured.items()}
            window_rms = {name: own[1] for name, own in measured.items()}
            return NoiseSpectra(framing, starts, offered - len(starts), psd, window_rms)
    raise InputError(
        "The held-out data hold too few windows that are free of pulses and gaps. Use more data, or raise holdout."
    )


def _psd_and_rms(
    versions: Mapping[str, Sliceable], starts: np.ndarray, framing: Framing, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the replicas of one version's spectrum, and the RMS of each of its windows."""
    each = window_psds(versions[name], starts, framing)
    return leave_block_out(each), np.sqrt(each[:, 2:].sum(-1) / framing.seconds)


def resolution_replicas(measurement: Measurement) -> np.ndarray:
    """Return the σ of the filter's output as it slides along the noise, or the prediction where it has no room to."""
    if not _slides(measurement):
        return predicted_replicas(measurement)
    return sigma_replicas(measurement.sliding) * measurement.filter.penalty


def paper_replicas(measurement: Measurement) -> np.ndarray:
    """Return the same for the paper's filter."""
    if not _slides(measurement):
        return predicted_replicas(measurement) * measurement.paper_filter.resolution / measurement.filter.resolution
    return sigma_replicas(measurement.paper_sliding) * estimation_penalty(len(measurement.sliding))


def _slides(measurement: Measurement) -> bool:
    return bool(measurement.sliding[:, 1].mean() >= LEAST_SLIDE * measurement.filter.length)


def filtered_squares(choice: NoiseChoice, name: str, like: ExactFilter) -> np.ndarray:
    """Return for each window the squared amplitudes of one version's own optimal filter, for another's template."""
    of = ExactFilter.of(like.template, choice.pieces(name), like.fs)
    starts, room = choice.windows.T
    return np.asarray(slid(choice.versions[name], of.kernel, starts, room + 1)[:, 0] * of.penalty**2)


def sigma_replicas(sliding: np.ndarray) -> np.ndarray:
    """Return the σ of amplitudes, from rows that each hold a sum of their squares and their number."""
    squares, positions = leave_block_out(sliding).T
    return np.asarray(np.sqrt(squares / positions.clip(1e-9)))


def predicted_replicas(measurement: Measurement, order: int = 0) -> np.ndarray:
    """Of the amplitude's σ, or with ``order`` 2 of the time's."""
    of = measurement.filter
    share = of.information_share.clip(0) * of.frequencies**order
    relative = (1 / leave_block_out(measurement.noise_spectra).clip(1e-30)) @ (share / share.sum())
    return (of.timing_resolution if order else of.resolution) / np.sqrt(relative)


def template_replicas(analysis: Analysis, name: str) -> np.ndarray:
    """Return factors on a resolution's replicas, whose jackknife error is what the template's own noise causes.

    Each replica takes one window of the noise for the error of the average pulse. A filter's σ changes by as much as
    its amplitude of that error.
    """
    of, starts = analysis.methods[name].filter, analysis.noise_starts
    reference = analysis.streams.reference
    windows = cut(analysis.noise[reference], evenly(starts, BLOCKS), of.length)
    # The amplitude that the reference's own filter sees in the error only sets the unit.
    changes = of.amplitude(windows) - analysis.methods[reference].filter.amplitude(windows)
    return np.asarray(np.exp(np.r_[0, analysis.template_noise * changes / np.sqrt(len(changes) - 1)]))


def ringing(average: np.ndarray, template: np.ndarray, frequency: float, fs: float) -> float | None:
    """The amplitude at ``frequency`` in the average pulse's tail, as a share of its peak."""
    marks = Landmarks.of(template)
    tail = average[marks.peak + 8 * marks.decay :]
    if len(tail) < 4 * fs / frequency:
        return None
    window = np.hanning(len(tail))
    projection = (window * (tail - tail.mean())) @ np.exp(-2j * np.pi * frequency / fs * np.arange(len(tail)))
    return float(2 * abs(projection) / window.sum() / np.abs(average).max())
