"""MATLAB files. Before version 7.3 they can only be read whole."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.layout import Entry, channels_from
from torchdenoise.io.metadata import metadata_of
from torchdenoise.io.readers import hdf5
from torchdenoise.limits import check_loaded_size


def read(path: Path, options: ReadOptions) -> list[Channel]:
    if h5py.is_hdf5(path):
        return hdf5.read(path, options)
    promised = sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path))
    check_loaded_size(str(path), promised, "Save it with -v7.3, which is read in chunks.")
    return channels_from(list(_walk(loadmat(path, simplify_cells=True), "", [])), str(path), path.stem, options)


def _walk(struct: Mapping[str, Any], prefix: str, outer: list[Mapping[str, Any]]) -> Iterator[Entry]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _walk(value, f"{prefix}{name}/", [struct, *outer])
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield Entry(prefix + name, value, metadata_of(struct, *outer))
