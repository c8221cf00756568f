"""The pulse fitter for streams and records of any length, a chunk at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch

from torchdenoise.progress import announce
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.pulses.model.joint_fit import JointFit, Solution
from torchdenoise.pulses.model.search import Quality, Search, Tolerance
from torchdenoise.pulses.model.shape import Basis, PulseShape
from torchdenoise.quality.glitches import steps_in
from torchdenoise.sources import Sliceable, Span, as_floats
from torchdenoise.spectral.whitening import Whitener
from torchdenoise.threads import threaded

THRESHOLD = 6.0
CHUNK_SAMPLES = 2**19
# Samples from onset to peak.
SLOWER_THAN_A_STEP = 6


@dataclass(frozen=True)
class Piece:
    """The samples ``span`` of a segment. They reach beyond ``own`` where the segment goes on."""

    span: Span
    own: Span
    segment: Span


def whole_segments(segments: Sequence[Span]) -> list[Piece]:
    return [Piece(segment, segment, segment) for segment in segments]


class Chunk:
    """Pieces laid end to end for one ``JointFit``, with holes between them that no pulse can bridge."""

    def __init__(self, stream: Sliceable, pieces: Sequence[Piece], basis: Basis, length: int = 0) -> None:
        self.basis, gap = basis, max(length + basis.whitener.order, basis.reach)
        self.spans, self.segments = (np.array([getattr(p, name) for p in pieces]) for name in ("span", "segment"))
        ends = np.cumsum(np.diff(self.spans)[:, 0] + gap)
        self.firsts = ends - np.diff(self.spans)[:, 0]
        samples = np.full(ends[-1] + gap, np.nan)
        for first, (start, stop) in zip(self.firsts.tolist(), self.spans.tolist(), strict=True):
            samples[first : first + stop - start] = as_floats(stream[start:stop])
        if basis.marks.rise >= SLOWER_THAN_A_STEP:
            # Whitening starts afresh after a hole, on the new baseline.
            samples[steps_in(samples)] = np.nan
        self.fit = JointFit(samples, basis)

    def placed(self, onsets: np.ndarray, segment_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the shapes of pulses start in this chunk, and which of the pulses those are."""
        piece = np.searchsorted(self.segments[:, 0], segment_starts).clip(max=len(self.spans) - 1)
        starts = onsets - self.basis.marks.onset
        here = (self.segments[piece, 0] == segment_starts) & (starts < self.spans[piece, 1])
        here &= starts + self.basis.components.shape[-1] > self.spans[piece, 0]
        starts = (starts - self.spans[piece, 0] + self.firsts[piece])[here]
        order = np.argsort(starts, kind="stable")
        return starts[order], np.flatnonzero(here)[order]

    def table(self, solution: Solution, poor: np.ndarray) -> Pulses:
        basis, lead = self.basis, self.basis.marks.onset
        piece = np.searchsorted(self.firsts + np.diff(self.spans)[:, 0], solution.starts, "right")
        piece = piece.clip(max=len(self.spans) - 1)
        onsets = solution.starts + lead - self.firsts[piece] + self.spans[piece, 0]
        drawn = solution.drawn(np.random.default_rng(int(self.spans[0, 0])))
        columns = onsets, self.segments[piece], solution.coefficients, drawn, poor, solution.inflation
        return Pulses(*columns, basis.components, lead, basis.resolution)


