"""One method's results: its events' amplitudes, and what its optimal filter makes of the noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.energy.causes import Conditions
from torchdenoise.pulses.cutting import batches
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.judging import Judged
from torchdenoise.pulses.noise_windows import slid
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.sources import Sliceable


@dataclass(frozen=True)
class Fits:
    """What the fit says of each event.

    Attributes:
        amplitude_error: The σ of the amplitude, with the event's pile-up and the noise at its time.
        shift: The seconds by which the pulse is later than the template.
        chi2, degrees_of_freedom: Of the samples from before the rise to two pulse widths after it.
        baseline, pretrigger_rms: The level before the pulse and the scatter about it, without other pulses.
        tail: The height of earlier pulses under it.
    """

    amplitude: np.ndarray
    amplitude_error: np.ndarray
    shift: np.ndarray
    chi2: np.ndarray
    degrees_of_freedom: np.ndarray
    baseline: np.ndarray
    pretrigger_rms: np.ndarray
    tail: np.ndarray

    @staticmethod
    def of(events: Events, judged: Judged, fs: float, delay: float = 0.0) -> Fits:
        """``delay`` is taken off the times, in samples."""
        own = events[judged.own]
        rows = own.rows
        # A pulse that was fitted with a shape of its own has missed the usual one by that much more.
        chi2 = rows["seen"] + rows["excess"] / rows["variance"] + rows["unlike"] * (rows["freedom"] > 0)
        return Fits(
            amplitude=judged.amplitudes(events),
            amplitude_error=np.maximum(own.error, judged.least_error),
            shift=(own.onsets - delay - judged.starts - judged.onset) / fs,
            chi2=chi2,
            degrees_of_freedom=(rows["seen"] - 2).clip(0),
            baseline=rows["baseline"],
            pretrigger_rms=rows["pretrigger_rms"],
            tail=rows["tail"],
        )


@dataclass(frozen=True)
class Measurement(Fits):
    """The ``Fits`` of one method, with its ``filter`` and its ``average`` pulse if there are pulses.

    Attributes:
        corrected: The amplitude after the corrections for drift.
        noise_amplitude: Per noise window, scaled to what noise that the filter has not seen would give.
        noise_spectra: Each noise window's spectrum as the filter weights it, over the mean of all windows.
        sliding: ``[window, 2]``: the sum of squared amplitudes as each window slides on, and how many there are.
        paper_filter, paper_sliding: The paper's filter for the same pulse and noise, and ``sliding`` through it.
    """

    filter: ExactFilter
    average: np.ndarray | None
    corrected: np.ndarray
    noise_amplitude: np.ndarray
    noise_spectra: np.ndarray
    sliding: np.ndarray
    paper_filter: OptimalFilter
    paper_sliding: np.ndarray


def conditions_of(fits: Fits, judged: Judged, fs: float) -> Conditions:
    """Return what each event's gain may depend on."""
    phase = np.where(judged.is_particle, fits.shift * fs, np.nan)
    return Conditions(fits.baseline, fits.tail, 1.0 * judged.starts + judged.onset, phase)


def measure(
    fits: Fits, of: ExactFilter, average: np.ndarray | None, noise: Sliceable, windows: np.ndarray
) -> Measurement:
    """Join the fits with what the filter makes of the noise ``windows``."""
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
        **vars(fits),
        filter=of,
        average=average,
        corrected=fits.amplitude,
        noise_amplitude=noise_amplitude,
        noise_spectra=spectra,
        sliding=sliding,
        paper_filter=paper_filter,
        paper_sliding=paper_sliding,
    )
