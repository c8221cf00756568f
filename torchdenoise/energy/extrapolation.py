"""The energy scale beyond the highest line, and its statistical error."""

from __future__ import annotations

import numpy as np

from torchdenoise.energy.calibration import Calibration

# The gain's slope is measured from this share of the highest line's amplitude up to that line.
CHORD = 1 / 3
# The gain is followed up to this multiple of that line's energy. Past that, the scale is a straight line.
FURTHEST, POINTS = 10.0, 2000


def continued_energies(calibration: Calibration, amplitude: np.ndarray) -> np.ndarray:
    """Return energies for which, above the highest line, the log of the gain goes on straight against the energy.

    A detector that saturates does about that. A parabola reads too low there, and a straight line far too low.
    """
    top = max(calibration.amplitudes, key=abs)
    ends = np.array([CHORD * top, top])
    low, high = calibration(ends)
    if not 0 < low < high:
        return calibration(amplitude)
    slope = np.log(top / high * low / ends[0]) / (high - low)
    # Halfway to where the amplitude would stop rising.
    last = min(FURTHEST * high, (high - 1 / slope) / 2) if slope < 0 else FURTHEST * high
    if last <= high:
        return calibration(amplitude)
    energies = np.linspace(high, last, POINTS)
    sizes, size = energies / high * np.exp(slope * (energies - high)), amplitude / top
    beyond = (size - sizes[-1]).clip(0) * (energies[-1] - energies[-2]) / (sizes[-1] - sizes[-2])
    return np.where(size > 1, np.interp(size, sizes, energies) + beyond, calibration(amplitude))


def scale_errors(lines: np.ndarray, errors: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return the σ of a quadratic scale at some energies, from the ``errors`` of its ``lines``, all in one unit."""
    powers, unit = np.arange(1, min(2, len(lines)) + 1), lines.max()
    weights = (energies[:, None] / unit) ** powers @ np.linalg.pinv((lines[:, None] / unit) ** powers)
    return np.asarray(np.linalg.norm(weights * errors, axis=1))
