"""LEGEND's LH5: a table with a row for each record, whose waveforms are tables of ``t0``, ``dt`` and ``values``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, Contents, Entry, Skipped
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.options import listed
from torchdenoise.io.problems import reading, require
from torchdenoise.io.readers.hdf5_parts import Group, Unreadable
from torchdenoise.io.stated import plain
from torchdenoise.io.units import in_seconds, seconds_in

# These are the columns in which LEGEND's digitisers say where a record comes from.
LABELS = ("fcid", "crate", "card", "board", "board_id", "channel", "rawid", "detector")


def entries(group: Group) -> Contents | None:
    """Return the entries of a table with waveforms, or None for any other group."""
    if _is_waveform_table(group.item):
        return _waveforms(group, None)
    tables = [name for name, item in group.members.items() if _is_waveform_table(item)]
    if not tables:
        return None
    found: list[Channel | Skipped] = []
    for name in group.members:
        try:
            found += _waveforms(group.inner(name), group) if name in tables else []
        except Unreadable as reason:
            found.append(Skipped(f"{group.prefix}{name}/values", str(reason), lost=True))
    others = [name for name in group.members if name not in tables]
    return found + [Skipped(group.prefix + name, "has one value for each record") for name in others]


def _is_waveform_table(item: Any) -> bool:
    has_columns = isinstance(item, h5py.Group) and all(key in item for key in ("t0", "dt", "values"))
    return has_columns and bool(getattr(item["dt"], "shape", None))


def _waveforms(table: Group, outer: Group | None) -> Contents:
    """Return a table of waveforms, with those columns of the ``outer`` table that say whose they are."""
    periods, values = table.item["dt"], table.item["values"]
    if not len(periods):
        return [Skipped(f"{table.prefix}values", "is empty")]
    beside = {
        key: own for key, own in (outer.members if outer else {}).items() if getattr(own, "shape", 0) == periods.shape
    }
    column = partial(Entry, folder=table.prefix)
    found = [column(f"{table.prefix}dt", table.lazy(periods), unit=_unit(periods))]
    for key in (key for key in beside if key in (*LABELS, *listed(table.options.channel_column))):
        found.append(column(table.prefix + key, table.lazy(beside[key]), is_label=True))
    offsets = _seconds(table, table.item["t0"], "ns")
    samples = _samples(table, values, len(periods))
    period = float(_seconds(table, periods, "s")[0])
    records = column(f"{table.prefix}values", samples, unit=_unit(values), layout="events")
    if not np.ptp(offsets) and offsets[0] < 0 and not np.ptp(periods[()]):
        records = replace(records, pretrigger=round(-offsets[0] / period))
    # Without a timestamp, t0 is either each record's time or its small offset from its own trigger.
    if "timestamp" in beside:
        offsets += _seconds(table, beside["timestamp"], "s")
    elif np.ptp(offsets) <= period * samples.shape[1]:
        return [records, *found]
    return [records, *found, column(f"{table.prefix}timestamp", offsets, unit="s", is_clock=True)]


def _unit(item: Any) -> str:
    return str(plain(item.attrs.get("units", "")))


def _samples(table: Group, values: Any, count: int) -> Any:
    if isinstance(values, h5py.Dataset):
        return table.lazy(values)
    is_encoded = "encoded_data" in values
    lengths = (
        values["decoded_size"][()]
        if is_encoded
        else np.diff(values["cumulative_length"][()].astype(np.int64), prepend=0)
    )
    if np.ptp(lengths):
        raise Unreadable("has records of differing length")
    length = int(np.ravel(lengths)[0])
    if not is_encoded:
        flat = table.lazy(values["flattened_data"])
        return by_rows((count, length), flat.dtype, lambda a, b: flat[a * length : b * length].reshape(-1, length))
    try:
        library = require("lh5", "legend", "legend-lh5io", "is encoded, and decoding it")
    except InputError as error:
        raise Unreadable(str(error).rstrip(".")) from error
    if "datatype" not in values.attrs:
        raise Unreadable("is encoded, but does not say how")
    return by_rows((count, length), np.int32, partial(_decoded, library, table.path.absolute(), values.name, length))


def _decoded(library: Any, path: Path, name: str, length: int, start: int, stop: int) -> np.ndarray:
    if start == stop:
        return np.zeros((0, length), np.int32)
    with reading(path, "LH5"), h5py.File(path, "r") as file:
        found = library.read(name, file, start_row=start, n_rows=stop - start)
    return np.asarray(found.nda if hasattr(found, "nda") else found.flattened_data.nda).reshape(-1, length)


def _seconds(table: Group, column: h5py.Dataset, usual_unit: str) -> np.ndarray:
    unit = _unit(column) or usual_unit
    if (scale := seconds_in(unit)) is None:
        raise Unreadable(f"has times in {unit!r}, which is not understood")
    return np.asarray(in_seconds(table.lazy(column)[:].astype(float), scale))
