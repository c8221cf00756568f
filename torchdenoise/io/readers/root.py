"""ROOT trees and RNTuples. A branch of numbers is a stream; a branch of long arrays holds one event per entry."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Contents, ReadOptions, Skipped
from torchdenoise.io.clock_columns import clock_name
from torchdenoise.io.entry import Entry
from torchdenoise.io.labels import as_labels, is_event_number_name, is_label_name, is_name_for_label_words
from torchdenoise.io.layout import MOST_COMPONENTS, channels_from
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.metadata import metadata_of
from torchdenoise.io.readers.extras import SHARED_POSITION, require
from torchdenoise.io.safely import reading

HEAD_ENTRIES = 64


def read(path: Path, options: ReadOptions) -> Contents:
    uproot = require("uproot", "root", "uproot", f"Reading {path}")
    file = uproot.open(path.absolute(), handler=uproot.MultithreadedFileSource, use_threads=False, array_cache=None)
    if path.stat().st_size < file.file.fEND:
        raise InputError(f"{path} is truncated: its header promises {file.file.fEND:,} bytes. Copy it again.")
    scalars: dict[str, Any] = {}
    trees: list[str] = []
    skipped: list[Skipped] = []
    for key, kind in file.classnames(cycle=False).items():
        if kind.startswith("TParameter") or kind in ("TNamed", "TObjString"):
            item, leaf = file[key], key.rsplit("/", 1)[-1]
            scalars[leaf] = str(item) if kind == "TObjString" else item.member("fTitle" if kind == "TNamed" else "fVal")
        elif kind in ("TTree", "TNtuple", "TNtupleD") or "RNTuple" in kind:
            trees.append(key)
        elif not kind.startswith("TDirectory"):
            skipped.append(Skipped(key, f"is a {kind}"))
    branches, settings = {}, {}
    for key in trees:
        try:
            branches[key], settings[key] = _branches(path, file[key])
        except Exception as error:
            skipped.append(Skipped(key, _failure(error), lost=True))
    # A tree of settings alone speaks for the whole file.
    for key in [key for key, own in branches.items() if all(isinstance(data, Skipped) for data in own.values())]:
        scalars |= settings[key]
    several = sum(any(not isinstance(data, Skipped) for data in own.values()) for own in branches.values()) > 1
    entries = [
        replace(entry, name=f"{key}/{entry.name}") if several else entry
        for key, own in branches.items()
        for entry in _entries_of(key, own, metadata_of(settings[key], scalars))
    ]
    return channels_from([*entries, *skipped], str(path), path.stem, options)


def _failure(error: Exception) -> str:
    return f"cannot be read ({type(error).__name__}: {' '.join(str(error).split())[:60]})"


def _branches(path: Path, tree: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each branch as an array or as skipped, and the values of those that are settings."""
    found: dict[str, Any] = {}
    settings = {}
    for name in tree.keys():  # noqa: SIM118
        try:
            head = _entries(tree[name], 0, HEAD_ENTRIES)
        except (ValueError, TypeError):
            found[name] = Skipped(name, "holds objects, or arrays of differing length", lost=True)
        except Exception as error:
            found[name] = Skipped(name, _failure(error), lost=True)
        else:
            is_constant = head.ndim == 1 and head.dtype.kind in "biuf" and len(head) and (head == head[0]).all()
            if is_constant and (len(head) == 1 or metadata_of({name: head[0]}).fs):
                found[name], settings[name] = Skipped(name, "is a setting"), head[0]
            elif head.dtype.kind == "U" and head.ndim == 1 and is_name_for_label_words(name):
                found[name] = _entries(tree[name], 0, int(tree.num_entries))
            elif head.dtype.kind not in "biuf" or not len(head):
                found[name] = Skipped(name, "holds text or objects" if len(head) else "is empty")
            else:
                shape = (int(tree.num_entries), *head.shape[1:])
                found[name] = by_rows(shape, head.dtype, partial(_read, path, tree[name], shape[1:]))
    return found, settings


def _entries_of(tree: str, branches: dict[str, Any], metadata: Any) -> Iterator[Entry | Skipped]:
    arrays = {name: data for name, data in branches.items() if not isinstance(data, Skipped)}
    waveforms = [name for name, data in arrays.items() if data.ndim > 1 and data.shape[-1] > MOST_COMPONENTS]
    for name, data in branches.items():
        if name not in arrays:
            yield data
        elif name in waveforms or not waveforms:
            yield Entry(name, data, metadata, group=tree, layout="events" if waveforms else "columns")
        elif data.ndim == 1 and _tells_records_apart(name, data):
            yield Entry(name, data, metadata, group=tree)
        elif data.ndim == 1 and (clock := clock_name(name)) and clock.sure:
            yield Entry(name, data, metadata, group=tree, is_clock=True)
        else:
            yield Skipped(name, "has one value for each record")


def _tells_records_apart(name: str, data: Any) -> bool:
    """Return whether a branch gives each record's detector or its event."""
    return (is_label_name(name) or is_event_number_name(name)) and as_labels(data[:HEAD_ENTRIES]) is not None


def _entries(branch: Any, start: int, stop: int) -> np.ndarray:
    return np.asarray(branch.array(entry_start=start, entry_stop=stop).to_numpy())


def _read(path: Path, branch: Any, shape: tuple[int, ...], start: int, stop: int) -> np.ndarray:
    with SHARED_POSITION, reading(path, "ROOT"):
        values = branch.array(entry_start=start, entry_stop=stop)
    try:
        return np.asarray(values.to_numpy()).reshape(stop - start, *shape)
    except ValueError as error:
        raise InputError(
            f"The arrays of {branch.name!r} in {path} change their length between entries {start} and {stop}. "
            "Cut them to one length, or leave the branch out."
        ) from error
