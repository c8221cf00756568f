"""HDF5, with netCDF-4, NWB and MATLAB files from version 7.3 on."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.io.channel import Contents, ReadOptions, Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import is_label_name
from torchdenoise.io.layout import channels_from
from torchdenoise.io.metadata import COLUMN_KEYS, folded, metadata_of, plain, settings_of
from torchdenoise.io.readers.cait import cait_entries
from torchdenoise.io.readers.hdf5_datasets import (
    Scope,
    attributes,
    is_external,
    is_setting,
    lazy,
    load_compression_filters,
    members_of,
    missing_filter,
    scope_of,
)
from torchdenoise.io.readers.lh5 import lh5_entries
from torchdenoise.io.readers.pandas_hdf5 import pandas_entries
from torchdenoise.io.readers.pytesdaq import is_digitiser, pytesdaq_entries
from torchdenoise.io.scaling import scaled

# Each gives all the entries under a group, or None if the group is not in its layout.
LAYOUTS = (cait_entries, lh5_entries, pandas_entries)


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the channels of a file, and what else it holds."""
    load_compression_filters()
    with h5py.File(path, "r") as file:
        entries = (
            pytesdaq_entries({"": file}, [], path) if is_digitiser(file) else list(_walk(file, "", [], path, set()))
        )
    return channels_from(entries, str(path), path.stem, options)


def _walk(group: h5py.Group, prefix: str, outer: list[Scope], path: Path, seen: set[Any]) -> Iterator[Entry | Skipped]:
    seen.add(group.id)
    for layout in LAYOUTS:
        if (entries := layout(group, prefix, outer, path)) is not None:
            yield from entries
            return
    members = members_of(group)
    scopes = [scope_of(group, members), *outer]
    yield from (
        Skipped(prefix + name, "links to another file", lost=True) for name in group if is_external(group, name)
    )
    if digitisers := {f"{prefix}{name}/": item for name, item in members.items() if is_digitiser(item)}:
        yield from pytesdaq_entries(digitisers, scopes, path)
    for name, item in members.items():
        if f"{prefix}{name}/" in digitisers:
            continue
        try:
            yield from list(_member(item, prefix + name, scopes, path, seen))
        except (OSError, KeyError, ValueError, TypeError) as error:
            # One bad entry says nothing about the others.
            cause = " ".join(str(error).split()).rstrip(".")
            yield Skipped(prefix + name, f"cannot be read ({cause})", lost=True)


def _member(item: Any, name: str, scopes: list[Scope], path: Path, seen: set[Any]) -> Iterator[Entry | Skipped]:
    if isinstance(item, h5py.Group):
        if item.id not in seen:
            yield from _walk(item, f"{name}/", scopes, path, seen)
    elif not isinstance(item, h5py.Dataset):
        yield Skipped(name, "is no dataset")
    elif is_setting(item) and not (item.ndim == 1 and item.size > 1 and is_label_name(name)):
        yield Skipped(name, "is a setting")
    else:
        yield _entry(item, name, scopes, path)


def _entry(dataset: h5py.Dataset, name: str, scopes: list[Scope], path: Path) -> Entry | Skipped:
    own = attributes(dataset)
    if not dataset.shape or own.get("MATLAB_empty") or "not a netCDF variable" in str(own.get("NAME")):
        return Skipped(name, "is empty")
    if plain(own.get("MATLAB_class")) == "char":
        return Skipped(name, "holds text")
    if h5py.check_vlen_dtype(dataset.dtype) not in (None, str, bytes) or h5py.check_ref_dtype(dataset.dtype):
        return Skipped(name, "holds references, or arrays of differing length", lost="MATLAB_class" in own)
    if skipped := missing_filter(dataset):
        return skipped
    # Oscilloscopes keep the scale on the group that holds the one dataset.
    conversion = {key: value for key, value in scopes[0].items() if key in ("YInc", "YOrg")} | own
    is_series = name.endswith("/data") and ("starting_time" in dataset.parent or "timestamps" in dataset.parent)
    return Entry(
        str(plain(own.get("channel_name", name))),
        scaled(lazy(path, dataset), conversion),
        metadata_of(own | settings_of(name.rpartition("/")[2], scopes[0]), *scopes),
        _columns(own, scopes[0]),
        group=name.rpartition("/")[0] if dataset.ndim == 1 and not dataset.dtype.names else None,
        layout="columns" if is_series and "conversion" in own else "auto",
    )


def _columns(*scopes: Scope) -> list[str] | None:
    for scope in scopes:
        for key, value in scope.items():
            if folded(key) in COLUMN_KEYS and np.asarray(value).dtype.kind in "SUO":
                names = [str(plain(name)) for name in np.ravel(value)]
                return [name.strip() for name in names[0].split(",")] if len(names) == 1 else names
    return None
