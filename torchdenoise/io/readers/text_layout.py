"""Working out, from its first lines, how a text table is written."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

from torchdenoise.errors import InputError
from torchdenoise.io.axes import check_channel_count
from torchdenoise.io.cells import MISSING, decimal_mark, is_moment, number
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import Question
from torchdenoise.io.stated import meaning_of

NUMBER, MOMENT, WORD, BLANK = "number", "date or a time", "word", "blank"
# The table is judged on this many of its first lines, and on as many that are spread over the rest of the head.
SAMPLE_LINES = 40
_UNIT = re.compile(
    r"|[\[(].*[\])]|[fpnuµμmckMG]?(?:s|V|A|g|m|T|K|Pa|Hz|W|N|rad|Ohm|Ω|eV|bar|G)(?:[/*·^²³].*)?|°.*|deg.*|%|-|"
    r"(?i:(?:milli|micro)?(?:volts?|seconds?|amperes?)|m?sec|counts?|adc|adu|lsb|a\.u\.|arb.*|sequence|min|h|dps|rpm|"
    r"kg|ts|rn|utc|units?|kelvin|.*hh:mm.*|yyyy.*)"
)
_WITH_UNIT = re.compile(r"[-+−]?\d*[.,]\d+(?:[eE][-+]?\d+)? ?[^\d\s.,]{1,6}2?")
# These are the cells of some lines, by their numbers in the file, which count from 1.
Cells = dict[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """How a table is written. ``kinds``, ``names`` and ``units`` have an entry for each column.

    Attributes:
        decimal: The decimal mark, or None as long as only whole numbers have been seen.
        fewest_cells: A row with fewer cells is cut short.
        above: The lines above the table, without the marks of comments.
    """

    delimiter: str
    decimal: str | None
    first_line: int
    fewest_cells: int
    kinds: list[str]
    names: list[str]
    units: list[str]
    above: list[str]


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line. A space as the delimiter stands for any run of spaces and tabs."""
    line = re.sub(r"[ \t]+", " ", line.strip()) if delimiter == " " else line.rstrip("\n")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), None) or [""]]


def is_blank(line: str) -> bool:
    """Return whether a line holds nothing but separators, or a rule."""
    if line.strip() == '""':
        # This is how pandas writes a missing value in a table with one column.
        return False
    return not line.strip(' \t\n,;|"\x1a\0') or bool(re.fullmatch(r"[\s,;|+]*[-=*_`]{3}[-=*_`\s,;|+:]*", line))


def is_comment(line: str) -> bool:
    """Return whether a line starts with a comment's mark, and not with a spreadsheet's error such as #N/A."""
    return line.lstrip().startswith(("#", "%")) and re.split(r"[\s,;|]", line.strip())[0].lower() not in MISSING


@lru_cache(maxsize=2**14)
def _kind(cell: str) -> str:
    if cell.lower() in MISSING:
        return BLANK
    if number(cell, ".") is not None or number(cell, ",") is not None:
        return NUMBER
    return MOMENT if is_moment(cell) else WORD


def _kinds(rows: list[list[str]], width: int) -> list[str]:
    """Return the usual kind of each column. NaN that is written out is a sample, where an empty cell may be nothing."""
    columns = [[row[index] for row in rows if index < len(row)] for index in range(width)]
    counts = [Counter(kind for kind in map(_kind, cells) if kind != BLANK) for cells in columns]
    return [
        max(own, key=own.__getitem__, default=NUMBER if any(cells) else BLANK)
        for own, cells in zip(counts, columns, strict=True)
    ]


