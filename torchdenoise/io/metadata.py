"""The many names under which files keep a rate, a start and a unit."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

# Cleaned and simulated files keep their own records under this name, which is never read as a channel.
OWN_RECORD = "torchdenoise"

RATE_KEYS = ["fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "samplefreq"]
RATE_KEYS += ["samplingfreq", "srate", "sfreq", "fsample", "fsamp", "sr", "rate", "samplespersecond"]
PERIOD_KEYS = ["dt", "deltat", "delta", "deltax", "dx", "xspacing", "timebase", "timestep", "period"]
PERIOD_KEYS += ["sampleperiod", "samplingperiod", "sampleinterval", "samplinginterval", "wfincrement"]
PERIOD_KEYS += ["increment", "xincrement", "tinterval"]
START_KEYS = ["start", "starttime", "t0", "tstart", "gpsstart", "xstart", "x0", "epoch"]
UNIT_KEYS = ["unit", "units", "unitstring", "yunits"]
PREFIXED = {
    "": 1.0,
    "hz": 1.0,
    "khz": 1e3,
    "mhz": 1e6,
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
}


@dataclass(frozen=True)
class Metadata:
    fs: float | None = None
    start: float | None = None
    unit: str = ""


def folded(key: str) -> str:
    return re.sub(r"[^a-z0-9]", "", key.replace("µ", "u").replace("μ", "u").lower())


def plain(value: Any) -> Any:
    """A one-element array or bytes as the Python value that it holds."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.astype("datetime64[us]").item() if value.dtype.kind == "M" else value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _quantity(entries: Mapping[str, Any], keys: list[str]) -> float | None:
    """The first of these keys with a positive value. A unit may follow the key or the number."""
    for key in keys:
        for suffix, factor in PREFIXED.items():
            value = plain(entries.get(key + suffix))
            if isinstance(value, str) and (match := re.fullmatch(r"\s*([-+\d.,eE]+)\s*(\S*)\s*", value)):
                try:
                    value = float(match[1].replace(",", ".")) * PREFIXED[folded(match[2])]
                except (ValueError, KeyError):
                    continue
            if isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < np.inf:
                return value * factor
    return None


def as_seconds(value: Any) -> float | None:
    """A number as it is, and a date as POSIX time. Dates without a zone are UTC."""
    value = plain(value)
    if isinstance(value, str):
        try:
            value = float(value) if re.fullmatch(r"[-+\d.eE]+", value) else datetime.fromisoformat(value.strip())
        except ValueError:
            return None
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return float(value) if isinstance(value, int | float) and np.isfinite(value) else None


def metadata_of(*scopes: Mapping[str, Any]) -> Metadata:
    """From attributes in any case and spelling. The first scope that has a value wins."""
    fs = start = unit = None
    for scope in scopes:
        entries = {folded(str(key)): value for key, value in scope.items()}
        period = _quantity(entries, PERIOD_KEYS)
        fs = fs or _quantity(entries, RATE_KEYS) or (period and tidy_rate(1 / period, 1e-7))
        starts = (as_seconds(entries[key]) for key in START_KEYS if key in entries)
        start = next(starts, None) if start is None else start
        unit = unit or next((text for key in UNIT_KEYS if isinstance(text := plain(entries.get(key)), str)), None)
    return Metadata(fs and float(fs), start, unit or "")


def tidy_rate(fs: float, precision: float) -> float:
    """A whole number of Hz, or else a round period, where the file's precision cannot tell them apart."""
    for tidy in (float(round(fs)), float(f"{fs:.4g}"), 1 / float(f"{1 / fs:.4g}")):
        if abs(tidy - fs) <= precision * fs:
            return tidy
    return fs


def own_record(text: Any) -> dict[str, Any]:
    """The record that this package stores with its files, or nothing."""
    try:
        record = json.loads(str(plain(text)))
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
