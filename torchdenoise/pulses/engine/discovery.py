"""Pulses in a channel of which nobody has said that it holds any, as the noise fit must look for them."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.labels import Hints
from torchdenoise.pulses.engine.learning import learn, learn_again
from torchdenoise.pulses.engine.model import PARTICLE, THRESHOLD
from torchdenoise.pulses.engine.start import NoPulses
from torchdenoise.pulses.engine.trace import Trace

# As a share of its height: a shape that swings back further is more likely a disturbance, such as a heartbeat.
DEEP_UNDERSHOOT = 0.5
# Pulses and steps together can fit almost anything, so the steps may be only this share.
FEW_STEPS = 0.15
# One shape describes pulses while they vary by less than this share, and while fewer than that are poorly fitted.
TIDY = 0.15


def discover(trace: Trace, threshold: float = THRESHOLD, least: int = 0) -> Events | None:
    """Return the transients of a sample of at ``least`` so many samples, if they are pulses that go mostly one way."""
    try:
        events = learn(trace, Hints(threshold=threshold, is_quick=True, has_families=False, least=least))
    except NoPulses:
        return None
    curve = events.model.shapes[PARTICLE].typical[0] / events.model.marks.height
    is_plain = -curve.min() <= DEEP_UNDERSHOOT and (~events.is_pulse).mean() <= FEW_STEPS
    return events if is_plain else None


def improved(events: Events, trace: Trace) -> Events:
    """Return what was discovered as a cleaner version of its trace shows it."""
    return learn_again(events, trace, Hints(threshold=events.model.threshold, is_quick=True, has_families=False))


def share_a_shape(pulses: Events) -> bool:
    shape = pulses.model.shapes[PARTICLE]
    variation = np.sqrt(shape.misfit**2 + np.trace(shape.scatter))
    return bool(max(variation, pulses.is_poor.sum() / max(1, len(pulses))) < TIDY)


def pulse_of(events: Events) -> np.ndarray:
    """Return the first channel's pulse as a template, with room before and after it."""
    model = events.model
    return model.template(2 * model.grid.length, model.grid.length // 2)[0]
