"""How far each event's shape is from that of a particle of its size, on a scale that is the same at every size.

An event's deviations from the template hold noise, which is alike at all sizes, and the particles' own scatter, which
grows with the size. The particles' shape may also change smoothly with their size and with their time between samples.
All of that is measured on the particles themselves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from torchdenoise.spectral.robust import SIGMA_PER_MEDIAN

# In σ. Smaller pulses hardly show the trend or the scatter of the shape.
CLEAR_SIZE = 30.0
# The trend gets a term for this many such pulses, and at most this many pieces in the size and in the phase.
PULSES_PER_TERM, MAX_PIECES = 6, 8
REWEIGHTINGS = 8
# An event with this χ² counts half in the trend. Others of its kind must not bend the trend to themselves.
HALF_WEIGHT_CHI2 = 12.0
# A scatter that comes from a median is as precise as a variance from this share of the events.
MEDIAN_EFFICIENCY = 0.37
# No direction scatters by less than this share of the widest. Below that lie effects of second order, with long tails.
LEAST_SCATTER = 0.5
# What is left of a change with size is measured on this many events of about one size, and counts beyond this factor.
NEIGHBOURS, CHANCE_EXCESS = 61, 1.3
FEWEST_PARTICLES, USUAL_SIZES = 3, 0.95
SMALLEST_CHANCE = 1e-300


@dataclass(frozen=True)
class ShapeSample:
    """What ``shape_scores`` needs to know of some events."""

    deviations: np.ndarray
    size: np.ndarray
    phase: np.ndarray
    noise: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> ShapeSample:
        return ShapeSample(self.deviations[rows], self.size[rows], self.phase[rows], self.noise[rows])

    def scores_of(self, others: ShapeSample) -> np.ndarray:
        """Score other events, with these as the particles. None of the others has a say in another's score."""
        both = {name: np.concatenate([own, vars(others)[name]]) for name, own in vars(self).items()}
        return shape_scores(**both, is_particle=np.arange(len(both["size"])) < len(self.size))[len(self.size) :]


def shape_scores(
    deviations: np.ndarray, size: np.ndarray, phase: np.ndarray, noise: np.ndarray, is_particle: np.ndarray
) -> np.ndarray:
    """Return the scores in σ. For particles they are distributed like the absolute value of a Gaussian.

    Args:
        deviations: ``[event, direction]``, in σ of the usual noise, as is the ``size``. NaN gives a score of NaN.
        phase: The time of arrival, in samples after the nearest whole one.
        noise: The variance of each event's noise, over the usual one.
        is_particle: Marks the events that are taken to be mostly particles.
    """
    scores, rows = np.full(len(size), np.nan), np.flatnonzero(np.isfinite(deviations).all(1))
    known = is_particle[rows]
    if known.sum() < FEWEST_PARTICLES:
        return scores
    # A pulse of the other sign is scored like its mirror image.
    deviations, size = deviations[rows] * np.where(size[rows] < 0, -1, 1)[:, None], np.abs(size[rows]).clip(1)
    noise = noise[rows, None]
    is_clear = known & (size >= min(CLEAR_SIZE, np.sort(size[known])[-FEWEST_PARTICLES]))
    is_large = is_clear & (size >= np.median(size[is_clear]))
    # The first and the last piece may each lie within one line, so their slopes say nothing of other sizes. The very
    # largest particles may also be odd ones, such as two in one. Other events take the trend from below those.
    top = np.where(known, size[is_clear].max(), np.quantile(size[is_clear], USUAL_SIZES, method="lower"))
    design = _trend_terms(size.clip(size[known].min(), top), phase[rows], is_clear) * size[:, None]
    weights = known / (noise[:, 0] + (size / np.median(size[is_clear])) ** 2)
    for _ in range(REWEIGHTINGS):
        left = _without_trend(deviations, design, weights)
        axes = _principal_axes(left[is_clear] / size[is_clear, None])
        left, trend = left @ axes, (deviations - left) @ axes / size[:, None]
        scatter = _scatter(left[is_clear], size[is_clear], noise[is_clear])
        # Beyond the largest particles, a scatter that those were too small to show may matter, and the trend may go on.
        beyond = (size / np.sort(size[known])[-FEWEST_PARTICLES] - 1).clip(0)[:, None]
        extrapolated = beyond * np.hypot(1, size[:, None] * trend[is_large].std(0) * (size > top)[:, None])
        own = (scatter.clip(LEAST_SCATTER * scatter.max()) * size[:, None]) ** 2 + extrapolated**2
        squares = left**2 / (noise + own)
        weights = known / (noise + own).mean(1) / (1 + (squares.sum(1) / HALF_WEIGHT_CHI2) ** 2)
    # A scatter from few events is itself uncertain, so the deviations follow Student's distribution.
    student = max(2, MEDIAN_EFFICIENCY * is_clear.sum()) / (own / (noise + own)).clip(1e-3) ** 2
    chi2 = (special.ndtri(special.stdtr(student, -np.sqrt(squares)).clip(SMALLEST_CHANCE)) ** 2).sum(1)
    chi2 = _as_unit_terms(chi2, (noise + (scatter * size[:, None]) ** 2 + extrapolated**2) / (noise + own))
    chi2 /= _local_excess(chi2, size, known, deviations.shape[1])
    chance = special.chdtrc(deviations.shape[1], chi2)
    scores[rows] = np.where(chance > SMALLEST_CHANCE, -special.ndtri(chance / 2), np.sqrt(chi2))
    return scores


