"""A pulser as a recipe remembers it, and the gain that it gives to the events of a run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.energy.lasting import LastingGain
from torchdenoise.energy.pulser_gain import FEWEST_PULSES, GainTrack
from torchdenoise.energy.pulser_levels import gains_of_pulses

# In a later run, a pulser's variance may be this many times that in the calibration. More is a change of the gain.
MOST_EXCESS = 2.0
# Gaps between its pulses have one length if they agree to this share.
SAME_PERIOD = 0.025


@dataclass(frozen=True)
class Pulser:
    """What a heater's or an LED's pulses were like in the calibration run.

    Attributes:
        levels: Their amplitudes at the gain of the calibration. A pulser may take turns with several.
        period: The seconds between them, or NaN if they keep none.
        rise_time, decay_time: Their medians, in seconds.
        jitter: The share by which they scatter beyond the noise. It is NaN while that is not known.
    """

    levels: np.ndarray
    period: float
    rise_time: float
    decay_time: float
    jitter: float = np.nan


def period_of(times: np.ndarray) -> float:
    """Return the usual time between these rising times, or NaN if under half of the gaps have it."""
    gaps = np.diff(times)
    usual = gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < SAME_PERIOD]
    return float(usual.mean()) if 2 * len(usual) > len(gaps) else np.nan


@dataclass(frozen=True)
class RunGain:
    """The log of the gain of each of a run's ``events``.

    The ``track`` is None if no pulser vouches for them. ``usual_scatter`` is the σ of one of its pulses.
    """

    events: np.ndarray
    track: GainTrack | None = None
    usual_scatter: float = np.nan


def gain_in_run(
    times: np.ndarray,
    amplitudes: np.ndarray,
    baseline: np.ndarray,
    is_reference: np.ndarray,
    resolution: np.ndarray | float,
    lasting: LastingGain,
    pulser: Pulser | None,
) -> RunGain:
    """Follow the gain with the events that ``is_reference`` marks as well-measured pulses of the ``pulser``.

    The baseline's relation fills in between the pulses, if the pulses themselves are likelier with it.
    """
    expected, rows = lasting.of_baseline(baseline), np.flatnonzero(is_reference)
    if pulser is None:
        return RunGain(expected)
    gains = gains_of_pulses(amplitudes[rows], pulser.levels)
    rows, gains = rows[np.isfinite(gains)], gains[np.isfinite(gains)]
    if not len(rows):
        return RunGain(expected)
    noise = np.hypot(np.broadcast_to(resolution, len(times))[rows] / amplitudes[rows], np.nan_to_num(pulser.jitter))
    most_excess, usual = np.inf if np.isnan(pulser.jitter) else MOST_EXCESS, float(np.sqrt(np.mean(noise**2)))
    track = GainTrack.of(times[rows], gains - expected[rows], noise, most_excess)
    if lasting.follows_baseline and len(rows) >= FEWEST_PULSES:
        alone = GainTrack.of(times[rows], gains, noise, most_excess)
        if alone.cost < track.cost:
            return RunGain(alone.at(times), alone, usual)
    return RunGain(expected + track.at(times), track, usual)
