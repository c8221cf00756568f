"""Fitting all transients of a trace of any length, a chunk at a time, and taking them out of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdenoise.io.lazy import by_rows
from torchdenoise.progress import announce
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.fit import Fit
from torchdenoise.pulses.engine.holes import leave_out_the_unfitted
from torchdenoise.pulses.engine.labels import Hints, of_pulser, with_clipped
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.search import Search
from torchdenoise.pulses.engine.timing import at_given_times
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.engine.transients import NO_ROWS
from torchdenoise.quality.spans import merged
from torchdenoise.sources import Sliceable, Span, as_floats
from torchdenoise.threads import one_blas_thread, threaded

# A chunk has this many samples, or this many times a whitened shape's. It shares two of those with each neighbour.
CHUNK_SAMPLES, CHUNK_REACHES, SHARED_REACHES = 2**17, 24, 2
# In thresholds: pulses above this are taken out of the baselines of later ones.
CLEAR = 4.0


@dataclass(frozen=True)
class Chunk:
    """The ``spans`` that are fitted together. Transients in ``own`` are its own, and the others a neighbour's."""

    spans: list[Span]
    own: Span


def find(model: Model, trace: Trace, hints: Hints | None = None, known: Events | None = None) -> Events:
    """Return all transients of a trace. Those ``known`` from a trace like it only save time.

    With ``hints``, the pulser's pulses are marked, and each given time and each record gets a pulse of its own.
    """
    model = model.for_segments_of(trace.longest)
    chunks, seeds = _chunks(model, trace), with_clipped(NO_ROWS if known is None else known.rows, trace, model)

    def search(chunk: Chunk) -> tuple[np.ndarray, np.ndarray, float]:
        own = Search(Fit(model, trace.read(chunk.spans)))
        own.run(own.fit.from_trace(seeds))
        holes = leave_out_the_unfitted(own)
        return _finished(own.fit, trace, hints), holes, own.level.usual

    tables, holes, levels = zip(*_each(search, chunks), strict=True)
    events = Events(model, _stitched(tables, chunks, model.reach), merged(np.concatenate(holes)))
    events = replace(events, level=float(np.median(levels)))
    if hints is None:
        return events
    events, has_changed = at_given_times(events, trace, hints)
    rows = events.rows
    rows["is_pulser"] = of_pulser(events, trace, hints)
    has_changed |= rows["is_pulser"] & (rows["shape"] != model.pulser)
    rows["shape"][rows["is_pulser"]] = model.pulser
    return refit(model, trace, events, hints, has_changed)


def refit(
    model: Model, trace: Trace, events: Events, hints: Hints | None = None, needed: np.ndarray | None = None
) -> Events:
    """Return the same transients, row for row, as this model fits them in this trace.

    If only some are ``needed``, the segments and chunks without any of those are left as they are.
    """
    model = model.for_segments_of(trace.longest)
    trace, rows = trace.without(events.holes), events.rows.copy()
    rows["index"] = np.arange(len(rows))
    places = rows["time"].clip(rows["start"], rows["stop"] - 1)
    starts = set(rows["start"][slice(None) if needed is None else needed].tolist())
    chunks = _chunks(model, replace(trace, segments=[own for own in trace.segments if own[0] in starts]))
    if needed is not None:
        chunks = [own for own in chunks if ((places[needed] >= own.own[0]) & (places[needed] < own.own[1])).any()]

    def fitted(chunk: Chunk) -> np.ndarray:
        own = Search(Fit(model, trace.read(chunk.spans)))
        own.hold(own.fit.from_trace(rows))
        table = _finished(own.fit, trace, hints)
        return table[(places[table["index"]] >= chunk.own[0]) & (places[table["index"]] < chunk.own[1])]

    result = rows.copy()
    for table in _each(fitted, chunks):
        result[table["index"]] = table
    return replace(events, model=model, rows=result)


def subtract(events: Events, stream: Sliceable, channel: int = 0) -> Sliceable:
    """Return a channel's noise alone: without its transients, and with the noise that their fits took out."""
    holed = Trace([stream], [(0, len(stream))]).without(events.holes).channels[0]

    def read(start: int, stop: int) -> np.ndarray:
        return np.asarray(as_floats(holed[start:stop]) - events.signal(start, stop, drawn=True)[channel])

    return by_rows((len(stream),), float, read)


