"""A rough shape, for data whose pulses nobody has described.

Whitening needs no shape. It turns pulses into short spikes, however much they overlap, so the spikes give the onsets
and their average gives the time constants.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.model.cutting import cut
from torchdenoise.pulses.model.fitter import THRESHOLD
from torchdenoise.pulses.model.joint_fit import projections
from torchdenoise.pulses.model.learning import PRECISE, Effort, Learned, learn
from torchdenoise.pulses.model.recognition import (
    MAX_SCATTER,
    MIN_PULSES,
    are_pulses,
    description_cost,
    is_tidy,
    variation,
)
from torchdenoise.pulses.model.sample import Sample, coarse_count
from torchdenoise.pulses.model.search import pairs_within
from torchdenoise.pulses.model.shape import PulseShape
from torchdenoise.pulses.model.template import average_pulse, baseline
from torchdenoise.sources import Sliceable, Span, sampled_spans
from torchdenoise.spectral.robust import local_spreads, robust_spread, sigma_about_zero
from torchdenoise.spectral.whitening import Whitener, causal, filter_levels

ORDER = 64
# Each look is at data averaged over this many times more samples than the one before.
COARSER = 4
MIN_SAMPLES = 1024
# Gaussian noise stays below this many σ, whatever the length of the data.
SPIKE = 6.5
# In a quiet integer channel a single count is many σ, and still only noise.
FEWEST_COUNTS = 4
# Samples of ordinary noise between two spikes, and the share of a spike that its ringing can reach.
APART, RINGING = 4, 0.4
LOCAL = 256
STRONGEST = 40
STACK, STACK_LEAD = 2048, 64
MAX_TRIES = 3
# A burst turns round so often in ``ORDER`` samples, with swings that are spikes beside the quietest share of the data.
BURST_TURNS, QUIET_SHARE = 8, 0.1
# Cutting needs no model, and costs next to nothing until it takes this share of the windows.
CUT_SHARE = 0.2
# Sizes of the sample to learn from, each with the number of pulses in it that is enough.
SAMPLE_SIZES = {2**17: 150, 2**19: 100, 2**21: 8, 2**23: 0}


@dataclass(frozen=True)
class Spikes:
    """Outliers of one ``sign`` in data that were averaged over ``step`` samples and whitened."""

    step: int
    sign: int
    at: np.ndarray
    heights: np.ndarray
    averaged: np.ndarray
    whitened: np.ndarray
    taps: np.ndarray

    @property
    def score(self) -> float:
        """Size counts, so that many small blips lose to fewer real pulses, but no single glitch decides."""
        top = np.sort(self.heights)[::-1][1:STRONGEST]
        return float(np.sqrt(top - SPIKE).sum())


def spikes_in(sample: Sample) -> list[Spikes]:
    """At each scale and of each sign, the most telling first. Empty for Gaussian noise."""
    x = np.concatenate([part for start, stop in sample.segments for part in (sample.values[start:stop], [np.nan])])
    found, step, least = [], 1, FEWEST_COUNTS * (sample.count or coarse_count(x)) / SPIKE
    while len(x) >= (MIN_SAMPLES if step > 1 else 0) and (whitener := Whitener.of(x, [(0, len(x))], ORDER)):
        good = np.isfinite(x)
        valid = filter_levels(good, len(whitener.filters) - 1) == len(whitener.filters) - 1
        whitened = causal(np.where(good, x - x[good.argmax()], 0), whitener.filters[-1]) * valid
        paired = whitened + np.r_[whitened[1:], 0]
        sampled = paired[valid][:: max(1, len(x) // 2**15)]
        if not (spread := max(robust_spread(sampled), least * whitener.filters[-1][0])) > 0:
            break
        paired = (paired - np.median(sampled)) * valid
        paired /= np.repeat(local_spreads(paired, LOCAL, spread), LOCAL)[: len(paired)]
        for sign in (1, -1):
            at = _isolated_peaks(sign * paired)
            if len(at) >= MIN_PULSES:
                found.append(Spikes(step, sign, at, sign * paired[at], x, whitened, whitener.filters[-1]))
        x, step = x[: len(x) // COARSER * COARSER].reshape(-1, COARSER).mean(1), step * COARSER
    return sorted(found, key=lambda spikes: -spikes.score)


def _isolated_peaks(x: np.ndarray) -> np.ndarray:
    """One peak for each excursion, where that is upward and is not the ringing of a much larger one."""
    at = np.flatnonzero(np.abs(x) > SPIKE / 2)
    excursion = np.cumsum(np.diff(at, prepend=-APART) > APART)
    order = np.lexsort((-np.abs(x[at]), excursion))
    at = at[order[np.flatnonzero(np.diff(excursion, prepend=-1))]]
    at = at[np.abs(x[at]) > SPIKE]
    own, other = pairs_within(at, at, 2 * ORDER)
    ringing = own[np.abs(x[at[own]]) < RINGING * np.abs(x[at[other]])]
    return at[(x[at] > 0) & ~np.isin(np.arange(len(at)), ringing)]


def rough_shape(spikes: Spikes, longest: int) -> PulseShape | None:
    """The two exponentials that match the average spike best. None for steps and for one-sample glitches."""
    best = np.argsort(-spikes.heights)[:STRONGEST]
    # The largest few may be of another kind, so they count no more than the rest.
    weights = np.minimum(1, np.median(spikes.heights[best]) / spikes.heights[best]) * spikes.sign
    padded = np.pad(spikes.whitened, (STACK_LEAD, STACK))
    stack = weights @ np.stack([padded[at : at + STACK] for at in spikes.at[best].tolist()])
    decays = np.repeat(np.geomspace(0.3, 2 * STACK, 28), 5)
    rises = decays * np.tile(np.geomspace(0.003, 0.5, 5), 28)
    time = np.arange(STACK) + 0.5
    shapes = np.exp(-time / decays[:, None]) - np.exp(-time / rises[:, None])
    whitened = causal(shapes, spikes.taps)[:, : STACK - 2 * STACK_LEAD]
    match = projections(stack, np.arange(2 * STACK_LEAD), whitened).max(0) / np.linalg.norm(whitened, axis=1)
    if seen := _decay_seen(spikes, best):
        match = np.where(np.abs(np.log((decays + rises) / seen)) < 0.5, match, -np.inf)
    rise, decay = (spikes.step * float(times[match.argmax()]) for times in (rises, decays))
    if not 1 <= decay <= min(longest, STACK * spikes.step):
        return None
    time = (np.arange(round(16 * decay) + 16) - round(4 * decay) - 4).clip(0)
    return PulseShape.of(spikes.sign * (np.exp(-time / decay) - np.exp(-time / rise)))


def _decay_seen(spikes: Spikes, rows: np.ndarray) -> float | None:
    """The median pulse's time to fall to 1/e, where it stands clear of the noise without any filter.

    Whitening leaves little but the rise, so the decay is better read off here.
    """
    events = cut(spikes.averaged, spikes.at[rows] - 8, STACK)
    events = (events - events[:, :4].mean(1, keepdims=True)) * spikes.sign / spikes.heights[rows, None]
    events = events[np.isfinite(events[:, :STACK_LEAD]).all(1)]
    if len(events) < MIN_PULSES:
        return None
    events = np.nan_to_num(events)
    median = np.median(events, axis=0)
    highest, error = (
        np.maximum.accumulate(median),
        2 * np.median(np.abs(events - median), axis=0) / np.sqrt(len(events)),
    )
    fallen = np.flatnonzero((median < highest / math.e) & (highest > 5 * error) & (np.arange(STACK) > 9))
    return float(fallen[0] - median[: fallen[0]].argmax()) if len(fallen) else None


def _alike(shape: PulseShape, other: PulseShape) -> bool:
    return bool(1 / 3 < shape.marks.decay / other.marks.decay < 3)


def template_from_records(records: np.ndarray) -> np.ndarray | None:
    """The average of the pre-cut records that hold a pulse, if their pulses come at a common time."""
    deviation = records - baseline(records)
    head = deviation[:, : max(4, records.shape[1] // 8)].std(-1)
    height = np.abs(deviation).max(-1)
    if not np.isfinite(height).any():
        return None
    has_pulse = height > min(12 * np.nanmedian(head), 3 * np.nanquantile(height, 0.1))
    # Slow noise also swings far, but to either side and at any time.
    where = np.abs(deviation[has_pulse]).argmax(-1)
    if has_pulse.sum() < MIN_PULSES or robust_spread(where) > 0.1 * records.shape[1]:
        return None
    return average_pulse(records[has_pulse])


def _lie_in_bursts(spikes: Spikes) -> bool:
    """Whether the channel already swings far to both sides before most of the spikes, as in speech or a rattle.

    A pulse comes out of ordinary noise, or out of another's tail. Fitting pulses to a burst takes long and finds none.
    """
    changes = np.nan_to_num(np.diff(spikes.averaged))
    blocks = changes[: len(changes) // ORDER * ORDER].reshape(-1, ORDER)
    spreads = sigma_about_zero(blocks, axis=1)
    if not spreads.any():
        return False
    quiet = np.quantile(spreads[spreads > 0], QUIET_SHARE)
    before = cut(changes, spikes.at[np.argsort(-spikes.heights)[:STRONGEST]] - ORDER - APART, ORDER)
    turns = [np.count_nonzero(np.diff(np.sign(row[np.abs(row) > SPIKE * quiet]))) for row in before]
    return bool(np.median(turns) >= BURST_TURNS)


def rough_shapes(sample: Sample, event_length: int | None) -> Iterator[PulseShape]:
    if event_length and (template := template_from_records(sample.values.reshape(-1, event_length))) is not None:
        yield PulseShape.of(template)
    longest = max(stop - start for start, stop in sample.segments) // (2 if event_length else 16)
    tried: list[PulseShape] = []
    for spikes in (own for own in spikes_in(sample) if not _lie_in_bursts(own)):
        shape = rough_shape(spikes, longest)
        if shape is not None and len(tried) < MAX_TRIES and not any(_alike(shape, other) for other in tried):
            tried.append(shape)
            yield shape


def discover(
    sample: Sample,
    threshold: float = THRESHOLD,
    event_length: int | None = None,
    whitener: Whitener | None = None,
    effort: Effort = PRECISE,
) -> Learned | None:
    """What can be learned of the sample's pulses, or None if it holds none of a common shape."""
    found = []
    for shape in rough_shapes(sample, event_length):
        learned = learn(sample, shape, threshold, whitener, effort=effort, doubting=True)
        if learned is not None and are_pulses(learned.fitter, learned.pulses, learned.typical, sample):
            found.append(learned)
            if is_tidy(learned.fitter, learned.pulses):
                break
    if len(found) > 1:
        found.sort(
            key=lambda own: (variation(own.fitter) > MAX_SCATTER, description_cost(own.fitter, own.pulses, sample))
        )
    return found[0] if found else None


