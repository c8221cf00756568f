"""LabVIEW measurement files. Each segment has a header of its own, and each channel its own clock."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchdenoise.io.cells import date_seconds, number
from torchdenoise.io.channel import Channel, Contents
from torchdenoise.io.lazy import concatenated, rows
from torchdenoise.io.options import NO_COLUMN, ReadOptions
from torchdenoise.io.problems import warn_of_cut
from torchdenoise.io.readers.text_layout import split
from torchdenoise.io.readers.text_rows import batches, parsed
from torchdenoise.io.scaling import in_unit
from torchdenoise.io.scratch import Scratch
from torchdenoise.io.stated import Facts
from torchdenoise.io.time_axis import time_axis
from torchdenoise.io.units import usual_rates

TITLE, CLOCK, COMMENT = "LabVIEW Measurement", "X_Value", "Comment"
# Delta_X has six decimals. Beyond this relative error, they do not settle the rate.
COARSE = 0.01
# A line of a header starts with a word that is not a sample. A special block is a user's own.
_HEADER = re.compile(r"(?ms)^(\*\*\*Start_Special.*?End_Special[^\n]*\n|(?!NaN|Inf)[A-Za-z*][^\n]*\n?)")


@dataclass
class _Segment:
    """``spans`` say where each column's values lie in the scratch file."""

    settings: dict[str, list[str]]
    names: list[str]
    spans: dict[int, list[tuple[int, int]]] = field(default_factory=lambda: defaultdict(list))

    @property
    def channels(self) -> list[int]:
        return [index for index, name in enumerate(self.names) if name not in ("", CLOCK, COMMENT)]

    def setting(self, key: str, column: int) -> str:
        """Return one channel's setting. Some writers give one for all, or leave no room for the clocks' columns."""
        cells = self.settings.get(key, [""])
        given = [cell for cell in cells[1:] if cell]
        if len(given) == len(self.channels):
            return given[self.channels.index(column)]
        return given[0] if len(given) == 1 and key != "Y_Unit_Label" else "".join(cells[column : column + 1])

    def seconds(self, key: str, column: int) -> float:
        return number(self.setting(key, column).replace(",", ".") or "0", ".") or 0.0

    def values(self, samples: Any, column: int) -> Any:
        return concatenated([rows(samples, *span) for span in self.spans[column] or [(0, 0)]])


def read(path: Path, file: IO[str], head: list[str], options: ReadOptions) -> Contents:
    """Return the channels of a file that starts with the lines ``head``."""
    delimiter = re.findall("[\t,;]", "".join(head) + "\t")[0]
    scratch = Scratch()
    segments: list[_Segment] = []
    settings: dict[str, list[str]] = {}
    stored = 0
    for index, text in (item for batch in batches(file) for item in enumerate(_HEADER.split(batch))):
        if index % 2:
            cells = split(text.partition("\n")[0], delimiter)
            settings[cells[0]] = cells
            if cells[0] == CLOCK:
                segments.append(_Segment(dict(settings), cells))
        elif segments and text.strip(f"\n {delimiter}"):
            for column, values in _columns(text, delimiter, segments[-1], path):
                scratch.append(values)
                segments[-1].spans[column].append((stored, stored + len(values)))
                stored += len(values)
    stretches = defaultdict(list)
    for segment in segments:
        for column in (column for column in segment.channels if segment.spans[column]):
            name = segment.names[column]
            stretches[name if segment.names.count(name) == 1 else f"{name} {column}"].append((segment, column))
    samples = scratch.array(np.float64, (stored,))
    return [piece for name, own in stretches.items() for piece in _pieces(name, own, samples, path, options)]


def _columns(text: str, delimiter: str, segment: _Segment, path: Path) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column's values. An empty cell is no sample: a slower channel has fewer in each packet."""
    whole, _, rest = text.rpartition("\n")
    if rest and rest.count(delimiter) < segment.channels[-1] and segment.names.count(CLOCK) == 1:
        warn_of_cut(path, "row")
        text = whole
    types = [object] * (len(segment.names) + 1)
    frame = parsed(text if delimiter == "," else text.replace(",", "."), delimiter, types, na_filter=False)
    for column, name in enumerate(segment.names):
        cells = frame[column].fillna("").to_numpy()
        if name not in ("", COMMENT) and (cells != "").any():
            yield column, cells[cells != ""].astype(float)


def _rate(period: float) -> Facts:
    """Return the rate that ``Delta_X`` stands for, or why it cannot say."""
    if not period > 0:
        return {}
    rounding = 0.5e-6 / period if round(period, 6) == period else 0.0
    rates = usual_rates(period, 1e-9) or usual_rates(period, rounding) or [1 / period]
    if rounding > COARSE or len(rates) > 1:
        return {"doubt": f"Delta_X={period:.6f} has too few digits"}
    return {"fs": rates[0], "rate_source": f"Delta_X={period:g}"}


def _pieces(
    name: str, stretches: list[tuple[_Segment, int]], samples: Any, path: Path, options: ReadOptions
) -> list[Channel]:
    """Return a channel's stretches. X counts from the first date if it runs on, and from each date if it does not."""
    pieces, clocks, origins, dates = [], [], [], []
    for segment, column in stretches:
        clock = max(index for index in range(column) if segment.names[index] == CLOCK)
        times, data = segment.values(samples, clock), segment.values(samples, column)
        period = segment.seconds("Delta_X", column)
        # A clock that several channels share is that of the first.
        if len(times) == len(data) and period == segment.seconds("Delta_X", clock + 1):
            clocks.append(times)
        origins.append(float(times[:1][0]) if len(times) else segment.seconds("X0", column))
        dates.append(date_seconds(f"{segment.setting('Date', column)} {segment.setting('Time', column)}", True) or 0)
        unit = segment.setting("Y_Unit_Label", column)
        pieces.append(Channel(name, data, unit=unit, start_source="Date, Time and X0", **_rate(period)))
    runs_on = bool((np.diff(origins) > 0).all())
    whole = replace(pieces[0], data=concatenated([in_unit(piece, pieces[0].unit, str(path)).data for piece in pieces]))
    if runs_on and len(clocks) == len(pieces) and options.time_column != NO_COLUMN:
        axis = time_axis(concatenated(clocks), 1.0, dates[0], f"The column {CLOCK!r} of {path}", options.max_gap)
        return axis.near(whole.fs).stretches(whole)
    starts = [(dates[0] if runs_on else date) + origin for date, origin in zip(dates, origins, strict=True)]
    if len(set(starts)) == 1:
        # Segments that repeat the first one's times simply go on.
        return [replace(whole, start=starts[0] or None)]
    return [replace(piece, start=start) for piece, start in zip(pieces, starts, strict=True)]
