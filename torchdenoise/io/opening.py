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

import numpy as np

from torchdenoise.errors import DataWarning, InputError, listing, one_of, suggestion, warn
from torchdenoise.io.channel import Channel, Contents, ReadKeywords, ReadOptions, Skipped
from torchdenoise.io.metadata import NO_TIME
from torchdenoise.io.packed import unpacked_name
from torchdenoise.io.record_streams import with_streams
from torchdenoise.io.recording import Recording
from torchdenoise.io.safely import PathLike, reading
from torchdenoise.io.shared_tables import records_by_label
from torchdenoise.io.succession import with_lost_stamps_filled

# Format: reader (imported on use), description, extensions, and the bytes that such a file starts with.
FORMATS: dict[str, tuple[str, str, str, tuple[bytes, ...]]] = {
    "hdf5": ("hdf5.read", "HDF5", ".h5 .hdf5 .hdf .he5 .nxs .lh5 .nc .nwb", (b"\x89HDF",)),
    "npz": ("numpy_files.read_npz", "NPZ", ".npz", (b"PK\x03\x04",)),
    "npy": ("numpy_files.read_npy", "NPY", ".npy", (b"\x93NUMPY",)),
    "ljh": ("ljh.read", "LJH", ".ljh .noi", (b"#LJH",)),
    "root": ("root.read", "ROOT", ".root", (b"root\0",)),
    "tdms": ("tdms.read", "TDMS", ".tdms", (b"TDSm",)),
    "matlab": ("matlab.read", "a MATLAB file", ".mat", (b"MATLAB 5", b"MATLAB 7")),
    "parquet": ("parquet.read", "Parquet", ".parquet .pq", (b"PAR1",)),
    "wav": ("binary.read_wav", "WAV", ".wav", (b"RIFF", b"RIFX", b"RF64")),
    "sac": ("seismic.read_sac", "SAC", ".sac", ()),
    "mseed": ("seismic.read_mseed", "miniSEED", ".mseed .miniseed .msd .ms .seed", ()),
    "raw": ("binary.read_raw", "raw binary", ".bin .raw", ()),
    "text": ("text.read", "a text table", ".csv .tsv .txt .lvm .asc", ()),
}
# The DAQ that writes LJH files puts these beside them. They hold no samples.
DAQ_SIDE_FILE = re.compile(r"_(?:experiment_state\.txt|data_drop\.txt|external_trigger\.(?:bin|hdf5))$")
# A warning stays readable with this many files in it. `inspect` lists them all.
MOST_FILES_NAMED = 4


def open_recording(paths: PathLike | Sequence[PathLike], **options: Unpack[ReadKeywords]) -> Recording:
    """Open files, folders or globs as one recording. Samples are read only when they are needed.

    The options are those of ``ReadOptions``, such as ``fs`` for a file that has no rate.
    """
    for name in options.keys() - ReadOptions.__dataclass_fields__:
        raise InputError(f"There is no reading option {name!r}.{suggestion(name, ReadOptions.__dataclass_fields__)}")
    settings = ReadOptions(**options)
    contents, files = _read_all(paths, settings)
    channels = _with_lost_stamps_filled([item for item in contents if isinstance(item, Channel)])
    channels = records_by_label(channels)
    channels = _with_rate(_with_aliases(channels), settings.fs)
    channels = with_streams([_stamped_at_first_sample(channel) for channel in channels], settings.layout)
    recording = Recording(channels, label=_label(files))
    recording.skipped = {item.name: item.reason for item in contents if isinstance(item, Skipped)}
    _warn_of_doubts(recording)
    recording.opened_from, recording.reopen = (files, dict(options)), _reopen
    return recording


class _NoSamples(InputError):
    """The file is sound, but holds no channel."""


def _read_all(paths: PathLike | Sequence[PathLike], options: ReadOptions) -> tuple[Contents, list[Path]]:
    """Return what the files hold, and those that hold channels.

    A file that was named must be readable. One that a folder or a glob brought along is only warned of.
    """
    named = {Path(given).expanduser() for given in _as_list(paths)}
    contents: Contents = []
    files, errors = [], {}
    for path in expand(paths):
        try:
            contents += _read(path, options)
            files.append(path)
        except InputError as error:
            if path in named and not isinstance(error, _NoSamples):
                raise
            errors[str(path)] = error
    if not files:
        raise next(iter(errors.values()))
    if errors:
        causes = " ".join(str(error) for error in list(errors.values())[:MOST_FILES_NAMED])
        warn(f"These files were left out: {listing(errors, MOST_FILES_NAMED)}. {causes}")
    return contents + [Skipped(name, f"was left out ({error})") for name, error in errors.items()], files


