"""Rough shapes from which learning can start, for data whose pulses nobody has described."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.model.joint_fit import projections
from torchdenoise.pulses.model.recognition import MIN_PULSES, oscillates
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.shape import PulseShape, has_late_edge
from torchdenoise.pulses.model.spikes import Spikes
from torchdenoise.pulses.template import Landmarks, average_pulse
from torchdenoise.spectral.robust import robust_spread, sigma_about_zero
from torchdenoise.spectral.whitening import causal

STACK, STACK_LEAD = 2048, 64
MAX_TRIES = 3
# In records, a pulse is timed where it first passes this share of its height. A flat top has no peak to time.
EDGE = 0.7
# As shares of the peak: the least undershoot that counts, and how near to the baseline a pulse must end.
UNDERSHOOT, COME_BACK = 0.1, 0.25
# A feature of the median pulse counts if it is this many times the median's noise.
CLEAR_SIGMAS = 8.0


def rough_shape(spikes: Spikes, longest: int) -> PulseShape | None:
    """The two exponentials that match the average spike best. None for steps and for one-sample glitches."""
    best = spikes.strongest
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
    before = _samples_before_pulse(records)
    deviation = records - records[:, :before].mean(-1, keepdims=True)
    head = deviation[:, : max(4, before)].std(-1)
    height = np.abs(deviation).max(-1)
    if not np.isfinite(height).any():
        return None
    has_pulse = height > min(12 * np.nanmedian(head), 3 * np.nanquantile(height, 0.1))
    # Slow noise also swings far, but to either side and at any time.
    where = (np.abs(deviation[has_pulse]) > EDGE * height[has_pulse, None]).argmax(-1)
    if has_pulse.sum() < MIN_PULSES or robust_spread(where) > 0.1 * records.shape[1]:
        return None
    # The average takes its baseline from the first eighth, so a shorter pretrigger is lengthened with its own level.
    missing = 0 if before == records.shape[1] // 8 else records.shape[1] // 7
    return average_pulse(np.pad(deviation[has_pulse], ((0, 0), (missing, 0))))


def _samples_before_pulse(records: np.ndarray) -> int:
    """Return an eighth of the records' length, or less if their common pulse begins sooner."""
    usual, whole = max(1, records.shape[1] // 8), records[np.isfinite(records).all(1)]
    common = np.abs(np.median(whole - whole[:, :1], axis=0)) if len(whole) else np.zeros(1)
    if not common[:usual].max() > EDGE * common.max():
        return usual
    return max(1, Landmarks.of(common, level=0.0).onset // 2)


def _unusual_pulse(spikes: Spikes, longest: int) -> PulseShape | None:
    """Return the median transient if it clearly has what two exponentials lack: an undershoot or a late edge."""
    length = min(STACK, int(np.median(np.diff(spikes.at))), longest // spikes.step)
    if length < STACK_LEAD:
        return None
    rows = spikes.strongest
    events = cut(spikes.averaged, spikes.at[rows] - length // 6, length) / spikes.heights[rows, None]
    events = events[np.isfinite(events).all(1)]
    if len(events) < MIN_PULSES:
        return None
    events -= events[:, length // 12 : length // 7].mean(1, keepdims=True)
    median = np.median(events, axis=0)
    swing = median * spikes.sign
    noise = float(sigma_about_zero(events - median)) / np.sqrt(len(events))
    if not swing.max() > max(-swing.min(), CLEAR_SIGMAS * noise, np.abs(swing[-length // 8 :]).max() / COME_BACK):
        return None
    # What is left at the end is the baseline's wander, which a pulse's tail must not carry on.
    lasting = np.flatnonzero(np.abs(swing) > max(UNDERSHOOT / 10 * swing.max(), CLEAR_SIGMAS / 2 * noise))[-1]
    median *= (1 - (np.arange(length) - lasting) / max(1, (lasting - length // 6) // 2)).clip(0, 1)
    shape = PulseShape.of(np.interp(np.arange(length * spikes.step) / spikes.step, np.arange(length), median))
    has_undershoot = -swing.min() > max(UNDERSHOOT * swing.max(), CLEAR_SIGMAS * noise)
    return shape if (has_undershoot or has_late_edge(shape)) and not oscillates(shape) else None


def rough_shapes(
    sample: Sample, found: Sequence[Spikes], event_length: int | None, any_shape: bool
) -> Iterator[PulseShape]:
    """Yield shapes to try, the likeliest first. The spikes that were ``found`` give their time constants.

    With ``any_shape``, a median pulse that undershoots or is square is tried too.
    """
    if event_length and (template := template_from_records(sample.values.reshape(-1, event_length))) is not None:
        yield PulseShape.of(template)
    longest = max(stop - start for start, stop in sample.segments) // (2 if event_length else 16)
    # The median of a few weak pulses may only seem unusual, so the exponentials are tried all the same.
    if any_shape:
        yield from islice(filter(None, (_unusual_pulse(spikes, longest) for spikes in found)), 1)
    tried: list[PulseShape] = []
    for spikes in found:
        shape = rough_shape(spikes, longest)
        if shape is not None and len(tried) < MAX_TRIES and not any(_alike(shape, other) for other in tried):
            tried.append(shape)
            yield shape
