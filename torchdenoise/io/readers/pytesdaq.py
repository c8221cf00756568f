"""The HDF5 files of pytesdaq: a group for each digitiser, with a ``[channel, sample]`` dataset for each record."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import listing, warn
from torchdenoise.io.channel import Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.lazy import LazyArray
from torchdenoise.io.metadata import Metadata, metadata_of, plain
from torchdenoise.io.pairing import partners_by_tick
from torchdenoise.io.readers.hdf5_datasets import Scope, attributes
from torchdenoise.io.safely import reading, warn_of_cut
from torchdenoise.io.scaling import converted
from torchdenoise.io.succession import clock_resolution, with_lost_stamps_filled

_RECORD = re.compile(r"event_(\d+)")
# This stands for the number of a record that a continuous run lacks. It reads as NaN.
MISSING = -1


@dataclass(frozen=True)
class _Digitiser:
    """The dataset ``event_<n>`` of each of the ``numbers`` has the ``shape``, and its stamp is in ``times``."""

    group: h5py.Group
    stated: Metadata
    numbers: np.ndarray
    times: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype
    is_continuous: bool | None

    @property
    def record_seconds(self) -> float:
        return self.shape[-1] / (self.stated.fs or np.nan)


def is_digitiser(item: Any) -> bool:
    """Return whether an item is a group with a digitiser's records."""
    is_group = isinstance(item, h5py.Group) and "adc_channel_indices" in item.attrs
    return is_group and any(_RECORD.fullmatch(name) for name in item)


def pytesdaq_entries(groups: dict[str, h5py.Group], outer: list[Scope], path: Path) -> list[Entry | Skipped]:
    """Return the channels of all the digitisers in a file. The ``groups`` are named with a closing slash."""
    digitisers = {prefix: _digitiser(group, outer, path) for prefix, group in groups.items()}
    fullest = max(digitisers.values(), key=lambda own: len(own.numbers))
    series = next((str(plain(scope["series_num"])) for scope in outer if "series_num" in scope), "")
    dump = next((int(plain(scope["dump_num"])) for scope in outer if str(plain(scope.get("dump_num"))).isdigit()), 0)
    entries: list[Entry | Skipped] = []
    for prefix, own in digitisers.items():
        own = _in_step_with(own, fullest)
        if lacking := int((own.numbers == MISSING).sum()):
            warn(
                f"{path}: {lacking} of the {len(own.numbers)} records of {own.group.name[1:]} are missing, or their "
                "stamps do not tell where they belong. They are read as missing data."
            )
        entries += [replace(entry, series=series, dump=dump) for entry in _channels(own, prefix, path)]
        entries += [Skipped(prefix + name, "is no record") for name in own.group if not _RECORD.fullmatch(name)]
    return entries


def _digitiser(group: h5py.Group, outer: list[Scope], path: Path) -> _Digitiser:
    own = attributes(group)
    numbers = np.sort([int(match[1]) for name in group if (match := _RECORD.fullmatch(name))])
    shapes, times = [], np.empty(len(numbers))
    for row, number in enumerate(numbers):
        record = group.get(f"event_{number}")
        shapes.append(getattr(record, "shape", None))
        times[row] = np.nan if record is None else float(plain(record.attrs.get("event_time", np.nan)))
    shape = max(dict.fromkeys(shapes), key=lambda own: shapes.count(own) * bool(own))
    is_whole = np.array([own == shape for own in shapes])
    if not is_whole[-1]:
        warn_of_cut(path, "record")
    if odd := [f"event_{number}" for number in numbers[:-1][~is_whole[:-1]]]:
        warn(
            f"{path}: the records {listing(odd, 3)} of {group.name[1:]} differ in shape from the others, "
            "and were left out."
        )
    numbers = numbers[is_whole]
    times = with_lost_stamps_filled(times[is_whole], str(path))
    digitiser = _Digitiser(
        group=group,
        stated=metadata_of(own, *outer),
        numbers=numbers,
        times=times,
        shape=shape or (),
        dtype=group[f"event_{numbers[0]}"].dtype,
        is_continuous=_is_continuous(plain(own.get("data_mode")), times),
    )
    return _with_holes(digitiser) if digitiser.is_continuous else digitiser


