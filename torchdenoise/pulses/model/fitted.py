"""Fitted pulses and steps as a table, and a stream with them taken out."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.template import Landmarks
from torchdenoise.sources import Sliceable, as_floats

# The family of the steps. Lists that are indexed by family hold the steps' entry last.
STEP = -1


@dataclass(frozen=True)
class FittedShape:
    """One family's ``components``, ``[component, samples]``. ``resolution`` is the amplitude of a pulse of one σ."""

    components: np.ndarray
    resolution: float
    marks: Landmarks


@dataclass(frozen=True)
class Seeds:
    """Where a fit is to start: roughly each transient's place, amplitude and family."""

    onsets: np.ndarray
    segment_starts: np.ndarray
    amplitudes: np.ndarray
    family: np.ndarray


@dataclass(frozen=True)
class Pulses:
    """One row per pulse, in order of time.

    Attributes:
        onsets: The sample at which each begins. For a tail from before its segment, that lies outside the segment.
        segments: ``[pulse, 2]``: the span of data that each belongs to.
        coefficients, drawn: Of its family's components, in σ: the best fit, and a draw from its errors.
        poor: Whether the fit leaves more than noise and the usual misfit.
        inflation: The amplitude's variance over that of a lone, whole pulse in the usual noise.
        family: The index of its shape among the ``shapes``.
        level: The σ of the noise at its time, over the usual σ.
        steps: The jumps of the baseline, as a table of the same form.
    """

    onsets: np.ndarray
    segments: np.ndarray
    coefficients: np.ndarray
    drawn: np.ndarray
    poor: np.ndarray
    inflation: np.ndarray
    family: np.ndarray
    level: np.ndarray
    shapes: tuple[FittedShape, ...]
    steps: Pulses | None = None

    def __len__(self) -> int:
        return len(self.onsets)

    @property
    def resolution(self) -> float:
        """The amplitude of a particle's pulse of one σ."""
        return self.shapes[0].resolution

    @property
    def size(self) -> np.ndarray:
        """In σ."""
        return self.coefficients[:, 0]

    @property
    def amplitude(self) -> np.ndarray:
        return np.asarray(self.size * np.array([shape.resolution for shape in self.shapes])[self.family])

    @property
    def is_inside(self) -> np.ndarray:
        return np.asarray((self.onsets >= self.segments[:, 0]) & (self.onsets < self.segments[:, 1]))

    def __getitem__(self, rows: np.ndarray) -> Pulses:
        columns: dict[str, Any] = {name: getattr(self, name)[rows] for name in COLUMNS}
        return replace(self, **columns)

    @staticmethod
    def stacked(parts: Sequence[Pulses]) -> Pulses:
        """Return the rows of all parts, one part after another. The shapes and steps are the first part's."""
        columns: dict[str, Any] = {name: np.concatenate([getattr(p, name) for p in parts]) for name in COLUMNS}
        return replace(parts[0], **columns)

    @staticmethod
    def join(parts: Sequence[Pulses]) -> Pulses:
        whole = Pulses.stacked(parts)
        return whole[np.argsort(whole.onsets, kind="stable")]

    def with_steps_apart(self) -> Pulses:
        """Return the pulses of a table whose rows are both pulses and steps."""
        is_step = self.family == STEP
        return replace(self[~is_step], steps=self[is_step] if is_step.any() else None)

    def with_steps_as_rows(self) -> Pulses:
        """Return a table of the pulses, followed by the steps."""
        return self if self.steps is None else replace(Pulses.stacked([self, self.steps]), steps=None)

    def seeds(self) -> Seeds:
        rows = self.with_steps_as_rows()
        return Seeds(rows.onsets, rows.segments[:, 0], rows.amplitude, rows.family)

    def occupied(self) -> np.ndarray:
        """Return ``[pulse, 2]``: from before each one's rise until it has sunk into the noise."""
        spans = np.zeros((len(self), 2), dtype=np.int64)
        for family in np.unique(self.family).tolist():
            rows, marks = self.family == family, self.shapes[family].marks
            spans[rows, 0], spans[rows, 1] = -2 - marks.rise, marks.extent(self.size[rows])
        return np.asarray((self.onsets[:, None] + spans).clip(self.segments[:, :1], self.segments[:, 1:]))

    def signal(self, start: int, stop: int, drawn: bool = False, without: Collection[int] = ()) -> np.ndarray:
        """Return the sum of the pulses over a span, ``without`` those in some rows."""
        lead, length = self.shapes[0].marks.onset, self.shapes[0].components.shape[-1]
        total = np.zeros(stop - start)
        first, last = np.searchsorted(self.onsets, [start + lead - length, stop + lead]).tolist()
        for index in range(first, last):
            begin, (low, high) = int(self.onsets[index]) - lead, self.segments[index].tolist()
            low, high = max(low, start, begin), min(high, stop, begin + length)
            if low < high and index not in without:
                components = self.shapes[self.family[index]].components
                row = (self.drawn if drawn else self.coefficients)[index, : len(components)]
                total[low - start : high - start] += row @ components[:, low - begin : high - begin]
        return total

    def baseline(self, start: int, stop: int) -> np.ndarray | float:
        """Return what the steps have added to the baseline over a span, each since the start of its segment."""
        if self.steps is None:
            return 0.0
        # Where the shape of a step ends, its height carries on.
        edges, levels = self._lasting_levels
        first, last = np.searchsorted(edges, [start, stop], side="right").tolist()
        lasting = np.repeat(levels[first : last + 1], np.diff(np.r_[start, edges[first:last], stop]))
        return np.asarray(lasting + self.steps.signal(start, stop))

    @cached_property
    def _lasting_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples at which the sum of the lasting heights changes, and that sum before, between and after them."""
        assert self.steps is not None
        steps, shape = self.steps, self.steps.shapes[STEP]
        ends = np.minimum(steps.onsets - shape.marks.onset + shape.components.shape[-1], steps.segments[:, 1])
        edges = np.r_[ends, steps.segments[:, 1]]
        order = np.argsort(edges, kind="stable")
        return edges[order], np.r_[0, np.cumsum(np.r_[steps.amplitude, -steps.amplitude][order])]

    def removed_from(self, stream: Sliceable) -> Sliceable:
        """The noise alone: the stream without pulses and steps, and with the noise that the pulses' fits took out."""

        def read(start: int, stop: int) -> np.ndarray:
            return as_floats(stream[start:stop]) - self.signal(start, stop, drawn=True) - self.baseline(start, stop)

        return by_rows((len(stream),), float, read)

    def event(self, stream: Sliceable, start: int, stop: int, own: Collection[int], holes: np.ndarray) -> np.ndarray:
        """Return a span with its steps, and all pulses but those in the rows ``own``, taken out.

        The baseline stays what it was at the span's start. In the spans ``holes`` the fit stands in for the data.
        """
        others = self.signal(start, stop, without=own)
        values = cut(stream, np.array([start]), stop - start)[0] - others
        steps = np.atleast_1d(self.baseline(start, stop))
        values -= steps - steps[0]
        for first, last in (holes[(holes[:, 1] > start) & (holes[:, 0] < stop)] - start).clip(0, stop - start).tolist():
            pulse = self.signal(start, stop) - others
            values[first:last] = pulse[first:last] + bridge(values - pulse, first, last)
        return values


def bridge(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """A straight line across a hole, from the samples on each side of it."""
    sides = [index for index in (first - 1, last) if 0 <= index < len(values)]
    return np.interp(np.arange(first, last), sides, values[sides]) if sides else np.full(last - first, np.nan)


COLUMNS = [field.name for field in fields(Pulses) if field.name not in ("shapes", "steps")]
