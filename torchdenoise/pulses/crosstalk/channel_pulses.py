"""The pulses of each channel of a recording, target or sensor, and the crosstalk between them.

Channels are numbered with the targets first. Each function here is one task that a cluster can run.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.crosstalk.noise_prediction import prediction_length, prediction_taps, sums_among, through
from torchdenoise.pulses.crosstalk.paths import Crosstalk, measure_crosstalk
from torchdenoise.pulses.engine.trace import pairs_within
from torchdenoise.pulses.model.discovery import discover, sample_with_pulses
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.fitter import PulseFitter
from torchdenoise.pulses.model.learning import QUICK, Learned, learn, noise_metric, whitening_order
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.sources import Sliceable, Source, Span, pieces_of, sampled_spans
from torchdenoise.spectral.robust import robust_spread
from torchdenoise.spectral.whitening import Whitener

# Lower than an event trigger's: a false pulse costs a sensor a little noise, and a missed one enters the target.
THRESHOLD = 5.0
CROSSTALK_SAMPLES = 2**21
# In σ. Smaller pulses add nothing to a measurement of crosstalk.
MIN_SIGNAL_TO_NOISE = 10.0
# Nor do those beside another pulse of this share of their size, whose crosstalk would count as theirs.
OVERLAP = 0.2
# A transient that is in this share of the records, at one time and one size, is locked to the trigger.
LOCKED_SHARE, LOCKED_SIZE = 0.8, 0.1
# The width in samples that is assumed of pulses that only show once a channel is helped.
UNKNOWN_WIDTH = 64


@dataclass(frozen=True)
class ChannelPulses:
    """``learned`` is from the ``spans`` of the channel, and ``pulses`` from all of it."""

    learned: Learned
    spans: list[Span]
    pulses: Pulses
    holes: np.ndarray


Known = Mapping[int, ChannelPulses | None]


def channel_stream(source: Source, channel: int) -> Sliceable:
    targets = len(source.target_names)
    one = source.select([channel]) if channel < targets else source

    def read(start: int, stop: int) -> np.ndarray:
        row = one.read_targets(start, stop)[0] if channel < targets else one.read_inputs(start, stop)[channel - targets]
        return row.detach().double().cpu().numpy()

    return by_rows((source.segments[-1][1],), float, read)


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
            row -= found.pulses.signal(start, stop)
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


def usual_onset(pulses: Pulses) -> int | None:
    """In records: the sample at which their pulses begin, if most of the records that have one agree on it."""
    inside = pulses[pulses.is_inside]
    order = np.argsort(-np.abs(inside.size))
    largest = order[np.unique(inside.segments[order, 0], return_index=True)[1]]
    onsets = (inside.onsets - inside.segments[:, 0])[largest]
    if not len(onsets):
        return None
    middle, length = int(np.median(onsets)), int(inside.segments[0, 1] - inside.segments[0, 0])
    return middle if (np.abs(onsets - middle) <= length // 16).mean() > 0.5 else None


def _is_locked(pulses: Pulses, source: Source, records: int) -> bool:
    onset = usual_onset(pulses) if source.event_length else None
    if onset is None:
        return False
    sizes = pulses.size[np.abs(pulses.onsets - pulses.segments[:, 0] - onset) <= (source.event_length or 0) // 16]
    return bool(len(sizes) > LOCKED_SHARE * records and robust_spread(sizes) < 2 + LOCKED_SIZE * np.median(sizes))


def _everywhere(
    learned: Learned, stream: Sliceable, source: Source, spans: list[Span], holes: np.ndarray, known: Pulses | None
) -> ChannelPulses:
    if known is None and spans == source.segments and spans[0][0] == 0 and len(pieces_of(spans, spans[-1][1])) == 1:
        known = learned.pulses
    return ChannelPulses(learned, spans, learned.fitter.find(stream, source.segments, known), holes)


def pulses_alone(source: Source, channel: int) -> ChannelPulses | None:
    """None if the channel shows no pulses. In a sensor, what is the same in every record is no pulse of its own."""
    raw = channel_stream(source, channel)
    holes = unusable_spans(raw, source.segments)[0]
    sample = sample_with_pulses(masked(raw, holes), source.segments, source.event_length)
    learned = discover(sample, THRESHOLD, source.event_length, effort=QUICK)
    if learned is None or (
        channel >= len(source.target_names) and _is_locked(learned.pulses, source, len(sample.spans))
    ):
        return None
    return _everywhere(learned, masked(raw, holes), source, sample.spans, holes, None)


def helped_stream(source: Source, channels: Sequence[int], known: Known, taps: np.ndarray) -> Sliceable:
    """The first of the ``channels`` with its pulses, less what the ``taps`` predict from the others' noise."""
    others, half = {channel: known.get(channel) for channel in channels[1:]}, taps.shape[-1] // 2
    limits = np.array(source.segments)

    def read(start: int, stop: int) -> np.ndarray:
        first, last = limits[np.searchsorted(limits[:, 0], start, "right") - 1].tolist()
        first, last = max(first, start - half), min(last, stop + half)
        values = read_noise(source, channels, others, first, last)
        return np.asarray(values[0] - through(taps, values, half))[start - first : stop - first]

    return by_rows((source.segments[-1][1],), float, read)


