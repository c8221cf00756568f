"""One channel of one run, through its recipe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdenoise.campaign.channel_events import ChannelEvents, Measured, Summary, channel_events, counting_summary
from torchdenoise.campaign.further_channels import as_companion, as_partner, onsets_in
from torchdenoise.campaign.given_times import clock_of, with_times_in
from torchdenoise.campaign.recipe import ChannelRecipe, CompanionRecipe, Readout, Settings
from torchdenoise.campaign.recordings import align_recording, fitted_units, source_for, warn_if_unaligned
from torchdenoise.cleaning.unplugged import without_absent_sensors
from torchdenoise.errors import InputError, Note, listing, recorded_warnings, stored_notes, warn
from torchdenoise.evaluation.combined import combined
from torchdenoise.evaluation.scoring import on_timeline
from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.evaluation.study import Study
from torchdenoise.evaluation.versions import versions_of
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.joint.companions import Reading
from torchdenoise.pulses.recipes.exposure import NO_SPANS, Exposure, unresponsive_spans
from torchdenoise.pulses.recipes.processing import Processed, check_is_alive, options_of, process
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.pulses.recipes.ranges import doubts_about_run, passing_if_changed
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.quality.live import live
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.sources import Source, as_floats

# The gain from cleaning is measured on this many windows of noise, which gives it to about two points.
GAIN_WINDOWS = 128


@dataclass(frozen=True)
class Request:
    """What a user may add to a recipe for some runs. Times are in seconds, and ``sensors`` stand in for its own."""

    pulser_times: Sequence[float] | None = None
    pulser_period: float | None = None
    trigger_times: Sequence[float] | None = None
    sensors: Sequence[str] | None = None
    device: str = "cpu"


def process_channel(
    recording: Recording, channel: ChannelRecipe, settings: Settings, request: Request
) -> ChannelEvents:
    """Return the events, with every warning among the ``notes`` of their summary."""
    with recorded_warnings() as notes:
        events = _events(recording, channel.alone(), settings, request)
    return replace(events, summary=events.summary | stored_notes(notes, channel.name))


def without_dropouts(source: Source, fs: float) -> Source:
    source, notes = live(source, fs)
    for note in notes:
        warn(note)
    return source


def _streams(source: RecordingSource, readout: Readout, settings: Settings, request: Request) -> Streams:
    source.warn_of_gaps()
    live_source, cleaners = without_dropouts(source, source.fs), {}
    if readout.denoiser is not None:
        denoiser, present = readout.denoiser.to(request.device), _present_sensors(source.recording, readout, request)
        if len(present) < len(readout.sensors):
            denoiser, live_source = without_absent_sensors(denoiser, live_source, present)
        cleaners["cleaned"] = denoiser, settings.memory
    return versions_of(live_source, source.fs, cleaners, Study(guard=settings.guard), None, watched=cleaners)[0]


@torch.no_grad()
def measured_run(
    recording: Recording, channel: ChannelRecipe, settings: Settings, request: Request
) -> tuple[Processed, RecordingSource, PulseOptions]:
    """Return a detector's events, the source of its first channel, and the options with which they were found."""
    source, recipe = _source(recording, channel, settings, request), channel.pulses
    if missing := [own.name for own in channel.partners if not recording.called(own.name)]:
        raise InputError(f"The recipe combines it with {listing(missing)}, which the data lack. Add that file.")
    streams = _streams(source, channel, settings, request)
    if channel.partners:
        sources = (as_partner(source, _source(recording, own, settings, request)) for own in channel.partners)
        others = [_streams(*own, settings, request) for own in zip(sources, channel.partners, strict=True)]
        for own, partner in zip(others, channel.partners, strict=True):
            check_is_alive(own, f"The channel {partner.name!r} that it is combined with")
        streams = combined([streams, *others], channel.combiners)
    options = options_of(recipe, on_timeline(_times(source, recipe, settings, request), Timeline.of(source), source.fs))
    return process(streams, recipe, options), source, options


