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
from torchdenoise.pulses.model.fitter import PulseFitter
from torchdenoise.pulses.model.template import Landmarks, baseline
from torchdenoise.pulses.recipes.pulser import Pulser, gain_in_run, period_of
from torchdenoise.sources import evenly

# This many particles fix the shape score's trend and scatter to a few percent.
MOST_PARTICLES = 2000
# The range of the baseline leaves out this share of the events at each end.
STRAY_BASELINES = 0.01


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
        scale: The factor from an amplitude at the ``lasting`` gain to one on the calibration's scale.
        resolution, baselines, largest: The σ of the amplitude, the lowest and highest baseline and the largest usable
            amplitude, all in the calibration run.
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
        pulser, scale = _on_calibrations_scale(analysis, of, pulser_shapes)
        return cls(
            fitter=analysis.survey.learned.fitter,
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


def _on_calibrations_scale(analysis: Analysis, of: ExactFilter, shapes: EventShapes) -> tuple[Pulser | None, float]:
    """Return the pulser's levels and the recipe's scale.

    Both are set so that the recipe gives this run's particles, on average, the amplitudes that were calibrated.
    """
    events, lasting, name = analysis.selection, analysis.lasting_gain, analysis.survey.streams.reference
    measured, times = analysis.methods[name], events.starts * 1.0
    conditions = Conditions(measured.baseline, events.tails(), times, measured.shift * of.fs, measured.sharpness)
    is_reference = analysis.in_spectrum & events.is_pulser
    amplitudes = measured.amplitude.copy()
    # The stored filter for the pulser's own shape may weight the samples a little differently.
    amplitudes[is_reference] = fit_events(name, analysis.survey, events.only(is_reference), events.pulses, of)[0]
    amplitudes *= np.exp(-lasting.of_event(amplitudes, conditions, ~events.is_pulser))
    rows = analysis.usable & ~events.is_pulser
    rows = rows if rows.any() else analysis.in_spectrum

    def scale_with(levels: np.ndarray) -> float:
        gain = gain_in_run(times, amplitudes, measured.baseline, is_reference, of.resolution, lasting, levels)
        own = (amplitudes * np.exp(-gain.events))[rows]
        return float(own @ measured.corrected[rows] / (own @ own)) if own.any() else 1.0

    scale = scale_with(np.zeros(0))
    levels = levels_of(measured.corrected[is_reference], of.resolution)
    if not len(levels):
        return None, scale
    pulser = Pulser(
        levels=levels * scale_with(levels) / scale,
        family=int(np.bincount(events.family[is_reference]).argmax()),
        period=np.nan if analysis.survey.streams.event_length else period_of(times[events.is_pulser] / of.fs),
        rise_time=float(np.median(shapes.rise_time)),
        decay_time=float(np.median(shapes.decay_time)),
    )
    return pulser, scale
