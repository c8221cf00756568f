"""Which arrays of a file are clocks, in which unit, and which channels each of them times."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, listing
from torchdenoise.io.cells import DAY, date_seconds, iso_dates, zone_in
from torchdenoise.io.channel import Channel, Entry
from torchdenoise.io.lazy import transformed
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import Question
from torchdenoise.io.stated import NOMINAL, folded, name_and_unit
from torchdenoise.io.time_axis import TimeAxis, time_axis
from torchdenoise.io.units import TIME_SUFFIXES, date_unit, in_seconds, seconds_in

_USUAL_NAME = re.compile(
    r"(?:t|(?:elapsed|rel|relative|unix|gps|posix|utc)?time(?:stamp)?s?|date(?:time)?|zeit|tempo|temps|tiempo|xaxis)"
    rf"(?:(?:in)?(?P<unit>{TIME_SUFFIXES})|utc)?|(?P<bare>m?secs?|seconds?|(?:milli|micro|nano)(?:s|seconds))"
)
# A column is judged on this many of its first rows, of which this share must rise.
HEAD_ROWS, RISING = 4096, 0.9
# Spreadsheets and MATLAB count days. These are their counts in 1970, and the days from then to 2000 and to 2040.
DAY_COUNTS, RECENT_DAYS = (25_569, 719_529), (10_957, 25_567)
# A bare number in the range of dates may also be a finer counter since power-on, which has longer steps than these.
LONGEST_DATE_STEPS = {1.0: 60, 1e-3: 999}
# Records lie up to this many times further apart than samples.
RECORD_STEPS = 60


def _head(entry: Entry) -> np.ndarray:
    values = np.asarray(entry.data[:HEAD_ROWS], dtype=float)
    return values[np.isfinite(values)]


def rises(entry: Entry) -> bool:
    """Return whether a column rises in even steps, as hardly a signal does."""
    steps = np.diff(_head(entry)) if entry.is_column else np.zeros(0)
    usual = np.median(steps) if len(steps) > 2 else 0
    return bool(usual > 0 and np.mean(np.abs(steps - usual) <= 0.51 * usual) > RISING)


def _unit_and_owner(entry: Entry) -> tuple[str, str | None]:
    """Return a column's unit, and the rest of a name such as ``accel_time``. For a usual name of time that is empty."""
    stem, unit = name_and_unit(entry.leaf)
    unit = entry.unit if " since " in entry.unit else unit or entry.unit
    # A thermometer may be called T, T_min or T_h.
    is_thermometer = re.fullmatch(r"T|[Tt][_ ]?(?:min|h)", stem.strip()) and not seconds_in(unit)
    if (match := _USUAL_NAME.fullmatch(folded(stem))) and not is_thermometer:
        return match["unit"] or match["bare"] or unit, ""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", stem)]
    if len(words) > 1 and re.fullmatch(TIME_SUFFIXES, words[-1]):
        unit = words.pop()
    rest = [word for word in words if not re.fullmatch("t|times?|timestamps?", word)]
    return unit, "".join(rest) if rest and rest != words and not is_thermometer else None


def has_clock_name(entry: Entry) -> bool:
    """Return whether an array's type, its format or its usual name says that it holds times."""
    if entry.data.ndim == 1 and entry.data.dtype.kind in "Mm":
        return True
    return entry.is_column and (_unit_and_owner(entry)[1] == "" if entry.is_clock is None else entry.is_clock)


def is_named(entry: Entry, name: str | None) -> bool:
    """Return whether an option names this column."""
    return name in (entry.name, entry.leaf, name_and_unit(entry.leaf)[0])


def is_clock(entry: Entry, is_first: bool, options: ReadOptions) -> bool:
    """Return whether an array holds times. One whose name only hints at that must also rise."""
    if is_named(entry, options.time_column):
        return True
    if has_clock_name(entry):
        # A clock that the user passes over is no signal either.
        return not (options.time_column and entry.is_column) or bool(np.mean(np.diff(_head(entry)) >= 0) > RISING)
    unit, owner = _unit_and_owner(entry)
    # Some instruments write mS for milliseconds, but it is also a conductance.
    has_time_unit = seconds_in(unit.partition(" since ")[0]) and not re.fullmatch("[a-z]?[SHD]", unit)
    is_nameless = is_first and entry.is_by_position and (entry.leaf in ("", "0", "X", "x", "T") or options.time_unit)
    return entry.is_clock is None and bool(has_time_unit or is_nameless or (owner and not unit)) and rises(entry)


