"""From windows to transfer functions: veto, sum, align, solve, and correct for the Hann window."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.quality.spans import dilate
from torchdenoise.quality.veto import Reason, Verdicts
from torchdenoise.solvers.accumulate import FOLDS, accumulate, by_veto, screen
from torchdenoise.solvers.delays import LONG, aligned, bulk_delays, by_delay
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.regularize import Solution, regularized
from torchdenoise.solvers.windows import Windows
from torchdenoise.spectral.convolution import centred_taps
from torchdenoise.spectral.cross_spectra import (
    CrossSpectra,
    auto_spectra,
    implied_cross_spectra,
    residual_power,
)
from torchdenoise.spectral.framing import power, ratio
from torchdenoise.spectral.smoothing import coarsen, flat_around_lines, interpolate, taper
from torchdenoise.spectral.solve import RANK_TOLERANCE, transfer_functions
from torchdenoise.spectral.transforms import irfft, rfft
from torchdenoise.spectral.window_batch import Batch
from torchdenoise.threads import Mapper, threaded

MAX_CORRECTIONS = 3
LEAKAGE_SHARE = 0.3
BIAS_SHARE = 0.02
PILOT_WINDOWS = 48
# The real filter and the windowed spectra disagree once their residuals are this factor apart.
DISAGREEMENT = 2.5
# Where less than this share of the power is to stay, even the taper's small change of H can show.
DEEP = 1e-5


@dataclass(frozen=True)
class Problem:
    """Targets that share their windows and delays, with their cross-spectra and its closed form."""

    targets: list[int]
    folds: CrossSpectra
    delays: Tensor
    verdicts: Verdicts
    feature_mean: Tensor
    solution: Solution

    @property
    def auto(self) -> Tensor:
        return auto_spectra(self.folds.xx).sum(0)

    @property
    def score(self) -> float:
        """The mean log of held-out residual over raw power. Lower is better."""
        raw = self.folds.yy.sum(0) / self.folds.windows.sum()
        return float(torch.where(raw > 0, ratio(self.solution.residual, raw), 1).log().mean())


def windows_needed(options: FitOptions, features: int) -> int:
    if options.regularize == "auto" or options.ridge:
        return FOLDS
    return max(features + 2, math.ceil((features + 2) * 4 / 3) if options.resolved_solver == "gradient" else 0)


def too_few_windows(windows: Windows, usable: int, options: FitOptions, target: int | None = None) -> InputError:
    framing, features = windows.framing, windows.features.count
    needed = windows_needed(options, features)
    what = "" if target is None else f" of {windows.source.target_names[target]!r}"
    message = f"window={framing.seconds:g} s leaves {usable} usable windows{what} for {features} features"
    message += f"; {needed} are needed."
    if target is not None and len(windows) >= needed:
        advice = "Use a shorter window or more data."
        return InputError(f"{message} The other {len(windows) - usable} hold transients or missing data. {advice}")
    if windows.source.event_length and windows.source.event_length >= framing.length:
        return InputError(f"{message} Use more events or a shorter window.")
    longest = max((stop - start for start, stop in windows.source.segments), default=0) / framing.fs
    shorter = f"window={0.95 * 2 * longest / (needed + 1):.2g} or less, or " if longest * framing.fs > 40 else ""
    return InputError(f"{message} Use {shorter}at least {(needed + 1) * framing.seconds / 2:g} s of unbroken data.")


def solve(folds: CrossSpectra, options: FitOptions, inputs: int, tolerance: float) -> Solution:
    if options.regularize == "auto":
        return regularized(folds, inputs, tolerance)
    total = folds.total()
    h = transfer_functions(total.xx, total.xy, tolerance, options.ridge)
    # In sample, n features fitted on K windows look n/K too good, and on new data they add as much.
    optimism = min(0.9, h.shape[-2] / float(total.windows))
    residual = residual_power(total, h).maximum(0.1 * tolerance * total.yy) / total.windows / (1 - optimism) ** 2
    return Solution(h, residual, torch.zeros_like(residual, dtype=torch.uint8))


def response_of(h: Tensor, auto: Tensor, delays: Tensor, length: int, options: FitOptions) -> Tensor:
    """The weights to apply. The paper's estimate stays as it is."""
    return h if options.regularize != "auto" and not options.ridge else taper(h, auto, length, delays)


