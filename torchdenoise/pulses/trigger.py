"""The triggers on their own: the pulse fitter's for a given optimal filter, and an external channel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.errors import InputError, positive
from torchdenoise.pulses.engine.finding import find
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.learning import learn
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.pulses.template import Landmarks, baseline
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.sources import Sliceable

CHUNK = 2**21


@dataclass(frozen=True)
class Triggers:
    """``sample`` is where each pulse starts. ``sigma`` is the noise of the filtered stream without its pulses."""

    sample: np.ndarray
    amplitude: np.ndarray
    sigma: float
    fs: float

    @property
    def time(self) -> np.ndarray:
        return self.sample / self.fs


def threshold_trigger(
    stream: Sliceable, optimal_filter: OptimalFilter, threshold: float = 6.0, polarity: int = 0
) -> Triggers:
    """Find the pulses above ``threshold`` σ of the optimally filtered data.

    ``polarity`` is 1 for the template's sign, −1 for the opposite, and 0 for both.
    """
    positive("trigger.threshold", threshold, "σ")
    of, segments = optimal_filter, [(0, len(stream))]
    if np.ndim(stream[:1]) != 1 or len(stream) < of.length:
        raise InputError(
            f"The trigger needs one continuous channel, at least as long as the template ({of.length} samples)."
        )
    trace = Trace([stream], segments).without(unusable_spans(stream, segments)[0])
    learned = learn(trace, Hints(of.template[None], threshold=threshold, length=of.length, has_families=False))
    events = find(learned.model, trace, known=learned)
    height = (of.template - baseline(of.template))[Landmarks.of(of.template).peak]
    amplitude = events.amplitude * np.sign(height * events.model.marks.height)
    keep = events.is_pulse & events.is_inside & (amplitude * polarity >= 0)
    return Triggers(np.round(events.onsets[keep]).astype(np.int64), amplitude[keep], events.model.resolution, of.fs)


def external_trigger(channel: Sliceable, fs: float, level: float | None = None) -> np.ndarray:
    """Return the times in seconds at which a trigger channel leaves its resting level, upwards or downwards."""
    spans = range(0, len(channel), CHUNK)
    extremes = np.array(
        [np.nanpercentile(np.asarray(channel[a : a + CHUNK], dtype=float), [0, 50, 100]) for a in spans]
    )
    rest, low, high = np.nanmedian(extremes[:, 1]), np.nanmin(extremes[:, 0]), np.nanmax(extremes[:, 2])
    level = (rest + (high if high - rest >= rest - low else low)) / 2 if level is None else level
    edges, was_on = [], False
    for start in spans:
        swing = (np.asarray(channel[start : start + CHUNK], dtype=float) - rest) / ((level - rest) or np.inf)
        # It must fall halfway back before it fires again, so that noise on an edge does not count twice.
        decided = np.flatnonzero((swing >= 1) | (swing < 0.5))
        on = np.concatenate([[was_on], swing[decided] >= 1])
        edges.append(start + decided[on[1:] & ~on[:-1]])
        was_on = bool(on[-1])
    return np.concatenate(edges) / positive("fs", fs, "Hz")
