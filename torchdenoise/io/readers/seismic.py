"""miniSEED and SAC. A channel is named by its code, such as BHZ, or by its full id where stations share one."""

import warnings
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.lazy import by_rows, mapped
from torchdenoise.io.readers.extras import SHARED_POSITION, require
from torchdenoise.io.safely import reading
from torchdenoise.limits import check_loaded_size

SAC_HEADER_BYTES = 632


def _traces(path: Path, kind: str, headers_only: bool) -> Any:
    obspy = require("obspy", "seismic", "obspy", f"Reading {path}")
    # Given a name, ObsPy would expand it and fetch URLs; without a format, it would try to unpickle.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(end of file|Last record|not a valid|Not a SEED|integrity check)")
        return obspy.read(file, format=kind, headonly=headers_only, check_compression=False)


def _channel(trace: Any, data: Any, path: Path) -> Channel:
    stats = trace.stats
    name = trace.id if trace.id.strip(".") else path.stem
    return Channel(name, data, float(stats.sampling_rate), stats.starttime.timestamp, alias=stats.channel or None)


def read_sac(path: Path, options: ReadOptions) -> list[Channel]:
    trace = _traces(path, "SAC", headers_only=True)[0]
    # The header version, word 76, is a small number in the file's byte order.
    order = "<" if 0 < np.fromfile(path, "<i4", 77)[76] < 20 else ">"
    return [_channel(trace, mapped(path, f"{order}f4", (int(trace.stats.sac.npts),), SAC_HEADER_BYTES), path)]


def read_mseed(path: Path, options: ReadOptions) -> list[Channel]:
    traces = _traces(path, "MSEED", headers_only=True)
    if path.stat().st_size % min(trace.stats.mseed.record_length for trace in traces):
        raise InputError(f"{path} is truncated: its last record is incomplete. Copy it again.")
    check_loaded_size(str(path), 8 * sum(trace.stats.npts for trace in traces), "Split it into days.")
    return [
        _channel(trace, by_rows((trace.stats.npts,), np.float64, partial(_read, path, index)), path)
        for index, trace in enumerate(traces)
        if trace.stats.sampling_rate > 0
    ]


@lru_cache(maxsize=16)
def _decoded(path: Path, _modified: int) -> list[np.ndarray]:
    return [trace.data for trace in _traces(path, "MSEED", headers_only=False)]


def _read(path: Path, index: int, start: int, stop: int) -> np.ndarray:
    with SHARED_POSITION, reading(path, "miniSEED"):
        return _decoded(path.absolute(), path.stat().st_mtime_ns)[index][start:stop].astype(float)
