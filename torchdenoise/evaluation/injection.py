"""Known pulses, added to the raw data at random times and then cleaned, triggered and fitted like the real ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.evaluation.responses import PulseTrain, Responder
from torchdenoise.progress import tracked
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.finding import find
from torchdenoise.pulses.engine.labels import largest_near
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.quality.spans import overlap_counts, pairs_within
from torchdenoise.sources import Span, evenly

# In σ of the noisiest method: large enough that the search for its time adds no bias.
SIZE = 30.0
# The same for the pulses whose height sets the threshold, where a sensor makes that height depend on the size.
NEAR_THRESHOLD = 4.0
# Short data are used several times over, to get towards the wanted count.
WANTED, FEWEST, MAX_PASSES, SAMPLES = 600, 20, 4, 2**21
# Slow pulses get more than those samples, for this many template lengths.
LEAST_LENGTHS = 150
# A pulse counts while its neighbours raise its variance by less than this factor, since a resolution is a lone one's.
ALONE = 1.1


@dataclass(frozen=True)
class Injected:
    """In one method.

    Attributes:
        amplitude: As measured, in order of time. ``truth`` is what its filter gives for the pulse alone.
        gains: For some of them, what cleaning leaves of the height.
        small_gains: The measured over the true amplitude of pulses near the threshold.
    """

    amplitude: np.ndarray
    truth: float
    gains: np.ndarray
    small_gains: np.ndarray


def _pulse(analysis: Analysis) -> np.ndarray:
    """The learned shape, as it is at this size. Its onset lies where that of an event does."""
    model, raw = analysis.fitted["raw"].model, analysis.methods["raw"].filter
    length = max(raw.length, analysis.onset + model.grid.length - model.grid.lead)
    wanted = SIZE * max(own.filter.resolution for own in analysis.methods.values())
    pulse = model.template(length, analysis.onset, amplitude=wanted)[0]
    return np.asarray(wanted * pulse / raw.fit(pulse[: raw.length], analysis.max_shift).amplitude)


def _head(segments: Sequence[Span], samples: int, whole: bool) -> list[Span]:
    return [(start, stop if whole else min(stop, samples)) for start, stop in segments if start < samples]


def _random_starts(analysis: Analysis, segments: list[Span], rng: np.random.Generator) -> np.ndarray:
    """About a template's length apart, and not where a real pulse or a hole leaves the trigger dead."""
    length, marks = len(analysis.selection.template), analysis.events.model.marks
    grids = [np.arange(a + rng.integers(length), b - 3 * length // 2, length) for a, b in segments]
    starts = np.concatenate([np.zeros(0, dtype=np.int64), *grids])
    starts = starts + rng.integers(length // 3 + 1, size=len(starts))
    starts = starts[overlap_counts(analysis.spoiled, starts, length) == 0]
    near = pairs_within(starts + analysis.onset, np.sort(analysis.events.onsets), 2 * (marks.peak - marks.onset) + 2)[0]
    return np.delete(starts, near)


def _in_stream(
    analysis: Analysis, responses: dict[str, np.ndarray], starts: np.ndarray, segments: list[Span]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each method's amplitudes, and which of the pulses would count as usable events."""
    channel, reference = analysis.channel, analysis.streams.reference
    model, length, stop = analysis.events.model, len(analysis.selection.template), segments[-1][1]
    trace = Trace([channel.trace().channels[0][:stop] + responses[reference]], segments)
    found = find(model, trace, known=analysis.events)
    own = largest_near(1.0 * starts + analysis.onset, found, 1.5 * model.rise + 2)
    usable = np.r_[found.is_pulse & ~found.is_poor & (found.crowding < ALONE), False][own]
    firsts, amplitudes = np.round(found.onsets[own[usable]]).astype(np.int64) - analysis.onset, {}
    for name, response in responses.items():
        stream, of = channel.streams.versions[name][:stop] + response, analysis.methods[name].filter
        events = replace(found, model=analysis.fitted[name].model)
        alone = [events.alone(stream, a, length, np.array([row])) for a, row in zip(firsts, own[usable], strict=True)]
        amplitudes[name] = np.full(len(starts), np.nan)
        amplitudes[name][usable] = of.fit(np.reshape(alone, (-1, length)), analysis.max_shift).amplitude
    return amplitudes, np.asarray(np.isfinite(list(amplitudes.values())).all(0))


def _in_records(analysis: Analysis, responses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A record has a pulse there already, so what cleaning leaves of the injected one is laid on the noise windows."""
    length, amplitudes = len(analysis.selection.template), {}
    rows = evenly(np.arange(len(analysis.noise_starts)), max(LEAST_LENGTHS, SAMPLES // length))
    for name, response in responses.items():
        own, noise = analysis.methods[name], cut(analysis.noise[name], analysis.noise_starts[rows], length)
        pulses = response.reshape(-1, length)
        pulses = np.resize(pulses[np.isfinite(pulses).all(1)], noise.shape)
        fitted = own.filter.fit(noise + pulses, analysis.max_shift).amplitude
        amplitudes[name] = fitted + own.noise_amplitude[rows] - own.filter.amplitude(noise)
    return amplitudes


@dataclass(frozen=True)
class _Pass:
    """One ``train`` of pulses: the ``times`` and ``amplitudes`` of the usable ones, and each method's ``responses``."""

    train: PulseTrain
    times: np.ndarray
    amplitudes: dict[str, np.ndarray]
    responses: dict[str, np.ndarray]


def _passes(analysis: Analysis, pulse: np.ndarray, respond: Responder) -> Iterator[_Pass]:
    streams, length, rng = analysis.streams, len(analysis.selection.template), np.random.default_rng(0)
    amplitude = float(analysis.methods["raw"].filter.fit(pulse[:length], analysis.max_shift).amplitude)
    budget = max(LEAST_LENGTHS * length, min(SAMPLES, 2 * WANTED * length))
    segments = _head(streams.segments, min(budget, max(LEAST_LENGTHS, WANTED) * length), bool(streams.event_length))
    if streams.event_length:
        train = PulseTrain(pulse, amplitude, np.array(segments)[:, 0], segments)
        responses = respond(train)
        amplitudes = _in_records(analysis, responses)
        yield _Pass(train, np.arange(len(amplitudes["raw"])), amplitudes, _some_events(train, responses, length))
        return
    count = 0
    for _ in tracked(range(min(MAX_PASSES, budget // segments[-1][1])), "Injecting pulses"):
        starts = _random_starts(analysis, _head(streams.inner_segments, segments[-1][1], False), rng)
        if count >= WANTED or not len(starts):
            continue
        train = PulseTrain(pulse, amplitude, starts, segments)
        responses = respond(train)
        amplitudes, usable = _in_stream(analysis, responses, starts, segments)
        count += usable.sum()
        kept = {name: own[usable] for name, own in amplitudes.items()}
        yield _Pass(train, starts[usable], kept, _some_events(train, responses, length))


def _some_events(train: PulseTrain, responses: dict[str, np.ndarray], length: int) -> dict[str, np.ndarray]:
    return {name: cut(response, evenly(train.starts, LEAST_LENGTHS), length) for name, response in responses.items()}


def _gains(analysis: Analysis, events: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return what each method leaves of the height of those pulses that are whole in all of them."""
    whole, gains = np.isfinite(list(events.values())).all((0, 2)), {}
    for name, own in analysis.methods.items():
        distortion = analysis.streams.distortions.get(name, np.asarray)
        gains[name] = own.filter.amplitude(events[name][whole]) / own.filter.amplitude(distortion(events["raw"][whole]))
    return gains


def inject(analysis: Analysis, respond: Responder) -> dict[str, Injected] | None:
    """None if the data have room for too few pulses."""
    pulse, streams = _pulse(analysis), analysis.streams
    passes = list(_passes(analysis, pulse, respond))
    if sum(len(each.times) for each in passes) < (1 if streams.event_length else FEWEST):
        return None
    gains = small_gains = _gains(analysis, passes[0].responses)
    if respond.carried:
        small = passes[0].train.scaled(NEAR_THRESHOLD / SIZE)
        small_gains = _gains(analysis, _some_events(small, respond(small), analysis.noise_choice.length))
    if not len(gains["raw"]):
        return None
    order, results = np.argsort(np.concatenate([each.times for each in passes])), {}
    for name, own in analysis.methods.items():
        of, distortion = own.filter, streams.distortions.get(name, np.asarray)
        height = float(of.fit(distortion(pulse)[: of.length], analysis.max_shift).amplitude)
        # A template that follows a change of the pulses reads the changed pulse as the raw one.
        truth = passes[0].train.amplitude if name in respond.carried else height
        amplitude = np.concatenate([each.amplitudes[name] for each in passes])[order]
        results[name] = Injected(amplitude, truth, gains[name], small_gains[name] * height / truth)
    return results
