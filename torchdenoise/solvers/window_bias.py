"""Correcting an estimate for what Hann windows hide.

Windowed spectra see a long impulse response, such as a sharp resonance's, as shorter than it is, and they take its
leakage for noise. The residual of a linear convolution has neither fault.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.solvers.accumulate import FOLDS, accumulate
from torchdenoise.solvers.closed_form import Problem, beyond_glitches, is_long
from torchdenoise.solvers.delays import aligned
from torchdenoise.solvers.regularize import regularized
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.spectral.convolution import centred_taps
from torchdenoise.spectral.cross_spectra import CrossSpectra, implied_cross_spectra, predicted_power, residual_power
from torchdenoise.spectral.framing import ratio
from torchdenoise.spectral.smoothing import coarsen, flat_around_lines, taper
from torchdenoise.spectral.solve import RANK_TOLERANCE, transfer_functions
from torchdenoise.spectral.transforms import irfft, rfft

# Each correction reads the data again, so there are few.
MAX_CORRECTIONS = 3
# A correction is tried where the windows may account for this share of the residual power.
WORTHWHILE = 0.02
# The sample that must bear it out has at least so many windows, and so many for each feature.
SAMPLE_WINDOWS, WINDOWS_PER_FEATURE = 24, 4
# In so few windows, chance alone can pass for that share. That costs little where the data are quickly read again.
# Where they are several times as long as this, the sample spans this many samples.
WANTED_SAMPLES = 2**18
# A bin holds a line if a fit with this ridge leaves under this share of it. Lines fill this share of the bins at most.
LINE_RIDGE, LEFT_OF_LINE, MOST_LINES = 0.01, 0.25, 0.05
# Another follows while the last has lowered the residual power by this factor in some band.
STILL_FALLING = 2.0


def corrections(spectra: Spectra, problem: Problem) -> Iterator[Problem]:
    """Yield ever better solutions for those of a problem's targets that need them.

    A long recording is not read again unless a sample of the real filter's residual shows that it is worth it. Where
    all that the sensors can still predict of that residual is loud lines, the sample is enough to take those out.
    """
    rows = _may_be_biased(problem, spectra.framing.length).nonzero()[:, 0].tolist()
    if not rows:
        return
    problem = problem.of_rows(rows)
    if (left := _sampled_residual(spectra, problem)) is not None:
        # Sensors that all see a line repeat each other there, and the ridge shares it out among them.
        line_gains = transfer_functions(left.xx, left.xy, problem.tolerance, LINE_RIDGE)
        is_line = residual_power(left, line_gains) < LEFT_OF_LINE * left.yy
        h = transfer_functions(left.xx, left.xy, problem.tolerance)
        predictable = left.yy - residual_power(left, h) * left.windows / (left.windows - (h != 0).sum(-2))
        is_worthwhile = _share_of(predictable * ~is_line, left.yy * ~is_line) > WORTHWHILE
        has_lines = is_line.any(-1) & (is_line.double().mean(-1) <= MOST_LINES)
        is_worthwhile |= is_line.any(-1) & ~has_lines
        if refined := (has_lines & ~is_worthwhile).nonzero()[:, 0].tolist():
            solution = replace(problem.solution, h=problem.solution.h + line_gains * is_line[:, None])
            yield replace(problem, solution=solution).of_rows(refined)
        if not is_worthwhile.any():
            return
        problem = problem.of_rows(is_worthwhile.nonzero()[:, 0].tolist())
    better = _corrected(spectra, problem)
    del problem
    yield from better


def _sampled_residual(spectra: Spectra, problem: Problem) -> CrossSpectra | None:
    """Sum a few windows of what the real filter leaves. Return None if the recording is not much longer than those."""
    count = max(SAMPLE_WINDOWS, WINDOWS_PER_FEATURE * spectra.windows.features.count)
    most = int(problem.folds.windows.sum()) // FOLDS
    if most < count:
        return None
    if (wanted := WANTED_SAMPLES // spectra.framing.hop) <= most:
        count = max(count, wanted)
    left = _residuals(spectra, problem, spectra.windows.dtype)
    kept = np.flatnonzero(left.kept.all(0))
    is_sampled = np.isin(np.arange(len(left.windows)), kept[max(0, len(kept) - count) // 2 :][:count])
    total = accumulate(left.windows, np.tile(is_sampled, (len(problem.targets), 1)), 1, map).spectra.total()
    return (
        aligned(total, problem.delays - left.windows.delays, spectra.framing.length)
        if 2 * total.windows > count
        else None
    )


def _share_of(part: Tensor, whole: Tensor) -> Tensor:
    """Return a part's share of a power spectrum: of its sum, or in the typical octave if that is more."""
    per_octave = 1 / torch.arange(2, part.shape[-1] + 2, device=part.device)
    in_octaves = (ratio(part, whole).clamp(max=1) * per_octave).sum(-1) / per_octave.sum()
    return torch.maximum(ratio(part.sum(-1), whole.sum(-1)), in_octaves)


def _residuals(spectra: Spectra, problem: Problem, dtype: torch.dtype) -> Spectra:
    """Return the windows of what the problem's real filter leaves of its targets."""
    length = spectra.framing.length
    own = beyond_glitches(spectra.select(problem.targets), 2)
    taps = centred_taps(taper(problem.solution.h, problem.auto, length, problem.delays), length)
    shift = problem.delays * is_long(problem.delays, spectra)
    return replace(own, windows=replace(own.windows, delays=shift, subtract=taps, dtype=dtype, examine=False))


def _may_be_biased(problem: Problem, length: int) -> Tensor:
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
    leakage = _share_of(predicted_power(g_xx[..., 1:-1], slope) / 3, residual[..., 1:-1])
    return torch.maximum(shortening, leakage) > WORTHWHILE


def _corrected(spectra: Spectra, problem: Problem) -> Iterator[Problem]:
    """Measure what the real FIR filter leaves, add its prediction back bin by bin, and solve again.

    Yield each correction, or none where too few windows have all the samples around them that the filter needs.
    """
    length = spectra.framing.length
    fewest = max(FOLDS - 1, int(problem.folds.windows.sum()) // 2)
    tolerance = RANK_TOLERANCE[torch.float64]
    for _ in range(MAX_CORRECTIONS):
        h = problem.solution.h
        residuals = _residuals(spectra, problem, torch.float64)
        groups = list(residuals.summed(fewest))
        if not groups or len(groups[0].targets) < len(h):
            break
        left = aligned(groups.pop().folds, problem.delays - residuals.windows.delays, length)
        predicted = implied_cross_spectra(left.xx, h)
        yy = left.yy + (h.conj() * (predicted + 2 * left.xy)).real.sum(-2)
        folds = replace(left, xy=predicted.add_(left.xy), yy=yy)
        solution = regularized(folds, spectra.windows.features.inputs, tolerance)
        fall = ratio(coarsen(problem.solution.residual), coarsen(solution.residual)).max()
        problem = replace(problem, folds=folds, tolerance=tolerance, solution=solution)
        del left, folds, predicted
        yield problem
        if fall < STILL_FALLING:
            break
