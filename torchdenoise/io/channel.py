"""A stretch of one channel, and what a reader finds on the way to one."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from torchdenoise.sources import Sliceable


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
        doubt: Why the file's rate could not be taken.
        file: The path of the file that holds it.
        is_continuous: Whether its records, or its files without times, are known to follow on each other.
        series: A name for the acquisition. The records of two acquisitions never follow on each other.
        dump: The number of its file within that acquisition. A number that is skipped means a gap.
        kind: What the records were triggered on, such as noise or test pulses, in a file that keeps those apart.
        labels: The values of the columns that say which detector it is, in a table that several share.
        event_numbers: The number of each record's event, or else its stamp on a clock whose unit is not known.
        is_stamped_at_trigger: Whether ``event_times`` are still the times of the triggers, as a reader found them.
            ``open_recording`` moves them to the records' first samples once it knows the rate.
        table: The name of the table from which it was split, if several detectors share one.
        rows: The index of each record in its file, if only some of the file's were taken.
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
    rows: np.ndarray | None = None


def without_unit(channel: Channel) -> str:
    """Return ``det`` for a channel whose heading is ``det (mV)``."""
    return re.sub(rf"\s*[(\[]{re.escape(channel.unit)}[)\]]$", "", channel.name)


@dataclass(frozen=True)
class Entry(Channel):
    """An array of any shape as a reader finds it, before it is known to be a channel, a table or a clock.

    Attributes:
        folder: Where it lies in the file, with a closing slash. Arrays of one folder and length are a table.
        layout: What the format says of its axes, in the words of ``data.layout``.
        columns: The names that the file gives to the channels of a table.
        is_clock: Whether it holds times, or None if the format does not say.
        is_label: Whether the format says that it tells the detectors of a table apart.
        is_by_position: Whether it is a column of text, whose neighbours tell which clock is its own.
        time_unit: The unit that the file gives for its times at large.
    """

    folder: str = ""
    layout: str = "auto"
    columns: Sequence[str] | None = None
    is_clock: bool | None = None
    is_label: bool = False
    is_by_position: bool = False
    time_unit: str = ""

    @property
    def leaf(self) -> str:
        """Its name without its folder."""
        return self.name.removeprefix(self.folder)

    @property
    def is_column(self) -> bool:
        """Whether it has one number in each row."""
        return self.data.ndim == 1 and self.data.dtype.kind in "iuf"


@dataclass(frozen=True)
class Skipped:
    """Something in a file that is no channel. It is ``lost`` if it might have been one, which earns a warning."""

    name: str
    reason: str
    lost: bool = False


Piece = TypeVar("Piece", bound=Channel)
Contents = Sequence[Channel | Skipped]
