"""The many names under which files keep a rate, a start and a unit."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import numpy as np

from torchdenoise.io.text_cells import date_seconds
from torchdenoise.io.units import (
    RATE_SUFFIXES,
    TIME_SUFFIXES,
    NotUnderstood,
    hertz_in,
    is_time_unit,
    quantity,
    seconds_in,
    time_scale,
)

# Cleaned and simulated files keep their own records under this name, which is never read as a channel.
OWN_RECORD = "torchdenoise"

RATE_KEYS = ["fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "samplefreq", "samplingfreq"]
RATE_KEYS += ["srate", "sfreq", "fsample", "fsamp", "samplespersecond", "startingtimerate", "sr", "rate"]
PERIOD_KEYS = ["dt", "deltat", "deltax", "xspacing", "timestep", "sampleperiod", "samplingperiod", "sampleinterval"]
PERIOD_KEYS += ["samplinginterval", "wfincrement", "xincrement", "xinc", "tinc", "tinterval"]
PERIOD_KEYS += ["delta", "dx", "timebase", "period", "increment", "spacing"]
# These also name other things, such as an event rate or a pulser's period, so any other statement outranks them.
VAGUE_KEYS = {"sr", "rate", "delta", "dx", "timebase", "period", "increment", "spacing"}
START_KEYS = [
    "xorg",
    "xorigin",
    "start",
    "starttime",
    "startingtime",
    "t0",
    "tstart",
    "gpsstart",
    "xstart",
    "x0",
    "epoch",
]
UNIT_KEYS = ["unit", "units", "unitstring", "yunits", "niunitdescription"]
COLUMN_KEYS = ["channels", "channelnames", "columns", "columnnames", "names", "labels"]
AXIS_UNIT_KEYS = ["timeunit", "timeunits", "xunit", "xunits", "horizontalunits", "wfxunitstring"]
PRETRIGGER_KEY = re.compile(
    r"(?:n|nb|num)?(?:samples)?(?:pretrig(?:ger)?|presamples)(?:length|len|time)?"
    rf"(?:(?:in)?(?P<unit>{TIME_SUFFIXES})|samples|points|bins)?"
)
# Rates that are written to few digits may differ by this much and still mean the same.
MOST_ROUNDING = 0.02
NO_TIME = "is not understood as a time"


@dataclass(frozen=True)
class Metadata:
    """What a file states about one array. The sources and ``doubt`` are those of a ``Channel``.

    Attributes:
        rounding: The relative error that the written digits allow in ``fs``.
        vague: Whether the key of ``fs`` could mean something else.
        time_unit: The unit that the file gives for its times at large.
        rival: A vague statement that lost, although it stands nearer to the array.
        pretrigger: The samples of a record that come before its trigger.
    """

    fs: float | None = None
    start: float | None = None
    unit: str = ""
    rate_source: str = ""
    start_source: str = ""
    doubt: str = ""
    rounding: float = 0.0
    vague: bool = False
    time_unit: str = ""
    rival: Metadata | None = None
    pretrigger: int | None = None


@dataclass(frozen=True)
class _Statement:
    """``name`` is the known key that ``key`` spells. ``unit`` is from the key, or from an entry beside it."""

    name: str
    key: str
    value: Any
    unit: str

    def __str__(self) -> str:
        is_apart = self.unit and folded(self.unit) not in folded(self.key)
        return f"{self.key}={f'{self.value:.12g}' if isinstance(self.value, float) else self.value}" + (
            f" {self.unit}" if is_apart else ""
        )


def folded(key: str) -> str:
    return re.sub(r"[^a-z0-9]", "", key.replace("µ", "u").replace("μ", "u").lower())


def plain(value: Any) -> Any:
    """A one-element array or bytes as the Python value that it holds."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.astype("datetime64[us]").item() if value.dtype.kind == "M" else value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def name_and_unit(label: str) -> tuple[str, str]:
    """Splits ``time (ms)``, ``time [ms]`` and ``time/ms``."""
    match = re.fullmatch(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|/\s*(.+?))\s*[:=]?\s*", label, re.S)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (label, "")


@lru_cache(maxsize=4096)
def _known_key(key: str) -> tuple[str, str] | None:
    """The known key that this one spells, and the unit in it."""
    stem, unit = name_and_unit(key)
    for keys, suffixes in ((RATE_KEYS, RATE_SUFFIXES), (PERIOD_KEYS + START_KEYS, TIME_SUFFIXES)):
        if match := re.fullmatch(f"({'|'.join(keys)})(?:(?:in)?({suffixes}))?", folded(stem)):
            suffix = match[2] or ""
            return match[1], unit or (suffix.upper() if keys is RATE_KEYS else suffix)
    return None


