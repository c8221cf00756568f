"""From a time column to a rate, a start and the gaps."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, warn
from torchdenoise.io.channel import Channel, ReadOptions
from torchdenoise.io.lazy import by_rows, rows
from torchdenoise.io.metadata import in_seconds, posix_scale, tidy_rate
from torchdenoise.io.text_cells import DAY
from torchdenoise.io.units import NotUnderstood, time_scale
from torchdenoise.limits import MAX_GRID_SAMPLES, check_loaded_size

CHUNK = 2**20
# Spreadsheets and MATLAB write a date as a count of days. These are their counts on 1 January 1970.
DAY_COUNTS = (25_569, 719_529)
DAYS_TO_2100 = 47_482


@dataclass(frozen=True)
class TimeAxis:
    """Runs of rows without a long gap.

    Attributes:
        runs: First row, end row and the first row's sample number.
        numbers: Each row's sample number, or None if they simply count.
        precision: The relative error that the timestamps allow in ``fs``.
    """

    fs: float
    start: float
    runs: list[tuple[int, int, int]]
    numbers: np.ndarray | None
    clock: str
    source: str
    precision: float

    def place(self, channel: Channel) -> list[Channel]:
        return [
            replace(
                channel,
                data=self._regular(channel.data, first, last),
                fs=self.fs,
                start=self.start + number / self.fs,
                clock=(self.clock, number),
                rate_source=self.source,
                start_source=self.source,
                doubt="",
            )
            for first, last, number in self.runs
        ]

    def _regular(self, data: Any, first: int, last: int) -> Any:
        """Without repeated rows, and with the short gaps bridged by straight lines."""
        if self.numbers is None or (np.diff(self.numbers[first:last]) == 1).all():
            return rows(data, first, last)
        numbers = self.numbers[first:last]

        def read(start: int, stop: int) -> np.ndarray:
            wanted = numbers[0] + np.arange(start, stop)
            if not len(wanted):
                return np.zeros(0)
            low = np.searchsorted(numbers, numbers[np.searchsorted(numbers, wanted[0], "right") - 1])
            high = np.searchsorted(numbers, wanted[-1]) + 1
            known, index = np.unique(numbers[low:high], return_index=True)
            return np.interp(wanted, known, data[first + low : first + high][index])

        return by_rows((int(numbers[-1] - numbers[0]) + 1,), np.float64, read)


def time_axis(
    times: Any,
    unit: str,
    path: str,
    name: str,
    options: ReadOptions,
    origin: float = 0.0,
    fs: float | None = None,
) -> TimeAxis:
    """``times`` are in ``unit``, after ``origin`` seconds. A rate ``fs`` from elsewhere can stand in for a unit."""
    count = len(times)
    first, last = times[:1][0], times[count - 1 :][0]
    step = float(last - first) / max(1, count - 1)
    scale, zero = _scale(options.time_unit or unit, times, options.fs or fs, f"The column {name!r} of {path}", name)
    numbers, runs = None, [(0, count, 0)]
    scatter = max(
        np.abs((times[a : a + CHUNK] - first).astype(float) - step * np.arange(a, min(count, a + CHUNK))).max()
        for a in range(0, count, CHUNK)
    )
    if not scatter <= 0.25 * step:
        check_loaded_size(f"The uneven time column of {path}", 24 * count, "Split the file.")
        numbers, step, scatter = _sample_numbers((times[:] - first).astype(float), path, name)
    if not step > 0:
        raise InputError(f"The column {name!r} of {path} does not advance. Remove it and give data.fs.")
    if numbers is not None:
        jumps = np.diff(numbers)
        cuts = [0, *(np.flatnonzero(jumps > options.max_gap + 1) + 1).tolist(), count]
        runs = [(a, b, int(numbers[a])) for a, b in zip(cuts, cuts[1:], strict=False)]
        bridged = jumps[(jumps > 1) & (jumps <= options.max_gap + 1)]
        if len(bridged) or (jumps == 0).any():
            warn(
                f"{path}: {(jumps == 0).sum()} rows that repeat a timestamp were dropped, and {len(bridged)} gaps of "
                f"up to {bridged.max(initial=1) - 1} samples were bridged by straight lines. "
                "With data.max_gap=0, no window spans any gap."
            )
    span = step * (count - 1 if numbers is None else numbers[-1])
    precision = 2 * (scatter + _resolution(last)) / span + 1e-12
    if precision >= 1:
        raise InputError(f"The column {name!r} of {path} is too uneven to give a rate. Remove it and give data.fs.")
    start = (zero or origin) + in_seconds(first.item(), scale)
    rate, source = tidy_rate(1 / (step * scale), precision), f"the column {name!r}"
    return TimeAxis(rate, start, runs, numbers, f"{path} {name}", source, precision)


def _resolution(time: Any) -> float:
    return float(np.spacing(abs(time))) if time.dtype.kind == "f" else 0.0


def _scale(unit: str, times: Any, fs: float | None, column: str, name: str) -> tuple[float, float]:
    """Seconds per unit of a column, and the time of its zero."""
    head = np.asarray(times[:4096], dtype=float)
    first, step = head[0], float(np.nanmax(head) - head[0]) / max(1, len(head) - 1)
    if len(head) > 1 and 0 < 1.3 * (usual := float(np.median(np.diff(head)))) < step:
        step = usual
    days = next((count for count in DAY_COUNTS if 0 < first - count < DAYS_TO_2100), 0)
    try:
        if unit:
            scale, zero = time_scale(unit)
            return scale, zero or -DAY * days * (scale == DAY and "since" not in unit)
    except NotUnderstood as reason:
        if not fs:
            raise InputError(f"{column} cannot be a clock, as {reason}. Give data.time_unit or data.fs.") from None
    if fs and step > 0:
        fitting = (scale for scale in (1.0, 1e-3, 1e-6, 1e-9, 60.0, 3600.0, DAY) if abs(step * scale * fs - 1) < 0.3)
        # Whole steps that fit no unit are the ticks of some counter.
        scale = next(fitting, posix_scale(first) or (1 / (step * fs) if step >= 0.99 else 1.0))
        return scale, -DAY * days * (scale == DAY)
    if posix := posix_scale(first):
        return posix, 0.0
    is_date = False
    if days and 0 < step < 0.01:
        blur = 4 * _resolution(times[:1][0]) / (step * len(head)) + 1e-9
        is_date = bool(re.search("(?i)date|stamp", name)) or _digits(step * DAY, blur) < _digits(step, blur)
    if step >= 0.99 or is_date:
        raise InputError(
            f"{column} has no unit and steps by {step:g}, which could be seconds, milliseconds, "
            "days or a count. Say which with data.time_unit=s, ms or days, or give data.fs."
        )
    return 1.0, 0.0


def _digits(period: float, precision: float) -> int:
    """How many digits it takes to write a period or its rate."""
    close = (n for n in range(1, 9) for v in (period, 1 / period) if abs(float(f"{v:.{n}g}") / v - 1) <= precision)
    return next(close, 9)


def _sample_numbers(times: np.ndarray, path: str, name: str) -> tuple[np.ndarray | None, float, float]:
    """Each row's sample number, the period, and the scatter of the timestamps."""
    steps = np.diff(times)
    if not np.isfinite(times).all():
        raise InputError(f"{name!r} in {path} is missing in data row {np.argmin(np.isfinite(times)) + 1}. Fill it in.")
    typical = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    if not typical or (steps < -0.6 * typical).any():
        raise InputError(
            f"{name!r} in {path} runs backwards or stands still at data row {np.argmin(steps) + 2}. "
            "Sort the rows, or split the file there."
        )
    usual = steps[steps < 3.5 * typical]
    if (np.abs(usual / typical - 1) > 0.3).mean() > 0.05:
        # Timestamps that are rounded or jitter by about a period: steady if each run follows a line.
        period, jumps = float(usual.mean()), np.ones(len(steps), dtype=np.int64)
        jumps[steps >= 3.5 * typical] = np.round(steps[steps >= 3.5 * typical] / period)
        numbers = np.concatenate([[0], np.cumsum(jumps)])
        period, offset = np.polyfit(numbers, times, 1)
        if (scatter := float(np.abs(times - offset - period * numbers).max())) <= 1.05 * typical:
            return numbers, period, scatter / np.sqrt(len(times)) * 4
    period = float(steps[np.abs(steps / typical - 1) < 0.45].mean()) if len(steps) > 2 else float(steps.max())
    if times[-1] / period > MAX_GRID_SAMPLES:
        raise InputError(
            f"{name!r} in {path} spans more than the limit of {MAX_GRID_SAMPLES:,} samples. Mend its outlier."
        )
    numbers = np.concatenate([[0], np.cumsum(np.round(steps / period).clip(0).astype(np.int64))])
    period = times[-1] / numbers[-1]
    return numbers, period, min(float(np.abs(times - period * numbers).max()), period)
