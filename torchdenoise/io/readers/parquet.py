"""Parquet. A column of numbers is a stream, and a column of lists holds one record in each row."""

import math
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.axes import layout_of_rows
from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.lazy import LazyArray, by_rows
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import reading, require
from torchdenoise.io.scaling import unpacked
from torchdenoise.io.scratch import Scratch
from torchdenoise.io.stated import json_in, plain, stated

BATCH_SAMPLES, HEAD_ROWS = 2**20, 64


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the columns of a file as channels."""
    with _opened(path) as file:
        schema = file.schema_arrow
        count = file.metadata.num_rows
        head = next(file.iter_batches(HEAD_ROWS), None)
    if head is None:
        return [Skipped(name, "is empty") for name in schema.names]
    settings = _decoded(schema.metadata)
    settings |= json_in(settings.get("PANDAS_ATTRS"))
    found: list[Entry | Skipped] = []
    for column in schema:
        try:
            first = _values(head[column.name])
        except ValueError:
            found.append(Skipped(column.name, "holds lists of differing length", lost=True))
            continue
        own = _decoded(column.metadata)
        data = unpacked(_column(path.absolute(), column.name, (count, *first.shape[1:]), first.dtype), own)
        # pandas stores an index without a name under this one.
        is_index = column.name.startswith("__index_level_")
        if is_index and "int" in str(column.type):
            found.append(Skipped(column.name, "numbers the rows"))
        else:
            facts = stated(options, own, settings)
            found.append(
                Entry(column.name, data, layout=layout_of_rows(data.shape), is_clock=is_index or None, **facts)
            )
    return found


def _opened(path: Path) -> Any:
    parquet = require("pyarrow.parquet", "parquet", "pyarrow", f"Reading {path}")
    return parquet.ParquetFile(path.absolute(), buffer_size=2**20, pre_buffer=False)


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, Any]:
    """Return metadata, which are all bytes, as texts and numbers."""
    texts = {plain(key): plain(value) for key, value in (metadata or {}).items()}
    numbers = {key: json_in(f'{{"value": {text}}}').get("value") for key, text in texts.items()}
    return texts | {key: value for key, value in numbers.items() if type(value) in (int, float)}


def _values(column: Any) -> np.ndarray:
    """Return numbers in double precision, since any may be null, and dates and words as they are."""
    import pyarrow as pa

    if hasattr(column, "value_lengths"):
        if len(set(column.value_lengths().to_pylist())) != 1 or column.null_count:
            raise ValueError("its lists differ in length")
        inner = _values(column.flatten())
        return inner.reshape(len(column), -1, *inner.shape[1:])
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    if any(is_kind(column.type) for is_kind in kinds):
        column = column.cast(pa.float64(), safe=False)
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _batches(path: Path, name: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    with reading(path, "Parquet"), _opened(path) as file:
        for batch in file.iter_batches(max(1, BATCH_SAMPLES // math.prod(shape[1:])), columns=[name]):
            try:
                yield _values(batch[name]).reshape(len(batch), *shape[1:])
            except ValueError as error:
                raise InputError(
                    f"The lists of {name!r} in {path} differ in length. Cut them to one length."
                ) from error


def _column(path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype) -> LazyArray:
    if dtype.hasobject:
        return by_rows(shape, dtype, partial(_words, path, name))

    @cache
    def spooled() -> LazyArray:
        """Pages cannot be read from the middle, so a column is unpacked to a scratch file when it is first used."""
        scratch = Scratch()
        for values in _batches(path, name, shape):
            scratch.append(np.ascontiguousarray(values, dtype).view(np.uint8))
        return scratch.array(dtype, shape)

    return LazyArray(shape, dtype, lambda index: spooled()[index])


def _words(path: Path, name: str, start: int, stop: int) -> np.ndarray:
    parts = []
    for values in _batches(path, name, (0,)):
        parts.append(values)
        if sum(map(len, parts)) >= stop:
            break
    return np.concatenate(parts)[start:stop]