def _statements(scope: Mapping[str, Any], keys: list[str]) -> Iterator[_Statement]:
    """In the order of ``keys``."""
    known = [(*found, str(key)) for key in scope if (found := _known_key(str(key))) and found[0] in keys]
    texts = {folded(str(k)): v for k in scope if known and isinstance(v := plain(scope[k]), str)}
    for name, unit, key in sorted(known, key=lambda entry: keys.index(entry[0])):
        value = plain(scope[key])
        if isinstance(value, datetime) or isinstance(value, int | float | str) and not isinstance(value, bool):
            beside = [folded(key) + "unit", folded(key) + "units", *AXIS_UNIT_KEYS * (name not in RATE_KEYS)]
            yield _Statement(name, key, value, unit or next((texts[k] for k in beside if texts.get(k)), ""))


def _rate_in(statement: _Statement, decimal: str | None) -> Metadata | None:
    """None for what states no rate at all, such as a word or zero."""
    value, vague = statement.value, statement.name in VAGUE_KEYS
    if isinstance(value, datetime) or not (re.search(r"\d", value) if isinstance(value, str) else math.isfinite(value)):
        return None
    try:
        written = quantity(value, decimal)
        if not 0 < written.value < math.inf:
            return None
        unit, doubt = written.unit or statement.unit, ""
        if statement.name in RATE_KEYS and (_is_rate_unit(unit) or not is_time_unit(unit)):
            fs = float(f"{written.value * hertz_in(unit or 'Hz'):.15g}")
        else:
            fs = rate_of_period(written.value * seconds_in(unit or "s"), written.rounding)
            if not unit and written.value >= 1:
                doubt = f"{statement} has no unit and was taken as seconds"
            elif folded(statement.key) == "timebase":
                doubt = f"{statement} was taken as the time between samples, not that of a scope's division"
    except NotUnderstood as reason:
        return Metadata(doubt=f"{statement} was not taken, as {reason}", vague=vague)
    return Metadata(fs, rate_source=str(statement), doubt=doubt, rounding=written.rounding, vague=vague)


def _is_rate_unit(unit: str) -> bool:
    return not unit or bool(re.search(r"(?i)hz|sps|/", unit))


def agree(first: Metadata, second: Metadata) -> bool:
    """Whether two stated rates are the same, as far as their digits tell."""
    assert first.fs and second.fs
    return abs(first.fs / second.fs - 1) <= 1e-6 + min(MOST_ROUNDING, max(first.rounding, second.rounding))


def _settled(rates: list[Metadata]) -> Metadata:
    """One rate from the statements of one scope."""
    best, *others = [rate for rate in rates if rate.fs] or rates[:1]
    for other in others:
        assert other.fs
        # Beside a rate, a period without a unit is often in milli-, micro- or nanoseconds.
        rescaled = (replace(other, fs=other.fs * 1000**power) for power in range(4))
        if not any(agree(best, reading) for reading in rescaled):
            return Metadata(doubt=f"{best.rate_source} and {other.rate_source} disagree", vague=best.vague)
    return best


def _rate(scopes: tuple[Mapping[str, Any], ...], decimal: str | None) -> Metadata:
    nearest_vague = None
    for scope in scopes:
        rates = [rate for s in _statements(scope, RATE_KEYS + PERIOD_KEYS) if (rate := _rate_in(s, decimal))]
        if clear := [rate for rate in rates if not rate.vague]:
            rate = _settled(clear)
            differs = nearest_vague and nearest_vague.fs and rate.fs and not agree(rate, nearest_vague)
            return replace(rate, rival=nearest_vague) if differs else rate
        nearest_vague = nearest_vague or (_settled(rates) if rates else None)
    return nearest_vague or Metadata()


def as_seconds(value: Any, unit: str = "") -> float | None:
    """A number or a date as seconds. Dates without a zone are UTC."""
    value = plain(value)
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    if isinstance(value, str) and not re.fullmatch(r"[\d.]+", value) and (date := date_seconds(value)) is not None:
        return date
    if not isinstance(value, int | float | str) or not isinstance(value, str) and not math.isfinite(value):
        return None
    written = quantity(value)
    if not unit and (digits := re.fullmatch(r"((?:19|20)\d{6})(\d{6})", f"{written.value:.0f}")):
        return date_seconds(f"{digits[1]}T{digits[2]}")
    if unit := written.unit or unit:
        scale, zero = time_scale(unit)
        return zero + in_seconds(written.value, scale)
    return in_seconds(written.value, posix_scale(written.value) or 1.0)


def in_seconds(value: Any, scale: float) -> Any:
    """Dividing by 1e9 is exact where multiplying by 1e-9 is not."""
    return value * scale if scale >= 1 else value / round(1 / scale)


