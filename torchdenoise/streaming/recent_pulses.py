"""The pulses in what a stream has just cleaned, so that it adapts to the noise alone."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.model.discovery import crowded_spacing, discover
from torchdenoise.pulses.model.fitter import PulseFitter
from torchdenoise.pulses.model.learning import QUICK
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.glitches import unusable_spans

KEPT_WINDOWS, LEAST_KEPT = 24, 2**16
LOOKED_WINDOWS, LEAST_LOOKED = 8, 2**13


class RecentPulses:
    """Each target's fitter is learned from the stream's own output, once pulses come too often to cut.

    Attributes:
        end: The sample after the last one of ``history``.
        due: Per target, the sample from which the fitter may be learned again.
    """

    def __init__(self, targets: int, window: int) -> None:
        self.window, self.kept = window, max(LEAST_KEPT, KEPT_WINDOWS * window)
        self.fitters: list[PulseFitter | None] = [None] * targets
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
        spacing = crowded_spacing(Sample.of(looked, [(0, len(looked))]), self.window)
        if not spacing and self.fitters[target] is None:
            return total
        stream = masked(cleaned, unusable_spans(raw, [(0, len(raw))])[0])
        if spacing and self.end >= self.due[target]:
            learned = discover(Sample.of(stream, [(0, len(raw))]), effort=QUICK)
            self.fitters[target] = learned.fitter if learned else self.fitters[target]
            self.due[target] = self.end + len(raw)
        if (fitter := self.fitters[target]) is None:
            # With a transient in every window, the veto cannot tell them from noise.
            return total + (np.nan if spacing < self.window else 0)
        pulses = fitter.find(stream, [(max(0, first - fitter.basis.reach), len(raw))])
        total[first - len(raw) :] = pulses.signal(first, len(raw), drawn=True) + 0 * stream[first : len(raw)]
        return total
