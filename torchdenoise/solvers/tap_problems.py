"""One target's FIR taps, from spectra in windows far longer than the filter.

The two-sided fit in those windows has already told coupling from chance. So the taps are asked to come as near to its
prediction as their length and look-ahead allow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdenoise.spectral.cross_spectra import CrossSpectra, implied_cross_spectra, residual_power
from torchdenoise.spectral.framing import one_sided, ratio
from torchdenoise.spectral.wiener import NormalEquations, Support

# The loss is not quadratic, so these shares of a step are tried.
STEP_SHARES = (0.0, 0.1, 0.3, 0.6, 1.0)
FEWEST_TAPS = 8
# From the taps' mean residual power per bin to a scalar.
Loss = Callable[[Tensor], Tensor]


def as_if_exact(folds: CrossSpectra, response: Tensor, residual: Tensor) -> CrossSpectra:
    """The sums of one target that is this ``response`` to the features, and that ``residual`` beside it."""
    g_xy = implied_cross_spectra(folds.xx, response[None])
    g_yy = (response.conj() * g_xy).real.sum(-2) + folds.windows[..., None, None] * residual
    return replace(folds, xy=g_xy, yy=g_yy)


@dataclass(frozen=True)
class TapProblem:
    """The sums of one target, in windows of ``size`` samples."""

    sums: CrossSpectra
    support: Support
    size: int

    @property
    def raw(self) -> Tensor:
        return self.sums.yy[0] / self.sums.windows

    @property
    def counts(self) -> Tensor:
        return torch.as_tensor(one_sided(self.size), device=self.raw.device)

    def residual(self, taps: Tensor) -> Tensor:
        left = residual_power(self.sums, self.support.response(taps, self.size)[None])[0] / self.sums.windows
        return left.maximum(1e-14 * self.raw)

    def power_ratio(self, residual: Tensor) -> Tensor:
        return ratio(residual @ self.counts, self.raw @ self.counts)

    def equations(self, weight: Tensor) -> NormalEquations:
        return NormalEquations(self.sums.xx / self.sums.windows, weight, self.support, self.size)

    def solve(self, weight: Tensor, start: Tensor | None = None) -> Tensor:
        return self.equations(weight).solve(self.sums.xy[0] / self.sums.windows, start)

    def least_squares(self) -> Tensor:
        return self.solve(torch.ones_like(self.raw))

    def weight_of(self, loss: Loss, residual: Tensor) -> Tensor:
        """The weighting under which least squares has the gradient of the ``loss``."""
        with torch.enable_grad():
            residual = residual.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(loss(residual), residual)
        return gradient.clamp(min=0) * self.size / self.counts

    def possible_gain(self, loss: Loss, taps: Tensor) -> float:
        """Return by how much one step of reweighted least squares lowers the ``loss``."""
        residual = self.residual(taps)
        goal = self.solve(self.weight_of(loss, residual), taps)
        return float(loss(residual)) - min(float(loss(self.residual(taps.lerp(goal, share)))) for share in STEP_SHARES)

    def within_limit(self, taps: Tensor, rms_limit: float | None, safe: Tensor) -> Tensor:
        """Moved towards the ``safe`` ones, no further than the limit needs."""
        if rms_limit is None or self.power_ratio(self.residual(taps)) <= rms_limit**2:
            return taps
        trials = (taps.lerp(safe, share) for share in torch.logspace(-2.5, 0, 30).tolist())
        return next((trial for trial in trials if self.power_ratio(self.residual(trial)) <= rms_limit**2), safe)


def best_support(
    train: TapProblem, validation: CrossSpectra, weight: Tensor, supports: list[Support]
) -> tuple[Support, Tensor]:
    """The one that leaves the least weighted power in the ``validation`` sums, and its taps."""
    trials = []
    equations: NormalEquations | None = None
    for support in supports:
        own = replace(train, support=support)
        equations = (equations and equations.moved_to(support)) or own.equations(weight)
        taps = equations.solve(train.sums.xy[0] / train.sums.windows)
        trials.append((float(replace(own, sums=validation).residual(taps) @ (weight * train.counts)), support, taps))
    return min(trials, key=lambda trial: trial[0])[1:]


def shorter_supports(support: Support) -> list[Support]:
    """Every tap adds noise, so those that the coupling does not need are better left at zero."""
    counts = [support.count >> halvings for halvings in (0, 1, 2, 4, 6, 8)]
    kept = [count for count in counts if count >= min(support.count, FEWEST_TAPS)]
    return [support, *(Support(count, min(support.future, count // 2)) for count in kept[1:])]
