"""The pulse fitter for streams and records of any length, a chunk at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch

from torchdenoise.progress import announce
from torchdenoise.pulses.model.fit_quality import Quality, Tolerance
from torchdenoise.pulses.model.fitted import COLUMNS, Pulses, Seeds
from torchdenoise.pulses.model.joint_fit import Guess, JointFit, Solution
from torchdenoise.pulses.model.search import Search
from torchdenoise.pulses.model.shape import Basis, PulseShape, aligned
from torchdenoise.pulses.model.transient_model import TransientModel
from torchdenoise.sources import Sliceable, Span, as_floats
from torchdenoise.spectral.whitening import Whitener
from torchdenoise.threads import threaded

THRESHOLD = 6.0
CHUNK_SAMPLES = 2**19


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

    def __init__(self, stream: Sliceable, pieces: Sequence[Piece], model: TransientModel, length: int = 0) -> None:
        self.model, self.basis = model, model.main
        gap = max(length + model.whitener.order, model.reach)
        self.spans, self.segments = (np.array([getattr(p, name) for p in pieces]) for name in ("span", "segment"))
        ends = np.cumsum(np.diff(self.spans)[:, 0] + gap)
        self.firsts = ends - np.diff(self.spans)[:, 0]
        samples = np.full(ends[-1] + gap, np.nan)
        for first, (start, stop) in zip(self.firsts.tolist(), self.spans.tolist(), strict=True):
            samples[first : first + stop - start] = as_floats(stream[start:stop])
        self.fit = JointFit(samples, model)

    def placed(self, seeds: Seeds) -> tuple[Guess, np.ndarray]:
        """Return those of the transients that lie in this chunk, and their rows among the ``seeds``."""
        piece = np.searchsorted(self.segments[:, 0], seeds.segment_starts).clip(max=len(self.spans) - 1)
        starts = seeds.onsets - self.basis.marks.onset
        here = (self.segments[piece, 0] == seeds.segment_starts) & (starts < self.spans[piece, 1])
        here &= starts + self.basis.components.shape[-1] > self.spans[piece, 0]
        starts = starts - self.spans[piece, 0] + self.firsts[piece]
        rows = np.flatnonzero(here)[np.argsort(starts[here], kind="stable")]
        resolutions = np.array([shape.resolution for shape in self.model.shapes])[seeds.family]
        return Guess(starts, seeds.amplitudes / resolutions, seeds.family)[rows], rows

    def table(self, solution: Solution, poor: np.ndarray) -> Pulses:
        """Return the solution on the stream's own samples, with the steps as rows among the pulses."""
        piece = np.searchsorted(self.firsts + np.diff(self.spans)[:, 0], solution.starts, "right")
        piece = piece.clip(max=len(self.spans) - 1)
        level = self.fit.level.at(solution.starts)
        return Pulses(
            onsets=solution.starts + self.basis.marks.onset - self.firsts[piece] + self.spans[piece, 0],
            segments=self.segments[piece],
            coefficients=solution.coefficients,
            drawn=solution.drawn(np.random.default_rng(int(self.spans[0, 0])), level),
            poor=poor,
            inflation=solution.inflation * level**2,
            family=solution.family,
            level=level,
            shapes=self.model.shapes,
        )


@dataclass(frozen=True)
class Family:
    """Pulses of one shape, and how far they miss it."""

    shape: PulseShape
    tolerance: Tolerance


@dataclass(frozen=True)
class PulseFitter:
    """All that is needed to find and fit one channel's pulses. ``learning.learn`` makes one from data.

    Attributes:
        shape, tolerance: Those of the particles' pulses.
        others: Further families, such as a heater's. Only an analysis of events learns them.
    """

    shape: PulseShape
    whitener: Whitener
    tolerance: Tolerance = Tolerance()
    threshold: float = THRESHOLD
    signs: tuple[int, ...] = (1, -1)
    others: tuple[Family, ...] = ()

    @property
    def families(self) -> list[Family]:
        return [Family(self.shape, self.tolerance), *self.others]

    @property
    def tolerances(self) -> list[Tolerance]:
        return [family.tolerance for family in self.families]

    def with_families(self, families: Sequence[Family]) -> PulseFitter:
        return replace(self, shape=families[0].shape, tolerance=families[0].tolerance, others=tuple(families[1:]))

    @cached_property
    def model(self) -> TransientModel:
        shapes = aligned([family.shape for family in self.families])
        return TransientModel([Basis(shape, self.whitener) for shape in shapes])

    @property
    def basis(self) -> Basis:
        return self.model.main

    def find(self, stream: Sliceable, segments: Sequence[Span], known: Pulses | None = None) -> Pulses:
        """All the pulses. Those ``known`` from a similar stream only save time."""
        plan = self._plan(segments)
        return _stitched(
            self._over(partial(self._find, stream, known), plan), plan, self.basis.reach
        ).with_steps_apart()

    def refit(self, stream: Sliceable, segments: Sequence[Span], pulses: Pulses) -> Pulses:
        """The same pulses at the same samples, row for row, as they are in this stream."""
        wanted = pulses.with_steps_as_rows()
        blank = np.zeros((len(wanted), self.model.width))
        table = replace(
            wanted[np.arange(len(wanted))], coefficients=blank, drawn=blank.copy(), shapes=self.model.shapes
        )
        for rows, part in self._over(partial(self._refit, stream, pulses.seeds()), self._plan(segments)):
            for name in set(COLUMNS) - {"onsets", "segments"}:
                getattr(table, name)[rows] = getattr(part, name)
        return table.with_steps_apart()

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
        chunk = Chunk(stream, pieces, self.model)
        search = Search(chunk.fit, self.threshold, self.tolerances, self.signs)
        guess = Guess.empty() if known is None else chunk.placed(known.seeds())[0]
        solution, residual = search.finished(*search.run(guess))
        return chunk.table(solution, Quality.of(chunk.fit, solution, residual).is_poor(solution, self.tolerances))

    def _refit(self, stream: Sliceable, seeds: Seeds, pieces: list[Piece]) -> tuple[np.ndarray, Pulses]:
        chunk = Chunk(stream, pieces, self.model)
        fit, (guess, rows) = chunk.fit, chunk.placed(seeds)
        solution = fit.solve(guess)
        residual = fit.residual(solution)
        trace = fit.filtered(residual)
        fit.level = fit.level.of_broadband(residual, fit.good, trace).with_band(fit.good, trace)
        table = chunk.table(solution, Quality.of(fit, solution, residual).is_poor(solution, self.tolerances))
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
