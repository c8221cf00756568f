"""Where a run is unlike the one that its recipe was made from, in words."""

from __future__ import annotations

import numpy as np

from torchdenoise.energy.causes import BEYOND
from torchdenoise.energy.pulser import Pulser, levels_of
from torchdenoise.energy.track import FEWEST_PULSES, GainTrack
from torchdenoise.errors import Note
from torchdenoise.pulses.notes import CLEAR_SIZE, about_loud_noise
from torchdenoise.pulses.recipes.processing import Processed
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import robust_spread

# Ten minutes of noise give a resolution to about 5%, so this factor is no chance.
OTHER_NOISE = 1.25
# The baseline has left its range if this share of the events lies outside.
OUTSIDE_SHARE = 0.1
# A rise or decay time that changes by this share, and by this many errors, moves amplitudes by tenths of a percent.
OTHER_SHAPE, SHAPE_ERRORS = 0.03, 4.0
# Half of all particles have a shape score below 0.67. A median above this means that their shape has changed.
CHANGED_SCORE, MOST_POINTS = 2.5, 32
# The pulser's scatter is worth a warning from this factor on the usual one.
UNSTEADY = 2.5
# The share of the gain that the pulser may show beyond what the baseline explains.
UNEXPLAINED = 0.01
# The pulser vouches for the gain up to this many of its usual gaps away.
VOUCHED_GAPS = 3.0


