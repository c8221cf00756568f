"""A first template, for data whose pulse shape nobody has given."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.pulses.events import cut, robust_spread
from torchdenoise.pulses.optimal_filter import OptimalFilter, periodograms
from torchdenoise.pulses.template import PRETRIGGER, Landmarks, average_pulse, baseline, pulse_shape
from torchdenoise.pulses.trigger import threshold_trigger
from torchdenoise.sources import evenly

MIN_PULSES = 3
THRESHOLD = 8.0
LONGEST = 2**14
SEARCHED_SAMPLES = 2**23
AVERAGED_SAMPLES = 2**23


def robust_filter(stream: Any, template: np.ndarray, fs: float) -> OptimalFilter:
    """An optimal filter from the quieter windows of a stream that still has its pulses."""
    length = len(template)
    events = cut(stream, evenly(np.arange(0, len(stream) - length + 1, length), max(64, 2**22 // length)), length)
    events = events[np.isfinite(events).all(-1)]
    if len(events) < 4:
        raise InputError(
            f"The data hold only {len(events)} whole windows of {length / fs:g} s. Use a shorter template.length."
        )
    spectra = periodograms(torch.from_numpy(events), fs).numpy()[:, 1:]
    typical = np.quantile(spectra, 0.3, axis=0)
    relative = np.divide(spectra, typical, out=np.zeros_like(spectra), where=typical > 0)
    # Pulses raise the low frequencies most, so every octave counts alike.
    loudness = relative @ (1 / np.arange(4, spectra.shape[1] + 4))
    calm = loudness <= 1.5 * np.quantile(loudness, 0.25)
    return OptimalFilter(template, events[calm if calm.sum() >= 4 else np.argsort(loudness)[:4]], fs)


def discover_template(stream: Any, fs: float, length: int | None, window: int) -> np.ndarray | None:
    """The average of the pulses that a bank of simple shapes finds, or None if they share no shape.

    Without a ``length`` in samples, it is a fifth of the denoiser's ``window``, or more for a slow pulse.
    """
    search = max(32, length or min(max(window, LONGEST), len(stream) // 32))
    if len(stream) < 8 * search:
        return None
    head = stream[: max(SEARCHED_SAMPLES, 64 * search)]
    best: tuple[float, np.ndarray, np.ndarray] = (0.0, np.zeros(0), np.zeros(0))
    # A long window holds a pulse too often to give the noise, so short pulses are searched with short ones.
    for decay in np.geomspace(3, search / 8, max(2, round(np.log(search / 24) / np.log(3)) + 1)):
        size = int(min(search, max(256, 24 * decay)))
        try:
            found = threshold_trigger(head, robust_filter(head, pulse_shape(1, size, decay / 8, decay), 1), THRESHOLD)
        except InputError:
            continue
        strength = found.amplitude / found.sigma
        for side in (strength > 0, strength < 0):
            top = np.sort(np.abs(strength[side]))[-20:]
            if len(top) >= MIN_PULSES and np.log(top / (THRESHOLD / 2)).sum() > best[0]:
                best = float(np.log(top / (THRESHOLD / 2)).sum()), found.sample[side], np.abs(strength[side])
    _, onsets, strength = best
    if len(onsets) < MIN_PULSES:
        return None
    spacing = int(np.median(np.diff(onsets)))
    onsets = onsets[strength >= np.median(strength)] if len(onsets) >= 4 * MIN_PULSES else onsets
    template = _average_at(head, onsets, length or min(search, max(32, spacing)))
    if template is not None and not length:
        wanted = min(len(template), max(32, min(window // 5, spacing // 2), 12 * Landmarks.of(template).decay))
        template = _average_at(head, onsets, wanted)
    return template


def _average_at(stream: Any, onsets: np.ndarray, length: int) -> np.ndarray | None:
    events = cut(stream, evenly(onsets, max(16, AVERAGED_SAMPLES // length)) - round(PRETRIGGER * length), length)
    events = events[np.isfinite(events).all(-1)]
    if len(events) < MIN_PULSES:
        return None
    template = average_pulse(events)
    marks = Landmarks.of(template)
    # A calorimeter's pulse goes one way. Bursts of vibration swing both ways, and steps never come back.
    swing = (template * np.sign(template[marks.peak]))[marks.onset :]
    return template if swing.min() > -0.5 and marks.peak + marks.decay < length else None


def template_from_records(records: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The average of the pre-cut records that hold a pulse, and which ones do."""
    deviation = records - baseline(records)
    head = deviation[:, : max(4, records.shape[1] // 8)].std(-1)
    height = np.abs(deviation).max(-1)
    quiet_height = np.nanquantile(height, 0.1)
    has_pulse = height > min(12 * np.nanmedian(head), 3 * quiet_height)
    # Slow noise also swings far, but to either side and at any time.
    where = np.abs(deviation[has_pulse]).argmax(-1)
    if has_pulse.sum() < MIN_PULSES or robust_spread(where) > 0.1 * records.shape[1]:
        return None, np.zeros(len(records), dtype=bool)
    return average_pulse(records[has_pulse]), has_pulse
