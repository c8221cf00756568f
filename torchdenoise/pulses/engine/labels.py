"""What a user has said about the data, and which transients that applies to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.engine import pulser
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.model import THRESHOLD, Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.engine.transients import transients
from torchdenoise.quality.spans import pairs_within

# In pulse widths: a pulse may follow its pulser's flag by this much.
LONGEST_LATENCY = 4
# A record's own pulse begins within this share of its length from the usual place.
RECORD_JITTER = 1 / 8
# In pulse widths: how far the noise model reaches. A resolution needs the noise far below the pulse's band.
MEMORY, QUICK_MEMORY = 12, 4


@dataclass(frozen=True)
class Hints:
    """Times are in samples.

    Attributes:
        template: ``[channel, sample]``: the particles' pulse.
        times: Where an external trigger says that pulses begin.
        pulser_times, pulser_period: Without either, a train of equal pulses with a steady period is the pulser's.
        length: Of an event. The noise model reaches this far, and a quarter of it before a pulse gives the baseline.
        quiet: A recording without pulses, from which the noise is learned.
        is_quick: Whether the pulses are only to be subtracted, which needs no long noise model.
        has_families: Whether a pulser and other families are told from the particles.
        least: The samples to learn from, if there are so many.
    """

    template: np.ndarray | None = None
    times: np.ndarray | None = None
    pulser_times: np.ndarray | None = None
    pulser_period: float | None = None
    threshold: float = THRESHOLD
    length: int | None = None
    quiet: Trace | None = None
    is_quick: bool = False
    least: int = 0
    has_families: bool = True

    def memory(self, width: float) -> int:
        """Return the samples that the noise model reaches, for pulses of this ``width``."""
        return self.length or int((QUICK_MEMORY if self.is_quick else MEMORY) * width)


def located(rows: np.ndarray, trace: Trace) -> np.ndarray:
    """Give new rows the segment that they lie in."""
    segment = (np.searchsorted(trace.limits[:, 0], rows["time"] + 0.5, "right") - 1).clip(0)
    rows["start"], rows["stop"] = trace.limits[segment].T
    return rows


def with_clipped(rows: np.ndarray, trace: Trace, model: Model) -> np.ndarray:
    """Return the rows with a pulse for each clipped span, which no trigger may find and no search may drop."""
    onsets = trace.clipped[np.diff(trace.clipped[:, 0], prepend=-np.inf) > model.width, 0] - model.rise / 2
    known = np.sort(rows["time"][rows["is_clipped"]])
    new = located(transients(np.delete(onsets, pairs_within(onsets, known, model.width)[0])), trace)
    new["is_clipped"] = True
    is_same = np.isin(np.arange(len(rows)), pairs_within(rows["time"], new["time"], 2 * model.rise)[0])
    return np.concatenate([rows[~is_same], new])


def of_pulser(events: Events, trace: Trace, hints: Hints) -> np.ndarray:
    """Mark the pulser's pulses."""
    model, marked = events.model, np.zeros(len(events), dtype=bool)
    rows = np.flatnonzero(events.is_inside & events.is_pulse)
    onsets, tolerance = events.onsets[rows], max(2.0, model.rise / 2)
    if hints.pulser_times is not None and trace.are_records:
        starts = trace.limits[:, 0]
        fired = starts[np.searchsorted(starts, hints.pulser_times, "right") - 1]
        marked = np.isin(events.rows["start"], fired) & np.isfinite(events.rows["given"])
    elif hints.pulser_times is not None:
        marked[rows] = pulser.at_times(onsets, np.sort(hints.pulser_times), tolerance, LONGEST_LATENCY * model.width)
    elif hints.pulser_period is not None:
        marked[rows] = pulser.with_period(onsets, hints.pulser_period, tolerance)
    elif hints.has_families and not trace.are_records:
        marked[rows] = pulser.periodic(onsets, events.amplitude[rows] / model.resolution, tolerance, model.width)
    return marked


def usual_onset(onsets: np.ndarray, sizes: np.ndarray, trace: Trace) -> float | None:
    """Return how far into a record its pulse begins, if most of the records that have one agree on that."""
    starts = trace.limits[:, 0]
    record = (np.searchsorted(starts, onsets, "right") - 1).clip(0)
    order = np.argsort(-sizes)
    offsets = (onsets - starts[record])[order[np.unique(record[order], return_index=True)[1]]]
    middle = float(np.median(offsets)) if len(offsets) else np.nan
    return middle if (np.abs(offsets - middle) <= RECORD_JITTER / 2 * trace.longest).sum() > len(offsets) / 2 else None


def largest_near(times: np.ndarray, events: Events, reach: float) -> np.ndarray:
    """For each of the rising times, return the largest transient within ``reach`` that no other is nearer to, or −1."""
    rows, time = pairs_within(events.onsets, times, reach)
    is_own = (
        events.is_inside[rows]
        & (times[time] >= events.rows["start"][rows] - 1)
        & (times[time] < events.rows["stop"][rows])
    )
    rows, time = rows[is_own], time[is_own]
    nearest = np.lexsort((np.abs(times[time] - events.onsets[rows]), rows))
    nearest = nearest[np.unique(rows[nearest], return_index=True)[1]]
    by_size = nearest[np.argsort(np.abs(events.size[rows[nearest]]))]
    own = np.full(len(times), -1)
    own[time[by_size]] = rows[by_size]
    return own
