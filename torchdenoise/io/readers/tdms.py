"""National Instruments' TDMS. Each segment of a file may state its own start, rate and scale."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchdenoise.errors import listing, warn
from torchdenoise.io.channel import Channel, Contents, ReadOptions, Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.layout import channels_from
from torchdenoise.io.lazy import by_rows, rows
from torchdenoise.io.metadata import Metadata, as_seconds, metadata_of
from torchdenoise.io.readers.extras import SHARED_POSITION, require
from torchdenoise.io.safely import reading, warn_of_cut
from torchdenoise.io.succession import jitter_of, succession_of
from torchdenoise.io.units import distinct_units, is_time_unit, seconds_in

Properties = dict[str, Any]
# These are the properties of a channel, of its group and of the file, in that order. The nearest that is set counts.
Scopes = tuple[Properties, ...]
START_KEYS = ("wf_start_time", "wf_start_offset")
# npTDMS rounds times to this many seconds.
RESOLUTION = 1e-6
# These properties say how samples are timed and scaled. wf_samples is only the length of a segment.
_SPAN_KEY = re.compile(r"wf_(?!samples)|NI_|unit_string")


@dataclass(frozen=True)
class _Change:
    """The ``properties`` that one segment sets, and how many samples each channel has before that segment."""

    counts_before: dict[str, int]
    properties: Properties


@dataclass(frozen=True)
class _Span:
    """The samples ``first`` to ``last`` of a channel, which share their properties."""

    first: int
    last: int
    scopes: Scopes


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the channels of a file, with their scaling applied."""
    file = require("nptdms", "tdms", "npTDMS", f"Reading {path}").TdmsFile.open(path)
    found = [(group, channel) for group in file.groups() for channel in group.channels()]
    if file.file_status.incomplete_final_segment and any(len(channel) for _, channel in found):
        warn_of_cut(path, "segment")
    names, changes = [channel.name for _, channel in found], _property_changes(path)
    entries, timing = [], {}
    for group, channel in found:
        name = channel.name if names.count(channel.name) == 1 else f"{group.name}/{channel.name}"
        spans = _spans(channel, (channel.path, group.path, "/"), changes, f"{name!r} in {path}")
        timing[name] = [(span, _metadata(span.scopes)) for span in spans]
        _warn_if_unit_changes(path, name, [stated.unit for _, stated in timing[name]])
        data = by_rows((len(channel),), channel.dtype, _reader(path, file, channel, spans))
        entries.append(Entry(name, data, timing[name][0][1], group=group.name))
    contents = channels_from(entries, str(path), path.stem, options)
    return [part for item in contents for part in _by_stamps(item, timing.get(item.name, []))]


def _property_changes(path: Path) -> dict[str, list[_Change]]:
    """Return, for each channel and group and for the file, the properties that each segment sets.

    npTDMS keeps only the last value of a property, so its reader is watched while it goes through the segments.
    """
    from nptdms.reader import TdmsReader

    changes: dict[str, list[_Change]] = defaultdict(list)
    counts_before: dict[str, int] = {}

    class Watched(TdmsReader):
        def _update_object_properties(self, properties: Any, *rest: Any) -> None:
            nonlocal counts_before
            for name, pairs in (properties or {}).items():
                own = {key: value.as_datetime64() if hasattr(value, "as_datetime64") else value for key, value in pairs}
                changes[name].append(_Change(counts_before, own))
            counts_before = {name: own.num_values for name, own in self.object_metadata.items()}
            super()._update_object_properties(properties, *rest)

    reader = Watched(str(path))
    try:
        reader.read_metadata()
    finally:
        reader.close()
    return changes


def _scale_in(properties: Properties) -> Properties:
    return {key: value for key, value in properties.items() if key.startswith("NI_")}


def _is_about_samples(key: str, value: Any) -> bool:
    """Return whether a property says how samples are timed or scaled, or in what unit they are."""
    return bool(_SPAN_KEY.match(key)) or metadata_of({key: value}) != Metadata()


def _news(stated: Properties, current: Properties) -> Properties:
    """Return those of the ``stated`` properties that change how samples are read."""
    changed = {key: value for key, value in stated.items() if key not in current or value != current[key]}
    return {key: value for key, value in changed.items() if _is_about_samples(key, value)}


def _at_the_start(histories: list[list[tuple[int, Properties]]]) -> Scopes:
    """Return the properties of the first sample.

    A property that is first set in a later segment also holds before that, unless the group or the file gave it.
    """
    scopes: list[Properties] = []
    given_outside: Properties = {}
    for history in reversed(histories):
        is_scaled_outside = any(key.startswith("NI_Scale[") for key in given_outside)
        first_values: Properties = {}
        for sample, stated in history:
            for key, value in stated.items():
                replaces_outer = key in given_outside or (is_scaled_outside and key.startswith("NI_"))
                if sample == 0 or not replaces_outer:
                    first_values.setdefault(key, value)
        given_outside |= {key: value for sample, stated in history if sample == 0 for key, value in stated.items()}
        scopes.insert(0, first_values)
    return tuple(scopes)


