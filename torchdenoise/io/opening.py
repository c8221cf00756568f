"""From paths to a recording."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from torchdenoise.errors import InputError, Note, listing, recorded_warnings, suggestion, warn
from torchdenoise.io.channel import Channel, Skipped, without_unit
from torchdenoise.io.formats import expand, listed_paths, read_file
from torchdenoise.io.joining import SAME_RATE, counter_zero, shifts_to_one_clock
from torchdenoise.io.labels import named_by_label
from torchdenoise.io.options import NO_COLUMN, ReadKeywords, ReadOptions, listed
from torchdenoise.io.problems import PathLike, Question
from torchdenoise.io.recording import Recording
from torchdenoise.io.repeats import GLANCE, copies_among, digest_of, without_repeats
from torchdenoise.io.runs import as_stream
from torchdenoise.io.stated import NO_TIME
from torchdenoise.io.units import conversion, date_unit

# A warning stays readable with this many files or entries in it. `inspect` lists them all.
MOST_NAMED = 4
Files = dict[Path, list[Channel]]


class _NoSamples(InputError):
    """The file is sound, but holds no channel."""


def open_recording(paths: PathLike | Sequence[PathLike], **options: Unpack[ReadKeywords]) -> Recording:
    """Open files, folders or globs as one recording. Samples are read only when they are needed.

    The options are those of ``ReadOptions``, such as ``fs`` for a file that has no rate.
    """
    known = ReadOptions.__dataclass_fields__
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"There is no reading option {unknown[0]!r}.{suggestion(unknown[0], known)}")
    settings = ReadOptions(**options)
    skipped: dict[str, str] = {}
    files = _read_all(paths, settings, skipped)
    read = list(files)
    _leave_out_copies(files, skipped)
    channels = named_by_label([channel for own in files.values() for channel in own])
    _check_that_options_apply(channels, skipped, settings)
    channels = _with_rate(_with_names(_under_one_heading(channels), settings.names), settings.fs)
    channels = _on_one_clock([_with_start(channel, settings) for channel in channels])
    label = str(read[0]) + (f" with {len(read) - 1} more file{'s' * (len(read) > 2)}" if read[1:] else "")
    recording = Recording(_as_streams(channels, settings.layout), label)
    recording.skipped = skipped
    recording.files = read
    recording.options = dict(options)
    stamped = tuple((str(path.absolute()), str(path), last_change(path)) for path in read)
    recording.made_by = _reopen, (stamped, json.dumps(options, default=lambda value: np.asarray(value).tolist()))
    for source in {channel.start_source for channel in channels if channel.start_source.endswith(NO_TIME)}:
        warn(
            Note(
                "start-unread",
                f"{label}: {source}, and was left out. If the channels start apart, use data.align=true.",
            )
        )
    return recording


def last_change(path: Path) -> tuple[int, int]:
    """Return times that change whenever a file does, also if it is replaced by a copy that keeps its own date."""
    status = path.stat()
    return status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=4)
def _reopen(stamped: tuple[tuple[str, str, Any], ...], options: str) -> Recording:
    """Open files in a worker. Each has its absolute path, its path as it was given, and the time of its last change."""
    with recorded_warnings():
        recording = open_recording([path for path, _, _ in stamped], **json.loads(options))
    recording.made_by = _reopen, (stamped, options)
    recording.given_paths = given = {path: own for path, own, _ in stamped}
    recording.pieces = {name: [replace(p, file=given[p.file]) for p in own] for name, own in recording.pieces.items()}
    return recording


def _read_all(paths: PathLike | Sequence[PathLike], options: ReadOptions, skipped: dict[str, str]) -> Files:
    """Return each file's channels. One that was named must be readable. One that came along may be left out."""
    named = set(listed_paths(paths))
    files: Files = {}
    errors: dict[Path, InputError] = {}
    for path in expand(paths):
        try:
            files[path] = _read(path, options, skipped)
        except InputError as error:
            if path in named and not isinstance(error, _NoSamples):
                raise
            errors[path] = error
    # A file like the others is a part of the run, so its question must be answered.
    extensions = {path.suffix for path in files}
    for path, cause in sorted(errors.items(), key=lambda item: not isinstance(item[1], Question)):
        if not files or (isinstance(cause, Question) and path.suffix in extensions):
            raise cause
        skipped[str(path)] = f"was left out ({cause})"
    if errors:
        causes = " ".join(str(error) for error in list(errors.values())[:MOST_NAMED])
        warn(
            Note(
                "files-left-out",
                f"These files were left out: {listing(map(str, errors), MOST_NAMED)}. {causes}",
                files=[str(path) for path in errors],
            )
        )
    return files


