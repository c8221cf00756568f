"""Finding the time of a pulse between samples, from the spectrum of its filtered event."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdenoise.spectral.transforms import irfft

NEWTON_STEPS = 3
# After a step of this share of the filtered pulse's width, a parabola is as good as another evaluation.
SETTLED_SHARE = 0.01
# From shifts in samples and the order of a derivative, the value of that derivative.
Curve = Callable[[np.ndarray, int], np.ndarray]


class ShiftSearch:
    """Finds the shift of the template at which χ² is least.

    Args:
        length: The number of samples in an event.
        share: Each frequency bin's share of the filtered pulse.
        resolution: The σ of the amplitude, which tells whether single precision can hold the filtered events.
        spread: The σ of the amplitude at each shift, over that without a shift. It is 1 if it is not given.
    """

    def __init__(self, length: int, share: Tensor, resolution: float, spread: Curve | None = None) -> None:
        self.length = length
        self.spread = spread
        self.lags = torch.fft.fftfreq(length, 1 / length, dtype=torch.float64).round().long()
        self.spread_at_lags = None if spread is None else torch.from_numpy(spread(self.lags.numpy(), 0)).float()
        self.fits_single_precision = 1e-15 < resolution < 1e15
        omega = 2 * math.pi * torch.fft.rfftfreq(length, dtype=torch.float64)
        width = float((share.abs() * omega**4).sum()) ** -0.25
        self.settled = min(0.45, SETTLED_SHARE * width)

    def __call__(self, filtered: Tensor, reach: float, polarity: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return each event's shift in samples, its amplitude, and the χ² that the pulse explains.

        That χ² is in units of what an unshifted pulse of amplitude 1 explains.
        """
        with torch.no_grad():
            start, sign = self._highest_sample(filtered, reach, polarity)
            shift, height = self._refined(filtered, start, sign, reach)
        spread = self._spreads(shift, 1)[0]
        if filtered.requires_grad:
            height = self._derivatives(filtered, shift, 1)[0] * spread
        return shift, height * spread, height**2

    def _spreads(self, shift: Tensor, count: int) -> Tensor:
        """Return the spread at each shift, and its derivatives below the order ``count``."""
        if self.spread is None:
            return torch.eye(count, 1, dtype=shift.dtype, device=shift.device)
        values = [self.spread(shift.nan_to_num(0).cpu().numpy(), order) for order in range(count)]
        return torch.from_numpy(np.array(values)).to(shift.device)

    def _highest_sample(self, filtered: Tensor, reach: float, polarity: int) -> tuple[Tensor, Tensor]:
        """Return the top of a parabola through the highest sample of each filtered event, and that sample's sign."""
        trace = irfft(filtered.to(torch.complex64) if self.fits_single_precision else filtered, self.length)
        if self.spread_at_lags is not None:
            trace *= self.spread_at_lags.to(trace.device)
        lags = self.lags.to(trace.device)
        allowed = None if reach >= self.length // 2 else (lags.abs() <= reach).nonzero()[:, 0]
        candidates = trace if allowed is None else trace[:, allowed]
        heights = candidates * polarity if polarity else candidates.abs()
        # NumPy's argmax is several times faster than PyTorch's.
        best = torch.from_numpy(heights.numpy().argmax(-1)) if heights.is_cpu else heights.argmax(-1)
        start = lags[best if allowed is None else allowed[best]]
        before, peak, after = trace.gather(1, (start[:, None] + lags[[-1, 0, 1]]) % self.length).double().unbind(1)
        offset = (0.5 * (before - after) / (before - 2 * peak + after)).nan_to_num(0).clamp(-0.5, 0.5)
        return (start + offset).clamp(-reach, reach), peak.sign()

    def _refined(self, filtered: Tensor, start: Tensor, sign: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """Climb the band-limited interpolation with Newton's method. Return the shift, and the height there."""
        shift, height = start.clone(), torch.empty_like(start)
        rows: slice | Tensor = slice(None)
        for _ in range(NEWTON_STEPS):
            own = self._derivatives(filtered[rows], shift[rows], 3)
            spread = self._spreads(shift[rows], 3)
            value = own[0] * spread[0]
            slope = own[1] * spread[0] + own[0] * spread[1]
            curvature = own[2] * spread[0] + 2 * own[1] * spread[1] + own[0] * spread[2]
            step = torch.where(curvature * sign[rows] < 0, -slope / curvature, 0).clamp(-0.5, 0.5)
            step = (shift[rows] + step).clamp(-reach, reach) - shift[rows]
            height[rows] = value + step * (slope + step * curvature / 2)
            shift[rows] += step
            rows = torch.arange(len(shift), device=shift.device)[rows][step.abs() > self.settled]
            if not len(rows):
                break
        return shift, height

    def _derivatives(self, filtered: Tensor, shift: Tensor, count: int) -> Tensor:
        """``Re Σ F(ω)·(iω)ᵏ·exp(iω·shift)`` for ``k < count``.

        Bin ``a·m + b`` has the phase of ``a·m`` times that of ``b``, so the sum is two small matrix products,
        and needs √N sines and cosines for each event where the plain sum needs N.
        """
        bins, device = filtered.shape[-1], filtered.device
        width = math.isqrt(bins) + 1
        whole = bins // width * width
        unit = 2j * math.pi / self.length
        fine = torch.arange(width, dtype=torch.float64, device=device) * unit
        coarse = torch.arange(bins // width + 1, dtype=torch.float64, device=device) * (width * unit)
        powers = torch.stack([torch.ones_like(fine), fine, fine**2][:count], dim=-1)
        inner = (shift[:, None] * fine).exp()[..., None] * powers
        blocks = filtered[:, :whole].unflatten(1, (-1, width)) @ inner
        blocks = torch.cat([blocks, filtered[:, None, whole:] @ inner[:, : bins - whole]], dim=1)
        blocks = (blocks * (shift[:, None] * coarse).exp()[..., None]).unbind(-1)
        terms = [blocks[0]]
        if count > 1:
            terms += [
                coarse * blocks[0] + blocks[1],
                coarse**2 * blocks[0] + 2 * coarse * blocks[1] + blocks[2],
            ]
        return torch.stack(terms).sum(-1).real
