"""Whether other channels have changed an event's amplitude by more than the noise that they take out.

That happens to a hit in only one of two combined thermometers, and to an event in most neighbours at once.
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
from torchdenoise.sources import as_floats, evenly
from torchdenoise.spectral.robust import sigma_about_zero

# A change is no noise from so many σ on, and matters from this share of the amplitude on.
CLEARLY, TOLERANCE = 4.0, 0.03
# Its σ is measured in so many windows.
WINDOWS = 256


def with_agreement(channel: Channel, events: Events, judged: Judged) -> Judged:
    """Flag the events whose amplitude is not what the detector's own channel shows. They are not usable."""
    streams, length = channel.streams, len(judged.template)
    if streams.witness is None:
        return judged
    witness, reference = streams.witness, channel.trace().channels[0]
    change = by_rows((len(reference),), float, lambda a, b: as_floats(witness[a:b]) - as_floats(reference[a:b]))
    pieces = finite_pieces([change[start:stop] for start, stop in first_spans(streams.segments, length)])
    differs = np.zeros(len(judged.starts), dtype=bool)
    if any(len(piece) >= length and np.ptp(piece) for piece in pieces):
        of = ExactFilter.of(judged.template, pieces, streams.fs, refine=False)

        def amplitudes(starts: np.ndarray) -> np.ndarray:
            return np.concatenate([np.zeros(0), *(own @ of.kernel for _, own in batches(change, starts, length))])

        noise = amplitudes(evenly(free_windows(streams.segments, channel.holes, length), WINDOWS))
        sigma = sigma_about_zero(noise[np.isfinite(noise)])
        differs = np.abs(amplitudes(judged.starts)) > CLEARLY * sigma + TOLERANCE * np.abs(judged.amplitudes(events))
        # A heater may share its heat out in another way than particles do.
        differs &= ~judged.is_pulser
    return replace(
        judged,
        flags=judged.flags | {"mismatch": differs},
        is_trusted=judged.is_trusted & ~differs,
        usable=judged.usable & ~differs,
    )
