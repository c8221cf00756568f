"""From a column with a time for each sample to a rate, a start and the gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.lazy import by_rows, rows
from torchdenoise.io.runs import runs_of
from torchdenoise.io.units import in_seconds, tidy_rate
from torchdenoise.limits import MAX_GRID_SAMPLES, check_loaded_size
from torchdenoise.sources import as_floats

CHUNK = 2**20
# Stamps that stay within this share of a step of a straight line show neither a gap nor a repeat.
EVEN = 0.25
# A step of this many usual ones is a pause, however coarse the clock is.
PAUSE = 3.5
# So many odd steps that all lie along one straight line come from rounding. Fewer are lost or repeated rows.
FEWEST_ROUNDED = 5
# With more than the first share of odd steps, a clock may jitter. With more than the second, it gives no rate.
JITTERING, UNEVEN = 0.05, 0.3
WITHOUT_CLOCK = "Or read the rows as evenly spaced, with data.time_column=none and data.fs."


@dataclass(frozen=True)
class TimeAxis:
    """The times of a table's rows.

    Attributes:
        precision: The relative error that the stamps allow in ``fs``.
        numbers: Each row's sample number, or None if they simply count.
        cuts: The first row of each stretch without a long gap, and the end of the last.
    """

    fs: float
    start: float
    precision: float
    numbers: np.ndarray | None
    cuts: list[int]
    column: str

    @property
    def source(self) -> str:
        return "t" + self.column[1:].partition(" of ")[0]

    def near(self, fs: float | None) -> TimeAxis:
        """Return the axis with a rate that the file also states, if the stamps cannot tell the two apart."""
        return replace(self, fs=fs) if fs and abs(fs / self.fs - 1) <= self.precision else self

    def stretches(self, channel: Channel) -> list[Channel]:
        """Return a column of the table as a stretch for each run of rows."""
        channel = replace(channel, fs=self.fs, rate_source=self.source, start_source=self.source, doubt="")
        found = []
        if np.isfinite(as_floats(channel.data[self.cuts[-1] :])).any():
            raise InputError(
                f"{self.column} has no time in data row {self.cuts[-1] + 1}. Fill it in, or remove the row."
            )
        for first, last in pairwise(self.cuts):
            number = 0 if self.numbers is None else int(self.numbers[first])
            data = self._regular(channel.data, first, last)
            found.append(replace(channel, data=data, start=self.start + number / self.fs, clock=(self.column, number)))
        return found

    def _regular(self, data: Any, first: int, last: int) -> Any:
        """Return some rows without the repeated ones, and with the short gaps bridged by straight lines."""
        if self.numbers is None or (np.diff(self.numbers[first:last]) == 1).all():
            return rows(data, first, last)
        numbers = self.numbers[first:last]

        def read(start: int, stop: int) -> np.ndarray:
            low = np.searchsorted(numbers, numbers[np.searchsorted(numbers, numbers[0] + start, "right") - 1])
            high = min(len(numbers), np.searchsorted(numbers, numbers[0] + stop - 1) + 1)
            known, index = np.unique(numbers[low : max(high, low + 1)], return_index=True)
            values = as_floats(data[first + low : first + max(high, low + 1)])[index]
            return np.interp(numbers[0] + np.arange(start, stop), known, values)

        return by_rows((int(numbers[-1] - numbers[0]) + 1,), float, read)


def time_axis(times: Any, scale: float, zero: float, column: str, max_gap: int) -> TimeAxis:
    """Return the axis for ``times`` in units of ``scale`` seconds after the time ``zero``. ``column`` names them."""
    count = _filled_rows(times)
    if count < 2:
        raise InputError(f"{column} has fewer than two times, so it gives no rate. {WITHOUT_CLOCK}")
    first, last = times[:1][0], times[count - 1 : count][0]
    step = (float(last) - float(first)) / (count - 1) if last < first else float(last - first) / (count - 1)
    spans = ((low, min(count, low + CHUNK)) for low in range(0, count, CHUNK))
    scatter = np.max([np.abs((times[a:b] - first).astype(float) - step * np.arange(a, b)).max() for a, b in spans])
    numbers = None
    cuts = [0, count]
    if not (step > 0 and scatter <= EVEN * step):
        check_loaded_size(column, 48 * count, "It is uneven, so split the file.")
        stamps = times[:count]
        numbers, step, scatter = _sample_numbers(
            np.where(stamps < first, -1.0 * (first - stamps), stamps - first), column
        )
        jumps = np.diff(numbers)
        cuts = [0, *(np.flatnonzero(jumps > max_gap + 1) + 1).tolist(), count]
        _report_mended_rows(jumps[jumps <= max_gap + 1], column)
    rounding = float(np.spacing(abs(last))) if last.dtype.kind == "f" else 0.0
    precision = 2 * (scatter + rounding) / (step * (count - 1 if numbers is None else numbers[-1])) + 1e-12
    if precision >= 1:
        raise InputError(f"{column} is too coarse to give a rate. Save more digits. {WITHOUT_CLOCK}")
    start = zero + in_seconds(first.item(), scale)
    return TimeAxis(tidy_rate(1 / (step * scale), precision), start, precision, numbers, cuts, column)


def _filled_rows(times: Any) -> int:
    """Return the number of rows up to the last time. A slower channel's columns end before the table does."""
    for stop in range(len(times), 0, -CHUNK):
        if len(known := np.flatnonzero(np.isfinite(times[max(0, stop - CHUNK) : stop]))):
            return max(0, stop - CHUNK) + int(known[-1]) + 1
    return 0