def _spike_times(sample: Sample, event_length: int | None) -> np.ndarray:
    """Roughly where a sample holds pulses or other short transients."""
    if event_length and template_from_records(sample.values.reshape(-1, event_length)) is not None:
        return np.array(sample.segments)[:, 0]
    return max((spikes.at * spikes.step for spikes in spikes_in(sample)), key=len, default=np.zeros(0))


def spike_count(sample: Sample, event_length: int | None = None) -> int:
    return len(_spike_times(sample, event_length))


def crowded_spacing(sample: Sample, window: int, event_length: int | None = None) -> int:
    """Samples between transients, if they are too frequent to cut windows of this length. Otherwise 0."""
    times, length = _spike_times(sample, event_length), len(sample.values)
    # The spikes of one burst cost the same windows, so they count once.
    events = len(np.unique(times // max(1, min(window // 4, length // 32))))
    return length // len(times) if events >= MIN_PULSES and events * window > CUT_SHARE * length else 0


def sample_with_pulses(stream: Sliceable, segments: Sequence[Span], event_length: int | None, least: int = 0) -> Sample:
    """The smallest sample of at least ``least`` samples that holds enough pulses to learn their shape."""
    for size, enough in SAMPLE_SIZES.items():
        if size >= min(least, max(SAMPLE_SIZES)):
            sample = Sample.of(stream, sampled_spans(segments, size, event_length))
            if sample.spans == list(segments) or spike_count(sample, event_length) >= enough:
                break
    return sample
