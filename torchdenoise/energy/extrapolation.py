"""The energy scale beyond the highest line, and its error everywhere."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, softmax

from torchdenoise.energy.calibration import Calibration
from torchdenoise.energy.line_matching import gain_covariances

# The gain's slope is measured from this share of the highest line's amplitude up to that line.
CHORD = 1 / 3
# The gain is followed up to this multiple of that line's energy. Past that, the scale is a straight line.
FURTHEST, POINTS = 10.0, 2000
# No gain counts as known better than this share, which keeps the sums exact enough.
ROUNDING = 1e-6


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


def scale_errors(
    calibration: Calibration, errors: np.ndarray, amplitudes: np.ndarray, energies: np.ndarray
) -> np.ndarray:
    """Return the σ of the ``energies`` that a scale gives to some ``amplitudes``. The ``errors`` are its lines'.

    The lines leave some smooth curves of the gain likely. This is how far 68% of those lie from the scale.
    """
    lines, count = np.array(calibration.energies), len(errors)
    gains = np.log(np.abs(np.r_[calibration.amplitudes, amplitudes]) / np.r_[lines, energies])
    gains -= gains[:count].mean()
    # A change of the gain by some share changes the energy by this many times that share.
    levers = np.abs(
        np.r_[calibration.amplitudes, amplitudes] * calibration.slope(np.r_[calibration.amplitudes, amplitudes])
    )
    noise, likelihoods, misses, spreads = np.diag((errors / levers[:count]) ** 2 + ROUNDING**2), [], [], []
    for covariance in gain_covariances(np.r_[lines, energies] / lines.max()):
        # The constant stands for the overall gain, which is free.
        known, across = covariance[:count, :count] + 1 + noise, covariance[:count, count:] + 1
        weights = np.linalg.solve(known, across)
        chi2 = gains[:count] @ np.linalg.solve(known, gains[:count])
        likelihoods.append(-(chi2 + np.linalg.slogdet(known)[1]) / 2)
        misses.append(gains[:count] @ weights - gains[count:])
        spreads.append(np.sqrt((covariance.diagonal()[count:] + 1 - (weights * across).sum(0)).clip(ROUNDING**2)))
    trials = np.geomspace(ROUNDING, 1, POINTS)[:, None, None]
    within = softmax(likelihoods) @ (ndtr((trials - misses) / spreads) - ndtr((-trials - misses) / spreads))
    return np.asarray(trials.ravel()[(within < 2 * ndtr(1) - 1).sum(0).clip(max=POINTS - 1)] * levers[count:])
