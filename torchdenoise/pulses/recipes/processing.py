"""Finding and measuring the events of one run with a recipe. Only the noise's level and the gain come from the run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdenoise.errors import InputError
from torchdenoise.pulses.energy.drift import without_drift
from torchdenoise.pulses.energy.gain_terms import Conditions
from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.families import CLEAR_SIZE
from torchdenoise.pulses.events.judging import Verdicts, judge_events
from torchdenoise.pulses.events.measurement import Fits, fit_events, given_shifts
from torchdenoise.pulses.events.noise import free_windows, slid
from torchdenoise.pulses.events.noise_choice import choose_noise
from torchdenoise.pulses.events.selection import Selection, select_events
from torchdenoise.pulses.events.streams import PulseOptions, Streams
from torchdenoise.pulses.events.survey import LEAST_SAMPLE, Survey
from torchdenoise.pulses.model.cutting import cut
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.fitter import PulseFitter
from torchdenoise.pulses.model.learning import Learned, trigger_spread
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.shape import KNOT_GROWTH
from torchdenoise.pulses.model.template import moved
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.pulses.recipes.pulser import RunGain, gain_in_run
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.sources import evenly, sampled_spans

# The trigger's σ is measured to a few percent. Noise that is louder than the recipe's by less keeps its threshold.
SAME_NOISE = 1.05
# A pulser's pulse measures the gain while its neighbours raise its variance by less than this factor.
CROWDED = 9.0
CHI2_WINDOWS = 33


@dataclass(frozen=True)
class Judged:
    """Some events, their fits, and which of them can be used."""

    events: Selection
    fits: Fits
    verdicts: Verdicts


@dataclass(frozen=True)
class Processed(Judged):
    """The events of one run.

    Attributes:
        recipe: The given one, with its cut on χ² set for this run's noise.
        corrected: The amplitudes on the calibration's scale.
        is_reference: Marks the pulser's pulses that are measured well enough to measure the gain.
        resolution: The σ of the amplitude in this run's noise. It is NaN if there is too little of that.
    """

    survey: Survey
    recipe: PulseRecipe
    corrected: np.ndarray
    gain: RunGain
    is_reference: np.ndarray
    resolution: float


def options_of(recipe: PulseRecipe, times: PulseOptions) -> PulseOptions:
    """Return the recipe's own options, with a run's ``times`` of an external trigger and of the pulser."""
    return replace(
        times,
        template=recipe.filter.template,
        threshold=recipe.fitter.threshold,
        polarity=recipe.polarity,
        shape_cut=recipe.shape_cut,
        rms_cut=recipe.rms_cut,
    )


@torch.no_grad()
def process(streams: Streams, recipe: PulseRecipe, times: PulseOptions) -> Processed:
    """Measure the reference version of the ``streams``. ``times`` is as for ``options_of``."""
    if streams.event_length not in (None, recipe.filter.length):
        raise InputError(
            f"The records have {streams.event_length} samples, and the recipe is for events of "
            f"{recipe.filter.length}. Make a recipe from records of this length."
        )
    survey, options, name = _survey(streams, recipe), options_of(recipe, times), streams.reference
    events = events_among(survey, survey.found(), recipe, options)
    survey = without_drift(survey, dict.fromkeys(streams.versions, events.pulses), recipe.filter.length)
    noise_chi2 = _noise_chi2(survey, events.pulses, recipe.filter)
    recipe = replace(recipe, standards=replace(recipe.standards, noise_chi2=noise_chi2))
    judged = judged_events(survey, events, recipe)
    amplitude, shift, _, sharpness, baseline, _ = judged.fits
    conditions = Conditions(baseline, events.tails(), events.starts * 1.0, shift * streams.fs, sharpness)
    # Each event's own pile-up and arrival time are corrected first. The pulser then measures the gain that all share.
    amplitude = amplitude * np.exp(-recipe.lasting.of_event(amplitude, conditions, ~events.is_pulser))
    flags, crowding = judged.verdicts.flags, (events.noise / _louder(survey, recipe) ** 2).clip(1)
    is_reference = events.is_pulser & ~(flags["saturated"] | flags["incomplete"] | flags["chi2"]) & (crowding < CROWDED)
    resolution = _resolution(survey, {name: events.pulses}, recipe.filter, options)
    noise = np.fmax(resolution, recipe.resolution) * np.sqrt(crowding)
    gain = gain_in_run(conditions.time, amplitude, baseline, is_reference, noise, recipe.lasting, recipe.pulser)
    corrected = recipe.scale * amplitude * np.exp(-gain.events)
    return Processed(events, judged.fits, judged.verdicts, survey, recipe, corrected, gain, is_reference, resolution)


def _noise_chi2(survey: Survey, pulses: Pulses, of: ExactFilter) -> float:
    """Return the χ² per degree of freedom of this run's usual noise, or 1 if that is no higher than the recipe's."""
    noise = pulses.removed_from(survey.version(survey.streams.reference))
    starts = evenly(free_windows(survey.streams.segments, survey.holes, of.length), CHI2_WINDOWS)
    chi2 = of.fit(cut(noise, starts, of.length), 0).chi2
    return max(1.0, float(np.nanmedian(chi2)) / of.degrees_of_freedom) if np.isfinite(chi2).any() else 1.0


def _louder(survey: Survey, recipe: PulseRecipe) -> float:
    """Return the factor by which the trigger's σ has been raised for this run."""
    return survey.learned.fitter.basis.resolution / recipe.fitter.basis.resolution


