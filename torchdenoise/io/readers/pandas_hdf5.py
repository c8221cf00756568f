"""What ``to_hdf`` writes, in its fixed and its table format. pandas pickles some attributes; none is unpickled."""

from __future__ import annotations

import pickletools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdenoise.io.channel import Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.lazy import by_rows, field, take
from torchdenoise.io.metadata import metadata_of, plain
from torchdenoise.io.readers.hdf5_datasets import Scope, attributes, lazy, missing_filter

# A column's name, its values and their type as pandas writes it. The first is the index.
Column = tuple[str, Any, str]


def pandas_entries(group: h5py.Group, prefix: str, outer: list[Scope], path: Path) -> list[Entry | Skipped] | None:
    kind = plain(group.attrs.get("pandas_type"))
    if kind is None:
        return None
    for dataset in group.values():
        if isinstance(dataset, h5py.Dataset) and (skipped := missing_filter(dataset)):
            return [skipped]
    try:
        (label, index, index_type), *columns = (_table if "table" in group else _fixed)(group, path)
    except KeyError:
        return [Skipped(prefix[:-1], f"is a pandas {kind} with several levels; save it after reset_index()", lost=True)]
    stated, folder = metadata_of(attributes(group), *outer), prefix[:-1]
    times = _typed(index, index_type)
    entries: list[Entry | Skipped] = [Skipped(prefix + label, "numbers the rows")]
    if times.dtype.kind in "Mmf" or label != "index":
        entries = [Entry(prefix + label, times, stated, group=folder, is_clock=times.dtype.kind == "f")]
    return entries + [Entry(prefix + n, _typed(v, t), stated, group=folder, alias=n) for n, v, t in columns]


def _typed(values: Any, kind: str) -> Any:
    """Dates and durations are stored as whole numbers."""
    if not (match := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", kind)):
        return values
    dtype = np.dtype(f"{match[1]}[{match[2] or 'ns'}]")
    return by_rows(values.shape, dtype, lambda start, stop: values[start:stop].astype(np.int64).view(dtype))


def _constants(pickled: Any) -> list[str]:
    """The texts and numbers in a pickle, read from its opcodes without running them."""
    values = (
        argument
        for code, argument, _ in pickletools.genops(bytes(pickled))
        if re.search("UNICODE|STRING|INT|LONG$|FLOAT", code.name)
    )
    return [str(value) for value in values]


def _text(item: Any, key: str) -> str:
    value = plain(item.attrs.get(key))
    # "N." is None, pickled.
    return value if isinstance(value, str) and value != "N." else ""


def _fixed(group: h5py.Group, path: Path) -> Iterator[Column]:
    index = group["index" if "values" in group else "axis1"]
    yield _text(index, "name") or "index", lazy(path, index), _text(index, "kind")
    if "values" in group:
        yield _text(group, "name") or "values", lazy(path, group["values"]), _text(group["values"], "value_type")
        return
    columns = {}
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        for position, name in enumerate(group[f"block{block}_items"][()]):
            data = take(lazy(path, values), 1, position) if values.ndim == 2 else np.empty(len(index), dtype=object)
            columns[name] = str(plain(name)), data, _text(values, "value_type")
    yield from (columns[name] for name in group["axis0"][()])


def _table(group: h5py.Group, path: Path) -> Iterator[Column]:
    table = group["table"]
    info = _constants(group.attrs["info"]) if "info" in group.attrs else []
    after = info[info.index("index_name") + 1 :] if "index_name" in info else []
    yield (after or ["index"])[0], field(lazy(path, table), "index"), _text(table, "index_kind")
    for block in table.dtype.names[1:]:
        values, kind = field(lazy(path, table), block), _text(table, f"{block}_dtype")
        for position, name in enumerate(_constants(table.attrs[f"{block}_kind"])):
            yield name, take(values, 1, position) if values.ndim == 2 else values, kind
