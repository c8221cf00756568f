"""The share of a run's particles that become usable events, against their size.

Pulses are added to the cleaned stream at random live times, and go through the trigger and all the cuts. Whether one
near the threshold is found depends on its size plus the noise under it. That sum is known, so a few hundred pulses
give the whole curve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.events.measurement import Fits
from torchdenoise.pulses.events.selection import Selection
from torchdenoise.pulses.events.streams import PulseOptions
from torchdenoise.pulses.events.survey import Survey
from torchdenoise.pulses.model.cutting import batches
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.search import pairs_within
from torchdenoise.pulses.model.shape import cropped
from torchdenoise.pulses.model.template import baseline
from torchdenoise.pulses.recipes.processing import events_among, judged_events
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.sources import as_floats, evenly

# This many pulses give a plateau of 90% to 1.5 points. A short run is used several times over to get towards it.
WANTED, FEWEST, MOST_PASSES = 600, 30, 4
# This share of them lies within so many σ of the threshold.
NEAR_SHARE, NEAR = 0.4, 3.0
# The others lie between these multiples of it. Larger ones would test the learned shape, and not the cuts.
PLATEAU = (2.5, 8.0)
# In lengths of an event, which is about twelve decay times. Pulses this far apart cost each other no precision.
SPACING, JITTER = 0.6, 0.2
POINTS = 49


@dataclass(frozen=True)
class Efficiency:
    """``shares`` of the pulses with these rising ``amplitudes`` are usable."""

    amplitudes: np.ndarray
    shares: np.ndarray
    trials: int

    def continued(self, largest: float, passing: np.ndarray | None, clips_at: float | None) -> np.ndarray:
        """Return ``[2, point]``: the curve up to the ``largest`` amplitude, with the losses of large pulses.

        Args:
            passing: ``[2, point]``: amplitudes, and the share of the real pulses there that pass the shape cut.
            clips_at: The amplitude from which pulses are saturated.
        """
        further = np.r_[largest, [] if passing is None else passing[0]]
        amplitudes = np.unique(np.r_[self.amplitudes, further[further > self.amplitudes[-1]]])
        shares = np.interp(amplitudes, self.amplitudes, self.shares)
        if passing is not None:
            shares *= np.interp(amplitudes, np.r_[self.amplitudes[-1], passing[0]], np.r_[1, passing[1]])
        return cut_off(amplitudes, shares, clips_at)


def cut_off(sizes: np.ndarray, shares: np.ndarray, limit: float | None) -> np.ndarray:
    """Return ``[2, point]``: a curve of the efficiency that drops to zero at the ``limit``, if there is one."""
    if limit is None:
        return np.stack([sizes, shares])
    edge = [[limit, np.nextafter(limit, np.inf)], [np.interp(limit, sizes, shares), 0]]
    return np.hstack([np.stack([sizes, shares])[:, sizes < limit], edge])


def clipping_amplitude(survey: Survey, events: Selection, fits: Fits) -> float | None:
    """Return the amplitude from which a pulse on the usual baseline is saturated, or None if no event is."""
    is_clipped = events.flags["saturated"] & np.isfinite(fits.baseline)
    if not is_clipped.any():
        return None
    spans = survey.saturated[
        overlap_counts(events.pulses[events.own[is_clipped]].occupied(), survey.saturated[:, 0], 1) > 0
    ]
    raw, pulse = survey.streams.versions["raw"], events.template - baseline(events.template)
    rails = [raw[at : at + 1][0] + survey.drift_at("raw", np.array([at]))[0] for at in evenly(spans[:, 0], POINTS)]
    limit = (np.median(rails or [np.nan]) - np.nanmedian(fits.baseline)) / pulse[np.abs(pulse).argmax()]
    # An ADC that wraps round shows no rail, and then the smallest saturated pulse tells the limit.
    return float(limit if limit > 0 else np.abs(fits.amplitude[is_clipped]).min())


def amplitude_of_one_sigma(survey: Survey, events: Selection, recipe: PulseRecipe) -> float:
    """Return what the optimal filter measures of a pulse that the trigger sees with one σ."""
    basis, of = survey.learned.fitter.basis, recipe.filter
    first = basis.marks.onset - events.onset
    return float(of.fit(cropped(basis.components[0], first, first + of.length), events.max_shift).amplitude)


@torch.no_grad()
def efficiency_of(
    survey: Survey, events: Selection, recipe: PulseRecipe, options: PulseOptions, live: np.ndarray
) -> Efficiency | None:
    """Measure it within the ``live`` spans. None means that they have room for too few pulses."""
    from scipy.optimize import isotonic_regression

    threshold, rng = survey.learned.fitter.threshold, np.random.default_rng(0)
    unit = amplitude_of_one_sigma(survey, events, recipe)
    trials = np.zeros((4, 0))
    for _ in range(MOST_PASSES):
        onsets = evenly(_random_onsets(survey, live, recipe.filter.length, rng), WANTED)
        near = rng.uniform(max(0, threshold - NEAR), threshold + NEAR, len(onsets))
        far = threshold * PLATEAU[0] * (PLATEAU[1] / PLATEAU[0]) ** rng.random(len(onsets))
        sizes = np.where(rng.random(len(onsets)) < NEAR_SHARE, near, far)
        usable = _become_usable(
            survey, events, _table(survey, events.pulses, onsets, np.sign(unit) * sizes), recipe, options
        )
        trials = np.hstack([trials, [sizes, usable, *_noise_under(survey, events, recipe, onsets, abs(unit))]])
        if trials.shape[1] > 0.75 * WANTED:
            break
    sizes, usable, noise, mirrored = trials
    is_near = sizes <= threshold + NEAR
    if min(is_near.sum(), (~is_near).sum()) < FEWEST * NEAR_SHARE:
        return None
    order = np.argsort((sizes + noise)[is_near])
    seen = (sizes + noise)[is_near][order]
    # The plateau comes last as one heavy point, so that no lucky run of pulses below it can end higher.
    outcomes, weights = (
        np.r_[usable[is_near][order], usable[~is_near].mean()],
        np.r_[np.ones(len(seen)), (~is_near).sum()],
    )
    chance = isotonic_regression(outcomes, weights=weights).x
    seen = np.r_[seen, max(seen[-1] + 1, PLATEAU[0] * threshold)]
    grid = np.linspace(0, PLATEAU[0] * threshold + NEAR, POINTS)
    shares = np.interp(grid[:, None] + np.r_[noise, mirrored], seen, chance, left=0).mean(1)
    return Efficiency(grid * abs(unit), shares, len(sizes))


def _random_onsets(survey: Survey, live: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    step = max(1, round(SPACING * length))
    grid = np.arange(-rng.integers(step), survey.streams.segments[-1][1], step)
    onsets = grid + rng.integers(1 + round(JITTER * length), size=len(grid))
    return np.asarray(onsets[overlap_counts(live, onsets, 1) > 0])


def _table(survey: Survey, like: Pulses, onsets: np.ndarray, sizes: np.ndarray) -> Pulses:
    """Return particles' pulses of these sizes in σ, with the shape that they have at that size."""
    limits, basis = np.array(survey.streams.segments), survey.learned.fitter.basis
    coefficients = sizes[:, None] * (np.eye(1, len(basis.components)) + basis.expected(np.abs(sizes))[0])
    segments, ones = limits[np.searchsorted(limits[:, 0], onsets, side="right") - 1], np.ones(len(onsets))
    family = np.zeros(len(onsets), dtype=np.int64)
    return Pulses(onsets, segments, coefficients, coefficients, family > 0, ones, family, ones, like.shapes)