def _spans(channel: Any, owners: tuple[str, ...], changes: dict[str, list[_Change]], label: str) -> list[_Span]:
    """Cut a channel wherever its timing, scale or unit changes. A property holds from the segment that sets it.

    The ``owners`` are the paths of the channel, of its group and of the file.
    """
    histories = [
        [(change.counts_before.get(channel.path, 0), change.properties) for change in changes[owner]]
        for owner in owners
    ]
    in_order = [(sample, depth, stated) for depth, history in enumerate(histories) for sample, stated in history]
    current = list(_at_the_start(histories))
    starts = {0: tuple(current)}
    for sample, depth, stated in sorted(in_order, key=lambda change: change[0]):
        if news := _news(stated, current[depth]):
            current[depth] = current[depth] | news
            if sample < len(channel):
                starts[sample] = tuple(current)
    if len(starts) == 1:
        corrected = (_corrected(during, after, label) for during, after in zip(starts[0], current, strict=True))
        return [_Span(0, len(channel), tuple(corrected))]
    lasts = [*list(starts)[1:], len(channel)]
    return [_Span(first, last, own) for (first, own), last in zip(starts.items(), lasts, strict=True)]


def _corrected(during: Properties, after: Properties, label: str) -> Properties:
    """A value that is written after the last sample corrects the earlier one. A new start belongs to an empty run."""
    after = after | {key: during[key] for key in START_KEYS if key in during}
    if changed := list(_news(after, during)):
        warn(
            f"For {label}, {listing(changed, 3)} was written again after the last sample, and that later value is "
            "used. If it belongs to a run that was broken off, the rate or the scale is wrong."
        )
    return after


def _warn_if_unit_changes(path: Path, name: str, stated: list[str]) -> None:
    if len(units := distinct_units(stated)) > 1:
        warn(
            f"{path}: the unit of {name!r} changes between segments ({listing(units)}). The numbers are read as they "
            "stand, so amplitudes before and after cannot be compared. Save each unit in a file of its own."
        )


def _metadata(scopes: Scopes) -> Metadata:
    return metadata_of(*map(_with_start_in_seconds, scopes))


def _with_start_in_seconds(own: Properties) -> Properties:
    if not any(key in own for key in START_KEYS):
        return own
    unit = str(own.get("wf_xunit_string", ""))
    offset = float(own.get("wf_start_offset", 0.0)) * (seconds_in(unit) if is_time_unit(unit) else 1)
    return own | {"start_time_s": (as_seconds(own.get("wf_start_time")) or 0.0) + offset}


def _reader(path: Path, file: Any, channel: Any, spans: list[_Span]) -> Any:
    """Return a function that reads samples, each with the scale of its own segment."""
    runs = groupby(spans, lambda span: tuple(map(_scale_in, span.scopes)))
    return partial(_read, path, file, channel, [(next(alike).first, scopes) for scopes, alike in runs])


def _read(
    path: Path,
    _open_file: Any,
    channel: Any,
    scales: list[tuple[int, Scopes]],
    start: int,
    stop: int,
) -> np.ndarray:
    """Read a span of samples. The ``_open_file`` is only held, since npTDMS closes a file that nothing refers to."""
    from nptdms.scaling import get_scaling

    with SHARED_POSITION, reading(path, "TDMS"):
        if len(scales) == 1 or start == stop:
            return channel.read_data(start, stop - start)
        parts = []
        for (first, own), last in zip(scales, [*(first for first, _ in scales[1:]), stop], strict=True):
            low, high = max(start, first), min(stop, last)
            if low < high:
                raw = channel.read_data(low, high - low, scaled=False)
                is_daqmx, scaling = isinstance(raw, dict), get_scaling(*own)
                chunk = SimpleNamespace(data=None if is_daqmx else raw, scaler_data=raw if is_daqmx else {})
                parts.append(raw if scaling is None else scaling.scale(chunk))
        return np.concatenate(parts)


def _by_stamps(item: Channel | Skipped, spans: list[tuple[_Span, Metadata]]) -> Contents:
    """Cut a channel where the stamps of its segments show a pause."""
    if isinstance(item, Skipped) or len(spans) < 2 or item.clock or not item.fs:
        return [item]
    if len({stated.fs for _, stated in spans}) > 1:
        return [Skipped(item.name, "changes its rate from one segment to another; save each rate apart", lost=True)]
    if all(stated.start is None for _, stated in spans):
        return [item]
    # A segment that repeats the last stamp, or has none, simply goes on.
    stamped = [next(group) for _, group in groupby(spans, lambda pair: pair[1].start)]
    firsts = np.array([span.first for span, _ in stamped])
    times = np.array([stated.start or 0.0 for _, stated in stamped])
    lengths = np.diff(firsts, append=len(item.data))
    succession = succession_of(times, lengths, item.fs, jitter_of(times, lengths, item.fs, RESOLUTION))
    heads = [0, *(np.flatnonzero(~succession.follows) + 1)]
    lasts = [*firsts[heads[1:]], len(item.data)]
    if succession.unexplained:
        doubt = f"the stamps of its segments are {abs(succession.unexplained):.3g} s off what that rate gives"
        item = replace(item, doubt=item.doubt or doubt)
    return [
        replace(
            item,
            data=rows(item.data, int(firsts[head]), int(last)),
            start=float(times[0] + succession.positions[head] / item.fs),
        )
        for head, last in zip(heads, lasts, strict=True)
    ]
