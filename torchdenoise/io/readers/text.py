"""Delimited text: CSV, TSV, and the exports of oscilloscopes.

The table is parsed once, in batches, into a scratch file, so its length does not matter.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, warn
from torchdenoise.io.channel import Contents, ReadOptions, Skipped
from torchdenoise.io.clock_columns import clock_name, is_steady, timed
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import is_name_for_label_words
from torchdenoise.io.lazy import LazyArray, take
from torchdenoise.io.metadata import Metadata, folded, metadata_of, name_and_unit, own_record, settings_of
from torchdenoise.io.packed import Lines, unpacked_name
from torchdenoise.io.readers import labview
from torchdenoise.io.readers.text_dialect import Dialect, encoding_of, is_comment, sniff, split
from torchdenoise.io.safely import warn_of_cut
from torchdenoise.io.scratch import Scratch
from torchdenoise.io.shared_tables import with_labels_applied
from torchdenoise.io.text_cells import DAY, ZONE_NAME, is_value, moment, number, seconds_ahead, states_zone, zone_in
from torchdenoise.io.units import is_surely_time_unit

BATCH_CELLS = 2**18
FOOTER_LINES = 10


class _Parser:
    """Each row has the numbers, then the seconds since the first day if there are dates, then a code for each label."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self.path, self.dialect = path, dialect
        self.first_day: int | None = None
        self.footer: list[InputError] = []
        # Beside a clock of their own, a slower channel's columns may end early.
        self.is_ragged = sum(bool(clock_name(name)) for name in dialect.names or ()) > 1
        heading = " ".join(part for column in dialect.moments for part in _label(dialect, column))
        self.zone = zone_in(heading)
        if self.zone is None and (unknown := ZONE_NAME.search(heading)):
            warn(
                f"{path}: the time zone {unknown[0]!r} is not known, so the dates are taken as UTC. If other files "
                "must line up with this one, write the zone as an offset, such as UTC+1."
            )
        # These columns of words say which channel a row belongs to. Each word is numbered as it is met.
        self.codes: dict[int, dict[str, int]] = {
            column: {} for column in dialect.worded if is_name_for_label_words(_label(dialect, column)[0])
        }

    def table(self) -> LazyArray:
        dialect, scratch, count = self.dialect, Scratch(), 0
        width, file = len(dialect.columns) + bool(dialect.moments) + len(self.codes), Lines(self.path, dialect.encoding)
        lines, first = islice(file, dialect.first_line - 1, None), dialect.first_line
        while batch := list(islice(lines, max(16, BATCH_CELLS // dialect.width))):
            values = self._fast(batch)
            if values is None:
                rows = (self._row(line, first + index) for index, line in enumerate(batch))
                values = np.array([row for row in rows if row is not None], dtype=float).reshape(-1, width)
            if len(values):
                scratch.append(values)
            first, count = first + len(batch), count + len(values)
        if file.is_cut:
            warn_of_cut(self.path, "compressed block")
        if self.footer:
            warn(f"{self.path}: {len(self.footer)} lines of text after the table were skipped.")
        return scratch.array(np.float64, (count, width))

    def _fast(self, batch: list[str]) -> np.ndarray | None:
        """NumPy's parser, for batches that are plain. Anything else goes cell by cell."""
        dialect, text = self.dialect, "".join(batch)
        spaced = dialect.delimiter == " "
        regular = spaced or text.count(dialect.delimiter) == len(batch) * (dialect.width - 1)
        if dialect.moments or self.codes or self.footer or not regular or not text.strip():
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
            is_row = is_value(cells[0]) and cells[0].strip()
            if is_row and not line.endswith("\n") and not self.footer and len(cells) <= dialect.width:
                warn_of_cut(self.path, "row")
                return None
            if is_row or len(self.footer) >= FOOTER_LINES:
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
        needed = max([*dialect.columns, *dialect.moments, *self.codes]) + 1
        cells = cells + [""] * (needed - len(cells)) * self.is_ragged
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
            seconds = next((own for _, own in known if own), 0.0)
            if self.zone and day is not None and not any(states_zone(cells[column]) for column in dialect.moments[:2]):
                seconds -= seconds_ahead(self.zone, day, seconds)
            values.append(DAY * ((day or 0) - (self.first_day or 0)) + seconds)
        return values + [codes.setdefault(cells[column].strip(), len(codes)) for column, codes in self.codes.items()]

    def labels(self, table: LazyArray) -> list[Entry]:
        """Return the columns of labels of a parsed table, as words again."""
        entries = []
        for position, (column, codes) in enumerate(self.codes.items(), table.shape[1] - len(self.codes)):
            words = np.array(list(codes))[table[:, position].astype(int)]
            entries.append(Entry(_label(self.dialect, column)[0], words, Metadata(), group=""))
        return entries


def read(path: Path, options: ReadOptions) -> Contents:
    encoding = encoding_of(path, options.encoding)
    title = next(iter(Lines(path, encoding)), "")
    if title.lstrip('"').startswith(labview.TITLE):
        return labview.read(path, Lines(path, encoding), title, options)
    dialect = sniff(path, encoding, options)
    parser = _Parser(path, dialect)
    table, sidecar = parser.table(), path.with_name(path.name + ".json")
    record = own_record(sidecar.read_text()).get("channels", {}) if sidecar.is_file() else {}
    decimal = options.decimal or ("," if dialect.decimal == "," else None)
    exact = {"fs": next((entry.get("fs") for entry in record.values()), None)}
    stated = metadata_of(exact, dialect.preamble, decimal=decimal)
    entries, skipped = [], [_worded(dialect, column) for column in dialect.worded]
    if dialect.moments:
        times: Any = take(table, 1, len(dialect.columns))
        if parser.first_day is None:
            times = np.unwrap(times[:], period=DAY)
        names = [_label(dialect, column)[0] or "time" for column in dialect.moments]
        unit = f"s since {date.fromordinal(date(1970, 1, 1).toordinal() + (parser.first_day or 0))}"
        entries.append(Entry(names[0], times, replace(stated, unit=unit), group="", is_clock=True))
        skipped += [Skipped(name, "is a clock") for name in names[1:]]
    for position, column in enumerate(dialect.columns):
        data, (name, unit) = take(table, 1, position), _label(dialect, column)
        is_first = position == 0 and len(dialect.columns) > 1
        if is_first and _is_counter(name, unit, data) and not (options.time_unit and not name):
            if folded(unit) == "sequence" and stated.fs and stated.start is not None:
                # The scope's Start is the time of sample number 0, which it may not have saved.
                stated = replace(stated, start=stated.start + data[:1][0] / stated.fs)
            skipped.append(Skipped(name or "1", "numbers the rows"))
            continue
        # A first column that rises steadily, and has a unit of time or no real name.
        is_clock = is_first and (name in ("", "0", "X", "x") or options.time_unit or is_surely_time_unit(unit))
        named = settings_of(name, dialect.preamble)
        own = metadata_of(named, dialect.preamble, decimal=decimal) if named else stated
        own = replace(own, unit=record.get(name, {}).get("unit", unit or metadata_of(named).unit))
        entries.append(Entry(name, data, own, group="", is_clock=bool(is_clock) and is_steady(data)))
    options = replace(options, time_unit=None) if dialect.moments else options
    parts = with_labels_applied([*_named(entries, path, dialect, options), *parser.labels(table)])
    signals = [part for part in parts if isinstance(part, Entry) and part.data.dtype.kind != "U"]
    skipped += [part for part in parts if isinstance(part, Skipped)]
    return [*timed(signals, str(path), options, side_by_side=True), *skipped]


def _worded(dialect: Dialect, column: int) -> Skipped:
    is_mixed = dialect.worded[column]
    reason = "has more words than numbers; mend it, or set data.decimal" if is_mixed else "holds text"
    return Skipped(_label(dialect, column)[0], reason, lost=is_mixed)


def _named(entries: list[Entry], path: Path, dialect: Dialect, options: ReadOptions) -> list[Entry]:
    """With a name of its own for each column that is no clock."""
    signals = [i for i, entry in enumerate(entries) if not entry.is_clock]
    counts = Counter(entries[i].name for i in signals if entries[i].name and not clock_name(entries[i].name))
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated and not options.names:
        raise InputError(f"{path} has two columns named {repeated[0]!r}. Rename one, or name them all with data.names.")
    named = [replace(entry, name=entry.name or "1") for entry in entries]
    for rank, index in enumerate(signals):
        if not entries[index].name or entries[index].name in repeated:
            is_alone = len(signals) == 1 and (len(dialect.columns) == 1 or not dialect.names)
            named[index] = replace(entries[index], name=unpacked_name(path).stem if is_alone else f"ch{rank}")
    return named


def _label(dialect: Dialect, column: int) -> tuple[str, str]:
    name = dialect.names[column] if dialect.names and column < len(dialect.names) else ""
    # Undo the apostrophe that keeps a spreadsheet from running a name as a formula.
    name, units = re.sub(r"^'(?=[=+\-@])", "", name), dialect.units or []
    inside = name_and_unit(name)[1] if name.endswith((")", "]")) else ""
    return name, units[column] if column < len(units) and units[column] else inside


def _is_counter(name: str, unit: str, data: LazyArray) -> bool:
    counts = re.fullmatch("|x|n|i|no|nr|idx|index|id|row|samples?|samplenumber|sequence|unnamed0", folded(name))
    head = data[:4096]
    # An X that starts elsewhere may be a time, unless its unit says that it counts.
    may_start_anywhere = folded(unit) in ("sequence", "sample", "samples", "index") or folded(name) not in ("", "x")
    return bool(counts) and (head[0] in (0, 1) or may_start_anywhere) and bool((np.diff(head) == 1).all())
