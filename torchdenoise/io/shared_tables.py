"""Tables whose rows belong to several detectors, which a column such as ``channel`` tells apart."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.io.channel import Channel, Skipped
from torchdenoise.io.clock_columns import clock_name
from torchdenoise.io.entry import Entry
from torchdenoise.io.lazy import picked
from torchdenoise.io.metadata import folded
from torchdenoise.limits import MAX_CHANNELS, check_loaded_size

_LABEL = re.compile(
    r"(?:channel|chan|ch|detector|det|pixel|sensor|crate|board|card)(?:id|number|num|no|name)?|rawid|fcid"
)
# Whether a table of samples holds several channels is judged on this many rows.
HEAD_ROWS = 4096
Labels = Mapping[str, np.ndarray]


def is_label_name(name: str) -> bool:
    """Return whether a column of this name may say which channel a row belongs to."""
    return bool(_LABEL.fullmatch(folded(name.rpartition("/")[2])))


def as_labels(values: Any) -> np.ndarray | None:
    """Return a column as names or whole numbers, or None if it holds neither."""
    values = np.asarray(values)
    if values.dtype.kind in "SUO":
        return values.astype(str)
    is_whole = values.dtype.kind in "iu" or values.dtype.kind == "f" and bool((values % 1 == 0).all())
    return values.astype(np.int64) if is_whole else None


def rows_by_label(labels: Labels) -> dict[str, np.ndarray]:
    """Return the rows of each channel, under a name made of the columns that vary, such as ``board1_channel3``."""
    varying = {key: values for key, values in labels.items() if (values != values[0]).any()}
    if not varying:
        return {}
    codes = np.stack([np.unique(values, return_inverse=True)[1] for values in varying.values()])
    order = np.lexsort(codes[::-1])
    groups = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(0)) + 1)

    def name_of(row: int) -> str:
        return "_".join(f"{'' if own.dtype.kind == 'U' else key}{own[row]}" for key, own in varying.items())

    return {name_of(rows[0]): rows for rows in groups}


def with_labels_applied(entries: Sequence[Entry]) -> list[Entry | Skipped]:
    """Hand each table's label columns to its records, or split a table of samples by them."""
    folders: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        folders[entry.folder].append(entry)
    changed: dict[int, list[Entry | Skipped]] = {}
    for columns in folders.values():
        candidates = [entry for entry in columns if entry.data.ndim == 1 and is_label_name(entry.name)]
        if candidates:
            table = [entry for entry in columns if len(entry.data) == len(candidates[0].data)]
            changed |= _split_table(table, [entry for entry in candidates if len(entry.data) == len(table[0].data)])
    return [part for entry in entries for part in changed.get(id(entry), [entry])]


def _split_table(table: list[Entry], candidates: list[Entry]) -> dict[int, list[Entry | Skipped]]:
    """Return what takes the place of each column that changes, by the column's ``id``."""
    columns = [entry for entry in candidates if as_labels(entry.data[:HEAD_ROWS]) is not None]
    records = [entry for entry in table if entry.data.ndim == 2]
    if not columns or not records and not _interleaves_channels(table, columns):
        return {}
    check_loaded_size(f"The column {columns[0].name!r}", 24 * len(columns[0].data), "Split the file.")
    labels = _labels_of(columns, None)
    changed: dict[int, list[Entry | Skipped]] = {
        id(own): [Skipped(own.name, "names each row's channel")] for own in columns
    }
    if records:
        return changed | {id(entry): [replace(entry, labels=labels)] for entry in records}
    groups = rows_by_label(labels)
    for entry in (entry for entry in table if id(entry) not in changed):
        own_name = entry.name.removeprefix(entry.folder)
        changed[id(entry)] = [
            replace(
                entry,
                name=f"{entry.folder}{label}/{own_name}",
                data=picked(entry.data, rows),
                group=entry.folder + label,
                alias=label,
            )
            for label, rows in groups.items()
        ]
    return changed


def _labels_of(columns: list[Entry], count: int | None) -> Labels:
    found = {entry.name.rpartition("/")[2]: as_labels(entry.data[:count]) for entry in columns}
    return {key: values for key, values in found.items() if values is not None}


def _interleaves_channels(table: list[Entry], columns: list[Entry]) -> bool:
    """Return whether a table has a row for each sample of each channel. A column ``detector`` may also be a signal."""
    if any(entry.data.dtype.kind in "SUO" for entry in columns):
        return 1 < len(rows_by_label(_labels_of(columns, None))) <= min(MAX_CHANNELS, len(table[0].data) / 2)
    clock = next((own for own in table if own.is_clock or clock_name(own.name.removeprefix(own.folder))), None)
    if clock is None or clock.data.dtype.kind not in "iufMm":
        return False
    # A table that is sorted by channel shows that only where its clock starts again.
    is_sorted_by_time = clock.data[len(clock.data) - 1 :][0] >= clock.data[:HEAD_ROWS].max() and not all(
        len(np.unique(entry.data[:HEAD_ROWS])) == 1 for entry in columns
    )
    count = HEAD_ROWS if is_sorted_by_time else None
    times, groups = np.asarray(clock.data[:count]), rows_by_label(_labels_of(columns, count)).values()
    if not groups or min(map(len, groups)) < 2:
        return False
    if not all((times[rows][1:] > times[rows][:-1]).all() for rows in groups):
        return False
    # A multiplexer stamps each reading apart, and goes round its channels in a fixed order.
    goes_round = all((np.diff(rows) == len(groups)).all() for rows in groups)
    return goes_round or bool((times[1:] <= times[:-1]).any()) and min(map(len, groups)) * len(groups) > len(times) / 8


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
                start=piece.start if times is None else float(times[0]),
                labels=None,
            )
            parts.append(part)
    return parts or pieces