def passing_if_changed(run: Processed) -> np.ndarray | None:
    """Return ``[2, point]``: amplitudes and the share of the particles there that pass the shape cut.

    None means that the large particles still have the recipe's shape, so that those which fail are other events.
    """
    from scipy.optimize import isotonic_regression

    judged, sizes, flags = run.judged, np.abs(run.fits.amplitude), run.judged.flags
    is_measured = (judged.is_trusted | flags["chi2"]) & ~flags["noisy"] & np.isfinite(judged.shape_score)
    is_large = sizes > CLEAR_SIZE * run.fits.amplitude_error
    rows = np.flatnonzero(is_measured & is_large & ~judged.is_pulser & judged.is_particle)
    rows = rows[np.argsort(sizes[rows])]
    passes = ~flags["chi2"][rows]
    if len(rows) < FEWEST_PULSES or passes.all():
        return None
    # A change of shape shows first in the largest.
    score = np.median(judged.shape_score[rows[-max(FEWEST_PULSES, len(rows) // 3) :]])
    if score < CHANGED_SCORE and passes[-FEWEST_PULSES:].any():
        return None
    shares = isotonic_regression(passes * 1.0, increasing=False).x
    return np.asarray(evenly(np.stack([sizes[rows], shares], axis=1), MOST_POINTS).T)


def doubts_about_run(run: Processed, recipe: PulseRecipe) -> list[Note]:
    notes = recipe.notes + _about_scale(run, recipe) + _about_shapes(run, recipe) + _about_baseline(run, recipe)
    notes += run.judged.notes
    ratio = run.resolution / recipe.resolution
    if ratio > OTHER_NOISE:
        notes.append(
            Note(
                "unlike-calibration",
                f"The noise has left the recipe's range: the resolution is {ratio:.2f} times that of the calibration "
                "run. The energies are noisier and the threshold is higher. 'run filter=FILE' shows whether a refit "
                "would help.",
                resolution_ratio=ratio,
            )
        )
    elif ratio < 1 / OTHER_NOISE:
        notes.append(
            Note(
                "unlike-calibration",
                f"The noise has left the recipe's range: it is only {ratio:.2f} times that of the calibration run. If "
                "the electronics have not changed, a new recipe would give a lower threshold.",
                resolution_ratio=ratio,
            )
        )
    return notes + about_loud_noise(run.judged.flags["noisy"])


def _about_scale(run: Processed, recipe: PulseRecipe) -> list[Note]:
    track, has_relation = run.gain.track, recipe.lasting.follows_baseline
    if track is None or recipe.pulser is None:
        tagged = int(run.judged.is_pulser.sum())
        cause = f"none of the pulser's {tagged} pulses is well fitted" if tagged else "the pulser does not show"
        shift = float(np.expm1(np.median(run.gain.events))) if len(run.gain.events) else 0.0
        instead = (
            f"The gain follows the baseline as it did in the calibration run, which moves it by {shift:+.2%}."
            if has_relation
            else "The gain is taken to be that of the calibration run."
        )
        cause = "the recipe has no pulser" if recipe.pulser is None else cause
        return [
            Note(
                "scale-unchecked",
                f"The energy scale is unchecked, because {cause}. {instead} Check it on a known line.",
            )
        ]
    notes, rows = track.notes() + _about_silence(run, track, recipe.pulser), run.is_reference
    if track.scatter > UNSTEADY * run.gain.usual_scatter:
        notes.append(
            Note(
                "gain-unsteady",
                f"The pulser scatters by {track.scatter:.2%} about the gain that it gives, where "
                f"{run.gain.usual_scatter:.2%} is usual. The gain changes faster than the pulser can follow, or its "
                "setting does. The energies may be off by about that much.",
                scatter=track.scatter,
            )
        )
    shown, expected = (
        np.median(gains[rows]) for gains in (run.gain.events, recipe.lasting.of_baseline(run.fits.baseline))
    )
    if run.gain.overruled:
        notes.append(
            Note(
                "pulser-setting",
                f"With the pulser's gain, this run's known lines would be {np.expm1(run.gain.overruled):+.2%} off, so "
                "the pulser's setting seems to have changed. The energies follow the lines.",
                change=np.expm1(run.gain.overruled),
            )
        )
    elif abs(shown - expected) > UNEXPLAINED:
        from_baseline = f", where the baseline would give {np.expm1(expected):+.1%}" if has_relation else ""
        notes.append(
            Note(
                "gain-or-pulser",
                f"The pulser's amplitude is {np.expm1(shown):+.1%} off the recipe's{from_baseline}. No known line "
                "contradicts it. The energies follow the pulser, so they are wrong if its own setting was changed.",
                change=np.expm1(shown),
            )
        )
    count = len(recipe.pulser.levels)
    if count > 1 and len(levels_of(run.corrected[rows], recipe.resolution)) == 1:
        notes.append(
            Note(
                "gain-or-pulser",
                f"The pulser has {count} amplitudes in the recipe, and only one here. It is taken for the nearest, so "
                "the energies are wrong if the gain has moved it nearer to another.",
                amplitudes=count,
            )
        )
    return notes


def _about_silence(run: Processed, track: GainTrack, pulser: Pulser) -> list[Note]:
    streams = run.channel.streams
    usual_gap = pulser.period * streams.fs
    if len(track.times) > 1:
        usual_gap = np.fmin(usual_gap, np.median(np.diff(track.times)))
    reach, end = VOUCHED_GAPS * usual_gap, streams.segments[-1][1]
    # The ends of the run have a pulse on one side only, and each gap between two pulses has one on both.
    at_ends = np.array([track.times[0], end - track.times[-1]]) - reach
    silent = (at_ends.clip(0).sum() + (np.diff(track.times) - 2 * reach).clip(0).sum()) / streams.fs
    if streams.event_length or not silent > 0:
        return []
    spoiled = int((run.judged.is_pulser & ~run.is_reference).sum())
    advice = (
        f"{spoiled} of its pulses are too poorly fitted to use." if spoiled > VOUCHED_GAPS else "Check that it was on."
    )
    return [
        Note(
            "scale-unchecked",
            f"The energy scale is unchecked for {silent:.0f} s, which are far from any pulse of the pulser. {advice}",
            seconds=silent,
        )
    ]


def _about_shapes(run: Processed, recipe: PulseRecipe) -> list[Note]:
    notes, judged, fs = [], run.judged, run.channel.streams.fs
    if recipe.pulser is not None and (rows := judged.is_pulser & np.isfinite(judged.rise)).sum() >= FEWEST_PULSES:
        times = {
            "rise": judged.rise[rows] / fs / recipe.pulser.rise_time - 1,
            "decay": judged.decay[rows] / fs / recipe.pulser.decay_time - 1,
        }
        changes = [
            f"its {name} time by {np.median(own):+.0%}"
            for name, own in times.items()
            if abs(np.median(own)) > max(OTHER_SHAPE, SHAPE_ERRORS * robust_spread(own) / np.sqrt(len(own)))
        ]
        if changes:
            notes.append(
                Note(
                    "unlike-calibration",
                    f"The pulser's shape has left the recipe's range: it has changed {' and '.join(changes)}. The "
                    "detector's response is no longer that of the calibration, so the energies may be off. Calibrate "
                    "again.",
                )
            )
    if (passing := passing_if_changed(run)) is not None:
        notes.append(
            Note(
                "unlike-calibration",
                f"The large pulses no longer have the recipe's shape, and {passing[1].mean():.0%} are usable. The "
                "efficiency allows for that, but the energies may be off. Calibrate again, or relax shape.cut.",
                usable=passing[1].mean(),
            )
        )
    return notes


def _about_baseline(run: Processed, recipe: PulseRecipe) -> list[Note]:
    levels, (low, high) = run.fits.baseline[run.judged.is_trusted], recipe.baselines
    # Louder noise widens the baselines of a run that has not drifted.
    margin = BEYOND * (high - low) + (2 * robust_spread(np.diff(levels)) if len(levels) > 2 else 0)
    if not len(levels) or ((levels < low - margin) | (levels > high + margin)).mean() <= OUTSIDE_SHARE:
        return []
    effect = (
        "Nothing checks the gain there, so the energies may be off."
        if run.gain.track is None
        else "The pulser carries the gain there, but cannot show a change of the calibration's curvature."
    )
    return [
        Note(
            "unlike-calibration",
            f"The baseline has left the recipe's range: it runs from {levels.min():.6g} to {levels.max():.6g}, and the "
            f"calibration run's from {low:.6g} to {high:.6g}. {effect}",
            lowest_baseline=levels.min(),
            highest_baseline=levels.max(),
        )
    ]
