"""Stretches in which a channel holds one value, or zero, for far longer than it does by itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchdenoise.errors import Note
from torchdenoise.quality.spans import merged
from torchdenoise.sources import Sliceable, Span, as_floats, evenly, pieces_of
from torchdenoise.threads import threaded

Read = Callable[[int, int], np.ndarray]
PIECE, PART, SAMPLED_PIECES = 2**18, 2**11, 12
# A dropout lasts this many times longer than the runs that a channel has by itself, and than the two before it.
LONGER = 8
# A channel that holds its value for longer than this by itself is too quiet to tell.
QUIETEST = 64
# Resampling leaves a constant this uneven.
ROUNDING = 1e-13
# A drive that is switched off and on is at rest this often, and for this share of the time.
GATES, GATED_SHARE = 8, 0.3


@dataclass(frozen=True)
class RunLimits:
    """How long a live channel can hold one value.

    Attributes:
        held, zeros: From so many equal samples on, or zeros, it has dropped out. 0 for never.
        levels: Its lowest, usual and highest value.
    """

    held: int = 0
    zeros: int = 0
    levels: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Rails:
    """What tells a sensor that clips from one that is stuck, while it is being cleaned.

    Attributes:
        mean, sigma: Of the sensor in training.
        patience: For so many samples it may stay at an extreme that it has just risen to.
    """

    mean: float
    sigma: float
    patience: int

    def hold(self, x: np.ndarray, start: int, looked: int) -> bool:
        """Whether the run from ``start`` on lies beyond one σ, and further out than the ``looked`` samples before."""
        level, before = x[start] - self.mean, x[max(0, start - looked) : start] - self.mean
        if abs(level) <= self.sigma or not len(before):
            return False
        # A jump to zeros or to a fill value comes from far away. A signal comes up to its rail.
        return bool(x[start] and before[-1] / level > 0 and (before / level <= 1).all())


def _repeats(x: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.abs(np.diff(x)) <= ROUNDING * np.abs(x[..., 1:]))


def _may_hold(x: np.ndarray, held: int, zeros: int) -> bool:
    """Whether a channel could have a dropout, which is far quicker to see than where."""
    if held and _repeats(x[:: max(1, held // 2)].copy()).any():
        return True
    return bool(zeros and zeros != held and (x[::zeros] == 0).any())


def _run_edges(x: np.ndarray) -> np.ndarray:
    return np.r_[0, np.flatnonzero(~_repeats(x)) + 1, len(x)]


def _without_lone_runs(lengths: np.ndarray) -> np.ndarray:
    """A run that dwarfs the two on each side of it says nothing of the channel's own runs, however many there are."""
    padded = np.pad(lengths, 2)
    beside = np.max([padded[shift : shift + len(lengths)] for shift in (0, 1, 3, 4)], axis=0)
    return np.where(lengths > QUIETEST * beside, beside, lengths)


