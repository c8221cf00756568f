"""miniSEED and SAC. A channel is named by its code, such as BHZ, or by its full id where stations share one."""

import re
import threading
import warnings
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.channel import Channel, Contents, Skipped
from torchdenoise.io.lazy import by_rows, mapped
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import reading, require, warn_of_cut
from torchdenoise.io.units import SINGLE_PRECISION, tidy_rate
from torchdenoise.limits import check_loaded_size

SAC_HEADER_BYTES, SMALLEST_RECORD = 632, 128
# ObsPy's decoder must not run in two threads at once.
_DECODER = threading.Lock()


def _traces(path: Path, kind: str, headers_only: bool) -> tuple[Any, str]:
    """Return a file's traces, and ObsPy's remarks about them."""
    obspy = require("obspy", "seismic", "obspy", f"Reading {path}")
    # Given a name, ObsPy would expand it and fetch URLs. Without a format, it would try to unpickle.
    with path.open("rb") as file, warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        warnings.filterwarnings("error", ".*integrity check")
        traces = obspy.read(file, format=kind, headonly=headers_only, check_compression=False)
    return traces, " ".join(str(remark.message) for remark in remarks)


def _channel(trace: Any, data: Any, fs: float, path: Path) -> Channel:
    return Channel(
        name=trace.id if trace.id.strip(".") else path.stem,
        data=data,
        fs=tidy_rate(fs, 1.5 * SINGLE_PRECISION),
        start=trace.stats.starttime.timestamp,
        alias=trace.stats.channel or None,
        rate_source="the header",
        start_source="the header",
    )


def read_sac(path: Path, options: ReadOptions) -> Contents:
    """Return the one trace of a SAC file."""
    trace = _traces(path, "SAC", headers_only=True)[0][0]
    if trace.stats.sac.get("leven", 1) == 0 or trace.stats.sac.get("iftype", 1) in (2, 3):
        raise InputError(f"{path} holds a spectrum or uneven samples. Save it as an evenly sampled time series.")
    # The header's version, word 76, is a small number in the file's byte order.
    order = "<" if 0 < np.fromfile(path, "<i4", 77)[76] < 20 else ">"
    # ObsPy rounds the period to a microsecond, which makes 512 Hz into 512.03 Hz.
    period = float(np.fromfile(path, f"{order}f4", 1)[0])
    data = mapped(path, f"{order}f4", (int(trace.stats.sac.npts),), SAC_HEADER_BYTES)
    return [_channel(trace, data, 1 / period, path)]


def read_mseed(path: Path, options: ReadOptions) -> Contents:
    """Return the traces of a miniSEED file."""
    headers, remarks = _traces(path, "MSEED", headers_only=True)
    check_loaded_size(str(path), 8 * sum(trace.stats.npts for trace in headers), "Split it into days.")
    if path.stat().st_size % SMALLEST_RECORD or re.search("end of file|Last record", remarks):
        warn_of_cut(path, "record")
    elif re.search("not a valid|Not a SEED", remarks):
        warn(
            Note(
                "entries-skipped",
                f"{path} has bytes that are no data records, and they were skipped. Any samples in them are now a gap.",
                file=str(path),
            )
        )
    contents: list[Channel | Skipped] = []
    # Headers alone are joined into other traces than the samples are, for example where the encoding changes.
    for index, trace in enumerate(_decoded(path.absolute(), path.stat().st_mtime_ns)):
        if trace.stats.sampling_rate <= 0 or trace.data.dtype.kind not in "iuf":
            contents.append(Skipped(trace.id, "is a log without a rate"))
        elif len(trace.data):
            data = by_rows((len(trace.data),), float, partial(_read, path.absolute(), index))
            contents.append(_channel(trace, data, float(trace.stats.sampling_rate), path))
    return contents


@lru_cache(maxsize=16)
def _decoded(path: Path, _modified: int) -> Any:
    return _traces(path, "MSEED", headers_only=False)[0]


def _read(path: Path, index: int, start: int, stop: int) -> np.ndarray:
    with _DECODER, reading(path, "miniSEED"):
        return _decoded(path, path.stat().st_mtime_ns)[index].data[start:stop].astype(float)
