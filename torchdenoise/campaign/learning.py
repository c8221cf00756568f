"""Learning one channel's recipe from a recording, and measuring that recording's own events on the way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchdenoise.campaign.channel_events import ChannelEvents, Measured, channel_events, counting_summary
from torchdenoise.campaign.channel_run import without_dropouts
from torchdenoise.campaign.further_channels import as_companion, as_partner, onsets_in
from torchdenoise.campaign.groups import Groups
from torchdenoise.campaign.recipe import ChannelRecipe, CompanionRecipe, Readout
from torchdenoise.energy.calibration import Calibration
from torchdenoise.errors import InputError, Note, recorded_warnings, stored_notes, warn
from torchdenoise.evaluation.checks import allowing_for_carried_pulses, doubts_of
from torchdenoise.evaluation.combined import combined, combiners_for, combining_figures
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
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.analysis import Analysis, analyze
from torchdenoise.pulses.engine.model import NARROWEST
from torchdenoise.pulses.engine.start import NoPulses
from torchdenoise.pulses.joint.combiner import Combiner
from torchdenoise.pulses.joint.companions import Companion, Reading
from torchdenoise.pulses.recipes.exposure import Exposure
from torchdenoise.pulses.recipes.processing import options_of
from torchdenoise.pulses.recipes.pulse_recipe import EnergyRecipe, PulseRecipe
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.quality.live import live
from torchdenoise.sources import Source

# In σ of the widest line: its own events are not extrapolated.
LINE_REACH = 5.0


@dataclass(frozen=True)
class Lesson:
    """One detector to learn from: a ``source`` with it as the only target, and a ``denoiser`` for it or None.

    Attributes:
        study: The settings. Its ``noise`` has the same one target.
        partners, companions: The same for the detector's further channels.
    """

    source: RecordingSource
    denoiser: Denoiser | None
    study: Study
    partners: Sequence[Lesson] = ()
    companions: Sequence[Lesson] = ()

    @property
    def name(self) -> str:
        return self.source.target_names[0]

    @property
    def cleaners(self) -> Cleaners:
        return {} if self.denoiser is None else {"cleaned": (self.denoiser, self.study.memory)}

    @property
    def options(self) -> PulseOptions:
        return on_timeline(self.study.pulses, Timeline.of(self.source), self.source.fs)

    @property
    def readout(self) -> Readout:
        sensors = [] if self.denoiser is None else self.source.input_names
        return Readout(self.name, self.source.unit(self.name), self.source.fs, self.denoiser, sensors)

    def streams(self, source: Source | None = None) -> Streams:
        """Return the versions of its own channel, in its data or in another source."""
        fs, study = self.source.fs, replace(self.study, floor=None)
        source = without_dropouts(source or self.source, fs)
        return versions_of(source, fs, self.cleaners, study, None, watched=self.cleaners)[0]

    def noise(self) -> Streams | None:
        return None if self.study.noise is None else self.streams(self.study.noise)

    def analysed(self, measures_raw: bool) -> tuple[Analysis, dict[str, Combiner]]:
        """Return the analysis of the detector's channels as one, and the combiners that make them one."""
        channels = [own.streams() for own in (self, *self.partners)]
        quiet = [noise for own in (self, *self.partners) if (noise := own.noise())]
        combiners: dict[str, Combiner] = {}
        try:
            if self.partners:
                combiners = combiners_for(
                    channels, [self.name, *(own.name for own in self.partners)], self.options, quiet
                )
                channels, quiet = [combined(channels, combiners)], [combined(quiet, combiners)] if quiet else []
            # Raw stays in any case, since only it shows the clipping.
            twins = {} if measures_raw or self.denoiser is None else {"raw": channels[0].reference}
            streams, *noises = (replace(own, twins=twins) for own in channels + quiet)
            return analyze(streams, self.options, *noises), combiners
        except NoPulses as refusal:
            raise NoPulses(refusal.reason, self.name) from None

    def as_companion_of(self, first: RecordingSource, analysis: Analysis) -> tuple[CompanionRecipe, Reading]:
        """Learn its pulses at the events of a detector's ``first`` channel, and measure them."""
        onsets = onsets_in(self.source, first, analysis.events.onsets[analysis.selection.own])
        streams, width = self.streams(), round(analysis.events.model.width * self.source.fs / first.fs)
        try:
            # A heater's pulses give no light, but may leave a crosstalk of another shape.
            particles = onsets if analysis.selection.is_pulser.all() else onsets[~analysis.selection.is_pulser]
            pulses = Companion.learned(streams, particles, max(NARROWEST, width), self.noise())
        except NoPulses as refusal:
            warn(
                Note(
                    "companion-unmeasured",
                    f"The amplitudes of the companion {self.name!r} are NaN. {refusal.reason}",
                    self.name,
                )
            )
            return CompanionRecipe(**vars(self.readout), pulses=None), Reading.missing(len(onsets))
        return CompanionRecipe(**vars(self.readout), pulses=pulses), pulses.read(streams, onsets)

    def recipe_from(
        self, analysis: Analysis, combiners: dict[str, Combiner], calibration: Calibration | None, lines: list[Metrics]
    ) -> tuple[ChannelRecipe, list[Reading]]:
        """Return the recipe, and what the companions show at the events of the analysis."""
        energies = None if calibration is None else _energies(calibration, lines, self.study.scale.curve)
        companions = [own.as_companion_of(self.source, analysis) for own in self.companions]
        recipe = ChannelRecipe(
            **vars(self.readout),
            pulses=PulseRecipe.of(analysis, self.options, energies),
            partners=[own.readout for own in self.partners],
            combiners=combiners,
            companions=[own for own, _ in companions],
        )
        return recipe, [reading for _, reading in companions]


