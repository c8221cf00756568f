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
from torchdenoise.spectral.wiener import Support, refined_taps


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
        # The taps that were tried have not seen the validation data, so they tell what to expect.
        left = ratio(replace(validation, support=support).residual(tried), validation.raw) if taps.any() else weight
        return replace(
            self.two_sided, taps=taps, future=support.future, residual=self.two_sided.raw * left, weight=weight
        )

    def left_by(self, support: Support, taps: Tensor) -> CrossSpectra:
        """Sum the spectra of what the ``taps`` really leave of the samples."""
        windows = replace(self.spectra.windows, subtract=taps[None], future=support.future, examine=False)
        return accumulate(windows, self.spectra.kept, 1, self.spectra.mapper).spectra.total()

    def without_window_bias(self, support: Support, taps: Tensor) -> Tensor:
        """Return the least-squares taps of the samples themselves. Hann windows shorten a response and widen a line."""
        left = self.left_by(support, taps)
        if 2 * left.windows < self.measured.windows.sum() or not left.yy.any():
            return taps
        problem = self.problem(left, support)
        equations, before = problem.equations(torch.ones_like(problem.raw)), float(problem.raw @ problem.counts)

        def slope_at(own: Tensor) -> Tensor:
            sums = left if own is taps else self.left_by(support, own)
            return equations.right_side(sums.xy[0] / sums.windows)

        exact = refined_taps(equations, slope_at, taps, before / problem.size)
        after = self.left_by(support, exact)
        return exact if float(after.yy[0] @ problem.counts / after.windows) < before else taps