def posix_scale(value: float) -> float | None:
    """The unit in which a bare number is a date between 1973 and 2286."""
    return next((scale for scale in (1.0, 1e-3, 1e-6, 1e-9) if 1e8 < value * scale < 1e10), None)


def _start(scopes: tuple[Mapping[str, Any], ...]) -> tuple[float | None, str]:
    for statement in (statement for scope in scopes for statement in _statements(scope, START_KEYS)):
        if isinstance(statement.value, str) and not re.search(r"\d", statement.value):
            continue
        try:
            if (start := as_seconds(statement.value, statement.unit)) is not None:
                return start, str(statement)
        except NotUnderstood:
            return None, f"{statement} {NO_TIME}"
    return None, ""


def _pretrigger(scopes: tuple[Mapping[str, Any], ...], fs: float | None) -> int | None:
    """A whole number counts samples, unless its key or its value has a unit of time."""
    for key, value in ((str(key), plain(value)) for scope in scopes for key, value in scope.items()):
        stem, inside = name_and_unit(key)
        if not (match := PRETRIGGER_KEY.fullmatch(folded(stem))) or not isinstance(value, int | float | str):
            continue
        with suppress(NotUnderstood, ValueError, OverflowError):
            written = quantity(value)
            unit = written.unit or match["unit"] or inside
            if fs and is_time_unit(unit):
                return round(written.value * seconds_in(unit) * fs)
            if unit.lower() in ("", "samples") and written.value.is_integer() and written.value > 1:
                return int(written.value)
    return None


def _text_under(keys: list[str], scopes: tuple[Mapping[str, Any], ...]) -> str:
    for scope in scopes:
        texts = {folded(str(key)): text for key in scope if isinstance(text := plain(scope[key]), str) and text}
        if found := next((texts[key] for key in keys if key in texts), None):
            return found
    return ""


def metadata_of(*scopes: Mapping[str, Any], decimal: str | None = None) -> Metadata:
    """From attributes in any case and spelling. The scopes go from the array outwards, and the nearest counts."""
    rate, (start, source) = _rate(scopes, decimal), _start(scopes)
    for key, value in ((key, plain(value)) for scope in scopes for key, value in scope.items()):
        if (
            rate.fs
            and re.match("decimat|downsampl", folded(str(key)))
            and re.fullmatch(r"(?:[2-9]|[1-9]\d+)(?:\.0)?", str(value))
        ):
            rate = replace(rate, doubt=rate.doubt or f"{rate.rate_source} may be the rate before {key}={value}")
    described = name_and_unit(_text_under(["longname"], scopes[:1]))[1]
    unit, time_unit = _text_under(UNIT_KEYS, scopes) or described, _text_under(AXIS_UNIT_KEYS, scopes)
    pretrigger = _pretrigger(scopes, rate.fs)
    return replace(rate, start=start, start_source=source, unit=unit, time_unit=time_unit, pretrigger=pretrigger)


def settings_of(name: str, scope: Mapping[str, Any]) -> dict[str, Any]:
    """What a scope says about one array by its name, as in ``fs_acc``, ``accFs`` or ``t_units``."""
    own = re.escape(name.strip())
    matches = ((re.fullmatch(f"(?i){own}[_ .]?(.+)|(.+?)[_ .]?{own}", str(key)), key) for key in scope if name)
    rests = {match[1] or match[2]: key for match, key in matches if match and not _known_key(str(key))}
    return {rest: scope[key] for rest, key in rests.items() if _known_key(rest) or "unit" in rest.lower()}


def rate_of_period(period: float, rounding: float) -> float:
    """0.001953 s is 512 Hz cut short, but 0.003 s is just that."""
    whole = round(1 / period)
    is_usual = whole > 0 and (3 * 10**30) % whole == 0
    if is_usual and rounding < 1e-3 and abs(whole * period - 1) <= rounding:
        return float(whole)
    # A period is often stored in single precision.
    return tidy_rate(1 / period, 1e-7)


def tidy_rate(fs: float, precision: float) -> float:
    """A whole number of Hz, or else a round period, where the file's precision cannot tell them apart."""
    rounds = float(f"{fs:.4g}"), 1 / float(f"{1 / fs:.4g}")
    # From a megahertz up, whole numbers lie too close together to mean anything.
    for tidy in (*rounds, float(round(fs))) if precision * fs > 0.05 and fs > 1e5 else (float(round(fs)), *rounds):
        if tidy and abs(tidy - fs) <= precision * fs:
            return float(round(tidy)) if abs(tidy - round(tidy)) < 1e-12 * tidy else tidy
    return fs


def own_record(text: Any) -> dict[str, Any]:
    """The record that this package stores with its files, or nothing."""
    try:
        record = json.loads(str(plain(text)))
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
