"""NPY and NPZ. Headers are parsed here, so nothing is unpickled and uncompressed arrays are read in place."""

import math
import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Contents, ReadOptions, Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.layout import channels_from
from torchdenoise.io.lazy import LazyArray, mapped
from torchdenoise.io.metadata import COLUMN_KEYS, OWN_RECORD, Metadata, folded, metadata_of, own_record, settings_of
from torchdenoise.io.safely import reading
from torchdenoise.io.scratch import Scratch

IN_MEMORY_BYTES = 2**24
PICKLED = "holds Python objects, which would have to be unpickled. Save it as plain numbers."


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], Literal["C", "F"], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        file
    )
    return shape, "F" if fortran else "C", dtype


def read_npy(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        shape, order, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(f"{path} {PICKLED}")
        data = mapped(path, dtype, shape, file.tell(), order)
    return channels_from([Entry("", data, Metadata())], str(path), path.stem, options)


def read_npz(path: Path, options: ReadOptions) -> Contents:
    arrays, scalars, pickled = {}, {}, []
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                shape, order, dtype = _header(member)
                name, offset = entry.filename.removesuffix(".npy"), member.tell()
                size = math.prod(shape) * dtype.itemsize
                if dtype.hasobject:
                    pickled.append(name)
                elif offset + size > entry.file_size:
                    raise InputError(
                        f"{path} is truncated: {name!r} promises {size:,} bytes but holds "
                        f"{entry.file_size - offset:,}. "
                        "Copy it again."
                    )
                elif (math.prod(shape) == 1 or dtype.kind in "SU") and 0 < size <= 2**28:
                    scalars[name] = np.frombuffer(member.read(size), dtype).reshape(shape)
                elif not name.startswith(OWN_RECORD + "/"):
                    arrays[name] = _member(path, entry, offset, shape, order, dtype)
    if "format_version" in scalars and "kind" in scalars:
        raise InputError(f"{path} is a {scalars['kind']} file, not a recording. Give it as filter=.")
    if pickled and not arrays:
        raise InputError(f"{pickled[0]!r} in {path} {PICKLED}")
    record = own_record(scalars.get(OWN_RECORD)).get("channels", {})
    columns = next((np.ravel(v).astype(str).tolist() for k, v in scalars.items() if folded(k) in COLUMN_KEYS), None)
    entries: list[Entry | Skipped] = [Skipped(name, PICKLED.partition(".")[0], lost=True) for name in pickled]
    entries += [Skipped(name, "holds text") for name, value in scalars.items() if value.size > 1]
    for name, data in arrays.items():
        own = settings_of(name, scalars)
        entries.append(Entry(name, data, metadata_of(record.get(name, {}), own, scalars), columns))
    return channels_from(entries, str(path), path.stem, options)


def _member(
    path: Path,
    entry: zipfile.ZipInfo,
    offset: int,
    shape: tuple[int, ...],
    order: Literal["C", "F"],
    dtype: np.dtype,
) -> LazyArray:
    if entry.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as file:
            file.seek(entry.header_offset + 26)
            lengths = struct.unpack("<HH", file.read(4))
            return mapped(path, dtype, shape, file.tell() + sum(lengths) + offset, order)

    @cache
    def unpacked() -> Any:
        """A compressed array cannot be read from the middle, so a large one is unpacked to a scratch file."""
        with reading(path, "NPZ"), zipfile.ZipFile(path) as archive, archive.open(entry) as member:
            member.read(offset)
            if entry.file_size <= IN_MEMORY_BYTES:
                return np.frombuffer(member.read(), dtype, math.prod(shape)).reshape(shape, order=order)
            scratch = Scratch()
            while block := member.read(IN_MEMORY_BYTES):
                scratch.append(block)
            return scratch.array(dtype, shape, order)

    return LazyArray(shape, dtype, lambda index: unpacked()[index])
