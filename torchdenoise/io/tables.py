"""Tables with named columns, as CSV, HDF5 or Parquet."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.readers.extras import require
from torchdenoise.io.writers import PatientFile, write_rows

Columns = Mapping[str, np.ndarray]
CHUNK_ROWS = 4096
FORMATS = {".csv": "csv", ".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".parquet": "parquet"}


def table_format(path: Path) -> str:
    """Call this before the work, which a missing library would otherwise waste."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in .csv, .h5 or .parquet.")
    if FORMATS[path.suffix.lower()] == "parquet":
        require("pyarrow.parquet", "parquet", "pyarrow", "Writing Parquet")
    return FORMATS[path.suffix.lower()]


@contextmanager
def table_writer(path: Path, kind: str, attributes: Mapping[str, str]) -> Iterator[Callable[[Columns], None]]:
    """Yield a function that appends some rows. CSV has no place for the ``attributes``."""
    with ExitStack() as stack:
        yield {"csv": _csv, "parquet": _parquet, "hdf5": _hdf5}[kind](stack, path, attributes)


def _csv(stack: ExitStack, path: Path, _: Mapping[str, str]) -> Callable[[Columns], None]:
    file = stack.enter_context(path.open("w", newline="", encoding="utf-8"))

    def append(columns: Columns) -> None:
        write_rows(file, [] if file.tell() else [list(columns)])
        write_rows(file, zip(*(values.tolist() for values in columns.values()), strict=True))

    return append


def _parquet(stack: ExitStack, path: Path, attributes: Mapping[str, str]) -> Callable[[Columns], None]:
    from pyarrow import parquet, table

    writers: list[parquet.ParquetWriter] = []

    def append(columns: Columns) -> None:
        rows = table(dict(columns), metadata=dict(attributes))
        if not writers:
            writers.append(stack.enter_context(parquet.ParquetWriter(path, rows.schema)))
        writers[0].write_table(rows)

    return append


def _hdf5(stack: ExitStack, path: Path, attributes: Mapping[str, str]) -> Callable[[Columns], None]:
    handle = stack.enter_context(PatientFile(path, "w+"))
    stack.callback(handle.check)
    file = stack.enter_context(h5py.File(handle, "w", track_order=True))
    file.attrs.update(attributes)

    def append(columns: Columns) -> None:
        for name, values in columns.items():
            values = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
            if name not in file:
                file.create_dataset(name, (0,), values.dtype, maxshape=(None,), chunks=(CHUNK_ROWS,))
            dataset = file[name]
            dataset.resize((len(dataset) + len(values),))
            dataset[len(dataset) - len(values) :] = values
            handle.check()

    return append
