"""A pulser as a recipe remembers it, and the gain that it gives to the events of a run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.energy.lasting import LastingGain
from torchdenoise.pulses.energy.pulser_gain import FEWEST_PULSES, GainTrack
from torchdenoise.pulses.events.pulser import PERIOD_ERROR
from torchdenoise.spectral.robust import robust_spread

# Amplitudes belong to two levels of a pulser if a gap of this share, and of this many σ, lies between them.
LEVEL_GAP, LEVEL_SIGMAS = 0.03, 5.0
# In σ. A fainter level would add more noise to the gain than a usual drift does.
FAINTEST_LEVEL = 30.0


@dataclass(frozen=True)
class Pulser:
    """What a heater's or an LED's pulses were like in the calibration run.

    Attributes:
        levels: Their amplitudes at the gain of the calibration. A pulser may take turns with several.
        family: The index of their shape among the fitter's families.
        period: The seconds between them, or NaN if they keep none.
        rise_time, decay_time: Their medians, in seconds.
    """

    levels: np.ndarray
    family: int
    period: float
    rise_time: float
    decay_time: float


def levels_of(amplitudes: np.ndarray, resolution: float) -> np.ndarray:
    """Return the distinct amplitudes of a pulser, from pulses whose drift has been taken out."""
    ordered = np.sort(amplitudes)
    is_gap = np.diff(ordered) > np.maximum(LEVEL_GAP * np.abs(ordered[1:]), LEVEL_SIGMAS * resolution)
    groups = [group for group in np.split(ordered, np.flatnonzero(is_gap) + 1) if len(group) >= FEWEST_PULSES]
    levels = np.array([np.median(group) for group in groups])
    spreads = np.array([robust_spread(group) for group in groups])
    is_sharp = spreads < np.maximum(LEVEL_GAP * np.abs(levels), 2 * resolution)
    return np.asarray(levels[is_sharp & (np.abs(levels) > FAINTEST_LEVEL * resolution)])


def period_of(times: np.ndarray) -> float:
    """Return the usual time between these rising times, or NaN if under half of the gaps have it."""
    gaps = np.diff(times)
    usual = gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < PERIOD_ERROR + 0.02]
    return float(usual.mean()) if 2 * len(usual) > len(gaps) else np.nan


def _gains_of_pulses(amplitudes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the log of each amplitude over its own level. It is NaN for a pulse that belongs to none of them."""
    ratios = amplitudes[:, None] / levels
    gains = np.log(np.where(ratios > 0, ratios, np.nan))
    if len(levels) == 1:
        return gains[:, 0]
    # The run's gain is the one that brings most pulses to a level. Among equals, it is the smallest change.
    trials = np.sort(gains[np.isfinite(gains)])
    votes = np.searchsorted(trials, trials + LEVEL_GAP) - np.searchsorted(trials, trials - LEVEL_GAP)
    likely = trials[votes >= 0.9 * votes.max(initial=0)]
    if not len(likely):
        return np.full(len(amplitudes), np.nan)
    misses = np.nan_to_num(np.abs(gains - likely[np.abs(likely).argmin()]), nan=np.inf)
    return np.asarray(gains[np.arange(len(gains)), misses.argmin(1)])


@dataclass(frozen=True)
class RunGain:
    """The log of the gain of each of a run's ``events``. The ``track`` is None if no pulser vouches for them."""

    events: np.ndarray
    track: GainTrack | None


def gain_in_run(
    times: np.ndarray,
    amplitudes: np.ndarray,
    baseline: np.ndarray,
    is_reference: np.ndarray,
    resolution: float,
    lasting: LastingGain,
    levels: np.ndarray,
) -> RunGain:
    """Follow the gain with the events that ``is_reference`` marks as sound pulses of a pulser with these ``levels``.

    The baseline's relation fills in between the pulses, if the pulses themselves are likelier with it.
    """
    expected, rows = lasting.of_baseline(baseline), np.flatnonzero(is_reference)
    gains = _gains_of_pulses(amplitudes[rows], levels) if len(levels) else np.full(len(rows), np.nan)
    rows, gains = rows[np.isfinite(gains)], gains[np.isfinite(gains)]
    if not len(rows):
        return RunGain(expected, None)
    noise = resolution / np.abs(amplitudes[rows])
    track = GainTrack.of(times[rows], gains - expected[rows], noise)
    if lasting.follows_baseline and len(rows) >= FEWEST_PULSES:
        alone = GainTrack.of(times[rows], gains, noise)
        if alone.cost < track.cost:
            return RunGain(alone.at(times), alone)
    return RunGain(expected + track.at(times), track)
