"""Neurodata Without Borders: each time series is a group with ``data``, whose first axis is time."""

from __future__ import annotations

import h5py
import numpy as np

from torchdenoise.io.cells import date_seconds
from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.readers.hdf5_parts import Group, attributes
from torchdenoise.io.scaling import linear
from torchdenoise.io.stated import Facts, plain

# These groups of a file describe the session, and hold no series.
DESCRIPTIONS = ("general/", "specifications/", "intervals/", "units/")


def entries(group: Group) -> Contents | None:
    """Return the entries of a time series, or None for any other group."""
    item, file = group.item, group.item.file
    if "nwb_version" in file.attrs and group.prefix in DESCRIPTIONS:
        return [Skipped(group.prefix[:-1], "describes the session")]
    is_series = "neurodata_type" in item.attrs or "nwb_version" in file.attrs or "starting_time" in item
    if not (is_series and "data" in item and ("starting_time" in item or "timestamps" in item)):
        return None
    if not isinstance(dataset := group.members["data"], h5py.Dataset) or dataset.dtype.kind not in "biuf":
        return [Skipped(f"{group.prefix}data", "holds no numbers")]
    own = attributes(dataset)
    scale = np.asarray(own.get("conversion", 1.0), dtype=float)
    if "channel_conversion" in item:
        scale = scale * item["channel_conversion"][()].reshape(-1, *[1] * (dataset.ndim - 2))
    has_records = plain(item.attrs.get("neurodata_type")) == "SpikeEventSeries"
    reference = plain(file["timestamps_reference_time"][()]) if "timestamps_reference_time" in file else ""
    facts: Facts = {
        "unit": str(plain(own.get("unit", ""))),
        "folder": group.prefix,
        "layout": "events" if has_records else "columns",
    }
    data = linear(group.lazy(dataset), scale, own.get("offset", 0.0))
    if "timestamps" in item:
        unit = f"s since {reference}" if reference else "s"
        clock = Entry(
            f"{group.prefix}timestamps", group.lazy(item["timestamps"]), unit=unit, folder=group.prefix, is_clock=True
        )
        return [Entry(f"{group.prefix}data", data, **facts), clock]
    start = float(item["starting_time"][()]) + (date_seconds(reference) or 0.0 if reference else 0.0)
    fs = float(item["starting_time"].attrs["rate"])
    return [Entry(f"{group.prefix}data", data, fs, start, rate_source="rate", start_source="starting_time", **facts)]