class Clocks:
    """The clocks of one table. Each is read once, however many channels it times."""

    def __init__(self, table: list[Entry], path: str, options: ReadOptions) -> None:
        self.table, self.path, self.options = table, path, options
        given = options.time_column
        self.positions = [i for i, own in enumerate(table) if own.is_clock and (not given or is_named(own, given))]
        self._axes: dict[int, TimeAxis | InputError] = {}

    def _of(self, index: int) -> list[int]:
        """Return the clocks that could time a column: by name, or in a text file by lying next before it."""
        key = folded(self.table[index].leaf)
        owners = {position: _unit_and_owner(self.table[position])[1] for position in self.positions}
        if named := [own for own, owner in owners.items() if owner and (key.startswith(owner) or key.endswith(owner))]:
            return [max(named, key=lambda own: len(owners[own] or ""))]
        if not self.table[index].is_by_position:
            return self.positions
        # In a table that ends with a clock, each follows its channels.
        side = 1 if len(self.table) - 1 in self.positions and 0 not in self.positions else -1
        ahead = [own for own in self.positions[::side] if side * (own - index) > 0]
        return sorted(own for rank, own in enumerate(ahead) if own == ahead[0] + side * rank) or self.positions

    def axis_of(self, index: int) -> TimeAxis | None:
        """Return the first of a column's clocks that can be read, or None if it has none. The others must agree."""
        for position in self._of(index):
            if position not in self._axes:
                self._axes[position] = self._axis(self.table[position], self.table[index])
        found = [self._axes[position] for position in self._of(index)]
        axes = [axis for axis in found if isinstance(axis, TimeAxis)]
        errors = [error for error in found if isinstance(error, InputError)]
        if errors and not axes:
            raise errors[0]
        if any(abs(axis.fs / axes[0].fs - 1) > max(NOMINAL, axis.precision) for axis in axes):
            names = [self.table[position].name for position in self._of(index)]
            raise Question(
                f"In {self.path}, each of {listing(map(repr, names))} could be the clock of "
                f"{self.table[index].name!r}, and they disagree. Say which, as in 'data.time_column={names[0]}'."
            )
        return axes[0] if axes else None

    def stream(self, index: int) -> list[Channel]:
        """Return a column as its clock lays it out, or as it is if it has none."""
        entry, axis = self.table[index], self.axis_of(index)
        if axis is None:
            return [entry]
        difference = abs(entry.fs / axis.fs - 1) if entry.fs else 0.0
        pieces = axis.near(entry.fs).stretches(entry)
        # Among several clocks, the rate that the whole file states may be that of another.
        if difference <= max(NOMINAL, axis.precision) or len(self.positions) > 1:
            return pieces
        doubt = f"its time column gives {axis.fs:.9g} Hz, which disagrees with {entry.rate_source}"
        return [replace(piece, fs=None, doubt=doubt) for piece in pieces]

    def _axis(self, clock: Entry, signal: Entry) -> TimeAxis | InputError:
        fs = self.options.fs or clock.fs
        try:
            times, scale, zero = self._as_stated(clock, signal)
            scale = scale or _unit_at_rate(_head(clock), fs) or _unit_without_doubt(_head(clock), 1)
            if not scale:
                raise Question(
                    f"{self._column(clock)} has no unit and steps by {_step(_head(clock)):g}, which could be seconds, "
                    "milliseconds, days or a count. Say which with data.time_unit=s, ms, us or days, or give data.fs."
                )
            first = float(times[:1][0])
            if not zero and first == 0:
                zero = clock.start or 0.0
            elif not zero and scale == DAY:
                zero = -DAY * _day_count(first)
            return time_axis(times, scale, zero, self._column(clock), self.options.max_gap)
        except InputError as error:
            return error

    def _column(self, clock: Entry) -> str:
        return f"The column {clock.name or '1'!r} of {self.path}"

    def _as_stated(self, clock: Entry, signal: Entry) -> tuple[Any, float | None, float]:
        """Return a clock's numbers, the seconds per unit if that is stated, and the time of its zero."""
        if clock.data.dtype.kind in "SUO":
            clock = replace(clock, data=iso_dates(clock.data[:], self._column(clock)))
        if (kind := clock.data.dtype.kind) in "Mm":
            zero = clock.data[:1][0].astype(f"{kind}8[s]")
            since = transformed(clock.data, float, lambda own: (own - zero) / np.timedelta64(1, "s"))
            return since, 1.0, float(zero.astype(np.int64))
        # A unit that the file gives for all its arrays is that of the samples.
        written = _unit_and_owner(replace(clock, unit="") if clock.unit == signal.unit else clock)[0]
        is_unusual = _unit_and_owner(clock)[1] is None and folded(clock.leaf) not in ("0", "x", "t", "index")
        if is_unusual and not written and is_named(clock, self.options.time_column):
            # A name such as hours or MJD may be all that the file says of the unit.
            written = "" if date_unit(_head(clock).max(initial=0)) else clock.leaf
        unit, _, epoch = (written or clock.time_unit).partition(" since ")
        scale = seconds_in(unit if epoch else self.options.time_unit or unit)
        origin = date_seconds(epoch, self.options.day_first) if re.search(r"\d", epoch) else 0.0
        is_no_unit = re.sub(r"[\W_]", "", unit).lower() in ("", "unix", "posix", "gps", "epoch") or zone_in(unit)
        if origin is None or not (scale or is_no_unit or self.options.fs or clock.fs):
            raise Question(
                f"{self._column(clock)} is in {written!r}, which is not understood as a unit. Give one, as in "
                "data.time_unit=ms, or give data.fs."
            )
        return clock.data, scale, origin

    def records(self, index: int) -> Entry:
        """Return records with the times that a clock with a row for each gives them."""
        entry = self.table[index]
        if entry.event_times is not None or not self._of(index):
            return entry
        clock = min((self.table[own] for own in self._of(index)), key=lambda own: _unit_and_owner(own)[1] != "")
        times, scale, zero = self._as_stated(clock, entry)
        stamps = np.asarray(times[:])
        known = np.unique(stamps[stamps > 0]).astype(float)
        if scale := scale or (_unit_without_doubt(known, RECORD_STEPS) if len(known) else None):
            times = zero + in_seconds(stamps.astype(float), scale)
            return replace(entry, event_times=times, start_source=f"the column {clock.name!r}")
        fs = entry.fs or self.options.fs
        decades = np.log10(_step(known) * fs / entry.data.shape[1]) if fs and len(known) > 1 else 0.5
        if abs(decades - 3 * round(decades / 3)) < NOMINAL / 2 and self.options.layout == "auto":
            raise Question(
                f"{self._column(clock)} has no unit, and in one unit the records would follow on each other as a "
                "stream. Give its unit, as in data.time_unit=ms, or set data.layout=events."
            )
        # Even without a unit, equal stamps show which records of two channels belong together.
        return entry if entry.event_numbers is not None else replace(entry, event_numbers=stamps)