def _delimiter(lines: list[str], sample: list[str], options: ReadOptions) -> str:
    """Return the first delimiter that cuts the lines into values, and leaves the fewest stuck together."""
    if options.delimiter:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    stuck = {}
    for delimiter in "\t;,| ":
        rows = [split(line, delimiter) for line in sample]
        if sum(len(row) > 1 and bool({NUMBER, MOMENT} & set(map(_kind, row))) for row in rows) > len(rows) / 2:
            words = [cell for row in rows for cell in row if _kind(cell) == WORD]
            stuck[delimiter] = round(sum(bool(re.search(r"\d[\s;,|]+[-+]?\d", cell)) for cell in words) / len(rows))
    best = min(stuck, key=stuck.__getitem__, default=";")
    if best not in ", " or any(_kind(line.strip()) == WORD for line in sample):
        return best
    # Each whole line is a number too, so this may be one column with decimal commas or with spaces between thousands.
    header = next((line.strip() for line in lines[len(lines) // 2 :: -1] if _kind(line.strip()) == WORD), None)
    is_padded = any(re.search(r"\d[, ]0\d", line) for line in lines)
    is_one_column = best not in header if header else is_padded
    return ";" if is_one_column or options.decimal == best else best


def layout_of(head: list[str], path: str, options: ReadOptions) -> Layout:
    """Return the layout of a file that starts with these lines."""
    lines = {index: line for index, line in enumerate(head, 1) if not is_blank(line)}
    plain = [index for index in lines if not is_comment(lines[index])]
    later = plain[len(plain) // 2 :: 1 + len(plain) // (2 * SAMPLE_LINES)]
    delimiter = _delimiter([lines[index] for index in plain], [lines[index] for index in later], options)
    rows = {
        index: split(re.sub(r"^\s*[#%]+ *", "", line) if is_comment(line) else line, delimiter)
        for index, line in lines.items()
    }
    width = max(Counter(len(rows[index]) for index in later).most_common(1), default=(1,))[0]
    check_channel_count(width, path)
    kinds = _kinds([rows[index] for index in later], width)
    filled = [column for column, kind in enumerate(kinds) if kind in (NUMBER, MOMENT)]
    if later and (column := _column_with_unit(rows[later[0]])) is not None:
        index = next(
            own for own in plain if len(rows[own]) == len(rows[later[0]]) and _column_with_unit(rows[own]) == column
        )
        raise InputError(
            f"{path}, line {index}: {rows[index][column]!r} is not a number. Move its unit into the header."
        )
    first = _first_row({index: rows[index] for index in plain}, kinds, filled, path)
    above = {index: row for index, row in rows.items() if index < first}
    names, units = _header(above, first, filled, path)
    for index in (index for index in plain if index < first and not names):
        if len(rows[index]) > 1 and list(map(_kind, rows[index])) == kinds:
            raise InputError(f"{path}, line {index + 1}: this is no row of the table that starts above it. Mend it.")
    if names and delimiter == " " and len(names) != width:
        names = [] if options.names else _spaced_names(lines[list(above)[-1 - bool(units)]], width, path)
    sample = [index for index in plain if index >= first][:SAMPLE_LINES] + later
    # A named column may have values only at the start, as a slower channel's has beside a clock of its own.
    early = _kinds([rows[index] for index in sample], max(width, len(names)))
    names, units = ([*own, *[""] * len(early)][: len(early)] for own in (names, units))
    kinds = [
        own if name else usual for name, own, usual in zip(names, early, kinds + [BLANK] * len(early), strict=False)
    ]
    clocks = sum(bool(re.match(r"(?i)t\b|time", name)) for name in names)
    cells = ((i, cell) for i in sample for cell, kind in zip(rows[i], kinds, strict=False) if kind == NUMBER)
    return Layout(
        delimiter=delimiter,
        decimal=options.decimal or decimal_mark(cells, path),
        first_line=first,
        fewest_cells=2 if clocks > 1 else filled[-1] + 1,
        kinds=kinds,
        names=names,
        units=units,
        above=[re.sub(r"^\s*[#%]+", "", lines[index]) for index in above],
    )


def _column_with_unit(cells: list[str]) -> int | None:
    """Return the position of a cell such as ``1.5 mV``, which would otherwise pass as a word."""
    found = (index for index, cell in enumerate(cells) if _kind(cell) == WORD and _WITH_UNIT.fullmatch(cell))
    return next(found, None)


def _first_row(rows: Cells, kinds: list[str], filled: list[int], path: str) -> int:
    """Return the number of the first line that is like the table's rows, with no header just below it."""

    def kinds_in(cells: list[str]) -> set[bool]:
        """Return, for the cells that are not blank, whether each is what its column holds."""
        padded = cells + ["missing"] * len(kinds)
        return {_kind(padded[column]) == kinds[column] for column in filled if _kind(padded[column]) != BLANK}

    numbers = list(rows)
    for position, (index, cells) in enumerate(rows.items()):
        # pandas heads columns that have no names with their numbers.
        given = [cell for cell in cells if cell]
        counts_columns = not position and len(given) > 1 and given == [str(own) for own in range(len(given))]
        below = numbers[position + 1 : min(position + 3, len(numbers) // 2)]
        if kinds_in(cells) == {True} and not counts_columns and all(kinds_in(rows[own]) != {False} for own in below):
            return index
    raise InputError(f"{path} holds no table of numbers. Check the file, or name its format with data.format.")


def _header(above: Cells, first: int, filled: list[int], path: str) -> tuple[list[str], list[str]]:
    """Return the names and the units, from the last lines above the rows that are as wide as the table."""
    *_, third_last, second_last, last = [[""], [""], [""], *above.values()]

    def is_wide(cells: list[str]) -> bool:
        """Only the first column, an index, may lack its name."""
        is_setting = re.search(r"[A-Za-z)\]]\s*[:=]\s*[-+.\d]", cells[0])
        return len(cells) > filled[-1] and all(cells[own] for own in filled if own) and any(cells) and not is_setting

    def values_in(cells: list[str]) -> list[str]:
        return [cells[own] for own in filled if own < len(cells) and _kind(cells[own]) in (NUMBER, MOMENT)]

    def are_names_and_units(names: list[str], units: list[str]) -> bool:
        known = [bool(_UNIT.fullmatch(units[own])) for own in filled if own < len(units)]
        # An oscilloscope names its channels 1, 2 and so on.
        numbers = values_in(names)
        is_numbered = all(len(cell) == 1 for cell in numbers) and len(set(numbers)) == len(numbers) < len(filled)
        return 2 * sum(known) > len(known) and is_wide(names) and is_numbered

    # Origin and data loggers put a row of remarks below the units. Unlike names, those are missing or repeat.
    is_remarks = len(set(filter(None, last))) < len(filled) and len(last) == len(second_last) and not values_in(last)
    if is_remarks and are_names_and_units(third_last, second_last) and not are_names_and_units(second_last, last):
        second_last, last = third_last, second_last
    if are_names_and_units(second_last, last):
        return second_last, [cell.strip("[]()") for cell in last]
    if not is_wide(last) or (values_in(last) and (meaning_of(last[0]) or max(above) < first - 1)):
        return [], []
    # A header may have whole numbers as names, but not together with a cell such as "about 0" below another header.
    is_spoilt_row = values_in(last) and is_wide(second_last) and any(re.search(r"\s[-+\d.,]+$", own) for own in last)
    if is_spoilt_row or not all(cell.isdigit() for cell in values_in(last)):
        raise InputError(
            f"{path}, line {max(above)}: this is neither a header nor a row of numbers. Mend or remove it."
        )
    return last, []


def _spaced_names(line: str, width: int, path: str) -> list[str]:
    """Return names that hold spaces, in a table that spaces delimit."""
    line = line.strip("#% \t\n")
    for pattern in (r"\s{2,}|\t", r"\s+(?![\[(])"):
        if len(names := re.split(pattern, line)) == width:
            return names
    raise Question(f"{path}: {line!r} does not name {width} columns. Put the names in quotes, or give data.names.")
