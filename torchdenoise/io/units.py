"""The one place where units are compared, or become seconds or hertz. Pint knows the units; the spellings are here."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from torchdenoise.errors import InputError
from torchdenoise.io.text_cells import date_seconds, number

# How units are written at the end of a name, where their case is lost: ``dt_ns``, ``samplingFrequencyHz``.
TIME_SUFFIXES = "s|secs?|seconds?|[munp]s|[mun]sec|mus|(?:milli|micro|nano)(?:s|seconds)|mins?|minutes|h|hours|days"
RATE_SUFFIXES = "[kmg]?(?:hz|sps)"
# Pint puts any prefix on any unit, so in lower case it would read mA as a thousandth of a year and mH as one of an
# hour. "fs" is left out because it is far more often the name of a rate.
_TIME_UNIT = re.compile(
    r"[munpk](?:s|secs?)|(?:milli|micro|nano|pico)sec(?:ond)?s?|min(?:utes?)?|h|hr|d|(?:hour|day|week|year)s?|yr"
)
_SAMPLES = r"(?i:sps|(?:s|sa|sam?p|smp|samples?|pts|points|scans)\s*(?:/|per)\s*s(?:ec(?:ond)?)?)"
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d(?:[\d.,'’]|\s(?=\d{3}\b))*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(?:/\s*(\d+)\b)?(.*)", re.S
)


class NotUnderstood(Exception):
    """Says why, in words that can go into a question to the user."""


@dataclass(frozen=True)
class Quantity:
    """``rounding`` is the relative error that the last written digit allows."""

    value: float
    unit: str
    rounding: float


def quantity(written: float | str, decimal: str | None = None) -> Quantity:
    """A number with the unit that follows it. ``decimal`` is the file's decimal mark, if that is known."""
    if not isinstance(written, str):
        return Quantity(float(written), "", _rounding(f"{written:.12e}", padded=True))
    if not (match := _QUANTITY.fullmatch(unicodedata.normalize("NFKC", written))):
        raise NotUnderstood("it is no number")
    readings = {mark: value for mark in ".," if (value := number(match[1], mark)) is not None}
    if len(set(readings.values())) > 1:
        mark = "," if re.match("[-+]?0,", match[1]) else decimal or (None if "," in match[1] else ".")
        if mark is None:
            raise NotUnderstood("its comma could be a decimal mark or a thousands separator")
        readings = {mark: readings[mark]}
    if not readings or match[2] and not int(match[2]):
        raise NotUnderstood("it is no number")
    value = next(iter(readings.values())) / int(match[2] or 1)
    return Quantity(value, match[3].strip(), 0.0 if match[2] else _rounding(match[1], padded=False))


def _rounding(text: str, padded: bool) -> float:
    digits = re.sub(r"\D", "", re.split("[eE]", text)[0]).lstrip("0")
    return 0.5 / int((digits.rstrip("0") if padded else digits) or 1)


def seconds_in(unit: str) -> float:
    """Return how many seconds one ``unit`` is."""
    text = _bare(unit).lower()
    text = {"mus": "us", "millis": "ms", "micros": "us", "nanos": "ns", "mins": "min", "hrs": "hr"}.get(text, text)
    if text in ("s", "sec", "secs", "second", "seconds"):
        return 1.0
    if not _TIME_UNIT.fullmatch(text):
        raise NotUnderstood(f"{unit!r} is not understood as a unit of time")
    return _converted(re.sub(r"secs?$", "second" if len(text) > len("msecs") else "s", text), "second", unit)


def hertz_in(unit: str) -> float:
    """How many hertz one ``unit`` is. Samples per second count as hertz."""
    text = _bare(unit)
    if match := re.fullmatch(rf"([kKmMGg]?|(?i:kilo|mega|giga))\s*(?:(?i:hz|hertz)|{_SAMPLES})|([kKMG])", text):
        prefix = match[1] or match[2] or ""
        if prefix == "m" and text != "mHz":
            raise NotUnderstood(f"in {unit!r} the m could be milli or mega")
        text = {"K": "kHz", "g": "GHz"}.get(prefix, f"{prefix.lower()}hertz" if len(prefix) > 1 else f"{prefix}Hz")
    return (
        1.0
        if text == "Hz"
        else _converted(re.sub(r"(?i)^(?:samples?)?\s*(?:/|per )\s*", "1/", text).replace("s-1", "s^-1"), "hertz", unit)
    )


def time_scale(unit: str) -> tuple[float, float]:
    """Seconds per ``unit``, and the POSIX time of its zero, as in ``days since 2024-01-01``."""
    step, since, epoch = unit.partition(" since ")
    zero = date_seconds(epoch) if since and epoch.strip().lower() not in ("epoch", "start") else 0.0
    if zero is None:
        raise NotUnderstood(f"{epoch!r} is not understood as a date")
    return seconds_in(step), zero


def is_time_unit(unit: str) -> bool:
    try:
        # Siemens, henry and the like would pass once their case is dropped.
        return unit.strip() not in ("", "H", "D") and bool(time_scale(unit))
    except NotUnderstood:
        return False


def is_surely_time_unit(unit: str) -> bool:
    """Return whether a unit can only be one of time. The mS of some instruments is also a conductance."""
    return is_time_unit(unit) and not re.fullmatch("[munpk]?S", _bare(unit))


def distinct_units(units: Iterable[str]) -> list[str]:
    """Return the units that are stated, each once. Two spellings of one unit, such as V and Volts, count as one."""
    stated = list(dict.fromkeys(unit for unit in units if _bare(unit)))
    if len(stated) < 2:
        return stated
    first_spellings: dict[str, str] = {}
    for unit in stated:
        first_spellings.setdefault(_full_name(unit), unit)
    return list(first_spellings.values())


def _full_name(unit: str) -> str:
    """Return Pint's name for a unit, such as "millivolt", or its own spelling if Pint has none."""
    text = _bare(unit)
    if re.fullmatch("[A-Z][a-z]{3,}|[A-Z]{4,}", text):
        # Case matters in a symbol such as mV, but not in a word such as Volts.
        text = text.lower()
    registry = _registry()
    try:
        return str(registry.get_name(text))
    except (TypeError, AttributeError, ValueError):
        return text


def _bare(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("−", "-").strip(" \t[]().")


def _converted(text: str, base: str, written: str) -> float:
    # Pint evaluates expressions, so only a name, its inverse or a ratio of two gets that far.
    if re.fullmatch(r"(1/)?[A-Za-z]{1,20}(\^-1)?", text):
        registry = _registry()
        try:
            factor = float(registry.Quantity(1.0, text).to(base).magnitude)
        except (TypeError, AttributeError, ValueError):
            factor = math.nan
        # Angles count as pure numbers there, so rpm would pass as a frequency.
        if factor > 0 and not text.startswith(("rp", "rev")):
            return float(f"{factor:.15g}")
    raise NotUnderstood(f"{written!r} is not understood as a unit of {'time' if base == 'second' else 'rate'}")


@cache
def _registry() -> Any:
    """Loading takes half a second, which files in seconds and hertz are spared."""
    try:
        import pint

        return pint.UnitRegistry()
    except Exception as error:
        raise InputError(
            f"Units are read with Pint, which fails to load ({type(error).__name__}: {error}). "
            "Run: pip install --upgrade pint"
        ) from error
