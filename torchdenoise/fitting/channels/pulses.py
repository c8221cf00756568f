"""The pulses of each channel of a recording, target or sensor, and the crosstalk between them.

Channels are numbered with the targets first. Each function here is one task that a cluster can run.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.discovery import discover, improved
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import find
from torchdenoise.pulses.engine.labels import QUICK_MEMORY, RECORD_JITTER, usual_onset
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.joint.crosstalk import MIN_EVENTS, SHAPE_DOUBT, Crosstalk, measure_crosstalk
from torchdenoise.pulses.joint.noise_prediction import prediction_length, sums_among, taps_without_baseline, through
from torchdenoise.pulses.joint.search import THRESHOLD
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import Sliceable, Source, Span, evenly, pieces_of, sampled_spans
from torchdenoise.spectral.robust import robust_spread
from torchdenoise.spectral.whitening import Whitener

CROSSTALK_SAMPLES = 2**21
# In σ. Smaller pulses add nothing to a measurement of crosstalk.
MIN_SIGNAL_TO_NOISE = 10.0
# Nor do those beside another pulse of this share of their size, whose crosstalk would count as theirs.
OVERLAP = 0.2
# A transient that is in this share of the records, at one time and one size, is locked to the trigger.
LOCKED_SHARE, LOCKED_SIZE = 0.8, 0.1
# So many raw pulses are averaged over so many widths. A shape is bent if it misses them by so many times their noise.
AVERAGED, AVERAGED_WIDTHS, BENT = 256, 8, 4.0
# The width in samples that is assumed of pulses that only show once a channel is helped.
UNKNOWN_WIDTH = 64


@dataclass(frozen=True)
class ChannelPulses:
    """The ``pulses`` are those of the whole channel, and what was ``learned`` is from a sample of it.

    The ``holes``, ``[span, 2]``, were left out of their fit. The ``clipped`` spans are among them.
    """

    pulses: Events
    learned: Events
    holes: np.ndarray
    clipped: np.ndarray

    @classmethod
    def of(cls, learned: Events, trace: Trace, holes: np.ndarray, known: Events | None = None) -> ChannelPulses:
        """Find the pulses of the whole trace. Those ``known`` only save time."""
        pulses = find(learned.model, trace, known=learned if known is None else known).pulses
        return cls(pulses, replace(learned, model=pulses.model), holes, trace.clipped)

    @property
    def model(self) -> Model:
        return self.pulses.model

    def signal(self, start: int, stop: int, drawn: bool = False) -> np.ndarray:
        return self.pulses.signal(start, stop, drawn)[0]


Known = Mapping[int, ChannelPulses | None]


def channel_stream(source: Source, channel: int) -> Sliceable:
    targets = len(source.target_names)
    one = source.select([channel]) if channel < targets else source

    def read(start: int, stop: int) -> np.ndarray:
        row = one.read_targets(start, stop)[0] if channel < targets else one.read_inputs(start, stop)[channel - targets]
        return row.detach().double().cpu().numpy()

    return by_rows((source.segments[-1][1],), float, read)


def by_segments(source: Source, read: Callable[[int, int, Span], np.ndarray]) -> Sliceable:
    """Return a stream whose samples come from a function of their start, their stop and the segment that holds them."""
    starts = np.array([start for start, _ in source.segments])

    def joined(start: int, stop: int) -> np.ndarray:
        first, last = np.searchsorted(starts, [start, max(start, stop - 1)], "right").tolist()
        segments = source.segments[max(0, first - 1) : last]
        return np.concatenate([read(max(start, own[0]), min(stop, own[1]), own) for own in segments])

    return by_rows((source.segments[-1][1],), float, joined)


def trace_of(stream: Sliceable, source: Source, clipped: np.ndarray | None = None) -> Trace:
    trace = Trace([stream], source.segments, bool(source.event_length))
    return trace if clipped is None else replace(trace, clipped=clipped)


def read_channels(source: Source, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
    targets = len(source.target_names)
    own, others = [c for c in channels if c < targets], [c for c in channels if c >= targets]
    rows = (
        dict(zip(own, source.select(own).read_targets(start, stop).detach().cpu().numpy(), strict=True)) if own else {}
    )
    if others:
        rows |= dict(enumerate(source.read_inputs(start, stop).detach().cpu().numpy(), targets))
    return np.array([rows[channel] for channel in channels], dtype=float).reshape(len(channels), -1)


def read_noise(source: Source, channels: Sequence[int], known: Known, start: int, stop: int) -> np.ndarray:
    """Without the pulses that are known, and with NaN in the holes."""
    values = read_channels(source, channels, start, stop)
    for row, channel in zip(values, channels, strict=True):
        if found := known.get(channel):
            row -= found.signal(start, stop)
            for first, last in found.holes[(found.holes[:, 1] > start) & (found.holes[:, 0] < stop)].tolist():
                row[max(0, first - start) : last - start] = np.nan
    return values


def sampled_noise(
    source: Source, channels: Sequence[int], known: Known, spans: Sequence[Span]
) -> tuple[np.ndarray, list[Span]]:
    """``[channel, samples]`` of the spans laid end to end, and where each then lies."""
    edges = np.cumsum([0, *(stop - start for start, stop in spans)]).tolist()
    joined = pieces_of(list(spans), edges[-1])
    return np.hstack([read_noise(source, channels, known, *span) for span in joined]), list(
        zip(edges, edges[1:], strict=False)
    )


def _is_locked(learned: Events, trace: Trace) -> bool:
    pulses = learned[learned.is_pulse & learned.is_inside]
    onset = usual_onset(pulses.onsets, np.abs(pulses.size), trace) if trace.are_records else None
    if onset is None:
        return False
    sizes = pulses.size[np.abs(pulses.onsets - pulses.rows["start"] - onset) <= RECORD_JITTER / 2 * trace.longest]
    is_in_most = len(sizes) > LOCKED_SHARE * len(learned.sample)
    return bool(is_in_most and robust_spread(sizes) < 2 + LOCKED_SIZE * np.median(sizes))


def pulses_alone(source: Source, channel: int) -> ChannelPulses | None:
    """None if the channel shows no pulses. In a sensor, what is the same in every record is no pulse of its own."""
    raw = channel_stream(source, channel)
    holes, clipped = unusable_spans(raw, source.segments)
    trace = trace_of(raw, source, clipped).without(holes)
    learned = discover(trace, THRESHOLD)
    if learned is None or channel >= len(source.target_names) and _is_locked(learned, trace):
        return None
    return ChannelPulses.of(learned, trace, holes)


def helped_stream(source: Source, channels: Sequence[int], known: Known, taps: np.ndarray) -> Sliceable:
    """The first of the ``channels`` with its pulses, less what the ``taps`` predict from the others' noise."""
    others, half = {channel: known.get(channel) for channel in channels[1:]}, taps.shape[-1] // 2

    def read(start: int, stop: int, segment: Span) -> np.ndarray:
        first, last = max(segment[0], start - half), min(segment[1], stop + half)
        values = read_noise(source, channels, others, first, last)
        return np.asarray(values[0] - through(taps, values, half))[start - first : stop - first]

    return by_segments(source, read)


