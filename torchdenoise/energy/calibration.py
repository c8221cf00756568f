"""From amplitudes to energies: the paper's quadratic, or a spline of the gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from torchdenoise.errors import InputError, Note, one_of, warn

CURVES = ("auto", "quadratic", "spline")
# A quadratic fits if it misses no line by more than this many errors, or than this share where no errors are known.
MISS_ERRORS, MISS_SHARE = 3.0, 1e-3
# A spline is as smooth as it can be while it passes each line within this many errors.
SMOOTHING = 0.25
GRID = 400
Values = TypeVar("Values", float, np.ndarray)


@dataclass(frozen=True)
class Calibration:
    """``E = linear·A + quadratic·A²``, or the ``spline`` if there is one. Both go on rising beyond the lines.

    Attributes:
        amplitudes, energies: The lines that it was made from.
        leave_one_out: Per line, its energy from the other lines alone, minus the true one. NaN with no others.
        straight_from: The size of amplitude past which it is a straight line.
    """

    linear: float
    quadratic: float
    amplitudes: tuple[float, ...] = ()
    energies: tuple[float, ...] = ()
    leave_one_out: tuple[float, ...] = field(default=(), compare=False)
    straight_from: float = np.inf
    spline: Any = field(default=None, compare=False, repr=False)

    @property
    def curve(self) -> str:
        return "quadratic" if self.spline is None else "spline"

    @property
    def residuals(self) -> np.ndarray:
        """Per line, its calibrated energy minus the true one."""
        return np.asarray(self(np.array(self.amplitudes)) - self.energies)

    def _curved(self, amplitude: Any) -> Any:
        """The nearest amplitude that is not on a straight end."""
        if self.spline is None and self.straight_from == np.inf:
            return amplitude
        low, high = sorted([0.0, np.copysign(self.straight_from, self.amplitudes[0])])
        return amplitude.clip(low, high) if hasattr(amplitude, "clip") else np.clip(amplitude, low, high)

    def __call__(self, amplitude: Values) -> Values:
        a = self._curved(amplitude)
        energy = self.linear * a + self.quadratic * a**2 if self.spline is None else self.spline(a)[()]
        return energy + self.slope(a) * (amplitude - a)  # type: ignore[no-any-return]

    def slope(self, amplitude: Values) -> Values:
        a = self._curved(amplitude)
        return self.linear + 2 * self.quadratic * a if self.spline is None else self.spline(a, 1)[()]  # type: ignore[no-any-return]

    def is_extrapolated(self, amplitude: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """More than ``margin`` above the highest line, or for a spline, whose gain is free there, below the lowest."""
        size, lines = amplitude * np.sign(self.amplitudes[0]), np.abs(self.amplitudes)
        return np.asarray((size > lines.max() + margin) | (self.spline is not None) & (size < lines.min() - margin))


def _quadratic(a: np.ndarray, e: np.ndarray) -> Calibration:
    size = np.abs(a).max()
    terms = np.linalg.lstsq((a[:, None] / size) ** [1, 2][: len(set(a))], e, rcond=None)[0]
    linear, quadratic = float(terms[0] / size), float(terms[1] / size**2) if len(terms) > 1 else 0.0
    turn = -linear / (2 * quadratic) * np.sign(a[0]) if quadratic else -1
    # Halfway from the last line to where the parabola would turn over.
    straight_from = float(size + turn) / 2 if turn > size else np.inf
    return Calibration(linear, quadratic, tuple(a.tolist()), tuple(e.tolist()), straight_from=straight_from)


def _smoothed(x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The values of a smoothing spline. Two close lines would otherwise turn their errors into a slope."""
    from scipy.interpolate import CubicSpline

    grid = np.linspace(x[0], x[-1], GRID)
    bends = CubicSpline(x, np.eye(len(x)), bc_type="natural")(grid, 2) * errors
    stiffness, modes = np.linalg.eigh(bends.T @ bends)
    for strength in np.geomspace(1e12, 1e-2, 60) / max(stiffness[-1], 1e-300):
        stiff = strength * stiffness[2:]
        pulls = modes[:, 2:] @ (stiff / (1 + stiff) * (y / errors @ modes[:, 2:]))
        if np.abs(pulls).max(initial=0) <= SMOOTHING:
            return np.asarray(y - pulls * errors)
    return y


