"""A pulser as a recipe remembers it, and the gain that it gives to the events of a run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.energy.lasting import LastingGain
from torchdenoise.pulses.energy.pulser_gain import FEWEST_PULSES, GainTrack
from torchdenoise.pulses.energy.pulser_levels import gains_of_pulses
from torchdenoise.pulses.events.pulser import PERIOD_ERROR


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


def period_of(times: np.ndarray) -> float:
    """Return the usual time between these rising times, or NaN if under half of the gaps have it."""
    gaps = np.diff(times)
    usual = gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < PERIOD_ERROR + 0.02]
    return float(usual.mean()) if 2 * len(usual) > len(gaps) else np.nan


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
    gains = gains_of_pulses(amplitudes[rows], levels) if len(levels) else np.full(len(rows), np.nan)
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
