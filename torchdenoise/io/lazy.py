"""Arrays that stay on disk until a slice of them is asked for."""

from __future__ import annotations

import math
import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.safely import PathLike, reading
from torchdenoise.sources import as_floats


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
    """From a function that reads whole rows."""

    def sliced(index: tuple[Any, ...]) -> np.ndarray:
        first, rest = index[0], index[1:]
        if isinstance(first, slice):
            return read(first.start, first.stop)[(slice(None), *rest)]
        return read(first, first + 1)[(0, *rest)]

    return LazyArray(tuple(shape), np.dtype(dtype), sliced)


def take(array: Any, axis: int, position: int) -> LazyArray:
    """One row or column, without reading the others."""

    def read(index: tuple[Any, ...]) -> np.ndarray:
        full = [*index, *[slice(None)] * (array.ndim - 1 - len(index))]
        return array[(*full[:axis], position, *full[axis:])]

    return LazyArray(array.shape[:axis] + array.shape[axis + 1 :], array.dtype, read)


def field(array: Any, name: str) -> LazyArray:
    """One field of a compound type."""
    kind = array.dtype[name]
    return by_rows(array.shape + kind.shape, kind.base, lambda start, stop: array[start:stop][name])


def rows(array: Any, first: int, last: int) -> LazyArray:
    return by_rows((last - first, *array.shape[1:]), array.dtype, lambda a, b: array[first + a : first + b])


def concatenated(parts: list[Any]) -> LazyArray:
    edges = np.cumsum([0, *map(len, parts)])

    def read(start: int, stop: int) -> np.ndarray:
        touched = range(int(np.searchsorted(edges, start, side="right")) - 1, int(np.searchsorted(edges, stop)))
        return np.concatenate(
            [np.zeros(0), *(as_floats(parts[i][max(0, start - edges[i]) : stop - edges[i]]) for i in touched)]
        )

    return by_rows((int(edges[-1]),), float, read)


def flattened(events: Any) -> LazyArray:
    """``[events, samples]`` laid end to end."""
    length = events.shape[1]

    def read(start: int, stop: int) -> np.ndarray:
        first = start // length
        return events[first : -(-stop // length)].reshape(-1)[start - first * length : stop - first * length]

    return by_rows((len(events) * length,), events.dtype, read)


def mapped(
    path: PathLike,
    dtype: Any,
    shape: tuple[int, ...],
    offset: int = 0,
    order: Literal["C", "F"] = "C",
    owner: Any = None,
) -> LazyArray:
    """Plain binary data. The map is dropped after each read, so that read pages do not pile up in memory."""
    dtype = np.dtype(dtype)
    promised, held = offset + math.prod(shape) * dtype.itemsize, os.path.getsize(path)
    if promised > held:
        raise InputError(
            f"{path} is truncated: its header promises {promised:,} bytes but it holds {held:,}. Copy it again."
        )

    def read(index: tuple[Any, ...], _keep_alive: Any = owner) -> np.ndarray:
        with reading(path, "binary data"):
            if len(shape) == len(index) == 1 and isinstance(index[0], slice):
                return _read_span(path, dtype, offset + index[0].start * dtype.itemsize, index[0].stop - index[0].start)
            return np.array(
                (np.memmap(path, dtype, "r", offset, shape, order) if promised > offset else np.zeros(shape, dtype))[
                    index
                ]
            )

    return LazyArray(tuple(shape), dtype, read)


def _read_span(path: PathLike, dtype: np.dtype, offset: int, count: int) -> np.ndarray:
    """Ten times quicker than a map, for the many short reads of an analysis."""
    values = np.empty(count, dtype)
    with open(path, "rb") as file:
        file.seek(offset)
        if file.readinto(values.view(np.uint8).data) < values.nbytes:
            raise EOFError("it has shrunk")
    return values


class Scratch:
    """A temporary file that goes away with the last array that reads from it."""

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="torchdenoise-")
        os.close(descriptor)
        self.path = Path(name)
        weakref.finalize(self, self.path.unlink, missing_ok=True)

    def append(self, data: Any) -> None:
        try:
            with self.path.open("ab") as file:
                file.write(np.ascontiguousarray(data).data if isinstance(data, np.ndarray) else data)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path.parent}: {error.strerror}. Point TMPDIR at a larger disk."
            ) from error

    def array(self, dtype: Any, shape: tuple[int, ...], order: Literal["C", "F"] = "C") -> LazyArray:
        return mapped(self.path, dtype, shape, order=order, owner=self)
