"""All corrections of one run's amplitudes, in each method's version of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torchdenoise.energy.corrections import Amplitudes, corrected
from torchdenoise.energy.gain_steps import are_sharper, steps_of_pulser
from torchdenoise.energy.lasting import LastingGain
from torchdenoise.quality.spans import overlap_counts


@dataclass(frozen=True)
class Stabilised:
    """The fields of ``Corrected``, the spans of samples whose gain is ``in_doubt``, and what a user should know."""

    amplitudes: dict[str, np.ndarray]
    causes: list[str]
    lasting: LastingGain
    in_doubt: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    notes: list[str] = field(default_factory=list)


def stabilised(
    measured: Mapping[str, Amplitudes], name: str, usable: np.ndarray, is_pulser: np.ndarray, end: int
) -> Stabilised:
    """Correct every event, with what the ``usable`` ones of the method with this ``name`` show.

    The pulser's steps are taken out first, if the particles' lines bear them out against the smooth terms.
    """
    smooth, best = corrected(measured, name, usable), measured[name]
    times, pulses = best.conditions.time, usable & is_pulser
    track = steps_of_pulser(times[pulses], best.amplitude[pulses], best.resolution)
    if track is None:
        return Stabilised(*smooth)
    in_doubt = track.spans_in_doubt(end)
    is_sure = usable & (overlap_counts(in_doubt, times, 1) == 0)
    factors = np.exp(-track.at(times))
    stepped = corrected(
        {own: replace(m, amplitude=m.amplitude * factors) for own, m in measured.items()}, name, is_sure
    )
    particles = is_sure & ~is_pulser
    after, before = (own.amplitudes[name][particles] for own in (stepped, smooth))
    plain = best.amplitude[particles]
    # A drift with time can follow a step too, but does not know which events lie in doubt beside it.
    was_followed = "time" in smooth.causes and are_sharper(plain * factors[particles], plain, best.resolution)
    is_as_good = was_followed and not are_sharper(before, after, best.resolution)
    if not (is_as_good or are_sharper(after, before, best.resolution)):
        return Stabilised(*smooth)
    return Stabilised(
        stepped.amplitudes, [*stepped.causes, "steps of the gain"], stepped.lasting, in_doubt, track.notes()
    )
