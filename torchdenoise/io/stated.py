"""What a file's attributes, settings or title lines state about an array: its rate, its start and its unit."""

from __future__ import annotations

import json
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torchdenoise.io import units
from torchdenoise.io.cells import date_seconds, number
from torchdenoise.io.options import ReadOptions

Scope = Mapping[str, Any]
# These are fields of an ``Entry``, by name.
Facts = dict[str, Any]
# Cleaned and simulated files keep their own record under this name, which is never read as a channel.
OWN_RECORD = "torchdenoise"
NO_TIME = "is not understood as a time"
# These are the keys for each thing that a file may state, without their case and their punctuation.
KEYS = {
    "rate": "fs|sampl(?:e|ing)(?:rate|freq(?:uency)?)|samplespersecond|srate|sfreq|fsamp(?:le)?",
    "period": "dt|deltat|timestep|sampl(?:e|ing)(?:period|interval)",
    # Oscilloscopes, LabVIEW and gravitational-wave files have names of their own for the period and the start.
    "axis step": "xinc(?:rement)?|tinc|tinterval|(?:wf)?increment|x?spacing|deltax|dx",
    "axis origin": "xorg|xorigin|xstart|x0",
    "unclear": "rate|sr|period|timebase|delta",
    "start": "start(?:ing)?(?:time)?|t0|tstart|gpsstart|epoch",
    "pretrigger": "(?:n|nb|num)?(?:samples)?(?:pretrig(?:ger)?|presamples)(?:length|len|time|samples|points)?",
    "unit": "units?|unitstring|yunits|verticalunits|niunitdescription",
    "time unit": "timeunits?|xunits?|horizontalunits|wfxunitstring",
    "columns": "channels|channelnames|columns|columnnames|names|labels",
}
_QUANTITY = re.compile(r"([-+]?[\d.,](?:[\d.,']| (?=\d{3}\b))*(?:[eE][-+]?\d+)?)(?: ?/ ?([1-9]\d*)\b)?(.*?)( \(.*\))?")
# Two rates that differ by less than this share are the rounded and the true value of the same one.
NOMINAL = 0.02
# A period with so many digits, such as 0.001953 s, may be that of a usual rate cut short. 0.003 s is just that.
FEWEST_DIGITS_CUT = 4


def folded(key: str) -> str:
    """Return a name without its letter case and its punctuation."""
    return re.sub(r"[^a-z0-9]", "", key.replace("µ", "u").replace("μ", "u").lower())


def plain(value: Any) -> Any:
    """Return bytes, or an array with one element, as the number or the text that it holds."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = str(np.ravel(value)[0]) if value.dtype.kind == "M" else value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def name_and_unit(label: str) -> tuple[str, str]:
    """Split ``time (ms)``, ``time [ms]`` or ``time/ms``."""
    match = re.fullmatch(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|/\s*(.+?))\s*[:=]?\s*", label, re.S)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (label, "")


def json_in(text: Any) -> dict[str, Any]:
    """Return the JSON object in a text, or an empty one."""
    try:
        found = json.loads(str(plain(text)))
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


@lru_cache(maxsize=2**16)
def meaning_of(key: str) -> tuple[str, str] | None:
    """Return which of the ``KEYS`` this one is, and the unit in it."""
    stem, unit = name_and_unit(key)
    for meaning, names in KEYS.items():
        if match := re.fullmatch(f"(?:{names})(?:(?:in)?({units.TIME_SUFFIXES}|[kmg]?(?:hz|sps)))?", folded(stem)):
            return meaning, unit or (match[1] or "").upper()
    return None


class _Statement(NamedTuple):
    key: str
    text: str
    unit: str
    decimal: str | None

    def __str__(self) -> str:
        return f"{self.key}={self.text.removesuffix('.0')}"

    def quantity(self) -> tuple[float, str]:
        """Return the number and its unit. The number is NaN if it is none, or if its comma could mean two things."""
        match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", self.text))
        if not match:
            return math.nan, self.unit
        readings = {mark: value for mark in ".," if (value := number(match[1], mark)) is not None}
        mark = next(iter(readings)) if len(readings) == 1 else self.decimal or ("" if "," in match[1] else ".")
        return readings.get(mark, math.nan) / int(match[2] or 1), match[3].strip() or self.unit


def _statements(scope: Scope, decimal: str | None) -> dict[str, list[_Statement]]:
    """Return a scope's single numbers and texts by their meaning. A unit may stand beside one, as ``dt_units``."""
    found = defaultdict(list)
    for key, value in scope.items():
        if (meaning := meaning_of(key)) and isinstance(value := plain(value), int | float | str):
            beside = (plain(scope[own]) for own in scope if folded(own).rstrip("s") == f"{folded(key)}unit")
            unit = meaning[1] or str(next(beside, ""))
            mark = decimal if isinstance(value, str) else "."
            found[meaning[0]].append(_Statement(key, str(value).strip(), unit, mark))
    if found["time unit"]:
        for time in ("period", "axis step", "axis origin", "start"):
            found[time] = [own._replace(unit=own.unit or found["time unit"][0].text) for own in found[time]]
    return found


