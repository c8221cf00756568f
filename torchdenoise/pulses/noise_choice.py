"""Which stretches of data the optimal filter's noise is measured on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.pulses.channel import Channel
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.noise_model import finite_pieces
from torchdenoise.pulses.judging import spoiled_spans
from torchdenoise.pulses.noise_windows import free_windows, quiet
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.quality.spans import merged
from torchdenoise.sources import Sliceable, as_floats, evenly

NOISE_SAMPLES = 2**24
# The scan over the filter's length needs only ratios, which fewer samples tell.
SCAN_SAMPLES = 2**20
MIN_NOISE_WINDOWS = 8
# Windows are taken in runs of this many neighbours, so that a filter can slide along them in a long recording too.
# The scan's longer filters need longer runs.
RUN, SCAN_RUN, LEAST_RUNS = 16, 64, 16
# The stretches between pulses need no model, so they are used where they hold this share of a stream.
FREE_SHARE = 0.7
# Or, among records, where there are this many without a pulse.
FREE_RECORDS = 100
ORIGINS = {
    "separate": "a separate recording",
    "between": "the stretches without pulses",
    "residuals": "the residuals of the pulse fit",
}


@dataclass(frozen=True)
class NoiseChoice:
    """``windows`` is ``[window, 2]``: each one's first sample, and how far it can slide on.

    ``floor`` is the variance of the white noise that fills the spectrum's empty bands.
    """

    versions: Mapping[str, Sliceable]
    windows: np.ndarray
    origin: str
    length: int
    floor: float

    @property
    def spans(self) -> np.ndarray:
        """The stretches, ``[span, 2]``, that the windows cover as they slide."""
        starts, room = self.windows.T
        # A window that cannot slide on ends its stretch, even if another record follows at once.
        return np.asarray(merged(np.stack([starts, starts + self.length + room - 1], axis=1)) + [0, 1])

    def limited_to(self, count: int) -> NoiseChoice:
        """Return the choice with about ``count`` windows at most, in runs that are spread over the recording."""
        firsts = evenly(np.arange(0, len(self.windows), RUN), max(1, count // RUN))
        return replace(self, windows=self.windows[np.isin(np.arange(len(self.windows)) // RUN * RUN, firsts)])

    def pieces(self, name: str) -> list[np.ndarray]:
        """Return one version's noise in those stretches, split at any missing sample."""
        stream, spans = self.versions[name], self.spans.tolist()
        rng, sigma = np.random.default_rng(0), np.sqrt(self.floor)
        return finite_pieces([as_floats(stream[a:b]) + sigma * rng.standard_normal(b - a) for a, b in spans])


def choose_noise(
    channel: Channel,
    events: Events,
    noise: Streams | Mapping[str, Sliceable],
    length: int,
    options: PulseOptions,
    most: int | None = None,
) -> NoiseChoice:
    """Choose windows of the events' ``length``. The ``noise`` is a recording, or each version without its pulses."""
    streams, floor = channel.streams, float(events.model.noise.floor[0])
    if isinstance(noise, Streams):
        windows = _windows(noise, noise.versions, np.zeros((0, 2), dtype=np.int64), length, options)
        return NoiseChoice(noise.versions, windows, "separate", length, floor)
    spoiled = spoiled_spans(channel, events)
    occupied = np.concatenate([events[events.is_pulse].occupied(), spoiled])
    free, usable = (len(free_windows(streams.measured_segments, spans, length)) for spans in (occupied, spoiled))
    between = free >= FREE_SHARE * usable or bool(streams.event_length and free >= FREE_RECORDS)
    windows = _windows(
        streams,
        noise,
        occupied if between else spoiled,
        length,
        options,
        samples=most * length if most else NOISE_SAMPLES,
    )
    return NoiseChoice(noise, windows, "between" if between else "residuals", length, floor)


def through_pulses(streams: Streams, chosen: NoiseChoice, spoiled: np.ndarray, options: PulseOptions) -> NoiseChoice:
    """Choose the noise of these ``streams`` again in long stretches, which go on through the subtracted pulses."""
    is_separate = chosen.origin == "separate"
    avoided = spoiled[:0] if is_separate else spoiled
    windows = _windows(streams, chosen.versions, avoided, chosen.length, options, SCAN_RUN, SCAN_SAMPLES)
    return replace(chosen, windows=windows, origin="separate" if is_separate else "residuals")


def _windows(
    streams: Streams,
    versions: Mapping[str, Sliceable],
    avoided: np.ndarray,
    length: int,
    options: PulseOptions,
    run: int = RUN,
    samples: int = NOISE_SAMPLES,
) -> np.ndarray:
    segments = streams.measured_segments
    offered = free_windows(segments, avoided, length)
    runs = evenly(np.arange(0, len(offered), run), max(LEAST_RUNS, samples // (length * run)))
    offered = offered[np.isin(np.arange(len(offered)) // run * run, runs)]
    starts = quiet(offered, length, list(versions.values()), streams.sensors, options.rms_cut, options.sensor_cut)
    if len(starts) < MIN_NOISE_WINDOWS:
        raise InputError(
            f"Only {len(starts)} windows of {length / streams.fs:g} s are free of gaps and of pulses that cannot "
            f"be fitted, and the optimal filter needs {MIN_NOISE_WINDOWS}. Give a pulse-free recording as noise.path, "
            "or a shorter template.length."
        )
    stops = np.sort(np.concatenate([avoided[:, 0], [stop for _, stop in segments]]))
    room = stops[np.searchsorted(stops, starts + length)] - starts - length
    room = np.where(room < length, room, np.isin(starts + length, starts) * (length - 1))
    return np.stack([starts, room], axis=1)
