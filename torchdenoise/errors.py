"""The error and the warning that users can act on."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """An error that the user can mend. The message names the cause and the mend."""


class DataWarning(UserWarning):
    """A warning that the work went ahead, but the data have a flaw that the user should know of."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that gets the text of each ``DataWarning`` when the block ends, instead of showing it."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", DataWarning)
        yield notes
    notes += dict.fromkeys(str(own.message) for own in said if issubclass(own.category, DataWarning))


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