def _reading(
    recording: Recording,
    companion: CompanionRecipe,
    first: RecordingSource,
    run: Processed,
    settings: Settings,
    request: Request,
) -> Reading:
    """A companion that cannot be measured does not cost the detector its events."""
    onsets = run.events.onsets[run.judged.own]
    try:
        if companion.pulses is None:
            raise InputError("It showed no pulses in the calibration run.")
        source = as_companion(first, _source(recording, companion, settings, request))
        streams = _streams(source, companion, settings, request)
        check_is_alive(streams, "It")
        return companion.pulses.read(streams, onsets_in(source, first, onsets))
    except InputError as error:
        warn(
            Note(
                "companion-unmeasured",
                f"The amplitudes of the companion {companion.name!r} are NaN. {error}",
                companion.name,
            )
        )
        return Reading.missing(len(onsets))


@torch.no_grad()
def _events(recording: Recording, channel: ChannelRecipe, settings: Settings, request: Request) -> ChannelEvents:
    (run, source, options), recipe = measured_run(recording, channel, settings, request), channel.pulses
    if recipe.energies is None:
        warn(
            Note(
                "uncalibrated",
                "The recipe has no calibration for it, so its energies are NaN. Make one with calibration.energies.",
                channel.name,
            )
        )
    for note in doubts_about_run(run, recipe):
        warn(note)
    excluded = _excluded_spans(run, recipe, options)
    in_doubt = overlap_counts(excluded, run.judged.starts + run.judged.onset, 1) > 0
    flags, usable = run.judged.flags | {"gain": in_doubt}, run.judged.usable & ~in_doubt
    measured = Measured(run.channel, run.events, run.judged, run.fits, run.corrected, flags, usable)
    exposure = Exposure.of(run.channel, run.events, recipe.filter.length, excluded)
    summary = counting_summary(measured, recipe, source, options, exposure, run.resolution, passing_if_changed(run))
    summary |= _pulser_summary(run) | {"gain_from_cleaning": _gain_from_cleaning(run, recipe)}
    readings = [_reading(recording, own, source, run, settings, request) for own in channel.companions]
    return channel_events(measured, recipe, source, summary | {"channel": channel.name}).with_companions(readings)


def _present_sensors(recording: Recording, channel: Readout, request: Request) -> list[int]:
    """Return the rows of the recipe's sensors that this run has."""
    given = set(request.sensors or channel.sensors)
    are_renamed = not given <= set(channel.sensors)
    return [row for row, name in enumerate(channel.sensors) if are_renamed or name in given and recording.called(name)]


def _source(recording: Recording, channel: Readout, settings: Settings, request: Request) -> RecordingSource:
    source = recording.select(channel.name, [])
    if abs(source.fs / channel.fs - 1) > 1e-4:
        raise InputError(
            f"The recipe was made at {channel.fs:g} Hz, but the data are at {source.fs:g} Hz. Make a "
            "recipe from a calibration run at the data's rate, or give data.fs if the file's rate is wrong."
        )
    source = source.in_units([channel.unit], "the recipe")
    recording, target = source.recording, source.target_names
    if channel.denoiser is None:
        return source
    present = [channel.sensors[row] for row in _present_sensors(recording, channel, request)]
    if missing := [name for name in channel.sensors if name not in present]:
        if not present or settings.align:
            raise InputError(
                f"The recipe cleans it with {listing(missing)}, which the data lack. Add the sensors' file, or list "
                "their new names with data.aux."
            )
        warn(
            Note(
                "sensor-missing",
                f"The data lack {listing(missing)}, which the recipe cleans it with. Its other sensors stand in.",
                channel.name,
                sensors=list(missing),
            )
        )
        own = dict(zip(channel.sensors, channel.denoiser.input_names, strict=True))
        units = fitted_units(channel.denoiser, [own[name] for name in present])
        return recording.select(target, present).in_units([channel.unit, *units], "the recipe")
    sensors = list(request.sensors or channel.sensors)
    if settings.align:
        recording = align_recording(recording, target, sensors, model=channel.denoiser, max_offset=settings.max_offset)
    warn_if_unaligned(channel.denoiser, recording)
    return source_for(channel.denoiser, recording, target, sensors)


