"""From the arrays that a reader has found to channels. Arrays of one folder and one length are a table."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io import labels
from torchdenoise.io.axes import check_channel_count, fields_of, split_axes
from torchdenoise.io.channel import Channel, Contents, Entry, Skipped
from torchdenoise.io.clocks import HEAD_ROWS, Clocks, has_clock_name, is_clock, rises
from torchdenoise.io.lazy import transformed
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import Question
from torchdenoise.io.repeats import only_rows
from torchdenoise.io.runs import resolution_of
from torchdenoise.io.scaling import with_scales_beside
from torchdenoise.io.stated import folded, meaning_of, stated
from torchdenoise.limits import check_loaded_size

_ROW_NUMBER = re.compile(r"|x|n|i|no|nr|idx|index|id|row|record|samples?(?:number|index)?|sequence|unnamed0")
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(?:[eE][-+]?\d+)?")


def channels_from(found: Contents, path: str, options: ReadOptions) -> Contents:
    """Return the channels among what a reader has found, and why the rest are none.

    An array that raises a question is skipped with it. If that leaves no channel, the question is the error.
    """
    contents = [item for item in found if not isinstance(item, Entry)]
    errors: list[InputError] = []

    def attempt(entries: list[Entry], step: Callable[..., Contents], *arguments: Any) -> Contents:
        try:
            return step(*arguments, path, options)
        except InputError as error:
            errors.append(error)
            return [Skipped(entry.name, f"cannot be used ({error})", lost=True) for entry in entries]

    entries = [part for item in found if isinstance(item, Entry) for part in fields_of(item)]
    beside: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.data.ndim == 1:
            beside[entry.folder].append(entry)
    tables = defaultdict(list)
    for position, entry in enumerate(entries):
        for part in attempt([entry], _on_its_axes, entry, beside[entry.folder]):
            if not isinstance(part, Entry):
                contents.append(part)
            elif counted := _clock_from_counter(part, beside[entry.folder], options):
                tables[part.folder, len(part.data)].append(counted)
            elif _numbers_rows(part, options):
                contents.append(Skipped(part.name or "1", "numbers the rows"))
            else:
                tables[part.folder, len(part.data)].append(
                    replace(part, is_clock=is_clock(part, not position, options))
                )
    check_channel_count(sum(map(len, tables.values())), path)
    clocks = [entry for table in tables.values() for entry in table if entry.is_clock]
    for (folder, _), table in tables.items():
        around = [clock for clock in clocks if folder.startswith(clock.folder)]
        contents += attempt([entry for entry in table if not entry.is_clock], _of_table, table, around)
    if errors and not any(isinstance(item, Channel) for item in contents):
        raise errors[0]
    return contents


def _on_its_axes(entry: Entry, beside: list[Entry], path: str, options: ReadOptions) -> Contents:
    if entry.data.ndim > 1:
        entry = with_scales_beside(entry, beside, path, options)
    return split_axes(entry, beside, path, options)


def _clock_from_counter(entry: Entry, beside: list[Entry], options: ReadOptions) -> Entry | None:
    """Return a count of samples as a clock, if it shows that rows are lost and there is no other clock."""
    fs = options.fs or entry.fs
    if not (fs and folded(entry.leaf).startswith("sample") and _ROW_NUMBER.fullmatch(folded(entry.leaf))):
        return None
    if options.time_column or not rises(entry) or any(map(has_clock_name, beside)):
        return None
    head = entry.data[:HEAD_ROWS]
    if np.median(np.diff(head)) != 1 or entry.data[-1:][0] - head[0] < len(entry.data):
        return None
    seconds = transformed(entry.data, float, lambda counts: (counts - head[0]) / fs)
    return replace(entry, data=seconds, is_clock=True, unit="s")


def _numbers_rows(entry: Entry, options: ReadOptions) -> bool:
    key = folded(entry.leaf)
    is_nameless = key in ("", "x")
    if not (_ROW_NUMBER.fullmatch(key) and entry.is_column):
        return False
    if is_nameless and (options.time_unit or not entry.is_by_position):
        return False
    head = np.asarray(entry.data[:HEAD_ROWS], dtype=float)
    # An X that starts elsewhere may be a time, unless its unit says that it counts.
    may_be_time = is_nameless and head[0] not in (0, 1) and folded(entry.unit) not in ("sequence", "samples")
    return bool(not may_be_time and head[-1] > head[0] and np.isin(np.diff(head), (0, 1)).all())


def _of_table(table: list[Entry], clocks: list[Entry], path: str, options: ReadOptions) -> Contents:
    """Return the channels of a table. ``clocks`` are all those in its folder and in the folders around it."""
    count = len(table[0].data)
    if not any(entry.is_clock for entry in table):
        table = table + [clock for clock in clocks if len(clock.data) == count]
    table = [_with_rate_within(entry, clocks, path, options) for entry in table]
    columns = labels.label_columns(table, path, options)
    if not columns:
        return _of_one_detector(table, path, options)
    check_loaded_size(f"The column {columns[0].name!r} of {path}", 24 * count, "Split the file.")
    values = {column.leaf: labels.as_labels(column.data[:]) for column in columns}
    groups = labels.rows_by_label(values.values())
    check_channel_count(len(groups), path)
    has_records = any(entry.data.ndim == 2 for entry in table)
    is_in_order = labels.share_in_rounds(groups) == 1 or labels.are_blocks(groups)
    if not (is_in_order or any(entry.is_clock or labels.is_event_column(entry) for entry in table)):
        if not has_records:
            raise Question(
                f"The rows of {path} go round the values of {columns[0].name!r} in no fixed order, and no time column "
                "says which belong together. Mend the rows, or set data.channel_column=none if it names no detectors."
            )
        # Nothing says which rows are of one event, so each counts as an event of its own.
        table = [replace(entry, event_numbers=np.arange(count)) for entry in table]
    others = [entry for entry in table if entry.leaf not in values]
    contents: list[Channel | Skipped] = [Skipped(column.name, "names each row's channel") for column in columns]
    for rows in groups:
        own = {key: column[rows[:1]] for key, column in values.items()}
        if len(rows) > 1 or has_records:
            contents += _of_one_detector(
                [replace(only_rows(entry, rows), labels=own) for entry in others], path, options
            )
        else:
            contents.append(Skipped(f"row {rows[0] + 1}", f"is the only one of its {columns[0].leaf}", lost=True))
    return contents


def _with_rate_within(entry: Entry, clocks: list[Entry], path: str, options: ReadOptions) -> Entry:
    """Return records that state no rate with that of a clock as long as each of them."""
    if entry.data.ndim != 2 or entry.fs:
        return entry
    within = [clock for clock in clocks if len(clock.data) == entry.data.shape[1]]
    axis = Clocks([entry, *within], path, options).axis_of(0)
    return entry if axis is None else replace(entry, fs=axis.fs, rate_source=axis.source, doubt="")


def _of_one_detector(table: list[Entry], path: str, options: ReadOptions) -> Contents:
    settings = _constant_settings(table)
    facts = {key: value for key, value in stated(options, settings).items() if value and "start" not in key}
    has_records = any(entry.data.ndim == 2 for entry in table)
    numbers = next((np.asarray(own.data[:]) for own in table if has_records and labels.is_event_column(own)), None)
    if numbers is not None:
        facts["event_numbers"] = numbers
    # A key that hints at another rate is overruled by a column of the same length whose rate is in no doubt.
    sure = {entry.fs for entry in table if not entry.doubt}
    table = [own if not own.doubt or own.fs in sure else replace(own, fs=None) for own in table]
    table = [replace(own, **facts) for own in table]
    clocks = Clocks(table, path, options)
    contents: list[Channel | Skipped] = []
    for index, entry in enumerate(table):
        if entry.data.ndim == 2:
            contents.append(_of_one_channel(clocks.records(index), path, options))
        elif entry.is_clock:
            contents.append(Skipped(entry.name or "1", "is a clock"))
        elif has_records or entry.leaf in settings:
            contents.append(Skipped(entry.name, "has one value for each record" if has_records else "is a setting"))
        elif entry.data.dtype.kind not in "biuf":
            has_numbers = any(_NUMBER.fullmatch(str(cell)) for cell in entry.data[:HEAD_ROWS])
            reason = "holds text among its numbers" if has_numbers else "holds text"
            contents.append(Skipped(entry.name, reason, lost=has_numbers))
        else:
            contents += clocks.stream(index)
    return contents


def _constant_settings(table: list[Entry]) -> dict[str, Any]:
    """Return the columns such as ``fs`` or ``dt`` that repeat one value in every row."""
    settings: dict[str, Any] = {}
    for entry in table:
        if entry.is_column and meaning_of(entry.leaf) and not np.ptp(head := entry.data[:HEAD_ROWS]):
            settings |= {entry.leaf: head[0], f"{entry.leaf}_unit": entry.unit}
    return settings


def _of_one_channel(records: Entry, path: str, options: ReadOptions) -> Entry:
    """Return records, unless many share a stamp on a clock that ticks several times during each."""
    times, fs = records.event_times, records.fs or options.fs
    if times is None or not fs or options.channel_column:
        return records
    if len(np.unique(times, equal_nan=False)) > labels.REGULAR * len(times):
        return records
    if 2 * resolution_of(times) > records.data.shape[1] / fs:
        return records
    raise Question(
        f"Many records of {records.name!r} in {path} have the same time, so they may be of several detectors. Name the "
        "column that tells them apart with data.channel_column, or set data.channel_column=none."
    )
