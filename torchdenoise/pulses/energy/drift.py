"""Taking out a baseline that drifts smoothly.

The optimal filter ignores a constant, but not a slope. A lasting slope would shift every amplitude, and count as noise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.events.survey import Drift, Survey
from torchdenoise.pulses.model.cutting import batches
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.sources import Sliceable, Span, as_floats

BLOCK_TEMPLATES, MIN_BLOCKS = 4, 5
# In a drift the level changes this much more from block to block than that change does. In noise it is 0.7
# at most, give or take the scatter of a few blocks.
SMOOTH, SCATTER = 1.2, 4.0


def _levels(noise: Sliceable, segment: Span, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the mean of each block that has no hole to speak of."""
    starts, parts = np.arange(segment[0], segment[1] - block + 1, block), [np.zeros((2, 0))]
    for rows, values in batches(noise, starts, block):
        good = np.isfinite(values)
        counts = good.sum(1)
        sums = np.stack([good @ np.arange(block, dtype=float) + counts * starts[rows], values.sum(1, where=good)])
        parts.append((sums / counts.clip(1))[:, counts > block // 2])
    middles, means = np.hstack(parts)
    return middles, means


def _drift(noise: Sliceable, segments: Sequence[Span], block: int) -> Drift | None:
    curves = {}
    for segment in segments:
        middles, means = _levels(noise, segment, block)
        slopes = np.diff(means) / np.diff(middles)
        smooth = SMOOTH + SCATTER / np.sqrt(max(1, len(means)))
        if len(means) >= MIN_BLOCKS and np.median(np.abs(slopes)) > smooth * np.median(np.abs(np.diff(slopes))):
            from scipy.interpolate import CubicSpline

            curves[segment] = CubicSpline(middles, means - means.mean())

    def level(samples: np.ndarray) -> np.ndarray:
        values = np.zeros(len(samples))
        for (first, last), curve in curves.items():
            inside = (samples >= first) & (samples < last)
            values[inside] = curve(samples[inside])
        return values

    return level if curves else None


def steadied(stream: Sliceable, drift: Drift | None) -> Sliceable:
    if drift is None:
        return stream
    return by_rows((len(stream),), float, lambda a, b: as_floats(stream[a:b]) - drift(np.arange(a, b)))


def without_drift(survey: Survey, fitted: Mapping[str, Pulses], length: int) -> Survey:
    """For a template of ``length`` samples. Records are too short to tell a drift."""
    streams = survey.streams
    if streams.event_length:
        return survey
    drifts = streams.by_method(
        lambda name: _drift(
            fitted[name].removed_from(survey.version(name)), streams.segments, BLOCK_TEMPLATES * length
        ),
        "Looking for drift",
    )
    versions = {name: steadied(stream, drifts[name]) for name, stream in streams.versions.items()}
    return replace(survey, streams=replace(streams, versions=versions), drifts=drifts)
