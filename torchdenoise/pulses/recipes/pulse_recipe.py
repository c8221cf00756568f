"""All that turns one detector's cleaned samples into events with energies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.energy.calibration import Calibration
from torchdenoise.energy.causes import LastingGain
from torchdenoise.energy.extrapolation import FURTHEST, POINTS, continued_energies, scale_errors
from torchdenoise.energy.pulser import Pulser, level_of_each, levels_of, period_of
from torchdenoise.errors import Note
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.engine.building import with_variations
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.spectral.robust import robust_spread

# The range of the baseline leaves out this share of the events at each end.
STRAY_BASELINES = 0.01
# In another run, the temperature may have changed any shape by this share.
OTHER_RUNS = 0.002
RESET_NOTE = Note(
    "gain-or-pulser",
    "In the calibration run the pulser's amplitude has a step that the particles' lines do not bear out. The recipe "
    "takes its last level. If the pulser was set differently in this run, the energies are off.",
)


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
        top = max(self.calibration.amplitudes, key=abs)
        grid = top * np.linspace(0, FURTHEST, POINTS)
        amplitudes, errors = np.interp(energies, self(grid), grid), np.zeros(len(energies))
        rows = amplitudes != 0
        errors[rows] = scale_errors(self.calibration, self.errors, amplitudes[rows], self(amplitudes[rows]))
        return errors


@dataclass(frozen=True)
class PulseRecipe:
    """What a calibration run has taught about one detector.

    Attributes:
        model: The pulse shapes, the noise and the threshold with which pulses are found and measured.
        filter: The particles' optimal filter, which gives the events their length and a run its resolution.
        polarity, shape_cut, rms_cut: As in ``PulseOptions``.
        lasting: The calibration run's corrections that also hold in other runs.
        resolution, baselines, largest: The σ of the amplitude, the lowest and highest baseline and the largest usable
            amplitude, all in the calibration run.
        notes: What a user should be told whenever the recipe is used.
    """

    model: Model
    filter: ExactFilter
    polarity: str
    shape_cut: float | None
    rms_cut: float
    lasting: LastingGain
    pulser: Pulser | None
    energies: EnergyRecipe | None
    resolution: float
    baselines: tuple[float, float]
    largest: float
    notes: list[Note]

    @classmethod
    def of(cls, analysis: Analysis, options: PulseOptions, energies: EnergyRecipe | None) -> PulseRecipe:
        """Fix what an analysis has learned in its cleanest version."""
        measured, model = analysis.methods[analysis.streams.reference], analysis.events.model
        levels = measured.baseline[analysis.in_spectrum]
        low, high = np.quantile(levels, [STRAY_BASELINES, 1 - STRAY_BASELINES]) if len(levels) else (-np.inf, np.inf)
        squares, count = measured.sliding.sum(0)
        is_upward = max(analysis.selection.template, key=abs) > 0
        track = analysis.gain.track
        shapes = tuple(replace(own, error=float(np.hypot(own.error, OTHER_RUNS))) for own in model.shapes)
        return cls(
            model=with_variations(replace(model, shapes=shapes)),
            notes=[RESET_NOTE] if track and len(track.resets) else [],
            filter=measured.filter.settled(),
            polarity="both" if options.polarity == "both" else "positive" if is_upward else "negative",
            shape_cut=options.shape_cut,
            rms_cut=options.rms_cut,
            lasting=analysis.gain.lasting,
            pulser=_pulser_of(analysis),
            energies=energies,
            resolution=float(np.sqrt(squares / count)) * measured.filter.penalty,
            baselines=(float(low), float(high)),
            largest=float(np.abs(measured.corrected[analysis.in_spectrum]).max(initial=0)),
        )

    def with_cuts(self, options: PulseOptions, threshold: bool, shape_cut: bool) -> PulseRecipe:
        """Return the recipe with the ``threshold``, the ``shape_cut`` or both taken from other options."""
        level = replace(options, polarity=self.polarity).threshold_for(self.model, self.filter.fs)
        model = replace(self.model, threshold=level) if threshold else self.model
        return replace(self, model=model, shape_cut=options.shape_cut if shape_cut else self.shape_cut)


def _pulser_of(analysis: Analysis) -> Pulser | None:
    """Return the pulser at the calibration's gain, as it was last set."""
    events, measured, track = analysis.selection, analysis.methods[analysis.streams.reference], analysis.gain.track
    times, rows = 1.0 * events.starts + events.onset, analysis.in_spectrum & events.is_pulser
    if track is not None:
        rows &= times >= track.resets[:, 1].max(initial=0)
    amplitudes = measured.corrected[rows]
    levels = levels_of(amplitudes, measured.filter.resolution)
    if not len(levels):
        return None
    level = level_of_each(amplitudes, levels)
    misses = (amplitudes / levels[level] - 1)[level >= 0]
    noise = np.median(np.abs(measured.amplitude_error[rows] / amplitudes))
    return Pulser(
        levels=levels,
        period=np.nan if analysis.streams.event_length else period_of(times[events.is_pulser] / analysis.fs),
        rise_time=float(np.median(analysis.rise_time[rows])),
        decay_time=float(np.median(analysis.decay_time[rows])),
        jitter=float(np.sqrt(max(0.0, robust_spread(misses) ** 2 - noise**2))),
    )
