"""What pandas' ``to_hdf`` writes, in its fixed and its table format. pandas' own reader would unpickle attributes."""

from __future__ import annotations

import pickletools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.lazy import field, take, transformed
from torchdenoise.io.readers.hdf5_parts import Group, Unreadable, attributes
from torchdenoise.io.stated import plain, stated

# These are a column's name, its values and their type as pandas writes it. The first column is the index.
Column = tuple[str, Any, str]


def entries(group: Group) -> Contents | None:
    """Return the columns of a stored frame or series, or None for any other group."""
    if "pandas_type" not in group.item.attrs:
        return None
    try:
        (label, index, index_type), *columns = (_table if "table" in group.item else _fixed)(group)
    except KeyError:
        raise Unreadable("is a pandas table with several levels; save it after reset_index()") from None
    facts = stated(group.options, attributes(group.item), *group.outer)
    facts["folder"] = group.prefix
    times = _typed(index, index_type)
    first: Entry | Skipped = Skipped(group.prefix + label, "numbers the rows")
    if times.dtype.kind in "Mmf" or label != "index":
        first = Entry(group.prefix + label, times, is_clock=times.dtype.kind == "f" or None, **facts)
    return [first, *(Entry(group.prefix + name, _typed(own, kind), alias=name, **facts) for name, own, kind in columns)]


def _typed(values: Any, kind: str) -> Any:
    """Return dates and durations, which are stored as whole numbers, in their own type."""
    if not (match := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", kind)):
        return values
    dtype = np.dtype(f"{match[1]}[{match[2] or 'ns'}]")
    return transformed(values, dtype, lambda own: own.astype(np.int64).view(dtype))


def _constants(pickled: Any) -> list[str]:
    """Return the texts and numbers in a pickle, from its opcodes and without running them."""
    codes = pickletools.genops(bytes(pickled))
    return [str(value) for code, value, _ in codes if re.search("UNICODE|STRING|INT|LONG$|FLOAT", code.name)]


def _text(item: Any, key: str) -> str:
    value = plain(item.attrs.get(key))
    # "N." is None, pickled.
    return value if isinstance(value, str) and value != "N." else ""


def _fixed(group: Group) -> Iterator[Column]:
    item = group.item
    index = item["index" if "values" in item else "axis1"]
    yield _text(index, "name") or "index", group.lazy(index), _text(index, "kind")
    if "values" in item:
        yield _text(item, "name") or "values", group.lazy(item["values"]), _text(item["values"], "value_type")
        return
    columns = {}
    for block in range(int(item.attrs["nblocks"])):
        values = item[f"block{block}_values"]
        for position, name in enumerate(item[f"block{block}_items"][()]):
            if values.ndim != 2 and str(plain(name)).lower() == "channel":
                raise Unreadable("has its column 'channel' as a pickle; save it with format='table'")
            data = take(group.lazy(values), 1, position) if values.ndim == 2 else np.full(len(index), "")
            columns[name] = str(plain(name)), data, _text(values, "value_type")
    yield from (columns[name] for name in item["axis0"][()])


def _table(group: Group) -> Iterator[Column]:
    table = group.item["table"]
    info = _constants(group.item.attrs["info"]) if "info" in group.item.attrs else []
    after = info[info.index("index_name") + 1 :] if "index_name" in info else []
    yield (after or ["index"])[0], field(group.lazy(table), "index"), _text(table, "index_kind")
    for block in table.dtype.names[1:]:
        values = field(group.lazy(table), block)
        for position, name in enumerate(_constants(table.attrs[f"{block}_kind"])):
            yield name, take(values, 1, position) if values.ndim == 2 else values, _text(table, f"{block}_dtype")
