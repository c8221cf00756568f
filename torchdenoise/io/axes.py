"""What the axes of an array are: samples, channels or records."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Entry, Skipped
from torchdenoise.io.clocks import has_clock_name
from torchdenoise.io.labels import is_event_column, label_name
from torchdenoise.io.lazy import field, take
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import Question
from torchdenoise.limits import MAX_CHANNELS

# No analysis can use so few records, or records so short. Hardly a record is longer than the third number.
FEW_RECORDS, SHORT_RECORD, LONG_RECORD = 8, 32, 2**17


def check_channel_count(count: int, path: object) -> None:
    """Refuse a file that would have too many channels."""
    if count > MAX_CHANNELS:
        raise InputError(
            f"{path} would have {count:,} channels, past the limit of {MAX_CHANNELS:,}. "
            "If its axes are the other way round, set data.layout to rows, columns or events."
        )


def layout_of_rows(shape: tuple[int, ...]) -> str:
    """Return the layout of a column with an array in each row. A short one, such as accel[3], is as many channels."""
    return "events" if len(shape) > 1 and 2 * shape[-1] > SHORT_RECORD else "columns"


def fields_of(entry: Entry) -> list[Entry]:
    """Return each field of a compound type as an array of its own, and any other array as it is."""
    prefix = f"{entry.name}/" if entry.name else ""
    names = entry.data.dtype.names or ()
    inner = [replace(entry, name=prefix + n, data=field(entry.data, n), alias=n, folder=prefix) for n in names]
    return [part for own in inner for part in fields_of(own)] or [entry]


def split_axes(entry: Entry, beside: list[Entry], path: str, options: ReadOptions) -> list[Entry | Skipped]:
    """Return an array as streams or as records. ``beside`` are the arrays with one axis in its folder."""
    data = entry.data
    if math.prod(data.shape) < 2 or (data.ndim > 1 and data.dtype.kind not in "biufc"):
        return [Skipped(entry.name, "holds no series of numbers")]
    if data.dtype.kind == "c" or data.ndim > 3:
        return [Skipped(entry.name, "is complex" if data.ndim <= 3 else f"has {data.ndim} axes", lost=True)]
    layout = options.layout if options.layout != "auto" and entry.layout != "channels_first" else entry.layout
    if data.ndim == 2 and 1 in data.shape and "events" not in (entry.layout, layout):
        data = take(data, data.shape.index(1), 0)
    if data.ndim == 1:
        return [replace(entry, data=data)]
    names = entry.columns or options.names or _names_beside(entry, beside)
    if data.ndim == 3:
        axis: int | None = _axis_of_three(entry, layout, len(names), path)
    else:
        stamped = {len(own.data) for own in beside if has_clock_name(own) or is_event_column(own)}
        axis = _axis_of_two(entry, layout, len(names), stamped, path)
    if axis is None:
        return [entry]
    check_channel_count(data.shape[axis], path)
    prefix = f"{entry.name}/" if entry.name else ""
    parts = [replace(entry, data=take(data, axis, index)) for index in range(data.shape[axis])]
    if len(names) != len(parts):
        return [replace(part, name=f"{prefix or 'ch'}{index}", alias=None) for index, part in enumerate(parts)]
    # Named columns are a table of their own, since one of them may be the clock of the others.
    folder = prefix if data.ndim == 2 else entry.folder
    return [
        replace(part, name=prefix + name, alias=name, folder=folder) for part, name in zip(parts, names, strict=True)
    ]


def _names_beside(entry: Entry, beside: list[Entry]) -> list[str]:
    """Return the values of an array ``channel`` that has another one for each row or each column of a table."""
    for own in beside:
        if own.leaf.lower() in ("channel", "channels") and len(own.data) == min(entry.data.shape[:2]):
            names = [label_name("channel", value) for value in np.asarray(own.data[:])]
            return names if len(set(names)) == len(names) and entry.layout == "auto" else []
    return []


def _axis_of_two(entry: Entry, layout: str, names: int, stamped: set[int], path: str) -> int | None:
    """Return the axis that counts the channels, or None for records. A clock is as long as each of ``stamped``."""
    count, length = entry.data.shape
    short, long = sorted([count, length])
    has_short_rows = length == short <= SHORT_RECORD and entry.layout != "events"
    if layout != "auto" and not (layout == "continuous" and has_short_rows):
        return {"rows": 0, "channels_first": 0, "columns": 1}.get(layout)
    if names == short or has_short_rows:
        return int(length == short)
    # A table of channels with fewer samples than the square of their number would be too short for any fit.
    is_too_short = short > FEW_RECORDS and long <= short**2 and length <= LONG_RECORD
    if is_too_short or (count == short and count in stamped and length not in stamped):
        return None
    if count <= FEW_RECORDS or (count <= SHORT_RECORD and length > LONG_RECORD):
        return 0
    raise Question(
        f"{entry.name or 'The array'!r} in {path} has the shape {count} × {length}, so it could hold {count} records "
        f"or {short} channels. Say which with data.layout=events or "
        f"data.layout={'rows' if count == short else 'columns'}."
    )


def _axis_of_three(entry: Entry, layout: str, names: int, path: str) -> int:
    first, second, _ = entry.data.shape
    if layout == "auto" and first < second and names != second:
        raise Question(
            f"{entry.name or 'The array'!r} in {path} could hold {first} records of {second} channels, or {second} "
            f"records of {first} channels. Say which with data.layout=events or data.layout=channels_first."
        )
    return int(layout != "channels_first")
