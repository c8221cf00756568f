"""Versioned files of plain arrays: the container of filters and of stream state."""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.safely import PathLike
from torchdenoise.limits import check_loaded_size

Arrays = dict[str, np.ndarray]


def to_bytes(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def as_json(value: Any) -> np.ndarray:
    return np.array(json.dumps(value))


def read_arrays(file: PathLike | IO[bytes], name: PathLike, kind: str, newest: int) -> Arrays:
    """All arrays of a file of this ``kind``. Nothing is unpickled."""
    with zipfile.ZipFile(file) as archive:
        check_loaded_size(str(name), sum(entry.file_size for entry in archive.infolist()), "Check the file.")
        if "format_version.npy" not in archive.namelist():
            raise InputError(f"{name} is not a {kind} file: it has no format_version. Check the path.")

        def read(entry: str) -> np.ndarray:
            with archive.open(entry) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        version = int(read("format_version.npy"))
        if not 1 <= version <= newest:
            raise InputError(
                f"{name} has format version {version}, from a newer release; this one reads up to {newest}. "
                "Upgrade torchdenoise."
            )
        arrays = {entry.removesuffix(".npy"): read(entry) for entry in archive.namelist()}
    if str(arrays.get("kind")) != kind:
        raise InputError(f"{name} is a {arrays.get('kind', 'data')} file, not a {kind} file. Check the path.")
    return arrays


def nested(arrays: Mapping[str, np.ndarray], folder: str) -> Arrays:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def inside(arrays: Mapping[str, np.ndarray], folder: str) -> Arrays:
    return {name.removeprefix(f"{folder}/"): array for name, array in arrays.items() if name.startswith(f"{folder}/")}
