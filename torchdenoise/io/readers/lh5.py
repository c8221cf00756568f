"""LEGEND's LH5: a table with a row for each record, whose waveforms are tables of ``t0``, ``dt`` and ``values``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.io.channel import Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import Labels, as_labels, is_label_name, rows_by_label
from torchdenoise.io.lazy import by_rows, picked
from torchdenoise.io.metadata import in_seconds, metadata_of, plain
from torchdenoise.io.readers.hdf5_datasets import Scope, lazy, members_of, missing_filter
from torchdenoise.io.units import NotUnderstood, seconds_in


def lh5_entries(group: h5py.Group, prefix: str, outer: list[Scope], path: Path) -> list[Entry | Skipped] | None:
    """Return the entries of a table with waveforms, or None for any other group."""
    if _is_waveform_table(group):
        return _waveforms(group, prefix, {}, path)
    columns = members_of(group)
    if not any(_is_waveform_table(item) for item in columns.values()):
        return None
    entries: list[Entry | Skipped] = []
    for name, item in columns.items():
        if _is_waveform_table(item):
            entries += _waveforms(item, f"{prefix}{name}/", columns, path)
        else:
            entries.append(Skipped(prefix + name, "has one value for each record"))
    return entries


def _is_waveform_table(item: Any) -> bool:
    has_columns = isinstance(item, h5py.Group) and all(key in item for key in ("t0", "dt", "values"))
    return has_columns and bool(item["dt"].shape)


def _waveforms(table: h5py.Group, prefix: str, columns: dict[str, Any], path: Path) -> list[Entry | Skipped]:
    """Return an entry for each rate in a table of waveforms. Its detectors are told apart later, by their labels."""
    name, values = f"{prefix}values", table["values"]
    if isinstance(values, h5py.Group) and "flattened_data" not in values:
        return [Skipped(name, "is encoded; read it with lh5 and write it again without compression", lost=True)]
    samples = values["flattened_data"] if isinstance(values, h5py.Group) else values
    beside = {key: own for key, own in columns.items() if getattr(own, "shape", None) == table["dt"].shape}
    beside = {key: own for key, own in beside.items() if key == "timestamp" or is_label_name(key)}
    for dataset in (samples, table["dt"], table["t0"], *beside.values()):
        if skipped := missing_filter(dataset):
            return [replace(skipped, name=name)]
    periods = table["dt"][()]
    if not len(periods):
        return [Skipped(name, "is empty")]
    offsets = _seconds(table["t0"], "ns")
    stamps = _seconds(beside.pop("timestamp", None), "s")
    labels = {key: own for key in beside if (own := as_labels(beside[key][()])) is not None}
    if any(np.ptp(periods[rows]) for rows in _rows_of_detectors(labels, len(periods))):
        return [Skipped(name, "changes its rate from record to record", lost=True)]
    data = flat = lazy(path, samples)
    if samples is not values:
        lengths = np.diff(values["cumulative_length"][()].astype(np.int64), prepend=0)
        if np.ptp(lengths):
            return [Skipped(name, "has records of differing length", lost=True)]
        size = int(lengths[0])
        data = by_rows((len(lengths), size), flat.dtype, lambda a, b: flat[a * size : b * size].reshape(-1, size))
    entries: list[Entry | Skipped] = []
    for period in np.unique(periods):
        rows = np.flatnonzero(periods == period)
        stated = metadata_of({"dt": period, "dt_units": table["dt"].attrs.get("units")})
        stated = replace(stated, unit=plain(values.attrs.get("units", "")))
        records = data if len(rows) == len(periods) else picked(data, rows)
        entry = Entry(name, records, stated, layout="events", labels={key: own[rows] for key, own in labels.items()})
        if offsets is not None and stated.fs:
            entry = _with_times(entry, offsets[rows], None if stamps is None else stamps[rows], stated.fs)
        entries.append(entry)
    return entries


def _rows_of_detectors(labels: Labels, count: int) -> list[np.ndarray]:
    return list(rows_by_label(labels).values()) or [np.arange(count)]


def _with_times(entry: Entry, offsets: np.ndarray, stamps: np.ndarray | None, fs: float) -> Entry:
    """Return the records with their times and their pretrigger length. The ``offsets`` are t0 in seconds."""
    stated = entry.metadata
    if not np.ptp(offsets) and offsets[0] < 0:
        stated = replace(stated, pretrigger=round(-offsets[0] * fs))
    if stamps is not None:
        return replace(entry, metadata=replace(stated, start_source="timestamp"), event_times=stamps + offsets)
    # Without a timestamp, t0 is either each record's time or its small offset from its own trigger.
    steps = np.concatenate([np.diff(offsets[rows]) for rows in _rows_of_detectors(entry.labels or {}, len(offsets))])
    if len(steps) and np.median(steps) > 0.5 * entry.data.shape[-1] / fs:
        return replace(entry, metadata=replace(stated, start_source="t0"), event_times=offsets)
    return replace(entry, metadata=stated)


def _seconds(column: h5py.Dataset | None, usual_unit: str) -> np.ndarray | None:
    if column is None:
        return None
    try:
        return np.asarray(
            in_seconds(column[()].astype(float), seconds_in(plain(column.attrs.get("units", usual_unit))))
        )
    except NotUnderstood:
        return None