def _spline(a: np.ndarray, e: np.ndarray, errors: np.ndarray | None) -> Calibration:
    """Of the log of the gain against energy, which stays nearly straight even where the amplitude saturates."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    base, order, sign = _quadratic(a, e), np.argsort(e), np.sign(a[0])
    size, e = a[order] * sign, e[order]
    if not (np.diff(size, prepend=0) > 0).all() or not (np.diff(e, prepend=0) > 0).all():
        raise InputError(f"Amplitudes {a.tolist()} do not rise with the energies {base.energies}. Check their order.")
    if len(e) == 1:
        return base
    gain = np.log(size / e)
    curve = CubicSpline(
        e, gain if errors is None or len(e) < 3 else _smoothed(e, gain, errors[order] / size), bc_type="natural"
    )
    energies = np.r_[
        np.linspace(0, e[0], GRID, endpoint=False),
        np.interp(np.arange(GRID * (len(e) - 1) + 1) / GRID, range(len(e)), e),
    ]
    sizes = energies * np.exp(curve(energies.clip(e[0])) + curve(e[0], 1) * (energies - e[0]).clip(max=0))
    if not (np.diff(sizes) > 0).all():
        sizes, energies = np.r_[0, size], np.r_[0, e]
    step = int(sign)
    spline = PchipInterpolator((sizes * sign)[::step], energies[::step])
    return replace(base, straight_from=float(sizes[-1]), spline=spline)


def _misses(made: Calibration, errors: np.ndarray | None) -> bool:
    a, e = np.array(made.amplitudes), np.array(made.energies)
    allowed = MISS_SHARE * np.abs(e) if errors is None else MISS_ERRORS * errors * np.abs(made.slope(a))
    return bool((np.abs(made.residuals) > allowed + 1e-9 * np.abs(e)).any())


def _turns(made: Calibration) -> bool:
    return bool((made.slope(np.array(made.amplitudes)) * made.linear <= 0).any())


def calibration_of(
    amplitudes: Sequence[float], energies: Sequence[float], curve: str, errors: Sequence[float] | None
) -> tuple[Calibration, list[Note]]:
    """As ``calibrate``, with its warnings in a list."""
    one_of("calibration.curve", curve, CURVES)
    a, e = np.asarray(amplitudes, dtype=float), np.asarray(energies, dtype=float)
    if a.ndim != 1 or a.shape != e.shape or not len(a) or not np.isfinite([a, e]).all() or not a.all():
        raise InputError(f"Calibration needs one non-zero amplitude per energy, and got {amplitudes} for {energies}.")
    doubts = None if errors is None else np.asarray(errors, dtype=float)
    if doubts is not None and (doubts.shape != a.shape or not (doubts > 0).all()):
        raise InputError(f"errors={errors} must be one positive number for each amplitude.")
    made, notes = _quadratic(a, e), []
    if curve == "spline" or curve == "auto" and (_misses(made, doubts) or _turns(made)):
        made = _spline(a, e, doubts)
    elif _turns(made):
        notes.append(
            Note(
                "quadratic-misfit",
                "The quadratic turns over among the lines, so energies fall as amplitudes rise. Use the spline, with "
                "calibration.curve=spline.",
            )
        )
    elif _misses(made, doubts):
        worst = int(np.abs(made.residuals).argmax())
        notes.append(
            Note(
                "quadratic-misfit",
                f"The quadratic misses the line at {e[worst]:g} by {made.residuals[worst]:+.3g}. Use the spline, with "
                "calibration.curve=spline.",
                energy=e[worst],
                residual=made.residuals[worst],
            )
        )

    def left_out(line: int) -> float:
        rest = np.arange(len(a)) != line
        if not rest.any():
            return np.nan
        own = None if doubts is None else doubts[rest]
        other = _quadratic(a[rest], e[rest]) if made.spline is None else _spline(a[rest], e[rest], own)
        return float(other(a[line]) - e[line])

    return replace(made, leave_one_out=tuple(map(left_out, range(len(a))))), notes


def calibrate(
    amplitudes: Sequence[float],
    energies: Sequence[float],
    curve: str = "quadratic",
    errors: Sequence[float] | None = None,
) -> Calibration:
    """Return a curve from amplitude to energy through the origin and the peaks.

    With only one peak it is a straight line.

    Args:
        curve: ``"quadratic"``, ``"spline"``, or ``"auto"`` for the quadratic where it fits.
        errors: The errors of the amplitudes. They say what fits, and how far a spline may be smoothed.
    """
    made, notes = calibration_of(amplitudes, energies, curve, errors)
    for note in notes:
        warn(note)
    return made
