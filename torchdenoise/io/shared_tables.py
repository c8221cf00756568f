"""Tables whose rows belong to several detectors, which a column such as ``channel`` tells apart."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.errors import listing, warn
from torchdenoise.io.channel import Channel, Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import (
    BYTES_PER_ROW,
    HEAD_ROWS,
    LEAST_REGULAR,
    Groups,
    as_labels,
    clock_in,
    holds_labels,
    is_event_number_name,
    is_label_name,
    is_name_for_label_words,
    is_sample_number_name,
    labels_of,
    labels_of_samples,
    rows_by_label,
    share_in_rounds,
    warn_of_unknown_labels,
)
from torchdenoise.io.lazy import picked, take
from torchdenoise.io.succession import clock_resolution
from torchdenoise.limits import check_loaded_size

# This says what takes the place of each column that changes, by the column's ``id``.
Replacements = dict[int, list[Entry | Skipped]]


def with_labels_applied(entries: Sequence[Entry]) -> list[Entry | Skipped]:
    """Hand each table's label columns to its records, or split a table of samples by them."""
    folders: dict[str, list[Entry]] = defaultdict(list)
    entries, counters = _with_event_numbers(entries)
    for entry in entries:
        folders[entry.folder].append(entry)
    changed: Replacements = {}
    for columns in folders.values():
        named = [entry for entry in columns if _may_be_label(entry, columns)]
        table = _as_long_as(named[0], columns) if named else []
        split = _split_table(table, _as_long_as(named[0], named)) if named else {}
        if not split and (clock := clock_in(columns)):
            warn_of_unknown_labels(_as_long_as(clock, columns), clock)
        changed |= split
    return [*(part for entry in entries for part in changed.get(id(entry), [entry])), *counters]


def _with_event_numbers(entries: Sequence[Entry]) -> tuple[list[Entry], list[Skipped]]:
    """Give each array of records the event numbers that stand beside it. Those columns are returned as skipped."""
    tables = {_table_of(entry) for entry in entries if entry.data.ndim == 2}
    numbers: dict[tuple[str, int], np.ndarray] = {}
    kept, counters = [], []
    for entry in entries:
        is_counter = entry.data.ndim == 1 and _table_of(entry) in tables and is_event_number_name(entry.name)
        values = as_labels(entry.data[:]) if is_counter else None
        if values is None:
            kept.append(entry)
        else:
            numbers.setdefault(_table_of(entry), values)
            counters.append(Skipped(entry.name, "numbers the events"))
    kept = [replace(own, event_numbers=numbers.get(_table_of(own))) if own.data.ndim == 2 else own for own in kept]
    return kept, counters


def _table_of(entry: Entry) -> tuple[str, int]:
    """Arrays are columns of one table if they share their folder and their number of rows."""
    return entry.folder, len(entry.data)


def _may_be_label(entry: Entry, folder: list[Entry]) -> bool:
    if entry.data.ndim != 1 or is_label_name(entry.name):
        return entry.data.ndim == 1
    holds_words = entry.data.dtype.kind in "SUO" and is_name_for_label_words(entry.name)
    return holds_words and all(other.data.ndim == 1 for other in folder)


def _as_long_as(column: Entry, entries: list[Entry]) -> list[Entry]:
    return [entry for entry in entries if len(entry.data) == len(column.data)]


def _split_table(table: list[Entry], named: list[Entry]) -> Replacements:
    columns = [entry for entry in named if holds_labels(entry)]
    has_records = any(entry.data.ndim == 2 for entry in table)
    if columns and not has_records:
        columns = labels_of_samples(table, columns)
    if not columns:
        return {}
    check_loaded_size(f"The column {columns[0].name!r}", BYTES_PER_ROW * len(columns[0].data), "Split the file.")
    changed = _label_records(table, columns) if has_records else _split_samples(table, columns)
    for column in columns:
        changed.setdefault(id(column), []).append(Skipped(column.name, "names each row's channel"))
    return changed


def _label_records(table: list[Entry], columns: list[Entry]) -> Replacements:
    labels, records = labels_of(columns), [entry for entry in table if entry.data.ndim == 2]
    groups = rows_by_label(labels)
    has_numbers = any(entry.event_numbers is not None for entry in records)
    if len(groups) < len(table[0].data) or has_numbers or clock_in(table):
        return {id(entry): [replace(entry, labels=labels)] for entry in records}
    # With one row for each label and nothing that speaks of events, the labels are the axis of an array of streams.
    return {
        id(entry): [
            replace(entry, name=f"{entry.name}/{label}", data=take(entry.data, 0, int(row)), alias=label)
            for label, (row,) in groups.items()
        ]
        for entry in records
    }


