"""Which files a path stands for, and the format of each."""

from __future__ import annotations

import glob
import importlib
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchdenoise.errors import InputError, one_of, suggestion
from torchdenoise.io.arrays import channels_from
from torchdenoise.io.channel import Contents
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.own_tables import ledger_of
from torchdenoise.io.problems import PathLike, reading


class Format(NamedTuple):
    """``reader`` is imported on use. ``start`` is the pattern of the file's first bytes, if it has one."""

    reader: str
    title: str
    extensions: str
    start: bytes | None = None


FORMATS = {
    "hdf5": Format("hdf5.read", "HDF5", ".h5 .hdf5 .hdf .he5 .nxs .lh5 .nc .nwb", rb"\x89HDF"),
    "npz": Format("numpy_files.read_npz", "NPZ", ".npz", rb"PK\x03\x04"),
    "npy": Format("numpy_files.read_npy", "NPY", ".npy", rb"\x93NUMPY"),
    "ljh": Format("ljh.read", "LJH", ".ljh .noi", rb"#LJH"),
    "root": Format("root.read", "ROOT", ".root", rb"root\0"),
    "tdms": Format("tdms.read", "TDMS", ".tdms", rb"TDSm"),
    "matlab": Format("matlab.read", "a MATLAB file", ".mat", rb"MATLAB [57]"),
    "parquet": Format("parquet.read", "Parquet", ".parquet .pq", rb"PAR1"),
    "wav": Format("binary.read_wav", "WAV", ".wav", rb"(?:RIFF|RIFX|RF64)....WAVE"),
    "sac": Format("seismic.read_sac", "SAC", ".sac"),
    "mseed": Format("seismic.read_mseed", "miniSEED", ".mseed .miniseed .msd .ms .seed", rb"\d{6}[DRQM].{20,40}\0"),
    "raw": Format("binary.read_raw", "raw binary", ".bin .raw"),
    "text": Format("text.read", "a text table", ".csv .tsv .txt .lvm .asc"),
}
# These are the first bytes of sound files that no reader here takes.
OTHER_KINDS = {
    rb"CDF[\x01\x02\x05]": "a classic netCDF file (nccopy -k nc4 makes netCDF-4 of it)",
    rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(?:\[Content_Types|_rels/|docProps/|xl/|mimetype)": "a spreadsheet",
    rb"fLaC|OggS|ID3[\x02-\x04]|FORM....AIF|caff\0|\.snd\0|RIFF....(?!WAVE)": "a media file other than WAV",
    rb'\{\s*"(?:frameperiod|File ?Format)': "an LJH 3 or OFF file",
    rb"MS\x03": "a miniSEED 3 file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"SIMPLE  =": "a FITS file",
    rb"IGWD": "a file of gravitational-wave frames",
    rb"SQLite format 3": "an SQLite database",
    rb"0 {7}.{160}\d\d\.\d\d\.\d\d|\xffBIOSEMI": "an EDF or BDF file",
    rb"\x80[\x02-\x05][\x95}\]c(]": "a Python pickle",
}
PACKED = re.compile(r"(?i)\.(gz|bz2|xz)$")
# The DAQ that writes LJH files puts these beside them. They hold no samples.
_DAQ_SIDE_FILE = re.compile(r"_(?:experiment_state\.txt|data_drop\.txt|external_trigger\.(?:bin|hdf5))$")
Paths = PathLike | Sequence[PathLike]


def listed_paths(paths: Paths) -> list[Path]:
    """Return one path or several as a list."""
    return [Path(path).expanduser() for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


def expand(paths: Paths) -> list[Path]:
    """Return the files that some names, folders and globs stand for, each once."""
    extensions = {extension for own in FORMATS.values() for extension in own.extensions.split()}
    files: list[Path] = []
    for path in listed_paths(paths):
        if path.is_dir():
            found = [own for own in path.glob("[!.]*") if Path(PACKED.sub("", own.name)).suffix.lower() in extensions]
            found = [own for own in found if not ledger_of(own).exists()]
        else:
            # A name that exists is taken as it is, even if it has brackets.
            found = [path] if path.exists() else [Path(match) for match in glob.glob(str(path), recursive=True)]
            found = found or [Path(match) for match in glob.glob(str(path).replace("[", "[[]"))]
        if not (found := [file for file in found if file.is_file()]):
            nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            mend = suggestion(path.name, set(nearby) - {path.name}) or " Check the path."
            raise InputError(f"{path} does not exist or matches no file.{mend}")
        files += sorted(sorted(found), key=_natural_order)
    if not files:
        raise InputError("No file was given. Name one with data.path.")
    files = [file for file in files if not _DAQ_SIDE_FILE.search(file.name)] or files
    return list({file.resolve(): file for file in files}.values())


def _natural_order(path: Path) -> list[Any]:
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path.with_suffix(""))))
    ]


def _format_of(path: Path, options: ReadOptions) -> Format:
    if options.format:
        one_of("data.format", options.format, FORMATS)
        return FORMATS[options.format]
    with reading(path, "a recording"), path.open("rb") as file:
        head = file.read(256)
    if not head:
        raise InputError(f"{path} is empty. Check the file, or copy it again.")
    by_extension = next((own for own in FORMATS.values() if path.suffix.lower() in own.extensions.split()), None)
    for start, kind in OTHER_KINDS.items():
        if re.match(start, head, re.S) and not options.dtype:
            raise InputError(f"{path} is {kind}, which torchdenoise does not read. Save it as HDF5, NPZ or CSV.")
    by_content = next((own for own in FORMATS.values() if own.start and re.match(own.start, head, re.S)), None)
    return by_content or by_extension or FORMATS["raw" if options.dtype else "text"]


def read_file(path: Path, options: ReadOptions) -> Contents:
    """Return the channels of a file, and what else it holds."""
    found = _format_of(path, options)
    module, function = found.reader.split(".")
    read = getattr(importlib.import_module(f"torchdenoise.io.readers.{module}"), function)
    with reading(path, found.title):
        contents = channels_from(read(path, options), str(path), options)
    # A lone array without a name is called after its file.
    stem = Path(PACKED.sub("", path.name)).stem
    return [item if item.name else replace(item, name=stem) for item in contents]
