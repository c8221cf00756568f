"""Times that a user gives for triggers or for a pulser, which may be on any of the recording's clocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from torchdenoise.errors import InputError, Note, warn
from torchdenoise.pulses.engine.pulser import with_period
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.sources import Span


@dataclass(frozen=True)
class Clock:
    """The time axis of a recording.

    Attributes:
        start: The time of its first sample on its own clock, if it states one.
        record_times: The time of each record, if it has records and states their times.
    """

    fs: float
    segments: Sequence[Span]
    event_length: int | None = None
    start: float | None = None
    record_times: np.ndarray | None = None

    def from_first_sample(self, setting: str, times: ArrayLike, is_exact: bool = True) -> np.ndarray:
        """Return the times in seconds from the first sample, with any records laid end to end.

        They are read on the clock on which most of them lie within the data. ``is_exact`` is False for times that
        need only name their record.
        """
        given = np.asarray(times, dtype=float).ravel()
        if not np.isfinite(given).all():
            raise InputError(f"{setting} holds a value that is no finite number. Give times in seconds.")
        end = self.segments[-1][1] / self.fs
        if is_exact and self._lie_in_each_record(given):
            return np.asarray(np.array(self.segments)[:, 0] / self.fs + given)
        readings = [given] if self.start is None else [given, given - self.start]
        if self.record_times is not None:
            on_clock = (self._in_records(given + origin, is_exact) for origin in (0, self.record_times[0]))
            readings = [*on_clock, *readings]
        counts = [int(((own >= 0) & (own < end)).sum()) for own in readings]
        # The records' own times are the only true ones, so they count first.
        stated = counts[:2] if self.record_times is not None and max(counts[:2]) else counts
        best = readings[int(np.argmax(stated))]
        inside = best[(best >= 0) & (best < end)]
        if len(given) and not len(inside):
            raise InputError(f"{setting} run from {given.min():.12g} to {given.max():.12g} s, {self._outside(end)}")
        if len(inside) < len(given):
            warn(
                Note(
                    "times-outside",
                    f"{len(given) - len(inside)} of the {len(given)} {setting} lie outside the data and are left out.",
                    given=len(given),
                    inside=len(inside),
                )
            )
        return np.asarray(inside)

    def _lie_in_each_record(self, times: np.ndarray) -> bool:
        """Whether the times count from the start of a record: one time for all records, or one for each."""
        is_one_each = len(times) in (1, len(self.segments))
        return bool(self.event_length and is_one_each and ((times >= 0) & (times * self.fs < self.event_length)).all())

    def _in_records(self, times: np.ndarray, is_exact: bool) -> np.ndarray:
        """Return where times on the records' clock lie with the records end to end, and NaN for those in none."""
        assert self.record_times is not None and self.event_length
        order, duration = np.argsort(self.record_times), self.event_length / self.fs
        starts = self.record_times[order]
        # A file may stamp a record with its trigger, which can come a little after the pulser's own time.
        early = 0 if is_exact else duration / 2
        record = (np.searchsorted(starts, times + early, side="right") - 1).clip(0)
        offsets = times - starts[record]
        is_inside = (offsets >= -early) & (offsets < duration)
        return np.where(is_inside, order[record] * duration + (offsets if is_exact else duration / 2), np.nan)

    def _outside(self, end: float) -> str:
        own = self.start if self.record_times is None else float(self.record_times.min())
        clock = f", or on the recording's own clock, which starts at {own:.12g} s" if own else ""
        records = " For records, one time from the start of a record will also do." if self.event_length else ""
        return f"which is outside the data. Give seconds from the first sample, up to {end:.6g}{clock}.{records}"

    def records_with_period(self, period: float) -> np.ndarray:
        """Return a time within each record that belongs to a train of this period."""
        assert self.event_length
        if self.record_times is None:
            raise InputError(
                "pulser.period needs the times of the records, and these data state none. "
                "Use pulser.channel or pulser.times."
            )
        order, duration = np.argsort(self.record_times), self.event_length / self.fs
        return np.asarray((order[with_period(self.record_times[order], period, duration / 8)] + 0.5) * duration)


def on_clock(options: PulseOptions, clock: Clock) -> PulseOptions:
    """Return the options with all their times in seconds from the first sample, and check them."""
    if options.times is not None:
        options = replace(options, times=clock.from_first_sample("trigger.times", options.times))
    if options.pulser_times is not None:
        return replace(options, pulser_times=clock.from_first_sample("pulser.times", options.pulser_times, False))
    if options.pulser_period is not None and clock.event_length:
        return replace(options, pulser_period=None, pulser_times=clock.records_with_period(options.pulser_period))
    return options
