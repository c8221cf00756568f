"""LabVIEW measurement files. Each segment has its own header, and each channel its own clock."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, Contents, ReadOptions, Skipped
from torchdenoise.io.layout import check_channel_count
from torchdenoise.io.lazy import LazyArray, rows
from torchdenoise.io.metadata import Metadata, metadata_of
from torchdenoise.io.packed import Lines
from torchdenoise.io.readers.text_dialect import split
from torchdenoise.io.safely import warn_of_cut
from torchdenoise.io.scratch import Scratch
from torchdenoise.io.text_cells import DAY, moment, number
from torchdenoise.io.timestamps import time_axis

TITLE, CLOCK = "LabVIEW Measurement", "X_Value"
BATCH_ROWS = 2**14
# Delta_X has six decimals, so a fast rate keeps few of its digits.
COARSE = 0.01


@dataclass
class _Segment:
    """``settings`` are by column. ``spans`` say where each column's values lie among all of that column's."""

    settings: dict[str, list[str]]
    names: list[str]
    spans: list[list[int]] = field(default_factory=list)

    def setting(self, key: str, column: int) -> str:
        """Some writers give one value for all channels, or leave no room for the clocks' columns."""
        values = [cell.strip() for cell in self.settings.get(key, [""])]
        given = [value for value in values[1:] if value]
        channels = [index for index, name in enumerate(self.names) if name not in (CLOCK, "Comment")]
        if len(given) == len(channels):
            return given[channels.index(column)]
        return given[0] if len(given) == 1 and key != "Y_Unit_Label" else "".join(values[column : column + 1])

    def date(self, column: int) -> float | None:
        day, time = (moment(self.setting(key, column), True) for key in ("Date", "Time"))
        return DAY * day[0] + time[1] if day and day[0] is not None and time else None


class _Parser:
    """An empty cell is no sample: a slower channel has fewer of them in each packet."""

    def __init__(self, path: Path, delimiter: str, decimal: str | None) -> None:
        self.path, self.delimiter, self.decimal = path, delimiter, decimal
        self.segments: list[_Segment] = []
        self.files: dict[int, Scratch] = defaultdict(Scratch)
        self.waiting: dict[int, list[float]] = defaultdict(list)
        self.counts: dict[int, int] = defaultdict(int)

    def parse(self, lines: Lines) -> None:
        settings: dict[str, list[str]] = {}
        in_table = in_special = False
        for index, line in enumerate(lines, 1):
            cells = split(line, self.delimiter) or [""]
            key = cells[0].strip()
            if in_special or key.startswith("***"):
                in_special = key == "***Start_Special***" or in_special and key != "***End_Special***"
            elif key == CLOCK:
                names = [cell.strip() for cell in cells]
                while not names[-1]:
                    names.pop()
                check_channel_count(len(names), str(self.path))
                self.segments.append(_Segment(dict(settings), names, [[self.counts[i]] * 2 for i in range(len(names))]))
                self.decimal = self.decimal or "".join(settings.get("Decimal_Separator", [])[1:2]).strip() or None
                in_table = True
            elif key[:1].isalpha() and (key in settings or not in_table):
                settings[key], in_table = cells, False
            elif in_table and line.strip():
                self._row(cells, index, is_whole=line.endswith("\n"))
            if not index % BATCH_ROWS:
                self._flush()
        self._flush()

    def _row(self, cells: list[str], index: int, is_whole: bool) -> None:
        segment = self.segments[-1]
        width = len(segment.names) - (segment.names[-1] == "Comment")
        if not is_whole and len(cells) < width and segment.names.count(CLOCK) == 1:
            warn_of_cut(self.path, "row")
            return
        for column, cell in enumerate(cells[:width]):
            if not cell.strip():
                continue
            try:
                value: float | None = float(cell.replace(",", "."))
            except ValueError:
                value = number(cell, self.decimal or ".")
            if value is None:
                raise InputError(f"{self.path}, line {index}: {cell.strip()[:40]!r} is not a number. Mend it.")
            self.waiting[column].append(value)
            self.counts[column] += 1
            segment.spans[column][1] += 1

    def _flush(self) -> None:
        for column, values in self.waiting.items():
            self.files[column].append(np.array(values))
        self.waiting.clear()

    def values(self, column: int, span: list[int]) -> LazyArray:
        return rows(self.files[column].array(np.float64, (self.counts[column],)), span[0], span[1])


