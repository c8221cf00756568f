"""Telling a detector's pulses from other transients that a flexible shape could be bent to."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.fitted import Pulses
from torchdenoise.pulses.fitter import PulseFitter
from torchdenoise.pulses.sample import Sample
from torchdenoise.pulses.search import pairs_within

MIN_PULSES = 3
# The share of a pulse that neither its size nor its time predicts. Past the second value, more learning is no use.
MAX_SCATTER, HOPELESS = 0.25, 0.35
# In thresholds. Noise with long tails gives triggers too, but they crowd just above the threshold.
CLEAR_MEDIAN, CLEAR_LARGEST = 1.5, 5.0


def scatter(fitter: PulseFitter) -> float:
    return float(np.linalg.norm([fitter.tolerance.misfit, *fitter.basis.spreads[2:]]))


def _rings(fitter: PulseFitter, pulses: Pulses) -> bool:
    """Whether most of the signal is in triggers with a comparable one of the other sign close by."""
    size, marks = pulses.size, fitter.shape.marks
    own, other = pairs_within(pulses.onsets, pulses.onsets, 3 * (marks.rise + marks.decay))
    swinging = np.unique(own[size[other] * np.sign(size[own]) < -0.25 * np.abs(size[own])])
    return bool(np.abs(size[swinging]).sum() > 0.5 * np.abs(size).sum())


def is_hopeless(fitter: PulseFitter, pulses: Pulses, first: bool) -> bool:
    """On the ``first`` round the shape is still a guess, so a bad fit counts only if the triggers go both ways."""
    two_sided = abs(pulses.size.sum()) < 0.5 * np.abs(pulses.size).sum()
    return _rings(fitter, pulses) or (scatter(fitter) > HOPELESS and (two_sided or not first))


def _comes_back(fitter: PulseFitter, pulses: Pulses, sample: Sample) -> bool:
    """Whitening is blind to the baseline, so a step can pass for a slow pulse. The samples themselves tell."""
    marks, noise = fitter.shape.marks, pulses.removed_from(sample.values)[:]
    before, after = pulses.onsets - 2, pulses.onsets + marks.rise + 3 * marks.decay
    inside = (
        (before >= pulses.segments[:, 0]) & (after < pulses.segments[:, 1]) & (pulses.size >= np.median(pulses.size))
    )
    stays = (noise[after[inside]] - noise[before[inside]]) * fitter.shape.sign / pulses.amplitude[inside]
    stays = stays[np.isfinite(stays)]
    return len(stays) < MIN_PULSES or bool(np.quantile(stays, 0.25) < 0.5)


def are_pulses(fitter: PulseFitter, pulses: Pulses, typical: np.ndarray, sample: Sample) -> bool:
    """Pulses share a shape that goes one way and comes back. ``typical`` are the sizes of those that fit it."""
    if len(typical) < MIN_PULSES or scatter(fitter) > MAX_SCATTER:
        return False
    swing, sizes = fitter.shape.mean * fitter.shape.sign, np.sort(typical) / fitter.threshold
    one_sided, wider_than_a_glitch = swing.min() > -0.5, (swing > 0.3).sum() >= 3
    clear = np.median(sizes) > CLEAR_MEDIAN or sizes[-MIN_PULSES] > CLEAR_LARGEST
    return bool(one_sided and wider_than_a_glitch and clear and _comes_back(fitter, pulses, sample))
