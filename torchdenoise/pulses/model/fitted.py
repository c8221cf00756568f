"""Fitted pulses as a table, and a stream with them taken out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.model.cutting import cut
from torchdenoise.sources import Sliceable, as_floats


@dataclass(frozen=True)
class Pulses:
    """One row per pulse, in order of time.

    Attributes:
        onsets: The sample at which each begins. For a tail from before its segment, that lies outside the segment.
        segments: ``[pulse, 2]``: the span of data that each belongs to.
        coefficients, drawn: Of the ``components``, in σ: the best fit, and a draw from its errors.
        poor: Whether the fit leaves more than noise and the usual misfit.
        inflation: The amplitude's variance over that of a lone, whole pulse.
        lead: Samples of the components that come before the onset.
        resolution: The amplitude of a pulse of one σ.
    """

    onsets: np.ndarray
    segments: np.ndarray
    coefficients: np.ndarray
    drawn: np.ndarray
    poor: np.ndarray
    inflation: np.ndarray
    components: np.ndarray
    lead: int
    resolution: float

    def __len__(self) -> int:
        return len(self.onsets)

    @property
    def size(self) -> np.ndarray:
        """In σ."""
        return self.coefficients[:, 0]

    @property
    def amplitude(self) -> np.ndarray:
        return self.size * self.resolution

    @property
    def is_inside(self) -> np.ndarray:
        return np.asarray((self.onsets >= self.segments[:, 0]) & (self.onsets < self.segments[:, 1]))

    def __getitem__(self, rows: np.ndarray) -> Pulses:
        columns: dict[str, Any] = {name: getattr(self, name)[rows] for name in _COLUMNS}
        return replace(self, **columns)

    @staticmethod
    def join(parts: Sequence[Pulses]) -> Pulses:
        columns: dict[str, Any] = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _COLUMNS}
        whole = replace(parts[0], **columns)
        return whole[np.argsort(whole.onsets, kind="stable")]

    def signal(self, start: int, stop: int, drawn: bool = False, without: int = -1) -> np.ndarray:
        """The sum of the pulses over a span, ``without`` one of them."""
        length, total = self.components.shape[-1], np.zeros(stop - start)
        first, last = np.searchsorted(self.onsets, [start + self.lead - length, stop + self.lead]).tolist()
        for index in range(first, last):
            begin, (low, high) = int(self.onsets[index]) - self.lead, self.segments[index].tolist()
            low, high = max(low, start, begin), min(high, stop, begin + length)
            if low < high and index != without:
                row = (self.drawn if drawn else self.coefficients)[index]
                total[low - start : high - start] += row @ self.components[:, low - begin : high - begin]
        return total

    def removed_from(self, stream: Sliceable) -> Sliceable:
        """The noise alone: the stream without the pulses, and with the noise that their fits took out put back."""
        return by_rows((len(stream),), float, lambda a, b: as_floats(stream[a:b]) - self.signal(a, b, drawn=True))

    def event(self, stream: Sliceable, start: int, stop: int, own: int, holes: np.ndarray) -> np.ndarray:
        """A span with all pulses but ``own`` taken out. In the spans ``holes`` the fit stands in for the data."""
        values = cut(stream, np.array([start]), stop - start)[0] - self.signal(start, stop, without=own)
        for first, last in (holes[(holes[:, 1] > start) & (holes[:, 0] < stop)] - start).clip(0, stop - start).tolist():
            pulse = self.signal(start, stop) - self.signal(start, stop, without=own)
            values[first:last] = pulse[first:last] + bridge(values - pulse, first, last)
        return values


def bridge(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """A straight line across a hole, from the samples on each side of it."""
    sides = [index for index in (first - 1, last) if 0 <= index < len(values)]
    return np.interp(np.arange(first, last), sides, values[sides]) if sides else np.full(last - first, np.nan)


_COLUMNS = [field.name for field in fields(Pulses)[:6]]
