"""ROOT trees and RNTuples. A branch of numbers is a stream; a branch of arrays holds one event per entry."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.layout import Entry, channels_from
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.metadata import metadata_of
from torchdenoise.io.readers.extras import SHARED_POSITION, require
from torchdenoise.io.safely import reading


def read(path: Path, options: ReadOptions) -> list[Channel]:
    uproot = require("uproot", "root", "uproot", f"Reading {path}")
    file = uproot.open(path.absolute(), handler=uproot.MultithreadedFileSource, use_threads=False, array_cache=None)
    if path.stat().st_size < file.file.fEND:
        raise InputError(f"{path} is truncated: its header promises {file.file.fEND:,} bytes. Copy it again.")
    scalars: dict[str, Any] = {}
    branches = {}
    classes = file.classnames(cycle=False)
    for key, kind in classes.items():
        leaf = key.rsplit("/", 1)[-1]
        if kind.startswith("TParameter") or kind in ("TNamed", "TObjString"):
            item = file[key]
            scalars[leaf] = str(item) if kind == "TObjString" else item.member("fTitle" if kind == "TNamed" else "fVal")
        elif kind in ("TTree", "TNtuple", "TNtupleD") or "RNTuple" in kind:
            for name in file[key].keys():  # noqa: SIM118
                branch = file[key][name]
                head = _first_entries(branch)
                if head is None:
                    continue
                if head.ndim == 1 and (len(head) == 1 or (head == head[0]).all() and metadata_of({name: head[0]}).fs):
                    scalars[name] = head[0]
                else:
                    shape = (file[key].num_entries, *head.shape[1:])
                    branches[key, name] = by_rows(shape, head.dtype, partial(_read, path, branch, shape[1:]))
    # Beside waveforms, a branch of numbers describes the events and is no signal.
    with_events = {tree for (tree, _), data in branches.items() if data.ndim > 1}
    branches = {key: data for key, data in branches.items() if data.ndim > 1 or key[0] not in with_events}
    several = len({tree for tree, _ in branches}) > 1
    entries = [Entry(f"{t}/{b}" if several else b, data, metadata_of(scalars)) for (t, b), data in branches.items()]
    layout = "events" if with_events and options.layout == "auto" else options.layout
    return channels_from(entries, str(path), path.stem, replace(options, layout=layout))


def _entries(branch: Any, start: int, stop: int) -> np.ndarray:
    return np.asarray(branch.array(entry_start=start, entry_stop=stop).to_numpy())


def _first_entries(branch: Any) -> np.ndarray | None:
    """None for a branch of objects, text or arrays of differing length."""
    try:
        head = _entries(branch, 0, 8)
    except (ValueError, TypeError, AttributeError, NotImplementedError):
        return None
    return head if len(head) and head.dtype.kind in "biuf" else None


def _read(path: Path, branch: Any, shape: tuple[int, ...], start: int, stop: int) -> np.ndarray:
    with SHARED_POSITION, reading(path, "a ROOT tree with events of equal length"):
        return _entries(branch, start, stop).reshape(stop - start, *shape)
