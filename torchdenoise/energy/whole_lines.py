"""Joining the lines that a step of the gain has split. The two halves of each would otherwise pass for two lines."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from torchdenoise.energy.track import GainTrack
from torchdenoise.sources import evenly

# In σ. Sharper lines have more pairs of events that are this close.
CLOSE = 2.0
# Logarithms are counted in bins of this width. A line is looked at with the first blur, in bins, and its background
# over the second.
BIN, LINE_BLUR, BACKGROUND_BINS = 0.001, 2.0, 101
# In bins. From the lines alone, a smaller step needs no help, and a larger one could be the next element's X-rays.
SHIFTS = np.r_[-50:-4, 5:51]
# The run is split at these shares of its events, of which so many are enough.
SPLITS, MOST_EVENTS = np.array([1, 2, 4, 8, 16, 24, 32, 40, 48, 56, 60, 62, 63]) / 64, 2000
# In log-likelihood: what a step must gain over no step and over no lines, and what it must gain without its best line.
EVIDENCE, OTHER_LINES = 15.0, 3.0
# That line lies within so many bins.
LINE_BINS = 30
# A run with more steps than this needs a pulser.
MOST_STEPS = 8


def following_pulser(
    amplitude: np.ndarray, times: np.ndarray, is_particle: np.ndarray, track: GainTrack, resolution: float
) -> np.ndarray:
    """Take out the drift of a pulser's ``track``, and each of its steps that makes the particles' spectrum sharper."""

    def close_pairs(values: np.ndarray) -> int:
        ordered = np.sort(values[is_particle])
        return int((np.searchsorted(ordered, ordered + CLOSE * resolution) - np.arange(len(ordered))).sum())

    amplitude = amplitude * np.exp(-np.interp(times, *track.drift))
    for before, after, height in track.steps:
        stepped = amplitude * np.exp(-height * (times > (before + after) / 2))
        amplitude = max(amplitude, stepped, key=close_pairs)
    return amplitude


def following_lines(amplitude: np.ndarray, is_particle: np.ndarray) -> np.ndarray:
    """Take out each step at which two or more lines move by one factor. The events must be in order of time."""
    rows = evenly(np.flatnonzero(is_particle & (amplitude > 0)), MOST_EVENTS)
    for _ in range(MOST_STEPS):
        if (step := _likeliest_step(np.log(amplitude[rows]))) is None:
            break
        first, height = step
        amplitude = amplitude * np.exp(-height * (np.arange(len(amplitude)) >= rows[first]))
    return amplitude


def _likeliest_step(logs: np.ndarray) -> tuple[int, float] | None:
    """Return the first event after it, and its height. The longer side of each split shows where the lines lie."""
    if len(logs) < EVIDENCE:
        return None
    bins = np.round((logs - logs.min()) / BIN).astype(np.int64) + BACKGROUND_BINS
    best, step = EVIDENCE, None
    for split in np.unique((SPLITS * len(logs)).astype(np.int64).clip(1)).tolist():
        # Seen backwards in time, a step near the start is one near the end.
        way = 1 if 2 * split >= len(logs) else -1
        ordered, split = bins[::way], max(split, len(logs) - split)
        evidence = _evidence_of_lines(ordered[:split], bins.max() + BACKGROUND_BINS)
        shift = SHIFTS[evidence[ordered[split:, None] - SHIFTS].sum(0).argmax()]
        moved, unmoved = evidence[ordered - shift], evidence[ordered]
        gains = np.cumsum((moved - unmoved)[::-1])[::-1]
        first = 1 + int(gains[1:].argmax())
        by_bin = np.bincount(ordered[first:], moved[first:])
        best_line = np.convolve(by_bin, np.ones(LINE_BINS)).max()
        if gains[first] > best and by_bin.sum() > max(EVIDENCE, best_line + OTHER_LINES):
            best, step = gains[first], (first if way > 0 else len(logs) - first, way * shift * BIN)
    return step


def _evidence_of_lines(bins: np.ndarray, size: int) -> np.ndarray:
    """Return for each bin how much likelier these events' lines make another event there than their background."""
    counts = np.bincount(bins, minlength=size) * 1.0
    sharp, smooth = ndimage.gaussian_filter1d(counts, LINE_BLUR), ndimage.uniform_filter1d(counts, BACKGROUND_BINS)
    # Half of all events are taken to lie in lines.
    return np.asarray(np.log((1 + sharp / smooth.clip(1 / BACKGROUND_BINS)) / 2))
