"""The pulses in what a stream has just cleaned, so that it adapts to the noise alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.pulses.engine.building import thinned
from torchdenoise.pulses.engine.discovery import discover
from torchdenoise.pulses.engine.finding import find
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.quality.spikes import crowded_spacing, spike_times

KEPT_WINDOWS, LEAST_KEPT = 24, 2**16
LOOKED_WINDOWS, LEAST_LOOKED = 8, 2**13


class RecentPulses:
    """Each target's model is learned from the stream's own output, once pulses come too often to cut.

    Attributes:
        end: The sample after the last one of ``history``.
        due: Per target, the sample from which the model may be learned again.
    """

    def __init__(self, targets: int, window: int) -> None:
        self.window, self.kept = window, max(LEAST_KEPT, KEPT_WINDOWS * window)
        self.models: dict[int, Model] = {}
        self.due, self.end = [0] * targets, 0
        self._chunks = [np.zeros((2, targets, 0))]

    @property
    def history(self) -> np.ndarray:
        """``[2, target, samples]``: raw and cleaned."""
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks, axis=-1)[..., -self.kept :]]
        return self._chunks[0]

    def remember(self, samples: np.ndarray, end: int) -> None:
        self._chunks.append(samples)
        self.end = end

    def signal(self, target: int, start: int) -> np.ndarray:
        """The target's pulses from ``start`` to ``end``, and NaN where they are unknown."""
        raw, cleaned = self.history[:, target]
        total, first = np.zeros(self.end - start), max(0, len(raw) - (self.end - start))
        looked = cleaned[-max(LEAST_LOOKED, LOOKED_WINDOWS * self.window, self.end - start) :]
        spacing = crowded_spacing(spike_times(looked, [(0, len(looked))]), len(looked), self.window)
        if not spacing and target not in self.models:
            return total
        whole = [(0, len(raw))]
        trace = Trace([cleaned], whole).without(unusable_spans(raw, whole)[0])
        if spacing and self.end >= self.due[target]:
            if (learned := discover(trace)) is not None:
                self.models[target] = thinned(learned.model)
            self.due[target] = self.end + len(raw)
        if (model := self.models.get(target)) is None:
            # With a transient in every window, the veto cannot tell them from noise.
            return total + (np.nan if spacing < self.window else 0)
        events = find(model, replace(trace, segments=[(max(0, first - model.reach), len(raw))]))
        signal = events[events.is_pulse].signal(first, len(raw), drawn=True)[0]
        total[first - len(raw) :] = signal + 0 * trace.channels[0][first : len(raw)]
        return total
