"""Transients that no shape fits. As holes, they cost only the events that they touch."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from torchdenoise.pulses.engine.search import Search
from torchdenoise.pulses.engine.transients import transients
from torchdenoise.quality.spans import merged, overlap_counts, pairs_within

# A residual of this many times the noise's power is a transient, unless it is under this share of a fitted one.
UNFITTED, LEFT_BY_PULSE = 12.0, 0.2
# That power is a mean over a rise, or at least so many samples. It is held against so many points on each side.
SHORTEST, AROUND = 4, 64
# Holes are made in so many passes. In all but the last, each waits for any within so many pulse widths before it.
PASSES, SHIELDED = 2, 8


def leave_out_the_unfitted(search: Search) -> np.ndarray:
    """Make the holes, search again without them, and return them as spans of the trace."""
    fit, span = search.fit, max(SHORTEST, int(search.model.rise))
    holes = np.zeros((0, 2), dtype=np.int64)
    for count in range(PASSES):
        at = _unfitted_samples(search, span)
        if not len(at):
            break
        new = merged(np.c_[at - span // 2 - 1, at + span // 2 + 2])
        if count < PASSES - 1:
            # A transient may have kept the search from the pulses after it, so those wait.
            new = new[np.diff(new[:, 0], prepend=-np.inf) > SHIELDED * search.model.width]
        _search_without(search, new, span)
        holes = merged(np.concatenate([holes, new]))
    own = np.searchsorted(fit.stops, holes[:, 0], "right").clip(max=len(fit.stops) - 1)
    moved = holes + (fit.spans[:, 0] - fit.starts)[own, None]
    return np.asarray(moved.clip(fit.spans[own, :1], fit.spans[own, 1:]))


def _search_without(search: Search, holes: np.ndarray, span: int) -> None:
    fit, rows = search.fit, search.fit.rows
    for start, stop in holes.tolist():
        fit.values[:, start:stop] = np.nan
    fit.whiten()
    is_clear = overlap_counts(holes, rows["time"].astype(np.int64) - span, 2 * span) == 0
    # A pulse may have begun in a hole, where no trigger sees it. One that the data do not need is dropped again.
    hidden = fit.located(transients(holes.mean(1)))
    search.run(np.concatenate([rows[is_clear | rows["is_clipped"]], hidden]))


def _unfitted_samples(search: Search, span: int) -> np.ndarray:
    fit, model, level = search.fit, search.model, search.level
    power = ndimage.uniform_filter1d((fit.residual**2).max(0), span)
    at = np.flatnonzero(power > UNFITTED * level.variance)
    at = at[power[at] > UNFITTED * level.broadband(at)]
    # A short burst of noise is no hole.
    around = (at[:, None] + np.arange(-AROUND, AROUND) * (span // SHORTEST)).clip(0, len(power) - 1)
    at = at[power[at] > UNFITTED * np.median(power[around], axis=1)]
    if not len(at):
        return at
    # What a pulse leaves of itself makes it a poor event, but no hole either.
    fitted, near = np.zeros(len(power)), np.unique(pairs_within(at, fit.rows["time"], model.reach)[1])
    for first, signal in zip(model.grid.firsts(fit.rows["time"][near]).tolist(), fit.signals(near), strict=True):
        fitted[first : first + model.reach] += (signal**2).max(0)
    return at[power[at] > LEFT_BY_PULSE**2 * ndimage.maximum_filter1d(fitted, 2 * model.core)[at]]
