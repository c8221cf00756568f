"""Choosing windows that hold only noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import fft

from torchdenoise.pulses.cutting import batches
from torchdenoise.quality.dropouts import dropout_spans
from torchdenoise.quality.spans import merged, without_spans
from torchdenoise.sources import Sliceable, Span, as_floats
from torchdenoise.spectral.convolution import convolve
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.robust import robust_spread
from torchdenoise.threads import threaded

# In the logarithm of a window's RMS, no spread counts as smaller than this.
LEAST_SPREAD = 0.02
# Steady lines that beat give the RMS a few separate values, which a robust σ takes for outliers. So the spread is also
# at least the quantile that lies one σ up, as far as such beats can explain that.
ONE_SIGMA, MOST_BEATING = 0.84, 0.1


def free_windows(segments: Sequence[Span], occupied: np.ndarray, length: int, hop: int | None = None) -> np.ndarray:
    """Starts of windows, by default side by side, that touch none of the ``occupied`` spans, ``[span, 2]``."""
    lows, highs = without_spans(np.array(segments, dtype=np.int64).reshape(-1, 2), occupied.astype(np.int64)).T
    counts = ((highs - lows - length) // (hop or length) + 1).clip(0)
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.asarray(np.repeat(lows, counts) + places * (hop or length))


def rms_excess(stream: Any, starts: np.ndarray, length: int) -> np.ndarray:
    """How far each window's RMS lies above the usual, in robust σ of its logarithm. Infinite with NaN."""
    rms = np.concatenate([np.zeros(0), *(events.std(-1) for _, events in batches(stream, starts, length))])
    good = np.isfinite(rms)
    if not good.any() or not np.median(rms[good]) > 0:
        return np.where(good, 0.0, np.inf)
    logs = np.log(np.maximum(rms / np.median(rms[good]), 1e-9))
    beating = min(np.quantile(logs[good], ONE_SIGMA), MOST_BEATING)
    return np.where(good, logs / max(robust_spread(logs[good]), beating, LEAST_SPREAD), np.inf)


def quiet(
    starts: np.ndarray,
    length: int,
    versions: Sequence[Any],
    sensors: Sequence[Any],
    cut: float,
    sensor_cut: float | None,
) -> np.ndarray:
    """Windows that pass the RMS cuts.

    ``versions`` are one target as each method leaves it. A window goes only if it is loud in all of them, so
    the cut can hide neither what a method removes nor the harm that it does.
    """
    excess = np.stack(list(threaded(lambda version: rms_excess(version, starts, length), versions)))
    keep = (excess.min(0) <= cut) & np.isfinite(excess).all(0)
    for sensor in sensors if sensor_cut is not None else ():
        keep &= rms_excess(sensor, starts, length) <= sensor_cut
    return starts[keep]


def noise_windows(
    target: Sliceable,
    fs: float,
    length: float,
    pulse_times: Sequence[float] = (),
    aux: ArrayLike | None = None,
    rms_cut: float = 5.0,
    sensor_cut: float | None = 5.0,
) -> np.ndarray:
    """Return the first sample of each window of ``length`` seconds that is free of pulses.

    One window's length after each pulse is left out, as are dropouts and windows whose RMS, in the target or any of
    ``aux`` ``[sensor, samples]``, is more than the cut above the usual, in robust σ.
    """
    samples = Framing.from_seconds(length, fs).length
    occupied = np.round(np.asarray(pulse_times, dtype=float)[:, None] * fs + [-0.05 * samples, samples]).astype(
        np.int64
    )
    whole = [(0, len(target))]
    starts = free_windows(whole, merged(np.concatenate([occupied, dropout_spans(target, whole)])), samples)
    return quiet(starts, samples, [target], [] if aux is None else list(np.atleast_2d(aux)), rms_cut, sensor_cut)


def joined(starts: np.ndarray, length: int) -> list[Span]:
    """The spans that overlapping windows cover together."""
    groups = np.split(starts, np.flatnonzero(np.diff(starts) >= length) + 1)
    return [(int(group[0]), int(group[-1]) + length) for group in groups if len(group)]


def filtered(stream: Sliceable, kernel: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The amplitude of an event at each start from ``start`` to ``stop``. NaN if it holds a missing sample."""
    samples = as_floats(stream[start : stop + len(kernel) - 1])
    holes = ~np.isfinite(samples)
    samples = np.where(holes, 0, samples - samples[holes.argmin()])
    trace = convolve(torch.from_numpy(samples)[None], torch.from_numpy(kernel[::-1].copy())[None])[0].numpy()
    if holes.any():
        count = np.concatenate([[0], np.cumsum(holes)])
        trace[count[len(kernel) :] > count[: -len(kernel)]] = np.nan
    return trace


def slid(stream: Sliceable, kernel: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return ``[window, 2]``: over ``counts`` starts from each on, the sum of squared amplitudes and their number.

    Several kernels, ``[kernel, samples]``, give ``[kernel, window, 2]``.
    """
    length, most = kernel.shape[-1], int(counts.max(initial=1))
    size = fft.next_fast_len(length + most - 1, real=True)
    responses = fft.rfft(np.atleast_2d(kernel), size).conj()
    sums = np.zeros((len(responses), len(starts), 2))
    for rows, spans in batches(stream, starts, length + most - 1):
        unused = ~np.isfinite(spans) | (np.arange(spans.shape[1]) >= counts[rows, None] + length - 1)
        spans -= spans[np.arange(len(spans)), unused.argmin(1), None]
        spans[unused] = 0
        valid = np.ones((len(spans), most), dtype=bool)
        touched = np.flatnonzero(unused.any(1))
        holes = np.pad(unused[touched].cumsum(1), ((0, 0), (1, 0)))
        valid[touched] = holes[:, length:] == holes[:, :most]
        spectra = fft.rfft(spans, size)
        for own, response in zip(sums, responses, strict=True):
            traces = fft.irfft(spectra * response, size)[:, :most]
            traces[~valid] = 0
            own[rows] = np.c_[np.einsum("ij,ij->i", traces, traces), valid.sum(1)]
    return sums if kernel.ndim > 1 else sums[0]