def _as_list(paths: PathLike | Sequence[PathLike]) -> Sequence[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else paths


def _warn_of_doubts(recording: Recording) -> None:
    doubted: dict[tuple[str, float], list[str]] = defaultdict(list)
    for name, (piece, *_) in recording.pieces.items():
        if piece.fs and piece.doubt:
            doubted[piece.doubt, piece.fs].append(name)
    for (doubt, fs), names in doubted.items():
        warn(
            f"{recording.label}: the rate of {listing(names, 3)} is read as {fs:.9g} Hz, but {doubt}. "
            "If that is wrong, give data.fs."
        )
    # Without its start, a channel is taken to start with the others.
    unknown = {own[0].start_source for own in recording.pieces.values() if own[0].start_source.endswith(NO_TIME)}
    for source in sorted(unknown):
        warn(f"{recording.label}: {source}, and was left out. If the channels start apart, use data.align=true.")


@lru_cache(maxsize=4)
def _reopen(stamped: tuple[tuple[str, str, int], ...], options: str) -> Recording:
    """``stamped`` has each file's absolute path, its path as the user gave it, and the time of its last change."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        recording = open_recording([path for path, _, _ in stamped], **json.loads(options))
    recording.given_paths = given = {path: own for path, own, _ in stamped}
    recording.pieces = {name: [replace(p, file=given[p.file]) for p in own] for name, own in recording.pieces.items()}
    return recording


def natural_order(text: Any) -> list[Any]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(text)))]


def expand(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """Return the files that some names, folders and globs stand for, each once."""
    files: list[Path] = []
    for given in _as_list(paths):
        path = Path(given).expanduser()
        if path.is_dir():
            known = {suffix for entry in FORMATS.values() for suffix in entry[2].split()}
            found = [
                f for f in path.iterdir() if unpacked_name(f).suffix.lower() in known and not f.name.startswith(".")
            ]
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
    files = [file for file in files if not DAQ_SIDE_FILE.search(file.name)] or files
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


def _read(path: Path, options: ReadOptions) -> Contents:
    with reading(path, "a recording"):
        reader, description, _, _ = FORMATS[format_of(path, options)]
    module, function = reader.split(".")
    with reading(path, description):
        contents = getattr(importlib.import_module(f"torchdenoise.io.readers.{module}"), function)(path, options)
    channels = [replace(item, file=str(path)) for item in contents if isinstance(item, Channel)]
    skipped = [item for item in contents if isinstance(item, Skipped)]
    lost = [f"{item.name!r} {item.reason}" for item in skipped if item.lost]
    if not channels:
        causes = lost or [f"{item.name!r} {item.reason}" for item in skipped]
        mend = f": {listing(causes, 3)}." if causes else ". Check the file."
        raise _NoSamples(f"{path} holds no samples that can be read{mend}")
    if lost:
        warn(f"{path}: {len(lost)} of its entries {'was' if len(lost) == 1 else 'were'} skipped: {listing(lost, 3)}.")
    if options.names:
        found = list(dict.fromkeys(channel.name for channel in channels))
        if len(found) != len(options.names) or len(set(options.names)) != len(found):
            raise InputError(
                f"data.names has {len(set(options.names))} different names but {path} has {len(found)} channels. "
                "Give one each."
            )
        channels = [replace(c, name=options.names[found.index(c.name)], alias=None) for c in channels]
    return [*channels, *skipped]


def _with_lost_stamps_filled(channels: list[Channel]) -> list[Channel]:
    """Guess lost stamps from the same file, or from the channel's other files if one has no stamp at all."""
    stamps: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for index, channel in enumerate(channels):
        if channel.event_times is not None:
            stamps[channel.name][index] = channel.event_times
    result = list(channels)
    for own in stamps.values():
        blank = [index for index, times in own.items() if not (times > 0).any()]
        for group in [list(own)] if blank else [[index] for index in own]:
            label = channels[(blank or group)[0]].file + (" and the files beside it" if len(group) > 1 else "")
            stated = np.concatenate([own[index] for index in group])
            filled = with_lost_stamps_filled(stated, label)
            if filled is not stated:
                edges = np.cumsum([len(own[index]) for index in group])[:-1]
                for index, times in zip(group, np.split(filled, edges), strict=True):
                    result[index] = replace(channels[index], event_times=times, start=float(times[0]))
    return result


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
    given = [replace(channel, fs=float(fs), rate_source="data.fs", doubt="") for channel in channels]
    if len(rates) > 1:
        return [old if old.fs and not old.doubt else new for old, new in zip(channels, given, strict=True)]
    stated = rates.pop()
    if stated and not channels[0].doubt and abs(stated / fs - 1) > 1e-3:
        warn(f"The data say {stated:g} Hz, but data.fs={fs:g} is used. Leave data.fs out to use theirs.")
    return given


def _stamped_at_first_sample(channel: Channel) -> Channel:
    """Move stamps that mark the triggers to the records' starts. That needs the rate, which ``data.fs`` may give."""
    if not channel.is_stamped_at_trigger or channel.event_times is None or not channel.pretrigger or not channel.fs:
        return channel
    times = channel.event_times - channel.pretrigger / channel.fs
    return replace(channel, event_times=times, start=float(times[0]), is_stamped_at_trigger=False)


def _label(files: list[Path]) -> str:
    if len(files) == 1:
        return str(files[0])
    return f"{files[0]} with {len(files) - 1} more {'file' if len(files) == 2 else 'files'}"
