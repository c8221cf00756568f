"""ROOT trees and RNTuples. A branch of numbers is a stream, and a branch of long arrays holds a record per entry."""

import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.axes import layout_of_rows
from torchdenoise.io.channel import Contents, Entry, Skipped
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import cause_of, reading, require
from torchdenoise.io.stated import stated

HEAD_ENTRIES = 64
# An open file has one position, which threads must not move under each other.
_POSITION = threading.Lock()


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the branches of a file's trees as channels."""
    uproot = require("uproot", "root", "uproot", f"Reading {path}")
    file = uproot.open(path.absolute(), handler=uproot.MultithreadedFileSource, use_threads=False, array_cache=None)
    if path.stat().st_size < file.file.fEND:
        raise InputError(f"{path} is truncated: its header promises {file.file.fEND:,} bytes. Copy it again.")
    shared: dict[str, Any] = {}
    trees = {}
    found: list[Entry | Skipped] = []
    for key, kind in file.classnames(cycle=False).items():
        if kind.startswith("TParameter") or kind in ("TNamed", "TObjString"):
            value = (
                str(file[key]) if kind == "TObjString" else file[key].member("fTitle" if kind == "TNamed" else "fVal")
            )
            shared[key.rpartition("/")[2]] = value
        elif kind in ("TTree", "TNtuple", "TNtupleD") or "RNTuple" in kind:
            try:
                trees[key] = _branches(path, file[key], found)
            except Exception as error:
                found.append(Skipped(key, f"cannot be read ({cause_of(error)})", lost=True))
        elif not kind.startswith("TDirectory"):
            found.append(Skipped(key, f"is a {kind}"))
    # A tree of settings alone speaks for the whole file.
    for arrays, settings in trees.values():
        shared |= {} if arrays else settings
    has_several = sum(bool(arrays) for arrays, _ in trees.values()) > 1
    for key, (arrays, settings) in trees.items():
        folder = f"{key}/" if has_several else ""
        facts = stated(options, settings, shared)
        facts["folder"] = folder
        found += [
            Entry(folder + name, data, layout=layout_of_rows(data.shape), **facts) for name, data in arrays.items()
        ]
    return found


def _branches(path: Path, tree: Any, skipped: list[Entry | Skipped]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a tree's arrays and its settings. What is neither is added to ``skipped``."""
    arrays, settings = {}, {}
    for name in tree.keys():  # noqa: SIM118
        try:
            head = np.asarray(tree[name].array(entry_stop=HEAD_ENTRIES).to_numpy())
        except Exception:
            skipped.append(Skipped(name, "holds objects, or arrays of differing length", lost=True))
            continue
        if not len(head) or head.dtype.kind not in "biufU":
            skipped.append(Skipped(name, "holds objects" if len(head) else "is empty"))
        elif head.shape == (1,):
            settings[name] = head[0]
            skipped.append(Skipped(name, "is a setting"))
        else:
            dtype = object if head.dtype.kind == "U" else head.dtype
            shape = (int(tree.num_entries), *head.shape[1:])
            arrays[name] = by_rows(shape, dtype, partial(_read, path, tree[name], shape[1:]))
    return arrays, settings


def _read(path: Path, branch: Any, shape: tuple[int, ...], start: int, stop: int) -> np.ndarray:
    with _POSITION, reading(path, "ROOT"):
        values = branch.array(entry_start=start, entry_stop=stop)
    try:
        return np.asarray(values.to_numpy()).reshape(stop - start, *shape)
    except ValueError as error:
        raise InputError(
            f"The arrays of {branch.name!r} in {path} change their length between entries {start} and {stop}. "
            "Cut them to one length, or leave the branch out."
        ) from error