def _times(source: RecordingSource, recipe: PulseRecipe, settings: Settings, request: Request) -> PulseOptions:
    """Return when the trigger and the pulser fire. The pulser's period stands in for a channel that is missing."""
    if settings.has_trigger_times and request.trigger_times is None:
        raise InputError("The recipe was made for events at listed times. Give this run's with trigger.times.")
    options = PulseOptions(times=request.trigger_times, pulser_period=request.pulser_period)
    is_told = request.pulser_times is not None or request.pulser_period is not None
    flag = None if is_told else settings.pulser_channel
    if flag and not source.recording.called(flag):
        warn(
            Note(
                "pulser-channel-missing",
                f"The pulser's channel {flag!r} is missing, so its pulses are looked for by their period.",
                flag,
            )
        )
        flag = None
    if not is_told and not flag and recipe.pulser is not None and np.isfinite(recipe.pulser.period):
        options = replace(options, pulser_period=recipe.pulser.period)
    trigger = None if request.trigger_times is not None else settings.trigger_channel
    options = with_times_in(source, options, trigger, settings.trigger_level, flag)
    if request.pulser_times is None:
        return options
    # One list may hold the times of all runs, so those outside this one are no news.
    with recorded_warnings():
        inside = clock_of(source).from_first_sample("pulser.times", request.pulser_times, is_exact=False)
    return replace(options, pulser_times=inside)


def _excluded_spans(run: Processed, recipe: PulseRecipe, options: PulseOptions) -> np.ndarray:
    """Return the samples at which the gain is in doubt, or at which the detector did not respond to its pulser."""
    streams, spans = run.channel.streams, NO_SPANS
    if run.gain.track is not None:
        spans = run.gain.track.spans_in_doubt(streams.segments[-1][1])
    if recipe.pulser is None or options.pulser_times is None or streams.event_length:
        return spans
    silent = unresponsive_spans(
        run.channel, run.events, recipe.filter.length, np.asarray(options.pulser_times) * streams.fs
    )
    if len(silent):
        warn(
            Note(
                "detector-dead",
                f"For {np.diff(silent).sum() / streams.fs:.0f} s the pulser fires and no pulse shows, so the detector "
                "seems dead there. That time is not counted as live.",
                seconds=np.diff(silent).sum() / streams.fs,
            )
        )
    return np.concatenate([spans, silent])


def _pulser_summary(run: Processed) -> Summary:
    track, gains = run.gain.track, np.exp(run.gain.events[run.is_reference])
    return {
        "scale_is_checked": track is not None,
        "pulser_pulses": int(run.is_reference.sum()),
        "gain": None if track is None else float(np.median(gains)),
        "gain_range": None if track is None else [float(gains.min()), float(gains.max())],
        "gain_steps": None if track is None else len(track.steps),
        "pulser_scatter": None if track is None or len(track.times) < 2 else track.scatter,
    }


def _gain_from_cleaning(run: Processed, recipe: PulseRecipe) -> float | None:
    """Return the share by which cleaning improves the resolution in this run, with the best filter for each side."""
    streams, choice = run.channel.streams, run.noise
    if streams.reference == "raw" or choice is None:
        return None
    name, of = streams.reference, recipe.filter
    raw, cleaned, noise = streams.versions["raw"], streams.versions[name], choice.versions[name]

    def raw_noise(start: int, stop: int) -> np.ndarray:
        return np.asarray(noise[start:stop] + as_floats(raw[start:stop]) - as_floats(cleaned[start:stop]))

    versions = {"raw": by_rows((len(raw),), float, raw_noise), name: noise}
    choice = replace(choice, versions=versions).limited_to(GAIN_WINDOWS)
    before, after = (ExactFilter.of(of.template, choice.pieces(own), of.fs).resolution for own in versions)
    return float(1 - after / before)
