"""What fitting and cleaning read from: targets and sensors on one time axis, a span at a time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchdenoise.errors import InputError, listing, suggestion

Span = tuple[int, int]
# What the public functions take: anything that NumPy reads as real numbers, or a tensor.
Samples: TypeAlias = ArrayLike | Tensor
Sensors: TypeAlias = Samples | Mapping[str, Samples]
ArraySensors: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

# A sample of a recording is this many stretches, spread over its length, or at least this many records.
STRETCHES, FEWEST_RECORDS = 4, 16
# A recording that is less than this many times longer than the sample is taken whole.
WORTH_SAMPLING = 1.3


class Sliceable(Protocol):
    """Samples that are read a slice at a time: an array, an HDF5 dataset, a file on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> Any: ...
    @property
    def ndim(self) -> int: ...
    def __len__(self) -> int: ...
    def __getitem__(self, index: Any, /) -> Any: ...


class Source(Protocol):
    """Missing samples read as NaN. No window crosses from one segment into the next."""

    @property
    def target_names(self) -> list[str]: ...
    @property
    def input_names(self) -> list[str]: ...
    @property
    def segments(self) -> list[Span]: ...
    @property
    def event_length(self) -> int | None:
        """For pre-cut data, which are laid end to end with one segment per event."""

    def read_targets(self, start: int, stop: int) -> Tensor: ...
    def read_inputs(self, start: int, stop: int) -> Tensor: ...
    def select(self, targets: Sequence[int]) -> Source: ...


def as_array(name: str, values: Any) -> Any:
    """A real NumPy array or tensor, copied only if it was neither."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} is complex. Pass real samples.")
        return values
    if isinstance(values, list | tuple) and values and all(isinstance(row, Tensor) for row in values):
        return torch.stack(list(values))
    try:
        has_mask = isinstance(values, list | tuple) and any(np.ma.isMaskedArray(row) for row in values[:999])
        array = np.ma.stack(values) if has_mask else np.asanyarray(values)
    except ValueError as error:
        raise InputError(f"The rows of {name} differ in length. Cut them to a common span.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} has type {array.dtype}. Pass real numbers.")
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def as_floats(values: Any) -> np.ndarray:
    """Double precision, with NaN for masked samples."""
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def to_tensor(values: Any) -> Tensor:
    """Floating point, sharing memory where possible. Masked samples become NaN."""
    if isinstance(values, Tensor):
        if values.dtype in (torch.float32, torch.float64):
            return values
        return values.float() if values.is_floating_point() else values.double()
    dtype = np.float32 if values.dtype.kind == "f" and values.dtype.itemsize <= 4 else np.float64
    if np.ma.isMaskedArray(values):
        values = as_floats(values).astype(dtype, copy=False)
    shareable = values.dtype == dtype and values.flags.writeable and values.flags.aligned
    if not shareable or any(stride < 0 or stride % values.itemsize for stride in values.strides):
        values = np.array(values, dtype=dtype, order="C")
    return torch.from_numpy(values)


def default_names(stem: str, count: int) -> list[str]:
    return [stem] if stem == "target" and count == 1 else [f"{stem}{index}" for index in range(count)]


@dataclass(frozen=True)
class ArraySource:
    """Arrays in memory, as ``[channels, samples]`` or ``[events, channels, samples]``."""

    targets: Any
    inputs: Any
    target_names: list[str]
    input_names: list[str]
    # Which of ``targets`` are read. Picking scattered rows at once would copy them whole.
    rows: list[int] | None = None

    @property
    def event_length(self) -> int | None:
        return int(self.inputs.shape[-1]) if self.inputs.ndim == 3 else None

    @property
    def segments(self) -> list[Span]:
        length = int(self.inputs.shape[-1])
        count = len(self.inputs) if self.inputs.ndim == 3 else 1
        return [(index * length, (index + 1) * length) for index in range(count)]

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self._read(self.targets, start, stop, self.rows or slice(None))

    def read_inputs(self, start: int, stop: int) -> Tensor:
        return self._read(self.inputs, start, stop, slice(None))

    def select(self, targets: Sequence[int]) -> ArraySource:
        rows: Any = list(targets)
        names = [self.target_names[row] for row in rows]
        chosen = rows if self.rows is None else [self.rows[row] for row in rows]
        if chosen == list(range(chosen[0], chosen[-1] + 1)):
            return replace(
                self, targets=self.targets[..., chosen[0] : chosen[-1] + 1, :], target_names=names, rows=None
            )
        return replace(self, target_names=names, rows=chosen)

    def _read(self, array: Any, start: int, stop: int, rows: slice | list[int]) -> Tensor:
        length = self.event_length
        if length is None:
            return to_tensor(array[rows, start:stop])
        first = start // length
        joined = to_tensor(array[first : -(-stop // length), rows]).transpose(0, 1).flatten(1)
        return joined[:, start - first * length : stop - first * length]


def array_source(target: Any, aux: Any, input_names: Sequence[str] | None = None) -> ArraySource:
    """Check the shapes of the public interface. ``input_names`` picks and orders a mapping's channels."""
    target = as_array("target", target)
    names = None
    if aux is None:
        if target.ndim < 2 or target.shape[-2] < 2:
            raise InputError(
                f"aux is None, and target has shape {tuple(target.shape)}. "
                "Pass sensors, or several targets and neighbours=."
            )
        return ArraySource(target, target[..., :0, :], default_names("target", target.shape[-2]), [])
    if isinstance(aux, Mapping):
        names, aux = _stack_named({str(name): values for name, values in aux.items()}, input_names)
    aux = as_array("aux", aux)
    shapes = f"target has shape {tuple(target.shape)} and aux {tuple(aux.shape)}."
    if aux.ndim == 1:
        aux = aux[None]
    if aux.ndim not in (2, 3) or target.ndim not in (aux.ndim - 1, aux.ndim):
        raise InputError(
            f"{shapes} Use aux [inputs, samples] with target [samples] or [targets, samples]; "
            "for events, aux [events, inputs, samples] with target [events, samples]."
        )
    if target.ndim < aux.ndim:
        target = target[..., None, :]
    if target.shape[-1] != aux.shape[-1]:
        raise InputError(
            f"{shapes} Time is the last axis and must be equally long in both: transpose or cut them. "
            "For channels at different rates, use torchdenoise.Recording."
        )
    if target.shape[:-2] != aux.shape[:-2]:
        raise InputError(f"{shapes} They must hold the same number of events.")
    if 0 in (aux.shape[-2], target.shape[-2]):
        raise InputError(f"{shapes} Pass at least one target and one sensor.")
    return ArraySource(
        target, aux, default_names("target", target.shape[-2]), names or default_names("aux", aux.shape[-2])
    )


