"""Writing channels chunk by chunk, as HDF5, NPZ or CSV."""

from __future__ import annotations

import csv
import io
import json
import re
import shutil
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO
from urllib.parse import quote

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.metadata import OWN_RECORD, own_record
from torchdenoise.io.safely import PathLike, reading, written_together
from torchdenoise.io.scratch import Scratch
from torchdenoise.limits import check_loaded_size

FORMAT_VERSION = 1
Chunks = Iterable[tuple[int, np.ndarray]]
SUFFIXES = {".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".npz": "npz", ".csv": "csv"}


@dataclass
class Layout:
    """What is to be written. ``record`` is stored as JSON, as it stands after the last chunk."""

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
        channels = {
            n: {"unit": u, "fs": self.fs, "start": self.start} for n, u in zip(self.names, self.units, strict=True)
        }
        return json.dumps({"format_version": FORMAT_VERSION, "channels": channels, **self.record})


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{text}" if text[:1] in "=+-@\t\r" and text else text


def file_name(channel: str, among: Iterable[str] = ()) -> str:
    """Return a channel's name as one harmless part of a path.

    Different names stay different. ``among`` these channels, that also holds on a disk that ignores case.
    """
    name = re.sub(r"^\.", "%2E", quote(channel, safe=""))
    if not any(other != channel and other.lower() == channel.lower() for other in among):
        return name
    return re.sub(r"%[0-9A-F]{2}|([A-Z])", lambda match: f"%{ord(match[1]):X}" if match[1] else match[0], name)


def channel_files(folder: Path, channels: Iterable[str], among: Iterable[str], suffix: str) -> dict[str, Path]:
    """Return each channel's file in a folder. One that is there already keeps its name."""
    alike = defaultdict(list)
    for name in among:
        alike[name.lower()].append(name)
    present = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    files = {}
    for name in channels:
        plain = file_name(name) + suffix
        files[name] = folder / (plain if plain in present else file_name(name, alike[name.lower()]) + suffix)
    return files


def write_rows(file: TextIO, rows: Iterable[Sequence[Any]]) -> None:
    safe = ([spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(file, lineterminator="\n").writerows(safe)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        write_rows(file, [header])
        write_rows(file, rows)


def output_format(path: PathLike) -> str:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} has no known extension. End it in .h5, .npz or .csv.")
    return SUFFIXES[Path(path).suffix.lower()]


def write_channels(
    path: PathLike, layout: Layout, chunks: Chunks, overwrite: bool, inputs: Sequence[PathLike] = ()
) -> None:
    """``chunks`` are a first sample and ``[channel, samples]``, in order. What they skip is a gap."""
    kind = output_format(path)
    if kind == "csv" and layout.event_length:
        raise InputError(f"{path}: pre-cut events do not fit in a CSV file. End it in .h5 or .npz.")
    paths = [path, f"{path}.json"] if kind == "csv" else [path]
    with written_together(paths, overwrite, inputs) as (aside, *sidecars):
        {"hdf5": _write_hdf5, "npz": _write_npz, "csv": _write_csv}[kind](aside, layout, chunks)
        for sidecar in sidecars:
            sidecar.write_text(layout.as_json())


def stored_record(path: PathLike) -> dict[str, Any]:
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        return own_record(file.attrs.get(OWN_RECORD))


def _write_hdf5(path: Path, layout: Layout, chunks: Chunks) -> None:
    with hdf5_writer(path, layout) as write:
        for start, values in chunks:
            write(start, values)


class PatientFile(io.FileIO):
    """Keeps a write's error for later. HDF5 crashes if it meets a full disk while closing a file."""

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
def hdf5_writer(path: Path, layout: Layout) -> Iterator[Callable[[int, np.ndarray], None]]:
    shared = {"fs": layout.fs} | ({} if layout.start is None else {"start": layout.start})
    with PatientFile(path, "w+") as handle, h5py.File(handle, "w", track_order=True) as file:
        file.attrs.update(shared)
        datasets = []
        for name, unit in zip(layout.names, layout.units, strict=True):
            parts = name.split("/")
            clash = any(other.startswith(f"{name}/") for other in layout.names) or parts[0] == OWN_RECORD
            key = f"_{file_name(name)}" if clash or {"", ".", ".."} & set(parts) or name.startswith("#") else name
            chunk = (1, layout.event_length) if layout.event_length else (min(layout.length, 2**16),)
            datasets.append(file.create_dataset(key, layout.shape, np.float64, chunks=chunk, fillvalue=np.nan))
            datasets[-1].attrs.update(shared | {"unit": unit, "channel_name": name})

        def write(start: int, values: np.ndarray) -> None:
            for dataset, row in zip(datasets, values, strict=True):
                first = start // (layout.event_length or 1)
                rows = row.reshape(-1, *layout.shape[1:])
                dataset[first : first + len(rows)] = rows
                handle.check()

        yield write
        file.attrs[OWN_RECORD] = layout.as_json()
    handle.check()


def _filled(layout: Layout, chunks: Chunks) -> Iterator[np.ndarray]:
    written = 0
    for start, values in chunks:
        check_loaded_size("A gap", 8 * (start - written) * len(values), "Write HDF5, which stores no gaps.")
        yield from (np.full((len(values), min(2**20, start - at)), np.nan) for at in range(written, start, 2**20))
        yield values
        written = start + values.shape[-1]


def _write_npz(path: Path, layout: Layout, chunks: Chunks) -> None:
    if reserved := {"fs", "start", OWN_RECORD}.intersection(layout.names):
        raise InputError(
            f"An NPZ file keeps {reserved.pop()!r} for itself, so no channel can have that name. Write HDF5."
        )
    scratches = [Scratch() for _ in layout.names]
    for values in _filled(layout, chunks):
        for scratch, row in zip(scratches, values, strict=True):
            scratch.append(row.astype("<f8"))
    scalars = {"fs": layout.fs, "start": layout.start, OWN_RECORD: layout.as_json()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, scratch in zip(layout.names, scratches, strict=True):
            with (
                archive.open(f"{name}.npy", "w", force_zip64=True) as member,
                scratch.opened() as samples,
            ):
                np.lib.format.write_array_header_1_0(
                    member, {"descr": "<f8", "fortran_order": False, "shape": layout.shape}
                )
                shutil.copyfileobj(samples, member)
        for name, value in scalars.items():
            if value is not None:
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.array(value), allow_pickle=False)


def _write_csv(path: Path, layout: Layout, chunks: Chunks) -> None:
    def rows() -> Iterator[list[float]]:
        for start, values in chunks:
            for first in range(0, values.shape[-1], 2**16):
                part = values[:, first : first + 2**16]
                times = (layout.start or 0.0) + (start + first + np.arange(part.shape[-1])) / layout.fs
                yield from np.vstack([times, part]).T.tolist()

    write_table(path, ["time_s", *layout.names], rows())