def lesson_for(name: str, groups: Groups, lesson_of: Callable[[str], Lesson]) -> Lesson:
    """Return a detector's lesson, from those of its channels."""
    first = lesson_of(name)
    partners, companions = (map(lesson_of, own.get(name, ())) for own in (groups.combined, groups.companions))

    def partner(own: Lesson) -> Lesson:
        noise, leading = own.study.noise, first.study.noise
        if isinstance(noise, RecordingSource) and isinstance(leading, RecordingSource):
            noise = as_partner(leading, noise)
        return Lesson(as_partner(first.source, own.source), own.denoiser, replace(own.study, noise=noise))

    beside = [replace(own, source=as_companion(first.source, own.source)) for own in companions]
    return replace(first, partners=list(map(partner, partners)), companions=beside)


def noise_like(source: RecordingSource, recording: Recording, is_alone: bool) -> RecordingSource:
    """Return a source's channels in a recording without pulses. If the target ``is_alone``, a lone channel is it."""
    targets = recording.names if len(recording.names) == 1 and is_alone else recording.resolve(source.target_names)
    noise = RecordingSource(recording, targets, recording.resolve(source.input_names) if source.input_names else [])
    noise = noise.in_units([source.unit(name) for name in source.target_names + source.input_names], "the data")
    if abs(noise.fs / source.fs - 1) > 1e-4:
        raise InputError(
            f"{recording.label} is at {noise.fs:g} Hz and the data at {source.fs:g} Hz. Use noise at the same rate."
        )
    return noise


def _against_energy(analysis: Analysis, recipe: ChannelRecipe, readings: list[Reading]) -> dict[str, np.ndarray]:
    rows, energies = analysis.usable & ~analysis.selection.is_pulser, recipe.pulses.energies or np.asarray
    x = energies(analysis.methods[analysis.streams.reference].corrected[rows])
    pairs = zip(recipe.companions, readings, strict=True)
    return {own.name: np.stack([x, reading.amplitude[rows]]) for own, reading in pairs if own.pulses}


def _energies(calibration: Calibration, lines: list[Metrics], curve: str) -> EnergyRecipe:
    """``lines`` begin with the noise's peak."""
    widest = max(line["sigma"] / abs(calibration.slope(line["amplitude"])) for line in lines)
    errors = [
        max(line["residual_error"], line["sigma_of_noise"] / np.sqrt(max(1, line["events"]))) for line in lines[1:]
    ]
    return EnergyRecipe(calibration, np.array(errors), float(LINE_REACH * widest), follows_gain=curve == "auto")


@torch.no_grad()
def recipe_alone(lesson: Lesson) -> tuple[ChannelRecipe, list[Note], dict[str, np.ndarray]]:
    """Without the comparison with raw, return the recipe, what is wrong with it, and ``Result.companions``."""
    analysis, combiners = lesson.analysed(measures_raw=False)
    name, calibration, table = analysis.streams.reference, None, []
    resolutions = {method: own.filter.resolution for method, own in analysis.methods.items()}
    try:
        lines = measure_lines(analysis, name, lesson.study.scale, resolutions)
        calibration, table, notes = lines.calibrations.get(name), lines.tables[name], lines.notes
    except InputError as error:
        notes = [Note("uncalibrated", f"The energies are not calibrated. {error}", lesson.name)]
    with recorded_warnings() as said:
        recipe, readings = lesson.recipe_from(analysis, combiners, calibration, table)
    return recipe, notes + said, _against_energy(analysis, recipe, readings)


@torch.no_grad()
def learn_channel(lesson: Lesson) -> tuple[Result, ChannelRecipe, ChannelEvents]:
    """Return the figures of the raw and the cleaned data, the recipe, and the recording's own events."""
    analysis, combiners = lesson.analysed(measures_raw=True)
    source, study = live(lesson.source, lesson.source.fs)[0], lesson.study
    streams, name = analysis.streams, analysis.streams.reference
    methods: dict[str, Metrics] = {method: {} for method in streams.versions}
    notes: list[Note] = []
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
    if lesson.partners:
        metrics["combined"] = combining_figures(analysis, [own.name for own in (lesson, *lesson.partners)])
    recipe, readings = lesson.recipe_from(analysis, combiners, calibrations.get(name), methods[name]["peaks"])
    result = Result(lesson.name, 0, streams, Timeline.of(source), analysis, None, calibrations, metrics, scan=scan)
    result = replace(result, companions=_against_energy(analysis, recipe, readings))
    return result, recipe, _own_events(lesson, analysis, recipe.pulses, methods[name], notes).with_companions(readings)


def _own_events(
    lesson: Lesson, analysis: Analysis, recipe: PulseRecipe, figures: Metrics, notes: list[Note]
) -> ChannelEvents:
    own, channel, events = analysis.methods[analysis.streams.reference], analysis.channel, analysis.events
    measured = Measured(channel, events, analysis.selection, own, own.corrected, analysis.flags, analysis.usable)
    options = options_of(recipe, lesson.options)
    exposure = Exposure.of(channel, events, recipe.filter.length, analysis.gain_in_doubt)
    summary = counting_summary(measured, recipe, lesson.source, options, exposure, figures["resolution"])
    gain = None if lesson.denoiser is None else 1 - figures["resolution_ratio"]
    return channel_events(
        measured, recipe, lesson.source, summary | {"gain_from_cleaning": gain} | stored_notes(notes, lesson.name)
    )