@dataclass(frozen=True)
class PulseFitter:
    """All that is needed to find and fit one channel's pulses. ``learning.learn`` makes one from data."""

    shape: PulseShape
    whitener: Whitener
    tolerance: Tolerance = Tolerance()
    threshold: float = THRESHOLD
    signs: tuple[int, ...] = (1, -1)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.shape, self.whitener)

    def find(self, stream: Sliceable, segments: Sequence[Span], known: Pulses | None = None) -> Pulses:
        """All the pulses. Those ``known`` from a similar stream only save time."""
        plan = self._plan(segments)
        return _stitched(self._over(partial(self._find, stream, known), plan), plan, self.basis.reach)

    def refit(self, stream: Sliceable, segments: Sequence[Span], pulses: Pulses) -> Pulses:
        """The same pulses at the same samples, row for row, as they are in this stream."""
        plan, components = self._plan(segments), len(self.basis.spreads)
        coefficients, drawn = np.zeros((2, len(pulses), components))
        poor, inflation = np.zeros(len(pulses), dtype=bool), np.ones(len(pulses))
        for rows, part in self._over(partial(self._refit, stream, pulses), plan):
            coefficients[rows], drawn[rows], poor[rows], inflation[rows] = (
                part.coefficients,
                part.drawn,
                part.poor,
                part.inflation,
            )
        columns = pulses.onsets, pulses.segments, coefficients, drawn, poor, inflation
        return Pulses(*columns, self.basis.components, self.basis.marks.onset, self.basis.resolution)

    def _plan(self, segments: Sequence[Span]) -> list[list[Piece]]:
        """Long segments are split and short ones gathered. No chunk has two pieces of one segment."""
        margin = 2 * self.basis.reach
        length = max(CHUNK_SAMPLES, 8 * margin)
        plan: list[list[Piece]] = []
        room = 0
        for segment in segments:
            edges = np.linspace(*segment, -((segment[0] - segment[1]) // length) + 1).astype(np.int64).tolist()
            for start, stop in zip(edges, edges[1:], strict=False):
                span = max(segment[0], start - margin), min(segment[1], stop + margin)
                if start > segment[0] or room <= 0:
                    plan.append([])
                    room = length
                plan[-1].append(Piece(span, (start, stop), segment))
                room -= stop - start + margin // 2
        return plan

    @staticmethod
    @torch.no_grad()
    def _over(task: partial, plan: list[list[Piece]]) -> list:
        results = []
        for result in threaded(task, plan):
            results.append(result)
            announce("Fitting pulses", len(results), len(plan))
        return results

    def _find(self, stream: Sliceable, known: Pulses | None, pieces: list[Piece]) -> Pulses:
        chunk = Chunk(stream, pieces, self.basis)
        starts, sizes = np.zeros(0, dtype=np.int64), np.zeros(0)
        if known is not None:
            starts, rows = chunk.placed(known.onsets, known.segments[:, 0])
            sizes = known.amplitude[rows] / self.basis.resolution
        search = Search(chunk.fit, self.threshold, self.tolerance, self.signs)
        solution, residual = search.without_satellites(*search.run(starts, sizes))
        return chunk.table(solution, Quality.of(chunk.fit, solution, residual).is_poor(solution.size, self.tolerance))

    def _refit(self, stream: Sliceable, pulses: Pulses, pieces: list[Piece]) -> tuple[np.ndarray, Pulses]:
        chunk = Chunk(stream, pieces, self.basis)
        starts, rows = chunk.placed(pulses.onsets, pulses.segments[:, 0])
        solution = chunk.fit.solve(starts, pulses.amplitude[rows] / self.basis.resolution)
        quality = Quality.of(chunk.fit, solution, chunk.fit.residual(solution))
        table = chunk.table(solution, quality.is_poor(solution.size, self.tolerance))
        own = _between(table, pieces, pieces[0].own[0], pieces[-1].own[1])
        return rows[own], table[own]


def _between(pulses: Pulses, pieces: list[Piece], start: int, stop: int) -> np.ndarray:
    """The pulses that are a chunk's own, where its first and last segment go on in other chunks."""
    first, last = pieces[0], pieces[-1]
    early = (first.own[0] > first.segment[0]) & (pulses.segments[:, 0] == first.segment[0]) & (pulses.onsets < start)
    late = (last.own[1] < last.segment[1]) & (pulses.segments[:, 0] == last.segment[0]) & (pulses.onsets >= stop)
    return np.asarray(~(early | late))


def _stitched(parts: list[Pulses], plan: list[list[Piece]], reach: int) -> Pulses:
    """Chunks hand over in the widest gap between pulses, so that none is lost or counted twice."""
    cuts = [0]
    for part, pieces in zip(parts, plan, strict=True):
        end = pieces[-1].own[1]
        near = np.sort(np.r_[end - reach // 2, part.onsets[np.abs(part.onsets - end) < reach // 2], end + reach // 2])
        widest = int(np.diff(near).argmax())
        cuts.append(int(near[widest] + near[widest + 1]) // 2)
    spans = zip(parts, plan, cuts, cuts[1:], strict=False)
    return Pulses.join([part[_between(part, pieces, start, stop)] for part, pieces, start, stop in spans])
