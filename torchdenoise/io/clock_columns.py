"""Which arrays of a file are clocks, and which channel each of them times."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, warn
from torchdenoise.io.channel import Channel, Contents, ReadOptions, Skipped
from torchdenoise.io.entry import Entry
from torchdenoise.io.lazy import by_rows, rows
from torchdenoise.io.metadata import MOST_ROUNDING, Metadata, folded, in_seconds, name_and_unit, posix_scale
from torchdenoise.io.text_cells import DAY, zone_in
from torchdenoise.io.timestamps import CHUNK, TimeAxis, time_axis
from torchdenoise.io.units import TIME_SUFFIXES, is_time_unit, time_scale

_NAME = "t|times?|timestamps?|datetime|date|zeit|tempo|temps|tiempo|xaxis|xvalue|"
_NAME += "(?:elapsed|rel|relative|unix|gps|posix)time|utc"
_BARE_UNIT = "secs?|seconds?|m?sec|(?:milli|micro|nano)(?:s|seconds)"
# A stated rate that is this near its clock's is the nominal value of the same thing.
NOMINAL = 1e-3
# Numbers that would be dates spanning more than these seconds, a year, are the ticks of a digitiser's counter.
LONGEST_RUN = 365 * DAY
# This share of a clock's steps goes forward, which leaves room for a few that are wrong or start again.
LEAST_RISING = 0.9
TIME_SCALES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def is_steady(values: Any) -> bool:
    steps = np.diff(np.asarray(values[:4096], dtype=float))
    steps = steps[np.isfinite(steps)]
    return bool(len(steps) > 2 and np.median(steps) > 0 and (np.abs(steps / np.median(steps) - 1) < 0.51).mean() > 0.9)


def _rises(values: Any, stamps_records: bool) -> bool:
    head = np.asarray(values[:4096], dtype=float)
    head = head[np.isfinite(head)]
    if len(head) and posix_scale(np.median(head)):
        # Among dates, a zero or a negative number is a stamp that was never set.
        head = head[head > 0]
    steps = np.diff(head)
    if not steps.sum() > 0:
        return False
    # The records of one event may stand in any order, so their stamps step back often, but never far.
    is_nearly_sorted = stamps_records and steps[steps > 0].sum() > LEAST_RISING * np.abs(steps).sum()
    return bool(is_nearly_sorted or (steps >= 0).mean() > LEAST_RISING)


@dataclass(frozen=True)
class ClockName:
    """``owner`` is the rest of a name such as ``accel_time``. A name that is not ``sure`` may be a thermometer's."""

    unit: str
    owner: str = ""
    sure: bool = True


def clock_name(label: str, unit: str = "") -> ClockName | None:
    """``unit`` is one that the file gives apart from the name."""
    stem, inside = name_and_unit(label)
    if (key := folded(stem)) in ("th", "tmin"):
        return None
    unit = unit if " since " in unit else inside or unit
    if (
        folded(unit) in ("unix", "posix", "gps", "epoch")
        or " since " not in unit
        and zone_in(unit)
        and not is_time_unit(unit)
    ):
        unit = ""
    if re.fullmatch(_BARE_UNIT, key):
        return ClockName(key)
    if match := re.fullmatch(f"({_NAME})(?:(?:in)?({TIME_SUFFIXES})|utc)?", key):
        found = ClockName(match[2] or unit, sure=stem.strip() != "T" or is_time_unit(unit))
        return None if key == "t" and unit and not is_time_unit(unit) else found
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", stem)]
    if len(words) > 2 and re.fullmatch(TIME_SUFFIXES, words[-1]):
        unit = words.pop()
    marks = [word for word in words[:1] + words[-1:] if re.fullmatch("t|times?|timestamps?", word)]
    if not marks or unit and not is_time_unit(unit):
        return None
    words.remove(marks[0])
    return ClockName(unit, "".join(words), sure=False)


def _rounding(stated: Metadata) -> float:
    """A value of one or two digits is taken to be exact."""
    return stated.rounding if stated.rounding < MOST_ROUNDING / 4 else 0.0


