"""Known pulses, added to the raw data at random times and then cleaned, triggered and fitted like the real ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.progress import tracked
from torchdenoise.pulses.analysis import Analysis, disturbed
from torchdenoise.pulses.model.cutting import cut
from torchdenoise.pulses.model.search import pairs_within
from torchdenoise.pulses.model.shape import cropped
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.sources import Span, evenly

# In σ of the noisiest method: large enough that the search for its time adds no bias.
SIZE = 30.0
# Short data are used several times over, to get towards the wanted count.
WANTED, FEWEST, MAX_PASSES, SAMPLES = 600, 20, 4, 2**21
# Slow pulses get more than those samples, for this many template lengths.
LEAST_LENGTHS = 150
# A pulse counts while its neighbours raise its variance by less than this factor, since a resolution is a lone one's.
ALONE = 1.1
# From a signal that is added to the start of the raw target, what is added to each method's version.
Responder = Callable[[np.ndarray], dict[str, np.ndarray]]


@dataclass(frozen=True)
class Injected:
    """In one method.

    Attributes:
        amplitude: As measured, in order of time. ``truth`` is what its filter gives for the pulse alone.
        gains: For some of them, what cleaning leaves of the height.
    """

    amplitude: np.ndarray
    truth: float
    gains: np.ndarray


def _pulse(analysis: Analysis) -> np.ndarray:
    """The learned shape, as it is at this size. Its onset lies where that of an event does."""
    basis, raw = analysis.survey.learned.fitter.basis, analysis.methods["raw"].filter
    first = basis.marks.onset - analysis.onset
    components = cropped(basis.components, first, max(first + raw.length, basis.components.shape[-1]))
    wanted = SIZE * max(own.filter.resolution for own in analysis.methods.values())
    size = wanted / raw.fit(components[0, : raw.length], analysis.selection.max_shift).amplitude
    return np.asarray(size * (components[0] + basis.expected(np.array([abs(size)]))[0][0] @ components))


def _head(segments: Sequence[Span], samples: int, whole: bool) -> list[Span]:
    return [(start, stop if whole else min(stop, samples)) for start, stop in segments if start < samples]


def _random_starts(analysis: Analysis, segments: list[Span], rng: np.random.Generator) -> np.ndarray:
    """About a template's length apart, and not where a real pulse or a hole leaves the trigger dead."""
    length, marks = len(analysis.selection.template), analysis.survey.learned.fitter.shape.marks
    grids = [np.arange(a + rng.integers(length), b - 3 * length // 2, length) for a, b in segments]
    starts = np.concatenate([np.zeros(0, dtype=np.int64), *grids])
    starts = starts + rng.integers(length // 3 + 1, size=len(starts))
    starts = starts[overlap_counts(analysis.spoiled, starts, length) == 0]
    near = pairs_within(starts + analysis.onset, analysis.selection.pulses.onsets, 2 * marks.rise + 2)[0]
    return np.delete(starts, near)


def _train(pulse: np.ndarray, starts: np.ndarray, segments: list[Span]) -> np.ndarray:
    signal, ends = np.zeros(segments[-1][1]), np.array(segments)[:, 1]
    for start, end in zip(starts.tolist(), ends[np.searchsorted(ends, starts, "right")].tolist(), strict=True):
        signal[start : min(end, start + len(pulse))] += pulse[: end - start]
    return signal


def _in_stream(
    analysis: Analysis, responses: dict[str, np.ndarray], starts: np.ndarray, segments: list[Span]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each method's amplitudes, and which of the pulses would count as usable events."""
    survey, selection, reference = analysis.survey, analysis.selection, analysis.survey.streams.reference
    fitter, length, stop = survey.learned.fitter, len(selection.template), segments[-1][1]
    found = fitter.find(survey.version(reference)[:stop] + responses[reference], segments, selection.pulses)
    own = np.full(len(starts), -1)
    event, row = pairs_within(starts + analysis.onset, found.onsets, fitter.shape.marks.rise + 2)
    by_size = np.argsort(np.abs(found.size[row]))
    own[event[by_size]] = row[by_size]
    inflation = np.r_[found.inflation, np.inf][own]
    usable = ~np.r_[found.poor, True][own] & (inflation < ALONE * inflation.min(initial=np.inf))
    firsts, amplitudes = found.onsets[own[usable]] - analysis.onset, {}
    for name, response in responses.items():
        stream, of = survey.streams.versions[name][:stop] + response, analysis.methods[name].filter
        pulses = (
            found
            if name == reference
            else survey.fitted_in(name, survey.version(name)[:stop] + response, segments, found)
        )
        events = [
            pulses.event(stream, a, a + length, row, survey.holes) for a, row in zip(firsts, own[usable], strict=True)
        ]
        fit, amplitudes[name] = (
            of.fit(np.reshape(events, (-1, length)), selection.max_shift),
            np.full(len(starts), np.nan),
        )
        amplitudes[name][usable] = np.where(
            (name == reference) & disturbed(of, fit.amplitude, fit.chi2), np.nan, fit.amplitude
        )
    return amplitudes, np.asarray(np.isfinite(list(amplitudes.values())).all(0))


def _in_records(analysis: Analysis, responses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A record has a pulse there already, so what cleaning leaves of the injected one is laid on the noise windows."""
    length, amplitudes = len(analysis.selection.template), {}
    rows = evenly(np.arange(len(analysis.noise_starts)), max(LEAST_LENGTHS, SAMPLES // length))
    for name, response in responses.items():
        own, noise = analysis.methods[name], cut(analysis.noise[name], analysis.noise_starts[rows], length)
        pulses = response.reshape(-1, length)
        pulses = np.resize(pulses[np.isfinite(pulses).all(1)], noise.shape)
        fitted = own.filter.fit(noise + pulses, analysis.selection.max_shift).amplitude
        amplitudes[name] = fitted + own.noise_amplitude[rows] - own.filter.amplitude(noise)
    return amplitudes


def _passes(
    analysis: Analysis, pulse: np.ndarray, respond: Responder
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]]:
    """The pulses' times and amplitudes, and some of the responses as events."""
    streams, length, rng = analysis.survey.streams, len(analysis.selection.template), np.random.default_rng(0)
    budget = max(LEAST_LENGTHS * length, min(SAMPLES, 2 * WANTED * length))
    segments = _head(streams.segments, min(budget, max(LEAST_LENGTHS, WANTED) * length), bool(streams.event_length))
    if streams.event_length:
        starts = np.array(segments)[:, 0]
        responses = respond(_train(pulse, starts, segments))
        amplitudes = _in_records(analysis, responses)
        yield np.arange(len(amplitudes["raw"])), amplitudes, {n: cut(r, starts, length) for n, r in responses.items()}
        return
    count = 0
    for _ in tracked(range(min(MAX_PASSES, budget // segments[-1][1])), "Injecting pulses"):
        starts = _random_starts(analysis, _head(streams.inner_segments, segments[-1][1], False), rng)
        if count >= WANTED or not len(starts):
            continue
        responses = respond(_train(pulse, starts, segments))
        amplitudes, usable = _in_stream(analysis, responses, starts, segments)
        count, some = count + usable.sum(), evenly(starts, LEAST_LENGTHS)
        yield (
            starts[usable],
            {n: a[usable] for n, a in amplitudes.items()},
            {n: cut(r, some, length) for n, r in responses.items()},
        )


def inject(analysis: Analysis, respond: Responder) -> dict[str, Injected] | None:
    """None if the data have room for too few pulses."""
    pulse, streams = _pulse(analysis), analysis.survey.streams
    passes = list(_passes(analysis, pulse, respond))
    if sum(len(times) for times, _, _ in passes) < (1 if streams.event_length else FEWEST):
        return None
    order, events, results = np.argsort(np.concatenate([times for times, _, _ in passes])), passes[0][2], {}
    whole = np.isfinite(list(events.values())).all((0, 2))
    for name, own in analysis.methods.items():
        of, distortion = own.filter, streams.distortions.get(name, np.asarray)
        truth = float(of.fit(distortion(pulse)[: of.length], analysis.selection.max_shift).amplitude)
        gains = of.amplitude(events[name][whole]) / of.amplitude(distortion(events["raw"][whole]))
        amplitude = np.concatenate([amplitudes[name] for _, amplitudes, _ in passes])[order]
        results[name] = Injected(amplitude, truth, gains)
    return results if whole.any() else None
