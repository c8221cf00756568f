"""Pulse shapes: from time constants, or as the aligned average of measured pulses."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchdenoise.errors import InputError, positive
from torchdenoise.spectral.framing import Framing

PRETRIGGER = 0.25
# A top is flat if its highest sample comes this many times later than the first one above this share of it.
FLAT_TOP_RISES, TOP = 3, 0.97


def pulse_shape(fs: float, length: float, rise: float, decay: float, pretrigger: float = PRETRIGGER) -> np.ndarray:
    """Return the pulse ``exp(−t/decay) − exp(−t/rise)`` with a peak of 1, from ``pretrigger × length`` seconds on."""
    samples = Framing.from_seconds(positive("template.length", length, "seconds"), fs).length
    if not positive("template.rise", rise, "seconds") < positive("template.decay", decay, "seconds"):
        raise InputError(f"template.rise={rise} must be shorter than template.decay={decay}.")
    t = np.maximum(np.arange(samples) - round(pretrigger * samples), 0) / fs
    shape = np.exp(-t / decay) - np.exp(-t / rise)
    if not shape.max() > 0:
        raise InputError(f"template.decay={decay} s is too short to sample at {fs:g} Hz. Give it in seconds.")
    return shape / shape.max()


@dataclass(frozen=True)
class Landmarks:
    """Of a pulse, in samples. ``decay`` is the time from its peak down to 1/e of it."""

    onset: int
    peak: int
    decay: int

    @classmethod
    def of(cls, template: np.ndarray, level: float | None = None) -> Landmarks:
        """``level`` is the baseline, if the template has too few samples before the pulse to tell it."""
        shape = template - (baseline(template) if level is None else level)
        peak = int(np.abs(shape).argmax())
        shape = shape / shape[peak]
        below = np.flatnonzero(shape[:peak] < 0.02)
        onset = int(below[-1]) if len(below) else 0
        risen = onset + int(np.argmax(shape[onset:] > TOP))
        # On a flat top, the highest sample is only noise.
        peak = risen if peak - onset > FLAT_TOP_RISES * (risen - onset + 1) else peak
        fallen = np.flatnonzero(shape[peak:] < 1 / math.e)
        return cls(onset, peak, max(1, int(fallen[0]) if len(fallen) else len(shape) - peak))

    @property
    def rise(self) -> int:
        return max(1, self.peak - self.onset)

    def extent(self, significance: np.ndarray) -> np.ndarray:
        """Samples after the onset until a pulse of this many σ has sunk into the noise."""
        return (self.peak - self.onset + 1.3 * self.decay * (1 + np.log(np.abs(significance).clip(1)))).astype(int)


def baseline(events: np.ndarray) -> Any:
    """The level before the pulse. A pulse that starts at once is measured from its first sample."""
    head = events[..., : max(1, events.shape[-1] // 8)]
    if events.ndim == 1 and np.ptp(head) > 0.5 * np.ptp(events):
        return events[:1]
    return head.mean(-1, keepdims=True)


def advance(events: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Move each event earlier by a fraction of a sample or more."""
    length = events.shape[-1]
    # Without the line between its ends, an event has no step to ring from.
    slope = (events[:, -1:] - events[:, :1]) / (length - 1)
    phase = np.exp(2j * np.pi * np.fft.rfftfreq(length) * samples[:, None])
    moved = np.fft.irfft(np.fft.rfft(events - slope * np.arange(length)) * phase, length)
    return moved + slope * (np.arange(length) + samples[:, None])


def weighted_sum(events: np.ndarray, amplitudes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """``Σ aᵢ·eventᵢ``, aligned. Over ``Σ aᵢ²`` it is the least-squares shape of a pulse of amplitude 1."""
    return amplitudes @ advance(events - baseline(events), shifts)


def average_pulse(events: ArrayLike, align: bool = True) -> np.ndarray:
    """Return the average of ``[event, samples]``, aligned to a fraction of a sample, with a peak of +1 or −1."""
    events = np.asarray(events, dtype=float)
    if events.ndim != 2 or not len(events := events[np.isfinite(events).all(-1)]):
        raise InputError("An average pulse needs [events, samples], with at least one event without NaN.")
    events = events - baseline(events)
    shape, length = np.median(events, axis=0), events.shape[-1]
    if not shape.any():
        raise InputError("The events hold no common pulse. Give events that were triggered on pulses.")
    for _ in range(2):
        trace = np.fft.irfft(np.fft.rfft(events) * np.fft.rfft(shape).conj(), length)
        rows, best = np.arange(len(events)), trace.argmax(-1) * align
        before, peak, after = (trace[rows, (best + step) % length] for step in (-1, 0, 1))
        fraction = np.divide(
            before - after, 2 * (before - 2 * peak + after), out=0 * peak, where=before + after < 2 * peak
        )
        shifts = ((best + length // 2) % length - length // 2 + fraction) * align
        amplitudes = peak / (shape @ shape)
        misfit = (advance(events, shifts) - amplitudes[:, None] * shape).std(-1)
        good = misfit <= 3 * np.median(misfit)
        shape = weighted_sum(events[good], amplitudes[good], shifts[good])
    return shape / np.abs(shape).max()


def continued(template: np.ndarray, length: int) -> np.ndarray:
    """Return the template with ``length`` more samples, in which its tail goes on decaying as it did at its end."""
    marks, level = Landmarks.of(template), baseline(template)
    shape = template - level
    part = max(1, (len(shape) - marks.peak) // 8)
    before, last = shape[-2 * part : -part].mean(), shape[-part:].mean()
    is_decaying = 0 < last * before < before**2
    decay = min(part / math.log(before / last), len(shape)) if is_decaying else marks.decay
    # The last sample alone may be noise, but a mean would put a step into a clean tail.
    is_smooth = np.ptp(np.sign(np.diff(shape[-part - 2 :]))) == 0
    end = shape[-1] if is_smooth else last * math.exp(-part / (2 * decay))
    return np.concatenate([template, level + end * np.exp(-np.arange(1, length + 1) / decay)])


def moved(template: np.ndarray, length: int, onset: int) -> np.ndarray:
    """Return ``length`` samples of the template, with the pulse's onset at the sample ``onset``."""
    first = length + Landmarks.of(template).onset - onset
    return np.concatenate([np.full(length, baseline(template)), continued(template, length)])[first : first + length]


def lengthened(template: np.ndarray, length: int) -> np.ndarray:
    """Return the template for events of another length, with the usual share of it before the pulse."""
    return template if length == len(template) else moved(template, length, round(PRETRIGGER * length))
