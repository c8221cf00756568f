"""Each event's rise time, decay time and shape score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.measurement import lone_events
from torchdenoise.pulses.events.selection import Selection
from torchdenoise.pulses.events.shape_score import ShapeSample, shape_scores
from torchdenoise.pulses.events.stretching import Stretcher, rise_and_decay
from torchdenoise.pulses.events.survey import Survey


@dataclass(frozen=True)
class EventShapes:
    """Per event, and NaN for one that is saturated or incomplete.

    Attributes:
        rise_time: The seconds from 10% to 90% of its height.
        decay_time: The seconds from its peak down to 1/e of that.
        score: How far its shape is from that of a particle of its size, in σ.
        particles: The events that the score takes for typical particles.
    """

    rise_time: np.ndarray
    decay_time: np.ndarray
    score: np.ndarray
    particles: ShapeSample


def event_shapes(
    survey: Survey,
    events: Selection,
    of: ExactFilter,
    shifts: np.ndarray,
    is_whole: np.ndarray,
    is_sound: np.ndarray,
    particles: ShapeSample | None = None,
) -> EventShapes:
    """Measure the whole events in the cleanest data. The sound ones of the particles' family define their shape.

    Args:
        of: The particles' optimal filter in those data, and ``shifts`` the seconds by which it moved for each event.
        particles: Those of another run, which then define the shape instead.
    """
    count, rows = len(events.starts), np.flatnonzero(is_whole)
    templates = [of.template, *events.other_templates]
    stretchers = [Stretcher(template, of.inverse) for template in templates]
    usual_times = np.array([rise_and_decay(template) for template in templates]) / of.fs
    times, deviations, size = np.full((count, 2), np.nan), np.full((count, 3), np.nan), np.zeros(count)
    samples = np.nan_to_num(shifts) * of.fs
    for batch, part in lone_events(survey.streams.reference, survey, events, events.pulses, rows):
        for row, event in zip(rows[batch].tolist(), part, strict=True):
            family, fit = events.family[row], stretchers[0].fit(event, samples[row])
            deviations[row], size[row] = fit.deviations, fit.size
            own = stretchers[family].fit(event, samples[row]) if family else fit
            times[row] = usual_times[family] * np.exp(own.logs)
    sample = ShapeSample(deviations, size, samples - np.round(samples), events.noise)
    if particles is not None:
        return EventShapes(times[:, 0], times[:, 1], particles.scores_of(sample), particles)
    is_particle = is_sound & (events.family == 0)
    score = shape_scores(deviations, size, sample.phase, events.noise, is_particle)
    return EventShapes(times[:, 0], times[:, 1], score, sample[is_particle])
