"""From the arrays in a file to channels: tables, events, compound types and time columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.lazy import by_rows, field, take
from torchdenoise.io.metadata import Metadata
from torchdenoise.io.timestamps import TimeAxis, looks_like_time, time_axis, time_unit_of
from torchdenoise.limits import MAX_CHANNELS


@dataclass(frozen=True)
class Entry:
    """An array as a file holds it. ``name`` is empty if the format has no names."""

    name: str
    data: Any
    metadata: Metadata
    columns: Sequence[str] | None = None


def check_channel_count(count: int, path: str) -> None:
    if count > MAX_CHANNELS:
        raise InputError(
            f"{path} would have {count:,} channels, past the limit of {MAX_CHANNELS:,}. "
            "If its axes are the other way round, set data.layout to rows, columns or events."
        )


def channels_from(entries: Sequence[Entry], path: str, stem: str, options: ReadOptions) -> list[Channel]:
    channels = [channel for entry in entries for channel in _split(entry, path, stem, options)]
    check_channel_count(len(channels), path)
    axes: dict[tuple[str, int], TimeAxis] = {}
    signals = []
    for channel in channels:
        unit, data = time_unit_of(channel.name, channel.unit), channel.data
        if data.dtype.kind == "M":
            unit, data = "ns", _nanoseconds(data)
        if unit is None or data.ndim != 1 or not looks_like_time(data):
            signals.append(channel)
        elif any(other.data.shape == data.shape for other in channels if other is not channel):
            key = channel.name.rpartition("/")[0], len(data)
            if key not in axes:
                origin = channel.start if channel.start and data[:1][0] == 0 else 0.0
                axes[key] = time_axis(data, unit, path, channel.name, options, origin, channel.fs)
    placed = []
    for channel in signals:
        above = [key for key in axes if channel.name.startswith(key[0]) and channel.data.shape == key[1:]]
        placed += axes[max(above)].place(channel) if above else [channel]
    return placed


def _nanoseconds(dates: Any) -> Any:
    return by_rows(dates.shape, np.int64, lambda start, stop: dates[start:stop].astype("M8[ns]").view(np.int64))


def _split(entry: Entry, path: str, stem: str, options: ReadOptions) -> Iterator[Channel]:
    data, prefix = entry.data, f"{entry.name}/" if entry.name else ""

    def channel(name: str, values: Any, alias: str | None = None) -> Channel:
        return Channel(name, values, entry.metadata.fs, entry.metadata.start, entry.metadata.unit, alias=alias)

    if data.dtype.names:
        for name in data.dtype.names:
            for part in _split(Entry(prefix + name, field(data, name), entry.metadata), path, stem, options):
                yield replace(part, alias=part.name.removeprefix(prefix))
        return
    if data.dtype.kind not in "biufM" or not 1 <= data.ndim <= 3 or max(data.shape) < 2 or 0 in data.shape:
        return
    if data.ndim == 2 and 1 in data.shape and options.layout != "events":
        data = take(data, data.shape.index(1), 0)
    named = entry.columns or options.names
    axis = _channel_axis(data.shape, len(named or ()), options.layout)
    if axis is None:
        yield channel(entry.name or stem, data)
        return
    check_channel_count(data.shape[axis], path)
    for index in range(data.shape[axis]):
        if named and len(named) == data.shape[axis]:
            yield channel(prefix + named[index], take(data, axis, index), named[index])
        else:
            yield channel(f"{prefix}{index}" if prefix else f"ch{index}", take(data, axis, index))


def _channel_axis(shape: tuple[int, ...], names: int, layout: str) -> int | None:
    """The axis that counts channels, or None if the array is one channel, continuous or pre-cut."""
    if len(shape) != 2:
        return 1 if len(shape) == 3 else None
    if layout != "auto":
        return {"rows": 0, "columns": 1}.get(layout)
    if names == min(shape):
        return int(shape[1] <= shape[0])
    if shape[1] <= 32 and shape[0] > shape[1] or shape[0] > max(2**17, 500 * shape[1]):
        return 1
    if shape[0] <= 16 or shape[1] > 2**17:
        return 0
    return None