def _stack_named(aux: dict[str, Any], wanted: Sequence[str] | None) -> tuple[list[str], Any]:
    if not aux:
        raise InputError("aux is empty. Pass at least one sensor.")
    unnamed = wanted is not None and list(wanted) == default_names("aux", len(aux))
    names = list(aux) if wanted is None or (unnamed and set(wanted) != set(aux)) else list(wanted)
    for name in names:
        if name not in aux:
            raise InputError(
                f"The filter needs the sensor {name!r}, which aux lacks.{suggestion(name, aux)} "
                f"aux has: {listing(aux)}."
            )
    rows = [as_array(f"aux[{name!r}]", aux[name]) for name in names]
    for name, row in zip(names, rows, strict=True):
        if row.shape != rows[0].shape or row.ndim not in (1, 2):
            raise InputError(
                f"aux[{name!r}] has shape {tuple(row.shape)} and aux[{names[0]!r}] {tuple(rows[0].shape)}. "
                "All must have one shape, [samples] or [events, samples]."
            )
    if any(isinstance(row, Tensor) for row in rows):
        return names, torch.stack([to_tensor(row) for row in rows], dim=-2)
    stack = np.ma.stack if any(np.ma.isMaskedArray(row) for row in rows) else np.stack
    return names, stack(rows, axis=-2)


@dataclass(frozen=True)
class SourceView:
    """Passes everything on to another source. Subclasses change a part of it, and say how to ``select``."""

    source: Source

    @property
    def target_names(self) -> list[str]:
        return self.source.target_names

    @property
    def input_names(self) -> list[str]:
        return self.source.input_names

    @property
    def segments(self) -> list[Span]:
        return self.source.segments

    @property
    def event_length(self) -> int | None:
        return self.source.event_length

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self.source.read_targets(start, stop)

    def read_inputs(self, start: int, stop: int) -> Tensor:
        return self.source.read_inputs(start, stop)


