"""Lines and sources by name.

The X-ray lines are sums of Lorentzians from G. Hölzer et al., Phys. Rev. A 56, 4554 (1997): Kα from its Table II, Kβ
from Table III, and the peaks' energies from Table IV. They have the corrections that NIST's mass2 makes: Mn Kα is its
refit with eight components, and two widths of Fe Kα are mended. The gamma energies are those of ENSDF, the Evaluated
Nuclear Structure Data File of the National Nuclear Data Center.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from torchdenoise.energy.line_shapes import NaturalShape
from torchdenoise.errors import InputError, listing, suggestion

# The peak's energy, and then each Lorentzian's energy, full width and height. Energies are in eV.
X_RAYS: dict[str, tuple[float, Sequence[float], Sequence[float], Sequence[float]]] = {
    "CrKAlpha": (
        5414.81,
        (5414.874, 5414.099, 5412.745, 5410.583, 5418.304, 5405.551, 5403.986),
        (1.457, 1.760, 3.138, 5.149, 1.988, 2.224, 4.740),
        (822, 237, 85, 45, 15, 386, 36),
    ),
    "CrKBeta": (
        5946.82,
        (5947.00, 5935.31, 5946.24, 5942.04, 5944.93),
        (1.70, 15.98, 1.90, 6.69, 3.37),
        (670, 55, 337, 82, 151),
    ),
    "MnKAlpha": (
        5898.802,
        (5898.853, 5897.867, 5894.829, 5896.532, 5899.417, 5902.712, 5887.743, 5886.495),
        (1.715, 2.043, 4.499, 2.663, 0.969, 1.553, 2.361, 4.216),
        (790, 264, 68, 96, 71, 10, 372, 100),
    ),
    "MnKBeta": (
        6490.18,
        (6490.89, 6486.31, 6477.73, 6490.06, 6488.83),
        (1.83, 9.40, 13.22, 1.81, 2.81),
        (608, 109, 77, 397, 176),
    ),
    "FeKAlpha": (
        6404.01,
        (6404.148, 6403.295, 6400.653, 6402.077, 6391.190, 6389.106, 6390.275),
        (1.613, 1.965, 4.833, 2.803, 2.487, 4.339, 2.57),
        (697, 376, 88, 136, 339, 60, 102),
    ),
    "FeKBeta": (7058.18, (7046.90, 7057.21, 7058.36, 7054.75), (14.17, 3.12, 1.97, 6.38), (107, 448, 615, 141)),
    "CoKAlpha": (
        6930.38,
        (6930.425, 6929.388, 6927.676, 6930.941, 6915.713, 6914.659, 6913.078),
        (1.795, 2.695, 4.555, 0.808, 2.406, 2.773, 4.463),
        (809, 205, 107, 41, 314, 131, 43),
    ),
    "CoKBeta": (
        7649.45,
        (7649.60, 7647.83, 7639.87, 7645.49, 7636.21, 7654.13),
        (3.05, 3.58, 9.78, 4.89, 13.59, 3.79),
        (798, 286, 85, 114, 33, 35),
    ),
    "NiKAlpha": (
        7478.26,
        (7478.281, 7476.529, 7461.131, 7459.874, 7458.029),
        (2.013, 4.711, 2.674, 3.039, 4.476),
        (909, 136, 351, 79, 24),
    ),
    "NiKBeta": (8264.78, (8265.01, 8263.01, 8256.67, 8268.70), (3.76, 4.34, 13.70, 5.18), (722, 358, 89, 104)),
    "CuKAlpha": (
        8047.83,
        (8047.8372, 8045.3672, 8027.9935, 8026.5041),
        (2.285, 3.358, 2.667, 3.571),
        (957, 90, 334, 111),
    ),
    "CuKBeta": (
        8905.42,
        (8905.532, 8903.109, 8908.462, 8897.387, 8911.393),
        (3.52, 3.52, 3.55, 8.08, 5.31),
        (757, 388, 171, 68, 55),
    ),
}
# The lines that a source always shows, and those that a shield or a short run may hide. Energies are in eV.
SOURCES: dict[str, tuple[Sequence[float | str], Sequence[float]]] = {
    "Fe55": (("MnKAlpha", "MnKBeta"), ()),
    "Co60": ((1_173_228, 1_332_492), ()),
    "Th232": ((2_614_511,), (238_632, 338_320, 583_187, 727_330, 911_204, 968_971)),
}
ELECTRONVOLTS = {"eV": 1.0, "ev": 1.0, "keV": 1e3, "kev": 1e3, "KeV": 1e3, "MeV": 1e6}
# In eV: a number that is this near to an X-ray line's peak, as 5.9 keV is, may mean that line.
ROUNDING = 1.5
# Rounding to so many digits only takes off what a change of unit adds.
DIGITS = 10


@dataclass(frozen=True)
class KnownLine:
    """A line at an ``energy`` in the user's unit. An X-ray line has a ``shape`` in that unit.

    Attributes:
        name: That of an X-ray line, if the user gave it. A line that was given as a number need not have the shape.
        beta: The energy of the Kβ line that comes with a Kα line.
    """

    energy: float
    name: str = ""
    shape: NaturalShape | None = None
    beta: float | None = None
    is_optional: bool = False


def _electronvolts(unit: str, name: str) -> float:
    if unit not in ELECTRONVOLTS:
        raise InputError(f"{name} needs a unit of energy, and the unit is {unit!r}. Use eV, keV or MeV.")
    return ELECTRONVOLTS[unit]


def _spelled(name: str, known: Sequence[str]) -> str:
    """Return the known name that is this one but for its case, its dashes and its spaces."""
    bare = "".join(filter(str.isalnum, str(name).replace("α", "alpha").replace("β", "beta"))).lower()
    for own in known:
        if own.lower() == bare:
            return own
    raise InputError(
        f"There is no line or source {name!r}.{suggestion(str(name), known)} Known are: {listing(known, 20)}."
    )


def x_ray_line(name: str, unit: str) -> KnownLine:
    name = _spelled(name, list(X_RAYS))
    size, (peak, energies, widths, heights) = _electronvolts(unit, name), X_RAYS[name]
    areas = np.multiply(widths, heights)
    shape = NaturalShape(np.subtract(energies, peak) / size, np.divide(widths, 2 * size), areas / areas.sum())
    beta = X_RAYS[name.replace("Alpha", "Beta")][0] / size if name.endswith("Alpha") else None
    return KnownLine(round(peak / size, DIGITS), name, shape, beta and round(beta, DIGITS))


def known_lines(given: Sequence[float | str], unit: str) -> list[KnownLine]:
    """Return the lines that numbers, lines' names and sources' names stand for."""
    lines = []
    for item in given:
        if isinstance(item, str):
            lines += _named(_spelled(item, [*SOURCES, *X_RAYS]), unit)
        elif isinstance(item, Real) and 0 < item < np.inf:
            lines.append(_numbered(float(item), unit))
        else:
            raise InputError(f"calibration.energies must be positive numbers or names such as MnKAlpha, not {item!r}.")
    return lines


def _named(name: str, unit: str) -> list[KnownLine]:
    if name in X_RAYS:
        return [x_ray_line(name, unit)]
    size, (always, sometimes) = _electronvolts(unit, name), SOURCES[name]
    lines = [x_ray_line(own, unit) if isinstance(own, str) else KnownLine(own / size) for own in always]
    return [KnownLine(energy / size, is_optional=True) for energy in sometimes] + lines


def _numbered(energy: float, unit: str) -> KnownLine:
    for name, (peak, *_) in X_RAYS.items():
        if abs(energy * ELECTRONVOLTS.get(unit, 0) - peak) < ROUNDING:
            line = x_ray_line(name, unit)
            return KnownLine(energy, "", line.shape, line.beta)
    return KnownLine(energy)
