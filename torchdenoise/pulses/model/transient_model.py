"""Every kind of transient that a stream may hold: each family of pulses, and steps of the baseline."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from torchdenoise.pulses.model.fitted import STEP, FittedShape
from torchdenoise.pulses.model.shape import Basis
from torchdenoise.pulses.model.steps import StepBasis


class TransientModel:
    """The bases of all kinds, indexed by family. Family 0 is the particles', and ``STEP`` is the steps'.

    The shapes must be ``aligned``, so that all have their onset at one sample and the same length.
    """

    def __init__(self, families: Sequence[Basis]) -> None:
        self.families, self.main = list(families), families[0]
        self.reach, self.whitener = self.main.reach, self.main.whitener
        self._overlaps: dict[tuple[int, int], np.ndarray] = {}

    @cached_property
    def step(self) -> StepBasis:
        return StepBasis(self.main)

    def __getitem__(self, family: int) -> Basis | StepBasis:
        return self.step if family == STEP else self.families[family]

    @cached_property
    def width(self) -> int:
        """The largest number of components that any kind has."""
        return max(len(shape.components) for shape in self.shapes)

    @cached_property
    def shapes(self) -> tuple[FittedShape, ...]:
        """What a table of fitted transients needs of each kind, with the steps' last."""
        length = self.main.components.shape[-1]
        kinds: list[Basis | StepBasis] = [*self.families, self.step]
        return tuple(FittedShape(own.components[:, :length], own.resolution, own.marks) for own in kinds)

    def prior(self, family: np.ndarray, sizes: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``Basis.expected`` for transients of any kind. Components that a kind lacks have a scatter of 1."""
        ratios, scatter = np.zeros((len(sizes), width)), np.ones((len(sizes), width))
        for kind in np.unique(family).tolist():
            rows, count = family == kind, len(self[kind].components)
            ratios[rows, :count], scatter[rows, :count] = self[kind].expected(sizes[rows])
        return ratios, scatter

    def overlaps(self, earlier: int, later: int) -> np.ndarray:
        """Return ``Basis.overlaps`` for a transient of one kind that is followed by one of another."""
        if earlier == later != STEP:
            return self.families[earlier].overlaps
        if (earlier, later) not in self._overlaps:
            size = fft.next_fast_len(2 * self.reach, real=True)
            first, second = (fft.rfft(self[kind].whitened, size) for kind in (earlier, later))
            table = np.zeros((self.reach + 1, len(first), len(second)))
            for row, spectrum in enumerate(first):
                table[:-1, row] = fft.irfft(spectrum * second.conj(), size)[:, : self.reach].T
            self._overlaps[earlier, later] = table
        return self._overlaps[earlier, later]
