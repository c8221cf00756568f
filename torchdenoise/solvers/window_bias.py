"""Correcting an estimate for what Hann windows hide.

Windowed spectra see a long impulse response, such as a sharp resonance's, as shorter than it is, and they take its
leakage for noise. The residual of a linear convolution has neither fault.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchdenoise.solvers.accumulate import FOLDS
from torchdenoise.solvers.closed_form import Problem, beyond_glitches, is_long
from torchdenoise.solvers.delays import aligned
from torchdenoise.solvers.regularize import regularized
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.convolution import centred_taps
from torchdenoise.spectral.cross_spectra import implied_cross_spectra, predicted_power
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import coarsen, flat_around_lines, taper
from torchdenoise.spectral.solve import RANK_TOLERANCE
from torchdenoise.spectral.transforms import irfft, rfft

# Each correction reads the data again, so there are few.
MAX_CORRECTIONS = 3
# A correction is tried where the windows may account for this share of the residual power.
WORTHWHILE = 0.02
# Another follows while the last has lowered the residual power by this factor in some band.
STILL_FALLING = 2.0


def is_biased(problem: Problem, length: int) -> Tensor:
    """Flag the targets for which the windows may make a worthwhile part of the residual."""
    h, residual = problem.solution.h, problem.solution.residual
    g_xx = problem.folds.xx.sum(0) / problem.folds.windows.sum()
    # The Hann window and the taper both shorten the impulse response, which shows in the RMS.
    lags = math.pi * torch.fft.fftfreq(length, dtype=torch.float64, device=h.device)
    lost_share = 1 - torch.exp(-2 * lags**2 / 3) * (1 - lags.sin() ** 8)
    missed = rfft(irfft(flat_around_lines(h, problem.auto), length) * lost_share)
    shortening = ratio(predicted_power(g_xx, missed).sum(-1), residual.sum(-1))
    # The Hann window mixes frequencies with a variance of 1/3 bin², so the slope of H looks like noise.
    slope = (h[..., 2:] - h[..., :-2]) / 2
    leakage = ratio(predicted_power(g_xx[..., 1:-1], slope) / 3, residual[..., 1:-1]).clamp(max=1)
    per_octave = 1 / torch.arange(2, leakage.shape[-1] + 2, device=h.device)
    return torch.maximum(shortening, (leakage * per_octave).sum(-1) / per_octave.sum()) > WORTHWHILE


def corrected(spectra: Spectra, problem: Problem) -> Iterator[Problem]:
    """Measure what the real FIR filter leaves, add its prediction back bin by bin, and solve again.

    Yield each correction, or none where too few windows have all the samples around them that the filter needs.
    """
    length = spectra.framing.length
    own = beyond_glitches(spectra.select(problem.targets), 2)
    shift = problem.delays * is_long(problem.delays, spectra)
    fewest = max(FOLDS - 1, int(problem.folds.windows.sum()) // 2)
    tolerance = RANK_TOLERANCE[torch.float64]
    for _ in range(MAX_CORRECTIONS):
        h = problem.solution.h
        taps = centred_taps(taper(h, problem.auto, length, problem.delays), length)
        residuals = replace(own.windows, delays=shift, subtract=taps, dtype=torch.float64, examine=False)
        groups = list(replace(own, windows=residuals).summed(fewest))
        if not groups or len(groups[0].targets) < len(h):
            break
        left = aligned(groups.pop().folds, problem.delays - shift, length)
        predicted = implied_cross_spectra(left.xx, h)
        yy = left.yy + (h.conj() * (predicted + 2 * left.xy)).real.sum(-2)
        folds = replace(left, xy=predicted.add_(left.xy), yy=yy)
        solution = regularized(folds, residuals.features.inputs, tolerance)
        fall = ratio(coarsen(problem.solution.residual), coarsen(solution.residual)).max()
        problem = replace(problem, folds=folds, tolerance=tolerance, solution=solution)
        del left, folds, predicted
        yield problem
        if fall < STILL_FALLING:
            break
