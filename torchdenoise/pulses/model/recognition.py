"""Telling a detector's pulses from other transients that a flexible shape could be bent to."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.engine.trace import pairs_within
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.fitter import PulseFitter
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.shape import PulseShape
from torchdenoise.spectral.whitening import Whitener

MIN_PULSES = 3
# Of ``variation``. Past the second value, more learning is no use.
MAX_SCATTER, MAX_LEARNABLE_SCATTER = 0.25, 0.35
# In thresholds. One-sided transients this large are no noise, so they may be of several kinds and scatter more.
LARGE, SEVERAL_KINDS = 5.0, 3.0
# In thresholds. Noise with long tails gives triggers too, but they crowd just above the threshold.
CLEAR_MEDIAN, CLEAR_LARGEST = 1.5, 5.0
# Below this variation, and this share of clustered or poorly fitted pulses, one shape describes them.
TIDY = 0.15
# As a share of the peak.
SWING = 0.2
# As a share of the peak. A shape that swings back this far, and turns more than twice, is a resonance.
DEEP_UNDERSHOOT = 0.5
# A pulse stays above this share of its peak for this many samples.
GLITCH_LEVEL, GLITCH_SAMPLES = 0.3, 3


def variation(fitter: PulseFitter) -> float:
    """The share of a pulse that neither its size nor its time predicts."""
    return float(np.linalg.norm([fitter.tolerance.misfit, *fitter.basis.spreads[2:]]))


def _scatter(fitter: PulseFitter, pulses: Pulses) -> float:
    """On the scale of ``MAX_SCATTER``."""
    is_large = len(pulses) and np.quantile(pulses.size, 0.75) > LARGE * fitter.threshold
    return float(variation(fitter) / (SEVERAL_KINDS if is_large else 1))


def _signal(pulses: Pulses) -> np.ndarray:
    """The sizes, with the largest tenth cut down so that one giant decides nothing."""
    most = np.quantile(np.abs(pulses.size), 0.9) if len(pulses) else 0
    return np.asarray(pulses.size.clip(-most, most))


def _rings(fitter: PulseFitter, pulses: Pulses) -> bool:
    """Whether most of the signal is in triggers with a comparable one of the other sign close by."""
    size, marks = _signal(pulses), fitter.shape.marks
    own, other = pairs_within(pulses.onsets, pulses.onsets, 3 * (marks.rise + marks.decay))
    swinging = np.unique(own[size[other] * np.sign(size[own]) < -0.25 * np.abs(size[own])])
    return bool(np.abs(size[swinging]).sum() > 0.5 * np.abs(size).sum())


def oscillates(shape: PulseShape) -> bool:
    """Whether it swings to and fro, as after a knock. A pulse's undershoot and its echo are two turns at most."""
    signs = np.sign(shape.mean[np.abs(shape.mean) > SWING * np.abs(shape.mean).max()])
    return bool(np.count_nonzero(np.diff(signs)) > 2)


def is_hopeless(fitter: PulseFitter, pulses: Pulses, first: bool) -> bool:
    """On the ``first`` round the shape is still a guess, so a bad fit counts only if the triggers go both ways."""
    two_sided = abs(_signal(pulses).sum()) < 0.5 * np.abs(_signal(pulses)).sum()
    if two_sided and oscillates(fitter.shape):
        return True
    return _rings(fitter, pulses) or (_scatter(fitter, pulses) > MAX_LEARNABLE_SCATTER and (two_sided or not first))


def _comes_back(fitter: PulseFitter, pulses: Pulses, sample: Sample) -> bool:
    """Whether the samples return to the baseline. A shape that is learned from steps can be slow enough to fit them."""
    marks, noise = fitter.shape.marks, pulses.removed_from(sample.values)[:]
    before, after = pulses.onsets - 2, pulses.onsets + marks.rise + 3 * marks.decay
    inside = (
        (before >= pulses.segments[:, 0]) & (after < pulses.segments[:, 1]) & (pulses.size >= np.median(pulses.size))
    )
    stays = (noise[after[inside]] - noise[before[inside]]) * fitter.shape.sign / pulses.amplitude[inside]
    stays = stays[np.isfinite(stays)]
    return len(stays) < MIN_PULSES or bool(np.quantile(stays, 0.25) < 0.5)


def why_no_pulses(
    fitter: PulseFitter, pulses: Pulses, typical: np.ndarray, sample: Sample, was_given_up: bool
) -> str | None:
    """Return a sentence on why these transients are no pulses, or None if they are.

    ``typical`` are the sizes of those that fit the learned shape.
    """
    steps = 0 if pulses.steps is None else len(pulses.steps)
    if steps > len(pulses) and (len(typical) < MIN_PULSES or variation(fitter) > TIDY):
        return f"The data hold {steps} steps of the baseline, which do not come back as a pulse does."
    if len(pulses) < MIN_PULSES:
        return (
            f"Only {len(pulses)} transients pass the trigger at {fitter.threshold:g} σ, and a shape needs {MIN_PULSES}."
        )
    seen = f"The data hold {len(pulses)} transients of up to {np.abs(pulses.size).max():.0f} σ"
    if not _comes_back(fitter, pulses, sample):
        return f"{seen}, but they are steps of the baseline, which do not come back as a pulse does."
    if _rings(fitter, pulses) or (oscillates(fitter.shape) and (was_given_up or swings_back(fitter.shape))):
        return f"{seen}, but they swing both ways, like the ringing after a knock or like steps of the baseline."
    if was_given_up or len(typical) < MIN_PULSES or _scatter(fitter, pulses) > MAX_SCATTER:
        return f"{seen}, but they do not share a shape."
    if (fitter.shape.mean * fitter.shape.sign > GLITCH_LEVEL).sum() < GLITCH_SAMPLES:
        return f"{seen}, but they last under {GLITCH_SAMPLES} samples, like glitches."
    sizes = np.sort(typical) / fitter.threshold
    if np.median(sizes) <= CLEAR_MEDIAN and sizes[-MIN_PULSES] <= CLEAR_LARGEST:
        return f"{seen}, but they crowd just above the trigger, as the tails of noise do."
    return None


def swings_back(shape: PulseShape) -> bool:
    """Whether the shape undershoots by over half of its height."""
    return bool(-(shape.mean * shape.sign).min() > DEEP_UNDERSHOOT)


def is_tidy(fitter: PulseFitter, pulses: Pulses) -> bool:
    """Whether one shape clearly does it. Slow pulses that are built from fast ones show as clusters."""
    marks, span = fitter.shape.marks, np.diff(np.unique(pulses.segments, axis=0)).sum()
    width, count = marks.rise + marks.decay, max(1, len(pulses))
    clustered = ((np.diff(pulses.onsets) < width).sum() - len(pulses) ** 2 * width / max(1, span)) / count
    varied = variation(fitter)
    return bool(max(clustered, pulses.poor.sum() / count, varied) < TIDY)


def description_cost(fitter: PulseFitter, pulses: Pulses, sample: Sample) -> float:
    """Minus the log-likelihood of the noise that is left, and a price for each trigger. Lower is better."""
    whitener = Whitener.of(pulses.removed_from(sample.values)[:], sample.segments, 64)
    noise = 0.0 if whitener is None else -np.log(whitener.filters[-1][0]) * len(sample.values)
    return float(noise + len(pulses) * fitter.threshold**2)
