"""The HDF5 files of cait: a group for each kind of record, whose ``event`` is ``[channel, record, sample]``."""

from __future__ import annotations

from typing import Any

import h5py

from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.readers.hdf5_parts import Group, attributes
from torchdenoise.io.stated import plain, stated

KINDS = ("events", "noise", "testpulses", "controlpulses")
# cait puts the trigger this far into every record.
TRIGGER_SHARE = 0.25


def entries(group: Group) -> Contents | None:
    """Return the entries of a cait file, or None for any other group."""
    if group.prefix or not any(_holds_records(group.members.get(name)) for name in KINDS):
        return None
    found: list[Entry | Skipped] = []
    for name, kind in group.members.items():
        others = [f"{name}/{key}" for key in kind] if isinstance(kind, h5py.Group) else [name]
        if _holds_records(kind):
            found.append(_records(group, name))
            others.remove(f"{name}/event")
        found += [Skipped(other, "describes the records") for other in others]
    return found


def _holds_records(item: Any) -> bool:
    records = item.get("event") if isinstance(item, h5py.Group) else None
    if not isinstance(records, h5py.Dataset) or records.ndim != 3:
        return False
    return bool(len(item["time_s"]) == records.shape[1] if "time_s" in item else records.shape[0] <= records.shape[1])


def _records(group: Group, name: str) -> Entry:
    kind, settings = group.members[name], group.scopes[0]
    length = kind["event"].shape[-1]
    # cait cuts its sample_frequency down to a whole number, so its period comes first.
    period = {"dt_mus": settings["time_base_mus"]} if "time_base_mus" in settings else {}
    facts = stated(group.options, attributes(kind["event"]), attributes(kind), period, settings)
    facts["pretrigger"] = round(TRIGGER_SHARE * length)
    factor = int(plain(settings.get("record_length", length))) / length
    if factor > 1 and (fs := facts.get("fs")):
        # cait can downsample or truncate its records, and leaves the settings as they were in both cases.
        doubt = f"its records are shorter than record_length, so it is {fs / factor:.9g} Hz if they were downsampled"
        doubt += f", and {fs:.9g} Hz if they were truncated"
        facts |= {"fs": None, "doubt": doubt} if factor.is_integer() else {"pretrigger": None}
    if "time_s" in kind and "time_mus" in kind:
        facts |= {"event_times": kind["time_s"][()] + kind["time_mus"][()] / 1e6, "start_source": "time_s and time_mus"}
    data = group.lazy(kind["event"])
    return Entry(
        f"{name}/event",
        data,
        folder=f"{name}/",
        layout="channels_first",
        kind=name,
        is_stamped_at_trigger=True,
        **facts,
    )
