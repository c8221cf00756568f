"""From streams to events: one set of triggers and noise windows, measured in each method's version."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch

from torchdenoise.errors import InputError, positive, warn
from torchdenoise.pulses.energy.corrections import Events, corrected
from torchdenoise.pulses.energy.drift import without_drift
from torchdenoise.pulses.energy.gain_terms import Conditions
from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.measurement import Average, Measurement, Weights, average_of, fit_events, measure
from torchdenoise.pulses.events.noise_choice import NoiseChoice, choose_noise
from torchdenoise.pulses.events.optimal_filter import OptimalFilter
from torchdenoise.pulses.events.selection import (
    FLAGS,
    Selection,
    live_samples,
    occupied_by,
    select_events,
    spoiled_spans,
)
from torchdenoise.pulses.events.streams import PulseKeywords, PulseOptions, Streams
from torchdenoise.pulses.events.survey import Survey, survey
from torchdenoise.pulses.events.templates import templates_of
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.recognition import MIN_PULSES, TIDY, variation
from torchdenoise.pulses.model.search import CHI2_MARGIN
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.dropouts import dropout_note, dropout_spans
from torchdenoise.sources import Samples, Sliceable, as_array, as_floats

# In thresholds: smaller pulses are timed too poorly to add to the average.
AVERAGED = 1.5
# The factor on the usual χ², which leaves room for noise whose level changes.
DISTURBED = 4.0


@dataclass(frozen=True)
class Analysis:
    """The events of one target, and each method's measurement of them.

    Attributes:
        starts: The events' first samples.
        occupied: The spans, ``[span, 2]``, that pulses take up.
        usable: The ``good`` events, and the piled-up ones that are measured as precisely.
        live_time: Seconds in which a pulse would have been found.
        cuts: How many triggers had the other polarity, and how many events have each flag.
        noise_origin: ``"separate"``, ``"between"`` the pulses, or the pulse fit's ``"residuals"``.
        noise: Each method's stream without its pulses. In the spans ``spoiled`` that is not noise.
        notes: What a user should know before quoting these figures.
        corrections: What ``corrected`` amplitudes are corrected for.
        survey, selection, fitted: How the pulses were found, and each method's fit of them.
        noise_choice: The windows on which the noise was measured.
        template_noise: A measured template holds the noise of one event times this. It is 0 for a given template.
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

    @property
    def good(self) -> np.ndarray:
        return ~(self.flags["pileup"] | self.flags["saturated"] | self.flags["incomplete"] | self.flags["chi2"])

    def times(self, method: str) -> np.ndarray:
        return (self.starts + self.onset) / self.fs + np.nan_to_num(self.methods[method].shift)


