"""The options that say what a file does not say itself. ``docs/formats.md`` describes each."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypedDict

from torchdenoise.errors import InputError, one_of, positive, whole_number
from torchdenoise.io.units import seconds_in
from torchdenoise.limits import MAX_GRID_SAMPLES

# As the value of time_column or channel_column, this says that there is no such column.
NO_COLUMN = "none"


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
    time_column: str | None
    channel_column: str | Sequence[str] | None
    gain: str | None
    states: str | Sequence[str] | None


@dataclass(frozen=True)
class ReadOptions:
    """The answers to the questions that a file may raise."""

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
    time_column: str | None = None
    channel_column: str | Sequence[str] | None = None
    gain: str | None = None
    states: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.fs is not None:
            positive("data.fs", self.fs, "Hz")
        one_of("data.layout", self.layout, ["auto", "events", "continuous", "rows", "columns", "channels_first"])
        one_of("data.decimal", self.decimal, [None, ".", ","])
        one_of("data.day_first", self.day_first, [None, True, False])
        one_of("data.gain", self.gain, [None, "multiply", "divide", "ignore"])
        whole_number("data.channels", self.channels, 1, MAX_GRID_SAMPLES, optional=True)
        whole_number("data.header_bytes", self.header_bytes, 0, MAX_GRID_SAMPLES)
        whole_number("data.max_gap", self.max_gap, 0, MAX_GRID_SAMPLES)
        if self.delimiter not in (None, "tab", "\\t", "space") and len(str(self.delimiter)) != 1:
            raise InputError(f"data.delimiter={self.delimiter!r} must be one character, tab or space.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError as error:
            raise InputError(f"data.encoding={self.encoding!r} is not known. Use one like utf-8 or cp1252.") from error
        if self.time_unit is not None and not seconds_in(str(self.time_unit)):
            raise InputError(
                f"data.time_unit={self.time_unit!r} is not known. Use one of: s, ms, us, ns, min, h, days."
            )


def listed(names: str | Sequence[str] | None) -> list[str]:
    """Return an option that may be one name or several as a list."""
    return [names] if isinstance(names, str) else list(names or ())


def changed_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those reading options that are not the defaults."""
    defaults = asdict(ReadOptions())
    return {key: value for key, value in options.items() if value != defaults[key]}
