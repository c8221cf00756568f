"""All that turns one detector's cleaned samples into events with energies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.energy.calibration import Calibration
from torchdenoise.pulses.energy.extrapolation import continued_energies, scale_errors
from torchdenoise.pulses.energy.gain_terms import Conditions
from torchdenoise.pulses.energy.lasting import LastingGain
from torchdenoise.pulses.energy.pulser_levels import levels_of
from torchdenoise.pulses.events.event_shapes import EventShapes, event_shapes
from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.judging import Standards, usual_misfit
from torchdenoise.pulses.events.measurement import fit_events
from torchdenoise.pulses.events.shape_score import ShapeSample
from torchdenoise.pulses.events.streams import PulseOptions
from torchdenoise.pulses.model.fitter import Family, PulseFitter
from torchdenoise.pulses.model.shape import usual_variations
from torchdenoise.pulses.model.template import Landmarks, baseline
from torchdenoise.pulses.recipes.pulser import Pulser, RunGain, gain_in_run, period_of
from torchdenoise.sources import evenly

# This many particles fix the shape score's trend and scatter to a few percent.
MOST_PARTICLES = 2000
# The range of the baseline leaves out this share of the events at each end.
STRAY_BASELINES = 0.01
SEVERAL = 4
# In another run, rise and decay may differ by this share of the usual variations, which makes 0.3%. More room
# would cost pulses that pile up their precision.
OTHER_RUNS = 0.03
# The other families get more, since a changed pulser must stay one pulse for its change to be measured and reported.
OTHER_RUNS_OF_PULSER = 0.5
# A pulse of another run may miss the shape by this share beyond that, without being taken for two.
LEAST_MISFIT = 2e-3


@dataclass(frozen=True)
class EnergyRecipe:
    """From corrected amplitudes to energies.

    Attributes:
        errors: The σ of the position of each of the calibration's lines, in energy.
        margin: How far beyond the outermost lines an amplitude may lie without counting as extrapolated.
        follows_gain: Whether the gain's trend goes on above the highest line, instead of the calibration's own curve.
    """

    calibration: Calibration
    errors: np.ndarray
    margin: float
    follows_gain: bool

    def __call__(self, amplitude: np.ndarray) -> np.ndarray:
        return continued_energies(self.calibration, amplitude) if self.follows_gain else self.calibration(amplitude)

    def is_extrapolated(self, amplitude: np.ndarray) -> np.ndarray:
        return self.calibration.is_extrapolated(amplitude, self.margin)

    def errors_at(self, energies: np.ndarray) -> np.ndarray:
        return scale_errors(np.array(self.calibration.energies), self.errors, energies)


@dataclass(frozen=True)
class PulseRecipe:
    """What a calibration run has taught about one detector.

    Attributes:
        fitter: The pulse shapes, the noise and the threshold with which pulses are found.
        filter: The particles' optimal filter. The ``other_templates`` are those of the families from 1 on.
        polarity, shape_cut, rms_cut: As in ``PulseOptions``.
        joins_pairs: Whether two pulses within one rise are one event.
        floor: The variance of the white noise that fills the spectrum's empty bands.
        lasting: The calibration run's corrections that also hold in other runs.
        scale: The factor from an amplitude with those corrections to one on the calibration's scale.
        resolution, baselines, largest: The σ of the amplitude, the lowest and highest baseline and the largest usable
            amplitude, all in the calibration run.
        notes: What a user should be told whenever the recipe is used.
    """

    fitter: PulseFitter
    filter: ExactFilter
    other_templates: np.ndarray
    polarity: str
    shape_cut: float | None
    rms_cut: float
    joins_pairs: bool
    floor: float
    standards: Standards
    lasting: LastingGain
    scale: float
    pulser: Pulser | None
    energies: EnergyRecipe | None
    resolution: float
    baselines: tuple[float, float]
    largest: float
    notes: list[str]

    @classmethod
    def of(cls, analysis: Analysis, options: PulseOptions, energies: EnergyRecipe | None) -> PulseRecipe:
        """Fix what an analysis has learned in its cleanest version."""
        events, measured = analysis.selection, analysis.methods[analysis.survey.streams.reference]
        of = measured.filter.settled()
        particles, pulser_shapes = _shapes_through(analysis, of)
        levels = measured.baseline[analysis.in_spectrum]
        low, high = np.quantile(levels, [STRAY_BASELINES, 1 - STRAY_BASELINES]) if len(levels) else (-np.inf, np.inf)
        squares, count = measured.sliding.sum(0)
        is_upward = events.template[Landmarks.of(events.template).peak] > baseline(events.template)[0]
        pulser, scale, notes = _on_calibrations_scale(analysis, of, pulser_shapes)
        return cls(
            fitter=_for_other_runs(_within_usual_sizes(analysis)),
            notes=notes,
            filter=of,
            other_templates=np.reshape(events.other_templates, (-1, of.length)),
            polarity="both" if options.polarity == "both" else "positive" if is_upward else "negative",
            shape_cut=options.shape_cut,
            rms_cut=options.rms_cut,
            joins_pairs=bool(events.parts),
            floor=analysis.survey.sample.floor,
            standards=Standards(particles, usual_misfit(of, measured.amplitude, measured.chi2)),
            lasting=analysis.lasting_gain,
            scale=scale,
            pulser=pulser,
            energies=energies,
            resolution=float(np.sqrt(squares / count)) * measured.filter.penalty,
            baselines=(float(low), float(high)),
            largest=float(np.abs(measured.corrected[analysis.in_spectrum]).max(initial=0)),
        )

    def with_cuts(self, options: PulseOptions, threshold: bool, shape_cut: bool) -> PulseRecipe:
        """Return the recipe with the ``threshold``, the ``shape_cut`` or both taken from other options."""
        level = replace(options, polarity=self.polarity).threshold_for(self.fitter, self.filter.fs)
        fitter = replace(self.fitter, threshold=level) if threshold else self.fitter
        return replace(self, fitter=fitter, shape_cut=options.shape_cut if shape_cut else self.shape_cut)


def _shapes_through(analysis: Analysis, of: ExactFilter) -> tuple[ShapeSample, EventShapes]:
    """Return typical particles, and the shapes of the pulser's pulses, as the recipe's own filter sees them."""
    events, measured = analysis.selection, analysis.methods[analysis.survey.streams.reference]

    def shapes_of(rows: np.ndarray) -> EventShapes:
        rows = evenly(rows[np.argsort(np.abs(measured.amplitude[rows]))], MOST_PARTICLES)
        every = np.ones(len(rows), dtype=bool)
        return event_shapes(analysis.survey, events.only(rows), of, measured.shift[rows], every, every)

    particles = shapes_of(np.flatnonzero(analysis.usable & (events.family == 0))).particles
    return particles, shapes_of(np.flatnonzero(analysis.in_spectrum & events.is_pulser))


def _on_calibrations_scale(
    analysis: Analysis, of: ExactFilter, shapes: EventShapes
) -> tuple[Pulser | None, float, list[str]]:
    """Return the pulser, the recipe's scale, and what is wrong with the pulser.

    With and without the pulser, the recipe must give this run's particles the amplitudes that were calibrated. The
    scale sees to that without it, and the pulser's levels with it.
    """
    events, lasting, name = analysis.selection, analysis.lasting_gain, analysis.survey.streams.reference
    measured, times = analysis.methods[name], events.starts * 1.0
    conditions = Conditions(measured.baseline, events.tails(), times, measured.shift * of.fs, measured.sharpness)
    is_reference = analysis.in_spectrum & events.is_pulser
    amplitudes = measured.amplitude.copy()
    # The stored filter for the pulser's own shape may weight the samples a little differently.
    amplitudes[is_reference] = fit_events(name, analysis.survey, events.only(is_reference), events.pulses, of).amplitude
    amplitudes *= np.exp(-lasting.of_event(amplitudes, conditions, ~events.is_pulser))
    particles = analysis.usable & ~events.is_pulser
    particles = particles if particles.any() else analysis.in_spectrum

    def gain_with(pulser: Pulser | None) -> RunGain:
        return gain_in_run(times, amplitudes, measured.baseline, is_reference, of.resolution, lasting, pulser)

    def factor_to_calibration(gain: RunGain, rows: np.ndarray) -> float:
        levelled = (amplitudes * np.exp(-gain.events))[rows]
        return float(levelled @ measured.corrected[rows] / (levelled @ levelled)) if levelled.any() else 1.0

    scale = factor_to_calibration(gain_with(None), particles)
    levels = levels_of(measured.corrected[is_reference], of.resolution)
    if not len(levels):
        return None, scale, []
    pulser = Pulser(
        levels=levels,
        family=int(np.bincount(events.family[is_reference]).argmax()),
        period=np.nan if analysis.survey.streams.event_length else period_of(times[events.is_pulser] / of.fs),
        rise_time=float(np.median(shapes.rise_time)),
        decay_time=float(np.median(shapes.decay_time)),
    )
    gain, notes = gain_with(pulser), []
    assert gain.track is not None
    inner_steps = gain.track.steps[np.isfinite(gain.track.in_doubt[: len(gain.track.steps)]).all(1)]
    if len(inner_steps) and not len(analysis.gain_in_doubt):
        later = particles & (times > inner_steps[:, 1].max())
        particles = later if later.any() else particles
        notes.append(
            "In the calibration run the pulser's amplitude has a step that the particles' lines do not bear out. The "
            "recipe takes its last level. If the pulser was set differently in this run, the energies are off."
        )
    # An amplitude is scale × level / pulser, so the level makes up for whatever the scale leaves.
    levels = levels * factor_to_calibration(gain, particles) / scale
    jitter = np.sqrt(max(0.0, gain.track.scatter**2 - gain.usual_scatter**2))
    return replace(pulser, levels=levels, jitter=float(jitter)), scale, notes


def _within_usual_sizes(analysis: Analysis) -> PulseFitter:
    """Return the fitter with the trend of the particles' shape held from the size that several of them reach.

    Above that, the trend rests on one or two odd events, such as two pulses in one, and can be wild.
    """
    fitter, events = analysis.survey.learned.fitter, analysis.selection
    sizes = np.sort(
        np.abs(events.pulses.amplitude[events.own[analysis.usable & (events.family == 0) & (events.own >= 0)]])
    )
    shape = fitter.shape
    if len(sizes) < SEVERAL or not sizes[-SEVERAL] < shape.largest < np.inf:
        return fitter
    share = float(sizes[-SEVERAL] / shape.largest)
    trend, smallest = (
        shape.trend * share ** np.arange(len(shape.trend))[:, None],
        min(1.0, shape.smallest_share / share),
    )
    return replace(fitter, shape=replace(shape, trend=trend, largest=shape.largest * share, smallest_share=smallest))


def _for_other_runs(fitter: PulseFitter) -> PulseFitter:
    """Return the fitter with room for the ways in which another run's pulses may differ from those it has seen.

    The temperature changes their rise and decay a little, and a pulser may fire at another time between two samples.
    """
    families = []
    for index, family in enumerate(fitter.families):
        mean, tolerance = family.shape.mean, family.tolerance
        room = OTHER_RUNS_OF_PULSER if index else OTHER_RUNS
        variations = [*family.shape.variations, *room * usual_variations(mean)]
        # The particles have come at all times between samples, so their own variations cover that.
        for delay in (-0.5, 0.5) if index else ():
            turns = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * len(mean)) * delay)
            variations.append(np.fft.irfft(np.fft.rfft(mean, 2 * len(mean)) * turns)[: len(mean)] - mean)
        tolerance = replace(tolerance, misfit=max(tolerance.misfit, LEAST_MISFIT))
        families.append(Family(replace(family.shape, variations=np.array(variations)), tolerance))
    return fitter.with_families(families)
