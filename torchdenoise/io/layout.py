"""From the arrays in a file to channels: tables, events and compound types."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Contents, ReadOptions, Skipped
from torchdenoise.io.clock_columns import clock_name, timed
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import is_name_for_label_words
from torchdenoise.io.lazy import field, take
from torchdenoise.io.shared_tables import with_labels_applied
from torchdenoise.limits import MAX_CHANNELS

# A row's array of up to this many numbers, such as accel[3], is that many channels.
MOST_COMPONENTS = 16
# No record is as short as this, so an array with so few columns is a table of channels.
MOST_COLUMNS = 32


def check_channel_count(count: int, path: str) -> None:
    if count > MAX_CHANNELS:
        raise InputError(
            f"{path} would have {count:,} channels, past the limit of {MAX_CHANNELS:,}. "
            "If its axes are the other way round, set data.layout to rows, columns or events."
        )


def channels_from(entries: Sequence[Entry | Skipped], path: str, stem: str, options: ReadOptions) -> Contents:
    found = _with_stamped_rows_as_records([entry for entry in entries if isinstance(entry, Entry)], options)
    parts = [part for entry in found for part in _split(entry, path, stem, options)]
    labelled = with_labels_applied([part for part in parts if isinstance(part, Entry)])
    parts = [part for part in parts if isinstance(part, Skipped)]
    parts += [_unfit(part, part.name) or part if isinstance(part, Entry) else part for part in labelled]
    arrays = [part for part in parts if isinstance(part, Entry)]
    check_channel_count(len(arrays), path)
    skipped = [part for part in [*entries, *parts] if isinstance(part, Skipped)]
    return [*timed(_with_rivals_settled(arrays), path, options), *skipped]


def _with_stamped_rows_as_records(entries: list[Entry], options: ReadOptions) -> list[Entry]:
    """The rows of an array are records, however few and long, if a clock beside it gives each a later time."""
    clocks = {
        (entry.folder, len(entry.data)): entry
        for entry in entries
        if entry.data.ndim == 1 and (name := clock_name(entry.name.removeprefix(entry.folder))) and name.sure
    }

    def has_stamped_rows(entry: Entry) -> bool:
        if entry.data.ndim != 2 or entry.layout != "auto" or entry.columns or options.names:
            return False
        count, length = entry.data.shape
        clock = clocks.get((entry.folder, count))
        if clock is None or not 1 < count < length or (entry.folder, length) in clocks:
            return False
        if length <= MOST_COLUMNS or clock.data.dtype.kind not in "iuf":
            return False
        return bool((np.diff(clock.data[:].astype(float)) > 0).all())

    return [replace(entry, layout="events") if has_stamped_rows(entry) else entry for entry in entries]


def _with_rivals_settled(entries: list[Entry]) -> list[Entry]:
    """An array's own ``rate`` beats the file's ``sample_rate`` only if that makes it last as long as the others."""
    durations = {len(e.data) / e.metadata.fs for e in entries if e.metadata.fs and not e.metadata.rival}

    def settled(entry: Entry) -> Entry:
        stated, rival = entry.metadata, entry.metadata.rival
        if rival is None or not rival.fs:
            return entry
        if any(math.isclose(len(entry.data) / rival.fs, duration, rel_tol=0.02) for duration in durations):
            return replace(entry, metadata=replace(stated, fs=rival.fs, rate_source=rival.rate_source))
        doubt = f"{stated.rate_source} was taken, which conflicts with its own {rival.rate_source}"
        return replace(entry, metadata=replace(stated, doubt=doubt))

    return [settled(entry) for entry in entries]


def _unfit(entry: Entry, name: str) -> Skipped | None:
    data = entry.data
    if math.prod(data.shape) < 2:
        return Skipped(name, "is empty" if 0 in data.shape else "is a single value")
    if data.dtype.kind not in "biufMm":
        is_complex = data.dtype.kind == "c"
        return Skipped(name, "is complex" if is_complex else "holds text or objects", lost=is_complex)
    return Skipped(name, f"has {data.ndim} axes", lost=True) if data.ndim > 3 else None


def _split(entry: Entry, path: str, stem: str, options: ReadOptions) -> Iterator[Entry | Skipped]:
    data, prefix = entry.data, f"{entry.name}/" if entry.name else ""
    layout = entry.layout if options.layout == "auto" or entry.layout == "channels_first" else options.layout
    if data.dtype.names:
        for name in data.dtype.names:
            inner = replace(entry, name=prefix + name, data=field(data, name), columns=None, group=entry.name)
            for part in _split(inner, path, stem, options):
                yield replace(part, alias=part.name.removeprefix(prefix)) if isinstance(part, Entry) else part
        return
    is_label = data.ndim == 1 and len(data) > 1 and is_name_for_label_words(entry.name)
    if not is_label and (skipped := _unfit(entry, entry.name or stem)):
        yield skipped
        return
    if data.ndim == 2 and 1 in data.shape and layout != "events":
        data = take(data, data.shape.index(1), 0)
    named = entry.columns or options.names
    axis = _channel_axis(data.shape, len(named or ()), layout)
    if axis is None:
        yield replace(entry, name=entry.name or stem, data=data)
        return
    check_channel_count(data.shape[axis], path)
    for index in range(data.shape[axis]):
        own = replace(entry, data=take(data, axis, index), group=entry.name if entry.group is None else entry.group)
        if named and len(named) == data.shape[axis]:
            yield replace(own, name=prefix + named[index], alias=named[index])
        else:
            yield replace(own, name=f"{prefix}{index}" if prefix else f"ch{index}")


def _channel_axis(shape: tuple[int, ...], names: int, layout: str) -> int | None:
    """The axis that counts channels, or None if the array is one channel, continuous or pre-cut."""
    if len(shape) != 2:
        return int(layout != "channels_first") if len(shape) == 3 else None
    if layout != "auto":
        return {"rows": 0, "channels_first": 0, "columns": 1}.get(layout)
    if names == min(shape):
        return int(shape[1] <= shape[0])
    if shape[1] <= MOST_COLUMNS and shape[0] > shape[1] or shape[0] > max(2**17, 500 * shape[1]):
        return 1
    if shape[0] <= 16 or shape[1] > 2**17:
        return 0
    return None