def _read(path: Path, options: ReadOptions, skipped: dict[str, str]) -> list[Channel]:
    contents = read_file(path, options)
    channels = [replace(item, file=str(path)) for item in contents if isinstance(item, Channel)]
    others = {item.name: item for item in contents if isinstance(item, Skipped)}
    lost = [f"{name!r} {item.reason}" for name, item in others.items() if item.lost]
    if not channels:
        causes = listing(lost or [f"{name!r} {item.reason}" for name, item in others.items()], MOST_NAMED)
        raise _NoSamples(f"{path} holds no samples that can be read{f': {causes}' if causes else '. Check the file'}.")
    if lost:
        warn(
            Note(
                "entries-skipped",
                f"{path}: {len(lost)} of its entries {'were' if lost[1:] else 'was'} skipped: "
                f"{listing(lost, MOST_NAMED)}.",
                file=str(path),
                entries=list(lost),
            )
        )
    skipped |= {name: item.reason for name, item in others.items()}
    return channels


def _leave_out_copies(files: Files, skipped: dict[str, str]) -> None:
    keys = [
        lambda path: tuple((own.name, own.start, own.data.shape, repr(own.labels)) for own in files[path]),
        lambda path: digest_of(files[path], GLANCE),
        lambda path: digest_of(files[path]),
    ]
    for copy, original in list(copies_among(list(files), keys)):
        warn(Note("duplicate-data", f"{copy} holds the same data as {original}, so they count once.", file=str(copy)))
        skipped[str(copy)] = f"is a copy of {original}"
        del files[copy]


def _check_that_options_apply(channels: list[Channel], skipped: dict[str, str], options: ReadOptions) -> None:
    """Refuse an option that names a column which no file has, since the result would be as if it were not given."""
    for option, names in (("time_column", options.time_column), ("channel_column", options.channel_column)):
        for name in set(listed(names)) - {NO_COLUMN}:
            if not any(name in other for other in skipped):
                known = [*skipped, *dict.fromkeys(channel.name for channel in channels)]
                raise InputError(
                    f"data.{option} names {name!r}, which is no such column.{suggestion(name, known)} "
                    f"The files have: {listing(known)}."
                )
    is_ljh = options.format == "ljh" or any(own.file.lower().endswith((".ljh", ".noi")) for own in channels)
    if options.states and not is_ljh:
        raise InputError("data.states picks records of LJH files, and these are none. Leave it out.")


def _under_one_heading(channels: list[Channel]) -> list[Channel]:
    """Give ``det (V)`` the name ``det (mV)`` if that is its heading in an earlier file."""
    firsts: dict[str, Channel] = {}
    present = {(channel.file, channel.name) for channel in channels}
    named = []
    for channel in channels:
        first = firsts.setdefault(without_unit(channel), channel)
        is_same = (channel.file, first.name) not in present and first.unit and conversion(channel.unit, first.unit)
        named.append(replace(channel, name=first.name) if is_same else channel)
    return named


