"""The noise's metric as causal filters: after them, noise is white with unit variance and has no baseline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import solve_toeplitz

from torchdenoise.sources import Span, evenly
from torchdenoise.spectral.burg import burg, prediction_taps
from torchdenoise.spectral.convolution import convolve
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing
from torchdenoise.spectral.robust import loud_windows, octave_powers

# Levinson's recursion costs the square of this.
MAX_ORDER = 2**13
WINDOW_ORDERS, SAMPLES_PER_TAP = 4, 32
# With the most, the error of the filter adds 0.1% to the noise power.
MIN_WINDOWS, MAX_WINDOWS = 15, 256
SPECTRUM_SAMPLES = 2**21
# Even a faint pulse would bend the filter, so windows count as loud sooner here than elsewhere. The padded spectra
# need more bins in their lowest octave for that.
LOUD, FIRST_OCTAVE = 2.0, 16
# A line that is this many times the median of a record's spectrum hides the noise beside it from a tapered window.
LEAKING_RANGE = 10.0


def causal(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Each row of ``x`` through an FIR filter that starts at rest."""
    padded = torch.nn.functional.pad(torch.from_numpy(np.atleast_2d(x)), (len(taps) - 1, 0))
    return convolve(padded, torch.from_numpy(taps)[None]).numpy().reshape(x.shape)


def filter_levels(good: np.ndarray, top: int) -> np.ndarray:
    """Which filter each sample gets: the longest that reaches back to no hole. -1 where there is none."""
    rung = np.where(good, np.int8(top), np.int8(-1))
    ramp = np.repeat(np.arange(-1, top, dtype=np.int8), [1, *(2 ** np.arange(top))])
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False))
    for start, stop in zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True):
        rung[start : min(stop, start + len(ramp))] = ramp[: stop - start]
    return rung


@dataclass(frozen=True)
class Whitener:
    """Prediction-error filters of order 1, 2, 4 and so on, each with taps that sum to zero.

    The short ones serve the first samples after a gap, so that no data are lost there.
    """

    filters: tuple[np.ndarray, ...]

    @property
    def order(self) -> int:
        return len(self.filters[-1]) - 1

    @classmethod
    def from_differences(cls, spectrum: np.ndarray, order: int) -> Whitener:
        """From the mean ``|X|²`` per sample of the noise's first differences."""
        lags = np.fft.irfft(spectrum)
        lags[0] = lags[0] * (1 + 1e-12) or 1.0
        filters = []
        for count in (2**level for level in range(int(order).bit_length())):
            taps = solve_toeplitz(lags[:count] / lags[0], np.eye(1, count)[0])
            filters.append(np.convolve(taps / np.sqrt(taps[0] * lags[0]), [1, -1]))
        return cls(tuple(filters))

    @classmethod
    def from_records(cls, differences: np.ndarray, order: int) -> Whitener:
        """From the first differences of records, by Burg's method. A taper would smear a line over their whole band."""
        scale = np.abs(differences).max()
        reflection, powers = burg(list(differences / scale), order)
        powers = np.r_[np.mean((differences / scale) ** 2), powers].clip(np.finfo(float).eps ** 2)
        orders = (2**level - 1 for level in range(int(order).bit_length()))
        filters = (prediction_taps(reflection[:count]) / (scale * np.sqrt(powers[count])) for count in orders)
        return cls(tuple(np.convolve(taps, [1, -1]) for taps in filters))

    @classmethod
    def from_psd(cls, psd: np.ndarray, fs: float, order: int) -> Whitener:
        """From a one-sided PSD. Bins without a value are filled in from their neighbours."""
        bins = np.arange(len(psd))
        known = np.isfinite(psd) & (psd > 0) & (bins > 0)
        filled = np.interp(bins, bins[known], psd[known])
        differences = filled * fs / 2 * (2 * np.sin(np.pi / 2 * bins / bins[-1])) ** 2
        return cls.from_differences(differences, max(1, min(order, MAX_ORDER, len(psd) // 2)))

    @classmethod
    def of(cls, noise: np.ndarray, segments: Sequence[Span], order: int) -> Whitener | None:
        """From the calmer windows of ``noise``, at up to ``order``. None if it has too few samples."""
        holes = np.flatnonzero(~np.isfinite(noise))
        order = min(int(order), MAX_ORDER, (len(noise) - len(holes)) // SAMPLES_PER_TAP)
        # A window of differences takes one sample more.
        longest = max(stop - start for start, stop in segments) - 1
        length = min(WINDOW_ORDERS * order, longest)
        while length >= MIN_WINDOW_SAMPLES:
            starts = Framing(length, 1.0).starts((start, stop - 1) for start, stop in segments)
            starts = starts[np.searchsorted(holes, starts) == np.searchsorted(holes, starts + length + 1)]
            if len(starts) >= MIN_WINDOWS:
                starts = evenly(starts, max(4 * MIN_WINDOWS, min(MAX_WINDOWS, SPECTRUM_SAMPLES // length)))
                frames = np.diff(sliding_window_view(noise, length + 1)[starts])
                spectra = _padded_spectra(frames)
                is_calm = ~loud_windows(octave_powers(spectra, FIRST_OCTAVE), LOUD)
                # Data without noise still need a metric.
                is_calm |= not spectra[is_calm].any()
                spectrum = spectra[is_calm].mean(0)
                are_records = longest < MIN_WINDOWS * length < len(noise)
                if are_records and spectrum.max() > LEAKING_RANGE * np.median(spectrum) > 0:
                    return cls.from_records(frames[is_calm], min(order, length - length // 4))
                return cls.from_differences(spectrum, min(order, length))
            length //= 2
        return None

    def in_full(self, x: np.ndarray) -> np.ndarray:
        """Rows that lie in unbroken data, with the ``order`` samples that they ring on for."""
        length = x.shape[-1] + self.order
        size = fft.next_fast_len(length, real=True)
        return fft.irfft(fft.rfft(x, size) * fft.rfft(self.filters[-1], size), size)[..., :length]


def _padded_spectra(frames: np.ndarray) -> np.ndarray:
    length = frames.shape[-1]
    # The differences have no mean to remove, but a drift gives them one, and that is noise too.
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    # Padded, so that the autocorrelation does not wrap round.
    spectra = fft.rfft(frames * (window / np.linalg.norm(window)), 2 * fft.next_fast_len(length, real=True))
    return np.asarray(spectra.real**2 + spectra.imag**2)
