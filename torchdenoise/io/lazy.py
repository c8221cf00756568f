"""Arrays that stay on disk until a slice of them is asked for."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.sources import as_floats

# Reading this many samples costs about as much as opening a file.
BLOCK_SAMPLES = 2**16


@dataclass(frozen=True)
class LazyArray:
    """Slices along the first axis are read on demand. ``read`` takes a tuple with one index per axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[Any, ...]], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(first, slice):
            start, stop, _ = first.indices(len(self))
            first = slice(start, max(start, stop))
        return self.read((first, *rest))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)


def by_rows(shape: tuple[int, ...], dtype: Any, read: Callable[[int, int], np.ndarray]) -> LazyArray:
    """Return an array whose rows come from a function of their start and their stop."""

    def sliced(index: tuple[Any, ...]) -> np.ndarray:
        first, rest = index[0], index[1:]
        if isinstance(first, slice):
            return read(first.start, first.stop)[(slice(None), *rest)]
        return read(first, first + 1)[(0, *rest)]

    return LazyArray(tuple(shape), np.dtype(dtype), sliced)


def transformed(array: Any, dtype: Any, function: Callable[[np.ndarray], Any]) -> LazyArray:
    """Return an array whose values go through a function as they are read."""
    return LazyArray(tuple(array.shape), np.dtype(dtype), lambda index: function(np.asarray(array[index])))


def take(array: Any, axis: int, position: int) -> LazyArray:
    """Return one row or column, without reading the others."""

    def read(index: tuple[Any, ...]) -> np.ndarray:
        full = [*index, *[slice(None)] * (array.ndim - 1 - len(index))]
        return array[(*full[:axis], position, *full[axis:])]

    return LazyArray(array.shape[:axis] + array.shape[axis + 1 :], array.dtype, read)


def field(array: Any, name: str) -> LazyArray:
    """Return one field of a compound type."""
    kind = array.dtype[name]
    return by_rows(array.shape + kind.shape, kind.base, lambda start, stop: array[start:stop][name])


def rows(array: Any, first: int, last: int) -> LazyArray:
    """Return the rows from ``first`` up to ``last``."""
    return by_rows((last - first, *array.shape[1:]), array.dtype, lambda a, b: array[first + a : first + b])


def concatenated(parts: list[Any]) -> Any:
    """Return some arrays one after the other."""
    if len(parts) == 1:
        return parts[0]
    edges = np.cumsum([0, *map(len, parts)])
    shape = (int(edges[-1]), *parts[0].shape[1:])

    def read(start: int, stop: int) -> np.ndarray:
        touched = range(int(np.searchsorted(edges, start, side="right")) - 1, int(np.searchsorted(edges, stop)))
        found = [as_floats(parts[i][max(0, start - edges[i]) : stop - edges[i]]) for i in touched]
        return found[0] if len(found) == 1 else np.concatenate([np.zeros((0, *shape[1:])), *found])

    return by_rows(shape, float, read)


def picked(array: Any, chosen: np.ndarray) -> LazyArray:
    """Return the ``chosen`` rows, with NaN for the row -1."""
    dtype = array.dtype if (chosen >= 0).all() else np.dtype(float)
    rows_per_block = max(1, BLOCK_SAMPLES // math.prod(array.shape[1:]))

    def read(start: int, stop: int) -> np.ndarray:
        wanted = chosen[start:stop]
        values = np.empty((len(wanted), *array.shape[1:]), dtype)
        # Rows that lie close together are read in one go, since each read opens the file.
        cuts = np.flatnonzero(np.diff(wanted // rows_per_block)) + 1
        for first, last in pairwise([0, *cuts, len(wanted)] if len(wanted) else []):
            own = wanted[first:last]
            low = int(own.min())
            values[first:last] = np.nan if low < 0 else np.asanyarray(array[low : int(own.max()) + 1])[own - low]
        return values

    return by_rows((len(chosen), *array.shape[1:]), dtype, read)


def flattened(records: Any, first: int = 0, last: int | None = None) -> LazyArray:
    """Lay the rows ``first`` to ``last`` of ``[records, samples]`` end to end."""
    length = records.shape[1]
    count = (len(records) if last is None else last) - first

    def read(start: int, stop: int) -> np.ndarray:
        low, high = start // length, -(-stop // length)
        if length > BLOCK_SAMPLES and stop > start:
            # A record of a continuous run can have millions of samples, so only the part that is wanted is read.
            spans = ((row, max(0, start - row * length), stop - row * length) for row in range(low, high))
            return np.concatenate([records[first + row, begin:end] for row, begin, end in spans])
        return records[first + low : first + high].reshape(-1)[start - low * length : stop - low * length]

    return by_rows((count * length,), records.dtype, read)


def mapped(
    path: PathLike, dtype: Any, shape: tuple[int, ...], offset: int = 0, order: Literal["C", "F"] = "C"
) -> LazyArray:
    """Return the plain binary data of a file, from the byte ``offset`` on."""
    promised = offset + math.prod(shape) * np.dtype(dtype).itemsize
    held = os.path.getsize(path)
    if promised > held:
        raise InputError(
            f"{path} is truncated: its header promises {promised:,} bytes but it holds {held:,}. Copy it again."
        )
    return binary_array(partial(open, os.path.abspath(path), "rb"), path, dtype, shape, offset, order)


def binary_array(
    opened: Callable[[], AbstractContextManager[Any]],
    label: PathLike,
    dtype: Any,
    shape: tuple[int, ...],
    offset: int,
    order: Literal["C", "F"],
) -> LazyArray:
    """The memory map is dropped after each read, so that the pages that were read do not pile up in memory."""
    dtype = np.dtype(dtype)

    def read(index: tuple[Any, ...]) -> np.ndarray:
        if not math.prod(shape):
            return np.zeros(shape, dtype)[index]
        with reading(label, "binary data"), opened() as file:
            if len(shape) == len(index) == 1 and isinstance(index[0], slice):
                return _read_span(file, dtype, offset + index[0].start * dtype.itemsize, index[0].stop - index[0].start)
            return np.array(np.memmap(file, dtype, "r", offset, shape, order)[index])

    return LazyArray(tuple(shape), dtype, read)


def _read_span(file: Any, dtype: np.dtype, offset: int, count: int) -> np.ndarray:
    """This is ten times quicker than a memory map, for the many short reads of an analysis."""
    values = np.empty(count, dtype)
    file.seek(offset)
    if file.readinto(values.view(np.uint8).data) < values.nbytes:
        raise EOFError("it has shrunk")
    return values
