"""From a time column to a rate, a start and the gaps."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, warn
from torchdenoise.io.channel import TIME_UNITS, Channel, ReadOptions
from torchdenoise.io.lazy import by_rows, rows
from torchdenoise.io.metadata import folded, tidy_rate
from torchdenoise.limits import MAX_GRID_SAMPLES, check_loaded_size

_NAME = "t|times?|timestamps?|datetime|date|zeit|tempo|temps|tiempo|xaxis|xvalue|"
_NAME += "(?:elapsed|rel|relative|unix|gps|posix)time|utc"
_UNITS = {unit: unit for unit in TIME_UNITS} | {
    "sec": "s", "secs": "s", "second": "s", "seconds": "s", "utc": "s", "msec": "ms", "milliseconds": "ms",
    "usec": "us", "microseconds": "us", "nanoseconds": "ns", "minutes": "min", "hours": "h",
}  # fmt: skip
CHUNK = 2**20


def time_unit_of(name: str, unit: str = "") -> str | None:
    """None if this is no time column, else its unit, or an empty string if it has none."""
    key = folded(name.rsplit("/", 1)[-1] if not re.search(r"time\s*/", name, re.IGNORECASE) else name)
    if key in ("second", "seconds"):
        return "s"
    match = re.fullmatch(f"(?:{_NAME})(?:in)?({'|'.join(_UNITS)})?", key)
    # "th" and "tmin" are far more often a threshold and a temperature.
    if not match or key in ("th", "tmin") or (key == "t" and unit and folded(unit) not in _UNITS):
        return None
    return _UNITS.get(match[1] or folded(unit), "")


def looks_like_time(values: Any) -> bool:
    """Whether the start of a column rises, so that a temperature called ``T`` stays a sensor."""
    head = np.asarray(values[:4096], dtype=float)
    steps = np.diff(head[np.isfinite(head)])
    return len(steps) > 0 and steps.sum() > 0 and (steps >= 0).mean() > 0.9


@dataclass(frozen=True)
class TimeAxis:
    """Runs of rows without a long gap.

    Attributes:
        runs: First row, end row and the first row's sample number.
        numbers: Each row's sample number, or None if they simply count.
    """

    fs: float
    start: float
    runs: list[tuple[int, int, int]]
    numbers: np.ndarray | None
    clock: str

    def place(self, channel: Channel) -> list[Channel]:
        return [
            replace(
                channel,
                data=self._regular(channel.data, first, last),
                fs=self.fs,
                start=self.start + number / self.fs,
                clock=(self.clock, number),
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
    """``times`` are in ``unit``, after ``origin`` seconds. ``fs`` is a rate that the file states elsewhere."""
    count = len(times)
    first, last = times[:1][0], times[count - 1 :][0]
    step = float(last - first) / max(1, count - 1)
    stated = options.fs or fs
    scale = TIME_UNITS[options.time_unit or unit or _guess_unit(float(first), step, stated, path, name)]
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
    rate = tidy_rate(1 / (step * scale), 2 * (scatter + float(np.spacing(abs(float(last))))) / span + 1e-12)
    return TimeAxis(
        fs if fs and abs(fs / rate - 1) < 1e-2 else rate, origin + float(first) * scale, runs, numbers, path
    )


def _guess_unit(first: float, step: float, fs: float | None, path: str, name: str) -> str:
    for unit, scale in TIME_UNITS.items():
        if fs and abs(step * scale * fs - 1) < 0.3 or not fs and scale <= 1 and 1e8 < first * scale < 1e10:
            return unit
    # A spreadsheet writes a date as days since 1900.
    is_serial_date = 25_569 < first < 73_050 and step < 0.01 and re.search("(?i)date|stamp", name)
    if (step >= 0.99 or is_serial_date) and not fs:
        raise InputError(
            f"The column {name!r} of {path} has no unit and steps by {step:g}, which could be seconds, milliseconds, "
            "days or a count. Say which with data.time_unit=s, ms or days, or give data.fs."
        )
    return "s"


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
