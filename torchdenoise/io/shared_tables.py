"""Tables whose rows belong to several detectors, which a column such as ``channel`` tells apart."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.errors import warn
from torchdenoise.io.channel import Channel, Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import (
    BYTES_PER_ROW,
    HEAD_ROWS,
    LEAST_REGULAR,
    as_labels,
    clock_in,
    column_key,
    holds_labels,
    is_label_name,
    is_sample_number_name,
    labels_of,
    labels_of_samples,
    rows_by_label,
    share_in_rounds,
    warn_of_unknown_labels,
)
from torchdenoise.io.lazy import picked, take
from torchdenoise.limits import check_loaded_size

_EVENT_NUMBER = re.compile(r"f?(?:event|evt|ievt|trigger)(?:id|number|num|no|index|counter)?")
# This says what takes the place of each column that changes, by the column's ``id``.
Replacements = dict[int, list[Entry | Skipped]]


def with_labels_applied(entries: Sequence[Entry]) -> list[Entry | Skipped]:
    """Hand each table's label columns to its records, or split a table of samples by them."""
    folders: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        folders[entry.folder].append(entry)
    changed: Replacements = {}
    for columns in folders.values():
        named = [entry for entry in columns if entry.data.ndim == 1 and is_label_name(entry.name)]
        table = _as_long_as(named[0], columns) if named else []
        split = _split_table(table, _as_long_as(named[0], named)) if named else {}
        if not split and (clock := clock_in(columns)):
            warn_of_unknown_labels(_as_long_as(clock, columns), clock)
        changed |= split
    return [part for entry in entries for part in changed.get(id(entry), [entry])]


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
    counters = (own for own in table if own.data.ndim == 1 and _EVENT_NUMBER.fullmatch(column_key(own.name)))
    numbers = next((as_labels(own.data[:]) for own in counters), None)
    if len(groups) < len(table[0].data) or numbers is not None or clock_in(table):
        return {id(entry): [replace(entry, labels=labels, event_numbers=numbers)] for entry in records}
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
    return result


def _split_records(pieces: list[Channel]) -> list[Channel]:
    every = [piece.labels or {} for piece in pieces]
    keys = [key for key in every[0] if all(key in own for own in every)]
    groups = rows_by_label({key: np.concatenate([own[key] for own in every]) for key in keys})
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
            )
            parts.append(part)
    return parts or pieces
