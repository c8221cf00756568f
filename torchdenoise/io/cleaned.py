"""Writing channels chunk by chunk, as HDF5, NPZ or CSV, with a JSON record of how they were made."""

from __future__ import annotations

import json
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.output import check_output, file_name, written_aside
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.io.scratch import Scratch
from torchdenoise.io.stated import OWN_RECORD, json_in
from torchdenoise.io.tables import new_hdf5, write_table
from torchdenoise.limits import check_loaded_size

FORMAT_VERSION = 1
CHUNK = 2**16
# Each chunk is its first sample and ``[channel, samples]``. They come in order, and what they skip is a gap.
Chunks = Iterable[tuple[int, np.ndarray]]


@dataclass
class Layout:
    """What is to be written. The ``record`` is stored as it stands after the last chunk."""

    names: list[str]
    units: list[str]
    fs: float
    length: int
    start: float | None = None
    event_length: int | None = None
    record: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.length // self.event_length, self.event_length) if self.event_length else (self.length,)

    def as_json(self) -> str:
        clock = {"fs": self.fs, "start": self.start}
        channels = {name: {"unit": unit} | clock for name, unit in zip(self.names, self.units, strict=True)}
        return json.dumps({"format_version": FORMAT_VERSION, "channels": channels, **self.record})


def check_suffix(path: PathLike) -> None:
    """Refuse a path whose extension names no format that can be written."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"{path} has no known extension. End it in .h5, .npz or .csv.")


def write_channels(
    path: PathLike, layout: Layout, chunks: Chunks, overwrite: bool, inputs: Sequence[PathLike] = ()
) -> None:
    """Write the chunks in the format that the path's extension names."""
    check_suffix(path)
    write = _WRITERS[check_output(path, overwrite, inputs).suffix.lower()]
    if write is _write_csv:
        check_output(f"{path}.json", overwrite, inputs)
        if layout.event_length:
            raise InputError(f"{path}: pre-cut events do not fit in a CSV file. End it in .h5 or .npz.")
    with written_aside(path, overwrite, inputs) as aside:
        write(aside, layout, chunks)


def stored_record(path: PathLike) -> dict[str, Any]:
    """Return the record of a cleaned HDF5 file."""
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        return json_in(file.attrs.get(OWN_RECORD))


@contextmanager
def hdf5_writer(path: Path, layout: Layout) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Yield a function that writes one chunk."""
    clock = {"fs": layout.fs} | ({} if layout.start is None else {"start": layout.start})
    chunk = (1, layout.event_length) if layout.event_length else (min(layout.length, CHUNK),)
    with new_hdf5(path) as (file, check):
        file.attrs.update(clock)
        datasets = []
        for name, unit in zip(layout.names, layout.units, strict=True):
            key = name if _is_dataset_path(name, layout.names) else f"_{file_name(name)}"
            datasets.append(file.create_dataset(key, layout.shape, np.float64, chunks=chunk, fillvalue=np.nan))
            datasets[-1].attrs.update(clock | {"unit": unit, "channel_name": name})

        def write(start: int, values: np.ndarray) -> None:
            first = start // (layout.event_length or 1)
            for dataset, row in zip(datasets, values, strict=True):
                rows = row.reshape(-1, *layout.shape[1:])
                dataset[first : first + len(rows)] = rows
                check()

        yield write
        file.attrs[OWN_RECORD] = layout.as_json()


def _is_dataset_path(name: str, names: list[str]) -> bool:
    parts = name.split("/")
    is_also_a_group = any(other.startswith(f"{name}/") for other in names)
    return not (is_also_a_group or parts[0] == OWN_RECORD or name.startswith("#") or {"", ".", ".."} & set(parts))


def _write_hdf5(path: Path, layout: Layout, chunks: Chunks) -> None:
    with hdf5_writer(path, layout) as write:
        for start, values in chunks:
            write(start, values)


def _write_npz(path: Path, layout: Layout, chunks: Chunks) -> None:
    for name in {"fs", "start", OWN_RECORD}.intersection(layout.names):
        raise InputError(f"An NPZ file keeps {name!r} for itself, so no channel can have that name. Write HDF5.")
    scratches = [Scratch() for _ in layout.names]
    written = 0
    for start, values in chunks:
        check_loaded_size("A gap", 8 * (start - written) * len(values), "Write HDF5, which stores no gaps.")
        for scratch, row in zip(scratches, values, strict=True):
            scratch.append(np.full(start - written, np.nan, "<f8"))
            scratch.append(row.astype("<f8"))
        written = start + values.shape[-1]
    scalars: dict[str, Any] = {"fs": layout.fs, "start": layout.start, OWN_RECORD: layout.as_json()}
    header: Any = {"descr": "<f8", "fortran_order": False, "shape": layout.shape}
    with zipfile.ZipFile(path, "w") as archive:
        for name, scratch in zip(layout.names, scratches, strict=True):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member, scratch.opened() as samples:
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(samples, member)
        for name, value in scalars.items():
            if value is not None:
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.array(value), allow_pickle=False)


def _write_csv(path: Path, layout: Layout, chunks: Chunks) -> None:
    def rows() -> Iterator[list[float]]:
        for start, values in chunks:
            for first in range(0, values.shape[-1], CHUNK):
                part = values[:, first : first + CHUNK]
                times = (layout.start or 0.0) + (start + first + np.arange(part.shape[-1])) / layout.fs
                yield from np.vstack([times, part]).T.tolist()

    write_table(path, ["time_s", *layout.names], rows())
    path.with_name(f"{path.name}.json").write_text(layout.as_json(), encoding="utf-8")


_WRITERS = {".h5": _write_hdf5, ".hdf5": _write_hdf5, ".hdf": _write_hdf5, ".npz": _write_npz, ".csv": _write_csv}
