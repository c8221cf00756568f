"""HDF5, with netCDF-4 and MATLAB files from version 7.3 on. The layouts of other projects have modules of their own."""

import importlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import h5py

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, Contents, Entry, Skipped
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import cause_of
from torchdenoise.io.readers import cait, lh5, netcdf, nwb, pandas_hdf5, pytesdaq
from torchdenoise.io.readers.hdf5_parts import Group, Unreadable, attributes, is_setting
from torchdenoise.io.scaling import unpacked
from torchdenoise.io.stated import OWN_RECORD, about, json_in, own_facts, plain, stated

# Each gives all the entries under a group, or None if the group is not in its layout.
LAYOUTS = (pytesdaq.entries, cait.entries, nwb.entries, lh5.entries, pandas_hdf5.entries)


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the channels of a file, and what else it holds."""
    _load_compression_filters()
    with h5py.File(path, "r") as file:
        found = list(_walk(Group(file, path, options), set()))
        record = json_in(file.attrs.get(OWN_RECORD))
    found = [replace(own, **own_facts(record, own.name)) if isinstance(own, Entry) else own for own in found]
    return pytesdaq.in_step(found)


@cache
def _load_compression_filters() -> None:
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")


def _walk(group: Group, seen: set[Any]) -> Iterator[Channel | Skipped]:
    seen.add(group.item.id)
    for layout in LAYOUTS:
        if (entries := layout(group)) is not None:
            yield from entries
            return
    for name, item in group.members.items():
        try:
            if isinstance(item, h5py.Group):
                yield from [] if item.id in seen else list(_walk(group.inner(name), seen))
            else:
                yield _entry(group, name, item)
        except InputError:
            raise
        except Unreadable as reason:
            yield Skipped(group.prefix + name, str(reason), lost=True)
        except (OSError, KeyError, ValueError, TypeError) as error:
            # One bad entry says nothing about the others.
            yield Skipped(group.prefix + name, f"cannot be read ({cause_of(error)})", lost=True)


def _entry(group: Group, leaf: str, dataset: Any) -> Entry | Skipped:
    name = group.prefix + leaf
    if isinstance(dataset, h5py.ExternalLink):
        raise Unreadable("links to another file")
    if not isinstance(dataset, h5py.Dataset):
        return Skipped(name, "is no dataset")
    own = attributes(dataset)
    if not dataset.size or own.get("MATLAB_empty") or "not a netCDF variable" in str(own.get("NAME")):
        return Skipped(name, "is empty")
    if is_setting(dataset) and (dataset.size == 1 or dataset.ndim > 1):
        return Skipped(name, "is a setting")
    if h5py.check_vlen_dtype(dataset.dtype) not in (None, str, bytes) or h5py.check_ref_dtype(dataset.dtype):
        is_numbers = h5py.check_vlen_dtype(dataset.dtype) is not None or "MATLAB_class" in own
        return Skipped(name, "holds references, or arrays of differing length", lost=is_numbers)
    # Oscilloscopes keep the scale on the group that holds the one dataset.
    scale = {key: value for key, value in group.scopes[0].items() if key in ("YInc", "YOrg")}
    data = unpacked(group.lazy(dataset), scale | netcdf.default_fill(dataset) | own)
    facts = stated(group.options, {**own, **about(leaf, group.scopes[0])}, *group.scopes)
    given = plain(own.get("channel_name"))
    entry = Entry(given if isinstance(given, str) and given else name, data, folder=group.prefix, **facts)
    return netcdf.on_its_dimensions(entry, dataset)
