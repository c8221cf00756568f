"""Where a run is unlike the one that its recipe was made from, in words."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.energy.gain_terms import BEYOND
from torchdenoise.pulses.energy.pulser_gain import FEWEST_PULSES
from torchdenoise.pulses.events.families import CLEAR_SIZE
from torchdenoise.pulses.events.judging import about_loud_noise
from torchdenoise.pulses.recipes.processing import Processed
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.spectral.robust import robust_spread

# Ten minutes of noise give a resolution to about 5%, so this factor is no chance.
OTHER_NOISE = 1.25
# The baseline has left its range if this share of the events lies outside.
OUTSIDE_SHARE = 0.1
# A rise or decay time that changes by this share, and by this many errors, moves amplitudes by tenths of a percent.
OTHER_SHAPE, SHAPE_ERRORS = 0.03, 4.0
# Half of all particles have a shape score below 0.67. A median above this means that their shape has changed.
CHANGED_SCORE = 2.0
# The share of the gain that the pulser may show beyond what the baseline explains, with and without such a relation.
UNEXPLAINED, UNEXPLAINED_WITHOUT_RELATION = 0.01, 0.05
# The pulser vouches for the gain up to this many of its usual gaps away.
VOUCHED_GAPS = 3.0


def passing_share_if_changed(run: Processed) -> float | None:
    """Return the share of the large particles that pass the shape cut, if their shape is no longer the recipe's."""
    events, verdicts = run.events, run.verdicts
    is_large = verdicts.is_trusted & ~events.is_pulser & (events.family == 0)
    is_large &= np.abs(run.fits[0]) > CLEAR_SIZE * np.fmax(run.resolution, 0)
    scores = verdicts.shapes.score[is_large & np.isfinite(verdicts.shapes.score)]
    has_changed = len(scores) >= FEWEST_PULSES and np.median(scores) > CHANGED_SCORE
    return float(verdicts.usable[is_large].mean()) if has_changed else None


def doubts_about_run(run: Processed, recipe: PulseRecipe) -> list[str]:
    notes = _about_scale(run, recipe) + _about_shapes(run, recipe) + _about_baseline(run, recipe)
    ratio = run.resolution / recipe.resolution
    if ratio > OTHER_NOISE:
        notes.append(
            f"The noise has left the recipe's range: the resolution is {ratio:.2f} times that of the calibration run. "
            "The energies are noisier and the threshold is higher. 'run filter=FILE' shows whether a refit would help."
        )
    elif ratio < 1 / OTHER_NOISE:
        notes.append(
            f"The noise has left the recipe's range: it is only {ratio:.2f} times that of the calibration run. If the "
            "electronics have not changed, a new recipe would give a lower threshold."
        )
    return notes + about_loud_noise(run.verdicts.flags["noisy"])


def _about_scale(run: Processed, recipe: PulseRecipe) -> list[str]:
    track, has_relation = run.gain.track, recipe.lasting.follows_baseline
    if track is None:
        cause = "the recipe has no pulser" if recipe.pulser is None else "no sound pulse of the pulser was found"
        shift = float(np.expm1(np.median(run.gain.events))) if len(run.gain.events) else 0.0
        instead = (
            f"The gain follows the baseline as it did in the calibration run, which moves it by {shift:+.2%}."
            if has_relation
            else "The gain is taken to be that of the calibration run."
        )
        return [f"The energy scale is unchecked, because {cause}. {instead} Check it on a known line."]
    notes, fs = [], run.survey.streams.fs
    if len(track.steps):
        notes.append(track.about_steps())
    unexplained = np.expm1(np.median((run.gain.events - recipe.lasting.of_baseline(run.fits[4]))[run.is_reference]))
    if abs(unexplained) > (UNEXPLAINED if has_relation else UNEXPLAINED_WITHOUT_RELATION):
        notes.append(
            f"The pulser's amplitude is {unexplained:+.1%} off the recipe's, which the baseline does not explain. It "
            "is taken for a change of gain. If the pulser's own setting was changed, the energies are off by as much."
        )
    period = np.nan if recipe.pulser is None else recipe.pulser.period * fs
    usual = np.fmin(period, np.median(np.diff(track.times))) if len(track.times) > 1 else period
    gaps = np.diff(np.r_[0, track.times, run.survey.streams.segments[-1][1]])
    silent = (gaps - VOUCHED_GAPS * usual * np.r_[1, np.full(len(gaps) - 2, 2), 1]).clip(0).sum() / fs
    if not run.survey.streams.event_length and silent > 0:
        notes.append(
            f"The energy scale is unchecked for {silent:.0f} s, in which no sound pulse of the pulser is near. Check "
            "that the detector and the pulser were on."
        )
    return notes


def _about_shapes(run: Processed, recipe: PulseRecipe) -> list[str]:
    notes, shapes, is_pulser = [], run.verdicts.shapes, run.events.is_pulser
    if recipe.pulser is not None and (rows := is_pulser & np.isfinite(shapes.rise_time)).sum() >= FEWEST_PULSES:
        times = {
            "rise": shapes.rise_time[rows] / recipe.pulser.rise_time - 1,
            "decay": shapes.decay_time[rows] / recipe.pulser.decay_time - 1,
        }
        changes = [
            f"its {name} time by {np.median(own):+.0%}"
            for name, own in times.items()
            if abs(np.median(own)) > max(OTHER_SHAPE, SHAPE_ERRORS * robust_spread(own) / np.sqrt(len(own)))
        ]
        if changes:
            notes.append(
                f"The pulser's shape has left the recipe's range: it has changed {' and '.join(changes)}. The "
                "detector's response is no longer that of the calibration, so the energies may be off. Calibrate again."
            )
    if (share := passing_share_if_changed(run)) is not None:
        notes.append(
            f"The large pulses no longer have the recipe's shape, and {share:.0%} of them pass the shape cut. The "
            "efficiency allows for that, but the energies may be off. Calibrate again."
        )
    return notes


def _about_baseline(run: Processed, recipe: PulseRecipe) -> list[str]:
    levels, (low, high) = run.fits[4][run.verdicts.is_trusted], recipe.baselines
    margin = BEYOND * (high - low)
    if not len(levels) or ((levels < low - margin) | (levels > high + margin)).mean() <= OUTSIDE_SHARE:
        return []
    effect = (
        "Nothing checks the gain there, so the energies may be off."
        if run.gain.track is None
        else "The pulser carries the gain there, but cannot show a change of the calibration's curvature."
    )
    return [
        f"The baseline has left the recipe's range: it runs from {levels.min():.6g} to {levels.max():.6g}, and the "
        f"calibration run's from {low:.6g} to {high:.6g}. {effect}"
    ]
