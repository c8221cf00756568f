"""Parquet. A column of numbers is a stream, and a column of lists holds one event per row."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Contents, ReadOptions, Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import is_name_for_label_words
from torchdenoise.io.layout import MOST_COMPONENTS, channels_from
from torchdenoise.io.lazy import LazyArray
from torchdenoise.io.metadata import metadata_of, own_record
from torchdenoise.io.readers.extras import require
from torchdenoise.io.safely import reading
from torchdenoise.io.scaling import scaled
from torchdenoise.io.scratch import Scratch

BATCH_SAMPLES = 2**20


def read(path: Path, options: ReadOptions) -> Contents:
    entries: list[Entry | Skipped] = []
    with _opened(path) as file:
        schema, count = file.schema_arrow, file.metadata.num_rows
        settings = _decoded(schema.metadata)
        settings |= own_record(settings.get("PANDAS_ATTRS"))
        head = next(file.iter_batches(64), None)
    if head is None:
        return [Skipped(name, "is empty") for name in schema.names]
    for column in schema:
        try:
            first = _values(head[column.name])
        except ValueError:
            entries.append(Skipped(column.name, "holds lists of differing length", lost=True))
            continue
        own, is_index = _decoded(column.metadata), column.name.startswith("__index_level_")
        if is_index and first.dtype.kind in "iu":
            entries.append(Skipped(column.name, "numbers the rows"))
            continue
        if first.dtype == object and first.ndim == 1 and is_name_for_label_words(column.name):
            with _opened(path) as file:
                words = np.array(file.read([column.name])[column.name].to_pylist(), dtype=str)
            entries.append(Entry(column.name, words, metadata_of(), group=""))
            continue
        data = scaled(_spooled(path, column.name, (count, *first.shape[1:]), first.dtype), own)
        layout = "events" if first.ndim > 1 and first.shape[-1] > MOST_COMPONENTS else "columns"
        entries.append(Entry(column.name, data, metadata_of(own, settings), group="", layout=layout, is_clock=is_index))
    return channels_from(entries, str(path), path.stem, options)


def _opened(path: Path) -> Any:
    parquet = require("pyarrow.parquet", "parquet", "pyarrow", f"Reading {path}")
    return parquet.ParquetFile(path.absolute(), buffer_size=2**20, pre_buffer=False)


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, Any]:
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in (metadata or {}).items()}


def _values(column: Any) -> np.ndarray:
    """Numbers in double precision, since any may be null. Whole numbers of 64 bits are times, and stay exact."""
    import pyarrow as pa

    if hasattr(column, "value_lengths"):
        if len(set(column.value_lengths().to_pylist())) != 1 or column.null_count:
            raise ValueError("its lists differ in length")
        inner = _values(column.flatten())
        return inner.reshape(len(column), -1, *inner.shape[1:])
    if pa.types.is_temporal(column.type) or column.type == pa.int64() and not column.null_count:
        return np.asarray(column.to_numpy(zero_copy_only=False))
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    if any(is_kind(column.type) for is_kind in kinds):
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    return np.empty(len(column), dtype=object)


def _spooled(path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype) -> LazyArray:
    @cache
    def unpacked() -> LazyArray:
        """Pages cannot be read from the middle, so a column is unpacked to a scratch file when it is first used."""
        for kind in (dtype, np.dtype(float)):
            scratch = Scratch()
            with reading(path, "Parquet"), _opened(path) as file:
                for batch in file.iter_batches(max(1, BATCH_SAMPLES // int(np.prod(shape[1:]))), columns=[name]):
                    if kind == np.int64 and batch[name].null_count:
                        break
                    scratch.append(_checked(batch[name], shape, f"{name!r} in {path}").astype(kind).view(np.uint8))
                else:
                    break
        return scratch.array(kind, shape)

    return LazyArray(shape, dtype, lambda index: unpacked()[index])


def _checked(column: Any, shape: tuple[int, ...], where: str) -> np.ndarray:
    try:
        return _values(column).reshape(len(column), *shape[1:])
    except ValueError as error:
        raise InputError(f"The lists of {where} differ in length. Cut them to one length.") from error
