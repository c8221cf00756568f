"""National Instruments' TDMS, with its scaling applied."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.io.channel import Contents, ReadOptions
from torchdenoise.io.entry import Entry
from torchdenoise.io.layout import channels_from
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.metadata import as_seconds, metadata_of
from torchdenoise.io.readers.extras import SHARED_POSITION, require
from torchdenoise.io.safely import reading, warn_of_cut
from torchdenoise.io.units import is_time_unit, seconds_in


def read(path: Path, options: ReadOptions) -> Contents:
    file = require("nptdms", "tdms", "npTDMS", f"Reading {path}").TdmsFile.open(path)
    found = [(group, channel) for group in file.groups() for channel in group.channels()]
    if file.file_status.incomplete_final_segment and any(len(channel) for _, channel in found):
        warn_of_cut(path, "segment")
    names = [channel.name for _, channel in found]
    entries = []
    for group, channel in found:
        own = dict(channel.properties)
        if "wf_start_time" in own or "wf_start_offset" in own:
            unit = str(own.get("wf_xunit_string", ""))
            offset = float(own.get("wf_start_offset", 0.0)) * (seconds_in(unit) if is_time_unit(unit) else 1)
            own["start_time_s"] = (as_seconds(own.get("wf_start_time")) or 0.0) + offset
        name = channel.name if names.count(channel.name) == 1 else f"{group.name}/{channel.name}"
        data = by_rows((len(channel),), channel.dtype, partial(_read, path, file, channel))
        entries.append(Entry(name, data, metadata_of(own, group.properties, file.properties), group=group.name))
    return channels_from(entries, str(path), path.stem, options)


def _read(path: Path, _open_file: Any, channel: Any, start: int, stop: int) -> np.ndarray:
    with SHARED_POSITION, reading(path, "TDMS"):
        return channel.read_data(start, stop - start)
