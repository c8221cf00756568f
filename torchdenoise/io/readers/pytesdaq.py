"""The HDF5 layouts in which pytesdaq, cait and LEGEND keep triggered records."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.metadata import Metadata, in_seconds, metadata_of, plain
from torchdenoise.io.readers.hdf5_datasets import Scope, attributes, lazy, members_of, missing_filter, scope_of
from torchdenoise.io.safely import reading, warn_of_cut
from torchdenoise.io.scaling import converted
from torchdenoise.io.units import NotUnderstood, seconds_in

Entries = list[Entry | Skipped] | None
CAIT_GROUPS = ("events", "noise", "testpulses", "controlpulses")


def pytesdaq_entries(group: h5py.Group, prefix: str, outer: list[Scope], path: Path) -> Entries:
    """A group for each digitiser, with a ``[channel, sample]`` dataset ``event_<n>`` for each record."""
    if "adc_channel_indices" not in group.attrs or not isinstance(group.get("event_1"), h5py.Dataset):
        return None
    numbers = np.sort([int(match[1]) for name in group if (match := re.fullmatch(r"event_(\d+)", name))])
    shape, dtype, own = group["event_1"].shape, group["event_1"].dtype, attributes(group)
    if group[f"event_{numbers[-1]}"].shape != shape:
        warn_of_cut(path, "record")
        numbers = numbers[:-1]
    times = np.fromiter((_event_time(group, number, shape, path) for number in numbers), float)
    stated = metadata_of(own, *outer)
    if is_timed := bool(np.isfinite(times).all()):
        stated = replace(stated, start_source="event_time")
    entries: list[Entry | Skipped] = []
    for row, index in enumerate(np.ravel(own["adc_channel_indices"])):
        data = by_rows(
            (len(numbers), shape[-1]), dtype, partial(_records, path, group.name, numbers, row, shape, dtype)
        )
        if is_scaled := "adc_conversion_factor" in own:
            data = converted(data, np.atleast_2d(own["adc_conversion_factor"])[row])
        wiring = ",".join(str(plain(part)) for part in np.ravel(own.get(f"connection{index}", [])))
        detector = re.search(r"detector:\s*([^,]+)", wiring)
        entries.append(
            Entry(
                f"{prefix}{index}",
                data,
                replace(stated, unit="V" if is_scaled else "counts"),
                alias=detector[1].strip() if detector else None,
                layout="events",
                event_times=times if is_timed else None,
            )
        )
    others = (name for name in group if not re.fullmatch(r"event_\d+", name))
    return entries + [Skipped(prefix + name, "is no record") for name in others]


def _event_time(group: h5py.Group, number: int, shape: tuple[int, ...], path: Path) -> float:
    record = group[f"event_{number}"]
    if record.shape != shape:
        raise InputError(f"{record.name!r} in {path} has shape {record.shape}, the first {shape}. Store them apart.")
    return float(plain(record.attrs.get("event_time", np.nan)))


def _records(
    path: Path, name: str, numbers: np.ndarray, row: int, shape: tuple[int, ...], dtype: Any, start: int, stop: int
) -> np.ndarray:
    records, whole = np.empty((stop - start, shape[-1]), dtype), np.empty(shape, dtype)
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        group = file[name].id
        for record, number in zip(records, numbers[start:stop], strict=True):
            # h5py's objects cost several times what reading a short record does.
            h5py.h5d.open(group, b"event_%d" % number).read(h5py.h5s.ALL, h5py.h5s.ALL, whole)
            record[:] = whole.reshape(-1, shape[-1])[row]
    return records


def cait_entries(group: h5py.Group, prefix: str, outer: list[Scope], path: Path) -> Entries:
    """A group for each kind of record, whose ``event`` is ``[channel, record, sample]``."""
    if prefix or not any(_is_cait_group(group.get(name)) for name in CAIT_GROUPS):
        return None
    members = members_of(group)
    scope = scope_of(group, members)
    if "time_base_mus" in scope:
        # cait cuts its sample_frequency down to a whole number.
        scope.pop("sample_frequency", None)
    entries: list[Entry | Skipped] = []
    for name, kind in members.items():
        inner = members_of(kind) if isinstance(kind, h5py.Group) else {}
        if is_records := _is_cait_group(kind):
            stated, times = metadata_of(attributes(kind["event"]), attributes(kind), scope), None
            if "time_s" in inner and "time_mus" in inner:
                times = inner["time_s"][()] + inner["time_mus"][()] / 1e6
                stated = replace(stated, start_source="time_s and time_mus")
            data = lazy(path, kind["event"])
            entry = Entry(f"{name}/event", data, stated, layout="channels_first", event_times=times)
            entries.append(missing_filter(kind["event"]) or entry)
        others = [f"{name}/{key}" for key in inner if key != "event" or not is_records] if inner else [name]
        entries += [Skipped(other, "describes the records") for other in others]
    return entries


def _is_cait_group(item: Any) -> bool:
    records = item.get("event") if isinstance(item, h5py.Group) else None
    if not isinstance(records, h5py.Dataset) or records.ndim != 3:
        return False
    return bool(len(item["time_s"]) == records.shape[1] if "time_s" in item else records.shape[0] <= records.shape[1])


def lh5_entries(group: h5py.Group, prefix: str, outer: list[Scope], path: Path) -> Entries:
    """A table with a row for each record. Its waveforms are tables of ``t0``, ``dt`` and ``values``."""
    if _is_waveform_table(group):
        return [_waveforms(group, prefix, None, path)]
    if not any(_is_waveform_table(item) for item in members_of(group).values()):
        return None
    return [
        _waveforms(item, f"{prefix}{name}/", group.get("timestamp"), path)
        if _is_waveform_table(item)
        else Skipped(prefix + name, "has one value for each record")
        for name, item in members_of(group).items()
    ]


def _is_waveform_table(item: Any) -> bool:
    return (
        isinstance(item, h5py.Group) and all(key in item for key in ("t0", "dt", "values")) and bool(item["dt"].shape)
    )


def _waveforms(table: h5py.Group, prefix: str, timestamps: h5py.Dataset | None, path: Path) -> Entry | Skipped:
    name, values, periods = f"{prefix}values", table["values"], np.unique(table["dt"][()])
    if len(periods) != 1:
        return Skipped(name, "changes its rate from record to record" if len(periods) else "is empty", len(periods) > 1)
    if isinstance(values, h5py.Group) and "flattened_data" not in values:
        return Skipped(name, "is encoded; read it with lh5 and write it again without compression", lost=True)
    samples = values["flattened_data"] if isinstance(values, h5py.Group) else values
    if skipped := missing_filter(samples):
        return skipped
    data = flat = lazy(path, samples)
    if samples is not values:
        lengths = np.diff(values["cumulative_length"][()].astype(np.int64), prepend=0)
        if np.ptp(lengths):
            return Skipped(name, "has records of differing length", lost=True)
        size = int(lengths[0])
        data = by_rows((len(lengths), size), flat.dtype, lambda a, b: flat[a * size : b * size].reshape(-1, size))
    stated: Metadata = metadata_of({"dt": periods[0], "dt_units": table["dt"].attrs.get("units")})
    times = None if timestamps is None else _lh5_times(timestamps, table["t0"])
    stated = replace(
        stated, unit=plain(values.attrs.get("units", "")), start_source="" if times is None else "timestamp"
    )
    return Entry(name, data, stated, layout="events", event_times=times)


def _lh5_times(timestamps: h5py.Dataset, offsets: h5py.Dataset) -> np.ndarray | None:
    """Of each record's first sample."""
    try:
        scales = [
            seconds_in(plain(part.attrs.get("units", usual))) for part, usual in ((timestamps, "s"), (offsets, "ns"))
        ]
    except NotUnderstood:
        return None
    return np.asarray(in_seconds(timestamps[()], scales[0]) + in_seconds(offsets[()].astype(float), scales[1]))