def run_limits_of(pieces: Sequence[np.ndarray]) -> RunLimits:
    """From a sample of a channel, which may have dropouts itself."""
    natural, live = 0, []
    for piece in pieces:
        if len(piece) > 2 and np.isfinite(piece).all() and not _repeats(piece).any():
            natural = max(natural, 1)
            live.append(piece)
            continue
        for part in np.split(piece, range(PART, len(piece), PART)):
            if len(part := part[np.isfinite(part)]) and len(lengths := np.diff(edges := _run_edges(part))) > 2:
                natural = max(natural, int(np.sort(_without_lone_runs(lengths))[-2 - len(lengths) // 50]))
                live.append(part[edges[:-1]])
    if not live:
        return RunLimits()
    values = np.concatenate(live)
    low, usual, high = np.quantile(values[:: max(1, len(values) // 4096)], [0.1, 0.5, 0.9])
    held = LONGER * natural * (natural <= QUIETEST)
    is_far_from_zero = abs(usual) > LONGER * (high - low) and high > low
    return RunLimits(held, 2 if is_far_from_zero else held, (float(values.min()), float(usual), float(values.max())))


def held_runs(x: np.ndarray, held: int, zeros: int) -> np.ndarray:
    """``[run, 3]``: the start, the first sample at which a run is known to be a dropout, and its stop."""
    if not _may_hold(x, held, zeros):
        return np.zeros((0, 3), dtype=np.int64)
    edges = _run_edges(x)
    lengths = np.diff(edges)
    before = np.maximum(np.r_[0, lengths[:-1]], np.r_[0, 0, lengths][: len(lengths)])
    needed = np.maximum(held or len(x) + 1, LONGER * before.clip(max=QUIETEST))
    needed = np.where((x[edges[:-1]] == 0) & (zeros != held), zeros, needed)
    chosen = lengths >= needed
    return np.stack([edges[:-1], edges[:-1] + needed - 1, edges[1:]], axis=1)[chosen]


def _is_clipped(x: np.ndarray, start: int, stop: int, limits: RunLimits) -> bool:
    """At the end of the range: briefly, or reached or left gradually. That is the business of ``clipping``."""
    low, usual, high = limits.levels
    value, beside = x[start], x[[index for index in (start - 1, stop) if 0 <= index < len(x)]]
    if value and not low < value < high and stop - start < LONGER * QUIETEST:
        return True
    is_extreme = not usual + 0.95 * (low - usual) < value < usual + 0.95 * (high - usual)
    shares = (beside - usual) / (value - usual) if value != usual else np.zeros(0)
    return bool(is_extreme and (shares > 0.5).any() and not (shares > 1).any())


def _run_limits_in(read: Read, segments: Sequence[Span]) -> list[RunLimits]:
    sample = [read(*piece) for piece in evenly(pieces_of(list(segments), 4 * PART), SAMPLED_PIECES)]
    return [run_limits_of([piece[row] for piece in sample]) for row in range(len(sample[0]))] if sample else []


def dropouts_in(
    read: Read, segments: Sequence[Span], may_rest: bool = False
) -> tuple[list[RunLimits], list[np.ndarray]]:
    """Return each channel's limits and its dropouts, ``[span, 2]``. ``read`` gives ``[channel, samples]``.

    A sensor ``may_rest`` at zero, as a drive does. A detector has noise whenever it is alive.
    """
    run_limits = _run_limits_in(read, segments)
    found: list[list[Span]] = [[] for _ in run_limits]
    at_rest = np.zeros(len(run_limits))
    margin, size = 4 * LONGER * QUIETEST, max(16 * LONGER * QUIETEST, min(PIECE, 2**23 // max(1, len(run_limits))))

    def scan(piece: tuple[Span, Span]) -> list[tuple[int, Span, bool]]:
        """Each dropout's channel and span, and whether the channel rests at zero there."""
        (low, high), (start, stop) = piece
        first, seen = max(low, start - margin), []
        for row, (x, limits) in enumerate(zip(read(first, min(high, stop + margin)), run_limits, strict=True)):
            for begin, _, end in held_runs(x, limits.held, limits.zeros).tolist():
                span = max(start, first + begin), min(stop, first + end)
                if span[0] < span[1] and not _is_clipped(x, begin, end, limits):
                    seen.append((row, span, may_rest and x[begin] == 0 and limits.zeros == limits.held))
        return seen

    unbroken = pieces_of(list(segments), 2**62) if any(limits.held or limits.zeros for limits in run_limits) else []
    with torch.no_grad():
        for seen in threaded(scan, [(whole, piece) for whole in unbroken for piece in pieces_of([whole], size)]):
            for row, span, is_at_rest in seen:
                found[row].append(span)
                at_rest[row] += (span[1] - span[0]) * is_at_rest
    spans = [merged(np.array(own, dtype=np.int64).reshape(-1, 2)) for own in found]
    total = sum(stop - start for start, stop in segments)
    gated = [len(own) >= GATES and rest > GATED_SHARE * total for own, rest in zip(spans, at_rest, strict=True)]
    return (
        [RunLimits() if is_gated else limits for limits, is_gated in zip(run_limits, gated, strict=True)],
        [own[:0] if is_gated else own for own, is_gated in zip(spans, gated, strict=True)],
    )


def known_dropouts(x: np.ndarray, limits: Sequence[Sequence[int]], rails: Sequence[Rails] = ()) -> np.ndarray | None:
    """A mask of ``[..., channel, samples]`` data, from where each dropout is known. No later sample changes it."""
    mask = None
    for index in np.ndindex(x.shape[:-1]):
        held, zeros = limits[index[-1]]
        for start, known, stop in held_runs(x[index], held, zeros).tolist():
            if rails and rails[index[-1]].hold(x[index], start, held):
                known = max(known, start + rails[index[-1]].patience)
            mask = np.zeros(x.shape, dtype=bool) if mask is None else mask
            mask[(*index, slice(known, stop))] = True
    return mask


def dropout_spans(stream: Sliceable, segments: Sequence[Span]) -> np.ndarray:
    spans = dropouts_in(lambda start, stop: as_floats(stream[start:stop])[None], segments)[1]
    return spans[0] if spans else np.zeros((0, 2), dtype=np.int64)


def dropout_note(name: str, spans: np.ndarray, fs: float) -> Note:
    return Note(
        "dropouts",
        f"{name!r} has {len(spans)} dropout{'s' * (len(spans) > 1)} of zeros or one held value, "
        f"{np.diff(spans).sum() / fs:.4g} s in all, the first at {spans[0, 0] / fs:.6g} s. That counts as missing "
        "data.",
        name,
        dropouts=len(spans),
        first=spans[0, 0] / fs,
        seconds=np.diff(spans).sum() / fs,
    )
