"""One target's filter as any solver gives it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchdenoise.nn.losses import residual_loss
from torchdenoise.solvers.closed_form import Problem, response_of
from torchdenoise.solvers.options import FitOptions
from torchdenoise.spectral.wiener import Support

# A response is compact if most of its energy lies within this share of the window around its peak.
COMPACT = 1 / 16


@dataclass(frozen=True)
class Filter:
    """FIR taps from the features to one target, in standardised units, and what they are expected to leave.

    Attributes:
        taps: ``[feature, tap]``, of which the first ``future`` look ahead.
        raw, residual: The mean ``|Y|²`` per window of the spectra, before and after the subtraction.
        level: The smoothing level of each bin.
        windows: How many windows it rests on.
        weight: The weighting of the bins under which the taps are a least-squares fit, if they are one.
        problem: The cross-spectra that it was solved from, where a training or a latency still needs them.
        row: Which of that problem's targets it is.
        two_sided: The filter that these taps come as near to as a latency allows.
    """

    taps: Tensor = field(repr=False)
    future: int
    raw: Tensor = field(repr=False)
    residual: Tensor = field(repr=False)
    level: Tensor = field(repr=False)
    delays: Tensor = field(repr=False)
    windows: int
    weight: Tensor | None = field(default=None, repr=False)
    problem: Problem | None = field(default=None, repr=False)
    row: int = 0
    two_sided: Filter | None = field(default=None, repr=False)

    @property
    def expected_loss(self) -> float:
        """The mean log of the share of the power that it is expected to leave."""
        return float(residual_loss(self.residual, self.raw, None))

    @property
    def support(self) -> Support:
        return Support(self.taps.shape[-1], self.future)

    def with_delays_of_taps(self, length: int) -> Filter:
        """Take the peak of each compact response as its delay, so that the guard looks for its effect there."""
        energy, lags = self.taps.square(), torch.arange(self.taps.shape[-1], device=self.taps.device) - self.future
        peak, near = lags[energy.argmax(-1)], COMPACT * length
        is_compact = 2 * (energy * ((lags - peak[:, None]).abs() <= near)).sum(-1) > energy.sum(-1)
        return replace(self, delays=torch.where(is_compact & (self.delays == 0), peak, self.delays))

    def zeroed(self) -> Filter:
        """Return the filter that subtracts nothing."""
        return replace(self, taps=torch.zeros_like(self.taps[:, :1]), future=0, residual=self.raw)


def filters_of(problem: Problem, length: int, options: FitOptions) -> list[Filter]:
    """Return the filter of each of a problem's targets."""
    solution, count = problem.solution, problem.folds.windows.sum()
    response = response_of(solution.h, problem.auto, problem.delays, length, options)
    taps = Support(length, length // 2).taps(response.resolve_conj(), length)
    raw = problem.folds.yy.sum(0) / count
    is_needed = options.resolved_solver == "gradient" or options.latency is not None
    kept = problem if is_needed else None
    rows = enumerate(zip(taps, raw, solution.residual, solution.level, strict=True))
    return [
        Filter(own, length // 2, before, after, level, problem.delays, int(count), problem=kept, row=row)
        for row, (own, before, after, level) in rows
    ]
