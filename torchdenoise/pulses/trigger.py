"""Finding pulses: a threshold on the optimally filtered stream, or an external trigger."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torchdenoise.errors import InputError, positive
from torchdenoise.progress import tracked
from torchdenoise.pulses.events import robust_spread
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.pulses.template import Landmarks
from torchdenoise.sources import Sliceable, as_floats, evenly
from torchdenoise.spectral.convolution import convolve

CHUNK = 2**21
# Real pulses differ from the template, so their side lobes may exceed the template's by this share.
MISMATCH = 0.03


@dataclass(frozen=True)
class Triggers:
    """``sample`` is where each pulse starts. ``sigma`` is the filtered stream's own noise."""

    sample: np.ndarray
    amplitude: np.ndarray
    sigma: float
    fs: float

    @property
    def time(self) -> np.ndarray:
        return self.sample / self.fs


def filtered(stream: Sliceable, kernel: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The amplitude of an event at each start from ``start`` to ``stop``. NaN if it holds a missing sample."""
    low, high = max(start, 0), min(stop + len(kernel) - 1, len(stream))
    samples = as_floats(stream[low:high])
    holes = ~np.isfinite(samples)
    samples = np.where(holes, 0, samples - (np.median(samples[~holes][:4096]) if not holes.all() else 0))
    # Mirrored ends let a pulse near the end of the data be found, though not measured.
    padding = low - start, stop + len(kernel) - 1 - high
    samples, holes = np.pad(samples, padding, mode="symmetric"), np.pad(holes, padding)
    trace = convolve(torch.from_numpy(samples)[None], torch.from_numpy(kernel[::-1].copy())[None])[0].numpy()
    if holes.any():
        count = np.concatenate([[0], np.cumsum(holes)])
        trace[count[len(kernel) :] > count[: -len(kernel)]] = np.nan
    return trace


def threshold_trigger(
    stream: Sliceable, optimal_filter: OptimalFilter, threshold: float = 6.0, polarity: int = 0
) -> Triggers:
    """Pulses above ``threshold`` σ. ``polarity`` is 1 or −1 for the template's sign or the opposite, 0 for both."""
    from scipy.signal import find_peaks

    positive("trigger.threshold", threshold, "σ")
    kernel, length = optimal_filter.kernel, optimal_filter.length
    if np.ndim(stream[:1]) != 1 or len(stream) < length:
        raise InputError(
            f"The trigger needs one continuous channel, at least as long as the template ({length} samples)."
        )
    marks = Landmarks.of(optimal_filter.template)
    first, last = -marks.onset, len(stream) - marks.peak
    probes = evenly(np.arange(0, len(stream) - length + 1, 8 * length), 16)
    noise = np.concatenate(
        [filtered(stream, kernel, at, min(at + 8 * length, len(stream) - length + 1)) for at in probes.tolist()]
    )
    sigma = float(np.fmax(robust_spread(noise[np.isfinite(noise)]), optimal_filter.resolution))
    found = []
    for start in tracked(range(first, last, CHUNK), "Triggering"):
        trace = np.nan_to_num(filtered(stream, kernel, start - 1, min(last, start + CHUNK) + 1))
        peaks = find_peaks(np.abs(trace), height=threshold * sigma)[0]
        found.append(np.stack([peaks + start - 1, trace[peaks]]))
    position, amplitude = np.concatenate(found, axis=1)
    keep = _without_side_lobes(
        position.astype(np.int64), np.abs(amplitude), _envelope(optimal_filter), threshold * sigma
    )
    keep &= amplitude * polarity >= 0
    return Triggers(position[keep].astype(np.int64) + marks.onset, amplitude[keep], sigma, optimal_filter.fs)


def _envelope(optimal_filter: OptimalFilter) -> np.ndarray:
    """An upper bound on the filtered template at each distance from its peak."""
    template, length = optimal_filter.template, optimal_filter.length
    # The pulse goes on after the template ends.
    tail = (template[-1] - template[0]) * np.exp(-np.arange(1, 2 * length + 1) / Landmarks.of(template).decay)
    pulse = np.concatenate([np.zeros(2 * length), template - template[0], tail])
    response = np.abs(filtered(pulse, optimal_filter.kernel, 0, 4 * length + 1))
    either_side = np.maximum(response[2 * length :], response[2 * length :: -1])
    bound = np.maximum.accumulate(either_side[::-1])[::-1]
    return 1.3 * bound + MISMATCH * (np.arange(len(bound)) < length) + 1e-3


def _without_side_lobes(position: np.ndarray, height: np.ndarray, envelope: np.ndarray, floor: float) -> np.ndarray:
    """From the largest down, keep the peaks that the larger ones nearby cannot account for."""
    keep, explained = np.zeros(len(position), dtype=bool), np.zeros(len(position))
    low, high = (np.searchsorted(position, position + side * (len(envelope) - 1)) for side in (-1, 1))
    for index in np.argsort(-height).tolist():
        if height[index] >= floor + explained[index]:
            keep[index], near = True, slice(low[index], high[index])
            explained[near] += height[index] * envelope[np.abs(position[near] - position[index])]
    return keep


def external_trigger(channel: Sliceable, fs: float, level: float | None = None) -> np.ndarray:
    """Seconds at which a trigger channel leaves its resting level, upwards or downwards."""
    spans = range(0, len(channel), CHUNK)
    extremes = np.array(
        [np.nanpercentile(np.asarray(channel[a : a + CHUNK], dtype=float), [0, 50, 100]) for a in spans]
    )
    rest, low, high = np.nanmedian(extremes[:, 1]), np.nanmin(extremes[:, 0]), np.nanmax(extremes[:, 2])
    level = (rest + (high if high - rest >= rest - low else low)) / 2 if level is None else level
    edges, was_on = [], False
    for start in spans:
        swing = (np.asarray(channel[start : start + CHUNK], dtype=float) - rest) / ((level - rest) or np.inf)
        # It must fall halfway back before it fires again, so that noise on an edge does not count twice.
        decided = np.flatnonzero((swing >= 1) | (swing < 0.5))
        on = np.concatenate([[was_on], swing[decided] >= 1])
        edges.append(start + decided[on[1:] & ~on[:-1]])
        was_on = bool(on[-1])
    return np.concatenate(edges) / positive("fs", fs, "Hz")
