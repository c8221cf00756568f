"""The HDF5 files of cait: a group for each kind of record, whose ``event`` is ``[channel, record, sample]``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from torchdenoise.io.channel import Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.metadata import Metadata, metadata_of, plain
from torchdenoise.io.readers.hdf5_datasets import Scope, attributes, lazy, members_of, missing_filter, scope_of

CAIT_GROUPS = ("events", "noise", "testpulses", "controlpulses")
# cait puts the trigger this far into every record.
TRIGGER_SHARE = 0.25


def cait_entries(group: h5py.Group, prefix: str, outer: list[Scope], path: Path) -> list[Entry | Skipped] | None:
    """Return the entries of a cait file, or None for any other group."""
    if prefix or not any(_holds_records(group.get(name)) for name in CAIT_GROUPS):
        return None
    members = members_of(group)
    scope = scope_of(group, members)
    if "time_base_mus" in scope:
        # cait cuts its sample_frequency down to a whole number.
        scope.pop("sample_frequency", None)
    # This setting of the digitiser does not count samples.
    scope.pop("pre_trigger", None)
    entries: list[Entry | Skipped] = []
    for name, kind in members.items():
        inner = members_of(kind) if isinstance(kind, h5py.Group) else {}
        if is_records := _holds_records(kind):
            entries.append(missing_filter(kind["event"]) or _records(name, kind, scope, path))
        others = [f"{name}/{key}" for key in inner if key != "event" or not is_records] if inner else [name]
        entries += [Skipped(other, "describes the records") for other in others]
    return entries


def _holds_records(item: Any) -> bool:
    records = item.get("event") if isinstance(item, h5py.Group) else None
    if not isinstance(records, h5py.Dataset) or records.ndim != 3:
        return False
    return bool(len(item["time_s"]) == records.shape[1] if "time_s" in item else records.shape[0] <= records.shape[1])


def _records(name: str, kind: h5py.Group, scope: Scope, path: Path) -> Entry:
    length, times = kind["event"].shape[-1], None
    stated = metadata_of(attributes(kind["event"]), attributes(kind), scope)
    stated = _for_length(stated, length, int(plain(scope.get("record_length", length))))
    if "time_s" in kind and "time_mus" in kind:
        times = kind["time_s"][()] + kind["time_mus"][()] / 1e6
        stated = replace(stated, start_source="time_s and time_mus")
    data = lazy(path, kind["event"])
    return Entry(
        f"{name}/event", data, stated, layout="channels_first", event_times=times, kind=name, is_stamped_at_trigger=True
    )


def _for_length(stated: Metadata, length: int, recorded_length: int) -> Metadata:
    """cait can downsample or truncate its records, and leaves the file's settings as they were in both cases."""
    factor, left = divmod(recorded_length, max(1, length))
    if left or not factor:
        return stated
    stated = replace(stated, pretrigger=round(TRIGGER_SHARE * length))
    if factor == 1 or not stated.fs:
        return stated
    doubt = (
        f"that assumes that the records were downsampled from record_length={recorded_length} to their {length} "
        f"samples. If they were truncated instead, the rate is {stated.fs:.9g} Hz"
    )
    return replace(stated, fs=stated.fs / factor, rate_source=f"{stated.rate_source} and record_length", doubt=doubt)
