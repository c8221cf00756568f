"""Events that other channels do not measure as they do the rest.

A hit in only one of two combined thermometers gets a wrong amplitude, and is flagged. An event in most neighbours at
once is not cleaned, and gets the error of that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.cutting import batches
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.noise_model import finite_pieces
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.judging import Judged
from torchdenoise.pulses.noise_windows import free_windows
from torchdenoise.pulses.smooth_pulse import first_spans
from torchdenoise.sources import Sliceable, as_floats, evenly
from torchdenoise.spectral.robust import sigma_about_zero

# A change is no noise from so many σ on, and matters from this share of the amplitude on.
CLEARLY, TOLERANCE = 4.0, 0.03
# Its σ is measured in so many windows.
WINDOWS = 256


def with_agreement(channel: Channel, events: Events, judged: Judged) -> Judged:
    """Return the events with the flag ``mismatch`` if channels are combined, and with the errors of guarded ones."""
    streams = channel.streams
    if streams.has_neighbours and streams.reference != "raw" and judged.flags["guarded"].any():
        sigma = _changes(channel, streams.versions["raw"], judged, judged.starts[:0])[1]
        judged = replace(judged, least_error=sigma * judged.flags["guarded"])
    if not streams.parts:
        return judged
    changes, sigma = _changes(channel, streams.parts[0].versions[streams.reference], judged, judged.starts)
    differs = np.abs(changes) > CLEARLY * sigma + TOLERANCE * np.abs(judged.amplitudes(events))
    # A heater may share its heat out in another way than particles do.
    differs &= ~judged.is_pulser
    return replace(
        judged,
        flags=judged.flags | {"mismatch": differs},
        is_trusted=judged.is_trusted & ~differs,
        usable=judged.usable & ~differs,
    )


def _changes(channel: Channel, other: Sliceable, judged: Judged, starts: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the amplitudes of what an ``other`` stream has beyond the reference at the ``starts``, and their σ."""
    streams, length, reference = channel.streams, len(judged.template), channel.trace().channels[0]
    change = by_rows((len(reference),), float, lambda a, b: as_floats(other[a:b]) - as_floats(reference[a:b]))
    pieces = finite_pieces([change[start:stop] for start, stop in first_spans(streams.segments, length)])
    if not any(len(piece) >= length and np.ptp(piece) for piece in pieces):
        return np.zeros(len(starts)), 0.0
    kernel = ExactFilter.of(judged.template, pieces, streams.fs, refine=False).kernel

    def amplitudes(firsts: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(own @ kernel for _, own in batches(change, firsts, length))])

    noise = amplitudes(evenly(free_windows(streams.segments, channel.holes, length), WINDOWS))
    return amplitudes(starts), float(sigma_about_zero(noise[np.isfinite(noise)]))
