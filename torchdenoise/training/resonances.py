"""The filters of learned products, each as a smooth curve around the resonance that it starts from."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.solvers.branch_starts import Motion
from torchdenoise.spectral.framing import power
from torchdenoise.training.coordinates import Coordinates
from torchdenoise.training.motions import ringing_taps

# A curve has so many nodes on each side of its centre. So many of them lie close together, and the rest spread out.
NODES, NODE_DENSITY = 12, 3.0
# The filters end at this multiple of the highest centre, or so many widths above it, and fade over this share.
HEADROOM, WIDTHS, FADING = 2.0, 10.0, 0.15
NYQUIST = 0.5


def band_of(starts: list[tuple[Motion, Motion]]) -> float:
    """Return the frequency, in cycles per sample, above which the filters are zero."""
    motions = [motion for pair in starts for motion in pair]
    return min(NYQUIST, max(max(HEADROOM * own.centre, own.centre + WIDTHS * own.width) for own in motions))


class Resonances(Coordinates):
    """They act on the sensors after this ``whitening``, and ``lead`` of their taps look ahead.

    Attributes:
        is_used: For each branch, whether it is still in the model. The filters of the others are zero.
    """

    def __init__(self, filters: Tensor, starts: list[tuple[Motion, Motion]], whitening: Tensor, lead: int) -> None:
        super().__init__(filters)
        self.whitening, self.lead, self.taps = whitening.to(filters.device), lead, 2 * (whitening.shape[-1] - 1)
        motions, band = [motion for pair in starts for motion in pair], band_of(starts)
        f = torch.fft.rfftfreq(self.taps, dtype=torch.float64, device=filters.device)
        cutoff = ((band - f) / (FADING * band)).clamp(0, 1) if band < NYQUIST else torch.ones_like(f)
        self.basis = torch.stack([_basis(motion, f) for motion in motions]) * cutoff
        self.is_square = torch.tensor([u is v for u, v in starts for _ in range(2)], device=filters.device)
        mixes = torch.stack([motion.mix for motion in motions])[..., None].expand(-1, -1, 2 * NODES + 1)
        self.free = torch.view_as_real(mixes).to(filters.device).contiguous().requires_grad_()
        self.is_used = filters.detach().flatten(1).any(1) | ~filters.detach().any()

    def values(self) -> Tensor:
        nodes = torch.view_as_complex(self.free)
        partner = nodes.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
        nodes = torch.where(self.is_square[:, None, None], (nodes + partner) / 2, nodes)
        response = torch.einsum("mof,oif->mif", nodes @ self.basis, self.whitening)
        taps = ringing_taps(response, self.taps, self.lead).unflatten(0, (-1, 2)) * self.is_used[:, None, None, None]
        return pad(taps, (self.parameter.shape[-1] - self.taps, 0))


def _basis(motion: Motion, f: Tensor) -> Tensor:
    """Hat functions, ``[node, frequency]``, times a resonance at the motion's frequency.

    Nodes are one bin apart at the centre and spread out from there. With a free value in every bin, the
    tails would fit noise long before the centre had settled.
    """
    step = max(float(f[1]), motion.width / 4)
    position = NODE_DENSITY * torch.asinh((f - motion.centre) / (NODE_DENSITY * step))
    nodes = torch.arange(-NODES, NODES + 1, dtype=f.dtype, device=f.device)
    hats = (1 - (position.clamp(-NODES, NODES) - nodes[:, None]).abs()).clamp(min=0)
    # The bispectrum's coarse bins make a peak look about twice as wide as it is.
    resonance = 1 / (1 + 2j * (f - motion.centre) / motion.width)
    return hats * resonance / power(resonance).mean().sqrt()