def _chunks(model: Model, trace: Trace) -> list[Chunk]:
    """Split long segments and gather short ones."""
    length, shared = max(CHUNK_SAMPLES, CHUNK_REACHES * model.reach), SHARED_REACHES * model.reach
    chunks: list[Chunk] = []
    room = 0
    for first, last in trace.segments:
        count = -((first - last) // length)
        for part in range(count):
            start, stop = (first + (last - first) * edge // count for edge in (part, part + 1))
            span = max(first, start - shared), min(last, stop + shared)
            if part or room <= 0:
                chunks.append(Chunk([span], (start, stop)))
                room = length
            else:
                chunks[-1].spans.append(span)
                chunks[-1] = Chunk(chunks[-1].spans, (chunks[-1].own[0], stop))
            room -= stop - start
    return chunks


@torch.no_grad()
@one_blas_thread()
def _each(task: Callable, chunks: list[Chunk]) -> list:
    results = []
    for result in threaded(task, chunks):
        results.append(result)
        announce("Fitting pulses", len(results), len(chunks))
    return results


def _finished(fit: Fit, trace: Trace, hints: Hints | None) -> np.ndarray:
    """Return a fit's rows on the trace's samples, each with its whole segment."""
    if hints is not None:
        _measure_baselines(fit, trace.longest if trace.are_records else (hints.length or fit.model.noise.order) // 4)
    rows = fit.to_trace(fit.rows)
    rows["start"], rows["stop"] = trace.limits[np.searchsorted(trace.limits[:, 0], rows["start"], "right") - 1].T
    return rows


def _measure_baselines(fit: Fit, before: int) -> None:
    """Measure the samples from so many ``before`` each onset up to its rise, without the other pulses."""
    model, rows = fit.model, fit.rows
    if not len(rows):
        return
    events = Events(model, rows)
    is_followed = np.r_[(np.diff(rows["time"]) < model.grid.length + before) & (np.diff(rows["start"]) == 0), False]
    # A faint one may be only a bend of the baseline.
    is_clear = events.is_pulse & (np.abs(events.size) > CLEAR * model.threshold * rows["level"])
    pulses = events[is_followed & is_clear].signal(0, fit.values.shape[-1])[0]
    values = fit.values[0] - pulses
    stops = (events.onsets - (model.marks.peak - model.marks.onset) - 2).astype(np.int64)
    starts = np.maximum(events.onsets.astype(np.int64) - before, rows["start"])
    stops = np.maximum(stops, starts + 2)
    is_seen = np.isfinite(values)
    centre = values[is_seen.argmax()]
    values = np.where(is_seen, values - centre, 0)
    edges = np.c_[starts, stops].ravel()
    counts, sums, squares = (np.add.reduceat(own, edges)[::2] for own in (is_seen * 1.0, values, values**2))
    counts = np.where(counts > 0, counts, np.nan)
    rows["baseline"] = centre + sums / counts
    rows["pretrigger_rms"] = np.sqrt((squares / counts - (sums / counts) ** 2).clip(0))
    rows["tail"] = pulses[stops]


def _stitched(tables: tuple[np.ndarray, ...], chunks: list[Chunk], reach: int) -> np.ndarray:
    """Join the chunks' rows. They hand over in the widest gap between transients, so none is lost or counted twice."""
    kept, start = [], -np.inf
    for rows, chunk in zip(tables, chunks, strict=True):
        stop: float = chunk.own[1]
        if stop < chunk.spans[-1][1]:
            near = np.sort(
                np.r_[stop - reach / 2, rows["time"][np.abs(rows["time"] - stop) < reach / 2], stop + reach / 2]
            )
            stop = near[np.diff(near).argmax() :][:2].mean()
        places = rows["time"].clip(rows["start"], rows["stop"] - 1)
        kept.append(rows[(places >= start) & (places < stop)])
        start = stop
    return np.concatenate(kept)
