"""Numbers and dates as people and spreadsheets write them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.problems import Question

DAY = 86400
MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "-nan",
    "null",
    "none",
    "-",
    "--",
    "---",
    "nat",
    "?",
    "1.#qnan",
    "-1.#ind",
    "-nan(ind)",
}
MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_SPELLINGS = str.maketrans({"−": "-", "’": " ", "'": " ", "∞": "inf"})
_NUMBER = {
    mark: re.compile(rf"(?:(?:[1-9]\d{{0,2}}(?:[{other} ]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_MOMENT = re.compile(
    r"\s*(?:(?P<days>\d+) days? )?"
    r"(?P<day>\d{1,4}[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4})?,?[T _]*"
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?\s*(?P<half>[AaPp][Mm])?"
    r"\s*(?P<zone>Z|[A-Z]{3,4}|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?)?)?\s*$"
)
# The zone database has no entry for these abbreviations. The values are hours ahead of UTC.
_ZONES = {"Z": 0, "CEST": 2, "EDT": -4, "CDT": -5, "MDT": -6, "PDT": -7, "PST": -8, "JST": 9}


def number(cell: str, decimal: str) -> float | None:
    """Return a cell's value, NaN if it marks a missing one, and None if it is no number."""
    if "_" not in cell and (decimal == "." or "." not in cell):
        with suppress(ValueError):
            return float(cell.replace(decimal, "."))
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    text = text.translate(_SPELLINGS).strip().lower()
    if text in MISSING:
        return np.nan
    # Some programs write the minus behind the number.
    sign, digits = ("-", text[:-1]) if text.endswith("-") else (text[0], text[1:]) if text[0] in "+-" else ("", text)
    if digits in ("inf", "infinity", "1.#inf"):
        return float(f"{sign}inf")
    if not _NUMBER[decimal].fullmatch(digits):
        return None
    digits = digits.replace(" ", "").replace("," if decimal == "." else ".", "")
    return float(sign + digits.replace(",", ".").replace("d", "e"))


def is_moment(cell: str) -> bool:
    """Return whether a cell holds a date, a time of day or both."""
    match = _MOMENT.match(cell)
    return bool(match and (match["day"] or match["hour"]))


def decimal_mark(cells: Iterable[tuple[int, str]], path: str) -> str | None:
    """Return the decimal mark of some cells with their line numbers, or None if they all hold whole numbers."""
    votes = {".": 0, ",": 0}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        readings = [mark for mark in votes if number(cell, mark) is not None]
        if len(readings) == 1:
            votes[readings[0]] += 1
        elif readings:
            doubtful |= {mark: (line, cell) for mark in votes if mark in cell and mark not in doubtful}
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if "," in doubtful:
        line, cell = doubtful[","]
        raise Question(
            f"{path}, line {line}: {cell.strip()!r} could have a decimal comma or a thousands separator. "
            "Say which with 'data.decimal=,' or 'data.decimal=.'."
        )
    return "." if doubtful else None


def zone_in(text: str) -> tzinfo | None:
    """Return the time zone that a text names, as in ``Time, GMT+02:00``, ``Date [Europe/Rome]`` or ``time_cest``."""
    offset = re.search(r"(?i)(?:(?:\b|_)(?:UTC|GMT)\s*|^)([-+−])\s*(\d\d?(?:\.\d+)?)(?::?(\d\d))?", text)
    if offset:
        hours = float(offset[2]) + int(offset[3] or 0) / 60
        return timezone(timedelta(hours=hours if offset[1] == "+" else -hours))
    for word in re.findall(r"[A-Za-z]+/\w+|[A-Za-z]+", text):
        if word.upper() in _ZONES:
            return timezone(timedelta(hours=_ZONES[word.upper()]))
        with suppress(ZoneInfoNotFoundError, ValueError, OSError):
            return ZoneInfo(word if "/" in word else word.upper())
    return None


