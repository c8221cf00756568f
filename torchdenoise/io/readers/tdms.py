"""National Instruments' TDMS. Each segment of a file may state its own start, rate, scale and unit."""

from __future__ import annotations

import threading
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchdenoise.io.channel import Contents, Entry
from torchdenoise.io.lazy import by_rows, concatenated
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import reading, require, warn_of_cut
from torchdenoise.io.scaling import in_unit
from torchdenoise.io.stated import meaning_of, stated
from torchdenoise.io.units import seconds_in

Properties = dict[str, Any]
# For each segment that sets some, these are how many samples each channel had before it, and the properties.
History = list[tuple[dict[str, int], Properties]]
# An open file has one position, which threads must not move under each other.
_POSITION = threading.Lock()


@dataclass(frozen=True)
class _Span:
    """Samples that share their properties. The ``scopes`` are those of the channel, of its group and of the file."""

    first: int
    last: int
    scopes: tuple[Properties, ...]


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the channels of a file, with their scaling applied."""
    file = require("nptdms", "tdms", "npTDMS", f"Reading {path}").TdmsFile.open(path)
    found = [(group, channel) for group in file.groups() for channel in group.channels()]
    if file.file_status.incomplete_final_segment and any(len(channel) for _, channel in found):
        warn_of_cut(path, "segment")
    histories = _histories(path)
    entries = []
    for group, channel in found:
        entry = partial(Entry, f"{group.name}/{channel.name}", folder=f"{group.name}/", alias=channel.name)
        spans = _spans(channel, [histories[owner] for owner in (channel.path, group.path, "/")])
        parts = [entry(_samples(path, file, channel, span), **_facts(span, options)) for span in spans]
        parts = [in_unit(part, parts[0].unit, f"its first segment in {path}") for part in parts]
        # A segment that repeats the last stamp, or has none, simply goes on.
        for _, alike in groupby(parts, lambda part: (part.start, part.fs)):
            run = list(alike)
            entries.append(replace(run[0], data=concatenated([part.data for part in run])))
    return entries


def _histories(path: Path) -> dict[str, History]:
    """Return what each segment sets for each object. npTDMS keeps only the last value, so its reader is watched."""
    from nptdms.reader import TdmsReader

    histories: dict[str, History] = defaultdict(list)
    counts: dict[str, int] = {}

    class Watched(TdmsReader):
        def _update_object_properties(self, properties: Any, *rest: Any) -> None:
            nonlocal counts
            for name, pairs in (properties or {}).items():
                own = {key: value.as_datetime64() if hasattr(value, "as_datetime64") else value for key, value in pairs}
                histories[name].append((counts, {key: own[key] for key in own if _is_about_samples(key)}))
            counts = {name: own.num_values for name, own in self.object_metadata.items()}
            super()._update_object_properties(properties, *rest)

    reader = Watched(str(path))
    try:
        reader.read_metadata()
    finally:
        reader.close()
    return histories


def _is_about_samples(key: str) -> bool:
    return (key.startswith(("wf_", "NI_")) and key != "wf_samples") or meaning_of(key) is not None


def _spans(channel: Any, histories: list[History]) -> list[_Span]:
    """Cut a channel wherever its properties change. One that nobody has set before also holds for earlier samples."""
    changes = [
        (counts.get(channel.path, 0), depth, own) for depth, history in enumerate(histories) for counts, own in history
    ]
    current: list[Properties] = [{}, {}, {}]
    for sample, depth, own in sorted(changes, key=lambda change: change[0]):
        # A scale is set as a whole, so a later one must not mix into an earlier one.
        is_scaled = any(key.startswith("NI_Scale[") for scope in current for key in scope)
        known = {key for scope in current for key in scope}
        news = {key: own[key] for key in own if key not in known and not (is_scaled and key.startswith("NI_"))}
        current[depth] |= news if sample else own
    starts = {0: tuple(current)}
    for sample, depth, own in sorted(changes, key=lambda change: change[0]):
        if 0 < sample < len(channel) and current[depth] | own != current[depth]:
            current[depth] = current[depth] | own
            starts[sample] = tuple(current)
    return [_Span(first, last, starts[first]) for first, last in pairwise([*starts, len(channel)])]


def _facts(span: _Span, options: ReadOptions) -> dict[str, Any]:
    facts = stated(options, *span.scopes)
    merged = {key: value for scope in reversed(span.scopes) for key, value in scope.items()}
    if "wf_start_time" in merged or "wf_start_offset" in merged:
        offset = float(merged.get("wf_start_offset", 0)) * (seconds_in(str(merged.get("wf_xunit_string"))) or 1)
        date = stated(options, {"start": merged.get("wf_start_time", 0)}).get("start") or 0.0
        facts |= {"start": date + offset, "start_source": "wf_start_time"}
    return facts


def _samples(path: Path, file: Any, channel: Any, span: _Span) -> Any:
    return by_rows((span.last - span.first,), channel.dtype, partial(_read, path, file, channel, span))


def _read(path: Path, _file: Any, channel: Any, span: _Span, start: int, stop: int) -> np.ndarray:
    """Read samples with the scale of their own span. The file is only held, since npTDMS would close it."""
    from nptdms.scaling import get_scaling

    with _POSITION, reading(path, "TDMS"):
        raw = channel.read_data(span.first + start, stop - start, scaled=False)
        scaling = get_scaling(*span.scopes)
        if scaling is None:
            return np.asarray(raw)
        is_daqmx = isinstance(raw, dict)
        return np.asarray(
            scaling.scale(SimpleNamespace(data=None if is_daqmx else raw, scaler_data=raw if is_daqmx else {}))
        )
