"""HDF5, and MATLAB files from version 7.3 on."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.layout import Entry, channels_from
from torchdenoise.io.lazy import LazyArray
from torchdenoise.io.metadata import OWN_RECORD, folded, metadata_of, plain
from torchdenoise.io.safely import reading

COLUMN_KEYS = ("channels", "channelnames", "columns", "columnnames", "names", "labels")


def read(path: Path, options: ReadOptions) -> list[Channel]:
    with h5py.File(path, "r") as file:
        entries = _walk(file, "", [], path, set())
    return channels_from(entries, str(path), path.stem, options)


def _walk(group: h5py.Group, prefix: str, outer: list[dict[str, Any]], path: Path, seen: set[Any]) -> list[Entry]:
    seen.add(group.id)
    # External links would open files that the user did not name.
    names = [name for name in group if not isinstance(group.get(name, getlink=True), h5py.ExternalLink)]
    members = {name: group.get(name) for name in names if name != OWN_RECORD and not name.startswith("#")}
    scope = _attributes(group)
    for name, item in members.items():
        if isinstance(item, h5py.Dataset) and item.size and (item.size == 1 or _is_text(item)):
            scope[name] = item[()]
        elif isinstance(item, h5py.Group) and folded(name) in (
            "meta",
            "metadata",
            "header",
            "info",
            "settings",
        ):
            scalars = {key: d[()] for key, d in item.items() if isinstance(d, h5py.Dataset) and d.size == 1}
            scope = scalars | _attributes(item) | scope
    entries = []
    for name, item in members.items():
        if isinstance(item, h5py.Group) and item.id not in seen:
            entries += _walk(item, f"{prefix}{name}/", [scope, *outer], path, seen)
        elif isinstance(item, h5py.Dataset) and item.shape:
            own = _attributes(item)
            if plain(own.get("MATLAB_class")) == "char":
                continue
            label = str(plain(own.get("channel_name", prefix + name)))
            entries.append(Entry(label, _lazy(path, item), metadata_of(own, scope, *outer), _columns(own, scope)))
    return entries


def _is_text(item: h5py.Dataset) -> bool:
    return item.size <= 2**15 and h5py.check_string_dtype(item.dtype) is not None


def _attributes(item: Any) -> dict[str, Any]:
    return {key: item.attrs[key] for key in item.attrs}


def _columns(*scopes: dict[str, Any]) -> list[str] | None:
    for scope in scopes:
        for key, value in scope.items():
            if folded(key) in COLUMN_KEYS and np.asarray(value).dtype.kind in "SUO":
                names = [str(plain(name)) for name in np.ravel(value)]
                return [name.strip() for name in names[0].split(",")] if len(names) == 1 else names
    return None


def _lazy(path: Path, dataset: h5py.Dataset) -> LazyArray:
    if dataset.nbytes > 2**30 and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise InputError(
            f"{path} promises {dataset.nbytes / 2**30:,.0f} GiB in {dataset.name!r} but holds none of it; "
            "the limit for "
            "an unwritten dataset is 1 GiB. Check that the file was finished."
        )
    # MATLAB stores its arrays transposed.
    transposed = "MATLAB_class" in dataset.attrs
    shape = dataset.shape[::-1] if transposed else dataset.shape
    return LazyArray(shape, dataset.dtype, partial(_read, path, dataset.name, transposed))


def _read(path: Path, name: str, transposed: bool, index: tuple[Any, ...]) -> np.ndarray:
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        dataset = file[name]
        if not transposed:
            return dataset[index]
        return dataset[(*index, *[slice(None)] * (dataset.ndim - len(index)))[::-1]].T
