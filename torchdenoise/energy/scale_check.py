"""Holding a run's own lines against the gain that its pulser gives, whose setting may have been changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.energy.lines import Line, find_lines, without_satellites
from torchdenoise.energy.stabilising import RunGain

# A line is where it belongs to within so many errors and this share, which allows for an unresolved doublet.
ERRORS, NEAR = 3.0, 0.001
# Lines undo the pulser's change if they leave under this share of it, or under this share of the gain.
UNDONE, STEADY = 0.25, 0.003
# Otherwise it takes so many lines, and half of the known ones, to agree on a gain.
AGREEING = 3


def overruled_by_lines(
    gain: RunGain, expected: np.ndarray, times: np.ndarray, rows: np.ndarray, known: Sequence[float], resolution: float
) -> RunGain:
    """Move each stretch between the pulser's steps to where its particles' lines are, if they are clearly elsewhere.

    Args:
        expected: The log of each event's gain without the pulser.
        rows: Marks the usable particles.
        known: The amplitudes of the calibration's lines.
    """
    if gain.track is None or not len(known):
        return gain
    stretches, shifts = np.searchsorted(np.sort(gain.track.steps[:, :2].mean(1)), times), np.zeros(len(times))
    for stretch in np.unique(stretches[rows]).tolist():
        own = rows & (stretches == stretch)
        lines = without_satellites([line for line in find_lines(gain.corrected[own], resolution) if line.is_clear])
        shifts[stretches == stretch] = _shift(lines, np.abs(known), float(np.median((gain.events - expected)[own])))
    largest = float(max(shifts, key=abs, default=0.0))
    return replace(gain, corrected=gain.corrected * np.exp(-shifts), events=gain.events + shifts, overruled=largest)


def _shift(lines: Sequence[Line], known: np.ndarray, change: float) -> float:
    """Return the log of the factor by which the lines are off, or 0. The pulser has shown this ``change`` of gain."""
    means, errors = np.reshape([(line.peak.mean, line.peak.mean_error) for line in lines], (-1, 2)).T
    offsets = np.log(means[:, None] / known)
    allowed = np.broadcast_to((NEAR + ERRORS * errors / means)[:, None], offsets.shape)
    best, most = 0.0, (np.abs(offsets) < allowed).any(0).sum()
    for trial in offsets.ravel().tolist():
        agrees = np.abs(offsets - trial) < allowed
        # With only the pulser's setting changed, the lines are off by minus its change.
        count, undoes = agrees.any(0).sum(), abs(trial + change) < max(UNDONE * abs(change), STEADY)
        if count > most and (undoes or count >= max(AGREEING, len(known) / 2)):
            best, most = float(np.average(offsets[agrees], weights=allowed[agrees] ** -2)), count
    return best
