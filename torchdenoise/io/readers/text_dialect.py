"""Working out, from its first lines, how a text table is written."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from torchdenoise.errors import InputError
from torchdenoise.io.channel import ReadOptions
from torchdenoise.io.layout import check_channel_count
from torchdenoise.io.metadata import folded, metadata_of
from torchdenoise.io.packed import MAX_LINE, Lines, open_unpacked
from torchdenoise.io.readers.text_preamble import by_column, preamble
from torchdenoise.io.text_cells import (
    MISSING,
    day_comes_first,
    decimal_mark,
    is_moment,
    is_value,
)

HEAD_LINES = 600
DELIMITERS = ["\t", ";", ",", "|", " "]
_UNIT = re.compile(
    r"[\[(].*[\])]|[fpnuµμmckMG]?(s|V|A|g|m|T|K|Pa|Hz|W|N|rad|Ohm|Ω)([/*·^²³].*)?|°.*|deg.*|%|-|"
    r"(?i:volts?|seconds?|sec|counts?|adc|adu|a\.u\.|arb.*|sequence|amperes?|min|h|dps|hh:mm.*)"
)
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Dialect:
    """``columns`` and ``moments`` are the positions of numbers and of dates; lines count from 1.

    ``worded`` are the positions of text, and whether there are numbers among it.
    """

    encoding: str
    delimiter: str
    decimal: str
    day_first: bool
    first_line: int
    width: int
    columns: list[int]
    moments: list[int]
    names: list[str] | None
    units: list[str] | None
    preamble: dict[str, str]
    worded: dict[int, bool]
    header_keys: set[str]


def split(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\r\n")
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def is_comment(line: str) -> bool:
    return line.lstrip()[:1] in ("#", "%") and re.split(r"[\s,;|]", line.strip())[0].lower() not in MISSING


def encoding_of(path: Path, given: str | None) -> str:
    if given:
        try:
            return "utf-8-sig" if codecs.lookup(given).name == "utf-8" else given
        except LookupError as error:
            raise InputError(f"data.encoding={given!r} is not known. Use one like utf-8 or cp1252.") from error
    head = b""
    with open_unpacked(path) as file, suppress(EOFError):
        while len(head) < 2**16 and (block := file.read(2**10)):
            head += block
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for name, high_bytes, low_bytes in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if high_bytes.count(0) > 0.9 * len(high_bytes) and not low_bytes.count(0):
            return name
    if b"\0" in head.rstrip(b"\0") or head[:1] == b"\0":
        raise InputError(
            f"{path} is neither text nor a known format. Name its format with data.format; for raw binary give "
            "data.dtype, data.channels and data.fs."
        )
    for name in ("utf-8-sig", "cp1252"):
        try:
            codecs.getincrementaldecoder(name)().decode(head)
            return name
        except UnicodeDecodeError:
            continue
    return "latin-1"


def _values(cells: list[str]) -> tuple[int, ...]:
    return tuple(i for i, cell in enumerate(cells) if cell.strip().lower() not in MISSING and is_value(cell))


def _delimiter(lines: list[str]) -> str:
    """The first one that cuts the last lines into equally many values and leaves no number stuck to another."""
    tail = [line for line in lines if not is_comment(line)][-30:]
    tail = tail[len(tail) // 2 :]
    scores = {}
    for delimiter in DELIMITERS:
        cells = [split(line, delimiter) for line in tail]
        stuck = sum(not is_value(c) and len(re.findall(r"\d+(?:[.,]\d+)?", c)) > 1 for row in cells for c in row)
        present = sum(len(row) > 1 and bool(_values(row)) for row in cells)
        if present > len(tail) / 2:
            scores[delimiter] = round(stuck / len(tail))
    if " " in scores and all(is_value(line) for line in tail):
        del scores[" "]
    return min(scores, key=lambda delimiter: scores[delimiter], default=";")


def _head(path: Path, encoding: str) -> list[tuple[int, str]]:
    lines = list(islice(Lines(path, encoding), HEAD_LINES))
    if any(len(line) >= MAX_LINE for line in lines):
        raise InputError(f"{path} has a line past the limit of {MAX_LINE:,} characters. Write one row per sample.")
    return [(index, line) for index, line in enumerate(lines, 1) if line.strip(" \t\r\n,;|\x1a\0")]


def sniff(path: Path, encoding: str, options: ReadOptions) -> Dialect:
    lines = _head(path, encoding)
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    if given is not None and len(given) != 1:
        raise InputError(f"data.delimiter={given!r} must be one character, tab or space.")
    delimiter = given or _delimiter([line for _, line in lines])
    if delimiter == "," and not given and _is_one_column_with_decimal_commas(lines, options):
        delimiter = ";"
    table = [(index, split(line, delimiter)) for index, line in lines if not is_comment(line)]
    tail = table[len(table) // 2 :]
    check_channel_count(max((len(cells) for _, cells in tail), default=0), str(path))
    tail = tail[-max(3, 20_000 // max(1, len(tail[-1][1]))) :] if tail else tail
    seen = Counter(column for _, cells in tail for column in _values(cells))
    worded = Counter(i for _, cells in tail for i, cell in enumerate(cells) if not is_value(cell))
    filled = sorted(column for column, count in seen.items() if count > worded[column])
    if not filled:
        raise InputError(f"{path} holds no table of numbers. Check the file, or name its format with data.format.")
    width = Counter(len(cells) for _, cells in tail).most_common(1)[0][0]

    def is_data(cells: list[str]) -> bool:
        # A word in front marks a setting, unless the table has labels there or a scope's settings beside it.
        extra = not worded[0] and filled[0] < 3 and not is_value(cells[0])
        return (
            len(cells) > filled[-1] and all(is_value(cells[i]) for i in filled) and bool(_values(cells)) and not extra
        )

    first = _first_data_row(table, [is_data(cells) for _, cells in table], filled, str(path))
    data = [row for row in table[first:] if is_data(row[1])][: max(3, 50_000 // width)]
    above = [(index, split(line.lstrip("#% "), delimiter)) for index, line in lines if index < table[first][0]]
    names, units = _header([cells for _, cells in above], filled, width)
    if names and any(i < len(names) and is_value(names[i]) and re.search(r"\d[.,:]\d", names[i]) for i in filled):
        if not metadata_of({names[0]: names[-1]}).fs:
            raise InputError(
                f"{path}, line {above[-1][0]}: this is neither a header nor a row of numbers. Mend or remove it."
            )
        names = None
    if names and delimiter == " " and len(names) != width:
        names = None if options.names else _spaced_names(lines[len(above) - 1], width, str(path))
    for index, cells in data[:1]:
        for cell in (cell.strip() for i, cell in enumerate(cells) if worded[i] > seen[i]):
            if re.fullmatch(r"[-+−]?[\d.,]+(?:[eE][-+]?\d+)? ?[^\d\s.,]{1,6}2?", cell):
                raise InputError(f"{path}, line {index}: {cell!r} is not a number. Move its unit into the header.")
    moments = [i for i in filled if any(is_moment(cells[i]) for _, cells in data[:5])]
    columns = [i for i in filled if i not in moments]
    if names:
        # A named column with no value yet is a sensor that starts late, unless it is a known filler.
        # Some oscilloscopes write settings such as "tInc = 4e-07" beside the names.
        empty = (i for i in range(min(width, len(names))) if i not in seen and not worded[i] and names[i])
        empty = (i for i in empty if "=" not in names[i])
        columns = sorted(
            columns
            + [i for i in empty if not re.fullmatch("xvalue|comments?|notes?|start|increment", folded(names[i]))]
        )
    settings = preamble([cells for _, cells in above + data[:20]], delimiter, names, units)
    settings |= by_column([cells for _, cells in above], [name for name in names or () if name])
    stated = settings.get("Decimal_Separator")
    numbers = ((index, cells[i]) for index, cells in data for i in columns if i < len(cells))
    dates = ((index, cells[i]) for index, cells in data for i in moments)
    return Dialect(
        encoding,
        delimiter,
        options.decimal or (stated if stated in (".", ",") else decimal_mark(numbers, str(path))),
        day_comes_first(dates, str(path)) if options.day_first is None else options.day_first,
        table[first][0],
        width,
        columns,
        moments,
        names,
        units,
        settings,
        {i: i in seen for i in sorted(worded) if i not in filled and names and i < len(names) and names[i]},
        {cells[0].strip() for _, cells in above if cells and not is_value(cells[0])},
    )


def _is_one_column_with_decimal_commas(lines: list[tuple[int, str]], options: ReadOptions) -> bool:
    texts = [line.strip() for _, line in lines]
    pairs = [bool(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", text)) for text in texts]
    if not all(pairs[len(pairs) // 2 :]):
        return False
    header = texts[pairs.index(True) - 1] if not pairs[0] else None
    padded = any(re.search(r",0\d", text) for text in texts)
    return options.decimal == "," or ("," not in header if header else padded)


def _first_data_row(table: list[Row], is_data: list[bool], filled: list[int], path: str) -> int:
    """The first of a few data rows in a row. A short run before it belongs to the preamble only if worded."""
    for first in range(len(table)):
        if not is_data[first]:
            continue
        following = zip(table[first : first + 4], is_data[first : first + 4], strict=True)
        # A data row with one bad cell must be reported later, not taken for the end of a preamble.
        if all(good or 2 * len(_values(cells)) >= len(filled) and is_value(cells[0]) for (_, cells), good in following):
            counts = [cell.strip() for cell in table[first][1]]
            if first == 0 and len(counts) > 1 and counts == [str(i) for i in range(len(counts))] and len(table) > 2:
                continue
            return first
    raise InputError(f"{path} holds no table of numbers. Check the file, or name its format with data.format.")


def _header(above: list[list[str]], filled: list[int], width: int) -> tuple[list[str] | None, list[str] | None]:
    """The names and units: the last one or two lines before the data that are as wide as the table."""
    wide: list[list[str]] = []
    for cells in reversed(above):
        cells = [cell.strip() for cell in cells]
        if all(re.fullmatch(r"[-=*_ ]*", cell) for cell in cells) and any(len(cell) > 2 for cell in cells):
            continue
        named = sum(bool(cells[i]) for i in filled if i < len(cells))
        is_units = bool(named) and not wide and all(_UNIT.fullmatch(cells[i]) for i in filled if cells[i:] and cells[i])
        if len(cells) <= filled[-1] or (named < len(filled) - (not cells[0]) and not is_units) or len(wide) == 2:
            break
        wide.append(cells)
    if len(wide) == 2:
        unit_like = sum(not wide[0][i] or bool(_UNIT.fullmatch(wide[0][i])) for i in filled)
        if unit_like > len(filled) / 2 and not wide[1][0].startswith("***") and ":" not in wide[1][0][-1:]:
            return wide[1], [cell.strip("[]()") for cell in wide[0]]
    if wide and width == 1 and re.search(r"[:=]\s*[\d.]+\s*\w*$", wide[0][0]) and " " in wide[0][0]:
        return None, None
    return (wide[0] if wide else None), None


def _spaced_names(numbered: tuple[int, str], width: int, path: str) -> list[str]:
    """Names that contain spaces, in a table that spaces delimit."""
    line = numbered[1].lstrip("#% ").strip()
    for names in (re.split(r"\s{2,}|\t", line), re.split(r"\s+(?![\[(])", line)):
        if len(names) == width:
            return names
    raise InputError(
        f"{path}, line {numbered[0]}: {line!r} does not name {width} columns. Quote the names, or give data.names."
    )
