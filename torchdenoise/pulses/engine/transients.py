"""The table of fitted transients, and the signal that its rows stand for."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.engine.model import PARTICLE, Model
from torchdenoise.pulses.engine.shape import SIZED, VARIATIONS

# A transient's coefficients are its amplitude, the amplitude times a small delay, and the amplitude times each
# deviation of its shape.
COLUMNS = 2 + VARIATIONS
ROW = np.dtype(
    [
        # The onset and the amplitude at which its columns were made, and the segment that it belongs to.
        ("time", float),
        ("trial", float),
        ("start", np.int64),
        ("stop", np.int64),
        ("index", np.int64),
        ("shape", np.int64),
        ("is_pulser", bool),
        ("is_clipped", bool),
        # Only its tail is in the data. That shows no time, so its slope is a free second decay.
        ("is_tail", bool),
        # A time that was given for it, or NaN, and the σ of that time.
        ("given", float),
        ("jitter", float),
        # The share by which its shape may deviate beyond the usual.
        ("freedom", float),
        ("prior_chi2", float),
        ("is_trial", bool),
        # The best fit, and a draw from its errors.
        ("coefficients", float, COLUMNS),
        ("drawn", float, COLUMNS),
        # The σ of its amplitude in the model's noise: as it is, without neighbours, and with a known time and shape.
        ("error", float),
        ("apart", float),
        ("lone", float),
        # The σ of the noise at its time, over the model's.
        ("level", float),
        ("fitted_level", float),
        # Its shape's deviations without any prior, their variances, and their χ² against the usual ones.
        ("deviation", float, VARIATIONS),
        ("deviation_noise", float, VARIATIONS),
        ("unlike", float),
        ("unlike_terms", float),
        # The χ² in its core beyond that of the noise, and the variance of that noise after whitening.
        ("excess", float),
        ("variance", float),
        ("seen", np.int64),
        # The mean and the RMS of the samples before it, without other pulses, and the height of those under it.
        ("baseline", float),
        ("pretrigger_rms", float),
        ("tail", float),
    ]
)
NO_ROWS = np.zeros(0, ROW)
# A transient may leave this many times its shape's usual misfit.
MARGIN = 3.0
# The variations miss about this share of how pulses of one size differ.
BEYOND_VARIATIONS = 0.15
# In σ: what a fit may miss because it is linear in the time.
SETTLED = 0.5


def transients(
    times: np.ndarray, amplitudes: np.ndarray | float = 0.0, shape: np.ndarray | int = PARTICLE
) -> np.ndarray:
    """Return rows that have not been fitted yet."""
    rows = np.zeros(len(times), ROW)
    rows["time"] = times
    rows["shape"] = shape
    rows["trial"] = rows["coefficients"][:, 0] = amplitudes
    rows["given"] = np.nan
    rows["level"] = 1
    return rows


def amplitudes(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows["coefficients"][:, 0])


def sizes(rows: np.ndarray) -> np.ndarray:
    """Return the absolute amplitudes in σ of the model's noise."""
    return np.asarray(np.abs(amplitudes(rows)) / rows["lone"])


def onsets(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the fitted times. One linear step is trusted for half a rise."""
    amplitude, moment = rows["coefficients"][:, :2].T
    delay = moment * amplitude / (amplitude**2 + rows["lone"] ** 2 + np.finfo(float).tiny)
    return np.asarray(rows["time"] + delay.clip(-model.rise / 2, model.rise / 2) * ~rows["is_tail"])


def restarted(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the rows with their next columns at the time and the amplitude that the last fit gave."""
    moved = rows.copy()
    moved["time"] = onsets(model, rows)
    moved["trial"] = amplitudes(rows)
    moved["coefficients"][:, 1] = 0
    return moved


def by_shape(rows: np.ndarray) -> list[tuple[int, np.ndarray]]:
    return [(shape, np.flatnonzero(rows["shape"] == shape)) for shape in np.unique(rows["shape"]).tolist()]


def doubts(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the share by which each one's shape may be wrong."""
    shares = np.empty(len(rows))
    for index, own in by_shape(rows):
        shares[own] = model.shapes[index].doubt(rows["trial"][own])
    return shares


def misfits(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the share of each transient that its fit usually leaves."""
    usual = np.array([own.misfit**2 + BEYOND_VARIATIONS**2 * np.trace(own.scatter) for own in model.shapes])
    return np.asarray(np.sqrt(usual[rows["shape"]] + (doubts(model, rows) / MARGIN) ** 2))


def are_moving(model: Model, rows: np.ndarray) -> np.ndarray:
    """Mark the rows whose columns were made too far from the time and the amplitude that they got."""
    amplitude = amplitudes(rows)
    moved, grown = (onsets(model, rows) - rows["time"]) / model.rise, np.abs(amplitude - rows["trial"])
    trends = np.array([MARGIN * shape.growth / shape.top for shape in model.shapes])[rows["shape"]]
    allowed = np.maximum(SETTLED * rows["level"], misfits(model, rows) * sizes(rows) / MARGIN)
    is_moving = (sizes(rows) * (moved**2 + trends * grown) > allowed) | (2 * grown > np.abs(amplitude))
    return np.asarray(is_moving & (np.abs(amplitude) > model.threshold / 2 * rows["error"] * rows["level"]))


def weights_of(model: Model, rows: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each one's first of four rows in ``Model.values``, and the weights as ``[transient, row, curve]``."""
    ticks, placed = model.grid.nearest(rows["time"])
    weights = np.empty((*placed[:, 0].shape, SIZED + VARIATIONS))
    moved = np.einsum("tc,tcr->tr", coefficients[:, :2], placed)
    for shape, own in by_shape(rows):
        weights[own, :, :SIZED] = model.shapes[shape].sized(rows["trial"][own])[:, None] * moved[own, :, None]
    weights[..., SIZED:] = coefficients[:, None, 2:] * placed[:, 0, :, None]
    return ticks, weights
