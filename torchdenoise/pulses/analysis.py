"""From streams to events: one set of triggers and noise windows, measured in each method's version."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch

from torchdenoise.errors import InputError, positive, warn
from torchdenoise.pulses.energy.drift import without_drift
from torchdenoise.pulses.energy.lasting import LastingGain
from torchdenoise.pulses.energy.stabilising import stabilised
from torchdenoise.pulses.events.event_shapes import EventShapes
from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.given_times import Clock, on_clock
from torchdenoise.pulses.events.judging import doubts_about, judge_events
from torchdenoise.pulses.events.live_time import live_spans
from torchdenoise.pulses.events.measurement import (
    Average,
    Measurement,
    Weights,
    average_of,
    fit_events,
    given_shifts,
    measure,
)
from torchdenoise.pulses.events.noise_choice import NoiseChoice, choose_noise
from torchdenoise.pulses.events.selection import (
    FLAGS,
    Selection,
    select_events,
    spoiled_spans,
)
from torchdenoise.pulses.events.streams import PulseKeywords, PulseOptions, Streams
from torchdenoise.pulses.events.survey import Survey, survey
from torchdenoise.pulses.events.templates import templates_of
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.dropouts import dropout_note, dropout_spans
from torchdenoise.quality.spans import overlap_counts, without_spans
from torchdenoise.sources import Samples, Sliceable, as_array, as_floats

# In thresholds: smaller pulses are timed too poorly to add to the average.
AVERAGED = 1.5


@dataclass(frozen=True)
class Analysis:
    """The events of one target, and each method's measurement of them.

    Attributes:
        starts: The events' first samples.
        occupied: The spans, ``[span, 2]``, that pulses take up.
        usable: The events whose amplitude can be trusted and that pass the shape cut. Among them are the ``good``
            ones, and those beside another pulse or a step that are measured as precisely.
        live_time: Seconds in which a pulse would have been found.
        cuts: How many triggers had the other polarity, and how many events have each flag.
        noise_origin: ``"separate"``, ``"between"`` the pulses, or the pulse fit's ``"residuals"``.
        noise: Each method's stream without its pulses. In the spans ``spoiled`` that is not noise.
        notes: What a user should know before quoting these figures.
        corrections: What ``corrected`` amplitudes are corrected for.
        survey, selection, fitted: How the pulses were found, and each method's fit of them.
        noise_choice: The windows on which the noise was measured.
        template_noise: A measured template holds the noise of one event times this. It is 0 for a given template.
        shapes: Each event's rise time, decay time and shape score, which are also attributes of their own.
        in_spectrum: The usable events, and the pulser's whose amplitude can be trusted. Lines are made from these.
        lasting_gain: The part of the reference's corrections that will also hold in another run.
        gain_in_doubt: The spans beside a step of the gain. Only if there are any, the ``flags`` include ``gain``.
    """

    fs: float
    starts: np.ndarray
    onset: int
    flags: dict[str, np.ndarray]
    occupied: np.ndarray
    noise_starts: np.ndarray
    methods: dict[str, Measurement]
    usable: np.ndarray
    live_time: float
    cuts: dict[str, int]
    noise_origin: str
    noise: Mapping[str, Sliceable]
    spoiled: np.ndarray
    notes: list[str]
    corrections: list[str]
    survey: Survey
    selection: Selection
    fitted: Mapping[str, Pulses]
    noise_choice: NoiseChoice
    template_noise: float
    shapes: EventShapes
    in_spectrum: np.ndarray
    lasting_gain: LastingGain
    gain_in_doubt: np.ndarray

    @property
    def good(self) -> np.ndarray:
        """Marks the usable events that have nothing else in them."""
        return np.asarray(self.usable & ~(self.flags["pileup"] | self.flags["step"]))

    @property
    def kind(self) -> np.ndarray:
        """For each event, ``"pulser"`` or ``"particle"``."""
        return np.where(self.selection.is_pulser, "pulser", "particle")

    @property
    def rise_time(self) -> np.ndarray:
        return self.shapes.rise_time

    @property
    def decay_time(self) -> np.ndarray:
        return self.shapes.decay_time

    @property
    def shape_score(self) -> np.ndarray:
        return self.shapes.score

    def times(self, method: str) -> np.ndarray:
        return (self.starts + self.onset) / self.fs + np.nan_to_num(self.methods[method].shift)


def analyze_pulses(
    target: Samples, fs: float, noise: Samples | None = None, **options: Unpack[PulseKeywords]
) -> Analysis:
    """Find the pulses of one channel, learn their shape, and measure them with the optimal filter.

    The data are ``[samples]`` or ``[events, samples]``.

    ``noise`` is a separate pulse-free recording. The options are those of ``PulseOptions``. The results are
    in ``methods["raw"]``.
    """

    def streams(name: str, values: Any) -> Streams:
        array = as_floats(as_array(name, values))
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(f"{name} has shape {array.shape}. Pass [samples] or [events, samples].")
        segments = [(start, start + array.shape[-1]) for start in range(0, array.size, array.shape[-1])]
        rate, flat = positive("fs", fs, "Hz"), array.reshape(-1)
        spans = dropout_spans(flat, segments)
        if len(spans):
            warn(dropout_note(name, spans, rate))
        return Streams(
            {"raw": masked(flat, spans)},
            rate,
            segments,
            "raw",
            array.shape[1] if array.ndim > 1 else None,
        )

    data = streams("target", target)
    settings = on_clock(PulseOptions(**options), Clock(data.fs, data.segments, data.event_length))
    analysis = analyze(data, settings, None if noise is None else streams("noise", noise))
    for message in analysis.notes:
        warn(message)
    return analysis


@torch.no_grad()
def analyze(streams: Streams, options: PulseOptions, noise: Streams | None = None) -> Analysis:
    """Find the events and measure them in each version. Raises ``NoPulses`` if there is nothing to measure with."""
    learned = survey(streams, options, noise)
    learned = learned.with_threshold(options.threshold_for(learned.learned.fitter, streams.fs))
    events = select_events(learned, learned.found(), options)
    fitted = streams.by_method(partial(_fitted_in, learned, events.pulses), "Fitting each method's pulses")
    learned = without_drift(learned, fitted, len(events.template))
    quiet = choose_noise(learned, fitted, len(events.template), options)
    reference = streams.reference
    filters = streams.by_method(partial(_first_filter, streams, events.template, quiet), "Measuring the noise")
    shifts = given_shifts(learned, events, filters[reference])
    amplitude, shift, chi2 = fit_events(reference, learned, events, events.pulses, filters[reference], shifts)[:3]
    verdicts = judge_events(learned, events, filters[reference], (amplitude, shift, chi2), options.shape_cut)
    flags, usable = verdicts.flags, verdicts.usable
    external = options.times is not None and not streams.event_length
    smallest = 0 if external else AVERAGED * options.threshold * filters[reference].resolution
    averaged = usable & (events.family == 0) & (np.abs(amplitude) > smallest)
    # All methods weight by the same amplitudes, so their templates, and their resolutions, share one unit.
    weights = Weights(np.flatnonzero(averaged), amplitude[averaged], shift[averaged] * streams.fs)
    averages: dict[str, Average] = {}
    if averaged.any():
        averages = streams.by_method(lambda name: average_of(name, learned, events, fitted[name], weights), "Averages")
    rebuild = options.template is None and learned.learned.is_smooth if options.rebuild is None else options.rebuild
    templates = templates_of(streams, filters, averages, weights, rebuild, options.template is not None)

    def measured(name: str) -> Measurement:
        of = filters[name].for_template(templates.shapes[name])
        fits = fit_events(name, learned, events, fitted[name], of, shifts)
        return measure(fits, of, averages.get(name), quiet.versions[name], quiet.windows)

    methods = streams.by_method(measured, "Optimal filters")
    in_lines = verdicts.in_spectrum & ~flags["guarded"]
    gain = stabilised(methods, events, in_lines, streams)
    methods = {name: replace(own, corrected=gain.amplitudes[name]) for name, own in methods.items()}
    is_sure = overlap_counts(gain.in_doubt, events.starts + events.onset, 1) == 0
    return Analysis(
        streams.fs,
        events.starts,
        events.onset,
        flags if is_sure.all() else flags | {"gain": ~is_sure},
        events.pulses.occupied(),
        quiet.windows[:, 0],
        methods,
        usable & is_sure,
        float(np.diff(without_spans(live_spans(learned, events.pulses), gain.in_doubt)).sum()) / streams.fs,
        {"polarity": events.wrong_sign} | {flag: int(flags[flag].sum()) for flag in FLAGS},
        quiet.origin,
        quiet.versions,
        spoiled_spans(learned, events.pulses),
        doubts_about(learned, events, verdicts, options) + templates.notes + gain.notes,
        gain.causes,
        learned,
        events,
        fitted,
        quiet,
        templates.noise_factor if rebuild or options.template is None else 0.0,
        verdicts.shapes,
        verdicts.in_spectrum & is_sure,
        gain.lasting,
        gain.in_doubt,
    )


def _first_filter(streams: Streams, template: np.ndarray, quiet: NoiseChoice, name: str) -> ExactFilter:
    distortion = streams.distortions.get(name, np.asarray)
    return ExactFilter.of(distortion(template), quiet.pieces(name), streams.fs)


def _fitted_in(learned: Survey, pulses: Pulses, name: str) -> Pulses:
    streams = learned.streams
    return (
        pulses
        if name == streams.reference
        else learned.fitted_in(name, learned.version(name), streams.segments, pulses)
    )