def _step(times: np.ndarray) -> float:
    """Return the usual step of a clock, which may be coarser than its rows or have pauses."""
    steps = np.diff(times)
    return min(float(np.median(steps[steps > 0])), float(np.ptp(times)) / len(steps)) if (steps > 0).any() else 0.0


def _unit_at_rate(times: np.ndarray, fs: float | None) -> float | None:
    """Return the unit in which a clock has a known rate. Whole steps that fit no unit are the ticks of a counter."""
    if not fs or not (step := _step(times)):
        return None
    fitting = (unit for unit in (1.0, 1e-3, 1e-6, 1e-9, 60.0, 3600.0, DAY) if abs(step * unit * fs - 1) < 0.3)
    return next(fitting, None if step < 1 or date_unit(times[0]) else 1 / (step * fs))


def _unit_without_doubt(times: np.ndarray, spacing: int) -> float | None:
    """Return the unit of a clock that states none, if it holds POSIX times or steps by a fraction of a second."""
    step = _step(times)
    if unit := date_unit(times[0] if len(times) else 0):
        return unit if step <= spacing * LONGEST_DATE_STEPS.get(unit, np.inf) else None
    # As a share of a day, a round period has many digits.
    may_be_days = step and _day_count(times[0]) and abs(float(f"{step:.2g}") / step - 1) > 1e-5
    return 1.0 if step < 0.99 and not may_be_days else None


def _day_count(value: float) -> int:
    """Return the count of days in 1970 if a number could be a date of a spreadsheet or of MATLAB, and otherwise 0."""
    return next((count for count in DAY_COUNTS if RECENT_DAYS[0] < value - count < RECENT_DAYS[1]), 0)