def pulses_helped(source: Source, task: tuple[list[int], Known]) -> ChannelPulses | None:
    """The pulses of the first channel again, in the noise that the other channels leave."""
    channels, known = task
    before = known.get(channels[0])
    if len(channels) == 1:
        return before
    spans = before.learned.sample if before else sampled_spans(source.segments, 2**18, source.event_length)
    noise, segments = sampled_noise(source, channels, known, spans)
    length = prediction_length(before.model.width if before else UNKNOWN_WIDTH, segments)
    stream = helped_stream(source, channels, known, taps_without_baseline(sums_among(noise, segments, length), 0))
    if before is None:
        trace = trace_of(stream, source)
        learned = discover(trace, THRESHOLD)
        return None if learned is None else ChannelPulses.of(learned, trace, trace.clipped)
    trace = trace_of(stream, source, before.clipped).without(before.holes)
    # A model keeps the large tables of its fits, and the earlier one outlives this step in every channel.
    learned = improved(replace(before.learned, model=replace(before.model)), trace)
    found = ChannelPulses.of(learned, trace, before.holes, before.pulses)
    # What another channel's unfitted pulse leaves here has mostly the other sign.
    return replace(found, pulses=found.pulses[found.pulses.amplitude > 0])


def _raw_average(source: Source, channel: int, pulses: Events) -> np.ndarray | None:
    """Return the average of a channel's raw pulses for an amplitude of 1, if that is clearly not their model's shape.

    A shape that was learned with the help of other channels is bent by the very crosstalk that is to be measured.
    """
    model, pulses = pulses.model, pulses[evenly(np.arange(len(pulses)), AVERAGED)]
    lead, length = model.grid.lead, model.grid.lead + AVERAGED_WIDTHS * model.width
    starts = np.round(pulses.onsets).astype(np.int64) - lead
    raw = cut(channel_stream(source, channel), starts, length)
    is_whole = np.isfinite(raw).all(1) & (starts >= pulses.rows["start"]) & (starts + length <= pulses.rows["stop"])
    is_whole &= ~pulses.rows["is_clipped"]
    if is_whole.sum() < MIN_EVENTS:
        return None
    raw, amplitudes = raw[is_whole], pulses.amplitude[is_whole]
    fitted = [pulses[np.array([row])].signal(starts[row], starts[row] + length)[0] for row in np.flatnonzero(is_whole)]
    left = raw - fitted - (raw - fitted).mean(1, keepdims=True)
    weights = amplitudes / (amplitudes @ amplitudes)
    bend = weights @ left
    chance = (left - np.outer(amplitudes, bend)).var() * (weights @ weights)
    if bend.var() < BENT * chance + SHAPE_DOUBT**2 * (weights @ fitted).var():
        return None
    average = weights @ raw
    return np.asarray(average - average[:lead].mean())


