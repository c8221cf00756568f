"""Numbers as a paper would print them: ``509 ± 2 µV``."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

PREFIXES = dict(zip(range(-18, 12, 3), ["a", "f", "p", "n", "µ", "m", "", "k", "M", "G"], strict=True))
# Those that take a prefix. "g" is missing, since "kg" would be no acceleration.
PREFIXED = ("V", "A", "W", "K", "T", "Pa", "Hz", "eV", "s", "m", "m/s", "m/s2", "m/s^2", "m/s²", "rad", "rad/s", "Ω")
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def with_error(value: float | None, error: float | None = None) -> str:
    """Rounded to the error's first digit, or to two if that would be a 1. The error is shown as 0.01% at least."""
    if value is None:
        return "–"
    if not error or not math.isfinite(error) or not math.isfinite(value) or error < 1e-9 * abs(value):
        return f"{value:.4g}"
    error = max(error, 1e-4 * abs(value))
    size = math.floor(math.log10(max(abs(value), error)))
    if not -6 < size < 7:
        return f"({with_error(value / 10**size, error / 10**size)}) × {power_of_ten(size)}"
    digits = -math.floor(math.log10(error / 1.5))
    return " ± ".join(f"{round(part, digits) + 0.0:.{max(0, digits)}f}" for part in (value, error))


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(SUPERSCRIPTS)


def _split(unit: str) -> tuple[int, str] | None:
    for exponent, prefix in [(0, ""), (-6, "u"), (-6, "μ"), *PREFIXES.items()]:
        if unit.startswith(prefix) and unit[len(prefix) :] in PREFIXED:
            return exponent, unit[len(prefix) :]
    return None


@dataclass(frozen=True)
class Scale:
    """A unit in which some values read well. An SI unit gets a prefix, and any other a power of ten."""

    factor: float
    unit: str
    is_si: bool

    @classmethod
    def for_values(cls, values: Iterable[float | None], unit: str) -> Scale:
        sizes = [abs(value) for value in values if value and math.isfinite(value)]
        # The smallest decides, unless it is a mere rounding error.
        size = max(min(sizes), 1e-3 * max(sizes)) if sizes else 1.0
        exponent = 3 * math.floor(math.log10(size) / 3)
        if (parts := _split(unit)) and parts[0] + exponent in PREFIXES:
            return cls(10.0**-exponent, PREFIXES[parts[0] + exponent] + parts[1], True)
        return (
            cls(1.0, unit, False)
            if 0.01 <= size < 1e5
            else cls(10.0**-exponent, f"{power_of_ten(exponent)} {unit}", False)
        )

    def heading(self, name: str) -> str:
        return name if self.is_si else f"{name} [{self.unit}]"

    def cell(self, value: float | None, error: float | None = None) -> str:
        """Under its ``heading``, which has the unit unless that is short."""
        if value is None:
            return with_error(None)
        return with_error(value * self.factor, (error or 0) * self.factor) + f" {self.unit}" * self.is_si


def quantity(value: float, error: float | None, unit: str) -> str:
    """Return a figure for a sentence."""
    scale = Scale.for_values([value], unit)
    return scale.cell(value, error) if scale.is_si else f"{with_error(value, error)} {unit}".rstrip()
