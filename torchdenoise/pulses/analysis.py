"""From streams to events: one set of triggers and noise windows, measured in each method's version."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch

from torchdenoise.errors import InputError, positive, warn
from torchdenoise.progress import tracked
from torchdenoise.pulses.drift import without_drift
from torchdenoise.pulses.events import BATCH_SAMPLES, cut
from torchdenoise.pulses.fitted import Pulses
from torchdenoise.pulses.noise import filtered
from torchdenoise.pulses.noise_choice import NoiseChoice, choose_noise
from torchdenoise.pulses.optimal_filter import OptimalFilter, periodograms
from torchdenoise.pulses.recognition import MIN_PULSES, TIDY, variation
from torchdenoise.pulses.search import CHI2_MARGIN
from torchdenoise.pulses.selection import FLAGS, Selection, live_samples, occupied_by, select_events, spoiled_spans
from torchdenoise.pulses.streams import PulseKeywords, PulseOptions, Streams
from torchdenoise.pulses.survey import Survey, survey
from torchdenoise.pulses.template import weighted_sum, without_noise
from torchdenoise.sources import Samples, Sliceable, as_array, as_floats

# In thresholds: smaller pulses are timed too poorly to add to the average.
AVERAGED = 1.5
# The factor on the usual χ². An unwindowed event has more where a strong line leaks.
DISTURBED = 4.0


@dataclass(frozen=True)
class Measurement:
    """One method's results.

    Attributes:
        average: Its average pulse, if there are pulses.
        amplitude, shift, chi2: Per event. ``shift`` is in seconds.
        noise_amplitude: Per noise window, each through a filter built without it.
        noise_spectra: Their periodograms, in units of ``filter.psd``.
        sliding: ``[window, 2]``: the sum of squared amplitudes as each window slides on, and how many there are.
    """

    filter: OptimalFilter
    average: np.ndarray | None
    amplitude: np.ndarray
    shift: np.ndarray
    chi2: np.ndarray
    noise_amplitude: np.ndarray
    noise_spectra: np.ndarray
    sliding: np.ndarray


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
        return Streams(
            {"raw": array.reshape(-1)},
            positive("fs", fs, "Hz"),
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


def analyze(streams: Streams, options: PulseOptions, noise: Streams | None = None) -> Analysis | None:
    """None if there is no template and no pulse to make one from."""
    learned = survey(streams, options, noise)
    if learned is None:
        return None
    events = select_events(learned, options)
    fitted = {
        name: events.pulses if name == streams.reference else learned.fitted_in(name, events.pulses)
        for name in tracked(list(streams.versions), "Fitting each method's pulses")
    }
    learned = without_drift(learned, fitted, len(events.template))
    quiet = choose_noise(learned, fitted, len(events.template), options)
    first = _measure(streams.reference, learned, events, events.pulses, quiet, None, rebuild=False)
    flags = events.flags | {"incomplete": events.flags["incomplete"] | ~np.isfinite(first.amplitude)}
    flags["chi2"] = flags["chi2"] | _disturbed(first) & ~flags["saturated"]
    usable = events.resolved & ~(flags["saturated"] | flags["incomplete"] | flags["chi2"])
    external = options.times is not None and not streams.event_length
    averaged = usable & (
        np.abs(first.amplitude) > (0 if external else AVERAGED * options.threshold * first.filter.resolution)
    )
    # All methods weight by the same amplitudes, so their templates, and their resolutions, share one unit.
    weights = _Weights(
        np.flatnonzero(averaged), first.amplitude[averaged], first.shift[averaged] * streams.fs * (not external)
    )
    rebuild = options.template is None if options.rebuild is None else options.rebuild
    methods = {
        name: _measure(name, learned, events, fitted[name], quiet, weights, rebuild)
        for name in tracked(list(streams.versions), "Optimal filters")
    }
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
        _doubts(learned, flags),
    )


def _disturbed(measured: Measurement) -> np.ndarray:
    """Events whose χ² is far above what noise and the usual misfit of one template give: a step or a burst in them."""
    freedom, size = measured.filter.degrees_of_freedom, measured.amplitude / measured.filter.resolution
    clear = np.abs(size) > np.sqrt(freedom)
    misfit = np.quantile((measured.chi2[clear] - freedom) / size[clear] ** 2, 0.9).clip(0) if clear.any() else 0
    return np.asarray(measured.chi2 > DISTURBED * (freedom + CHI2_MARGIN * np.sqrt(freedom) + misfit * size**2))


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


@dataclass(frozen=True)
class _Weights:
    """The events that make up the average pulse, with their amplitudes and their shifts in samples."""

    rows: np.ndarray
    amplitudes: np.ndarray
    shifts: np.ndarray


def _lone_events(
    name: str, learned: Survey, events: Selection, pulses: Pulses, rows: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of events, each with its neighbours taken out."""
    stream, length = learned.streams.versions[name], len(events.template)
    step = max(1, BATCH_SAMPLES // length)
    for first in range(0, len(rows), step):
        chosen = rows[first : first + step]
        pairs = zip(events.starts[chosen].tolist(), events.own[chosen].tolist(), strict=True)
        batch = [pulses.event(stream, start, start + length, own, learned.holes) for start, own in pairs]
        yield slice(first, first + step), np.stack(batch)


def _measure(
    name: str,
    learned: Survey,
    events: Selection,
    pulses: Pulses,
    quiet: NoiseChoice,
    weights: _Weights | None,
    rebuild: bool,
) -> Measurement:
    fs, length, noise = learned.streams.fs, len(events.template), quiet.versions[name]
    quiet_events = cut(noise, quiet.windows[:, 0], length)
    spectra = periodograms(torch.from_numpy(quiet_events), fs).numpy()
    psd, template, average = spectra.mean(0), learned.streams.distortions.get(name, np.asarray)(events.template), None
    if weights is not None and len(weights.rows):
        total = float(weights.amplitudes @ weights.amplitudes)
        parts = _lone_events(name, learned, events, pulses, weights.rows)
        average = (
            np.sum([weighted_sum(part, weights.amplitudes[rows], weights.shifts[rows]) for rows, part in parts], axis=0)
            / total
        )
        if rebuild and len(weights.rows) >= 3:
            template = without_noise(average, psd, fs, total)
    of = OptimalFilter.from_psd(template, psd, fs, len(spectra))
    results = np.zeros((3, len(events.starts)))
    for rows, part in _lone_events(name, learned, events, pulses, np.arange(len(events.starts))):
        fit = of.fit(part, events.max_shift, events.polarity)
        results[:, rows] = fit.amplitude, fit.time, fit.chi2
    relative = np.divide(spectra, psd, out=np.ones_like(spectra), where=psd > 0)
    left_out, kernel = _left_out_amplitudes(of, quiet_events, relative), of.kernel
    windows = quiet.windows.tolist() if weights is not None else []
    traces = (filtered(noise, kernel, start, start + room + 1) for start, room in windows)
    sliding = np.array([(np.nansum(trace**2), np.isfinite(trace).sum()) for trace in traces])
    return Measurement(of, average, results[0], results[1], results[2], left_out, relative.astype(np.float32), sliding)


def _left_out_amplitudes(of: OptimalFilter, events: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """A filter flatters the windows that gave its spectrum, so each is measured with the others' spectrum."""
    change = 1 / np.maximum(len(events) - relative, 1e-6)
    terms = (np.fft.rfft(events - events[:, :1]) * of.response).real
    return (terms * change).sum(-1) / (change @ of.information_share)
