"""Delimited text: CSV, TSV, and the exports of oscilloscopes."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdenoise.errors import InputError
from torchdenoise.io.cells import DAY, days_of, zone_in
from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.clocks import has_clock_name, rises
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import Question
from torchdenoise.io.readers import labview
from torchdenoise.io.readers.text_layout import BLANK, MOMENT, NUMBER, SAMPLE_LINES, Layout, layout_of, split
from torchdenoise.io.readers.text_rows import Rows, open_text
from torchdenoise.io.stated import about, folded, json_in, name_and_unit, own_facts, stated

# The title lines of a file, and enough of its table, are within so many lines. None is longer than this.
HEAD_LINES, LONGEST_LINE = 1000, 2**22
_SETTING = re.compile(r"\b([^\W\d][\w ()\[\]/]{0,60}?)\s*[:=]\s*(.+?)(?=\s+[^\W\d]\w*\s*[:=]|\s*(?:[;|\t]|,(?!\d)|$))")


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the columns of a text file."""
    with open_text(path, options.encoding) as file:
        start = file.tell()
        head = list(islice(iter(lambda: file.readline(LONGEST_LINE), ""), HEAD_LINES))
        file.seek(start)
        if any(len(line) >= LONGEST_LINE for line in head):
            raise InputError(
                f"{path} has a line past the limit of {LONGEST_LINE:,} characters. Write a row per sample."
            )
        if head and head[0].lstrip('"').startswith(labview.TITLE):
            return labview.read(path, file, head, options)
        layout = layout_of(head, str(path), options)
        for _ in range(layout.first_line - 1):
            file.readline()
        rows = Rows(path, file, layout)
    # Some oscilloscopes write their settings to the left of the first rows.
    beside = head[layout.first_line - 1 :][:SAMPLE_LINES] if not {NUMBER, MOMENT} & set(layout.kinds[:2]) else []
    entries = _entries(rows, _settings(layout, layout.above + beside), options)
    used = {entry.name for entry in entries}
    skipped = [
        Skipped(name, "holds no numbers, or only the days of a clock")
        for name in layout.names
        if name and name not in used
    ]
    return [*_named(entries, path, options), *skipped]


def _entries(rows: Rows, settings: dict[str, str], options: ReadOptions) -> list[Entry]:
    layout = rows.layout
    dates = _dates(rows, options)
    # This undoes the apostrophe that keeps a spreadsheet from running a name as a formula.
    names = {
        index: re.sub(r"^'(?=[=+\-@])", "", name)
        for index, name in enumerate(layout.names)
        if _is_used(rows, index, dates)
    }
    if len(options.names or ()) == len(names):
        names = dict(zip(names, options.names or (), strict=True))
    sidecar = rows.path.with_name(f"{rows.path.name}.json")
    record = json_in(sidecar.read_bytes()) if sidecar.is_file() else {}
    options = replace(options, decimal=",") if rows.decimal == "," else options
    entries = []
    for index, name in names.items():
        facts = stated(options, about(name, settings) if name else {}, settings)
        inside = name_and_unit(name)[1] if name.endswith((")", "]")) else ""
        facts["unit"] = layout.units[index] or inside or facts["unit"]
        entries.append(
            Entry(name, dates.get(index, rows.column(index)), is_by_position=True, **facts | own_facts(record, name))
        )
    first = entries[0]
    if folded(first.unit) == "sequence" and first.fs and first.start is not None:
        # The scope's start is the time of sample number 0, which it may not have saved.
        entries = [replace(entry, start=first.start + first.data[:1][0] / first.fs) for entry in entries]
    return entries


def _is_used(rows: Rows, index: int, dates: dict[int, Any]) -> bool:
    kind, name = rows.layout.kinds[index], rows.layout.names[index]
    if kind == BLANK:
        # A sensor may start late.
        return bool(name and np.isfinite(rows.column(index)[:]).any())
    return index in dates if kind == MOMENT else kind == NUMBER or bool(name)


def _named(entries: list[Entry], path: Path, options: ReadOptions) -> list[Entry]:
    """Return the columns with a name of its own for each that is no clock."""
    signals = [index for index, entry in enumerate(entries) if not has_clock_name(entry)]
    signals = signals[1:] if len(signals) > 1 and not entries[0].name and rises(entries[0]) else signals
    names = [entries[index].name for index in signals]
    for rank, (index, name) in enumerate(zip(signals, names, strict=True)):
        if name and names.count(name) > 1 and not options.names:
            raise Question(f"{path} has two columns named {name!r}. Rename one, or name them all with data.names.")
        if len(signals) > 1 and (not name or names.count(name) > 1):
            entries[index] = replace(entries[index], name=f"ch{rank}")
    return entries


def _settings(layout: Layout, lines: list[str]) -> dict[str, str]:
    """Return what some lines state, as ``key: value``, as ``key = value``, or in neighbouring cells."""
    # Some oscilloscopes put a setting in the header, above its value.
    columns = zip(layout.names, layout.units, layout.kinds, strict=True)
    found = {name: unit for name, unit, kind in columns if kind == BLANK}
    for line in lines:
        found = dict(_SETTING.findall(line)) | found
        if told := re.search(r"(?i)\btimes? (?:is |are )?in (\w+)", line):
            found["time unit"] = told[1]
        key, *cells = split(line, layout.delimiter)
        values = list(dict.fromkeys(cells[: [*cells, "", ""].index("", 1)]))
        has_unit = layout.delimiter == " " or (len(values) == 2 and not re.search(r"\d", values[1]))
        is_bare_key = key != layout.names[0] and not re.search("[:=]", key)
        if is_bare_key or key.endswith((":", "=")):
            found.setdefault(key, (" " if has_unit else " or ").join(filter(None, values)))
    return found


def _dates(rows: Rows, options: ReadOptions) -> dict[int, np.ndarray]:
    """Return the columns of dates or times. A column of bare days goes into the times of day beside it."""
    seconds = {index: np.concatenate(parts, axis=1) for index, parts in rows.moments.items()}
    days = {}
    for index in (index for index in seconds if any(rows.words[index])):
        known = days_of(rows.words[index], options.day_first, str(rows.path))
        days[index] = known[pd.Index(list(rows.words[index])).get_indexer(rows.column(index)[:])]
    bare_days = [index for index in days if not np.nan_to_num(seconds[index][0]).any()]
    for of_day, of_time in zip(bare_days, [index for index in seconds if index not in days], strict=False):
        days[of_time] = days[of_day]
        del seconds[of_day]
    found = {}
    for index, (own, offsets) in seconds.items():
        if index not in days:
            own[np.isfinite(own)] = np.unwrap(own[np.isfinite(own)], period=DAY)
            found[index] = pd.to_timedelta(own, "s").to_numpy()
        elif index not in bare_days or len(rows.words[index]) > 1:
            shown = pd.DatetimeIndex(days[index]) + pd.to_timedelta(own - np.nan_to_num(offsets), "s")
            # A cell's own zone comes before that of the heading.
            heading = f"{rows.layout.names[index]} {rows.layout.units[index]}"
            zone = None if np.isfinite(offsets).any() else zone_in(heading)
            found[index] = shown.tz_localize(zone or "UTC", ambiguous="infer").tz_convert(None).to_numpy()
    return found
