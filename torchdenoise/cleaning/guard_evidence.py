"""What a target says of a transient in a sensor: whether subtracting the sensor's prediction helps or harms there.

Signals are whitened by the cleaned target's noise and cut into cells, ``[target, cell, sample]``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.quality.coupled_events import has_coupled

# The copy is 1 where the prediction reappears upside down in the residual, and 0 where it has cancelled something.
# From the first value on it harms, and from the second on it has not clearly helped.
HARMFUL_COPY, DOUBTFUL_COPY = 0.75, 0.5
# In σ²: the prediction's energy over the local noise from which the copy proves harm, and from which it means anything.
PROOF, MEASURABLE = 50.0, 16.0
# Through a lasting event, subtracting harms if it raises the power of the typical cell by this factor.
LASTING_HARM = 1.5


@dataclass(frozen=True)
class Evidence:
    """Sums over the ``neighbourhood`` cells on each side of a cell. The sensors may be ``margin`` cells away."""

    cell: int
    neighbourhood: int
    margin: int

    def around(self, values: Tensor, delays: Tensor | None = None) -> Tensor:
        """Sum ``[..., target, cell]`` over each cell's neighbourhood, ``delays`` samples later in a target."""
        sums = pad(values, (self.margin, self.margin)).unfold(-1, 2 * self.neighbourhood + 1, 1).sum(-1)
        index = torch.arange(values.shape[-1], device=values.device) + self.margin - self.neighbourhood
        if delays is not None:
            index = index + (delays[:, None] / self.cell).round().long()
        return sums.gather(-1, index.expand(values.shape))

    def of_brief_event(self, residual: Tensor, share: Tensor, delays: Tensor) -> tuple[Tensor, Tensor]:
        """Return where subtracting this ``share`` of the prediction harms, and where it does not clearly help."""
        energy = share.square().sum(-1)
        # A pulse in the target raises the noise of its cells, which then count for little.
        noise = torch.minimum(*_powers(residual, share))
        copied = -(residual * share).sum(-1)
        terms = torch.stack([energy * copied / noise, energy**2 / noise, energy / noise, energy])
        numerator, denominator, evidence, size = self.around(terms, delays)
        copy = numerator / denominator
        harms = (copy > HARMFUL_COPY) & (evidence > PROOF)
        return harms, (size > MEASURABLE) & ((copy.abs() > DOUBTFUL_COPY) | (evidence < MEASURABLE))

    def harms_throughout(self, residual: Tensor, share: Tensor, delays: Tensor) -> Tensor:
        """Return where the cells around are louder for the subtraction. All count alike, so no one pulse decides."""
        subtracted, left_in = _powers(residual, share)
        rise = self.around((subtracted / left_in).log(), delays)
        is_proven = self.cell * rise > 2 * PROOF
        return is_proven & (rise > (2 * self.neighbourhood + 1) * math.log(LASTING_HARM))

    def is_cancelled(self, observed: Tensor, prediction: Tensor) -> Tensor:
        """Return where the whole prediction takes most of the power out of the target. Both are plain samples."""
        pair = torch.stack([observed, observed - prediction]).double()
        cells = pad(pair - pair[..., :1], (0, -pair.shape[-1] % self.cell), "replicate").unflatten(-1, (-1, self.cell))
        count, total, squares = (self.around(part.mean(-1)) for part in (torch.ones_like(cells), cells, cells**2))
        before, after = squares / count - (total / count) ** 2
        return has_coupled(before, after)


def _powers(residual: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Return each cell's power with the ``share`` subtracted and with it left in. Neither is below the usual noise."""
    return residual.square().mean(-1).clamp(min=1), (residual + share).square().mean(-1).clamp(min=1)