def _as_unit_terms(chi2: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the χ² of unit terms that is as likely as this sum of terms with smaller ``variances`` (Satterthwaite)."""
    scale = (variances**2).sum(1) / variances.sum(1)
    chance = special.chdtrc(variances.sum(1) / scale, chi2 / scale)
    return np.where(chance > SMALLEST_CHANCE, special.chdtri(variances.shape[1], chance), chi2)


def _trend_terms(size: np.ndarray, phase: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """Return ``[event, term]``: as many terms in the size and the phase as the clear events can fix."""
    most_terms = int(is_clear.sum()) // PULSES_PER_TERM
    energy, pieces = size / size[is_clear].max(), min(MAX_PIECES, (most_terms - 3) // 2)
    if pieces < 1:
        return np.stack([np.ones(len(size)), energy, phase, phase**2][: max(1, most_terms)], axis=1)

    def straight_pieces(values: np.ndarray) -> list[np.ndarray]:
        knots = np.quantile(values[is_clear], np.arange(1, pieces) / pieces)
        return [values, *((values - knot).clip(0) for knot in knots)]

    return np.stack(
        [np.ones(len(size)), *straight_pieces(energy), *straight_pieces(phase), energy * phase, phase**2], 1
    )


def _without_trend(deviations: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the deviations from a weighted trend, scaled so that the trend's own error does not count against any."""
    inverse = np.linalg.pinv(design.T * weights @ design, 1e-12, hermitian=True)
    left = deviations - design @ (inverse @ (design.T * weights @ deviations))
    uncertainty = np.einsum("kt,ts,ks->k", design, inverse, design)
    # An event that helped to fix the trend lies too near to it, and any other too far.
    leverage = (uncertainty * weights).clip(max=0.99)
    return np.asarray(left / np.sqrt(1 - leverage)[:, None])


def _principal_axes(relative: np.ndarray) -> np.ndarray:
    """Return the rotation after which the scatters are independent. Only each event's direction counts in it."""
    if len(relative) < PULSES_PER_TERM * relative.shape[1]:
        return np.eye(relative.shape[1])
    directions = relative / np.linalg.norm(relative, axis=1, keepdims=True).clip(SMALLEST_CHANCE)
    return np.asarray(np.linalg.eigh(directions.T @ directions)[1])


def _scatter(left: np.ndarray, size: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the share of the size by which the larger half of the events scatter beyond their noise, by direction."""
    large = size >= np.median(size) if len(size) >= PULSES_PER_TERM * left.shape[1] else np.ones(len(size), dtype=bool)
    # Half of the events lie within the median of a Gaussian. Each one needs this much scatter to be among them.
    needed = ((SIGMA_PER_MEDIAN * left[large]) ** 2 - noise[large]) / size[large, None] ** 2
    return np.asarray(np.sqrt(np.median(needed, axis=0).clip(0)))


def _local_excess(chi2: np.ndarray, size: np.ndarray, known: np.ndarray, freedom: int) -> np.ndarray | float:
    """Return the factor by which the χ² of particles of about each size is clearly too high or too low."""
    order = np.flatnonzero(known)[np.argsort(size[known])]
    if len(order) < NEIGHBOURS:
        return 1.0
    stride = NEIGHBOURS // 4
    sizes, medians = (np.median(sliding_window_view(own[order], NEIGHBOURS)[::stride], 1) for own in (size, chi2))
    excess = medians / special.chdtri(freedom, 0.5)
    excess = np.where(np.abs(np.log(excess.clip(SMALLEST_CHANCE))) > np.log(CHANCE_EXCESS), excess, 1)
    return np.asarray(np.interp(size, sizes, excess.clip(1 / CHANCE_EXCESS)))
