"""The time in which a run's events can be counted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.judging import live_spans
from torchdenoise.pulses.notes import CLEAR_SIZE
from torchdenoise.quality.spans import merged, overlap_counts, runs, without_spans

# A hole that is shorter than this share of an event, as a glitch's or a clipped peak's is, only costs live time.
SHORT_HOLE = 0.25
# A detector that misses this many of its pulser's pulses in a row, and shows no other pulse, is not responding.
MISSED_PULSES = 3
NO_SPANS = np.zeros((0, 2), dtype=np.int64)


@dataclass(frozen=True)
class Exposure:
    """Spans of samples, ``[span, 2]``. The ``live`` ones are the ``good`` ones without short holes and dead times."""

    good: np.ndarray
    live: np.ndarray

    @classmethod
    def of(cls, channel: Channel, events: Events, length: int, excluded: np.ndarray = NO_SPANS) -> Exposure:
        long_holes = channel.missing[np.diff(channel.missing)[:, 0] > SHORT_HOLE * length]
        good = without_spans(np.array(channel.streams.segments), np.concatenate([long_holes, excluded]))
        return cls(good, without_spans(live_spans(channel, events), excluded))


def unresponsive_spans(channel: Channel, events: Events, length: int, firings: np.ndarray) -> np.ndarray:
    """Return the spans in which the pulser fired at some of the samples ``firings`` and the detector showed nothing."""
    firings = np.sort(np.round(firings).astype(np.int64))
    firings = firings[overlap_counts(channel.missing, firings, length // 2) == 0]
    is_clear = events.is_inside & events.is_pulse & (np.abs(events.size) > CLEAR_SIZE)
    seen = np.sort(events.onsets[is_clear]).astype(np.int64)
    if len(firings) >= MISSED_PULSES and not len(seen):
        raise InputError(
            f"It seems dead: the pulser fires {len(firings)} times, and it shows no clear pulse at all. Check it."
        )
    is_missed = overlap_counts(seen[:, None] + [0, 1], firings - length // 4, length // 2) == 0
    edges, spans = np.r_[0, seen, channel.streams.segments[-1][1]], []
    for first, last in runs(is_missed):
        # Each group of firings lies between the same two clear pulses.
        gaps, counts = np.unique(np.searchsorted(seen, firings[first:last]), return_counts=True)
        spans += [(edges[gap] + length * (gap > 0), edges[gap + 1]) for gap in gaps[counts >= MISSED_PULSES]]
    return merged(np.array(spans, dtype=np.int64).reshape(-1, 2))
