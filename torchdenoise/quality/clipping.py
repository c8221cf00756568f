"""Finding samples that an ADC or an amplifier held at its limit, or that wrapped round it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.quality.flat_tops import clipping_level
from torchdenoise.quality.spans import merged, runs
from torchdenoise.sources import Sliceable, Span, as_floats, pieces_of

MIN_RUN = 3
# In counts: beside a clipped run the signal is this far away, and at a smooth peak it is this near.
STEEP, NEAR = 16, 3
PIECE = 2**20
# As shares of the ADC's range: a pulse jumps this far as it wraps on its fast rise, and as it comes back.
WRAP_IN, WRAP_OUT = 0.5, 0.9


def _count_size(x: np.ndarray) -> float:
    """The step between neighbouring values."""
    steps = np.diff(np.unique(x[:: max(1, len(x) // 65536)]).astype(float))
    return float(steps.min()) if len(steps) else np.inf


def clipped_samples(x: np.ndarray, rails: Sequence[float] | None = None) -> np.ndarray:
    """A mask of the flat runs at the highest or lowest value of a 1-D array, or at the ``rails``.

    A smooth, quantised peak is flat too. But samples pile up at a rail, and thin out towards a peak.
    """
    mask = np.zeros(len(x), dtype=bool)
    finite = x[np.isfinite(x)]
    if len(finite) < MIN_RUN:
        return mask
    for rail in rails or (finite.max(), finite.min()):
        at_rail = x == rail
        if (count := np.count_nonzero(at_rail)) < MIN_RUN:
            continue
        starts, stops = np.array(list(runs(at_rail))).T
        long, step = stops - starts >= MIN_RUN, _count_size(finite)
        beside = x[np.clip([starts[long] - MIN_RUN, stops[long] + MIN_RUN - 1], 0, len(x) - 1)]
        near = np.count_nonzero(np.abs(finite - float(rail)) <= (NEAR + 0.5) * step) - count
        if count > near and (np.abs(beside - float(rail)) > STEEP * step).any():
            mask |= at_rail
    return mask


def _wrapped(x: np.ndarray, span: float, breaks: np.ndarray) -> list[Span]:
    """Stretches between two opposite jumps across the whole range. No jump counts at one of the ``breaks``."""
    jumps = np.diff(x, prepend=x[0])
    jumps[breaks] = 0
    at = np.flatnonzero(np.abs(jumps) > WRAP_IN * span)
    if len(at) < 2:
        return []
    levels = span / _count_size(x[np.isfinite(x)]) + 1
    if not (levels < 2**25 and levels > WRAP_OUT * 2 ** np.ceil(np.log2(levels - 0.5))):
        return []
    found: list[Span] = []
    for first, last in zip(at.tolist(), at[1:].tolist(), strict=False):
        is_pair = jumps[first] * jumps[last] < 0 and abs(jumps[last]) > WRAP_OUT * span
        # Between two wraps the signal is at its usual level, and during one at the other end of the range.
        if is_pair and not (found and found[-1][1] == first) and not ((breaks > first) & (breaks <= last)).any():
            found.append((first, last))
    return found


def saturated_spans(stream: Sliceable, segments: Sequence[Span]) -> np.ndarray:
    """``[span, 2]``, in order: where a whole recording is clipped or wrapped."""
    pieces, extremes = pieces_of(list(segments), PIECE), []
    for start, stop in pieces:
        x = as_floats(stream[start:stop])
        extremes.append((np.fmax.reduce(x), np.fmin.reduce(x)))
    high, low = np.fmax.reduce(extremes)[0], np.fmin.reduce(extremes)[1]
    edges, found = np.array(segments)[:, 0], []
    for start, stop in pieces if high > low else ():
        # With some overlap, for a wrap that straddles two pieces.
        x = as_floats(stream[start : min(stop + PIECE // 16, segments[-1][1])])
        mask = clipped_samples(x, (high, low))
        for first, last in _wrapped(x, high - low, edges[(edges > start) & (edges < start + len(x))] - start):
            mask[first:last] = True
        found += [(start + first, start + last) for first, last in runs(mask) if start + first < stop]
    if not found and high > low:
        found = _under_noise(stream, pieces, edges, np.array(extremes))
    return merged(np.array(found, dtype=np.int64).reshape(-1, 2))


def _under_noise(stream: Sliceable, pieces: list[Span], edges: np.ndarray, extremes: np.ndarray) -> list[Span]:
    """Return the spans that were clipped before noise was added. ``extremes`` are each piece's highest and lowest."""
    found = []
    for sign, peaks in zip((1, -1), extremes.T, strict=True):
        start, stop = pieces[int(np.nanargmax(sign * peaks))]
        # A record's end is no edge of a pulse.
        breaks = edges[(edges > start) & (edges < stop)] - start
        level = clipping_level(np.insert(sign * as_floats(stream[start:stop]), breaks, np.nan))
        for start, stop in pieces if level is not None else ():
            found += [(start + a, start + b) for a, b in runs(sign * as_floats(stream[start:stop]) > level)]
    return found


def masked(stream: Sliceable, spans: np.ndarray) -> Sliceable:
    """The stream with NaN in the ``spans``."""

    def read(start: int, stop: int) -> np.ndarray:
        values = np.array(as_floats(stream[start:stop]))
        for first, last in spans[(spans[:, 1] > start) & (spans[:, 0] < stop)].tolist():
            values[max(0, first - start) : last - start] = np.nan
        return values

    return by_rows((len(stream),), float, read) if len(spans) else stream
