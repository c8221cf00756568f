"""Sensors that carry the target's pulses, as a second thermometer on the same absorber does.

Cleaning then does something else at a pulse than between the pulses: it subtracts a part of the pulse, or fits the
sensor's pulse with an error, or leaves the sensor out. The noise between the pulses no longer tells the resolution.
"""

from __future__ import annotations

import numpy as np

from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.engine.noise_model import finite_pieces
from torchdenoise.pulses.engine.reshaping import SEVERAL
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.smooth_pulse import first_spans, measured_shape, shows_in_one_event
from torchdenoise.pulses.template import weighted_sum
from torchdenoise.sources import Source

# The largest events are read, up to this many, and fewer where all sensors' samples of them would exceed this number.
MOST_EVENTS, LEAST_EVENTS, READ_SAMPLES = 32, 16, 2**22
# The median event must show this share of the average. Otherwise the average comes from a few coincidences.
TYPICAL_SHARE = 0.5


def carried_pulses(source: Source, analysis: Analysis) -> dict[int, np.ndarray]:
    """Return, by the row of each sensor that carries them, what it shows of a pulse of amplitude 1 in the target."""
    raw, length = analysis.methods["raw"], analysis.noise_choice.length
    usable = np.flatnonzero(analysis.usable)
    if len(usable) < SEVERAL or not source.input_names:
        return {}
    count = int(np.clip(READ_SAMPLES // (length * len(source.input_names)), LEAST_EVENTS, MOST_EVENTS))
    rows = np.sort(usable[np.argsort(-np.abs(raw.amplitude[usable]))[:count]])
    starts = Timeline.of(source).to_source(analysis.starts[rows]).tolist()
    events = np.stack([_sensors(source, start, start + length) for start in starts], axis=1)
    # This may hold some of the sensor's pulses too, which only makes the test more cautious.
    noise = [_sensors(source, *span) for span in first_spans(source.segments, length)]
    shapes = {}
    for sensor, own in enumerate(events):
        is_whole = np.isfinite(own).all(1) & (np.ptp(own, axis=1) > 0)
        pieces = [piece for piece in finite_pieces([part[sensor] for part in noise]) if len(piece) >= length]
        if is_whole.sum() >= SEVERAL:
            # A sensor that is constant but for the pulses has no other noise to go by.
            pieces = pieces if any(np.ptp(piece) for piece in pieces) else list(own[is_whole])
            of = ExactFilter.of(raw.filter.template, pieces, analysis.fs, refine=False)
            shapes[sensor] = _typical_response(
                own[is_whole], raw.amplitude[rows[is_whole]], raw.shift[rows[is_whole]], of
            )
    return {sensor: shape for sensor, shape in shapes.items() if shape is not None}


def _sensors(source: Source, start: int, stop: int) -> np.ndarray:
    return source.read_inputs(start, stop).double().cpu().numpy()


def _typical_response(
    events: np.ndarray, amplitudes: np.ndarray, shifts: np.ndarray, of: ExactFilter
) -> np.ndarray | None:
    """A response that one event's noise hides is left out. Its small effect shows in ``pulse_gain``."""
    weight = float(amplitudes @ amplitudes)
    if not shows_in_one_event(amplitudes @ events / weight, of, amplitudes):
        return None
    shape = measured_shape(weighted_sum(events, amplitudes, shifts * of.fs) / weight, of, weight).shape
    typical = float(np.median(of.for_template(shape).amplitude(events) / amplitudes))
    return shape if typical > TYPICAL_SHARE else None
