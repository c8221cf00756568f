"""The paper's G_yy, G_xy and G_xx, as sums that can be added together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdenoise.spectral.allocation import zeros
from torchdenoise.spectral.summing import WindowSums


@dataclass(frozen=True)
class CrossSpectra:
    """Sums over windows, in double precision. Leading axes, such as folds, are free.

    Attributes:
        xx: ``Σ Xᵢ* Xⱼ``, ``[..., feature, feature, frequency]``.
        xy: ``Σ Xᵢ* Y``, ``[..., target, feature, frequency]``.
        yy: ``Σ |Y|²``, ``[..., target, frequency]``.
        windows: How many windows were summed, ``[...]``.
    """

    xx: Tensor
    xy: Tensor
    yy: Tensor
    windows: Tensor

    @classmethod
    def zeros(cls, folds: int, features: int, targets: int, bins: int, device: torch.device) -> CrossSpectra:
        return cls(
            zeros((folds, features, features, bins), torch.complex128, device),
            zeros((folds, targets, features, bins), torch.complex128, device),
            torch.zeros(folds, targets, bins, dtype=torch.float64, device=device),
            torch.zeros(folds, dtype=torch.float64, device=device),
        )

    def __add__(self, other: CrossSpectra) -> CrossSpectra:
        return CrossSpectra(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def add_(self, other: CrossSpectra) -> CrossSpectra:
        for running, addend in zip(self.parts, other.parts, strict=True):
            running.add_(addend)
        return self

    def __getitem__(self, index: int | slice | list[int]) -> CrossSpectra:
        return CrossSpectra(*(part[index] for part in self.parts))

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.xx, self.xy, self.yy, self.windows

    def total(self) -> CrossSpectra:
        """The sum over the first axis."""
        return CrossSpectra(*(part.sum(0) if len(part) > 1 else part[0] for part in self.parts))

    def in_single_precision(self, unit: float) -> CrossSpectra:
        """With ``unit`` as the unit of power, which keeps squares within the narrower range."""
        xx, xy = (part.to(torch.complex64).mul_(1 / unit) for part in (self.xx, self.xy))
        return CrossSpectra(xx, xy, (self.yy / unit).float(), self.windows.float())

    def targets(self, rows: slice | Sequence[int]) -> CrossSpectra:
        return CrossSpectra(self.xx, self.xy[..., rows, :, :], self.yy[..., rows, :], self.windows)


def cross_spectra(x: Tensor, y: Tensor) -> CrossSpectra:
    """Sum over the windows of ``x``, ``[feature, window, frequency]``, and ``y``, likewise per target."""
    sizes, dtype = (len(x), len(y), x.shape[-1]), torch.promote_types(x.dtype, y.dtype)
    sums, spectra = WindowSums(*sizes, dtype.to_real(), x.device), CrossSpectra.zeros(1, *sizes, x.device)[0]
    sums.add(x.to(dtype), y.to(dtype))
    sums.add_to(*spectra.parts)
    return spectra


def auto_spectra(g_xx: Tensor) -> Tensor:
    """The diagonal, ``[..., feature, frequency]``."""
    return g_xx.diagonal(dim1=-3, dim2=-2).real.transpose(-1, -2)


def implied_cross_spectra(g_xx: Tensor, h: Tensor) -> Tensor:
    """``G_xx H``: the G_xy of a target that is exactly ``H`` applied to the features."""
    total = g_xx[..., None, :, 0, :] * h[..., :1, :]
    for j in range(1, h.shape[-2]):
        total.addcmul_(g_xx[..., None, :, j, :], h[..., j : j + 1, :])
    return total


def predicted_power(g_xx: Tensor, h: Tensor) -> Tensor:
    """Return ``Hᴴ G_xx H``, ``[target, frequency]``. One target at a time stays in the cache."""
    return torch.cat([(own.conj() * implied_cross_spectra(g_xx, own)).real.sum(-2) for own in h.split(1)])


def residual_power(spectra: CrossSpectra, h: Tensor) -> Tensor:
    """``Σ |Y − HᵀX|²``, ``[..., target, frequency]``. ``h`` may cover only the first features."""
    n = h.shape[-2]
    g_xx = spectra.xx[..., None, :n, :n, :]
    # G_xx is Hermitian, so twice its upper triangle gives the same real part.
    half = torch.addcmul(spectra.xy[..., :n, :], g_xx.diagonal(dim1=-3, dim2=-2).mT, h, value=-0.5)
    for j in range(1, n):
        half[..., :j, :].addcmul_(g_xx[..., :j, j, :], h[..., j : j + 1, :], value=-1)
    products = (torch.view_as_real(h.resolve_conj()) * torch.view_as_real(half)).sum(-3)
    return torch.add(spectra.yy, products[..., 0] + products[..., 1], alpha=-2)


def pack_hermitian(g_xx: Tensor) -> Tensor:
    """A real array of the same shape: real parts on and above the diagonal, imaginary parts below."""
    upper = torch.ones(g_xx.shape[:2], dtype=torch.bool, device=g_xx.device).triu()[..., None]
    return torch.where(upper, g_xx.real, g_xx.imag)


def unpack_hermitian(packed: Tensor) -> Tensor:
    lower = torch.ones(packed.shape[:2], dtype=torch.bool, device=packed.device).tril(-1)[..., None]
    packed = packed.double()
    imaginary = packed * lower
    return torch.complex(torch.where(lower, packed.transpose(0, 1), packed), imaginary - imaginary.transpose(0, 1))
