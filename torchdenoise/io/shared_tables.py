"""Tables whose rows belong to several detectors, which a column such as ``channel`` tells apart."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from torchdenoise.errors import warn
from torchdenoise.io.channel import Channel, Skipped
from torchdenoise.io.clock_columns import clock_name
from torchdenoise.io.entry import Entry
from torchdenoise.io.lazy import picked
from torchdenoise.io.metadata import folded
from torchdenoise.limits import MAX_CHANNELS, MAX_LOADED_BYTES, check_loaded_size

_LABEL = re.compile(
    r"(?:f|adc|daq)?(?:channel|chan|ch|detector|det|pixel|sensor|crate|board|card|digiti[sz]er)"
    r"(?:id|number|num|no|name)?|rawid|fcid"
)
# A column with one of these names is often the signal itself, or the height of a pulse.
_MAY_BE_SIGNAL = re.compile(r"detector|det|sensor|pixel|adc(?:channel|chan|ch)")
_SAMPLE_NUMBER = re.compile(r"samples?(?:number|num|no|index)?|index|idx|n|i")
# No digitiser has more inputs. An "ADC channel" with more values is the height of a pulse.
MOST_ADC_INPUTS = 64
# Whether a table of samples holds several channels is judged on this many rows.
HEAD_ROWS = 4096
# A pattern must hold in this share of the rows, which leaves room for some that are lost, repeated or mistyped.
LEAST_REGULAR = 0.9
# This label stands for an empty cell in a column of numbers.
BLANK = np.iinfo(np.int64).min
Labels = Mapping[str, np.ndarray]


def _key(name: str) -> str:
    return folded(name.rpartition("/")[2])


def is_label_name(name: str) -> bool:
    """Return whether a column of this name may say which channel a row belongs to."""
    return bool(_LABEL.fullmatch(_key(name)))


def as_labels(values: Any) -> np.ndarray | None:
    """Return a column as names or whole numbers, or None if it holds neither."""
    values = np.asarray(values)
    if values.dtype.kind in "SUO":
        return values.astype(str)
    if values.dtype.kind in "iu":
        return values.astype(np.int64)
    if values.dtype.kind != "f":
        return None
    is_filled = np.isfinite(values)
    if not is_filled.any() or (values[is_filled] % 1).any():
        return None
    return np.where(is_filled, values, BLANK).astype(np.int64)


def rows_by_label(labels: Labels) -> dict[str, np.ndarray]:
    """Return the rows of each channel, under a name made of the columns that vary, such as ``board1_channel3``."""
    varying = {key: values for key, values in labels.items() if (values != values[0]).any()}
    if not varying:
        return {}
    codes = np.stack([np.unique(values, return_inverse=True)[1] for values in varying.values()])
    order = np.lexsort(codes[::-1])
    groups = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(0)) + 1)

    def name_of(row: int) -> str:
        return "_".join(_label_name(key, own[row]) for key, own in varying.items())

    return {name_of(rows[0]): rows for rows in groups}


def _label_name(column: str, label: Any) -> str:
    if label in ("", BLANK):
        return f"no_{column}"
    return label if isinstance(label, str) else f"{column}{label}"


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
    columns = [entry for entry in candidates if _holds_labels(entry)]
    records = [entry for entry in table if entry.data.ndim == 2]
    if not columns or not records and not _has_a_row_per_channel(table, columns):
        return {}
    check_loaded_size(f"The column {columns[0].name!r}", 24 * len(columns[0].data), "Split the file.")
    labels = _labels_of(columns, None)
    changed: dict[int, list[Entry | Skipped]] = {
        id(own): [Skipped(own.name, "names each row's channel")] for own in columns
    }
    if records:
        return changed | {id(entry): [replace(entry, labels=labels)] for entry in records}
    groups = rows_by_label(labels)
    if _clock_in(table) is None:
        _warn_if_rounds_are_broken(list(groups.values()), columns[0].name)
    for label in [label for label, rows in groups.items() if len(rows) == 1]:
        reason = f"has a single row, number {groups.pop(label)[0] + 1}"
        changed[id(columns[0])].append(Skipped(columns[0].folder + label, reason, lost=True))
    for entry in (entry for entry in table if id(entry) not in changed):
        changed[id(entry)] = [_rows_of(entry, label, rows) for label, rows in groups.items()]
    return changed


def _holds_labels(entry: Entry) -> bool:
    head = as_labels(entry.data[:HEAD_ROWS])
    return head is not None and not (_key(entry.name).startswith("adc") and len(np.unique(head)) > MOST_ADC_INPUTS)


def _rows_of(entry: Entry, label: str, rows: np.ndarray) -> Entry | Skipped:
    name = f"{entry.folder}{label}/{entry.name.removeprefix(entry.folder)}"
    data = picked(entry.data, rows)
    if _SAMPLE_NUMBER.fullmatch(_key(entry.name)) and (np.diff(data[:HEAD_ROWS]) == 1).mean() >= LEAST_REGULAR:
        return Skipped(name, "numbers the rows")
    return replace(entry, name=name, data=data, group=entry.folder + label, alias=label)


def _labels_of(columns: list[Entry], count: int | None) -> Labels:
    found = {entry.name.rpartition("/")[2]: as_labels(entry.data[:count]) for entry in columns}
    return {key: values for key, values in found.items() if values is not None}


def _clock_in(table: list[Entry]) -> Entry | None:
    clocks = (own for own in table if own.is_clock or clock_name(own.name.removeprefix(own.folder)))
    return next((own for own in clocks if own.data.dtype.kind in "iufMm"), None)


def _has_a_row_per_channel(table: list[Entry], columns: list[Entry]) -> bool:
    """Return whether a table has a row for each sample of each channel. A column ``detector`` may also be a signal."""
    if len(columns) == len(table):
        return False
    # In a table that is sorted by channel, the first rows all have one label.
    groups = list(rows_by_label(_labels_of(columns, HEAD_ROWS)).values())
    if not groups and 24 * len(table[0].data) <= MAX_LOADED_BYTES:
        groups = list(rows_by_label(_labels_of(columns, None)).values())
    count = sum(map(len, groups))
    if not 1 < len(groups) <= min(MAX_CHANNELS, count / 2):
        return False
    if any(entry.data.dtype.kind in "SUO" for entry in columns) or _share_in_rounds(groups) >= LEAST_REGULAR:
        return True
    counters = (entry for entry in table if _SAMPLE_NUMBER.fullmatch(_key(entry.name)))
    clock = _clock_in(table) or next(counters, None)
    if clock is not None and _clock_runs_once_per_channel(np.asarray(clock.data[:count]), groups):
        return True
    is_named_clearly = not all(_MAY_BE_SIGNAL.fullmatch(_key(entry.name)) for entry in columns)
    if len(groups) ** 2 <= count and (_is_in_blocks(groups) or is_named_clearly):
        warn(
            f"The column {columns[0].name!r} may say which channel each row belongs to, but the order of the rows does "
            "not bear that out. It is read as a signal, and every other column as one channel. If the table does mix "
            "channels, save each in a column of its own."
        )
    return False


def _share_in_rounds(groups: list[np.ndarray]) -> float:
    """Return the share of rows that go round the channels in a fixed order, as a multiplexer does."""
    steps = np.concatenate([np.diff(rows) for rows in groups])
    usual_step = np.bincount(steps).argmax()
    # A periodic signal comes back to its values too, but it meets most of them twice in a period.
    is_round = 1 < usual_step <= len(groups)
    return float((steps == usual_step).mean()) if is_round else 0.0


def _is_in_blocks(groups: list[np.ndarray]) -> bool:
    return all(rows[-1] - rows[0] + 1 == len(rows) for rows in groups)


def _clock_runs_once_per_channel(times: np.ndarray, groups: list[np.ndarray]) -> bool:
    """Return whether the clock starts again for each channel, or the channels share its ticks."""
    if _is_in_blocks(groups):
        blocks = sorted(groups, key=lambda rows: rows[0])
        return all(times[later[0]] < times[earlier[-1]] for earlier, later in pairwise(blocks))
    ticks = len(np.unique(times))
    own_ticks = [len(np.unique(times[rows])) for rows in groups]
    has_one_row_per_tick = sum(own_ticks) >= LEAST_REGULAR * len(times)
    shares_ticks = ticks < LEAST_REGULAR * sum(own_ticks)
    # A signal on a coarse clock passes both tests, but none of its values comes up in nearly every tick.
    return has_one_row_per_tick and shares_ticks and max(own_ticks) >= LEAST_REGULAR * ticks


def _warn_if_rounds_are_broken(groups: list[np.ndarray], column: str) -> None:
    if LEAST_REGULAR <= _share_in_rounds(groups) < 1:
        warn(
            f"The column {column!r} goes round its channels, but some rows are missing or repeated. The table has no "
            "time column, so after those rows the channels may be shifted against each other. Mend the rows."
        )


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