class _Clock:
    def __init__(self, entry: Entry, name: ClockName, position: int, path: str, options: ReadOptions) -> None:
        self.entry, self.name, self.position, self.path, self.options = entry, name, position, path, options
        self.times = entry.data
        if entry.data.dtype.kind in "Mm":
            kind = f"{entry.data.dtype.kind}8[ns]"
            self.times = by_rows(entry.data.shape, np.int64, lambda a, b: entry.data[a:b].astype(kind).view(np.int64))
            self.name, self.options = replace(name, unit="ns"), replace(options, time_unit=None)

    @cached_property
    def length(self) -> int:
        """A slower channel's columns end before the table does."""
        stop = len(self.times)
        while stop and not len(known := np.flatnonzero(np.isfinite(self.times[max(0, stop - CHUNK) : stop]))):
            stop = max(0, stop - CHUNK)
        return max(0, stop - CHUNK) + int(known[-1]) + 1 if stop else 0

    @cached_property
    def axis(self) -> TimeAxis:
        stated = self.entry.metadata
        origin = stated.start if stated.start and self.times[:1][0] == 0 else 0.0
        times, fs = rows(self.times, 0, self.length), None if stated.vague else stated.fs
        axis = time_axis(times, self.name.unit, self.path, self.entry.name, self.options, origin, fs)
        return replace(axis, clock=f"{axis.clock} {self.position}")

    def disagreement(self, entry: Entry) -> float:
        """The relative difference from the rate that is stated for a channel, or 0 if they could be the same."""
        stated = entry.metadata
        difference = abs(stated.fs / self.axis.fs - 1) if stated.fs else 0.0
        return 0.0 if difference <= max(self.axis.precision, 0.1 / self.length, _rounding(stated)) else difference

    def is_like(self, other: _Clock) -> bool:
        """Whether it times the same rows once more, such as the computer's time beside the digitiser's."""
        try:
            apart = abs(self.axis.start - other.axis.start) > self.length / self.axis.fs
            return apart and abs(self.axis.fs / other.axis.fs - 1) < 0.05
        except InputError:
            return True


def _clocks_among(entries: list[Entry], path: str, options: ReadOptions) -> list[_Clock]:
    found = []
    record_counts = {len(entry.data) for entry in entries if entry.data.ndim == 2}
    for position, entry in enumerate(entries):
        if entry.data.ndim != 1:
            continue
        stamps_records = len(entry.data) in record_counts
        name = clock_name(entry.name.removeprefix(entry.folder), entry.metadata.unit)
        if entry.is_clock or entry.data.dtype.kind in "Mm":
            name = ClockName(name.unit if name else entry.metadata.unit, name.owner if name else "")
        elif name is None or not (_rises(entry.data, stamps_records) if name.sure else is_steady(entry.data)):
            continue
        name = replace(name, unit=name.unit or entry.metadata.time_unit)
        found.append(_Clock(entry, name, position, path, options))
    owners = {_owner_key(entry) for entry in entries}
    sure = {(clock.entry.folder, len(clock.times)) for clock in found if clock.name.sure}
    return [
        clock
        for clock in found
        if clock.name.sure
        or clock.name.owner in owners - {""}
        or re.search("(?i)time", clock.entry.name)
        or (clock.entry.folder, len(clock.times)) not in sure
    ]


def _owner_key(entry: Entry) -> str:
    return folded(name_and_unit(entry.name.removeprefix(entry.folder))[0])


def _candidates(entry: Entry, clocks: list[_Clock], length: int) -> list[_Clock]:
    """The clocks that could time an array, by name or by lying nearest."""
    fitting = [clock for clock in clocks if len(clock.times) == length]
    fitting = [clock for clock in fitting if entry.folder.startswith(clock.entry.folder)]
    key = _owner_key(entry)
    for owns in (key.__eq__, lambda owner: key.startswith(owner) or key.endswith(owner)):
        if named := [clock for clock in fitting if clock.name.owner and owns(clock.name.owner)]:
            return named[:1]
    depth = max((len(clock.entry.folder) for clock in fitting), default=0)
    return [clock for clock in fitting if len(clock.entry.folder) == depth]


def _beside(position: int, clocks: list[_Clock], columns: int) -> list[_Clock]:
    """In a table, a clock times the columns after it, or those before it if the table ends with one."""
    taken = {clock.position for clock in clocks}
    if 0 not in taken and columns - 1 in taken:
        return [next(clock for clock in clocks if clock.position > position)]
    heads = [clock for clock in clocks if clock.position < position and clock.position - 1 not in taken]
    own = heads[-1] if heads else clocks[0]
    return [clocks[0] if own is not clocks[0] and own.is_like(clocks[0]) else own]


def _in_doubt(pieces: list[Channel], doubt: str) -> list[Channel]:
    return [replace(piece, fs=None, doubt=doubt) for piece in pieces]


def _stream(entry: Entry, own: list[_Clock], users: list[Entry], in_use: list[_Clock]) -> list[Channel]:
    """A channel on its clock. ``users`` are all that the clock could time."""
    clock, stated = own[0], entry.metadata
    axis, difference = clock.axis, clock.disagreement(entry)
    if stated.fs and not difference and _rounding(stated) < max(axis.precision, 1e-9):
        axis = replace(axis, fs=stated.fs)
    pieces = axis.place(entry.channel())
    for other in own[1:]:
        if not other.is_like(clock) and abs(other.axis.fs / axis.fs - 1) > NOMINAL:
            return _in_doubt(pieces, f"{axis.source} and {other.axis.source} could both be its clock, and disagree")
    if not difference or stated.vague:
        return pieces
    doubt = f"{axis.source} gives {axis.fs:.9g} Hz, which disagrees with {stated.rate_source}"
    if difference < NOMINAL:
        return [replace(piece, doubt=doubt) for piece in pieces]
    if stated.fs == clock.entry.metadata.fs:
        # The file's rate is that of its other channels.
        is_explained = any(other.disagreement(entry) < NOMINAL for other in in_use)
        return pieces if is_explained else _in_doubt(pieces, doubt)
    if any(clock.disagreement(user) < NOMINAL for user in users):
        # The clock is that of its neighbours, and only happens to be as long.
        return [entry.channel()]
    return _in_doubt(pieces, doubt)


