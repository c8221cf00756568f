"""From a two-sided filter in long windows to one with little look-ahead."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdenoise.solvers.accumulate import accumulate
from torchdenoise.solvers.delays import aligned
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.solvers.tap_problems import TapProblem, as_if_exact, best_support, shorter_supports
from torchdenoise.spectral.cross_spectra import CrossSpectra
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.wiener import Support

# Passes over the data end after so many, or once the last few of them have changed the power by under this share.
MOST_PASSES, PATIENCE, SETTLED = 30, 3, 2e-4


def causal_filter(two_sided: Filter, taps: Tensor, tried: Tensor, validation: TapProblem, weight: Tensor) -> Filter:
    """Describe ``taps``. ``tried`` are the same taps as fitted without the ``validation`` data."""
    left = ratio(validation.residual(tried), validation.raw) if taps.any() else torch.ones_like(weight)
    return replace(two_sided, taps=taps, future=validation.support.future, residual=two_sided.raw * left, weight=weight)


@dataclass(frozen=True)
class LongSpectra:
    """One target's ``two_sided`` filter, and its cross-spectra in folds, as ``measured`` in the long windows."""

    spectra: Spectra
    two_sided: Filter
    measured: CrossSpectra

    @classmethod
    def of(cls, spectra: Spectra, target: int, two_sided: Filter) -> LongSpectra:
        problem = two_sided.problem
        assert problem is not None
        folds = problem.folds.targets([two_sided.row])
        return cls(spectra.select([target]), two_sided, aligned(folds, -problem.delays, spectra.framing.length))

    @property
    def folds(self) -> CrossSpectra:
        """What the taps are fitted to. Without regularisation that is the data themselves."""
        if self.spectra.options.regularize == "none":
            return self.measured
        response = self.two_sided.support.response(self.two_sided.taps, self.spectra.framing.length)
        return as_if_exact(self.measured, response, self.two_sided.residual)

    def problem(self, sums: CrossSpectra, support: Support) -> TapProblem:
        return TapProblem(sums, support, self.spectra.framing.length)

    def least_squares(self, support: Support) -> Filter:
        """Return the taps within the ``support`` that leave the least power."""
        folds, options = self.folds, self.spectra.options
        weight = torch.ones_like(folds.yy[0, 0])
        if len(folds.xx) == 1:
            train = validation = self.problem(folds[0], support)
        else:
            train, validation = self.problem(folds[:-1].total(), support), self.problem(folds[-1], support)
        supports = shorter_supports(support) if options.is_validated else [support]
        support, tried = best_support(train, validation.sums, weight, supports)
        taps = self.problem(folds.total(), support).solve(weight, tried)
        if options.regularize == "none" and self.spectra.windows.source.event_length is None:
            taps = self.without_window_bias(support, taps)
        return causal_filter(self.two_sided, taps, tried, replace(validation, support=support), weight)

    def left_by(self, support: Support, taps: Tensor) -> CrossSpectra:
        """Sum the spectra of what the ``taps`` really leave of the samples."""
        windows = replace(self.spectra.windows, subtract=taps[None], future=support.future, examine=False)
        return accumulate(windows, self.spectra.kept, 1, self.spectra.mapper).spectra.total()

    def without_window_bias(self, support: Support, taps: Tensor) -> Tensor:
        """Return the least-squares taps of the samples themselves, starting from ``taps``.

        Hann windows shorten a response and widen a line. But what the right taps really leave is uncorrelated with the
        features under any window. So each pass measures that, and the spectra only say which way to go.
        """
        left = self.left_by(support, taps)
        if 2 * left.windows < self.measured.windows.sum() or not left.yy.any():
            return taps
        problem = self.problem(left, support)
        equations, before = problem.equations(torch.ones_like(problem.raw)), float(problem.raw @ problem.counts)
        slope = equations.right_side(left.xy[0] / left.windows)
        remaining, history = slope, [before]
        directions, changes = [], []
        for _ in range(MOST_PASSES):
            if not (direction := equations.unwhitened(equations.whitened(remaining))).any():
                break
            left = self.left_by(support, taps + direction)
            size = (direction * remaining).sum().sqrt()
            directions.append((direction / size).flatten())
            changes.append(((slope - equations.right_side(left.xy[0] / left.windows)) / size).flatten())
            basis, response = torch.stack(directions), torch.stack(changes)
            shares = torch.linalg.pinv(basis @ response.T) @ (basis @ slope.flatten())
            remaining = slope - (shares @ response).view_as(slope)
            # The normal equations are in units of the power, summed over the bins of both signs.
            power = before - float(shares @ basis @ slope.flatten()) * self.spectra.framing.length
            history.append(power)
            if power <= 0 or len(history) > PATIENCE and abs(history[-1 - PATIENCE] / power - 1) < SETTLED:
                break
        if not directions:
            return taps
        exact = taps + (shares @ basis).view_as(taps)
        after = self.left_by(support, exact)
        return exact if float(after.yy[0] @ problem.counts / after.windows) < before else taps
