"""Pulses at the times that an external trigger gives, or at the usual place in their records.

A fit that looks for the best time finds the highest noise where there is no pulse, which widens and splits the
zero-photon peak. So a pulse may move from its given time only as far as the large pulses show that the trigger jitters.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.pulses.cutting import cut
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.fit import Fit
from torchdenoise.pulses.engine.labels import RECORD_JITTER, Hints, largest_near, located, usual_onset
from torchdenoise.pulses.engine.model import PARTICLE, Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.engine.transients import transients
from torchdenoise.pulses.template import PRETRIGGER
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import SIGMA_PER_MEDIAN, robust_spread

# This many pulses above the threshold tell a trigger's delay and its jitter.
FEWEST = 8
# In σ: a pulse that lies further from its given time keeps its own, and an average that is higher shows a delay.
CLEARLY = 4.0
# In thresholds: a better time would change the amplitude of a larger pulse by a small part of one σ.
WELL_TIMED = 4.0
# The delay of faint pulses comes from the average of at most this many samples.
AVERAGED_SAMPLES = 2**22


def expected_onsets(events: Events, trace: Trace, hints: Hints) -> tuple[np.ndarray, float]:
    """Return the rising times at which pulses should begin, and how far from those they may lie."""
    if not trace.are_records:
        return np.zeros(0) if hints.times is None else hints.times, events.model.width
    starts, reach = trace.limits[:, 0], RECORD_JITTER * trace.longest
    inside = events[events.is_inside]
    onset = usual_onset(inside.onsets, np.abs(inside.size), trace)
    times = starts + (PRETRIGGER * trace.longest if onset is None else onset)
    if hints.times is None:
        return times, trace.longest if onset is None else reach
    records = np.searchsorted(starts, hints.times + 0.5, "right") - 1
    times[records[::-1]] = hints.times[::-1]
    return times, reach


def at_given_times(events: Events, trace: Trace, hints: Hints) -> tuple[Events, np.ndarray]:
    """Return the events with one pulse for each expected onset, and mark the rows that must be fitted again."""
    model, rows = events.model, events.rows.copy()
    times, reach = expected_onsets(events, trace, hints)
    rows["given"] = np.nan
    if not len(times):
        return replace(events, rows=rows), np.zeros(len(rows), dtype=bool)
    own = _own_pulses(times, events, reach)
    seen = own[own >= 0]
    offsets = events.onsets[seen] - times[own >= 0]
    errors = model.timing * rows["level"][seen] / np.abs(events.size[seen]).clip(1)
    delay, jitter = _delay_of_average(model, trace, times) if len(seen) < FEWEST else 0.0, 0.0
    if len(seen) >= FEWEST:
        delay = float(np.median(offsets[errors <= np.median(errors)]))
        jitter = np.sqrt(max(0.0, np.median((SIGMA_PER_MEDIAN * (offsets - delay)) ** 2 - errors**2)))
    strays = np.abs(offsets - delay) * (np.abs(offsets - delay) > CLEARLY * errors)
    rows["given"][seen] = times[own >= 0] + delay
    rows["jitter"][seen] = np.maximum(jitter, strays)
    has_changed = np.zeros(len(rows), dtype=bool)
    has_changed[seen] = ~events.is_pulse[seen] | (np.abs(events.size[seen]) < WELL_TIMED * model.threshold)
    rows["shape"][seen[~events.is_pulse[seen]]] = PARTICLE

    unseen = located(transients(times[own < 0]), trace)
    unseen["time"] += delay
    unseen["given"], unseen["jitter"] = unseen["time"], jitter
    rows, has_changed = np.concatenate([rows, unseen]), np.r_[has_changed, np.ones(len(unseen), dtype=bool)]
    order = np.lexsort((rows["time"], rows["start"]))
    return replace(events, rows=rows[order], delay=delay), has_changed[order]


def _own_pulses(times: np.ndarray, events: Events, reach: float) -> np.ndarray:
    """Return each time's row, or −1. A clear pulse with the usual delay goes before a larger one that is further."""
    own, marks = largest_near(times, events, reach), events.model.marks
    offsets = events.onsets[own[own >= 0]] - times[own >= 0]
    if len(offsets) < FEWEST:
        return own
    tight = min(reach, max(marks.peak - marks.onset, CLEARLY * robust_spread(offsets)))
    is_clear = events.is_pulse & (np.abs(events.size) > WELL_TIMED * events.model.threshold * events.rows["level"])
    nearer = np.r_[np.flatnonzero(is_clear), -1][largest_near(times + np.median(offsets), events[is_clear], tight)]
    return np.where(nearer >= 0, nearer, np.where(np.isin(own, nearer), -1, own))


def unseen_at_given_times(fit: Fit, trace: Trace, hints: Hints) -> np.ndarray:
    """Return rows on a fit's own samples for the expected onsets in its spans at which it has no pulse yet."""
    if hints.times is not None:
        hints = replace(hints, times=hints.times[overlap_counts(fit.spans, np.round(hints.times).astype(int), 1) > 0])
    sampled = replace(trace, segments=list(map(tuple, fit.spans.tolist())))
    rows = at_given_times(Events(fit.model, fit.to_trace(fit.rows)), sampled, hints)[0].rows
    return fit.from_trace(rows[rows["lone"] == 0])


def _delay_of_average(model: Model, trace: Trace, times: np.ndarray) -> float:
    """Return by how much the average pulse follows the ``times``, or 0 if it does not show that."""
    room, length = model.width // 2, model.core + model.width
    chosen = evenly(times, max(1, AVERAGED_SAMPLES // length))
    starts = model.grid.firsts(chosen) - room - 1
    differences = np.diff(np.stack([cut(own, starts, length + 1) for own in trace.channels], axis=1))
    differences = differences[np.isfinite(differences).all((1, 2))]
    shifts = np.arange(-4 * room, 4 * room + 1) / 4
    pulses = np.diff([model.template(length + 1, model.grid.lead + room + 1 + shift) for shift in shifts])
    white = model.noise.whitened(np.concatenate([differences.sum(0)[None], pulses]), 0).reshape(len(pulses) + 1, -1)
    heights = np.abs(white[1:] @ white[0]) / np.linalg.norm(white[1:], axis=1) / np.sqrt(max(1, len(differences)))
    is_clear = heights.max() ** 2 - heights[len(shifts) // 2] ** 2 > CLEARLY**2
    return float(shifts[heights.argmax()] + np.mean(np.ceil(chosen) - chosen)) if is_clear else 0.0