def events_among(survey: Survey, pulses: Pulses, recipe: PulseRecipe, options: PulseOptions) -> Selection:
    events = select_events(survey, pulses, options, recipe.joins_pairs)
    # The shape score counts in σ of the recipe's noise, and the fitter in σ of this run's.
    louder = _louder(survey, recipe)
    family = events.family if recipe.pulser is None else np.where(events.is_pulser, recipe.pulser.family, events.family)
    # The pulser's amplitude must keep its unit, so its template is not made anew from the fitter's shape.
    is_moved = not np.array_equal(events.template, recipe.filter.template)
    others = [moved(own, len(own), events.onset) if is_moved else own for own in recipe.other_templates]
    return replace(events, family=family, other_templates=others, noise=events.noise * louder**2)


def judged_events(survey: Survey, events: Selection, recipe: PulseRecipe) -> Judged:
    of = recipe.filter.for_template(events.template)
    fits = fit_events(survey.streams.reference, survey, events, events.pulses, of, given_shifts(survey, events, of))
    verdicts = judge_events(
        survey, events, of, (fits.amplitude, fits.shift, fits.chi2), recipe.shape_cut, recipe.standards
    )
    return Judged(events, fits, verdicts)


def _survey(streams: Streams, recipe: PulseRecipe) -> Survey:
    holes, saturated = unusable_spans(streams.versions["raw"], streams.segments)
    spans = sampled_spans(streams.segments, LEAST_SAMPLE, streams.event_length)
    sample = Sample.of(masked(streams.versions[streams.reference], holes), spans).with_floor(recipe.floor)
    if not any(np.nan_to_num(np.diff(streams.versions["raw"][start:stop])).any() for start, stop in spans):
        raise InputError("It is dead: its samples are constant or missing throughout. Check the channel.")
    fitter, pulses = _at_this_noise(recipe.fitter, sample)
    learned = Learned(fitter, pulses, np.zeros(0), KNOT_GROWTH)
    return Survey(streams, sample, learned, recipe.filter.template, holes, saturated, None)


def _at_this_noise(fitter: PulseFitter, sample: Sample) -> tuple[PulseFitter, Pulses]:
    """Return the fitter with its threshold raised by as much as this noise is louder, and the sample's large pulses.

    Only the large pulses are taken out at first, since louder noise would give a flood of small ones.
    """

    def spread_without(pulses: Pulses) -> float:
        spread = trigger_spread(pulses.removed_from(sample.values)[:], sample.segments, fitter.shape, fitter.whitener)
        return spread if spread > SAME_NOISE else 1.0

    def scaled(spread: float) -> PulseFitter:
        return fitter if spread == 1 else replace(fitter, whitener=fitter.whitener.scaled(1 / spread))

    pulses = replace(fitter, threshold=max(fitter.threshold, CLEAR_SIZE)).find(sample.values, sample.segments)
    spread = spread_without(pulses)
    # Frequent small pulses can pass for louder noise.
    if spread > 1:
        pulses = scaled(spread).find(sample.values, sample.segments, pulses)
        spread = spread_without(pulses)
    return scaled(spread), pulses


def _resolution(survey: Survey, fitted: dict[str, Pulses], of: ExactFilter, options: PulseOptions) -> float:
    try:
        noise = choose_noise(survey, fitted, of.length, options)
    except InputError:
        # The events of a short run are right all the same.
        return np.nan
    starts, room = noise.windows.T
    squares, count = slid(noise.versions[survey.streams.reference], of.kernel, starts, room + 1).sum(0)
    return float(np.sqrt(squares / count))
