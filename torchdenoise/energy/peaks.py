"""Fits of peaks on their background, and the ratio of two widths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from torchdenoise.energy.known_lines import KnownLine, x_ray_line
from torchdenoise.energy.line_shapes import FittedLine, LinesFit, NaturalShape, fit_lines
from torchdenoise.errors import InputError, Note, warn
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import robust_spread

MIN_EVENTS = 4
# A narrower start must raise the log-likelihood by this much, since any background has its chance clusters.
CHANCE = 6.0
# In σ, on each side: where a line's background is measured.
REACH = 8.0
# In σ: bounds that are nearer than this cut off some of the peak.
WHOLE = 4.5
# In Kolmogorov's test of a fitted model, chance passes this value in far under one fit in a hundred.
POOR_FIT = 1.3
# A named line is looked for within this share of its energy, and fitted out to this multiple of its furthest component.
MISCALIBRATED, NATURAL_REACH = 0.04, 2.0
# Its fit starts at the best of so many centres and widths, judged on so many of the values.
START_CENTRES, START_SIGMAS, START_VALUES = 24, 6, 150


@dataclass(frozen=True)
class Peak:
    """An unbinned Gaussian fit. ``members`` marks the values that belong to the peak, and ``weights`` how likely."""

    mean: float
    sigma: float
    mean_error: float
    sigma_error: float
    members: np.ndarray
    weights: np.ndarray

    @property
    def count(self) -> int:
        return int(self.members.sum())


def gaussian(offsets: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi)))


def _mixture(x: np.ndarray, width: float, mean: float, sigma: float, least: float) -> tuple[np.ndarray, float]:
    """By expectation-maximisation: each value's chance of being in the peak, and the log-likelihood."""
    share, before = 0.9, -np.inf
    for _ in range(500):
        density = share * gaussian(x - mean, max(sigma, least)) + 1e-300
        total = density + max(1 - share, 1e-6) / width
        weights, likelihood = density / total, float(np.log(total).sum())
        if abs(likelihood - before) < 1e-6:
            break
        mean, share, before = np.average(x, weights=weights), weights.mean(), likelihood
        sigma = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    return weights, likelihood


