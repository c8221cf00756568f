"""Numbers and dates as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from torchdenoise.errors import InputError

MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "--", "nat", "?"}
MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
MISSING |= {"1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind", "-nan(ind)"}
_TIDY = str.maketrans({"−": "-", "\u00a0": None, "\u202f": None, "’": None})
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}([, ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?\d{1,3}([. ]\d{3})+(,\d*)?"),
}
_MOMENT = re.compile(
    r"(?:(\d{1,4})[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ](\d{1,4}),?)?[T _]*"
    r"(?:(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AaPp][Mm])?\s*(Z|UTC|[-+]\d\d:?\d\d)?)?"
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# The zone database has no entry for these abbreviations. The values are hours ahead of UTC.
_ZONE_OFFSETS = {"CEST": 2, "EDT": -4, "CDT": -5, "MDT": -6, "PDT": -7, "PST": -8, "JST": 9}
ZONE_NAME = re.compile(r"\b(?:(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/\w+|[A-Z]{2,3}T)\b")
DAY = 86400


def number(cell: str, decimal: str) -> float | None:
    """The value, NaN for a cell that marks a missing one, and None for anything else."""
    text = cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_TIDY)).strip()
    text = text.replace("'", "")
    if text.lower() in MISSING:
        return math.nan
    text = text.replace("∞", "inf").replace("1.#INF", "inf")
    if text.endswith("-") and text[:1] not in "+-":
        text = "-" + text[:-1]
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, ]" if decimal == "." else r"[. ]", "", text)
    elif "_" in text or decimal == "," and "." in text:
        return None
    try:
        return float(re.sub(r"(?<=\d)[dD](?=[-+]?\d)", "e", text.replace(decimal, ".")))
    except ValueError:
        return None


def is_moment(cell: str) -> bool:
    return bool(cell.strip() and _MOMENT.fullmatch(cell.strip())) and number(cell, ",") is None


def is_value(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None or is_moment(cell)


def decimal_mark(cells: Iterable[tuple[int, str]], path: str) -> str:
    """From numbered cells. ``1,234`` alone could be either, so it is refused."""
    only = {".": 0, ",": 0}
    doubtful = None
    for line, cell in cells:
        as_point, as_comma = number(cell, "."), number(cell, ",")
        if (as_point is None) != (as_comma is None):
            only["." if as_comma is None else ","] += 1
        elif "," in cell and as_point is not None:
            if re.match(r"\s*[-+]?0,", cell):
                only[","] += 1
            doubtful = doubtful or (line, cell)
    if doubtful and not any(only.values()):
        raise InputError(
            f"{path}, line {doubtful[0]}: {doubtful[1].strip()!r} could have a decimal comma or a thousands separator. "
            "Say which with 'data.decimal=,' or 'data.decimal=.'."
        )
    return "," if only[","] > only["."] else "."


def day_comes_first(cells: Iterable[tuple[int, str]], path: str) -> bool:
    doubtful = None
    for line, cell in cells:
        match = _MOMENT.fullmatch(cell.strip())
        if match and match[1] and len(match[1]) < 4 and match[2].isdigit():
            if int(match[1]) > 12 or cell.strip()[len(match[1])] == ".":
                return True
            if int(match[2]) > 12:
                return False
            doubtful = doubtful or ((line, cell) if int(match[1]) != int(match[2]) else None)
    if doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: in {doubtful[1].strip()!r} the day could come first or second. "
            "Say which with data.day_first=true or false."
        )
    return True


def zone_in(heading: str) -> tzinfo | None:
    """Return the time zone that a column's heading names, as in ``Time, GMT+02:00`` or ``Date [Europe/Rome]``."""
    if match := re.search(r"(?i)(?:\b|_)(?:UTC|GMT)\s*(?:([-+−])\s*(\d\d?)(?::?(\d\d)|[.,](\d+))?)?(?![a-z])", heading):
        hours = float(f"{match[2] or 0}.{match[4] or 0}") + int(match[3] or 0) / 60
        return timezone(timedelta(hours=hours if match[1] == "+" else -hours)) if hours < 24 else None
    # In a name such as time_cest, the zone is a word of its own in lower case.
    suffix = re.search(r"_([a-z]{3,4})\s*$", heading)
    for name in ZONE_NAME.findall(heading) + ZONE_NAME.findall(suffix[1].upper() if suffix else ""):
        if name in _ZONE_OFFSETS:
            return timezone(timedelta(hours=_ZONE_OFFSETS[name]))
        with suppress(ZoneInfoNotFoundError, ValueError):
            return ZoneInfo(name)
    return None


def seconds_ahead(zone: tzinfo, days: int, seconds: float) -> float:
    """Return how far a zone's clock is ahead of UTC when it shows these days since 1970 and seconds into the day."""
    offset = zone.utcoffset(datetime(1970, 1, 1) + timedelta(days, seconds))
    return offset.total_seconds() if offset else 0.0


def states_zone(cell: str) -> bool:
    """Return whether a date or a time has a zone of its own."""
    match = _MOMENT.fullmatch(cell.strip())
    return bool(match and match[8])


def moment(cell: str, day_first: bool) -> tuple[int | None, float] | None:
    """Days since 1970, if there is a date, and seconds of UTC into that day."""
    match = _MOMENT.fullmatch(cell.strip())
    if not match or not cell.strip():
        return None
    a, b, c, hour, minute, second, half, zone = match.groups()
    days = None
    if a:
        year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if day_first or b.isalpha() else (c, a, b)
        try:
            month_number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
            days = (date(int(year) + 2000 * (len(year) < 3), month_number, int(day)) - date(1970, 1, 1)).days
        except ValueError:
            return None
    hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    seconds = 3600 * hours + 60 * int(minute or 0) + float((second or "0").replace(",", "."))
    if zone and zone[0] in "+-":
        seconds -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    return days, seconds


def date_seconds(text: str) -> float | None:
    """A date with or without a time of day, as POSIX time. None if it is none, or could be read in two ways."""
    try:
        exact = datetime.fromisoformat(text.strip())
        return exact.replace(tzinfo=exact.tzinfo or UTC).timestamp()
    except ValueError:
        readings = {moment(text, first) for first in ((True,) if re.match(r"\s*\d+\.", text) else (True, False))} - {
            None
        }
    days, seconds = readings.pop() or (None, 0) if len(readings) == 1 else (None, 0)
    return None if days is None else DAY * days + seconds