def split_moments(cells: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the day of each cell of a pandas column as text, its time of day, and its zone's offset from UTC.

    The last two are in seconds. The time is NaN where a cell is no moment, and the offset where it names no zone.
    """
    import pandas as pd

    parts = cells.str.extract(f"^{_MOMENT.pattern}")
    hour = parts["hour"].astype(float)
    is_afternoon = parts["half"].isin(["PM", "pm", "Pm"])
    hour = hour.where(parts["half"].isna(), hour % 12 + 12 * is_afternoon)
    second = parts["second"].fillna("0").str.replace(",", ".").astype(float)
    seconds = 3600 * hour + 60 * parts["minute"].astype(float) + second
    seconds += DAY * parts["days"].astype(float).fillna(0)
    seconds = seconds.where(parts["hour"].notna() | parts["day"].isna(), 0.0)
    # An abbreviation such as CET stands for the winter's offset.
    winter = pd.Timestamp(2001, 1, 1)
    zones = {name: zone_in(name) for name in parts["zone"].dropna().unique()}
    ahead = {name: winter.tz_localize(zone).utcoffset().total_seconds() for name, zone in zones.items() if zone}
    offsets = parts["zone"].map(ahead).astype(float)
    is_unknown_zone = parts["zone"].notna() & offsets.isna()
    return parts["day"].fillna(""), seconds.mask(is_unknown_zone).to_numpy(float), offsets.to_numpy(float)


def days_of(texts: dict[str, int], day_first: bool | None, path: str) -> np.ndarray:
    """Return the dates that some texts name. Each comes with the number of the line in which it first stands."""
    import pandas as pd

    pairs = {text: re.match(r"(\d\d?)([-/. ])(\d\d?)\D", text) for text in texts}
    fields = {text: (int(match[1]), match[2], int(match[3])) for text, match in pairs.items() if match}
    if day_first is None and (short := [text for text in texts if re.fullmatch(r"\d\d-\d\d-\d\d", text)]):
        raise Question(
            f"{path}, line {texts[short[0]]}: in {short[0]!r} the year could come first or last. If it is first, write "
            "it with four digits. Otherwise give data.day_first=true or data.day_first=false."
        )
    if any(first > 12 for first, _, _ in fields.values()):
        day_first = True
    elif any(second > 12 for _, _, second in fields.values()):
        day_first = False
    for text, (first, mark, second) in fields.items():
        # Dates with dots always have the day first.
        if day_first is None and mark != "." and first != second:
            raise Question(
                f"{path}, line {texts[text]}: in {text!r} the day could come first or second. "
                "Say which with data.day_first=true or data.day_first=false."
            )
    is_year_last = [text in fields and day_first is not False for text in texts]
    days = [
        pd.to_datetime([text], errors="coerce", format="mixed", dayfirst=own)[0]
        for text, own in zip(texts, is_year_last, strict=True)
    ]
    for text, day in zip(texts, days, strict=True):
        if text and pd.isna(day):
            raise InputError(f"{path}, line {texts[text]}: {text!r} is not a date. Mend it.")
    return pd.DatetimeIndex(days).to_numpy("datetime64[s]")


def date_seconds(text: str, day_first: bool | None = None) -> float | None:
    """Return a date as POSIX time, or None if it is none or can be read in two ways. Without a zone it is in UTC."""
    import pandas as pd

    (day,), (seconds,), (offset,) = split_moments(pd.Series([text]))
    try:
        if not day:
            # This covers 20240101T120000 and the form of C's ctime.
            return float(pd.to_datetime(text, utc=True).timestamp()) if re.search(r"\d{4}", text) else None
        midnight = days_of({day: 0}, day_first, "")[0].astype(np.int64)
    except (ValueError, OverflowError):
        return None
    return None if np.isnan(seconds) else float(midnight + seconds - np.nan_to_num(offset))


def iso_dates(texts: np.ndarray, column: str) -> np.ndarray:
    """Return an array of dates that are stored as text. ``column`` names it."""
    import pandas as pd

    dates = pd.to_datetime(np.asarray(texts).astype(str), errors="coerce", format="ISO8601", utc=True)
    if dates.hasnans:
        raise InputError(
            f"{column} holds text such as {str(texts[dates.isna().argmax()])!r}, which is no date like "
            "2024-01-31 12:00. Save the times as numbers, or leave data.time_column out and give data.fs."
        )
    return np.asarray(dates.tz_convert(None))
