"""The time within a sample, for pulses that rise within one.

One sample on the rise cannot tell a later onset from another curve, and on an exponential tail a later onset is a
smaller amplitude. So many shapes fit equally well. In the true one, the onsets fall evenly between the samples.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.pulses.engine.building import with_variations
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.model import STEP
from torchdenoise.pulses.engine.shape import SIZED, Marks
from torchdenoise.pulses.engine.transients import by_shape

# In samples: a slower rise shows its own time.
SHARP = 1.5
# So many onsets tell their distribution, which is evened out at so many quantiles. More would roughen the shape.
FEWEST, QUANTILES = 48, 8
# Onsets that leave this share of a sample empty are locked to the clock.
EMPTY = 0.25


def with_even_phases(events: Events) -> Events:
    """Return the same fit, with shapes in which the onsets fall evenly between the samples."""
    model, grid = events.model, events.model.grid
    shapes, rows = list(model.shapes), events.rows.copy()
    for index, own in by_shape(rows):
        shape, phases = shapes[index], -events.onsets[own] % 1
        marks = Marks.of(shape.typical[0], grid.times)
        is_locked = np.diff(np.sort(phases), append=phases.min() + 1).max() > EMPTY
        if index == STEP or marks.rise > SHARP or is_locked or len(own) < FEWEST:
            continue
        even = np.linspace(0, 1, QUANTILES + 1)
        found = np.r_[0, np.quantile(phases, even[1:-1]), 1]
        moves = np.interp(grid.times % 1, even, found - even)
        # Each phase gets the factor that leaves the tail as it was.
        tail = np.ceil(marks.peak) + np.arange(1, 1 + model.width // 4)[:, None] + grid.times % 1
        before, after = (grid.at(shape.typical[0], times.ravel()).reshape(tail.shape) for times in (tail, tail + moves))
        curves = grid.at(shape.curves[:SIZED], grid.times + moves) * before.sum(0) / after.sum(0)
        shapes[index] = replace(shape, curves=curves)
        rows["time"][own] = events.onsets[own] + phases - np.interp(phases, found, even)
        rows["coefficients"][own, 1] = 0
    if all(new is old for new, old in zip(shapes, model.shapes, strict=True)):
        return events
    return replace(events, model=with_variations(replace(model, shapes=tuple(shapes))), rows=rows)
