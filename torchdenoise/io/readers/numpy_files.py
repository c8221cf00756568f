"""NPY and NPZ. Only their headers are parsed, so nothing is unpickled and plain arrays are read in place."""

import math
import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.lazy import LazyArray, mapped
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import reading
from torchdenoise.io.scratch import Scratch
from torchdenoise.io.stated import OWN_RECORD, about, json_in, own_facts, stated

# A compressed array up to this size is unpacked in memory. Texts up to the second size are read as settings.
IN_MEMORY_BYTES, TEXT_BYTES = 2**24, 2**28
PICKLED = "holds Python objects, which would have to be unpickled"
Header = tuple[tuple[int, ...], Literal["C", "F"], np.dtype]


def _header(file: IO[bytes]) -> Header:
    is_first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    return shape, "F" if is_fortran else "C", dtype


def read_npy(path: Path, options: ReadOptions) -> Contents:
    """Return the channels of a file with one array."""
    with path.open("rb") as file:
        shape, order, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(f"{path} {PICKLED}. Save it as plain numbers.")
        return [Entry("", mapped(path, dtype, shape, file.tell(), order))]


def read_npz(path: Path, options: ReadOptions) -> Contents:
    """Return the channels of a file with named arrays."""
    arrays: dict[str, Any] = {}
    settings = {}
    skipped = []
    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(f"{path} is a ZIP archive without NumPy arrays. Unpack it, or save its data as NPZ.")
        for entry in (entry for entry in archive.infolist() if entry.filename.endswith(".npy")):
            name = entry.filename.removesuffix(".npy")
            with archive.open(entry) as member:
                header = shape, _, dtype = _header(member)
                size = math.prod(shape) * dtype.itemsize
                if dtype.hasobject:
                    skipped.append(Skipped(name, PICKLED, lost=True))
                elif member.tell() + size > entry.file_size:
                    raise InputError(f"{path} is truncated: {name!r} promises {size:,} bytes. Copy it again.")
                elif (math.prod(shape) == 1 or dtype.kind in "SU") and 0 < size <= TEXT_BYTES:
                    settings[name] = np.frombuffer(member.read(size), dtype).reshape(shape)
                else:
                    arrays[name] = _member(path.absolute(), entry, member.tell(), header)
    if "format_version" in settings and "kind" in settings:
        raise InputError(f"{path} is a {settings['kind']} file, not a recording. Give it as filter= or recipe=.")
    record = json_in(settings.get(OWN_RECORD))
    arrays |= {name: texts for name, texts in settings.items() if texts.size > 1}
    entries = [
        Entry(name, data, **stated(options, about(name, settings), settings) | own_facts(record, name))
        for name, data in arrays.items()
    ]
    return [*entries, *skipped]


def _member(path: Path, entry: zipfile.ZipInfo, offset: int, header: Header) -> LazyArray:
    shape, order, dtype = header
    if entry.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as file:
            # The entry's own header ends with the lengths of its name and of its extra field.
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
