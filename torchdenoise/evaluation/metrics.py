"""The figures of merit, each with an error that allows for the methods sharing their data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.pulses.analysis import Analysis, Measurement
from torchdenoise.pulses.events.noise import free_windows, quiet, slid
from torchdenoise.pulses.events.noise_choice import NOISE_SAMPLES
from torchdenoise.pulses.events.optimal_filter import OptimalFilter, estimation_penalty
from torchdenoise.pulses.events.streams import PulseOptions, Streams
from torchdenoise.pulses.model.cutting import batches
from torchdenoise.pulses.model.template import Landmarks
from torchdenoise.sources import Sliceable, evenly
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, window_spectra
from torchdenoise.threads import threaded

BLOCKS = 20
Metrics = dict[str, Any]


def leave_block_out(rows: np.ndarray) -> np.ndarray:
    """The mean of all rows, then the means without each contiguous block in turn."""
    blocks = np.array_split(rows, min(BLOCKS, len(rows)))
    sums, counts = (
        np.stack([block.sum(0, dtype=float) for block in blocks]),
        np.array([len(block) for block in blocks]),
    )
    return np.vstack([sums.sum(0) / len(rows), (sums.sum(0) - sums) / (len(rows) - counts).clip(1)[:, None]])


def jackknife_error(replicas: np.ndarray) -> float:
    return float(replicas[1:].std() * np.sqrt(len(replicas) - 2))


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
            psd, window_rms = {}, {}
            spectra = threaded(partial(window_psds, starts=starts, framing=framing), versions.values())
            for name, each in zip(versions, spectra, strict=True):
                psd[name], window_rms[name] = (
                    leave_block_out(each),
                    np.sqrt(each[:, 2:].sum(-1) / framing.seconds),
                )
            return NoiseSpectra(framing, starts, offered - len(starts), psd, window_rms)
    raise InputError(
        "The held-out data hold too few windows that are free of pulses and gaps. Use more data, or raise holdout."
    )


def resolution_replicas(measurement: Measurement) -> np.ndarray:
    """The σ of the filter's output as it slides along the noise, or the prediction where it has no room to.

    The prediction counts a strong line's leakage as noise in every bin, which makes raw look worse than it is.
    """
    squares, positions = leave_block_out(measurement.sliding).T
    if positions[0] < 0.02 * measurement.filter.length:
        return predicted_replicas(measurement)
    return np.sqrt(squares / positions.clip(1e-9)) * estimation_penalty(len(measurement.sliding))


def predicted_replicas(measurement: Measurement, order: int = 0) -> np.ndarray:
    """Of the amplitude's σ, or with ``order`` 2 of the time's."""
    of = measurement.filter
    share = of.information_share * of.frequencies**order
    relative = (1 / leave_block_out(measurement.noise_spectra).clip(1e-30)) @ (share / share.sum())
    return (of.timing_resolution if order else of.resolution) / np.sqrt(relative)


def ringing(average: np.ndarray, template: np.ndarray, frequency: float, fs: float) -> float | None:
    """The amplitude at ``frequency`` in the average pulse's tail, as a share of its peak."""
    marks = Landmarks.of(template)
    tail = average[marks.peak + 8 * marks.decay :]
    if len(tail) < 4 * fs / frequency:
        return None
    window = np.hanning(len(tail))
    projection = (window * (tail - tail.mean())) @ np.exp(-2j * np.pi * frequency / fs * np.arange(len(tail)))
    return float(2 * abs(projection) / window.sum() / np.abs(average).max())


def slid_squares(noise: Sliceable, of: OptimalFilter, analysis: Analysis) -> np.ndarray:
    """Per noise window, the sum of the squared amplitudes as it slides on."""
    counts = analysis.methods["raw"].sliding[:, 1].astype(int).clip(1)
    return slid(noise, of.kernel, analysis.noise_starts, counts)[:, 0]


def windowed_ratio(analysis: Analysis, name: str) -> float:
    """The resolution over raw's with filters from Hann windows, which is the other usual way to build them."""

    def squares_of(key: str) -> float:
        own, noise = analysis.methods[key].filter, analysis.noise[key]
        psd = window_psds(noise, analysis.noise_starts, Framing(own.length, own.fs)).mean(0)
        return float(slid_squares(noise, OptimalFilter.from_psd(own.template, psd, own.fs), analysis).sum())

    cleaned, raw = threaded(squares_of, (name, "raw"))
    return float(np.sqrt(np.divide(cleaned, raw)))
