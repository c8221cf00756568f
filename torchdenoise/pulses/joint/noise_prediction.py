"""Predicting a channel's noise from other channels, so that its pulses can be fitted in less noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from torchdenoise.sources import Span
from torchdenoise.spectral.convolution import centred_taps, mix
from torchdenoise.spectral.cross_spectra import CrossSpectra, auto_spectra, cross_spectra
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, window_spectra
from torchdenoise.spectral.robust import loud_windows, octave_powers
from torchdenoise.spectral.smoothing import Pyramid, independent_bins, taper
from torchdenoise.spectral.solve import RANK_TOLERANCE

# The filters span this many pulse widths, if the data hold that many windows.
WIDTHS, MIN_WINDOWS = 12, 32
# Bins are pooled until each weight rests on this many values, which adds its inverse to the noise power.
VALUES_PER_WEIGHT = 25


def prediction_length(width: int, segments: Sequence[Span]) -> int:
    lengths = [stop - start for start, stop in segments]
    return max(MIN_WINDOW_SAMPLES, min(WIDTHS * width, max(lengths) // 4, 2 * sum(lengths) // MIN_WINDOWS) // 2 * 2)


def _calm_spectra(noise: np.ndarray, segments: Sequence[Span], length: int) -> torch.Tensor:
    """``[channel, window, frequency]``, of the windows that are whole and ordinary in all channels."""
    index = Framing(length, 1.0).starts(segments)[:, None] + np.arange(length)
    frames = noise[:, index[np.isfinite(noise).all(0)[index].all(1)]]
    if not frames.size:
        return torch.zeros(len(noise), 0, length // 2 + 1, dtype=torch.complex128)
    spectra = window_spectra(torch.from_numpy(frames))
    is_loud = loud_windows(octave_powers(power(spectra).numpy())).any(0)
    return spectra[:, torch.from_numpy(~is_loud)]


def sums_among(noise: np.ndarray, segments: Sequence[Span], length: int) -> CrossSpectra:
    spectra = _calm_spectra(noise, segments, length)
    return cross_spectra(spectra, spectra[:0])


def predicting_taps(sums: CrossSpectra, channel: int) -> np.ndarray:
    """``[channel, taps]`` that predict one channel from the others. Its own row is zero."""
    count, length = sums.xx.shape[0], 2 * (sums.xx.shape[-1] - 1)
    others, taps = [row for row in range(count) if row != channel], np.zeros((count, length))
    if not others or not sums.windows:
        return taps
    g_xx = sums.xx[others][:, others]
    pyramid = Pyramid(g_xx, sums.windows, RANK_TOLERANCE[torch.float32])
    for level, z, node_yy in pyramid.levels(sums.xx[others, channel][None], auto_spectra(sums.xx)[channel][None]):
        if sums.windows * independent_bins(level) >= VALUES_PER_WEIGHT * len(others) or level == pyramid.top:
            h = taper(pyramid.pruned(level, z, node_yy)[0], auto_spectra(g_xx), length, torch.zeros(len(others)))
            break
    taps[others] = centred_taps(h, length).numpy()
    return taps


def taps_without_baseline(sums: CrossSpectra, channel: int) -> np.ndarray:
    """The same, where the channels' baselines are arbitrary and must predict nothing."""
    taps = predicting_taps(sums, channel)
    window = np.hanning(taps.shape[-1])
    return np.asarray(taps - taps.sum(1, keepdims=True) * window / window.sum())


def through(taps: np.ndarray, signals: np.ndarray, future: int) -> np.ndarray:
    """``[..., channel, samples]`` filtered and summed, with holes bridged and the ends held.

    The first ``future`` of the ``[channel, taps]`` look ahead.
    """
    used = np.flatnonzero(taps.any(1))
    if not len(used):
        return np.zeros((*signals.shape[:-2], signals.shape[-1]))
    x = np.ascontiguousarray(signals[..., used, :], dtype=float)
    for row in x.reshape(-1, x.shape[-1]) if not np.isfinite(x).all() else ():
        good = np.isfinite(row)
        row[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), row[good]) if good.any() else 0
    padding = [(0, 0)] * (x.ndim - 1) + [(taps.shape[-1] - 1 - future, future)]
    return mix(torch.from_numpy(np.pad(x, padding, "edge")), torch.from_numpy(taps[used])[None])[..., 0, :].numpy()
