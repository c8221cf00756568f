"""From paths to a recording."""

from __future__ import annotations

import glob
import importlib
import json
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Unpack

from torchdenoise.errors import DataWarning, InputError, one_of, suggestion, warn
from torchdenoise.io.channel import Channel, ReadKeywords, ReadOptions
from torchdenoise.io.lazy import flattened
from torchdenoise.io.recording import Recording
from torchdenoise.io.safely import PathLike, reading

# Format: reader (imported on use), description, extensions, and the bytes that such a file starts with.
FORMATS: dict[str, tuple[str, str, str, tuple[bytes, ...]]] = {
    "hdf5": ("hdf5.read", "HDF5", ".h5 .hdf5 .hdf .he5 .nxs", (b"\x89HDF",)),
    "npz": ("numpy_files.read_npz", "NPZ", ".npz", (b"PK\x03\x04",)),
    "npy": ("numpy_files.read_npy", "NPY", ".npy", (b"\x93NUMPY",)),
    "ljh": ("ljh.read", "LJH", ".ljh .noi", (b"#LJH",)),
    "root": ("root.read", "ROOT", ".root", (b"root\0",)),
    "tdms": ("tdms.read", "TDMS", ".tdms", (b"TDSm",)),
    "matlab": ("matlab.read", "a MATLAB file", ".mat", (b"MATLAB 5", b"MATLAB 7")),
    "wav": ("binary.read_wav", "WAV", ".wav", (b"RIFF", b"RIFX", b"RF64")),
    "sac": ("seismic.read_sac", "SAC", ".sac", ()),
    "mseed": ("seismic.read_mseed", "miniSEED", ".mseed .miniseed .msd .ms .seed", ()),
    "raw": ("binary.read_raw", "raw binary", ".bin .raw", ()),
    "text": ("text.read", "a text table", ".csv .tsv .txt .lvm .asc", ()),
}


def open_recording(paths: PathLike | Sequence[PathLike], **options: Unpack[ReadKeywords]) -> Recording:
    """Open files, folders or globs as one recording. Samples are read only when they are needed.

    The options are those of ``ReadOptions``, such as ``fs`` for a file that has no rate.
    """
    for name in options.keys() - ReadOptions.__dataclass_fields__:
        raise InputError(f"There is no reading option {name!r}.{suggestion(name, ReadOptions.__dataclass_fields__)}")
    settings, files = ReadOptions(**options), expand(paths)
    channels = [channel for path in files for channel in _read(path, settings)]
    if settings.layout == "continuous":
        channels = [replace(c, data=flattened(c.data)) if c.data.ndim == 2 else c for c in channels]
    recording = Recording(_with_rate(_with_aliases(channels), settings.fs), label=_label(files))
    recording.opened_from, recording.reopen = (files, dict(options)), _reopen
    return recording


@lru_cache(maxsize=4)
def _reopen(stamped: tuple[tuple[str, int], ...], options: str) -> Recording:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return open_recording([path for path, _ in stamped], **json.loads(options))


def natural_order(text: Any) -> list[Any]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(text)))]


def expand(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(given).expanduser()
        if path.is_dir():
            known = {suffix for entry in FORMATS.values() for suffix in entry[2].split()}
            found = [f for f in path.iterdir() if f.suffix.lower() in known and not f.name.startswith(".")]
        else:
            # A name that exists is taken as it is, even if it has brackets.
            found = [path] if path.exists() else [Path(match) for match in glob.glob(str(path), recursive=True)]
            found = found or [Path(match) for match in glob.glob(str(path).replace("[", "[[]"))]
        if not (found := [file for file in found if file.is_file()]):
            nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(
                f"{given} does not exist or matches no file.{suggestion(path.name, nearby) or ' Check the path.'}"
            )
        files += sorted(found, key=natural_order)
    if not files:
        raise InputError("No file was given. Name one with data.path.")
    return list({file.resolve(): file for file in files}.values())


def format_of(path: Path, options: ReadOptions) -> str:
    if options.format:
        one_of("data.format", options.format, FORMATS)
        return options.format
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise InputError(f"{path} is empty. Check the file, or copy it again.")
    by_suffix = (name for name, entry in FORMATS.items() if path.suffix.lower() in entry[2].split())
    by_content = (name for name, entry in FORMATS.items() if head.startswith(entry[3]))
    seed = re.match(rb"[\d ]{6}[DRQM][ \0]", head)
    return next(by_content, None) or next(by_suffix, "raw" if options.dtype else "mseed" if seed else "text")


def _read(path: Path, options: ReadOptions) -> list[Channel]:
    with reading(path, "a recording"):
        reader, description, _, _ = FORMATS[format_of(path, options)]
    module, function = reader.split(".")
    with reading(path, description):
        channels = getattr(importlib.import_module(f"torchdenoise.io.readers.{module}"), function)(path, options)
    if not channels:
        raise InputError(f"{path} holds no arrays of real samples. Check the file.")
    if options.names:
        found = list(dict.fromkeys(channel.name for channel in channels))
        if len(found) != len(options.names) or len(set(options.names)) != len(found):
            raise InputError(
                f"data.names has {len(set(options.names))} different names but {path} has {len(found)} channels. "
                "Give one each."
            )
        channels = [replace(c, name=options.names[found.index(c.name)], alias=None) for c in channels]
    return channels


def _with_aliases(channels: list[Channel]) -> list[Channel]:
    owners = defaultdict(set)
    for channel in channels:
        owners[channel.name].add(channel.name)
        owners[channel.alias or channel.name].add(channel.name)
    return [replace(c, name=c.alias, alias=c.name) if c.alias and len(owners[c.alias]) == 1 else c for c in channels]


def _with_rate(channels: list[Channel], fs: float | None) -> list[Channel]:
    """``fs`` fills in missing rates. If none is missing and all are the same, it replaces them."""
    rates = {channel.fs for channel in channels}
    if fs is None:
        return channels
    if len(rates) > 1:
        return [replace(channel, fs=channel.fs or float(fs)) for channel in channels]
    stated = rates.pop()
    if stated and abs(stated / fs - 1) > 1e-3:
        warn(f"The data say {stated:g} Hz, but data.fs={fs:g} is used. Leave data.fs out to use theirs.")
    return [replace(channel, fs=float(fs)) for channel in channels]


def _label(files: list[Path]) -> str:
    return str(files[0]) + (f" with {len(files) - 1} more files" if len(files) > 1 else "")
