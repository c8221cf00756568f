"""The HDF5 files of pytesdaq: a group for each digitiser, with a ``[channel, sample]`` dataset for each record."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.lazy import LazyArray, picked, transformed
from torchdenoise.io.problems import reading, warn_of_cut
from torchdenoise.io.readers.hdf5_parts import Group, attributes
from torchdenoise.io.runs import resolution_of
from torchdenoise.io.stated import plain, stated

_RECORD = re.compile(r"event_(\d+)")
STAMP = "event_time"


def entries(group: Group) -> Contents | None:
    """Return the channels of a digitiser, or None for any other group."""
    if "adc_channel_indices" not in group.item.attrs:
        return None
    settings = attributes(group.item)
    numbers, times, first = _records(group)
    if first is None:
        return [Skipped(group.prefix[:-1], "has no records")]
    scopes = settings, *group.outer
    mode = plain(settings.get("data_mode"))
    if mode is None and np.ptp(times) < 1:
        # Records that all lie within a second are one burst of triggers.
        mode = "triggered"
    is_scaled = "adc_conversion_factor" in settings
    facts = stated(group.options, *scopes)
    facts |= {
        "folder": group.prefix,
        "unit": "V" if is_scaled else "counts",
        "is_continuous": None if mode is None else str(mode).startswith("cont"),
        "series": next((str(plain(scope["series_num"])) for scope in scopes if "series_num" in scope), ""),
        "dump": next((int(own) for scope in scopes if (own := str(plain(scope.get("dump_num")))).isdigit()), 0),
    }
    if not np.isnan(times).all():
        # A stamp that was never set is zero.
        facts |= {"event_times": times if times.any() else times + np.nan, "start_source": STAMP}
    found = []
    for row, index in enumerate(np.ravel(settings["adc_channel_indices"])):
        read = partial(_read, group.path.absolute(), group.item.name, numbers, row, first.shape, first.dtype)
        data = LazyArray((len(numbers), first.shape[-1]), first.dtype, read)
        if is_scaled:
            polynomial = np.atleast_2d(settings["adc_conversion_factor"])[row][::-1].astype(float)
            data = transformed(data, float, partial(np.polyval, polynomial))
        wiring = ",".join(str(plain(part)) for part in np.ravel(settings.get(f"connection{index}", [])))
        detector = re.search(r"detector:\s*(.+?)\s*(?:,|\s\w+:|$)", wiring)
        entry = Entry(f"{group.prefix}{index}", data, alias=detector and detector[1], layout="events", **facts)
        found.append(_with_holes(entry, numbers) if entry.is_continuous else entry)
    return found


def _records(group: Group) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return the numbers and the stamps of a digitiser's whole records, and the first of them."""
    numbers = sorted(int(match[1]) for name in group.item if (match := _RECORD.fullmatch(name)))
    first = group.item.get(f"event_{numbers[0]}") if numbers else None
    times = []
    for number in numbers:
        record = group.item.get(f"event_{number}")
        if record is not None and record.shape == getattr(first, "shape", None):
            times.append(float(plain(record.attrs.get(STAMP, np.nan))))
        elif number == numbers[-1]:
            warn_of_cut(group.path, "record")
        else:
            raise InputError(
                f"{group.path}: {group.prefix}event_{number} differs in shape from the first record. Remove it."
            )
    return np.array(numbers[: len(times)]), np.array(times), first


def _with_holes(entry: Entry, numbers: np.ndarray) -> Entry:
    """Keep the place of each record that the numbering shows to be missing. The clock may be too coarse to show it."""
    every = np.arange(numbers[0], numbers[-1] + 1)
    # A numbering that is mostly holes is a selection of records, and their stamps must place them.
    if not len(numbers) < len(every) <= 2 * len(numbers):
        return entry
    is_present = np.isin(every, numbers)
    earlier = np.cumsum(is_present) - 1
    times = entry.event_times
    if times is not None and entry.fs:
        tick = resolution_of(times)
        times = times[earlier] + (every - numbers[earlier]) * entry.data.shape[1] / entry.fs // tick * tick
    return replace(entry, data=picked(entry.data, np.where(is_present, earlier, -1)), event_times=times)


def in_step(found: Contents) -> Contents:
    """Give a file's continuous digitisers the times of the fullest, so that the error of a stamp cannot shift one."""
    timed = [own for own in found if isinstance(own, Entry) and own.is_continuous and own.start_source == STAMP]
    fullest = max(timed, key=lambda entry: len(entry.data), default=None)

    def matched(entry: Entry) -> Entry | Skipped:
        assert fullest and fullest.event_times is not None and entry.event_times is not None
        own, others = entry.event_times, fullest.event_times
        duration = entry.data.shape[1] / (entry.fs or 1)
        tick = resolution_of(own)
        if len(own) == len(others):
            is_alike = np.allclose(own, others, rtol=0, atol=max(tick, duration / 2))
            return replace(entry, event_times=others) if is_alike else entry
        if tick < duration or duration != fullest.data.shape[1] / (fullest.fs or 1):
            # Its stamps are fine enough to place the records by themselves.
            return entry
        return Skipped(entry.alias or entry.name, "has lost records, and its stamps do not tell which", lost=True)

    return [matched(own) if isinstance(own, Entry) and id(own) in map(id, timed) else own for own in found]


def _read(
    path: Path, name: str, numbers: np.ndarray, row: int, shape: Any, dtype: Any, index: tuple[Any, ...]
) -> np.ndarray:
    """Read a span of samples of some records of one channel."""
    chosen = np.atleast_1d(numbers[index[0]])
    first, last, _ = (index[1] if index[1:] else slice(None)).indices(shape[-1])
    records = np.empty((len(chosen), max(0, last - first)), dtype)
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        # h5py's own objects cost several times what reading a short record does.
        group = file[name].id
        in_memory = h5py.h5s.create_simple(records.shape[1:])
        in_file = h5py.h5s.create_simple(shape)
        in_file.select_hyperslab((row, first)[-len(shape) :], (1, records.shape[1])[-len(shape) :])
        for record, number in zip(records, chosen, strict=True):
            h5py.h5d.open(group, b"event_%d" % number).read(in_memory, in_file, record)
    return records if isinstance(index[0], slice) else records[0]