def crosstalk_from(source: Source, task: tuple[list[int], Known]) -> dict[int, Crosstalk]:
    """From the first channel into each of the others."""
    (origin, *channels), known = task
    found = known[origin]
    assert found is not None
    model, pulses = found.model, found.pulses
    each, other = pairs_within(pulses.onsets, pulses.onsets, model.width + 2 * model.marks.decay)
    overlapped = each[(each != other) & (np.abs(pulses.size[other]) > OVERLAP * pulses.size[each])]
    telling = pulses.is_inside & ~pulses.is_poor & (pulses.size > MIN_SIGNAL_TO_NOISE)
    for hits in (own.pulses for channel in channels if (own := known.get(channel))):
        # Beside a far larger pulse in another channel, this one may itself be the crosstalk.
        each, other = pairs_within(pulses.onsets, hits.onsets, model.width)
        telling[each[OVERLAP * np.abs(hits.size[other]) > pulses.size[each]]] = False
    pulses = pulses[telling & ~np.isin(np.arange(len(pulses)), overlapped)]
    spans, others = sampled_spans(source.segments, CROSSTALK_SAMPLES, source.event_length), dict(known)
    for channel in channels:
        if own := known.get(channel):
            together = pairs_within(own.pulses.onsets, pulses.onsets, model.width)[0]
            others[channel] = replace(own, pulses=own.pulses[~np.isin(np.arange(len(own.pulses)), together)])
    noise, segments = sampled_noise(source, channels, known, sampled_spans(spans, 2**17, source.event_length))
    order = QUICK_MEMORY * model.width
    if source.event_length and len(pulses):
        # The whitening must have settled when a record's pulse comes.
        lead = int(np.median(pulses.onsets - pulses.rows["start"])) - model.grid.lead
        order = min(order, 2 ** max(0, (3 * max(0, lead) // 4).bit_length() - 1))
    whiteners = [Whitener.of(row, segments, order) if np.nanstd(row) > 0 else None for row in noise]
    channels = [channel for channel, whitener in zip(channels, whiteners, strict=True) if whitener]
    if not channels:
        return {}
    values, segments = sampled_noise(source, channels, others, spans)
    span = np.searchsorted([start for start, _ in spans], pulses.onsets, "right") - 1
    inside = (span >= 0) & (pulses.onsets < np.array(spans)[span, 1])
    onsets = (pulses.onsets + (np.array(segments) - spans)[span, 0])[inside]
    alike = np.array([known.get(channel) is not None for channel in channels])
    receivers = list(zip(values, filter(None, whiteners), strict=True))
    measured = measure_crosstalk(
        model,
        _raw_average(source, origin, pulses),
        onsets,
        pulses.amplitude[inside],
        receivers,
        segments,
        alike,
        bool(source.event_length),
    )
    return {} if measured is None else dict(zip(channels, measured, strict=True))
