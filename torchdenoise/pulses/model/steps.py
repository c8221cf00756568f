"""A jump of the baseline, in the same form as a pulse's basis, so that one joint fit can hold both."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.model.shape import Basis
from torchdenoise.spectral.whitening import causal

# A jump passes the same electronics as a pulse, so its edge is no slower than the pulse's rise. The edge is described
# by up to this many exponentials, the fastest of which lasts this many samples.
EDGE_TERMS, FASTEST_EDGE = 6, 0.4
# The edge is free, up to this many times the size of the whole step. The limit only matters beside a hole.
EDGE_FREEDOM = 10.0


class StepBasis:
    """The lasting part of a step and the terms of its edge, orthonormal after whitening.

    Whitening is blind to the baseline, so a whitened step ends like a whitened pulse. Only the first component lasts.
    """

    def __init__(self, pulse: Basis) -> None:
        self.marks, self.reach = pulse.marks, pulse.reach
        time = np.arange(self.reach) - self.marks.onset - 1
        count = min(EDGE_TERMS, self.marks.rise + 1)
        decays = np.geomspace(FASTEST_EDGE, max(1, self.marks.rise / 2), count)
        rows = np.exp(-time.clip(0) / np.r_[decays, np.inf][:, None]) * (time >= 0)
        whitened = causal(rows, pulse.whitener.filters[-1])
        # The edge is made orthonormal first, so that none of its components holds any of the lasting part.
        mixing = np.roll(np.linalg.inv(np.linalg.qr(whitened.T, mode="r")).T, 1, axis=0)
        mixing[0] *= np.sign(mixing[0, -1])
        self.components, self.whitened = mixing @ rows, mixing @ whitened
        self.resolution = float(mixing[0, -1])
        self.sharp_step = whitened[-1]

    def expected(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As ``Basis.expected``. No coefficient follows from the height."""
        scatter = EDGE_FREEDOM * np.abs(sizes).clip(1)[:, None] * np.r_[np.inf, np.ones(len(self.components) - 1)]
        return np.zeros_like(scatter), scatter