def _rate_of(statement: _Statement, is_period: bool) -> Facts:
    value, unit = statement.quantity()
    hertz = None if is_period else units.hertz_in(unit or "Hz")
    # A period of 1 or more without a unit is as often in milliseconds or nanoseconds.
    seconds = 1.0 if not unit and value < 1 else units.seconds_in(unit)
    if not 0 < value < math.inf or not (hertz or seconds):
        has_comma = re.search(r"\d,\d", statement.text)
        cause = "has a comma that could mean two things" if has_comma else "is not understood, or could mean two things"
        return {"doubt": f"{statement} {cause}"}
    if hertz:
        return {"fs": float(f"{value * hertz:.15g}"), "rate_source": str(statement)}
    period = value * (seconds or 1)
    digits = f"{value:.15e}".partition("e")[0].replace(".", "").rstrip("0")
    usual = units.usual_rates(period, 0.5 / int(digits)) if len(digits) >= FEWEST_DIGITS_CUT else []
    return {
        "fs": usual[0] if usual else units.tidy_rate(1 / period, units.SINGLE_PRECISION),
        "rate_source": str(statement),
    }


def _rate(scopes: list[dict[str, list[_Statement]]]) -> Facts:
    """Return the nearest rate. A key that may mean something else is not taken, but leaves a doubt if nearer."""
    doubt: Facts = {}
    for scope in scopes:
        given = scope["rate"] + scope["period"] or scope["axis step"]
        # A word, a zero or NaN is what programs write for a rate that they do not know.
        rates = [_rate_of(own, own not in scope["rate"]) for own in given if re.search("[1-9]", own.text)]
        understood = [rate for rate in rates if "fs" in rate]
        for other in understood[1:]:
            if abs(other["fs"] / understood[0]["fs"] - 1) > NOMINAL:
                return {"doubt": f"{understood[0]['rate_source']} and {other['rate_source']} disagree"}
        if rates:
            return doubt | (understood or rates)[0]
        for own in scope["unclear"]:
            doubt.setdefault("doubt", f"{own} may or may not be about the samples")
    return doubt


def _start(statements: list[_Statement], day_first: bool | None) -> Facts:
    for statement in (own for own in statements if re.search(r"\d", own.text)):
        value, unit = statement.quantity()
        scale = units.seconds_in(unit) if unit else units.date_unit(value) or 1.0
        is_number = math.isfinite(value) and not re.fullmatch(r"20\d{12}", statement.text)
        start = units.in_seconds(value, scale) if scale and is_number else date_seconds(statement.text, day_first)
        return {"start": start, "start_source": f"{statement} {NO_TIME}" if start is None else str(statement)}
    return {}


def _pretrigger(statements: list[_Statement], fs: float | None) -> int | None:
    for value, unit in (own.quantity() for own in statements):
        if fs and (seconds := units.seconds_in(unit)) and math.isfinite(value):
            return round(value * seconds * fs)
        if unit.lower() in ("", "samples") and value.is_integer() and value > 1:
            return int(value)
    return None


def _columns(scopes: tuple[Scope, ...]) -> list[str] | None:
    for key, value in (item for scope in scopes for item in scope.items()):
        if meaning_of(key) == ("columns", "") and np.asarray(value).dtype.kind in "SUO":
            names = [str(plain(name)) for name in np.ravel(value)]
            return [name.strip() for name in (names[0].split(",") if len(names) == 1 else names)]
    return None


def stated(options: ReadOptions, *scopes: Scope) -> Facts:
    """Return what some settings say of an array. The scopes go from the array outwards, and the nearest counts."""
    parsed = [_statements(scope, options.decimal) for scope in scopes]

    def said(*meanings: str) -> list[_Statement]:
        return [own for scope in parsed for meaning in meanings for own in scope[meaning] if own.text]

    rate = _rate(parsed)
    described = name_and_unit(str(plain(scopes[0].get("long_name", ""))))[1]
    return {
        **rate,
        **_start(said("axis origin", "start"), options.day_first),
        "unit": next((own.text for own in said("unit")), described),
        "time_unit": next((own.text for own in said("time unit")), ""),
        "pretrigger": _pretrigger(said("pretrigger"), rate.get("fs")),
        "columns": _columns(scopes),
    }


def about(name: str, scope: Scope) -> Scope:
    """Return what a scope says about one array by its name, as in ``fs_acc``, ``accFs`` or ``t_units``."""
    own = re.escape(name.strip())
    keys = [key for key in scope if name.strip().lower() in key.lower() and not meaning_of(key)]
    rests = {re.sub(f"(?i)^{own}|{own}$", "", key, count=1).strip("_ ."): key for key in keys}
    return {rest: scope[key] for rest, key in rests.items() if meaning_of(rest)}


def own_facts(record: Scope, name: str) -> Facts:
    """Return what the record of a cleaned or simulated file says of one channel."""
    if name not in record.get("channels", ()):
        return {}
    times = record.get("event_times")
    return {
        **{key: record["channels"][name][key] for key in ("fs", "start", "unit")},
        "rate_source": "the file's record",
        "layout": "events",
        "is_continuous": False,
        "is_clock": False,
        "pretrigger": record.get("pretrigger"),
        "event_times": np.array(times) if times else None,
    }
