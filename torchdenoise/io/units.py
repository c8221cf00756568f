"""Units, rates and dates as numbers. Pint converts the units of samples, and the spellings are here."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import cache, lru_cache
from typing import Any

# This is how a unit of time is written at the end of a name, as in ``dt_ns``.
TIME_SUFFIXES = "s|secs?|seconds?|[munp]s|[mun]sec|mus|(?:milli|micro|nano)(?:s|seconds)|mins?|minutes|h|hours|days"
_FRACTIONS = {"": 1.0, "m|milli": 1e-3, "u|mu|micro": 1e-6, "n|nano": 1e-9, "p|pico": 1e-12}
_SECONDS = {f"(?:{prefix})s(?:ec(?:ond)?s?)?": seconds for prefix, seconds in _FRACTIONS.items()}
_SECONDS |= {"min(?:ute)?s?": 60.0, "h|hrs?|hours?": 3600.0, "d|days?": 86400.0}
_PER_SECOND = r"hz|hertz|sps|s\^?-1|(?:1|s|sa|sam?p|samples?|pts|points|scans)?\s*(?:/|per)\s*s(?:ec(?:ond)?)?"
_HERTZ = {f"(?:{prefix}) ?(?:{_PER_SECOND})": 1e3**n for n, prefix in enumerate(["", "k|kilo", "m|mega", "g|giga"])}
# Pint evaluates expressions, so only products of names with small powers get that far.
_PRODUCT = re.compile(r"(?:[^\W\d]\d{0,2}|[°% */]|\^-?\d(?![\d^]))+")
# These are the POSIX times of the years 2001 and 2039.
EARLIEST_DATE, LATEST_DATE = 1e9, 2.2e9
# Digitisers run at whole rates of this form, such as 512, 3000 or 25,600 Hz.
_USUAL_RATES = [factor * 2**twos * 5**fives for factor in (1, 3) for twos in range(25) for fives in range(10)]
SINGLE_PRECISION = 1.2e-7


def _bare(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("−", "-").strip(" \t[]().")


def seconds_in(unit: str) -> float | None:
    """Return how many seconds one ``unit`` is, in any letter case, or None if it is no unit of time."""
    return next((seconds for name, seconds in _SECONDS.items() if re.fullmatch(name, _bare(unit).lower())), None)


def hertz_in(unit: str) -> float | None:
    """Return how many hertz one ``unit`` is, or None if it is no unit of rate. Samples per second count as hertz."""
    if _bare(unit).startswith("m"):
        # In "mhz" or "ms/s", the m could be milli or mega.
        return 1e-3 if _bare(unit) == "mHz" else None
    return next((hertz for name, hertz in _HERTZ.items() if re.fullmatch(name, _bare(unit).lower())), None)


def in_seconds(value: Any, scale: float) -> Any:
    """Return a value in units of ``scale`` seconds as seconds. Dividing by 1e9 is exact where 1e-9 is not."""
    inverse = round(1 / scale)
    return value / inverse if math.isclose(inverse * scale, 1) else value * scale


def date_unit(value: float) -> float | None:
    """Return the seconds per unit in which a bare number is a date of these decades, if there is such a unit."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if EARLIEST_DATE < value * unit < LATEST_DATE), None)


def usual_rates(period: float, rounding: float) -> list[float]:
    """Return the usual rates that a period with this relative error could stand for."""
    return sorted(float(rate) for rate in _USUAL_RATES if abs(rate * period - 1) <= rounding)


def tidy_rate(fs: float, precision: float) -> float:
    """Return a round rate, or that of a round period, if the relative ``precision`` cannot tell it from ``fs``."""
    for digits in range(1, 7):
        for tidy in (float(f"{fs:.{digits}g}"), 1 / float(f"{1 / fs:.{digits}g}")):
            if abs(tidy - fs) <= precision * fs:
                return float(round(tidy)) if math.isclose(tidy, round(tidy), rel_tol=1e-12) else tidy
    return fs


@lru_cache(maxsize=256)
def conversion(unit: str, wanted: str) -> tuple[float, float] | None:
    """Return the factor and the offset that take values from one unit into another, or None if there are none.

    Where either unit is not stated, the values stay as they are.
    """
    old, new = _for_pint(unit), _for_pint(wanted)
    if not old or not new or old == new:
        return 1.0, 0.0
    if not _PRODUCT.fullmatch(f"{old} {new}"):
        return None
    try:
        zero, one = (float(_registry().Quantity(value, old).to(new).magnitude) for value in (0.0, 1.0))
    except (TypeError, ValueError, AttributeError, AssertionError):
        return None
    return float(f"{one - zero:.13g}"), zero


def _for_pint(unit: str) -> str:
    text = _bare(unit).replace("**", "^").replace("·", "*")
    text = re.sub(r"(?i)^(?:adc[ _]?)?(?:counts?|cts|adc|adu|lsb)$", "adc_count", text)
    # A sensor's g is the acceleration of gravity, not the gram.
    text = re.sub(r"^([mu]?)g$", r"\1gravity", text)
    # Case matters in a symbol such as mV, but not in a word such as Volts.
    text = re.sub(r"\b(?:[A-Z][a-z]{3,}|[A-Z]{4,})\b", lambda word: word[0].lower(), text)
    text = re.sub(r"^([munk]?)v$", r"\1V", text)
    return re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"^\1", text)


@cache
def _registry() -> Any:
    """Load Pint, which takes half a second, so only when two units differ."""
    import pint

    registry: Any = pint.UnitRegistry()
    # The last two are the steps of a WAV file's samples.
    for unit in ("adc_count = [adc]", "full_scale = [wav]", "pcm16 = full_scale / 32768", "pcm32 = pcm16 / 65536"):
        registry.define(unit)
    return registry
