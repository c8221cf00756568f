"""The closed form, ``H = G_xx⁻¹ G_xy``, and what follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdenoise.spectral.cross_spectra import CrossSpectra, auto_spectra, residual_power
from torchdenoise.spectral.framing import power, ratio

# A feature whose own share of its power is below this is rounding error, by precision of the transforms.
RANK_TOLERANCE = {torch.float32: 2e-6, torch.float64: 1e-12}
# What rounding leaves of a target is taken as this share of that tolerance.
ROUNDING_SHARE = 0.1
# A call to PyTorch costs about as much as arithmetic on so many values.
FEW_VALUES = 2**13


@dataclass(frozen=True)
class Factor:
    """``G_xx = L D Lᴴ`` in every bin, with a rank guard.

    ``D`` is the power of each feature that the earlier ones do not explain. Where that is nil the feature
    is dropped, so a duplicate changes nothing. The leading block factorises the leading features.
    The loops run over features with all bins at once, which is much faster than LAPACK on small matrices.
    """

    columns: list[Tensor]
    inverse_pivots: Tensor

    @classmethod
    def of(cls, g_xx: Tensor, tolerance: float = RANK_TOLERANCE[torch.float64]) -> Factor:
        floor = tolerance * auto_spectra(g_xx)
        columns: list[Tensor] = []
        pivots: list[Tensor] = []
        inverses = []
        # With few bins the calls cost more than the arithmetic, so each column updates all later ones at once.
        rest = g_xx.clone() if g_xx[..., 0, :].numel() < FEW_VALUES and not g_xx.requires_grad else None
        for j in range(g_xx.shape[-2]):
            column = g_xx[..., j:, j, :].clone() if rest is None else rest[..., j:, j, :]
            for k, earlier in enumerate(columns if rest is None else ()):
                below = earlier[..., j - k - 1 :, :]
                column.addcmul_(below, torch.conj_physical(below[..., :1, :]) * pivots[k], value=-1)
            pivot = column[..., :1, :].real
            pivots.append(torch.where(pivot > floor[..., j : j + 1, :], pivot, 0))
            inverses.append(ratio(torch.ones_like(pivot), pivots[j]))
            columns.append(column[..., 1:, :] * inverses[j])
            if rest is not None:
                row = torch.conj_physical(column[..., None, 1:, :])
                rest[..., j + 1 :, j + 1 :, :].addcmul_(columns[j][..., None, :], row, value=-1)
        return cls(columns, torch.cat(inverses, dim=-2))

    def forward(self, g_xy: Tensor) -> Tensor:
        """``L⁻¹ G_xy``: cross-spectra with what is new in each feature."""
        n = g_xy.shape[-2]
        z = g_xy.clone(memory_format=torch.contiguous_format)
        for j in range(n - 1):
            z[..., j + 1 :, :].addcmul_(self.columns[j][..., None, : n - j - 1, :], z[..., j : j + 1, :], value=-1)
        return z

    def backward(self, z: Tensor) -> Tensor:
        """``L⁻ᴴ D⁻¹ z``."""
        n = z.shape[-2]
        h = torch.conj_physical(z) * self.inverse_pivots[..., None, :n, :]
        for j in range(n - 2, -1, -1):
            h[..., j, :] -= (self.columns[j][..., None, : n - j - 1, :] * h[..., j + 1 :, :]).sum(-2)
        return h.conj_physical_()

    def solve(self, g_xy: Tensor) -> Tensor:
        return self.backward(self.forward(g_xy))

    def explained(self, z: Tensor) -> Tensor:
        """The target power that each feature explains beyond the earlier ones."""
        return power(z) * self.inverse_pivots[..., None, : z.shape[-2], :]

    def whitening(self) -> Tensor:
        """``M`` with ``Mᴴ G_xx M = I``, ``[feature, component, frequency]``, for one matrix per bin."""
        n = self.inverse_pivots.shape[-2]
        roots = ratio(torch.ones_like(self.inverse_pivots), self.inverse_pivots.sqrt())
        units = torch.eye(n, dtype=torch.complex128, device=roots.device)[..., None] * roots
        return self.backward(units).transpose(0, 1)


def transfer_functions(g_xx: Tensor, g_xy: Tensor, tolerance: float = 1e-12, ridge: float = 0.0) -> Tensor:
    """Solve ``G_xx H = G_xy`` in every frequency bin.

    Args:
        g_xx: Cross-spectra between features, ``[..., feature, feature, frequency]``.
        g_xy: Cross-spectra of features with targets, ``[..., target, feature, frequency]``.
        tolerance: The rank guard's threshold.
        ridge: Raises each diagonal element by this fraction of itself.
    """
    if ridge:
        g_xx = g_xx * (1 + ridge * torch.eye(g_xx.shape[-2], dtype=torch.float64, device=g_xx.device))[..., None]
    return Factor.of(g_xx, tolerance).solve(g_xy)


def multiple_coherence(spectra: CrossSpectra) -> Tensor:
    """The share of each target's power that all features together explain, in sample."""
    h = transfer_functions(spectra.xx, spectra.xy)
    return ratio(spectra.yy - residual_power(spectra, h), spectra.yy).clamp(0, 1)


def condition_number(g_xx: Tensor) -> Tensor:
    """Per bin, of the features' coherence matrix, so that units do not matter. Infinite where singular."""
    norm = auto_spectra(g_xx).sqrt()
    coherence = ratio(g_xx, norm[..., :, None, :] * norm[..., None, :, :])
    eigenvalues = torch.linalg.eigvalsh(coherence.movedim(-1, -3))
    return torch.where(eigenvalues[..., 0] > 0, eigenvalues[..., -1] / eigenvalues[..., 0], torch.inf)
