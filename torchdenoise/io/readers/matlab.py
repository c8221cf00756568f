"""MATLAB files. Before version 7.3 they can only be read whole."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.clocks import has_clock_name
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.readers import hdf5
from torchdenoise.io.stated import about, stated
from torchdenoise.limits import check_loaded_size


def read(path: Path, options: ReadOptions) -> Contents:
    """Return each variable, and each field of a struct, as a channel."""
    if h5py.is_hdf5(path):
        return hdf5.read(path, options)
    promised = sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path))
    check_loaded_size(str(path), promised, "Save it with -v7.3, which is read in chunks.")
    return list(_walk(loadmat(path, simplify_cells=True), "", (), options))


def _walk(
    struct: Mapping[str, Any], prefix: str, outer: tuple[Any, ...], options: ReadOptions
) -> Iterator[Entry | Skipped]:
    scopes = struct, *outer
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _named(list(_walk(value, f"{prefix}{name}/", scopes, options)), value)
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            # This is an array of structs, or a cell array. MATLAB counts from 1.
            yield from _walk({f"{name}{index}": own for index, own in enumerate(value, 1)}, prefix, scopes, options)
        elif not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        elif value.dtype.names:
            yield Skipped(prefix + name, "is a MATLAB object, such as a table; save its columns as arrays", lost=True)
        else:
            yield Entry(prefix + name, value, folder=prefix, **stated(options, about(name, struct), *scopes))


def _named(found: list[Entry | Skipped], struct: Mapping[str, Any]) -> list[Entry | Skipped]:
    """A struct with a ``name`` and one array beside its clock gives the array that name."""
    label = next((struct[key] for key in ("name", "label") if isinstance(struct.get(key), str)), None)
    signals = [own for own in found if isinstance(own, Entry) and not has_clock_name(own)]
    return [
        replace(signals[0], alias=label) if label and len(signals) == 1 and own is signals[0] else own for own in found
    ]