def solve_targets(windows: Windows, options: FitOptions, mapper: Mapper, thorough: bool = True) -> Iterator[Problem]:
    """Solve every target. Only a ``thorough`` fit reads the data again for long delays and resonances."""
    auto, length = options.regularize == "auto", windows.framing.length
    continuous = thorough and windows.source.event_length is None

    def solve_group(summed: list[tuple[_Unsolved, CrossSpectra]]) -> list[Problem]:
        """Cross-spectra are large, so each set is let go as soon as another has taken its place."""
        (group, folds), problems = summed.pop(), []
        delayed = [(list(range(len(group.targets))), windows.delays)]
        if auto:
            delayed = by_delay(bulk_delays(folds.total(), length), length)
        unsolved = [folds] if len(delayed) == 1 else [folds.targets(rows) for rows, _ in delayed]
        del folds
        for rows, delays in delayed:
            targets = [group.targets[row] for row in rows]
            part = replace(group, targets=targets, verdicts=group.verdicts.targets(rows), delays=delays)
            solved = [_solved(part, aligned(unsolved.pop(0), delays, length), windows, options)]
            if continuous and delays.abs().max() > LONG * length:
                solved = _shifted_if_better(solved[0], replace(windows.select(targets), delays=delays), options, mapper)
            while solved:
                problems.append(
                    _corrected(solved.pop(0), windows, options, mapper) if auto and continuous else solved.pop(0)
                )
        return problems

    groups = ([summed] for summed in _summed(windows, options, mapper))
    # Until it has ended, the generator holds on to the sums.
    for problems in threaded(solve_group, list(groups) if len(windows.target_scale) == 1 else groups):
        yield from problems


@dataclass(frozen=True)
class _Unsolved:
    targets: list[int]
    verdicts: Verdicts
    feature_mean: Tensor
    delays: Tensor


def _summed(windows: Windows, options: FitOptions, mapper: Mapper) -> Iterator[tuple[_Unsolved, CrossSpectra]]:
    nothing = torch.zeros(len(windows.target_scale), len(windows), dtype=torch.bool, device=windows.device)
    verdicts = screen(windows, mapper) if windows.examine else Verdicts.from_missing(nothing, windows.features.inputs)
    folds = FOLDS if options.regularize == "auto" or options.resolved_solver == "gradient" else 1
    sums = accumulate(windows, verdicts.kept.cpu().numpy(), folds, mapper)
    lost = verdicts.kept & ~torch.as_tensor(sums.kept, device=windows.device)
    verdicts = replace(verdicts, reason=torch.where(lost, Reason.MISSING, verdicts.reason))
    for targets, spectra in by_veto(windows, sums):
        usable = int(sums.kept[targets[0]].sum())
        if usable < windows_needed(options, windows.features.count):
            raise too_few_windows(windows, usable, options, targets[0])
        if spectra.windows.min() < 0.25 * spectra.windows.mean():
            # These targets kept little of some fold, so they need folds of their own.
            spectra = accumulate(windows.select(targets), sums.kept[targets], folds, mapper).spectra
        yield _Unsolved(targets, verdicts.targets(targets), sums.feature_mean, windows.delays), spectra


def _solved(part: _Unsolved | Problem, folds: CrossSpectra, windows: Windows, options: FitOptions) -> Problem:
    solution = solve(folds, options, windows.features.inputs, RANK_TOLERANCE[windows.dtype])
    return Problem(part.targets, folds, part.delays, part.verdicts, part.feature_mean, solution)


def _shifted_if_better(unshifted: Problem, shifted: Windows, options: FitOptions, mapper: Mapper) -> list[Problem]:
    """Read the data again with the sensors shifted, and keep whichever does better on held-out folds."""
    try:
        problems = [_solved(part, folds, shifted, options) for part, folds in _summed(shifted, options, mapper)]
    except InputError:
        return [unshifted]
    if sum(p.score * len(p.targets) for p in problems) > unshifted.score * len(unshifted.targets):
        return [unshifted]
    return [replace(p, targets=[unshifted.targets[row] for row in p.targets]) for p in problems]


def _predicted_power(g_xx: Tensor, h: Tensor) -> Tensor:
    """``Hᴴ G_xx H``, a target at a time so that it stays in the cache."""
    return torch.cat([(own.conj() * implied_cross_spectra(g_xx, own)).real.sum(-2) for own in h.split(1)])


