"""How well the fit describes each transient, and how far real ones may miss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.model.joint_fit import JointFit, Solution, projections

# A pulse may miss the shape by this many times what the typical one does.
MISFIT_MARGIN = 3.0
# In σ of the χ² distribution, whose tail is longer than a Gaussian's.
CHI2_MARGIN = 7.0
# The shape of a step is not learned. Its few exponentials follow the edge of an ordinary filter to this share.
STEP_MISFIT = 0.01


@dataclass(frozen=True)
class Tolerance:
    """How far real pulses and real noise miss the model.

    Attributes:
        misfit: The share of a typical large pulse that its fit leaves.
        noise: χ² per degree of freedom, for pulses that are too small to leave anything.
    """

    misfit: float = 0.0
    noise: float = 1.0


def expected_misfit(solution: Solution, tolerances: Sequence[Tolerance]) -> np.ndarray:
    """Return what the fit usually leaves of each transient, in σ. There is one of the ``tolerances`` per family."""
    shares = np.array([*(own.misfit for own in tolerances), STEP_MISFIT])
    return np.asarray(shares[solution.family] * solution.strength)


@dataclass(frozen=True)
class Quality:
    """Per transient, in units of the noise at its time.

    Attributes:
        chi2: Of the smooth part of what is left of its core, which has ``freedom`` terms.
        energy: Of all that is left of its core, which has so many ``samples``.
        level: That noise over the usual one.
    """

    chi2: np.ndarray
    freedom: int
    energy: np.ndarray
    samples: int
    level: np.ndarray

    @classmethod
    def of(cls, fit: JointFit, solution: Solution, residual: np.ndarray) -> Quality:
        core, curves = fit.basis.core
        level = fit.level.at(solution.starts)
        chi2 = (projections(residual, solution.starts, curves) ** 2).sum(1) + solution.penalty
        energy = np.array([(part := residual[start : start + core.stop]) @ part for start in solution.starts.tolist()])
        return cls(chi2 / level**2, len(curves), energy / level**2, core.stop, level)

    def is_poor(self, solution: Solution, tolerances: Sequence[Tolerance]) -> np.ndarray:
        allowed = (MISFIT_MARGIN * expected_misfit(solution, tolerances) / self.level) ** 2
        noise = tolerances[0].noise
        smooth = noise * (self.freedom + CHI2_MARGIN * np.sqrt(2 * self.freedom))
        # The level of broadband noise wanders, so only a doubling counts.
        rough = 2 * noise * (self.samples + CHI2_MARGIN * np.sqrt(self.samples / 2))
        return np.asarray((self.chi2 > smooth + allowed) | (self.energy > rough + allowed))
