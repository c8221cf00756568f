"""The settings that a text file has above, or beside, its table."""

from __future__ import annotations

import re

from torchdenoise.io.text_cells import is_moment, number
from torchdenoise.io.units import NotUnderstood, hertz_in, is_time_unit

_KEY = re.compile(r"(?<![\w.:])([A-Za-z][\w ()\[\]/µμ]*?)\s*[:=]\s*(?=[-+.\d])")
_NUMBER = r"[-+.\d](?:[^\s,;|]|,(?=\d)|\s(?=\d{3}\b(?![-:])))*"
_UNIT = r"[^\s,;|:=]+(?:\s+(?:per|/)\s*(?!ch)\w+)?"
# A date, or a sum such as "1 min 30 s". Its first part alone would be wrong.
_COMPOUND = re.compile(r"\d{1,4}([-/.])\w{1,9}\1\d{1,4}\b|\d+ ?(?:h|min|m|s) ?\d")


def _is_unit(text: str) -> bool:
    try:
        return is_time_unit(text) or bool(hertz_in(text))
    except NotUnderstood:
        return False


def _written_out(line: str) -> dict[str, str]:
    """``key: value`` and ``key = value``, of which a line may have several."""
    found = {key: unit.strip() for key, unit in re.findall(r"(?i)(\w[\w ]*?units?)\s*[:=]\s*([^,;|\t]+)", line)}
    if (told := re.search(r"(?i)\btimes? (?:is |are )?in (\w+)", line)) and is_time_unit(told[1]):
        found["time unit"] = told[1]
    position = 0
    while key := _KEY.search(line, position):
        rest = line[key.end() :]
        field = re.split(r"[;|\t]|,(?!\d)", rest)[0].strip()
        match = re.match(rf"({_NUMBER})(?:[ \xa0\u202f]+({_UNIT}))?", rest)
        assert match
        value = match[0]
        if is_moment(field) or _COMPOUND.match(field):
            value = field
        elif match[2] and (match[2].startswith("(") or re.search("[:=]", field)) and not _is_unit(match[2]):
            # That word is a remark, or begins the next key.
            value = match[1]
        found.setdefault(key[1], value)
        position = key.end() + len(value)
    return found


def _in_cells(cells: list[str], decimal_comma_split: bool) -> str:
    """The value beside a key, with the unit that may have a cell of its own."""
    value, *rest = cells
    if decimal_comma_split and re.fullmatch(r"\d{1,3}", value) and rest and re.fullmatch(r"\d{3}(\s*\D+)?", rest[0]):
        value = f"{value},{rest.pop(0)}"
    unit = rest[0] if rest and rest[0] and not re.search(r"\d", rest[0]) else ""
    return (
        f"{value} {unit}"
        if unit and number(value, ".") is not None and (not any(rest[1:]) or _is_unit(unit))
        else value
    )


def by_column(rows: list[list[str]], names: list[str]) -> dict[str, str]:
    """From rows with a setting for each column, such as ``Sample rate,1000,500``."""
    entries: dict[str, str] = {}
    for key, *values in ([cell.strip() for cell in cells if cell.strip()] or [""] for cells in rows):
        if len(set(values)) > 1 and all(re.match(r"[-+.]?\d", value) for value in values):
            if len(values) in (len(names), len(names) - 1):
                entries |= {f"{name} {key}": value for name, value in zip(names[::-1], values[::-1], strict=False)}
            elif not re.fullmatch(r"\d{3}(\s*\D+)?", values[-1]):
                entries[key] = " or ".join(values)
    return entries


def preamble(rows: list[list[str]], delimiter: str, names: list[str] | None, units: list[str] | None) -> dict[str, str]:
    entries: dict[str, str] = {}
    for cells in rows:
        cells = [cell.strip() for cell in cells]
        if not cells or number(cells[0], ".") is not None:
            continue
        if len(cells) > 1 and any(cells[1:]) and not _KEY.search(cells[0]):
            values = cells[next(index for index, cell in enumerate(cells) if index and cell) :]
            entries.setdefault(cells[0], _in_cells(values, delimiter == ","))
        entries |= _written_out(delimiter.join(cells))
    if names and units:
        # Some oscilloscopes put these two in the header, above their values.
        entries |= {name: unit for name, unit in zip(names, units, strict=False) if name in ("Start", "Increment")}
    return entries