@dataclass(frozen=True)
class Excerpt(SourceView):
    """Some segments of another source."""

    spans: list[Span]

    @property
    def segments(self) -> list[Span]:
        return self.spans

    def select(self, targets: Sequence[int]) -> Excerpt:
        return Excerpt(self.source.select(targets), self.spans)


@dataclass(frozen=True)
class WithNeighbours(SourceView):
    """One target of a source, whose inputs are some of its ``sensors`` and then its ``neighbours``, other targets."""

    target: int
    sensors: Sequence[int]
    neighbours: Sequence[int]

    @property
    def target_names(self) -> list[str]:
        return [self.source.target_names[self.target]]

    @property
    def input_names(self) -> list[str]:
        whole = self.source
        return [*(whole.input_names[i] for i in self.sensors), *(whole.target_names[i] for i in self.neighbours)]

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self.source.select([self.target]).read_targets(start, stop)

    def read_inputs(self, start: int, stop: int) -> Tensor:
        parts = [self.source.read_inputs(start, stop)[list(self.sensors)]] if self.sensors else []
        parts += [self.source.select(self.neighbours).read_targets(start, stop)] if self.neighbours else []
        return torch.cat([part.to(parts[-1].device) for part in parts])

    def select(self, targets: Sequence[int]) -> WithNeighbours:
        return self


def sample_count(source: Source) -> int:
    return sum(stop - start for start, stop in source.segments)


def split(source: Source, samples: int) -> tuple[Excerpt, Excerpt]:
    """The first ``samples`` samples and the rest. Events stay whole."""
    if source.event_length:
        samples -= samples % source.event_length
    before, after = [], []
    for start, stop in source.segments:
        cut = min(stop, start + max(samples, 0))
        samples -= stop - start
        if cut > start:
            before.append((start, cut))
        if stop > cut:
            after.append((cut, stop))
    return Excerpt(source, before), Excerpt(source, after)


def pieces_of(segments: list[Span], length: int) -> list[Span]:
    """Spans of at most ``length`` samples that cover the segments. Touching segments are joined."""
    joined: list[list[int]] = []
    for start, stop in segments:
        if joined and joined[-1][1] == start:
            joined[-1][1] = stop
        else:
            joined.append([start, stop])
    return [(first, min(first + length, stop)) for start, stop in joined for first in range(start, stop, length)]


def evenly(items: Sequence[Any] | np.ndarray, most: int) -> Any:
    """At most ``most`` of the items, evenly spread and with both ends. An array gives an array, all else a list."""
    chosen = np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)
    return items[chosen] if isinstance(items, np.ndarray) else [items[index] for index in chosen]


def sampled_spans(
    segments: Sequence[Span], most: int, event_length: int | None = None, stretches: int = STRETCHES
) -> list[Span]:
    """Return spans of about ``most`` samples in all, spread over the recording. Records stay whole."""
    if sum(stop - start for start, stop in segments) <= WORTH_SAMPLING * most:
        return list(segments)
    if event_length:
        return list(evenly(segments, max(FEWEST_RECORDS, most // event_length)))
    step = most // stretches
    edges = (np.linspace(a, b, max(1, (b - a) // step) + 1).astype(np.int64).tolist() for a, b in segments)
    pieces = [piece for cuts in edges for piece in zip(cuts, cuts[1:], strict=False)]
    typical = max(1, int(np.mean([stop - start for start, stop in pieces])))
    return list(evenly(pieces, max(stretches, most // typical)))


def sample_of(source: Source, most: int, stretches: int = STRETCHES) -> Source:
    """Return about ``most`` samples of a source, or the source itself if it is hardly longer."""
    spans = sampled_spans(source.segments, most, source.event_length, stretches)
    return source if spans == source.segments else Excerpt(source, spans)


def segment_of(source: Source, sample: int) -> Span:
    """Return the segment that holds a sample."""
    segments = source.segments
    return segments[bisect_right(segments, sample, key=itemgetter(0)) - 1]


def row_of(target: int | str, names: Sequence[str]) -> int:
    """A target's number, from that or from its name."""
    if isinstance(target, str) and target in names:
        return names.index(target)
    if isinstance(target, int | np.integer) and -len(names) <= target < len(names):
        return int(target) % len(names)
    raise InputError(f"There is no target {target!r}. Give a number below {len(names)}, or one of: {listing(names)}.")
