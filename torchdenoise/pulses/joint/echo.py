"""Whether another channel answers a detector's pulses, and with what delay."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.noise_fit import noise_of
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import sigma_about_zero

# In pulse widths: the answer may begin this far from the onset, and is followed for this long.
FURTHEST, FOLLOWED = 2, 3
# At least and at most so many events are looked at, in so many samples at most.
FEWEST_EVENTS, MOST_EVENTS, LOOKED_SAMPLES = 6, 1024, 2**20
# A short model of the noise, from so many samples, is enough to find an onset.
ORDER, NOISE_SAMPLES = 64, 2**16
# The trial pulses rise in this share of their decay time.
RISE_SHARE = 1 / 6
# In σ: the most that one event can count, so that a few chance hits decide nothing, and what all must reach together.
MOST_VOTE, CLEAR = 3.0, 5.5
# Noise alone gives no more than this mean square, though its model is only rough.
LOUDEST = 1.5


@dataclass(frozen=True)
class Echo:
    """The ``delay`` is in samples, and right to a part of the answer's rise.

    Attributes:
        is_usual: Whether most events have it, as in one crystal, and not only the few that hit two crystals.
    """

    delay: float
    is_usual: bool


def plain_pulses(events: Events) -> Events:
    """Return the whole pulses that their shape fits."""
    return events[events.is_pulse & events.is_inside & ~events.is_poor]


def looked_at(width: int) -> tuple[int, int]:
    """Return how many samples before an onset are needed, and how many in all."""
    return ORDER + FURTHEST * width, ORDER + (2 * FURTHEST + FOLLOWED) * width


def evidence(votes: np.ndarray) -> np.ndarray:
    """Return how many σ the ``[event, ...]`` show together: by their mean, or if their signs differ by their size."""
    return np.asarray(np.maximum(np.abs(votes.mean(0)), ((votes**2).mean(0) - LOUDEST) / 2) * np.sqrt(len(votes)))


def echo_in(trace: Trace, onsets: np.ndarray, width: int) -> Echo | None:
    """Try pulses of all lengths at all delays from these ``onsets``. Return None if the channel shows none."""
    before, length = looked_at(width)
    onsets = evenly(onsets, int(np.clip(LOOKED_SAMPLES // length, 1, MOST_EVENTS)))
    sample = trace.sample(NOISE_SAMPLES).spaced(1)[0]
    if len(onsets) < FEWEST_EVENTS or not np.nan_to_num(np.diff(sample)).any():
        return None
    starts = np.round(onsets).astype(np.int64) - before
    limits = trace.limits[(np.searchsorted(trace.limits[:, 0], onsets, "right") - 1).clip(0)]
    samples = starts[:, None] + np.arange(length)
    windows = np.where(
        (samples >= limits[:, :1]) & (samples < limits[:, 1:]), cut(trace.channels[0], starts, length), np.nan
    )
    size = fft.next_fast_len(2 * length, real=True)
    whitening = fft.rfft(noise_of(sample, ORDER, np.zeros(1)).filter[0], size)
    white = fft.irfft(fft.rfft(np.nan_to_num(np.diff(windows, prepend=np.nan)), size) * whitening, size)[:, :length]
    # The filter has not settled just after a hole or the start of a record, and all records would agree on that.
    white[np.cumsum(np.isfinite(windows), axis=1) <= min(ORDER, width // 2)] = 0
    spectra = fft.rfft(white * np.isfinite(windows), size)

    best, echo = CLEAR, None
    for decay in np.geomspace(1, 2 * width, 1 + (2 * width).bit_length()):
        since = np.arange(FOLLOWED * width + 1)
        pulse = np.exp(-since / decay) - np.exp(-since / (RISE_SHARE * decay))
        kernel = fft.irfft(fft.rfft(np.diff(pulse, prepend=0), size) * whitening, size)[: len(since)]
        scores = fft.irfft(spectra * fft.rfft(kernel / np.linalg.norm(kernel), size).conj(), size)
        scores = scores[:, ORDER : before + FURTHEST * width]
        # Pulses at other times make the noise's model far too loud.
        scores /= sigma_about_zero(scores[scores != 0]) or 1
        votes = scores / (np.abs(scores).max(1, keepdims=True) / MOST_VOTE).clip(1)
        total = evidence(votes)
        if total[lag := int(total.argmax())] > best:
            best = total[lag]
            is_usual = abs(np.median(votes[:, lag])) > np.abs(votes[:, lag].mean()) / 2
            echo = Echo(float(ORDER + lag - before), bool(is_usual))
    return echo