def analyze_pulses(
    target: Samples, fs: float, noise: Samples | None = None, **options: Unpack[PulseKeywords]
) -> Analysis:
    """Trigger, template and optimal filter for one channel, ``[samples]`` or ``[events, samples]``.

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

    analysis = analyze(
        streams("target", target), PulseOptions(**options), None if noise is None else streams("noise", noise)
    )
    if analysis is None:
        raise InputError("No pulses were found to build a template from. Give template=.")
    for message in analysis.notes:
        warn(message)
    return analysis


@torch.no_grad()
def analyze(streams: Streams, options: PulseOptions, noise: Streams | None = None) -> Analysis | None:
    """None if there is no template and no pulse to make one from."""
    learned = survey(streams, options, noise)
    if learned is None:
        return None
    events = select_events(learned, options)
    fitted = streams.by_method(partial(_fitted_in, learned, events.pulses), "Fitting each method's pulses")
    learned = without_drift(learned, fitted, len(events.template))
    quiet = choose_noise(learned, fitted, len(events.template), options)
    reference = streams.reference
    filters = streams.by_method(partial(_first_filter, streams, events.template, quiet), "Measuring the noise")
    amplitude, shift, chi2 = fit_events(reference, learned, events, events.pulses, filters[reference])[:3]
    flags = events.flags | {"incomplete": events.flags["incomplete"] | ~np.isfinite(amplitude)}
    flags["chi2"] = flags["chi2"] | disturbed(filters[reference], amplitude, chi2) & ~flags["saturated"]
    usable = events.resolved & ~(flags["saturated"] | flags["incomplete"] | flags["chi2"])
    external = options.times is not None and not streams.event_length
    smallest = 0 if external else AVERAGED * options.threshold * filters[reference].resolution
    averaged = usable & (np.abs(amplitude) > smallest)
    # All methods weight by the same amplitudes, so their templates, and their resolutions, share one unit.
    weights = Weights(np.flatnonzero(averaged), amplitude[averaged], shift[averaged] * streams.fs * (not external))
    averages: dict[str, Average] = {}
    if averaged.any():
        averages = streams.by_method(lambda name: average_of(name, learned, events, fitted[name], weights), "Averages")
    rebuild = options.template is None if options.rebuild is None else options.rebuild
    templates = templates_of(streams, filters, averages, weights, rebuild)

    def measured(name: str) -> Measurement:
        of = filters[name].for_template(templates.shapes[name])
        fits = fit_events(name, learned, events, fitted[name], of)
        return measure(fits, of, averages.get(name), quiet.versions[name], quiet.windows)

    methods = streams.by_method(measured, "Optimal filters")
    methods, corrections = _with_corrections(methods, events, usable & ~flags["guarded"], streams)
    return Analysis(
        streams.fs,
        events.starts,
        events.onset,
        flags,
        occupied_by(events.pulses, learned.learned.fitter.shape.marks),
        quiet.windows[:, 0],
        methods,
        usable,
        live_samples(learned, events.pulses) / streams.fs,
        {"polarity": events.wrong_sign} | {flag: int(flags[flag].sum()) for flag in FLAGS},
        quiet.origin,
        quiet.versions,
        spoiled_spans(learned, events.pulses),
        _doubts(learned, flags) + templates.notes,
        corrections,
        learned,
        events,
        fitted,
        quiet,
        templates.noise_factor if rebuild or options.template is None else 0.0,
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


def _with_corrections(
    methods: dict[str, Measurement], events: Selection, usable: np.ndarray, streams: Streams
) -> tuple[dict[str, Measurement], list[str]]:
    tails = np.array(
        [
            events.pulses.signal(at, at + 1, without=own)[0]
            for at, own in zip(events.starts + events.onset, events.own, strict=True)
        ]
    )
    measured = {
        name: Events(
            m.amplitude,
            m.filter.resolution,
            Conditions(m.baseline, tails, events.starts * 1.0, m.shift * streams.fs, m.sharpness),
        )
        for name, m in methods.items()
    }
    amplitudes, causes = corrected(measured, streams.reference, usable)
    return {name: replace(m, corrected=amplitudes[name]) for name, m in methods.items()}, causes


def disturbed(of: OptimalFilter, amplitude: np.ndarray, chi2: np.ndarray) -> np.ndarray:
    """Events whose χ² is far above what noise and the usual misfit of one template give: a step or a burst in them."""
    freedom, size = of.degrees_of_freedom, amplitude / of.resolution
    clear = np.abs(size) > np.sqrt(freedom)
    misfit = np.quantile((chi2[clear] - freedom) / size[clear] ** 2, 0.9).clip(0) if clear.any() else 0
    return np.asarray(chi2 > DISTURBED * (freedom + CHI2_MARGIN * np.sqrt(freedom) + misfit * size**2))


def _doubts(learned: Survey, flags: dict[str, np.ndarray]) -> list[str]:
    notes, varied = [], variation(learned.learned.fitter)
    if len(learned.learned.typical) >= MIN_PULSES and varied > TIDY:
        notes.append(
            f"Pulses of one size differ in shape by {varied:.0%}: they are of several kinds, or rise within a sample. "
            "One optimal filter measures them all, so their amplitudes can be off by far more than the resolution."
        )
    if len(flags["chi2"]) and (share := flags["chi2"].mean()) > TIDY:
        notes.append(f"{share:.0%} of the events do not have the shape of the others. They have the flag chi2.")
    return notes