def _noise_under(survey: Survey, events: Selection, recipe: PulseRecipe, onsets: np.ndarray, unit: float) -> np.ndarray:
    """Return ``[2, onset]``: the σ that the noise adds to a pulse at the threshold, as it is and turned over.

    The trigger takes the best time, so that is a little more than the noise's amplitude at the onset.
    """
    noise, of = events.pulses.removed_from(survey.version(survey.streams.reference)), recipe.filter
    height, added = survey.learned.fitter.threshold * unit, np.zeros((2, len(onsets)))
    for rows, windows in batches(noise, onsets - events.onset, of.length):
        added[:, rows] = (
            of.fit(height * of.template + np.stack([windows, -windows]), events.max_shift, 1).amplitude - height
        )
    return np.nan_to_num(added / unit)


def _become_usable(
    survey: Survey, events: Selection, added: Pulses, recipe: PulseRecipe, options: PulseOptions
) -> np.ndarray:
    """Mark the ``added`` pulses that come out as usable events of their own."""
    streams, fitter = survey.streams, survey.learned.fitter
    stream = streams.versions[streams.reference]
    both = by_rows((len(stream),), float, lambda start, stop: as_floats(stream[start:stop]) + added.signal(start, stop))
    survey = replace(survey, streams=replace(streams, versions={streams.reference: both}))
    found = fitter.find(survey.version(streams.reference), streams.segments, events.pulses)
    again = events_among(survey, found, recipe, options)
    onsets, reach = again.starts + again.onset, fitter.shape.marks.rise + 2
    pulse, row = pairs_within(added.onsets, onsets, reach)
    # An event that was there before is no credit to the pulse that was added beside it.
    is_new = np.abs(found.size[again.own[row]]) < 2 * np.abs(added.size[pulse]) + 2 * fitter.threshold
    pulse, row = pulse[is_new], row[is_new]
    is_usable = judged_events(survey, again.only(row), recipe).verdicts.usable & ~again.is_pulser[row]
    return np.asarray(np.bincount(pulse, is_usable, len(added)) > 0)
