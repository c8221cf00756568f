"""One method's optimal filter, and what it measures of the events and the noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from torchdenoise.pulses.events.noise import slid
from torchdenoise.pulses.events.noise_choice import NoiseChoice
from torchdenoise.pulses.events.optimal_filter import OptimalFilter, periodograms
from torchdenoise.pulses.events.selection import Selection
from torchdenoise.pulses.events.survey import Survey
from torchdenoise.pulses.model.cutting import BATCH_SAMPLES, cut
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.template import Landmarks, weighted_sum, without_noise
from torchdenoise.sources import Sliceable

# As a share of the sample rate. The amplitude from below it hardly depends on the arrival time.
SMOOTH_BAND = 0.15


@dataclass(frozen=True)
class Measurement:
    """One method's results.

    Attributes:
        average: Its average pulse, if there are pulses.
        amplitude, shift, chi2: Per event. ``shift`` is in seconds.
        corrected: The amplitude after the corrections for drift and arrival time.
        baseline, pretrigger_rms: The level before the pulse and the scatter about it, without other pulses.
        sharpness: The share by which the amplitude differs without the highest frequencies.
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
    corrected: np.ndarray
    baseline: np.ndarray
    pretrigger_rms: np.ndarray
    sharpness: np.ndarray


@dataclass(frozen=True)
class Weights:
    """The events that make up the average pulse, with their amplitudes and their shifts in samples."""

    rows: np.ndarray
    amplitudes: np.ndarray
    shifts: np.ndarray


def lone_events(
    name: str, learned: Survey, events: Selection, pulses: Pulses, rows: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of events, each with its neighbours taken out."""
    stream, length = learned.streams.versions[name], len(events.template)
    step = max(1, BATCH_SAMPLES // length)
    for first in range(0, len(rows), step):
        chosen = rows[first : first + step]
        pairs = zip(events.starts[chosen].tolist(), events.own[chosen].tolist(), strict=True)
        batch = [pulses.event(stream, start, start + length, own, learned.holes) for start, own in pairs]
        yield slice(first, first + step), np.stack(batch)


def measure(
    name: str,
    learned: Survey,
    events: Selection,
    pulses: Pulses,
    quiet: NoiseChoice,
    weights: Weights | None,
    rebuild: bool,
) -> Measurement:
    fs, length, noise = learned.streams.fs, len(events.template), quiet.versions[name]
    count = len(quiet.windows)
    psd = np.sum([spectra.sum(0) for _, spectra in _noise_batches(noise, quiet.windows[:, 0], length, fs)], 0) / count
    template, average = learned.streams.distortions.get(name, np.asarray)(events.template), None
    if weights is not None and len(weights.rows):
        total = float(weights.amplitudes @ weights.amplitudes)
        parts = lone_events(name, learned, events, pulses, weights.rows)
        average = (
            np.sum([weighted_sum(part, weights.amplitudes[rows], weights.shifts[rows]) for rows, part in parts], axis=0)
            / total
        )
        if rebuild and len(weights.rows) >= 3:
            template = without_noise(average, psd, fs, total)
    of = OptimalFilter.from_psd(template, psd, fs, count)
    results, smooth = np.zeros((6, len(events.starts))), _smooth_filter(of)
    before = max(2, events.onset - 2 - Landmarks.of(events.template).rise)
    for rows, part in lone_events(name, learned, events, pulses, np.arange(len(events.starts))):
        fit = of.fit(part, events.max_shift, events.polarity)
        lower = smooth.fit(part, events.max_shift, events.polarity).amplitude
        results[:, rows] = fit.amplitude, fit.time, fit.chi2, lower, part[:, :before].mean(1), part[:, :before].std(1)
    amplitude, shift, chi2, lower, level, scatter = results
    sharpness = np.divide(lower, amplitude, out=np.ones_like(lower), where=amplitude > 0) - 1
    level = level + learned.drift_at(name, events.starts + before // 2)
    starts, room = quiet.windows[: count if weights is not None else 0].T
    of_noise = *_left_out(of, psd, noise, starts), slid(noise, of.kernel, starts, room + 1)
    return Measurement(of, average, amplitude, shift, chi2, *of_noise, amplitude, level, scatter, sharpness)


def _smooth_filter(of: OptimalFilter) -> OptimalFilter:
    return OptimalFilter.from_psd(of.template, of.psd * (1 + (of.frequencies / (SMOOTH_BAND * of.fs)) ** 6), of.fs)


def _noise_batches(
    noise: Sliceable, starts: np.ndarray, length: int, fs: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Noise windows and their periodograms."""
    step = max(1, BATCH_SAMPLES // length)
    for first in range(0, len(starts), step):
        windows = cut(noise, starts[first : first + step], length)
        yield windows, periodograms(torch.from_numpy(windows), fs).numpy()


def _left_out(
    of: OptimalFilter, psd: np.ndarray, noise: Sliceable, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each noise window's amplitude, and its spectrum over the mean.

    A filter flatters the windows that gave its spectrum, so each is measured with the others' spectrum.
    """
    amplitudes, relative, done = np.empty(len(starts)), np.empty((len(starts), len(psd)), np.float32), 0
    for windows, spectra in _noise_batches(noise, starts, of.length, of.fs):
        rows, done = slice(done, done + len(windows)), done + len(windows)
        own = np.divide(spectra, psd, out=np.ones_like(spectra), where=psd > 0)
        change = 1 / np.maximum(len(starts) - own, 1e-6)
        terms = (np.fft.rfft(windows - windows[:, :1]) * of.response).real
        amplitudes[rows], relative[rows] = (terms * change).sum(-1) / (change @ of.information_share), own
    return amplitudes, relative
