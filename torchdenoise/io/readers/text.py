"""Delimited text: CSV, TSV, and the exports of oscilloscopes and LabVIEW.

The table is parsed once, in batches, into a scratch file, so its length does not matter.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, warn
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.lazy import LazyArray, Scratch, take
from torchdenoise.io.metadata import folded, metadata_of, own_record
from torchdenoise.io.readers.text_cells import DAY, is_value, moment, number
from torchdenoise.io.readers.text_dialect import Dialect, is_comment, sniff, split
from torchdenoise.io.timestamps import looks_like_time, time_axis, time_unit_of

BATCH_CELLS = 2**18
FOOTER_LINES = 10


class _Parser:
    """Rows of the numeric columns, then, if there are dates, seconds since the first day."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self.path, self.dialect = path, dialect
        self.first_day: int | None = None
        self.footer: list[InputError] = []

    def table(self) -> LazyArray:
        dialect, scratch, count = self.dialect, Scratch(), 0
        width = len(dialect.columns) + bool(dialect.moments)
        with self.path.open(encoding=dialect.encoding, errors="replace") as file:
            lines, first = islice(file, dialect.first_line - 1, None), dialect.first_line
            while batch := list(islice(lines, max(16, BATCH_CELLS // dialect.width))):
                values = self._fast(batch)
                if values is None:
                    rows = (self._row(line, first + index) for index, line in enumerate(batch))
                    values = np.array([row for row in rows if row is not None], dtype=float).reshape(-1, width)
                if len(values):
                    scratch.append(values)
                first, count = first + len(batch), count + len(values)
        if self.footer:
            warn(f"{self.path}: {len(self.footer)} lines of text after the table were skipped.")
        return scratch.array(np.float64, (count, width))

    def _fast(self, batch: list[str]) -> np.ndarray | None:
        """NumPy's parser, for batches that are plain. Anything else goes cell by cell."""
        dialect, text = self.dialect, "".join(batch)
        spaced = dialect.delimiter == " "
        regular = spaced or text.count(dialect.delimiter) == len(batch) * (dialect.width - 1)
        if dialect.moments or self.footer or not regular or not text.strip():
            return None
        if dialect.decimal == ",":
            if "." in text or dialect.delimiter == ",":
                return None
            batch = text.replace(",", ".").splitlines()
        try:
            if spaced:
                values = np.loadtxt(batch, comments=None, ndmin=2)
                return values[:, dialect.columns] if values.shape[1] == dialect.width else None
            return np.loadtxt(batch, delimiter=dialect.delimiter, usecols=dialect.columns, comments=None, ndmin=2)
        except ValueError:
            return None

    def _row(self, line: str, index: int) -> list[float] | None:
        dialect = self.dialect
        if not line.strip(' \t\r\n,;|\x1a\0"') or is_comment(line):
            return None
        cells = split(line, dialect.delimiter)
        if cells[0].strip() in dialect.header_keys and (
            not self._is_data(cells) or not cells[dialect.columns[0]].strip()
        ):
            return None
        try:
            values = self._values(cells, index)
        except InputError as error:
            if is_value(cells[0]) and cells[0].strip() or len(self.footer) >= FOOTER_LINES:
                raise (self.footer or [error])[0] from None
            self.footer.append(error)
            return None
        if self.footer:
            raise self.footer[0]
        return values

    def _is_data(self, cells: list[str]) -> bool:
        # Some oscilloscopes write their settings to the left of the first rows.
        columns = self.dialect.columns
        return columns[0] > 1 and len(cells) > columns[-1] and all(is_value(cells[i]) for i in columns)

    def _values(self, cells: list[str], index: int) -> list[float]:
        dialect, where = self.dialect, f"{self.path}, line {index}"
        needed = max(dialect.columns + dialect.moments) + 1
        if len(cells) < needed or any(cell.strip() and is_value(cell) for cell in cells[dialect.width :]):
            raise InputError(
                f"{where}: {len(cells)} cells where the table has {dialect.width}. The file is truncated there, "
                "or needs data.delimiter."
            )
        values = []
        for column in dialect.columns:
            value = number(cells[column], dialect.decimal)
            if value is None:
                raise InputError(
                    f"{where}: {cells[column].strip()[:40]!r} is not a number. Mend it, leave the cell empty, "
                    "or set data.decimal."
                )
            values.append(value)
        if dialect.moments:
            parts = [moment(cells[column], dialect.day_first) for column in dialect.moments[:2]]
            known = [part for part in parts if part is not None]
            if len(known) < len(parts):
                raise InputError(
                    f"{where}: {cells[dialect.moments[0]][:40]!r} is not a time. Mend it, or set data.day_first."
                )
            day = next((days for days, _ in known if days is not None), None)
            self.first_day = day if self.first_day is None else self.first_day
            values.append(DAY * ((day or 0) - (self.first_day or 0)) + next((s for _, s in known if s), 0.0))
        return values


def read(path: Path, options: ReadOptions) -> list[Channel]:
    dialect = sniff(path, options)
    parser = _Parser(path, dialect)
    table = parser.table()
    sidecar = path.with_name(path.name + ".json")
    record = own_record(sidecar.read_text()).get("channels", {}) if sidecar.is_file() else {}
    settings = metadata_of({key: values[0] for key, values in dialect.preamble.items() if values})
    start = _labview_start(dialect) if "Delta_X" in dialect.preamble else settings.start
    channels: list[Channel] = []
    axis = None
    if dialect.moments:
        times: Any = take(table, 1, len(dialect.columns))
        if parser.first_day is None:
            times = np.unwrap(times[:], period=DAY)
        name = dialect.names[dialect.moments[0]] if dialect.names else "time"
        axis = time_axis(times, "s", str(path), name, replace(options, time_unit=None), DAY * (parser.first_day or 0))
    for position, column in enumerate(dialect.columns):
        data = take(table, 1, position)
        name, unit = _label(dialect, column)
        time_unit = time_unit_of(name, unit)
        is_first = position == 0 and len(dialect.columns) > 1
        if is_first and _is_counter(name, data) and not (options.time_unit and not name):
            continue
        if time_unit is None and is_first and _is_unnamed_time(name, unit, data, options):
            time_unit = time_unit_of("time", unit)
        if time_unit is not None and looks_like_time(data):
            if axis is None:
                origin = (start or 0.0) if "Delta_X" in dialect.preamble else 0.0
                stated = None if origin else next((entry.get("fs") for entry in record.values()), settings.fs)
                axis = time_axis(data, time_unit, str(path), name or "1", options, origin, stated)
            continue
        name = name or (path.stem if len(dialect.columns) == 1 else f"ch{len(channels)}")
        channels.append(Channel(name, data, settings.fs, start, record.get(name, {}).get("unit", unit)))
    if repeated := [name for name, count in Counter(channel.name for channel in channels).items() if count > 1]:
        if not options.names:
            raise InputError(
                f"{path} has two columns named {repeated[0]!r}. Rename one, or name them all with data.names."
            )
        channels = [replace(channel, name=f"ch{index}") for index, channel in enumerate(channels)]
    if len(channels) == 1 and not dialect.names:
        channels = [replace(channels[0], name=path.stem)]
    return [piece for channel in channels for piece in axis.place(channel)] if axis else channels


def _label(dialect: Dialect, column: int) -> tuple[str, str]:
    name = dialect.names[column] if dialect.names and column < len(dialect.names) else ""
    # Undo the apostrophe that keeps a spreadsheet from running a name as a formula.
    name = re.sub(r"^'(?=[=+\-@])", "", name)
    labels = ["", *dialect.preamble.get("Y_Unit_Label", [])]
    units = dialect.units or labels
    inside = re.search(r"[(\[]([^()\[\]]*)[)\]]$", name)
    unit = units[column] if column < len(units) and units[column] else inside[1] if inside else ""
    return name, "s" if name == "X_Value" else unit


def _is_counter(name: str, data: LazyArray) -> bool:
    counts = re.fullmatch("|x|n|i|no|nr|idx|index|id|row|samples?|samplenumber|sequence|unnamed0", folded(name))
    head = data[:4096]
    return bool(counts) and head[0] in (0, 1) and bool((np.diff(head) == 1).all())


def _is_unnamed_time(name: str, unit: str, data: LazyArray, options: ReadOptions) -> bool:
    """A first column that rises steadily, and has a unit of time or no name at all."""
    steps = np.diff(data[:4096])
    steady = len(steps) > 2 and np.median(steps) > 0 and (np.abs(steps / np.median(steps) - 1) < 0.51).mean() > 0.9
    return bool(steady and (not name or name == "0" or options.time_unit or time_unit_of("time", unit)))


def _labview_start(dialect: Dialect) -> float | None:
    day, time = (moment(dialect.preamble.get(key, [""])[0], True) for key in ("Date", "Time"))
    return DAY * day[0] + time[1] if day and day[0] is not None and time else None