def _weights(x: np.ndarray, width: float) -> tuple[np.ndarray, float]:
    """From the bulk of the values, or for a peak that is a small part of them, from where they are densest."""
    best, likelihood = _mixture(x, width, float(np.median(x)), robust_spread(x) or float(x.std()), 1e-3 * x.std())
    ordered = np.sort(x)
    for count in (count for count in (len(x) // 4, len(x) // 16, len(x) // 64) if count >= 2 * MIN_EVENTS):
        first = (ordered[count:] - ordered[:-count]).argmin()
        low, high = ordered[first], ordered[first + count]
        weights, other = _mixture(x, width, (low + high) / 2, (high - low) / 2, 1e-3 * x.std())
        if other > likelihood + CHANCE:
            best, likelihood = weights, other
    return best, likelihood


def _background_factors(mean: float, sigma: float, share: float, bounds: tuple[float, float]) -> np.ndarray:
    """How many times a background raises the errors of mean and σ, from the Fisher information with its level free."""
    z = np.linspace(max(-8, (bounds[0] - mean) / sigma), min(8, (bounds[1] - mean) / sigma), 400)
    flat, line, rest = sigma / (bounds[1] - bounds[0]), gaussian(z, 1.0), max(1 - share, 1e-9)
    slopes = np.array([share * line * z, share * line * (z**2 - 1), line - flat])
    information = slopes / (share * line + rest * flat) @ slopes.T * (z[1] - z[0])
    information[2, 2] += max(0, 1 - flat * np.ptp(z)) / rest
    return np.sqrt(np.linalg.inv(information).diagonal()[:2] * share * [1, 2]).clip(1)


def weighted_peak(values: np.ndarray, weights: np.ndarray, factors: ArrayLike = (1, 1)) -> Peak:
    """``factors`` multiply the errors of the mean and of σ."""
    x, own = values[weights > 0], weights[weights > 0]
    count, mean = own.sum(), float(np.average(x, weights=own))
    sigma = float(np.sqrt(own @ (x - mean) ** 2 / max(count - 1, 1)))
    errors = sigma / np.sqrt([count, 2 * max(count - 1, 1)]) * np.asarray(factors)
    return Peak(mean, sigma, float(errors[0]), float(errors[1]), weights > 0.5, weights)


def same_events(peak: Peak, values: np.ndarray) -> Peak:
    """The peak in another measurement of its events."""
    plain = weighted_peak(values, peak.weights)
    count = peak.weights.sum()
    factors = np.array([peak.mean_error, peak.sigma_error]) * np.sqrt([count, 2 * max(count - 1, 1)]) / peak.sigma
    # What the background adds to the errors does not grow with noise that is added afterwards.
    return weighted_peak(values, peak.weights, np.sqrt(1 + (factors**2 - 1) * (peak.sigma / plain.sigma) ** 2))


def _inside(values: np.ndarray, bounds: tuple[float, float] | None) -> np.ndarray:
    inside = np.isfinite(values) if bounds is None else (values >= bounds[0]) & (values <= bounds[1])
    if inside.sum() < MIN_EVENTS or not np.ptp(values[inside]) > 0:
        raise InputError(
            f"A peak needs {MIN_EVENTS} or more differing values, and {inside.sum()} were found. "
            "Use more data or wider bounds."
        )
    return np.asarray(inside)


def _on_background(values: np.ndarray, inside: np.ndarray, own: np.ndarray, bounds: tuple[float, float]) -> Peak:
    weights = np.zeros(len(values))
    weights[inside] = own
    plain = weighted_peak(values, weights)
    if not plain.sigma > 0 or not np.isfinite(bounds).all():
        return plain
    return weighted_peak(values, weights, _background_factors(plain.mean, plain.sigma, float(own.mean()), bounds))


def peak_of(line: FittedLine) -> Peak:
    return Peak(line.mean, line.sigma, line.mean_error, line.sigma_error, line.in_line > 0.5, line.in_core)


def natural_fit(
    values: np.ndarray, shape: NaturalShape, bounds: tuple[float, float], narrowest: float
) -> tuple[LinesFit, tuple[float, float]]:
    """Fit a line of this shape that lies somewhere within the bounds. Also return the bounds of the fit itself."""
    inside = np.sort(values[_inside(values, bounds)])
    some, width = evenly(inside, START_VALUES), float(shape.half_widths.min())
    centres, flat = evenly(inside, START_CENTRES), 1 / np.ptp(inside)
    sigmas = np.geomspace(max(narrowest, width / 2), max(narrowest, width, inside.std()), START_SIGMAS)
    likelihoods = [np.log(flat + shape.blurred(some - centres[:, None], sigma)).sum(1) for sigma in sigmas]
    row, column = np.unravel_index(np.argmax(likelihoods), np.shape(likelihoods))
    centre, sigma = float(centres[column]), float(sigmas[row])
    reach = NATURAL_REACH * np.abs(shape.offsets).max() + REACH * sigma
    # Values that were cut to a range have no tails beyond it.
    bounds = max(inside[0], centre - reach), min(inside[-1], centre + reach)
    return fit_lines(values, bounds, [(centre, sigma)], narrowest, natural=shape), bounds


def _named_peak(values: np.ndarray, bounds: tuple[float, float] | None, line: KnownLine, unit: str) -> Peak:
    assert line.shape is not None
    near = (1 - MISCALIBRATED) * line.energy, (1 + MISCALIBRATED) * line.energy
    bounds = bounds or near
    if ((values >= max(near[0], bounds[0])) & (values <= min(near[1], bounds[1]))).sum() < MIN_EVENTS:
        raise InputError(
            f"{line.name} lies at {line.energy:g} {unit}, and there are next to no values within {MISCALIBRATED:.0%} "
            "of that. Pass calibrated energies, and say with unit= whether they are in eV or keV."
        )
    fit, (low, high) = natural_fit(values, line.shape, bounds, 0.0)
    if fit.misfit > POOR_FIT:
        warn(
            Note(
                "peak-misfit",
                f"The shape of {line.name} on a smooth background does not describe the values between {low:g} and "
                f"{high:g}, so its mean and σ may be off by more than their errors. Look for a second line.",
                bounds=[low, high],
            )
        )
    return peak_of(fit.lines[0])


def fit_peak(
    values: ArrayLike, bounds: tuple[float, float] | None = None, line: str | None = None, unit: str = "keV"
) -> Peak:
    """Fit a Gaussian by maximum likelihood.

    With ``bounds`` it stands on a flat background between them. That background gets a step or a slope, and the peak a
    low-energy tail, if the values ask for them. The mean and σ are then those of the Gaussian core.

    Args:
        line: An X-ray line such as ``"MnKAlpha"``, among energies in this ``unit``. Its natural shape is fitted, so
            the mean is the energy of its peak and σ is the detector's own.
    """
    values = np.asarray(values, dtype=float).reshape(-1)
    if line is not None:
        return _named_peak(values, bounds, x_ray_line(line, unit), unit)
    inside = _inside(values, bounds)
    if bounds is None:
        return weighted_peak(values, inside * 1.0)
    weights, likelihood = _weights(values[inside], bounds[1] - bounds[0])
    peak = _on_background(values, inside, weights, bounds)
    stands_out = weights.mean() >= 0.7 or likelihood + len(weights) * np.log(bounds[1] - bounds[0]) >= CHANCE
    if not stands_out:
        warn(
            Note(
                "no-peak",
                f"No peak stands out from a flat background between {bounds[0]:g} and {bounds[1]:g}. Check the bounds.",
                bounds=list(bounds),
            )
        )
    if not np.isfinite(bounds).all() or not peak.sigma > 0:
        return peak
    shaped = fit_lines(values, bounds, [(peak.mean, peak.sigma)], narrowest=0.0)
    # Where the bounds cut off its sides, the values within them are narrower than the peak is.
    is_cut = min(peak.mean - bounds[0], bounds[1] - peak.mean) < WHOLE * peak.sigma
    peak = peak_of(shaped.lines[0]) if is_cut or not shaped.is_plain else peak
    if stands_out and (shaped.misfit > POOR_FIT or peak.count < MIN_EVENTS):
        warn(
            Note(
                "peak-misfit",
                f"One peak on a smooth background does not describe the values between {bounds[0]:g} and "
                f"{bounds[1]:g}, so its mean and σ may be off by more than their errors. Look for a second line, and "
                "narrow the bounds.",
                bounds=list(bounds),
            )
        )
    return peak


def fitted_together(values: np.ndarray, peaks: Sequence[Peak], resolution: float) -> list[Peak]:
    """Fit again those of these rising peaks that overlap, or that have a step or a tail."""
    means, sigmas = np.reshape([(peak.mean, max(peak.sigma, resolution)) for peak in peaks], (-1, 2)).T
    is_apart = np.diff(means) > WHOLE * (sigmas[1:] + sigmas[:-1])
    # A group's range stops where its neighbours' sides begin.
    lows, highs = np.r_[0, means + WHOLE * sigmas], np.r_[means - WHOLE * sigmas, np.inf]
    refitted = list(peaks)
    for group in np.split(np.arange(len(peaks)), np.flatnonzero(is_apart) + 1) if len(peaks) else ():
        first, last = group[0], group[-1]
        low = max(lows[first], means[first] - REACH * sigmas[first])
        high = min(highs[last + 1], means[last] + REACH * sigmas[last])
        fit = fit_lines(values, (low, high), list(zip(means[group], sigmas[group], strict=True)), resolution)
        is_sound = all(line.in_core.sum() >= MIN_EVENTS / 2 for line in fit.lines)
        if is_sound and (len(group) > 1 or not fit.is_plain):
            refitted[first : last + 1] = map(peak_of, fit.lines)
    return refitted


def split_peak(
    values: np.ndarray, peak: Peak, resolution: float, centres: Sequence[float] | None = None
) -> tuple[list[Peak], float]:
    """Fit several lines in the place of one, and return them with their gain in log-likelihood.

    They start at the rising ``centres``, or else as two lines on each side of the mean.
    """
    centres = [peak.mean - peak.sigma, peak.mean + peak.sigma] if centres is None else centres
    sigma = max(resolution, min(np.diff(centres)) / 4)
    bounds = (
        min(peak.mean - 2 * peak.sigma, centres[0] - 4 * sigma),
        max(peak.mean + 2 * peak.sigma, centres[-1] + 4 * sigma),
    )
    several = fit_lines(values, bounds, [(centre, sigma) for centre in centres], resolution, may_have_shape=False)
    one = fit_lines(values, bounds, [(peak.mean, peak.sigma)], resolution)
    return [peak_of(line) for line in several.lines], several.log_likelihood - one.log_likelihood


def peak_near(values: np.ndarray, centre: float, sigma: float, resolution: float, others: ArrayLike) -> Peak:
    """Fit the peak at about ``centre``, in a range that follows its width but stops short of the ``others``."""
    others = np.asarray(others, dtype=float)
    low = (centre + others[others < centre].max(initial=0)) / 2
    high = (centre + others[others > centre].min(initial=2 * centre)) / 2
    for _ in range(3):
        bounds = max(low, centre - REACH * sigma), min(high, centre + REACH * sigma)
        inside = _inside(values, bounds)
        # A handful of events can mimic a narrow peak on a background. None is narrower than the noise.
        own = _mixture(values[inside], bounds[1] - bounds[0], centre, 1.5 * sigma, resolution)[0]
        peak = _on_background(values, inside, own, bounds)
        centre, sigma = peak.mean, max(peak.sigma, resolution)
    return peak


def resolution_ratio(values: ArrayLike, reference: ArrayLike) -> tuple[float, float]:
    """Return ``σ(values)/σ(reference)`` and its error, for two measurements of the same events.

    The noise that both share cancels, so the error is smaller than that of two separate samples.
    """
    values, reference = np.asarray(values, dtype=float), np.asarray(reference, dtype=float)
    if values.shape != reference.shape or values.size < MIN_EVENTS:
        raise InputError(
            f"A ratio needs the same {MIN_EVENTS} or more events twice, and got {values.shape} and {reference.shape}."
        )
    return weighted_ratio(values.ravel(), reference.ravel(), np.ones(values.size))


def weighted_ratio(values: np.ndarray, reference: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    pair, weights = np.array([values, reference])[:, weights > 0], weights[weights > 0]
    squares = (pair - np.average(pair, 1, weights)[:, None]) ** 2
    variances = np.average(squares, 1, weights)
    ratio, influence = np.sqrt(variances[0] / variances[1]), squares[0] / variances[0] - squares[1] / variances[1]
    spread = np.sqrt(np.average(influence**2, weights=weights))
    return float(ratio), float(ratio * spread / (2 * np.sqrt(max(1, weights.sum() - 3))))
