"""One step of learning the shape: what the residuals of all pulses have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve, solve_triangular

from torchdenoise.pulses.engine.trace import pairs_within
from torchdenoise.pulses.model.fit_quality import Quality, Tolerance, expected_misfit
from torchdenoise.pulses.model.joint_fit import JointFit, Solution, projections
from torchdenoise.pulses.model.shape import (
    KNOT_GROWTH,
    MAX_COMPONENTS,
    MIN_DECAYS,
    Basis,
    PulseShape,
    cropped,
    lead_in,
    splines,
    usual_variations,
)
from torchdenoise.pulses.template import Landmarks
from torchdenoise.spectral.robust import sigma_about_zero

# Each step looks this much further out than the shape reaches so far.
LOOKING_ON = 1.6
MAX_DECAYS, LONGEST_IN_ORDERS = 200, 4
# A tail is kept while all pulses together show it with this many σ. The last so many splines tell its noise.
TAIL_SIGNIFICANCE, TAIL_CURVES = 5.0, 6
# Pulses below this many σ say little about the shape's variations.
MIN_SIGNAL_TO_NOISE = 30.0
TREND_TERMS, PULSES_PER_TERM = 5, 6
# Sizes that bunch in a few lines leave some terms of the trend open, and those stay zero.
TREND_CONDITION = 1e-4
# A pulser's gaps agree to within this share.
REGULAR = 0.05
LINE_WIDTH = 0.2
FINEST_GROWTH = KNOT_GROWTH / 4


def looked_at(basis: Basis) -> int:
    """A tail far longer than the whitening filter would be left to drift."""
    length = len(basis.shape.mean)
    return max(length, min(round(LOOKING_ON * length), LONGEST_IN_ORDERS * basis.whitener.order))


@dataclass(frozen=True)
class Reshaped:
    """``delay`` is how many samples later the new shape's onset lies in each pulse."""

    shape: PulseShape
    delay: int
    growth: float