def read(path: Path, lines: Lines, title: str, options: ReadOptions) -> Contents:
    given = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    delimiter = given or next((mark for mark in "\t,;" if mark in title), None)
    delimiter = delimiter or next((line[9] for line in lines if line.startswith("Separator")), "\t")
    parser = _Parser(path, delimiter, options.decimal)
    parser.parse(lines)
    if lines.is_cut:
        warn_of_cut(path, "row")
    stretches: dict[str, list[tuple[_Segment, int]]] = defaultdict(list)
    skipped = {}
    for segment in parser.segments:
        for column, name in enumerate(segment.names):
            if name in (CLOCK, "Comment") or segment.spans[column][0] == segment.spans[column][1]:
                skipped[name] = {CLOCK: "is a clock", "Comment": "holds text"}.get(name, "is empty")
            else:
                stretches[name if segment.names.count(name) == 1 else f"{name} {column}"].append((segment, column))
    channels = [piece for name, own in stretches.items() for piece in _pieces(name, own, parser, options)]
    return [*channels, *(Skipped(name, reason) for name, reason in skipped.items() if name not in stretches)]


def _stated(segment: _Segment, column: int) -> Metadata:
    stated = metadata_of({"Delta_X": segment.setting("Delta_X", column).replace(",", "."), "x_unit": "s"})
    if stated.fs and stated.rounding > COARSE and stated.fs > 1e4:
        return replace(stated, doubt=f"{stated.rate_source} may be rounded by up to {stated.rounding:.0%}")
    return stated


def _times(segment: _Segment, column: int, parser: _Parser) -> Any:
    """A channel's clock, if it has one. One that is shared is the first channel's."""
    clock = max(index for index in range(column) if segment.names[index] == CLOCK)
    counts = [np.ptp(segment.spans[index]) for index in (clock, column)]
    is_own = counts[0] == counts[1] and segment.setting("Delta_X", column) == segment.setting("Delta_X", clock + 1)
    return parser.values(clock, segment.spans[clock]) if is_own else None


def _pieces(name: str, stretches: list[tuple[_Segment, int]], parser: _Parser, options: ReadOptions) -> list[Channel]:
    """X counts from the first segment's date where it runs on, and from each segment's where it starts anew."""
    joined: list[tuple[_Segment, int, float | None, float]] = []
    first_date, first_x, end = stretches[0][0].date(stretches[0][1]), None, None
    for segment, column in stretches:
        times, stated = _times(segment, column, parser), _stated(segment, column)
        x = number(segment.setting("X0", column).replace(",", "."), ".") if times is None else float(times[:1][0])
        x = 0.0 if x is None or np.isnan(x) else x
        first_x = x if first_x is None else first_x
        date = segment.date(column) if x == first_x else first_date
        is_timed = not joined or x != first_x or date != first_date
        start, duration = (date or 0.0) + x, np.ptp(segment.spans[column]) / (stated.fs or np.inf)
        slack = 0.5 / (stated.fs or np.inf) + duration * stated.rounding
        follows = end is not None and (not is_timed or abs(start - end) <= slack or times is not None and x != first_x)
        if follows and joined[-1][0].names == segment.names and _stated(*joined[-1][:2]).fs == stated.fs:
            # An X that starts anew cannot time the joined samples, which leaves Delta_X.
            for label, whole, part in zip(segment.names, joined[-1][0].spans, segment.spans, strict=True):
                whole[1] = whole[1] if label == CLOCK and x == first_x else part[1]
        else:
            own = replace(segment, spans=[list(span) for span in segment.spans])
            joined.append((own, column, date, x))
        end = start + duration
    pieces = []
    for segment, column, date, x in joined:
        stated, times = _stated(segment, column), _times(segment, column, parser)
        data, unit = parser.values(column, segment.spans[column]), segment.setting("Y_Unit_Label", column)
        origin = (date or 0.0) + x if date is not None or x else None
        channel = Channel(name, data, stated.fs, origin, unit, rate_source=stated.rate_source, doubt=stated.doubt)
        if times is None or len(times) < 2:
            pieces.append(replace(channel, start_source="Date, Time and X0"))
            continue
        axis = time_axis(times, "s", str(parser.path), CLOCK, options, date or 0.0)
        # In a loop that software times, Delta_X is just 1.
        fs = stated.fs if stated.fs and abs(stated.fs / axis.fs - 1) <= axis.precision < stated.rounding else axis.fs
        pieces += [replace(piece, clock=None) for piece in replace(axis, fs=fs).place(channel)]
    return pieces
