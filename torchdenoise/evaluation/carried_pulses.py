"""Sensors that carry the target's pulses, as a second thermometer on the same absorber does.

Cleaning then does something else at a pulse than between the pulses: it subtracts a part of the pulse, or fits the
sensor's pulse with an error, or leaves the sensor out. The noise between the pulses no longer tells the resolution.
"""

from __future__ import annotations

import numpy as np

from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.templates import LEAST_AVERAGED, measured_shape, smooth_part
from torchdenoise.pulses.model.template import weighted_sum
from torchdenoise.sources import Source

# The largest events are read, up to this many, and fewer where all sensors' samples of them would exceed this number.
MOST_EVENTS, LEAST_EVENTS, READ_SAMPLES = 32, 16, 2**22
# The median event must show this share of the average. Otherwise the average comes from a few coincidences.
TYPICAL_SHARE = 0.5


def carried_pulses(source: Source, analysis: Analysis) -> dict[int, np.ndarray]:
    """Return, by the row of each sensor that carries them, what it shows of a pulse of amplitude 1 in the target."""
    raw, length = analysis.methods["raw"], analysis.noise_choice.length
    usable = np.flatnonzero(analysis.usable)
    if len(usable) < LEAST_AVERAGED or not source.input_names:
        return {}
    count = int(np.clip(READ_SAMPLES // (length * len(source.input_names)), LEAST_EVENTS, MOST_EVENTS))
    rows = np.sort(usable[np.argsort(-np.abs(raw.amplitude[usable]))[:count]])
    starts = Timeline.of(source).to_source(analysis.starts[rows]).tolist()
    events = np.stack([source.read_inputs(start, start + length).double().cpu().numpy() for start in starts], axis=1)
    shapes = {}
    for sensor, own in enumerate(events):
        is_whole = np.isfinite(own).all(1) & (np.ptp(own, axis=1) > 0)
        if is_whole.sum() >= LEAST_AVERAGED:
            shapes[sensor] = _typical_response(own[is_whole], rows[is_whole], analysis)
    return {sensor: shape for sensor, shape in shapes.items() if shape is not None}


def _typical_response(events: np.ndarray, rows: np.ndarray, analysis: Analysis) -> np.ndarray | None:
    raw = analysis.methods["raw"]
    amplitudes = raw.amplitude[rows]
    weight = float(amplitudes @ amplitudes)
    average = weighted_sum(events, amplitudes, raw.shift[rows] * analysis.fs) / weight
    # The events stand in for the sensor's noise. A pulse in them still stands out, since it always comes at one time.
    of = ExactFilter.of(raw.filter.template, list(events), analysis.fs, refine=False)
    if not smooth_part(average, of, weight).is_significant:
        return None
    shape = measured_shape(average, of, weight).shape
    typical = float(np.median(of.for_template(shape).amplitude(events) / amplitudes))
    return shape if typical > TYPICAL_SHARE else None
