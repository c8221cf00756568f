"""Events that other channels do not measure as they do the rest.

A hit in only one of two combined thermometers gets a wrong amplitude, and is flagged. An event in most neighbours at
once is not cleaned, and gets the error of that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.errors import Note
from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.cutting import batches
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.finding import subtract
from torchdenoise.pulses.engine.noise_model import finite_pieces
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.judging import Judged
from torchdenoise.pulses.noise_windows import free_windows
from torchdenoise.pulses.smooth_pulse import first_spans
from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import Sliceable, as_floats, evenly
from torchdenoise.spectral.robust import robust_spread, sigma_about_zero

# A change is no noise from so many σ on, and matters from this share of the amplitude on.
CLEARLY, TOLERANCE = 4.0, 0.03
# Its σ is measured in so many windows.
WINDOWS = 256
# The scatter of a share is measured on the largest third of the events, if that is so many.
FEWEST_EVENTS = 20
# What the filter spreads of a pulse stays under this share of it.
SIDE_LOBES = 0.1
# A proportion that has moved the amplitudes by this share also changes the pulses' shape.
MOVED = 0.015


def _scatter_of_share(changes: np.ndarray, amplitudes: np.ndarray, phases: np.ndarray, sigma: float) -> float:
    """Return by what share of the ``amplitudes`` the changes scatter, beyond their σ.

    They also depend on where a pulse falls between two samples, as the fit knows. So like ``phases`` are compared.
    """
    rows = np.flatnonzero(np.isfinite(changes) & (amplitudes != 0))
    rows = rows[np.argsort(-np.abs(amplitudes[rows]))[: max(FEWEST_EVENTS, len(rows) // 3)]]
    if len(rows) < FEWEST_EVENTS:
        return 0.0
    rows = rows[np.argsort(phases[rows])]
    spread = robust_spread(np.diff(changes[rows] / amplitudes[rows])) / np.sqrt(2)
    noise = sigma * float(np.sqrt(np.mean(amplitudes[rows] ** -2)))
    return float(np.sqrt(spread**2 - noise**2)) if spread > noise * (1 + CLEARLY / np.sqrt(len(rows))) else 0.0


def with_agreement(channel: Channel, events: Events, judged: Judged) -> Judged:
    """Return the events with the flag ``mismatch`` if channels are combined, and with the errors of guarded ones."""
    streams = channel.streams
    if streams.has_neighbours and judged.flags["guarded"].any():
        # Without the uncleaned data, nothing says how much noise such an event has.
        sigma = np.nan
        if streams.reference != "raw":
            sigma = _changes(channel, events, streams.versions["raw"], judged, judged.starts[:0])[1]
        judged = replace(judged, least_error=np.where(judged.flags["guarded"], sigma, 0))
    if not streams.parts:
        return judged
    changes, sigma = _changes(channel, events, streams.parts[0].versions[streams.reference], judged, judged.starts)
    amplitudes, counted = judged.amplitudes(events), judged.usable & ~judged.is_pulser
    phases = events.onsets[judged.own] - judged.starts
    scatter = _scatter_of_share(changes[counted], amplitudes[counted], phases[counted], sigma)
    # A heater may share its heat out in another way than particles do.
    differs = (np.abs(changes) > CLEARLY * sigma + TOLERANCE * np.abs(amplitudes)) & ~judged.is_pulser
    # The filter spreads such a pulse to both sides, where it can pass for small ones.
    own, other = pairs_within(judged.starts, judged.starts[differs], len(judged.template) - 1)
    differs[own[np.abs(amplitudes[own]) < SIDE_LOBES * np.abs(amplitudes[differs][other])]] = True
    return replace(
        judged,
        flags=judged.flags | {"mismatch": differs},
        is_trusted=judged.is_trusted & ~differs,
        usable=judged.usable & ~differs,
        least_error=np.hypot(events.error[judged.own], scatter * amplitudes),
        notes=_notes(scatter, changes, amplitudes, sigma, events.model.resolution),
    )


def _notes(scatter: float, changes: np.ndarray, amplitudes: np.ndarray, sigma: float, resolution: float) -> list[Note]:
    notes, is_large = [], np.isfinite(changes) & (np.abs(amplitudes) > CLEARLY * sigma / MOVED)
    if is_large.any() and abs(shift := float(np.median(changes[is_large] / amplitudes[is_large]))) > MOVED:
        notes.append(
            Note(
                "proportion-changed",
                f"The combined channels are no longer in their proportion: the first one reads {shift:+.1%} beside the "
                "combination, so events may fail the fit. Check the others' gain and wiring, and calibrate again.",
                shift=shift,
            )
        )
    elif scatter * np.abs(amplitudes).max(initial=0) > sigma:
        notes.append(
            Note(
                "shares-scatter",
                f"The combined channels' shares scatter by {scatter:.2%} from event to event, which amplitude_error "
                f"includes. Above an amplitude of {sigma / scatter:.3g} the first channel alone may be better than "
                f"the combination, whose resolution of {resolution:.3g} holds for small pulses. Compare the width of "
                "a line.",
                scatter=scatter,
            )
        )
    return notes


def _changes(
    channel: Channel, events: Events, other: Sliceable, judged: Judged, starts: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return by how much an ``other`` stream's own filter reads more in it than in the reference, and the σ of that."""
    streams, length, reference = channel.streams, len(judged.template), channel.trace().channels[0]
    change = by_rows((len(reference),), float, lambda a, b: as_floats(other[a:b]) - as_floats(reference[a:b]))
    noise = subtract(events, other)
    pieces = finite_pieces([noise[start:stop] for start, stop in first_spans(streams.segments, length)])
    if not any(len(piece) >= length and np.ptp(piece) for piece in pieces):
        return np.zeros(len(starts)), 0.0
    kernel = ExactFilter.of(judged.template, pieces, streams.fs, refine=False).kernel

    def amplitudes(firsts: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(own @ kernel for _, own in batches(change, firsts, length))])

    quiet = amplitudes(evenly(free_windows(streams.segments, channel.holes, length), WINDOWS))
    return amplitudes(starts), float(sigma_about_zero(quiet[np.isfinite(quiet)]))
