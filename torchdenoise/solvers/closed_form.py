"""From summed cross-spectra to transfer functions."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.quality.spans import dilate
from torchdenoise.solvers.accumulate import FOLDS
from torchdenoise.solvers.delays import LONG, aligned
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.regularize import Solution, regularized
from torchdenoise.solvers.spectra import Spectra, Summed
from torchdenoise.spectral.cross_spectra import CrossSpectra, auto_spectra, residual_power
from torchdenoise.spectral.smoothing import taper
from torchdenoise.spectral.solve import RANK_TOLERANCE, ROUNDING_SHARE, transfer_functions

# With barely more windows than features, the estimate's own noise is taken as this share, and not as all.
MOST_OPTIMISM = 0.9


@dataclass(frozen=True)
class Problem:
    """Targets that share their windows and delays, with their cross-spectra and its closed form.

    Attributes:
        folds: The cross-spectra of the features after their ``delays``.
        used: Which windows were summed.
        tolerance: The rank tolerance that suits the precision of the transforms.
    """

    targets: list[int]
    folds: CrossSpectra = field(repr=False)
    delays: Tensor
    used: np.ndarray = field(repr=False)
    tolerance: float
    solution: Solution = field(repr=False)

    @property
    def auto(self) -> Tensor:
        return auto_spectra(self.folds.xx).sum(0)

    def of_rows(self, rows: list[int]) -> Problem:
        """Return the problem of some of its targets."""
        if rows == list(range(len(self.targets))):
            return self
        whole = self.solution
        weights = None if whole.weights is None else whole.weights[:, rows]
        solution = Solution(whole.h[rows], whole.residual[rows], whole.level[rows], weights)
        return replace(self, targets=[self.targets[r] for r in rows], folds=self.folds.targets(rows), solution=solution)


def windows_needed(options: FitOptions, features: int) -> int:
    """Return the fewest windows that the estimate can be made from. Training keeps one fold back."""
    if options.is_validated or options.ridge:
        return FOLDS
    unknowns = features + 2
    return math.ceil(unknowns * FOLDS / (FOLDS - 1)) if options.resolved_solver == "gradient" else unknowns


def solve(folds: CrossSpectra, options: FitOptions, inputs: int, tolerance: float) -> Solution:
    """Make the estimate that ``regularize`` asks for."""
    if options.is_validated:
        return regularized(folds, inputs, tolerance)
    return papers_estimate(folds.total(), tolerance, options.ridge)


def papers_estimate(total: CrossSpectra, tolerance: float, ridge: float = 0.0) -> Solution:
    """Solve ``G_xx H = G_xy`` in every bin by itself."""
    h = transfer_functions(total.xx, total.xy, tolerance, ridge)
    # In sample, n features fitted on K windows look n/K too good, and on new data they add as much.
    optimism = min(MOST_OPTIMISM, h.shape[-2] / float(total.windows))
    in_sample = residual_power(total, h).maximum(ROUNDING_SHARE * tolerance * total.yy) / total.windows
    return Solution(h, in_sample / (1 - optimism) ** 2, torch.zeros_like(in_sample, dtype=torch.uint8))


def response_of(h: Tensor, auto: Tensor, delays: Tensor, length: int, options: FitOptions) -> Tensor:
    """Return the weights to apply. The paper's estimate stays as it is, and all others are tapered."""
    return taper(h, auto, length, delays) if options.is_validated or options.ridge else h


def solved(spectra: Spectra, summed: Summed, delays: Tensor) -> Problem:
    """Solve for features that are delayed by so many samples.

    A short delay is a turn of phase. A long one moves part of each window's cause into another window, so the
    data are read again with the features shifted.
    """
    windows, length = spectra.windows, spectra.framing.length
    shifted = _summed_with_shift(spectra, summed, delays) if is_long(delays, spectra) else None
    folds = aligned(summed.folds, delays, length) if shifted is None else shifted.folds
    tolerance = RANK_TOLERANCE[windows.dtype if shifted is None else torch.float64]
    solution = solve(folds, spectra.options, windows.features.inputs, tolerance)
    return Problem(summed.targets, folds, delays, summed.used, tolerance, solution)


def is_long(delays: Tensor, spectra: Spectra) -> bool:
    """Whether these delays call for a shift. Records have no samples to shift in."""
    return spectra.windows.source.event_length is None and bool(delays.abs().max() > LONG * spectra.framing.length)


def beyond_glitches(spectra: Spectra, windows_away: int) -> Spectra:
    """Also cut the windows around a sensor's glitch, which a shift or a filter would carry into them."""
    verdicts = spectra.verdicts
    near = dilate((verdicts.culprit >= 0) & ~verdicts.kept, windows_away)
    return replace(spectra, verdicts=replace(verdicts, reason=verdicts.reason.maximum(near.long())))


def _summed_with_shift(spectra: Spectra, summed: Summed, delays: Tensor) -> Summed | None:
    """Return None where the shift leaves too few windows. Unshifted sums hid how deep the subtraction may go."""
    own = beyond_glitches(spectra.select(summed.targets), 1)
    windows = replace(own.windows, delays=delays, dtype=torch.float64, examine=False)
    groups = list(replace(own, windows=windows).summed(max(2, int(summed.used.sum()) // 2)))
    return groups[0] if groups and len(groups[0].targets) == len(summed.targets) else None
