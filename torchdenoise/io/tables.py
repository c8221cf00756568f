"""Writing tables with named columns, as CSV, HDF5 or Parquet."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.problems import require

Columns = Mapping[str, np.ndarray]
CHUNK_ROWS = 4096
FORMATS = {".csv": "csv", ".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".parquet": "parquet"}


def table_format(path: Path) -> str:
    """Return the format that a path asks for. Call this before the work, which a missing library would waste."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in .csv, .h5 or .parquet.")
    if FORMATS[path.suffix.lower()] == "parquet":
        require("pyarrow.parquet", "parquet", "pyarrow", "Writing Parquet")
    return FORMATS[path.suffix.lower()]


def _write_rows(file: TextIO, rows: Iterable[Sequence[Any]]) -> None:
    def as_text(cell: Any) -> Any:
        """Add the apostrophe that keeps a spreadsheet from running a name as a formula."""
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    csv.writer(file, lineterminator="\n").writerows(map(as_text, row) for row in rows)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write rows as a CSV file."""
    with path.open("w", newline="", encoding="utf-8") as file:
        _write_rows(file, [header])
        _write_rows(file, rows)


class _PatientFile(io.FileIO):
    """A file that keeps a write's error for later, since HDF5 crashes if it meets a full disk while closing."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            while len(view) and not self.error:
                view = view[super().write(view) :]
        except OSError as error:
            self.error = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield a new HDF5 file, and a function that raises the error of any write that has failed."""
    with _PatientFile(path, "w+") as handle, h5py.File(handle, "w", track_order=True) as file:
        yield file, handle.check
    handle.check()


@contextmanager
def table_writer(path: Path, attributes: Mapping[str, str]) -> Iterator[Callable[[Columns], None]]:
    """Yield a function that appends some rows. CSV has no place for the ``attributes``."""
    with ExitStack() as stack:
        yield {"csv": _csv, "parquet": _parquet, "hdf5": _hdf5}[table_format(path)](stack, path, attributes)


def _csv(stack: ExitStack, path: Path, _: Mapping[str, str]) -> Callable[[Columns], None]:
    file = stack.enter_context(path.open("w", newline="", encoding="utf-8"))

    def append(columns: Columns) -> None:
        _write_rows(file, [] if file.tell() else [list(columns)])
        _write_rows(file, zip(*(values.tolist() for values in columns.values()), strict=True))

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
    file, check = stack.enter_context(new_hdf5(path))
    file.attrs.update(attributes)

    def append(columns: Columns) -> None:
        for name, values in columns.items():
            values = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
            if name not in file:
                file.create_dataset(name, (0,), values.dtype, maxshape=(None,), chunks=(CHUNK_ROWS,))
            dataset = file[name]
            dataset.resize((len(dataset) + len(values),))
            dataset[len(dataset) - len(values) :] = values
            check()

    return append
