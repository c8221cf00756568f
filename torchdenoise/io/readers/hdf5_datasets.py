"""The parts of an HDF5 file that every layout is built from."""

import importlib
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Skipped
from torchdenoise.io.lazy import LazyArray
from torchdenoise.io.metadata import OWN_RECORD, folded, plain
from torchdenoise.io.safely import reading

Scope = dict[str, Any]
SETTINGS_GROUPS = ("meta", "metadata", "metainfo", "header", "info", "settings")


def attributes(item: Any) -> Scope:
    found = {}
    for key in item.attrs:
        # An attribute of a type that h5py does not know says nothing about the samples.
        with suppress(OSError, TypeError):
            found[key] = item.attrs[key]
    return found


def is_external(group: h5py.Group, name: str) -> bool:
    """Following such a link would open a file that the user did not name."""
    return isinstance(group.get(name, getlink=True), h5py.ExternalLink)


def members_of(group: h5py.Group) -> dict[str, Any]:
    names = (name for name in group if name != OWN_RECORD and not name.startswith("#"))
    return {name: group.get(name) for name in names if not is_external(group, name)}


def is_setting(item: Any) -> bool:
    if not isinstance(item, h5py.Dataset) or not item.size:
        return False
    return bool(item.size == 1 or item.size <= 2**15 and h5py.check_string_dtype(item.dtype) is not None)


def scope_of(group: h5py.Group, members: dict[str, Any]) -> Scope:
    """A group's attributes and single values, and those of a group of settings inside it."""
    scope = attributes(group)
    for name, item in members.items():
        if is_setting(item) and not missing_filter(item):
            scope[name] = item[()]
            scope |= {f"{name}_{key}": value for key, value in attributes(item).items()}
        elif isinstance(item, h5py.Dataset) and plain(item.attrs.get("MATLAB_class")) == "char" and item.size < 256:
            scope[name] = "".join(map(chr, np.ravel(item[()])))
        elif isinstance(item, h5py.Group) and folded(name) in SETTINGS_GROUPS:
            scope = scope_of(item, {key: inner for key, inner in members_of(item).items() if is_setting(inner)}) | scope
    return scope


@cache
def load_compression_filters() -> None:
    """Register the filters of hdf5plugin, if it is installed. Any dataset may need one, even a clock or a setting."""
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")


def missing_filter(dataset: h5py.Dataset) -> Skipped | None:
    """Return why a dataset cannot be read, if it needs a compression filter that is not installed."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            name = label.decode(errors="replace").partition(";")[0].strip()[:40] or code
            reason = f"needs the compression filter {name}, which is not installed; run: pip install hdf5plugin"
            return Skipped(dataset.name[1:], reason, lost=True)
    return None


def lazy(path: Path, dataset: h5py.Dataset) -> LazyArray:
    if dataset.nbytes > 2**30 and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise InputError(
            f"{path} promises {dataset.nbytes / 2**30:,.0f} GiB in {dataset.name!r} but holds none of it; "
            "the limit for an unwritten dataset is 1 GiB. Check that the file was finished."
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