def _leaks(problem: Problem) -> bool:
    """Whether leakage makes up much of the residual in some band.

    The Hann window mixes frequencies with a variance of 1/3 bin², so the slope of H looks like noise.
    """
    slope = (problem.solution.h[..., 2:] - problem.solution.h[..., :-2]) / 2
    leakage = _predicted_power(problem.folds.xx[..., 1:-1].sum(0), slope) / (3 * problem.folds.windows.sum())
    share = ratio(coarsen(leakage), coarsen(problem.solution.residual[..., 1:-1]))
    return bool(share.max() > LEAKAGE_SHARE)


def _biased(problem: Problem, length: int) -> bool:
    """Whether the Hann window and the taper shorten the impulse response enough to show in the RMS."""
    lags = math.pi * torch.fft.fftfreq(length, dtype=torch.float64, device=problem.delays.device)
    loss = 1 - torch.exp(-2 * lags**2 / 3) * (1 - lags.sin() ** 8)
    missed = rfft(irfft(flat_around_lines(problem.solution.h, problem.auto), length) * loss)
    left = _predicted_power(problem.folds.xx.sum(0), missed).sum(-1)
    return bool((left > BIAS_SHARE * problem.folds.windows.sum() * problem.solution.residual.sum(-1)).any())


def _corrected(problem: Problem, windows: Windows, options: FitOptions, mapper: Mapper) -> Problem:
    """Measure what the real FIR filter leaves, add its prediction back bin by bin, and solve again.

    Windowed spectra see a long impulse response (a sharp resonance) as shorter than it is, and its leakage
    as noise. The residual of a linear convolution has neither fault.
    """
    length = windows.framing.length
    # The filter carries a sensor's glitch into the neighbouring windows.
    spoiled = dilate((problem.verdicts.culprit >= 0) & ~problem.verdicts.kept, 2)
    kept = (problem.verdicts.kept & ~spoiled).all(0).cpu().numpy()
    if kept.sum() < max(8, 0.7 * float(problem.folds.windows.sum())):
        return problem
    biased = _biased(problem, length)
    if not (biased or _leaks(problem) or _deep_bands(problem).any()):
        return problem
    long = problem.delays if problem.delays.abs().max() > LONG * length else 0 * problem.delays
    for done in range(MAX_CORRECTIONS + 1):
        h = problem.solution.h
        taps = centred_taps(taper(h, problem.auto, length, problem.delays), length)
        residuals = replace(windows.select(problem.targets), delays=long, subtract=taps, examine=False)
        if not biased:
            expected, measured = coarsen(problem.solution.residual), _left_in_pilot(residuals, np.flatnonzero(kept))
            short = _deep_bands(problem) & (coarsen(measured) > DISAGREEMENT * expected)
            biased = bool(short.any())
            if biased:
                problem = _admitting(problem, measured, short)
            if done == MAX_CORRECTIONS or not (biased or ratio(expected, coarsen(measured)).max() > DISAGREEMENT):
                break
        sums = accumulate(residuals, np.tile(kept, (len(h), 1)), FOLDS, mapper)
        if sums.shared.sum() < 6 or (sums.kept != sums.shared).any():
            break
        left = aligned(sums.spectra, problem.delays - long, length)
        predicted = implied_cross_spectra(left.xx, h)
        yy = left.yy + (h.conj() * (predicted + 2 * left.xy)).real.sum(-2)
        corrected = _solved(problem, replace(left, xy=predicted.add_(left.xy), yy=yy), windows, options)
        if not biased and ratio(coarsen(problem.solution.residual), coarsen(corrected.solution.residual)).max() < 2:
            break
        problem, biased = corrected, False
        del sums, left
    return problem


def _deep_bands(problem: Problem) -> Tensor:
    raw = problem.folds.yy.sum(0) / problem.folds.windows.sum()
    return coarsen(problem.solution.residual) < DEEP * coarsen(raw)


def _left_in_pilot(residuals: Windows, kept: np.ndarray) -> Tensor:
    """The power that the real filter leaves in a few windows."""
    first = max(0, len(kept) // 2 - PILOT_WINDOWS // 2)
    batch = Batch.join([residuals.read(part, True) for part in residuals.batches(kept[first:][:PILOT_WINDOWS])])
    return power(batch.spectra[:, ~batch.missing.any(0)]).mean(1).double()


def _admitting(problem: Problem, measured: Tensor, bands: Tensor) -> Problem:
    """In these bands, expect no less than was measured."""
    residual = problem.solution.residual
    near = interpolate(bands.double(), 1, residual.shape[-1]) > 0
    residual = torch.where(near, residual.maximum(measured), residual)
    return replace(problem, solution=replace(problem.solution, residual=residual))
