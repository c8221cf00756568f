"""Steps of the gain within a calibration run. The pulser proposes them, and the particles' lines decide."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.energy.pulser_gain import FEWEST_PULSES, GainTrack
from torchdenoise.energy.pulser_levels import gains_of_pulses, levels_of

# The pulser's levels come from this share of its pulses at the start, so that a later step is not taken for another.
FIRST_SHARE = 0.25
# Two particles count as a close pair within this many σ. Sharper lines have more of them, by at least this factor.
CLOSE, MORE_PAIRS, FEWEST_PAIRS = 2.0, 1.05, 20


def steps_of_pulser(times: np.ndarray, amplitudes: np.ndarray, resolution: float) -> GainTrack | None:
    """Return the steps that these pulses of a pulser show, without its drift, or None if they show none."""
    levels = levels_of(amplitudes[: max(2 * FEWEST_PULSES, round(FIRST_SHARE * len(amplitudes)))], resolution)
    gains = gains_of_pulses(amplitudes, levels) if len(levels) else np.zeros(0)
    rows = np.flatnonzero(np.isfinite(gains))
    track = GainTrack.of(times[rows], gains[rows], resolution / np.abs(amplitudes[rows])) if len(rows) else None
    if track is None or not len(track.steps):
        return None
    steps = replace(track, drift=np.zeros(len(track.drift)), strays=track.strays[:0])
    return replace(steps, drift=steps.drift - steps.at(times).mean())


def are_sharper(amplitudes: np.ndarray, others: np.ndarray, resolution: float) -> bool:
    """Whether the lines in some particles' amplitudes are clearly sharper than in the ``others`` of the same ones."""

    def close_pairs(values: np.ndarray) -> int:
        ordered = np.sort(values)
        return int((np.searchsorted(ordered, ordered + CLOSE * resolution) - np.arange(1, len(ordered) + 1)).sum())

    return close_pairs(amplitudes) > MORE_PAIRS * max(FEWEST_PAIRS, close_pairs(others))