def reshaped(
    fit: JointFit,
    solution: Solution,
    residual: np.ndarray,
    trust: np.ndarray,
    weights: np.ndarray,
    growth: float,
    smooth: bool,
    family: int = 0,
    longest: int | None = None,
) -> Reshaped | None:
    """A better mean, and the variations that go with size, with timing and with the variations known so far.

    None if what the triggers have in common is no pulse that starts and ends.

    Args:
        trust, weights: From ``weights_of``.
        growth: Of the splines' knots.
        smooth: Whether the mean is all splines. If not, they only correct it.
        family: The one whose shape this is.
        longest: The most samples that the shape may get.
    """
    basis, members = fit.model.families[family], solution.family == family
    solution, trust, weights = solution.of_family(family, len(basis.components)), trust[members], weights[members]
    size = solution.size
    length = looked_at(basis)
    period = _period(solution.starts[trust > 0], basis)
    curves = cropped(splines(min(length, period or length), basis.marks.onset, growth), 0, length)
    curves, whitened = _orthonormal(curves, basis.whitener.in_full(curves))
    left = projections(basis.whitener.transposed(residual, fit.rung), solution.starts, curves)
    noise = _noise_of(left * np.sqrt(weights)[:, None], weights)
    components = cropped(basis.components, 0, length)

    # Everything below is a pulse's deviation from the old mean, in terms of the components and the curves.
    fitted = solution.coefficients * (np.arange(len(components)) > 0)
    common = _common_residual(solution.starts, size, weights, left, whitened)
    systematic = _systematic(left, *_covariates(solution, basis, trust, len(curves)), weights, noise)
    deviations = np.hstack([fitted, systematic]) / size[:, None]
    share = weights * size**2 / (weights @ size**2)
    centre = share @ deviations
    rows = np.vstack([components, curves]) / basis.resolution
    mean = cropped(basis.shape.mean, 0, length) + centre @ rows + common @ curves / basis.resolution
    if smooth and period:
        mean = _with_exponential_tail(mean, 3 * period // 4, basis.marks)
    elif smooth:
        mean = (basis.whitener.in_full(mean) @ whitened.T) @ curves

    marks, peak = Landmarks.of(mean, level=0.0), np.abs(mean).max()
    if not peak > 0 or not 2 <= marks.onset < marks.peak < length - 2 * marks.decay:
        return None

    deviations = deviations - centre
    deviations[:, 1] = 0
    largest = float(np.abs(size[trust > 0.5 * trust.max()]).max())
    seen = np.sort(np.abs(size)[trust > 0.5 * trust.max()]) / largest
    terms = min(TREND_TERMS, int(trust.sum()) // PULSES_PER_TERM, _distinct(seen))
    powers = np.vander((np.abs(size) / largest).clip(seen[0], 1), terms, increasing=True)
    # The trend has the variations' weights. With the mean's, giants alone would set it, and it could be wild elsewhere.
    telling = trust * size**2 / (size**2 + MIN_SIGNAL_TO_NOISE**2)
    trend = _trend(powers, deviations, telling / telling.sum())
    deviations = deviations - powers @ trend
    _, spreads, directions = np.linalg.svd(deviations * np.sqrt(telling / telling.sum())[:, None], full_matrices=False)
    learned = (spreads[:, None] * directions)[:MAX_COMPONENTS] @ rows
    variations = np.vstack([learned, usual_variations(mean) / (1 + telling.sum())])

    total = float(np.sqrt(weights @ size**2))
    # What the fits of other pulses leave in the tail makes it less certain than noise alone would.
    tail_noise = (weights @ left[:, -TAIL_CURVES:] ** 2).mean() / trust.sum()
    stop = _end_of(mean, marks, basis, total / np.sqrt(max(1, tail_noise)))
    stop = min(stop, max(longest or stop, marks.peak + MIN_DECAYS * marks.decay))
    start, fade = marks.onset - lead_in(marks), _fade(stop, length)
    mean, variations, trend = (cropped(part * fade, start, stop) / peak for part in (mean, variations, trend @ rows))
    unit = basis.resolution * peak
    if _too_coarse(residual, solution.starts, weights * size, weights @ size**2, whitened):
        growth = max(FINEST_GROWTH, growth / 2)
    return Reshaped(
        PulseShape(
            mean, variations, trend, Landmarks.of(mean, level=0.0), largest * unit, total * unit, float(seen[0])
        ),
        marks.onset - basis.marks.onset,
        growth,
    )


def weights_of(
    solution: Solution, quality: Quality, tolerances: Sequence[Tolerance], usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Per pulse, the trust from 0 to 1 that it is typical, and that over the variance of its residual.

    Unresolved pairs, glitches and other kinds of event fit far worse than the rest.
    """
    expected = tolerances[0].noise * quality.freedom + (expected_misfit(solution, tolerances) / quality.level) ** 2
    excess = (quality.chi2 / expected - 1).clip(0) / 2
    trust = usable / (1 + excess**2)
    return trust, trust * quality.freedom / (expected * quality.level**2)


def _distinct(sizes: np.ndarray) -> int:
    """How many of these rising sizes really differ. Within a line they vary with the timing, which is no trend."""
    count, index = 0, 0
    while index < len(sizes):
        count, index = count + 1, int(np.searchsorted(sizes, (1 + LINE_WIDTH) * sizes[index] + LINE_WIDTH / 3, "right"))
    return count


def _period(starts: np.ndarray, basis: Basis) -> int:
    """A pulser's spacing, if its pulses overlap, else 0. They cannot tell one's tail from the next one's rise."""
    low, middle, high = np.quantile(np.diff(starts), [0.25, 0.5, 0.75])
    is_regular = high - low < REGULAR * middle
    return int(middle) if is_regular and basis.marks.peak + basis.marks.decay < middle < looked_at(basis) else 0


def _with_exponential_tail(mean: np.ndarray, start: int, marks: Landmarks) -> np.ndarray:
    first = min(marks.peak + marks.decay, (marks.peak + start) // 2)
    fall = np.clip(mean[(first + start) // 2] / mean[first], 1e-3, 0.9) ** (1 / max(1, (start - first) // 2))
    return np.r_[mean[:start], mean[start] * fall ** np.arange(len(mean) - start)]


def _orthonormal(curves: np.ndarray, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order of time, so that the first ones span the shapes that end early."""
    gram = whitened @ whitened.T
    inverse = solve_triangular(
        np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal())), np.eye(len(gram)), lower=True
    )
    return inverse @ curves, inverse @ whitened


def _noise_of(scaled: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The variance along each curve. Pulses that are not found yet and slow drifts raise it."""
    rows = scaled[weights > 0]
    return np.asarray(sigma_about_zero(rows - np.median(rows, axis=0), axis=0) ** 2).clip(0.5)


def _common_residual(
    starts: np.ndarray, size: np.ndarray, weights: np.ndarray, left: np.ndarray, whitened: np.ndarray
) -> np.ndarray:
    """The least-squares change of the mean, with overlaps allowed for."""
    reach = whitened.shape[-1]
    own, other = pairs_within(starts, starts, reach)
    length, scaled = fft.next_fast_len(2 * reach, real=True), size * np.sqrt(weights)
    train = np.bincount((starts[own] - starts[other]) % length, scaled[own] * scaled[other], length)
    overlapping = fft.irfft(fft.rfft(whitened, length) * fft.rfft(train).real, length)[:, :reach] @ whitened.T
    # Changes that the data leave open are not made.
    factor = np.linalg.cholesky(overlapping + 0.003 * train[0] * np.eye(len(whitened)))
    return np.asarray(cho_solve((factor, True), (weights * size) @ left))


def _covariates(solution: Solution, basis: Basis, trust: np.ndarray, curves: int) -> tuple[np.ndarray, int]:
    """``[covariate, pulse]``, in σ, and how many of the first ones are established. The very first is the size.

    A coefficient counts only if it is well above the largest that noise alone would give, or the shape would
    learn the noise.
    """
    chance = 1 + np.sqrt(curves / trust.sum())
    real = np.sqrt(trust @ solution.coefficients**2 / trust.sum()) > 2 * chance
    real[0] = True
    size = solution.size
    energy = np.abs(size) / np.abs(size).max()
    phase = (basis.shift_unit * solution.coefficients[:, 1] / size).clip(-1, 1)
    shapes = [energy, energy**2, phase**2, phase * energy, np.abs(phase), energy**3, phase**3, np.sqrt(energy)]
    return np.vstack([solution.coefficients.T[real], size * np.array(shapes)]), int(real.sum())


def _systematic(
    left: np.ndarray, covariates: np.ndarray, established: int, weights: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The part of each pulse's residual that follows a covariate. Chance neighbours and noise follow none."""
    total, known, count = np.zeros_like(left), list[np.ndarray](), left.shape[1]
    for index, row in enumerate(covariates):
        before = weights @ row**2
        for unit in known:
            row = row - (weights @ (row * unit)) * unit
        if not weights @ row**2 > 1e-9 * before:
            continue
        known.append(row / np.sqrt(weights @ row**2))
        response = (weights * known[-1]) @ left
        chi2 = response**2 @ (1 / noise)
        if index and (index < established or chi2 > count + 4 * np.sqrt(2 * count)):
            total += np.outer(known[-1], response * (1 - noise / np.maximum(response**2, noise)))
    return total


def _fade(stop: int, length: int) -> np.ndarray:
    return np.asarray(np.sin(np.pi / 2 * ((stop - np.arange(length)) / (0.25 * stop)).clip(0, 1)) ** 2)


def _end_of(rows: np.ndarray, marks: Landmarks, basis: Basis, total: float) -> int:
    """The shortest length that the data cannot tell from the whole. ``total`` is the size of all pulses together."""
    length = min(rows.shape[-1], marks.peak + MAX_DECAYS * marks.decay)
    shortest = min(length, marks.peak + MIN_DECAYS * marks.decay + 8)
    for stop in np.unique(np.geomspace(shortest, length, 5).round().astype(int)).tolist()[:-1]:
        lost = basis.whitener.in_full(rows * (1 - _fade(stop, rows.shape[-1])))
        if np.linalg.norm(lost) * total * basis.resolution < TAIL_SIGNIFICANCE:
            return int(stop)
    return int(length)


def _too_coarse(
    residual: np.ndarray, starts: np.ndarray, factors: np.ndarray, total: float, whitened: np.ndarray
) -> bool:
    """Whether the pulses leave something in common that the splines cannot follow, such as ringing."""
    length = whitened.shape[-1]
    stack = np.zeros(length)
    for start, factor in zip(starts.tolist(), factors.tolist(), strict=True):
        stack += factor * residual[start : start + length]
    stack /= np.sqrt(total)
    beyond = stack - (whitened @ stack) @ whitened
    noise = max(1.0, float(sigma_about_zero(beyond)) ** 2)
    return bool(beyond @ beyond > noise * (1.5 * length + 10 * np.sqrt(length)))


def _trend(powers: np.ndarray, deviations: np.ndarray, share: np.ndarray) -> np.ndarray:
    """``[term, direction]``, with as many terms as best predict a pulse that is left out.

    A few large pulses carry most of the weight, and a free polynomial would learn their noise.
    """
    roots = np.sqrt(share)[:, None]
    trend, best = np.zeros((powers.shape[1], deviations.shape[1])), np.inf
    for terms in range(1, powers.shape[1] + 1):
        design = powers[:, :terms] * roots
        inverse = np.linalg.pinv(design, TREND_CONDITION)
        fitted, leverage = inverse @ (deviations * roots), np.einsum("kt,tk->k", design, inverse)
        left_out = (((deviations * roots - design @ fitted) / (1 - leverage).clip(0.05)[:, None]) ** 2).sum()
        if left_out < best:
            trend[:terms], best = fitted, left_out
    return trend
