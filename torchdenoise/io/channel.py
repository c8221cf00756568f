"""An unbroken stretch of one channel, and the options that help to read a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from torchdenoise.errors import InputError, one_of, positive
from torchdenoise.io.units import is_time_unit
from torchdenoise.sources import Sliceable

LAYOUTS = ["auto", "events", "continuous", "rows", "columns", "channels_first"]


@dataclass(frozen=True)
class Channel:
    """An unbroken stretch of one channel. A ``Recording`` joins the stretches that have the same name.

    Attributes:
        data: ``[samples]``, or ``[events, samples]`` for pre-cut data. Anything that can be sliced.
        fs: The sample rate in Hz.
        start: The first sample's time in seconds, on any clock that the channels share.
        clock: The name of a sample counter and its value at the first sample. It is exact where ``start`` is not.
        alias: A shorter name, used where it is unambiguous.
        event_times: The time of each record's first sample in seconds, if the file states it.
        pretrigger: For pre-cut data that record it, the samples before the trigger.
        rate_source, start_source: Where in the file ``fs`` and ``start`` came from.
        doubt: Why the file's rate could not be taken or, beside an ``fs``, why that may be wrong.
        file: The path of the file that holds it.
        is_continuous: Whether the file says that its records follow on each other, if it says either.
        series: A name for the acquisition. The records of two acquisitions never follow on each other.
        dump: The number of its file within that acquisition. A number that is skipped means a gap.
        kind: What the records were triggered on, such as noise or test pulses, in a file that keeps those apart.
        labels: The columns that say which detector each record belongs to, in a table that several share.
        event_numbers: The number of each record's event, or else its stamp on a clock whose unit is not known.
        is_stamped_at_trigger: Whether ``event_times`` are still the times of the triggers, as a reader found them.
            ``open_recording`` moves them to the records' first samples once it knows the rate.
        table: The name of the table from which its records were split, if several detectors share one.
    """

    name: str
    data: Sliceable
    fs: float | None = None
    start: float | None = None
    unit: str = ""
    clock: tuple[str, int] | None = None
    alias: str | None = None
    event_times: np.ndarray | None = None
    pretrigger: int | None = None
    rate_source: str = ""
    start_source: str = ""
    doubt: str = ""
    file: str = ""
    is_continuous: bool | None = None
    series: str = ""
    kind: str = ""
    labels: Mapping[str, np.ndarray] | None = None
    dump: int = 0
    event_numbers: np.ndarray | None = None
    is_stamped_at_trigger: bool = False
    table: str = ""


@dataclass(frozen=True)
class Skipped:
    """Something in a file that is no channel. It is ``lost`` if it might have been one, which earns a warning."""

    name: str
    reason: str
    lost: bool = False


Contents = list[Channel | Skipped]


class ReadKeywords(TypedDict, total=False):
    """The fields of ``ReadOptions`` as keywords, for editors and type checkers."""

    fs: float | None
    format: str | None
    layout: str
    names: Sequence[str] | None
    dtype: str | None
    channels: int | None
    header_bytes: int
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    time_unit: str | None
    day_first: bool | None
    max_gap: int


@dataclass(frozen=True)
class ReadOptions:
    """What a file may not say about itself. ``docs/formats.md`` describes each."""

    fs: float | None = None
    format: str | None = None
    layout: str = "auto"
    names: Sequence[str] | None = None
    dtype: str | None = None
    channels: int | None = None
    header_bytes: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    max_gap: int = 8

    def __post_init__(self) -> None:
        if self.fs is not None:
            positive("data.fs", self.fs, "Hz")
        one_of("data.layout", self.layout, LAYOUTS)
        one_of("data.decimal", self.decimal, [None, ".", ","])
        if self.time_unit is not None and not (isinstance(self.time_unit, str) and is_time_unit(self.time_unit)):
            raise InputError(
                f"data.time_unit={self.time_unit!r} is not known. Use one of: s, ms, us, ns, min, h, days."
            )
        one_of("data.day_first", self.day_first, [None, True, False])
        for name in ("channels", "header_bytes", "max_gap"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int) or value < (name == "channels")):
                raise InputError(f"data.{name}={value!r} must be a whole number that is not negative.")
