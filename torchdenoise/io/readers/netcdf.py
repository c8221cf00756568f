"""What netCDF-4 adds to an HDF5 dataset: a default fill value, and dimensions that say what each axis is."""

import re
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from torchdenoise.io.channel import Entry, Skipped
from torchdenoise.io.clocks import has_clock_name
from torchdenoise.io.lazy import concatenated
from torchdenoise.io.stated import plain
from torchdenoise.io.units import seconds_in

# Dates in these calendars are those of real time.
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def default_fill(dataset: h5py.Dataset) -> dict[str, Any]:
    """Return the fill value of a variable that names none. A byte has no default, since all its values are in use."""
    is_netcdf = "_NCProperties" in dataset.file.attrs or any(key.startswith("_Netcdf4") for key in dataset.attrs)
    has_default = is_netcdf and dataset.dtype.kind in "iuf" and dataset.dtype.itemsize > 1
    # With filling switched off, HDF5 reports a zero.
    return {"_FillValue": dataset.fillvalue} if has_default and dataset.fillvalue else {}


def _is_time(scale: h5py.Dataset) -> bool:
    unit = str(plain(scale.attrs.get("units", "")))
    named = has_clock_name(Entry(scale.name.rpartition("/")[2], np.zeros(1)))
    return named or bool(seconds_in(unit.partition(" since ")[0]))


def on_its_dimensions(entry: Entry, dataset: h5py.Dataset) -> Entry | Skipped:
    """Return a variable with the clock and the axes that its dimensions give."""
    if str(plain(dataset.attrs.get("calendar", "standard"))).lower() not in REAL_CALENDARS:
        entry = replace(entry, unit=entry.unit.partition(" since ")[0])
    if dataset.is_scale:
        return replace(entry, is_clock=True) if _is_time(dataset) else Skipped(entry.name, "names an axis")
    if "DIMENSION_LIST" not in dataset.attrs or not all(len(axis) for axis in dataset.dims):
        return entry
    scales = [axis[0] for axis in dataset.dims]
    times = [axis for axis, scale in enumerate(scales) if _is_time(scale)]
    if len(times) != 1 or dataset.ndim > 2:
        return entry
    clock, other = scales[times[0]], scales[times[0] - 1]
    if not times[0] and len(clock) > len(dataset):
        # A variable that was not written to the end of an unlimited dimension is stored shorter.
        missing = np.broadcast_to(np.nan, (len(clock) - len(dataset), *dataset.shape[1:]))
        entry = replace(entry, data=concatenated([entry.data, missing]))
    if dataset.ndim == 1:
        return entry
    axis_name = other.name.rpartition("/")[2].lower()
    if re.search("sample|event|record|trigger", axis_name):
        return replace(entry, layout="events") if times[0] == ("sample" not in axis_name) else entry
    names = [str(plain(name)) for name in other[()]] if h5py.check_string_dtype(other.dtype) else entry.columns
    return replace(entry, layout="rows" if times[0] else "columns", columns=names)
