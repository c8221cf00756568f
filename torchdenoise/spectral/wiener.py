"""FIR taps of limited length and look-ahead that leave the least weighted power: block-Toeplitz normal equations.

The spectra lie on a grid of ``size`` samples, at least twice the taps, so that the taps' convolution is a linear one.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdenoise.spectral.convolution import fast_length
from torchdenoise.spectral.cross_spectra import implied_cross_spectra
from torchdenoise.spectral.transforms import irfft, rfft

# Up to this many unknowns are factorised. Beyond, that factor is continued as an autoregression.
DENSE = 1536
# As a share of each feature's weighted power. It bounds the taps where a sensor has no power to speak of.
RIDGE = 1e-9
MAX_STEPS, TOLERANCE = 300, 1e-9
# Passes over the data end after so many, or once the last few of them have changed the power by under this share.
MOST_PASSES, PATIENCE, SETTLED = 30, 3, 2e-4


@dataclass(frozen=True)
class Support:
    """``count`` taps, of which the first ``future`` look ahead."""

    count: int
    future: int

    def response(self, taps: Tensor, size: int) -> Tensor:
        return rfft(pad(taps, (0, size - self.count)).roll(-self.future, -1))

    def taps(self, response: Tensor, size: int) -> Tensor:
        return irfft(response, size).roll(self.future, -1)[..., : self.count]


def _order(support: Support, features: int) -> int:
    return min(support.count, max(4, DENSE // features))


class NormalEquations:
    """Of ``Σ weight·|Y − HᵀX|²`` over all frequencies, for ``g_xx`` as ``[feature, feature, frequency]``."""

    def __init__(self, g_xx: Tensor, weight: Tensor, support: Support, size: int) -> None:
        self.weight, self.size, self.g_xx = weight, size, g_xx * weight
        n, lags = len(g_xx), irfft(self.g_xx, size)
        self.order = order = _order(support, n)
        index = torch.arange(order, device=g_xx.device)
        dense = lags[..., index[:, None] - index].permute(2, 0, 3, 1).reshape(n * order, -1)
        power = lags[..., 0].diagonal()
        # Rounding in the spectra can leave the matrix a little short of positive.
        for ridge in (RIDGE, 1e2 * RIDGE, 1e4 * RIDGE, 1e7 * RIDGE):
            self.ridge = torch.where(power > 0, ridge * power, 1)[:, None]
            self.factor, failed = torch.linalg.cholesky_ex(dense + self.ridge[:, 0].repeat(order).diag())
            if not failed:
                break
        last = torch.eye(n * order, dtype=dense.dtype, device=dense.device)[:, -n:]
        predictor = torch.linalg.solve_triangular(self.factor.mT, last, upper=True).unflatten(0, (order, n))
        self._predictor_taps = predictor.permute(1, 2, 0)
        self._place(support)

    def _place(self, support: Support) -> None:
        self.support, self._length = support, fast_length(support.count)
        self._predictor = rfft(self._predictor_taps, self._length)

    def moved_to(self, support: Support) -> NormalEquations | None:
        """The same equations for other taps, if this factor serves them. It does not depend on the look-ahead."""
        if _order(support, len(self.g_xx)) != self.order:
            return None
        moved = copy.copy(self)
        moved._place(support)
        return moved

    def unwhitened(self, free: Tensor) -> Tensor:
        """Taps, ``[feature, count]``, from coordinates in which the equations are nearly the identity."""
        order, count = self.order, self.support.count
        head = torch.linalg.solve_triangular(self.factor.mT, free[:, :order].mT.reshape(-1, 1), upper=True)
        taps = pad(head.reshape(order, -1).mT, (0, count - order))
        if count == order:
            return taps
        rest = rfft(pad(free[:, order:], (1, 0)), self._length)
        return taps + irfft((self._predictor * rest).sum(1), self._length)[:, :count]

    def whitened(self, gradient: Tensor) -> Tensor:
        """The transpose of ``unwhitened``."""
        order, count = self.order, self.support.count
        head = torch.linalg.solve_triangular(self.factor, gradient[:, :order].mT.reshape(-1, 1), upper=False)
        spectra = (self._predictor.conj() * rfft(gradient, self._length)[:, None]).sum(0)
        rest = irfft(spectra, self._length)[:, 1 : count - order + 1]
        return torch.cat([head.reshape(order, -1).mT, rest], dim=-1)

    def right_side(self, g_xy: Tensor) -> Tensor:
        return self.support.taps(g_xy * self.weight, self.size)

    def times(self, taps: Tensor) -> Tensor:
        product = implied_cross_spectra(self.g_xx, self.support.response(taps, self.size)[None])[0]
        return self.support.taps(product, self.size) + self.ridge * taps

    def solve(self, g_xy: Tensor, start: Tensor | None = None) -> Tensor:
        """By conjugate gradients, which need one step where the factor covers all taps."""
        left = self.right_side(g_xy)
        enough, taps = TOLERANCE * self.whitened(left).square().sum(), torch.zeros_like(left)
        if start is not None:
            taps, left = start.clone(), left - self.times(start)
        direction, before = torch.zeros_like(left), 1.0
        for _ in range(MAX_STEPS):
            white = self.whitened(left)
            if (size := float(white.square().sum())) <= enough:
                break
            direction = self.unwhitened(white) + size / before * direction
            change, before = self.times(direction), size
            step = size / (direction * change).sum()
            taps, left = taps + step * direction, left - step * change
        return taps


def refined_taps(
    equations: NormalEquations, slope_at: Callable[[Tensor], Tensor], taps: Tensor, power: float
) -> Tensor:
    """Return the taps at which the slope of the real residual's power is zero, starting from ``taps``.

    Spectra bend a problem, by their windows or by its ends. But what the right taps really leave is uncorrelated with
    the features. So each pass measures that, and the ``equations`` only say which way to go.

    Args:
        slope_at: Measures the right side of the equations for what some taps leave.
        power: What the first taps leave, in the units of the equations.
    """
    slope = remaining = slope_at(taps)
    result, history = taps, [power]
    directions, changes = [], []
    for _ in range(MOST_PASSES):
        if not (direction := equations.unwhitened(equations.whitened(remaining))).any():
            break
        size = (direction * remaining).sum().sqrt()
        directions.append((direction / size).flatten())
        changes.append(((slope - slope_at(taps + direction)) / size).flatten())
        basis, response = torch.stack(directions), torch.stack(changes)
        shares = torch.linalg.pinv(basis @ response.T) @ (basis @ slope.flatten())
        remaining = slope - (shares @ response).view_as(slope)
        result = taps + (shares @ basis).view_as(taps)
        history.append(power - float(shares @ basis @ slope.flatten()))
        if history[-1] <= 0 or len(history) > PATIENCE and abs(history[-1 - PATIENCE] / history[-1] - 1) < SETTLED:
            break
    return result


def in_shorter_windows(spectra: Tensor, size: int, length: int) -> Tensor:
    """What Hann windows of ``length`` samples would measure of mean spectra that windows of ``size`` did."""
    window = pad(torch.hann_window(length, dtype=torch.float64, device=spectra.device), (0, size - length))
    overlap = irfft(rfft(window).abs().square(), size)
    lags = irfft(spectra.to(torch.complex128), size) * overlap / overlap[0]
    shorter = rfft(lags[..., :length] + lags[..., size - length :]) * (length / size)
    return shorter if spectra.is_complex() else shorter.real.clamp(min=0)


def on_grid(spectra: Tensor, bins: int) -> Tensor:
    """Straight between the bins, which keeps a spectral matrix positive."""
    position = torch.linspace(0, spectra.shape[-1] - 1, bins, dtype=torch.float64, device=spectra.device)
    low = position.long().clamp(max=spectra.shape[-1] - 2)
    return spectra[..., low] * (low + 1 - position) + spectra[..., low + 1] * (position - low)
