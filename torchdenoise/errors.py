"""The error and the warning that users can act on."""

import difflib
import inspect
import json
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

WRAPPERS = (__package__, "torch", "contextlib")


class InputError(ValueError):
    """An error that the user can mend. The message names the cause and the mend."""


class Note(str):
    """The text of a warning, with its ``code``, the ``channel`` that it is about if any, and the ``values`` in it.

    It is a string, so that it can be stored and shown wherever text can. docs/warnings.md lists the codes.
    """

    code: str
    channel: str | None
    values: dict[str, Any]

    def __new__(cls, code: str, text: str, channel: str | None = None, /, **values: Any) -> Self:
        note = super().__new__(cls, text)
        note.code, note.channel = code, channel
        note.values = json.loads(json.dumps(values, default=lambda number: number.tolist()))
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @classmethod
    def of(cls, text: str) -> "Note":
        """Return a note as it is. Text from a stored file has lost its code."""
        return text if isinstance(text, Note) else cls("stored", text)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(record["code"], record["text"], record["channel"], **record["values"])


def reworded(note: str, before: str = "", after: str = "", channel: str | None = None) -> Note:
    """Return a note with more text around it. It is about this ``channel``, unless it names another."""
    own = Note.of(note)
    return Note(own.code, f"{before}{own}{after}", own.channel or channel, **own.values)


def stored_notes(notes: Iterable[str], channel: str) -> dict[str, list[Any]]:
    """Return a channel's notes for a JSON file: as texts under ``notes``, and as records under ``warnings``."""
    typed = [Note.of(note) for note in notes]
    records = [{"code": n.code, "channel": n.channel or channel, "values": n.values, "text": str(n)} for n in typed]
    return {"notes": typed, "warnings": records}


class DataWarning(UserWarning):
    """A warning that the work went ahead, but the data have a flaw that the user should know of.

    Attributes:
        code: The kind of flaw, such as ``"gaps"``. It stays the same when the wording changes.
        channel: The channel that it is about, or None.
        values: The main numbers and names in its text.
    """

    def __init__(self, text: str) -> None:
        super().__init__(note := Note.of(text))
        self.code, self.channel, self.values = note.code, note.channel, note.values


def warn(note: Note) -> None:
    """Give the warning at the line that called the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in WRAPPERS:
        level, frame = level + 1, frame.f_back
    warnings.warn(DataWarning(note), stacklevel=level)


@contextmanager
def recorded_warnings() -> Iterator[list[Note]]:
    """Yield a list that gets the note of each ``DataWarning`` when the block ends, instead of showing it."""
    notes: list[Note] = []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", DataWarning)
        yield notes
    notes += dict.fromkeys(own.message.args[0] for own in said if isinstance(own.message, DataWarning))


def positive(name: str, value: object, unit: str = "") -> float:
    """Return ``value`` as a float, or refuse it if it is not a finite number above zero."""
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name}={value!r} must be a positive number{f' of {unit}' if unit else ''}.")
    return float(value)


def one_of(name: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise InputError(f"{name}={value!r} is not known. Use one of: {', '.join(map(str, choices))}.")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known name, or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def listing(names: Iterable[str], most: int = 20) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def whole_number(name: str, value: object, low: int, high: int, optional: bool = False) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name}={value!r} must be a whole number from {low} to {high}.")
