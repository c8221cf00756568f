"""One method's optimal filter, and what it measures of the events and the noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.noise import slid
from torchdenoise.pulses.events.optimal_filter import OptimalFilter
from torchdenoise.pulses.events.selection import Selection
from torchdenoise.pulses.events.survey import Survey
from torchdenoise.pulses.events.timed_events import shifts_at_given_times
from torchdenoise.pulses.model.cutting import BATCH_SAMPLES, batches
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.template import Landmarks, baseline, weighted_sum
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
        noise_amplitude: Per noise window, scaled to what noise that the filter has not seen would give.
        noise_spectra: Each noise window's spectrum as the filter weights it, over the mean of all windows.
        sliding: ``[window, 2]``: the sum of squared amplitudes as each window slides on, and how many there are.
        paper_filter, paper_sliding: The paper's filter for the same pulse and noise, and ``sliding`` through it.
    """

    filter: ExactFilter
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
    paper_filter: OptimalFilter
    paper_sliding: np.ndarray


class Fits(NamedTuple):
    """What the optimal filter measures of each event. ``Measurement`` explains the names."""

    amplitude: np.ndarray
    shift: np.ndarray
    chi2: np.ndarray
    sharpness: np.ndarray
    baseline: np.ndarray
    pretrigger_rms: np.ndarray


@dataclass(frozen=True)
class Weights:
    """The events that make up the average pulse, with their amplitudes and their shifts in samples."""

    rows: np.ndarray
    amplitudes: np.ndarray
    shifts: np.ndarray

    @property
    def total(self) -> float:
        """The average's noise is that of one event over the root of this."""
        return float(self.amplitudes @ self.amplitudes)


def lone_events(
    name: str, learned: Survey, events: Selection, pulses: Pulses, rows: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of events, each with its neighbours taken out."""
    stream, length = learned.streams.versions[name], len(events.template)
    step = max(1, BATCH_SAMPLES // length)
    for first in range(0, len(rows), step):
        chosen = rows[first : first + step]
        pairs = zip(events.starts[chosen].tolist(), events.own[chosen].tolist(), strict=True)
        batch = [
            pulses.event(stream, start, start + length, events.rows_of(own), learned.holes) for start, own in pairs
        ]
        yield slice(first, first + step), np.stack(batch)


@dataclass(frozen=True)
class Average:
    """The least-squares shape of a pulse of amplitude 1, from events that are ``aligned`` and from those ``as_cut``.

    Moving an event by a part of a sample spreads a loud line over other frequencies, which events as cut avoid.
    """

    aligned: np.ndarray
    as_cut: np.ndarray


def average_of(name: str, learned: Survey, events: Selection, pulses: Pulses, weights: Weights) -> Average:
    aligned, as_cut = np.zeros((2, len(events.template)))
    for rows, part in lone_events(name, learned, events, pulses, weights.rows):
        aligned += weighted_sum(part, weights.amplitudes[rows], weights.shifts[rows])
        as_cut += weights.amplitudes[rows] @ (part - baseline(part))
    return Average(aligned / weights.total, as_cut / weights.total)


def fit_events(
    name: str, learned: Survey, events: Selection, pulses: Pulses, of: ExactFilter, shifts: np.ndarray | None = None
) -> Fits:
    """Fit each event with its neighbours taken out.

    ``of`` is the particles' filter, and each other family gets its own. Without ``shifts``, the best are searched for.
    """
    results = np.zeros((6, len(events.starts)))
    low_pass = 1 / (1 + (of.frequencies / (SMOOTH_BAND * of.fs)) ** 6)
    before = max(2, events.onset - 2 - Landmarks.of(events.template).rise)
    distortion = learned.streams.distortions.get(name, np.asarray)
    for family in np.unique(events.family).tolist():
        members = np.flatnonzero(events.family == family)
        own_filter = of.for_template(distortion(events.other_templates[family - 1])) if family else of
        for batch, part in lone_events(name, learned, events, pulses, members):
            rows, times = members[batch], None if shifts is None else shifts[members[batch]]
            results[:4, rows] = own_filter.fit_with_low_pass(part, events.max_shift, events.polarity, low_pass, times)
            results[4:, rows] = part[:, :before].mean(1), part[:, :before].std(1)
    amplitude, lower = results[0], results[3]
    results[3] = np.divide(lower, amplitude, out=np.ones_like(lower), where=amplitude > 0) - 1
    results[4] += learned.drift_at(name, events.starts + before // 2)
    return Fits(*results)


def given_shifts(learned: Survey, events: Selection, of: ExactFilter) -> np.ndarray | None:
    """Return the shifts at which an external trigger's events are measured, or None if there is no such trigger."""
    if events.given_shifts is None:
        return None
    reference = learned.streams.reference
    amplitude, free = fit_events(reference, learned, events, events.pulses, of)[:2]
    rows = np.flatnonzero(np.isfinite(amplitude) & np.isfinite(events.given_shifts))
    alike = Weights(rows, np.ones(len(rows)), np.zeros(len(rows)))
    average = average_of(reference, learned, events, events.pulses, alike).as_cut if len(rows) else events.template
    return shifts_at_given_times(events.given_shifts, amplitude, free, of, average, events.max_shift)


def measure(fits: Fits, of: ExactFilter, average: Average | None, noise: Sliceable, windows: np.ndarray) -> Measurement:
    """Join the rows of ``fit_events`` with what the filter makes of the noise ``windows``."""
    amplitude, shift, chi2, sharpness, level, scatter = fits
    starts, room = windows.T
    paper_filter = OptimalFilter.from_psd(of.template, of.psd, of.fs, len(starts))
    sliding, paper_sliding = slid(noise, np.stack([of.kernel, paper_filter.kernel]), starts, room + 1)
    noise_amplitude = np.empty(len(starts))
    spectra = np.empty((len(starts), len(of.psd)), np.float32)
    for rows, values in batches(noise, starts, of.length):
        noise_amplitude[rows] = of.penalty * of.amplitude(values)
        spectra[rows] = of.weighted_powers(values) * of.resolution**2
    spectra /= spectra.mean(0).clip(np.finfo(np.float32).tiny)
    return Measurement(
        filter=of,
        average=None if average is None else average.aligned,
        amplitude=amplitude,
        shift=shift,
        chi2=chi2,
        noise_amplitude=noise_amplitude,
        noise_spectra=spectra,
        sliding=sliding,
        corrected=amplitude,
        baseline=level,
        pretrigger_rms=scatter,
        sharpness=sharpness,
        paper_filter=paper_filter,
        paper_sliding=paper_sliding,
    )