def _split_samples(table: list[Entry], columns: list[Entry]) -> Replacements:
    groups, first = rows_by_label(labels_of(columns)), columns[0]
    if clock_in(table) is None and LEAST_REGULAR <= share_in_rounds(list(groups.values())) < 1:
        warn(
            f"The column {first.name!r} goes round its channels, but some rows are missing or repeated. The table has "
            "no time column, so after those rows the channels may be shifted against each other. Mend the rows."
        )
    strays: list[Entry | Skipped] = [
        Skipped(first.folder + label, f"has a single row, number {rows[0] + 1}", lost=True)
        for label, rows in groups.items()
        if len(rows) == 1
    ]
    signals = [entry for entry in table if not any(entry is column for column in columns)]
    # The stray rows are reported once, in the place of the first label column.
    return {id(first): strays} | {
        id(entry): [_rows_of(entry, label, rows) for label, rows in groups.items() if len(rows) > 1]
        for entry in signals
    }


def _rows_of(entry: Entry, label: str, rows: np.ndarray) -> Entry | Skipped:
    name = f"{entry.folder}{label}/{entry.name.removeprefix(entry.folder)}"
    data = picked(entry.data, rows)
    if is_sample_number_name(entry.name) and (np.diff(data[:HEAD_ROWS]) == 1).mean() >= LEAST_REGULAR:
        return Skipped(name, "numbers the rows")
    return replace(entry, name=name, data=data, group=entry.folder + label, alias=label)


def records_by_label(channels: list[Channel]) -> list[Channel]:
    """Return a channel for each detector among the labelled records, judged over all files together."""
    labelled: dict[str, list[Channel]] = defaultdict(list)
    for channel in channels:
        if channel.labels:
            labelled[channel.name].append(channel)
    split = {name: _split_records(pieces) for name, pieces in labelled.items()}
    result = []
    for channel in channels:
        result += split.pop(channel.name, []) if channel.labels else [channel]
    if mixed := list(dict.fromkeys(channel.name for channel in result if _repeats_its_times(channel))):
        warn(
            f"Many records of {listing(mixed, 3)} have the same time as another of them, so they may belong to several "
            "detectors. If a column tells those apart, rename it to 'channel' or 'board'."
        )
    return result


def _repeats_its_times(channel: Channel) -> bool:
    """Return whether many records share a stamp, although the clock ticks at least twice during each."""
    times = channel.event_times
    if times is None or len(np.unique(times)) > LEAST_REGULAR * len(times):
        return False
    known = times[times > 0]
    if not channel.fs or 2 * clock_resolution(known) > channel.data.shape[1] / channel.fs:
        return False
    return len(np.unique(known)) < LEAST_REGULAR * len(known)


def _warn_if_the_order_breaks(name: str, groups: Groups) -> None:
    """Warn of lost records where the rows mostly go round the detectors, and only their order can pair them."""
    if LEAST_REGULAR <= share_in_rounds(groups) < 1:
        warn(
            f"The records of {name!r} go round their detectors, but some are missing or repeated. They have neither "
            "times nor event numbers, so later records may be paired with those of another event. Add a column 'event'."
        )


def _split_records(pieces: list[Channel]) -> list[Channel]:
    every = [piece.labels or {} for piece in pieces]
    keys = [key for key in every[0] if all(key in own for own in every)]
    groups = rows_by_label({key: np.concatenate([own[key] for own in every]) for key in keys})
    if all(piece.event_times is None and piece.event_numbers is None for piece in pieces):
        _warn_if_the_order_breaks(pieces[0].name, list(groups.values()))
    edges = np.cumsum([0, *(len(piece.data) for piece in pieces)])
    parts = []
    for label, rows in groups.items():
        for piece, first, own in zip(pieces, edges, np.split(rows, np.searchsorted(rows, edges[1:-1])), strict=False):
            if not len(own):
                continue
            times = None if piece.event_times is None else piece.event_times[own - first]
            part = replace(
                piece,
                name=f"{piece.name}/{label}",
                alias=label,
                data=picked(piece.data, own - first),
                event_times=times,
                event_numbers=None if piece.event_numbers is None else piece.event_numbers[own - first],
                start=piece.start if times is None else float(times[0]),
                labels=None,
                table=piece.name,
            )
            parts.append(part)
    return parts or pieces