def _with_names(channels: list[Channel], names: Sequence[str] | None) -> list[Channel]:
    """Give each channel its alias where that is unambiguous, or the ``names``: for each file, or for all in order."""
    owners = defaultdict(set)
    by_file: dict[str, dict[str, None]] = defaultdict(dict)
    for channel in channels:
        owners[channel.name].add(channel.name)
        owners[channel.alias or channel.name].add(channel.name)
    channels = [
        replace(c, name=c.alias, alias=c.name) if c.alias and len(owners[c.alias]) == 1 else c for c in channels
    ]
    for channel in channels:
        by_file[channel.file][channel.name] = None
    every = [(file, name) for file, own in by_file.items() for name in own]
    # A table's columns may already have got the names, its clock among them.
    if not names or (len(names) > len(next(iter(by_file.values()))) and {name for _, name in every} <= set(names)):
        return channels
    given = list(names) * (len(by_file) if all(len(own) == len(names) for own in by_file.values()) else 1)
    if len(given) != len(every) or len(set(names)) != len(names):
        raise InputError(
            f"data.names has {len(set(names))} different names but {every[0][0]} has {len(by_file[every[0][0]])} "
            "channels. Give one for each channel of a file, or one for each channel of all the files."
        )
    new = dict(zip(every, given, strict=True))
    return [replace(channel, name=new[channel.file, channel.name], alias=None) for channel in channels]


def _with_rate(channels: list[Channel], fs: float | None) -> list[Channel]:
    """``fs`` fills in missing rates. If none is missing and all are the same, it replaces them."""
    rates = [channel.fs for channel in channels]
    if fs is None:
        return channels
    replaces = all(rate and abs(rate / (rates[0] or 0) - 1) <= SAME_RATE for rate in rates)
    if replaces and abs((rates[0] or 0) / fs - 1) > SAME_RATE:
        warn(
            Note(
                "rate-overridden",
                f"The data say {rates[0]:g} Hz, but data.fs={fs:g} is used. Leave data.fs out to use theirs.",
                stated=rates[0],
                used=fs,
            )
        )
    given: dict[str, Any] = {"fs": float(fs), "rate_source": "data.fs", "doubt": ""}
    return [replace(channel, **given) if replaces or not channel.fs else channel for channel in channels]


def _with_start(channel: Channel, options: ReadOptions) -> Channel:
    """Return a channel with each record's time at its first sample, and with its start at the first of them."""
    is_records = channel.data.ndim == 2
    if not (is_records and 0 < (channel.pretrigger or 0) < channel.data.shape[1]):
        channel = replace(channel, pretrigger=None)
    times = channel.event_times
    if times is None or not is_records or options.time_column == NO_COLUMN:
        return channel if times is None else replace(channel, event_times=None, start=None, clock=None)
    is_lost = ~np.isfinite(times) | ((times <= 0) & (date_unit(float(np.nanmax(times, initial=0))) == 1))
    if is_lost.any():
        raise InputError(
            f"{channel.file}: the time is missing for {is_lost.sum()} of the {len(times)} records of {channel.name!r}, "
            f"first for record {is_lost.argmax() + 1}. Mend it, or read them without times: data.time_column=none."
        )
    if channel.is_stamped_at_trigger and channel.pretrigger and channel.fs:
        times = times - channel.pretrigger / channel.fs
    return replace(channel, event_times=times, start=float(times[0]), is_stamped_at_trigger=False)


def _on_one_clock(channels: list[Channel]) -> list[Channel]:
    """Let the files that share a frame counter, as the pixels of an LJH run do, agree on when it began."""
    shifts = shifts_to_one_clock([counter_zero(own) if own.event_times is not None else None for own in channels])
    return [
        replace(own, start=(own.start or 0.0) + shift, event_times=own.event_times + shift)
        if shift and own.event_times is not None
        else own
        for own, shift in zip(channels, shifts, strict=True)
    ]


def _as_streams(channels: list[Channel], layout: str) -> list[Channel]:
    by_name = defaultdict(list)
    for channel in channels:
        by_name[channel.name].append(replace(channel, is_continuous=True) if layout == "continuous" else channel)
    streams = []
    for pieces in by_name.values():
        is_records = all(piece.data.ndim == 2 for piece in pieces) and len(pieces) > 1
        streams += as_stream(without_repeats(pieces) if is_records else pieces, layout)
    return streams
