"""Learning one channel's recipe from a recording, and measuring that recording's own events on the way."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchdenoise.campaign.channel_events import ChannelEvents, Measured, channel_events, counting_summary
from torchdenoise.campaign.channel_run import without_dropouts
from torchdenoise.campaign.recipe import ChannelRecipe
from torchdenoise.energy.calibration import Calibration
from torchdenoise.errors import InputError
from torchdenoise.evaluation.checks import allowing_for_carried_pulses, doubts_of
from torchdenoise.evaluation.energies import measure_lines
from torchdenoise.evaluation.injection import inject
from torchdenoise.evaluation.length_scan import scan_lengths
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.evaluation.responses import Cleaners, Responder
from torchdenoise.evaluation.scoring import Result, add_pulse_metrics, event_summary, on_timeline
from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.evaluation.study import Study
from torchdenoise.evaluation.verdict import harms, objections
from torchdenoise.evaluation.versions import versions_of
from torchdenoise.io.source import RecordingSource
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.analysis import Analysis, analyze
from torchdenoise.pulses.engine.start import NoPulses
from torchdenoise.pulses.recipes.exposure import Exposure
from torchdenoise.pulses.recipes.processing import options_of
from torchdenoise.pulses.recipes.pulse_recipe import EnergyRecipe, PulseRecipe
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.sources import Source

# In σ of the widest line: its own events are not extrapolated.
LINE_REACH = 5.0


@dataclass(frozen=True)
class Lesson:
    """One detector to learn from: a ``source`` with it as the only target, and a ``denoiser`` for it or None.

    Attributes:
        study: The settings. Its ``noise`` has the same one target.
    """

    source: RecordingSource
    denoiser: Denoiser | None
    study: Study

    @property
    def name(self) -> str:
        return self.source.target_names[0]

    @property
    def cleaners(self) -> Cleaners:
        return {} if self.denoiser is None else {"cleaned": (self.denoiser, self.study.memory)}

    @property
    def options(self) -> PulseOptions:
        return on_timeline(self.study.pulses, Timeline.of(self.source), self.source.fs)

    def streams_of(self, source: Source) -> Streams:
        study = replace(self.study, floor=None)
        return versions_of(source, self.source.fs, self.cleaners, study, None, watched=self.cleaners)[0]

    def analysis_of(self, streams: Streams, noise: Streams | None) -> Analysis:
        try:
            return analyze(streams, self.options, noise)
        except NoPulses as refusal:
            raise NoPulses(refusal.reason, self.name) from None

    def noise(self) -> Streams | None:
        noise = self.study.noise
        return None if noise is None else self.streams_of(without_dropouts(noise, self.source.fs))

    def recipe_from(self, analysis: Analysis, calibration: Calibration | None, lines: list[Metrics]) -> ChannelRecipe:
        energies = None if calibration is None else _energies(calibration, lines, self.study.scale.curve)
        pulses = PulseRecipe.of(analysis, self.options, energies)
        sensors = [] if self.denoiser is None else self.source.input_names
        return ChannelRecipe(self.name, self.source.unit(self.name), pulses, self.denoiser, sensors)


def _energies(calibration: Calibration, lines: list[Metrics], curve: str) -> EnergyRecipe:
    """``lines`` begin with the noise's peak."""
    widest = max(line["sigma"] / abs(calibration.slope(line["amplitude"])) for line in lines)
    errors = [
        max(line["residual_error"], line["sigma_of_noise"] / np.sqrt(max(1, line["events"]))) for line in lines[1:]
    ]
    return EnergyRecipe(calibration, np.array(errors), float(LINE_REACH * widest), follows_gain=curve == "auto")


@torch.no_grad()
def recipe_alone(lesson: Lesson) -> tuple[ChannelRecipe, list[str]]:
    """Return the recipe and what is wrong with its calibration, without the comparison with raw."""

    def cleaned_only(streams: Streams) -> Streams:
        # Raw stays, since only it shows the clipping, but it is not measured again.
        return replace(streams, twins={"raw": streams.reference} if lesson.denoiser else {})

    streams, noise = lesson.streams_of(without_dropouts(lesson.source, lesson.source.fs)), lesson.noise()
    analysis, name = lesson.analysis_of(cleaned_only(streams), noise and cleaned_only(noise)), streams.reference
    resolutions = {method: own.filter.resolution for method, own in analysis.methods.items()}
    try:
        lines = measure_lines(analysis, name, lesson.study.scale, resolutions)
    except InputError as error:
        return lesson.recipe_from(analysis, None, []), [f"The energies are not calibrated. {error}"]
    return lesson.recipe_from(analysis, lines.calibrations.get(name), lines.tables[name]), lines.notes


@torch.no_grad()
def learn_channel(lesson: Lesson) -> tuple[Result, ChannelRecipe, ChannelEvents]:
    """Return the figures of the raw and the cleaned data, the recipe, and the recording's own events."""
    source, study = without_dropouts(lesson.source, lesson.source.fs), lesson.study
    streams = lesson.streams_of(source)
    analysis, name = lesson.analysis_of(streams, lesson.noise()), streams.reference
    methods: dict[str, Metrics] = {method: {} for method in streams.versions}
    notes: list[str] = []
    respond = Responder.of(source, 0, analysis, streams, lesson.cleaners, study.guard)
    injected = inject(analysis, respond) if respond.carried else None
    scan = allowing_for_carried_pulses(scan_lengths(analysis, study.pulses), analysis, respond, injected, notes)
    calibrations = add_pulse_metrics(methods, analysis, scan, study.scale, None, notes)
    notes += objections([*harms(scan.at_event_length, "optimal-filter resolution"), *doubts_of(methods)])
    metrics: dict[str, Any] = {
        "methods": methods,
        "notes": notes,
        "simulated": lesson.source.recording.is_simulated,
        "energy_unit": study.scale.unit if calibrations else None,
        **event_summary(analysis),
    }
    result = Result(lesson.name, 0, streams, Timeline.of(source), analysis, None, calibrations, metrics, scan=scan)
    recipe = lesson.recipe_from(analysis, calibrations.get(name), methods[name]["peaks"])
    return result, recipe, _own_events(lesson, analysis, recipe.pulses, methods[name], notes)


def _own_events(
    lesson: Lesson, analysis: Analysis, recipe: PulseRecipe, figures: Metrics, notes: list[str]
) -> ChannelEvents:
    own, channel, events = analysis.methods[analysis.streams.reference], analysis.channel, analysis.events
    measured = Measured(channel, events, analysis.selection, own, own.corrected, analysis.flags, analysis.usable)
    options = options_of(recipe, lesson.options)
    exposure = Exposure.of(channel, events, recipe.filter.length, analysis.gain_in_doubt)
    summary = counting_summary(measured, recipe, lesson.source, options, exposure, figures["resolution"])
    gain = None if lesson.denoiser is None else 1 - figures["resolution_ratio"]
    return channel_events(measured, recipe, lesson.source, summary | {"gain_from_cleaning": gain, "notes": notes})