def _guessed_scale(times: np.ndarray, record_length: int, fs: float | None, column: str) -> float | None:
    """Return the seconds per unit of records' times that state no unit, or None if nothing tells."""
    known = times[np.isfinite(times) & (times > 0)].astype(float)
    if len(known) and (scale := posix_scale(known[0])) and np.ptp(known) * scale < LONGEST_RUN:
        return scale
    if not fs or len(known) < 2:
        return None
    step = float(np.median(np.diff(known)))
    fitting = [unit for unit, scale in TIME_SCALES.items() if abs(step * scale * fs / record_length - 1) < NOMINAL]
    # Steps of one may only count the records. In other units, a pulser's round period fits by accident.
    if fitting == ["s"] and step != 1:
        return 1.0
    if fitting:
        warn(
            f"{column} has no unit, so the records are read as triggered ones without times. In {fitting[0]}, it would "
            f"make them follow on each other as one stream. Give its unit with data.time_unit."
        )
    return None


def _records(entry: Entry, clocks: list[_Clock]) -> tuple[Channel, list[_Clock]]:
    """A clock as long as a record gives the rate, and one with a value for each record gives their times."""
    count, length = entry.data.shape
    within, between = _candidates(entry, clocks, length)[:1], _candidates(entry, clocks, count)[:1] * (count != length)
    within *= not entry.metadata.fs
    for clock in within:
        stated = replace(entry.metadata, fs=clock.axis.fs, rate_source=clock.axis.source, doubt="")
        entry = replace(entry, metadata=stated)
    for clock in between if entry.event_times is None else ():
        times, unit = np.asarray(clock.times[:]), clock.options.time_unit or clock.name.unit
        fs = entry.metadata.fs or clock.options.fs
        column = f"The column {clock.entry.name!r} of {clock.path}"
        scale, zero = time_scale(unit) if is_time_unit(unit) else (_guessed_scale(times, length, fs, column), 0.0)
        if scale:
            stated = replace(entry.metadata, start_source=f"the column {clock.entry.name!r}")
            entry = replace(entry, metadata=stated, event_times=zero + in_seconds(times.astype(float), scale))
        elif entry.event_numbers is None:
            # Even without a unit, equal stamps show which records of two channels belong together.
            entry = replace(entry, event_numbers=times.astype(np.int64) if times.dtype.kind == "u" else times)
    return entry.channel(), within + between


def timed(entries: list[Entry], path: str, options: ReadOptions, side_by_side: bool = False) -> Contents:
    """Every entry as a channel on its own clock, or as skipped. ``side_by_side`` entries are a table's columns."""
    clocks = _clocks_among(entries, path, options)
    positions = {clock.position for clock in clocks}
    signals = {position: entry for position, entry in enumerate(entries) if position not in positions}
    records = {position: _records(entry, clocks) for position, entry in signals.items() if entry.data.ndim == 2}
    of_records = {clock for _, own in records.values() for clock in own}
    per_record = {
        clock
        for position, (_, own) in records.items()
        for clock in own
        if len(clock.times) == len(entries[position].data)
    }
    chosen = {p: _candidates(entry, clocks, len(entry.data)) for p, entry in signals.items() if p not in records}
    if side_by_side:
        chosen = {p: _beside(p, own, len(entries)) if len(own) > 1 else own for p, own in chosen.items()}
    users: dict[_Clock, list[Entry]] = {}
    for position, own in chosen.items():
        if own and own[0] not in per_record:
            users.setdefault(own[0], []).append(entries[position])
    contents: Contents = []
    errors: list[InputError] = []
    for position, entry in signals.items():
        if position in records:
            contents.append(records[position][0])
        elif not (own := chosen[position]):
            contents.append(entry.channel())
        elif own[0] in per_record:
            contents.append(Skipped(entry.name, "has one value for each record"))
        else:
            try:
                contents += _stream(entry, own, users[own[0]], list(users))
            except InputError as error:
                errors.append(error)
                contents.append(Skipped(entry.name, f"has no usable clock ({str(error).rstrip('.')})", lost=True))
    if errors and not any(isinstance(item, Channel) for item in contents):
        raise errors[0]
    for clock in clocks:
        is_used = clock in users or clock in of_records
        contents.append(Skipped(clock.entry.name, "is a clock" if is_used else "is a clock that no channel needs"))
    return contents
