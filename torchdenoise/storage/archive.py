"""The one serialiser: a versioned NPZ file of plain arrays, which holds filters, recipes, stream state and events."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.output import written_aside
from torchdenoise.io.problems import PathLike
from torchdenoise.limits import check_loaded_size

Arrays = dict[str, np.ndarray]
# Each kind of file is written in this version, and read in it and in all earlier ones.
FORMAT_VERSIONS = {"filter": 4, "stream state": 4, "state dict": 4, "checkpoint": 4, "recipe": 2, "events": 1}


def header(kind: str) -> Arrays:
    """Return the arrays that say what a file is."""
    return {"format_version": np.array(FORMAT_VERSIONS[kind]), "kind": np.array(kind)}


def check_version(name: PathLike, kind: str, version: int) -> None:
    """Refuse what a later release has written."""
    if not 1 <= version <= FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{name} has format version {version}, from a newer release; this one reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade torchdenoise."
        )


def to_bytes(arrays: Mapping[str, Any]) -> bytes:
    """Return the contents of a file with these arrays."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def write_arrays(path: PathLike, arrays: Mapping[str, Any], overwrite: bool) -> None:
    """Write a file, which appears only once it is complete."""
    with written_aside(path, overwrite) as aside:
        aside.write_bytes(to_bytes(arrays))


def read_arrays(path: PathLike, kind: str, contents: IO[bytes] | None = None) -> Arrays:
    """Return the arrays of a file of this ``kind``, or of the ``contents`` of one inside it. Nothing is unpickled."""
    with zipfile.ZipFile(contents or path) as archive:
        check_loaded_size(str(path), sum(entry.file_size for entry in archive.infolist()), "Check the file.")
        if not {"format_version.npy", "kind.npy"} <= set(archive.namelist()):
            raise InputError(f"{path} is not a {kind} file: it has no format_version. Check the path.")

        def read(entry: str) -> np.ndarray:
            with archive.open(entry) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        if (found := str(read("kind.npy"))) != kind:
            raise InputError(f"{path} is a {found} file, not a {kind} file. Check the path.")
        check_version(path, kind, int(read("format_version.npy")))
        return {entry.removesuffix(".npy"): read(entry) for entry in archive.namelist()}


def digest_of(arrays: Mapping[str, np.ndarray]) -> str:
    """Return a text that is the same only for the same arrays."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def as_json(value: Any) -> np.ndarray:
    """Return plain values as an array that holds their JSON text."""
    return np.array(json.dumps(value))


def nested(arrays: Mapping[str, np.ndarray], folder: str) -> Arrays:
    """Return the arrays under names that start with a folder."""
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def inside(arrays: Mapping[str, np.ndarray], folder: str) -> Arrays:
    """Return the arrays of one folder, under their own names."""
    return {name.removeprefix(f"{folder}/"): array for name, array in arrays.items() if name.startswith(f"{folder}/")}
