"""The paper's G_yy, G_xy and G_xx, as sums that can be added together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdenoise.spectral.framing import power

FEW_FEATURES = 8
TILE, BAND = 2**16, 2**11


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

    def __add__(self, other: CrossSpectra) -> CrossSpectra:
        return CrossSpectra(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def add_(self, other: CrossSpectra) -> CrossSpectra:
        for running, addend in zip(self.parts, other.parts, strict=True):
            running.add_(addend)
        return self

    def add_windows_(self, x: Tensor, y: Tensor) -> None:
        """Add their ``cross_spectra``, a band at a time: at once, long windows would not stay in the cache."""
        bins = x.shape[-1]
        width = -(-bins // max(1, bins // max(BAND, TILE // (2 * max(1, x.shape[1])))))
        for band in (slice(first, first + width) for first in range(0, bins, width)):
            for running, addend in zip(self.parts[:3], cross_spectra(x[..., band], y[..., band]).parts, strict=False):
                running[..., band] += addend
        self.windows.add_(x.shape[1])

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
    if len(x) > FEW_FEATURES or x.requires_grad and torch.is_grad_enabled():
        columns = torch.cat([x.permute(2, 0, 1), y.permute(2, 0, 1)], dim=1)
        products = (columns @ columns[:, : len(x)].mH).permute(1, 2, 0)
        products = products.to(torch.complex128, memory_format=torch.contiguous_format)
        g_xx, g_xy = products[: len(x)].transpose(0, 1), products[len(x) :]
    else:
        g_xx, g_xy = _pair_by_pair(x, y)
    g_yy = torch.stack([power(target).sum(0) for target in y]).double() if len(y) else g_xy.real[:, 0]
    return CrossSpectra(g_xx, g_xy, g_yy, x.new_tensor(x.shape[1], dtype=torch.float64))


def _pair_by_pair(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For few features, transposing for a matrix product costs more than the products themselves."""
    n, bins = len(x), x.shape[-1]
    g_xx, g_xy = x.new_zeros(n, n, bins), x.new_zeros(len(y), n, bins)
    step = max(4, TILE // bins)
    for first in range(0, x.shape[1], step):
        part = x[:, first : first + step]
        conjugate, products = torch.conj_physical(part), torch.empty_like(part)
        for i in range(n):
            g_xx[i, i:] += torch.mul(conjugate[i], part[i:], out=products[i:]).sum(1)
        for target, total in zip(y[:, first : first + step], g_xy, strict=True):
            total += torch.mul(conjugate, target, out=products).sum(1)
    for i in range(n):
        g_xx[i + 1 :, i] = g_xx[i, i + 1 :].conj()
    return g_xx.to(torch.complex128), g_xy.to(torch.complex128)


def auto_spectra(g_xx: Tensor) -> Tensor:
    """The diagonal, ``[..., feature, frequency]``."""
    return g_xx.diagonal(dim1=-3, dim2=-2).real.transpose(-1, -2)


def implied_cross_spectra(g_xx: Tensor, h: Tensor) -> Tensor:
    """``G_xx H``: the G_xy of a target that is exactly ``H`` applied to the features."""
    total = g_xx[..., None, :, 0, :] * h[..., :1, :]
    for j in range(1, h.shape[-2]):
        total.addcmul_(g_xx[..., None, :, j, :], h[..., j : j + 1, :])
    return total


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
