"""MATLAB files. Before version 7.3 they can only be read whole."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from torchdenoise.io.channel import Contents, ReadOptions, Skipped
from torchdenoise.io.clock_columns import clock_name
from torchdenoise.io.entry import Entry
from torchdenoise.io.layout import channels_from
from torchdenoise.io.metadata import metadata_of, settings_of
from torchdenoise.io.readers import hdf5
from torchdenoise.limits import check_loaded_size


def read(path: Path, options: ReadOptions) -> Contents:
    if h5py.is_hdf5(path):
        return hdf5.read(path, options)
    promised = sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path))
    check_loaded_size(str(path), promised, "Save it with -v7.3, which is read in chunks.")
    return channels_from(list(_walk(loadmat(path, simplify_cells=True), "", [])), str(path), path.stem, options)


def _walk(struct: Mapping[str, Any], prefix: str, outer: list[Mapping[str, Any]]) -> Iterator[Entry | Skipped]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _walk(value, f"{prefix}{name}/", [struct, *outer])
        elif isinstance(value, list) or isinstance(value, np.ndarray) and value.dtype == object:
            # An array of structs, or a cell array. MATLAB counts from 1.
            elements = {f"{name}{index}": item for index, item in enumerate(value, 1)}
            yield from _named(list(_walk(elements, prefix, [struct, *outer])), elements, prefix)
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            if value.dtype.names:
                yield Skipped(
                    prefix + name, "is a MATLAB object, such as a table; save its columns as arrays", lost=True
                )
            else:
                yield Entry(prefix + name, value, metadata_of(settings_of(name, struct), struct, *outer))


def _named(entries: list[Entry | Skipped], elements: Mapping[str, Any], prefix: str) -> Iterator[Entry | Skipped]:
    """An element with a ``name`` and one array beside its clock gives the array that name."""
    for key, element in elements.items():
        fields = element if isinstance(element, Mapping) else {}
        label = next((fields[word] for word in ("name", "label") if isinstance(fields.get(word), str)), None)
        own = [entry for entry in entries if f"{entry.name}/".startswith(f"{prefix}{key}/")]
        signals = [e for e in own if isinstance(e, Entry) and not clock_name(e.name.rpartition("/")[2])]
        for entry in own:
            yield replace(signals[0], alias=label) if len(signals) == 1 and entry is signals[0] else entry