def _report_mended_rows(jumps: np.ndarray, column: str) -> None:
    if (jumps != 1).any():
        warn(
            Note(
                "rows-mended",
                f"{column}: {(jumps == 0).sum()} rows that repeat a timestamp were dropped, and {(jumps > 1).sum()} "
                f"gaps of up to {max(0, jumps.max() - 1)} samples were bridged by straight lines. With "
                "data.max_gap=0, no window spans any gap.",
                dropped=(jumps == 0).sum(),
                bridged=(jumps > 1).sum(),
            )
        )


def _sample_numbers(times: np.ndarray, column: str) -> tuple[np.ndarray, float, float]:
    """Return each row's sample number, the period, and the error of the times' span."""
    if not np.isfinite(times).all():
        raise InputError(f"{column} has no time in data row {np.argmin(np.isfinite(times)) + 1}. Fill it in.")
    steps = np.diff(times)
    forward = steps[steps > 0]
    usual = float(np.median(forward)) if len(forward) else 0.0
    if not usual or (steps < -usual).any():
        raise InputError(
            f"{column} runs backwards or stands still at data row {np.argmin(steps) + 2}. Split the file there, or "
            f"sort rows that are out of order. If a column says whose row it is, name it with data.channel_column. "
            f"{WITHOUT_CLOCK}"
        )
    _check_rows_per_tick(steps, column)
    # Times with a fixed number of digits are coarsest at the end.
    tick = float(forward[-len(forward) // 100 - FEWEST_ROUNDED :].min())
    is_pause = steps > PAUSE * max(usual, tick / 2)
    is_odd = ~is_pause & (np.abs(steps / usual - 1) > 0.45)
    period, spread = _line_within_runs(times, is_pause)
    is_rounded = is_odd.sum() >= FEWEST_ROUNDED and spread <= 1.05 * tick
    is_blurred = is_rounded or (is_odd.mean() > JITTERING and spread <= 2.1 * usual)
    if not is_blurred:
        if (is_odd | is_pause).mean() > UNEVEN and (is_odd | is_pause).sum() >= FEWEST_ROUNDED:
            raise InputError(
                f"{column} is too uneven to give a rate. If a column says whose row it is, name it with "
                f"data.channel_column. {WITHOUT_CLOCK}"
            )
        period = float(np.mean(steps[~is_odd & ~is_pause])) if (~is_odd & ~is_pause).any() else usual
    if times[-1] / period > MAX_GRID_SAMPLES:
        raise InputError(f"{column} spans more than the limit of {MAX_GRID_SAMPLES:,} samples. Mend its outlier.")
    breaks = runs_of(times, np.ones(len(times)), 1 / period, period / 2 + spread * is_blurred)
    jumps = np.where(breaks, np.round(steps / period).clip(0), 1).astype(np.int64)
    numbers = np.concatenate([[0], np.cumsum(jumps)])
    if is_blurred:
        return numbers, period, 2 * spread / np.sqrt(len(times))
    period = times[-1] / numbers[-1]
    return numbers, period, min(float(np.abs(times - period * numbers).max()), period)


def _check_rows_per_tick(steps: np.ndarray, column: str) -> None:
    """Refuse a coarse clock whose ticks have equally many rows, but for a few that lack some. The rate would be low."""
    ticks = np.flatnonzero(steps > 0)
    counts = np.diff(ticks)
    if len(counts) < FEWEST_ROUNDED or np.median(counts) < FEWEST_ROUNDED:
        return
    lacking = np.median(counts) - counts
    # A pause leaves the ticks at its two ends short, and is a gap like any other.
    is_pause = steps[ticks] > PAUSE * np.median(steps[ticks])
    lacking[(np.abs(lacking) <= 1) | is_pause[1:] | is_pause[:-1]] = 0
    if lacking.sum() > 1 and np.mean(lacking != 0) < UNEVEN and not (lacking < 0).any():
        raise InputError(
            f"{column} shows that about {lacking.sum():.0f} rows are lost, the most after data row "
            f"{ticks[lacking.argmax()] + 1}, but is too coarse to say where. Split the file there. {WITHOUT_CLOCK}"
        )


def _line_within_runs(times: np.ndarray, is_pause: np.ndarray) -> tuple[float, float]:
    """Return the slope of the times against the row between pauses, and the range of what that line leaves."""
    run = np.concatenate([[0], np.cumsum(is_pause)])
    x, y = (own - (np.bincount(run, own) / np.bincount(run))[run] for own in (np.arange(len(times)), times))
    slope = float(x @ y / (x @ x))
    return slope, float(np.ptp(y - slope * x))
