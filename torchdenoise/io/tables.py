"""Tables with named columns, as CSV, HDF5 or Parquet."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.readers.extras import require
from torchdenoise.io.writers import write_table

FORMATS = {".csv": "csv", ".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".parquet": "parquet"}


def table_format(path: Path) -> str:
    """Call this before the work, which a missing library would otherwise waste."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in .csv, .h5 or .parquet.")
    if FORMATS[path.suffix.lower()] == "parquet":
        require("pyarrow.parquet", "parquet", "pyarrow", "Writing Parquet")
    return FORMATS[path.suffix.lower()]


def write_columns(path: Path, kind: str, columns: Mapping[str, np.ndarray], attributes: Mapping[str, str]) -> None:
    """CSV has no place for the ``attributes``."""
    if kind == "csv":
        write_table(path, list(columns), zip(*(values.tolist() for values in columns.values()), strict=True))
    elif kind == "parquet":
        from pyarrow import parquet, table

        parquet.write_table(table(dict(columns), metadata=dict(attributes)), path)
    else:
        # Built in memory, because HDF5 crashes if it meets a full disk while closing a file.
        with h5py.File(path.name, "w", driver="core", backing_store=False, track_order=True) as file:
            file.attrs.update(attributes)
            for name, values in columns.items():
                file[name] = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
            file.flush()
            path.write_bytes(file.id.get_file_image())