def pulses_helped(source: Source, task: tuple[list[int], Known]) -> ChannelPulses | None:
    """The pulses of the first channel again, in the noise that the other channels leave."""
    channels, known = task
    before = known.get(channels[0])
    if len(channels) == 1:
        return before
    spans = before.spans if before else sampled_spans(source.segments, 2**18, source.event_length)
    noise, segments = sampled_noise(source, channels, known, spans)
    marks = before and before.learned.fitter.shape.marks
    length = prediction_length(marks.rise + marks.decay if marks else UNKNOWN_WIDTH, segments)
    holes = before.holes if before else np.zeros((0, 2), dtype=np.int64)
    stream = masked(
        helped_stream(source, channels, known, prediction_taps(sums_among(noise, segments, length), 0)), holes
    )
    sample = Sample.of(stream, spans)
    if before is None:
        learned = discover(sample, THRESHOLD, source.event_length, effort=QUICK)
    else:
        # What another channel's unfitted pulse leaves here has mostly the other sign.
        start = replace(before.learned, fitter=replace(before.learned.fitter, signs=(1,)))
        learned = learn(sample, start, THRESHOLD, effort=QUICK)
    if learned is None:
        return before
    return _everywhere(learned, stream, source, spans, holes, None if before is None else before.pulses)


def fitter_for(found: ChannelPulses, noise: Sample) -> PulseFitter | None:
    """For the channel's pulses in this ``noise``."""
    fitter = found.learned.fitter
    whitener = noise_metric(noise, None, fitter.shape, QUICK, None)
    return None if whitener is None else replace(fitter, whitener=whitener)


def crosstalk_from(source: Source, task: tuple[list[int], Known]) -> dict[int, Crosstalk]:
    """From the first channel into each of the others."""
    (origin, *channels), known = task
    found = known[origin]
    assert found is not None
    shape, pulses = found.learned.fitter.shape, found.pulses
    each, other = pairs_within(pulses.onsets, pulses.onsets, shape.marks.rise + 3 * shape.marks.decay)
    overlapped = each[(each != other) & (np.abs(pulses.size[other]) > OVERLAP * pulses.size[each])]
    telling = pulses.is_inside & ~pulses.poor & (pulses.size > MIN_SIGNAL_TO_NOISE)
    for hits in (own.pulses for channel in channels if (own := known.get(channel))):
        # Beside a far larger pulse in another channel, this one may itself be the crosstalk.
        each, other = pairs_within(pulses.onsets, hits.onsets, shape.marks.rise + shape.marks.decay)
        telling[each[OVERLAP * np.abs(hits.size[other]) > pulses.size[each]]] = False
    pulses = pulses[telling & ~np.isin(np.arange(len(pulses)), overlapped)]
    spans, others = sampled_spans(source.segments, CROSSTALK_SAMPLES, source.event_length), dict(known)
    for channel in channels:
        if own := known.get(channel):
            together = pairs_within(own.pulses.onsets, pulses.onsets, shape.marks.rise + shape.marks.decay)[0]
            others[channel] = replace(own, pulses=own.pulses[~np.isin(np.arange(len(own.pulses)), together)])
    noise, segments = sampled_noise(source, channels, known, sampled_spans(spans, 2**17, source.event_length))
    order = whitening_order(shape, QUICK)
    if source.event_length and len(pulses):
        # The whitening must have settled when a record's pulse comes.
        lead = int(np.median(pulses.onsets - pulses.segments[:, 0])) - shape.marks.onset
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
        shape, onsets, pulses.amplitude[inside], receivers, segments, alike, bool(source.event_length)
    )
    return {} if measured is None else dict(zip(channels, measured, strict=True))
