"""miniSEED and SAC. A channel is named by its code, such as BHZ, or by its full id where stations share one."""

import re
import warnings
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import warn
from torchdenoise.io.channel import Channel, Contents, ReadOptions, Skipped
from torchdenoise.io.lazy import by_rows, mapped
from torchdenoise.io.metadata import tidy_rate
from torchdenoise.io.readers.extras import SHARED_POSITION, require
from torchdenoise.io.safely import reading, warn_of_cut
from torchdenoise.limits import check_loaded_size

SAC_HEADER_BYTES = 632
SMALLEST_RECORD = 128
SINGLE_PRECISION = 6e-8


def _traces(path: Path, kind: str, headers_only: bool) -> tuple[Any, str]:
    """With ObsPy's remarks."""
    obspy = require("obspy", "seismic", "obspy", f"Reading {path}")
    # Given a name, ObsPy would expand it and fetch URLs; without a format, it would try to unpickle.
    with path.open("rb") as file, warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        warnings.filterwarnings("error", ".*integrity check")
        traces = obspy.read(file, format=kind, headonly=headers_only, check_compression=False)
    return traces, " ".join(str(remark.message) for remark in remarks)


def _channel(trace: Any, data: Any, fs: float, path: Path) -> Channel:
    stats = trace.stats
    name, header = trace.id if trace.id.strip(".") else path.stem, "the header"
    start, alias = stats.starttime.timestamp, stats.channel or None
    return Channel(
        name, data, tidy_rate(fs, SINGLE_PRECISION), start, alias=alias, rate_source=header, start_source=header
    )


def read_sac(path: Path, options: ReadOptions) -> list[Channel]:
    trace = _traces(path, "SAC", headers_only=True)[0][0]
    # The header version, word 76, is a small number in the file's byte order.
    order = "<" if 0 < np.fromfile(path, "<i4", 77)[76] < 20 else ">"
    # ObsPy rounds the period to a microsecond, which makes 512 Hz into 512.03 Hz.
    period = float(np.fromfile(path, f"{order}f4", 1)[0])
    data = mapped(path, f"{order}f4", (int(trace.stats.sac.npts),), SAC_HEADER_BYTES)
    return [_channel(trace, data, tidy_rate(1 / period, 3 * SINGLE_PRECISION), path)]


def read_mseed(path: Path, options: ReadOptions) -> Contents:
    headers, remarks = _traces(path, "MSEED", headers_only=True)
    check_loaded_size(str(path), 8 * sum(trace.stats.npts for trace in headers), "Split it into days.")
    if path.stat().st_size % SMALLEST_RECORD or re.search("end of file|Last record", remarks):
        warn_of_cut(path, "record")
    elif re.search("not a valid|Not a SEED", remarks):
        warn(f"{path} has bytes that are no data records, and they were skipped. Any samples in them are now a gap.")
    contents: Contents = []
    # Headers alone are joined into other traces than the samples are, for example where the encoding changes.
    for index, trace in enumerate(_decoded(path.absolute(), path.stat().st_mtime_ns)):
        if trace.stats.sampling_rate <= 0 or trace.data.dtype.kind not in "iuf":
            contents.append(Skipped(trace.id, "is a log without a rate"))
        elif len(trace.data):
            data = by_rows((len(trace.data),), np.float64, partial(_read, path, index))
            contents.append(_channel(trace, data, float(trace.stats.sampling_rate), path))
    return contents


@lru_cache(maxsize=16)
def _decoded(path: Path, _modified: int) -> Any:
    return _traces(path, "MSEED", headers_only=False)[0]


def _read(path: Path, index: int, start: int, stop: int) -> np.ndarray:
    with SHARED_POSITION, reading(path, "miniSEED"):
        return _decoded(path.absolute(), path.stat().st_mtime_ns)[index].data[start:stop].astype(float)
