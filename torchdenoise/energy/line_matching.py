"""Which line of a spectrum has which energy, from the pattern of all of them.

Every assignment gets a posterior weight. The log of the gain is a smooth curve of unknown size: most detectors are
nearly linear, and some lose half their gain. Any line may be an unnamed one, and a named one may be absent.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from torchdenoise.energy.lines import Line
from torchdenoise.errors import InputError

# By how much the log of the gain may change up to the highest line, and the bend and the wiggles as shares of that.
NONLINEARITIES, BEND, WIGGLE = (0.002, 0.01, 0.05, 0.2, 0.5), 0.3, 0.03
# How far off rough amplitudes may be: each alone, and all by one factor.
HINT_ERRORS, HINT_SCALE = (0.003, 0.015, 0.06), 0.05
# Tabulated energies and the centres of real lines differ by about this share.
CENTRE_DOUBT = 5e-4
# The e-folds of amplitude over which lines may lie.
RANGE = 4.0
# The odds that a named line is absent, and that one of a source's weaker lines is.
ABSENT, OPTIONAL = 0.02, 0.3
SURE = 0.9
# A pattern needs so many lines, and this share of the named ones.
FEWEST_LINES, FOUND = 3, 0.6
BEAM = 400
MEND = "Give the lines' rough amplitudes with calibration.peaks, or use more data."


def gain_covariances(x: np.ndarray) -> list[np.ndarray]:
    """Return that of the log of the gain for each of the ``NONLINEARITIES``. ``x`` is 1 at the highest line."""
    shape = np.outer(x, x) + BEND**2 * np.outer(x**2, x**2) + WIGGLE**2 * np.exp(-2 * (x[:, None] - x) ** 2 / 0.25)
    return [size**2 * shape for size in NONLINEARITIES]


def _log_density(offsets: np.ndarray, variances: np.ndarray, covariance: np.ndarray, free_scale: bool) -> np.ndarray:
    """Of each row of ``offsets``, whose NaN are absent lines. With ``free_scale`` a constant is not held against it."""
    present = np.isfinite(offsets)
    matrices = (
        covariance * (present[:, :, None] & present[:, None])
        + np.eye(len(covariance)) * np.where(present, variances, 1 / (2 * np.pi))[:, None]
    )
    sides = np.stack([np.nan_to_num(offsets), present], axis=-1)
    (chi2, shift), (_, weight) = (sides.swapaxes(1, 2) @ np.linalg.solve(matrices, sides)).transpose(1, 2, 0)
    density = -(chi2 + np.linalg.slogdet(2 * np.pi * matrices)[1]) / 2
    if free_scale:
        weight = weight.clip(1e-300)
        density += np.where(present.any(1), (shift**2 / weight + np.log(2 * np.pi / weight)) / 2 - np.log(RANGE), 0)
    return np.asarray(density)


def _assignments(
    lines: Sequence[Line], expected: np.ndarray, covariances: list[np.ndarray], free_scale: bool, absent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``[assignment, energy]``, each a line or -1, and their probabilities. The likeliest is first."""
    means, sigmas, errors, counts, strength = np.reshape(
        [
            (*(getattr(line.peak, key) for key in ("mean", "sigma", "mean_error", "count")), line.significance)
            for line in lines
        ],
        (-1, 5),
    ).T
    # Per e-fold: lines that nobody named, and clusters as strong as each that chance would make.
    unnamed = max(1, sum(line.is_clear for line in lines) - len(expected)) / RANGE
    chance = means / sigmas * np.exp(-(strength**2) / 2)
    # The fuller lines are likelier to be the named ones.
    typical = np.median(np.sort(counts)[-len(expected) :]) if len(counts) else 1.0
    fullness = (counts / typical).clip(0.05, 20)
    bonus = np.r_[np.log(fullness / (unnamed + chance)), 0]
    logs, variances = np.r_[np.log(means), np.nan], np.r_[((errors + 0.1 * sigmas) / means) ** 2, 0]
    beam, options = np.zeros((1, 0), dtype=int), np.arange(-1, len(lines))
    for step in range(1, len(expected) + 1):
        beam = np.c_[np.repeat(beam, len(options), axis=0), np.tile(options, len(beam))]
        beam = beam[(beam[:, -1] < 0) | (beam[:, -1] > beam[:, :-1].max(1, initial=-1))]
        offsets = logs[beam] - np.log(expected[:step])
        densities = [_log_density(offsets, variances[beam], own[:step, :step], free_scale) for own in covariances]
        scores = logsumexp(densities, axis=0) + bonus[beam].sum(1) + (beam < 0) @ np.log(absent[:step])
        order = np.argsort(-scores)[:BEAM]
        beam, scores = beam[order], scores[order]
    return beam, softmax(scores)


def match_energies(
    lines: Sequence[Line], energies: Sequence[float], optional: Sequence[bool] = ()
) -> list[Line | None]:
    """Each energy's line, or None for one that is absent from a pattern that is sure without it."""
    order, is_optional = np.argsort(energies), np.array(optional or [False] * len(energies))
    rising, named = np.asarray(energies, dtype=float)[order], f"calibration.energies={list(energies)}"
    clear = [line for line in lines if line.is_clear]
    if not clear:
        raise InputError(f"The amplitude spectrum has no clear line to match {named}. {MEND}")
    if len(rising) == 1 and clear[1:]:
        seen = ", ".join(f"{line.peak.mean:.5g}" for line in clear)
        raise InputError(f"{named} could be any of the lines at the amplitudes {seen}. Name a second line. {MEND}")
    covariances = [own + CENTRE_DOUBT**2 * np.eye(len(rising)) for own in gain_covariances(rising / rising[-1])]
    beam, chances = _assignments(lines, rising, covariances, True, np.where(is_optional[order], OPTIONAL, ABSENT))
    agreement = chances @ (beam == beam[0])
    # A line that may as well be absent is left out. One that may be another line is a doubt about all of them.
    best = np.where(agreement >= SURE, beam[0], -1)
    matched = [lines[index] for index in best[best >= 0]]
    needed = min(len(rising), max(FEWEST_LINES, FOUND * (~is_optional).sum()))
    if len(matched) < needed or 2 * sum(line.is_clear for line in matched) < len(matched):
        seen = ", ".join(f"{line.peak.mean:.5g}" for line in lines)
        raise InputError(f"The match of {named} to the lines at {seen} is in doubt. {MEND}")
    return [lines[index] if index >= 0 else None for index in best[np.argsort(order)]]


def match_amplitudes(lines: Sequence[Line], rough: Sequence[float]) -> list[Line | None]:
    """The line at each rough amplitude, or None. They may all be off alike, as with another template."""
    order = np.argsort(rough)
    rising = np.asarray(rough, dtype=float)[order]
    covariances = [scale**2 + error**2 * np.eye(len(rising)) for error in HINT_ERRORS for scale in (error, HINT_SCALE)]
    best = _assignments(lines, rising, covariances, False, np.full(len(rising), ABSENT))[0][0]
    return [lines[index] if index >= 0 else None for index in best[np.argsort(order)]]