def _is_continuous(mode: Any, times: np.ndarray) -> bool | None:
    """Without a stated mode the stamps decide, unless they all lie within a second, which is one burst of triggers."""
    if mode is not None:
        return str(mode).startswith("cont")
    return None if np.ptp(times) >= 1 else False


def _with_holes(own: _Digitiser) -> _Digitiser:
    """Keep the place of each record that the numbering shows to be missing. The clock may be too coarse to show it."""
    every = np.arange(own.numbers[0], own.numbers[-1] + 1)
    # So sparse a numbering is a selection of records, and their stamps must place them.
    if len(every) > 2 * len(own.numbers):
        return own
    present = np.isin(every, own.numbers)
    earlier = np.cumsum(present) - 1
    times = own.times[earlier] + (every - own.numbers[earlier]) * np.nan_to_num(own.record_seconds)
    if clock_resolution(own.times) == 1:
        times = np.floor(times)
    return replace(own, numbers=np.where(present, every, MISSING), times=times)


def _in_step_with(own: _Digitiser, fullest: _Digitiser) -> _Digitiser:
    """Give a continuous digitiser the times of the fullest, so that a stamp's error cannot shift it."""
    is_comparable = own.is_continuous and own.record_seconds == fullest.record_seconds
    if not is_comparable or own is fullest or not np.isfinite([*own.times, *fullest.times]).all():
        return own
    tick = max(clock_resolution(own.times), clock_resolution(fullest.times))
    if tick < 1:
        # Stamps that are finer than seconds can place the records by themselves.
        is_alike = len(own.times) == len(fullest.times) and np.allclose(
            own.times, fullest.times, rtol=0, atol=own.record_seconds / 2
        )
        return replace(own, times=fullest.times) if is_alike else own
    chosen = partners_by_tick(fullest.times, own.times, tick)
    return replace(own, numbers=np.where(chosen >= 0, own.numbers[chosen], MISSING), times=fullest.times)


def _channels(own: _Digitiser, prefix: str, path: Path) -> list[Entry]:
    settings = attributes(own.group)
    is_timed = bool(np.isfinite(own.times).all())
    is_scaled = "adc_conversion_factor" in settings
    stated = replace(own.stated, unit="V" if is_scaled else "counts")
    dtype = np.dtype(float) if (own.numbers == MISSING).any() else own.dtype
    entries = []
    for row, index in enumerate(np.ravel(settings["adc_channel_indices"])):
        read = partial(_read, path, own.group.name, own.numbers, row, own.shape, dtype)
        data = LazyArray((len(own.numbers), own.shape[-1]), dtype, read)
        if is_scaled:
            data = converted(data, np.atleast_2d(settings["adc_conversion_factor"])[row])
        wiring = ",".join(str(plain(part)) for part in np.ravel(settings.get(f"connection{index}", [])))
        detector = re.search(r"detector:\s*(.+?)\s*(?:,|\s\w+:|$)", wiring)
        entry = Entry(
            f"{prefix}{index}",
            data,
            replace(stated, start_source="event_time") if is_timed else stated,
            alias=detector[1] if detector else None,
            layout="events",
            event_times=own.times if is_timed else None,
            is_continuous=own.is_continuous,
        )
        entries.append(entry)
    return entries


def _read(
    path: Path,
    name: str,
    numbers: np.ndarray,
    row: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    index: tuple[Any, ...],
) -> np.ndarray:
    """Read some samples of some records of one channel."""
    chosen, samples = np.atleast_1d(numbers[index[0]]), index[1] if index[1:] else slice(None)
    is_span = isinstance(samples, slice) and samples.step is None
    first, last, _ = (samples if is_span else slice(None)).indices(shape[-1])
    records = np.empty((len(chosen), max(0, last - first)), dtype)
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        # h5py's own objects cost several times what reading a short record does.
        group, in_memory, in_file = (
            file[name].id,
            h5py.h5s.create_simple(records.shape[1:]),
            h5py.h5s.create_simple(shape),
        )
        in_file.select_hyperslab((row, first)[-len(shape) :], (1, records.shape[1])[-len(shape) :])
        for record, number in zip(records, chosen, strict=True):
            if number == MISSING:
                record[:] = np.nan
            elif len(record):
                h5py.h5d.open(group, b"event_%d" % number).read(in_memory, in_file, record)
    records = records if is_span else records[:, samples]
    return records if isinstance(index[0], slice) else records[0]
