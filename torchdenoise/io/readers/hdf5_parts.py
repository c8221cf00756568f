"""The parts of an HDF5 file that every layout is built from."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.lazy import LazyArray
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import reading
from torchdenoise.io.stated import OWN_RECORD, folded, plain

SETTINGS_GROUPS = ("meta", "metadata", "metainfo", "header", "info", "settings")
# A list of texts up to this long, such as the names of the channels, is read as a setting.
MOST_TEXTS = 2**15
# A larger dataset that holds nothing belongs to a file that was never finished.
MOST_UNWRITTEN_BYTES = 2**30


class Unreadable(Exception):
    """One entry of a file cannot be read. The message goes on from its name."""


@dataclass(frozen=True)
class Group:
    """A group of a file, with the settings of the groups around it, the nearest first."""

    item: h5py.Group
    path: Path
    options: ReadOptions
    prefix: str = ""
    outer: tuple[dict[str, Any], ...] = ()

    @cached_property
    def members(self) -> dict[str, Any]:
        """What it holds. A link to another file is not followed, since the user did not name that file."""
        names = [name for name in self.item if name != OWN_RECORD and not name.startswith("#")]
        links = {name: self.item.get(name, getlink=True) for name in names}
        return {
            name: link if isinstance(link, h5py.ExternalLink) else self.item.get(name) for name, link in links.items()
        }

    @cached_property
    def scopes(self) -> tuple[dict[str, Any], ...]:
        """Its attributes and single values, with those of a group of settings inside it, and then the outer ones."""
        scope = attributes(self.item)
        for name, item in self.members.items():
            if is_setting(item):
                is_matlab_text = plain(item.attrs.get("MATLAB_class")) == "char"
                with suppress(OSError):
                    scope[name] = "".join(map(chr, np.ravel(item[()]))) if is_matlab_text else item[()]
                scope |= {f"{name}_{key}": value for key, value in attributes(item).items()}
            elif isinstance(item, h5py.Group) and folded(name) in SETTINGS_GROUPS and item != self.item:
                scope = Group(item, self.path, self.options).scopes[0] | scope
        return (scope, *self.outer)

    def inner(self, name: str) -> Group:
        return Group(self.members[name], self.path, self.options, f"{self.prefix}{name}/", self.scopes)

    def lazy(self, dataset: h5py.Dataset) -> LazyArray:
        """Return a dataset as an array that opens the file for each read."""
        check_filters(dataset)
        if dataset.nbytes > MOST_UNWRITTEN_BYTES and not dataset.is_virtual and not dataset.id.get_storage_size():
            raise InputError(
                f"{self.path} promises {dataset.nbytes / 2**30:,.0f} GiB in {dataset.name!r} but holds none of it; "
                "the limit for an unwritten dataset is 1 GiB. Check that the file was finished."
            )
        # MATLAB stores its arrays transposed.
        is_transposed = "MATLAB_class" in dataset.attrs
        shape = dataset.shape[::-1] if is_transposed else dataset.shape
        return LazyArray(shape, dataset.dtype, partial(_read, self.path.absolute(), dataset.name, is_transposed))


def attributes(item: Any) -> dict[str, Any]:
    """Return an item's attributes, without those of a type that h5py does not know."""
    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):
            found[key] = item.attrs[key]
    return found


def is_setting(item: Any) -> bool:
    """Return whether an item is a single value or a short text."""
    if not isinstance(item, h5py.Dataset) or not item.size:
        return False
    is_text = h5py.check_string_dtype(item.dtype) or plain(item.attrs.get("MATLAB_class")) == "char"
    return bool(item.size == 1 or (is_text and item.size <= MOST_TEXTS))


def check_filters(dataset: h5py.Dataset) -> None:
    """Refuse a dataset that needs a compression filter which is not installed."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            name = label.decode(errors="replace").partition(";")[0].strip()[:40] or code
            raise Unreadable(
                f"needs the compression filter {name}, which is not installed; run: pip install hdf5plugin"
            )


def _read(path: Path, name: str, is_transposed: bool, index: tuple[Any, ...]) -> np.ndarray:
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        dataset = file[name]
        if not is_transposed:
            return dataset[index]
        return dataset[(*index, *[slice(None)] * (dataset.ndim - len(index)))[::-1]].T
