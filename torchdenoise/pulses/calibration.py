"""From amplitudes to energies, and from peaks to resolutions with errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from torchdenoise.errors import InputError
from torchdenoise.pulses.events import robust_spread

MIN_EVENTS = 4
Values = TypeVar("Values", float, np.ndarray)


@dataclass(frozen=True)
class Peak:
    """An unbinned Gaussian fit. ``members`` marks the values that belong to the peak."""

    mean: float
    sigma: float
    mean_error: float
    sigma_error: float
    members: np.ndarray

    @property
    def count(self) -> int:
        return int(self.members.sum())


def fit_peak(values: ArrayLike, bounds: tuple[float, float] | None = None) -> Peak:
    """Maximum likelihood. With ``bounds``, of a Gaussian on a flat background between them."""
    values = np.asarray(values, dtype=float).reshape(-1)
    inside = np.isfinite(values) if bounds is None else (values >= bounds[0]) & (values <= bounds[1])
    x = values[inside]
    if len(x) < MIN_EVENTS or not np.ptp(x) > 0:
        raise InputError(
            f"A peak needs {MIN_EVENTS} or more differing values, and {len(x)} were found. "
            "Use more data or wider bounds."
        )
    weight = np.ones(len(x))
    if bounds is not None:
        mean, sigma, share = float(np.median(x)), robust_spread(x) or float(x.std()), 0.9
        for _ in range(200):
            density = share * np.exp(-0.5 * ((x - mean) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
            weight = density / (density + max(1 - share, 1e-6) / (bounds[1] - bounds[0]))
            mean, share = np.average(x, weights=weight), weight.mean()
            sigma = max(np.sqrt(np.average((x - mean) ** 2, weights=weight)), 1e-3 * x.std())
    count, mean = weight.sum(), np.average(x, weights=weight)
    sigma = np.sqrt(weight @ (x - mean) ** 2 / max(count - 1, 1))
    members = np.zeros(len(values), dtype=bool)
    members[inside] = weight > 0.5
    return Peak(
        float(mean),
        float(sigma),
        float(sigma / np.sqrt(count)),
        float(sigma / np.sqrt(2 * max(count - 1, 1))),
        members,
    )


@dataclass(frozen=True)
class Calibration:
    """``E = linear·A + quadratic·A²``."""

    linear: float
    quadratic: float

    def __call__(self, amplitude: Values) -> Values:
        return self.linear * amplitude + self.quadratic * amplitude**2

    def slope(self, amplitude: Values) -> Values:
        return self.linear + 2 * self.quadratic * amplitude


def calibrate(amplitudes: Sequence[float], energies: Sequence[float]) -> Calibration:
    """A quadratic through the origin and the peaks, or a line if there is only one."""
    a, e = np.asarray(amplitudes, dtype=float), np.asarray(energies, dtype=float)
    if a.ndim != 1 or a.shape != e.shape or not len(a) or not np.isfinite([a, e]).all() or not a.all():
        raise InputError(f"Calibration needs one non-zero amplitude per energy, and got {amplitudes} for {energies}.")
    size = np.abs(a).max()
    terms = np.linalg.lstsq((a[:, None] / size) ** [1, 2][: len(set(a))], e, rcond=None)[0]
    return Calibration(float(terms[0] / size), float(terms[1] / size**2) if len(terms) > 1 else 0.0)


def resolution_ratio(values: ArrayLike, reference: ArrayLike) -> tuple[float, float]:
    """``σ(values)/σ(reference)`` and its error, for two measurements of the same events.

    The noise that both share cancels, so the error is smaller than that of two separate samples.
    """
    values, reference = np.asarray(values, dtype=float), np.asarray(reference, dtype=float)
    if values.shape != reference.shape or values.size < MIN_EVENTS:
        raise InputError(
            f"A ratio needs the same {MIN_EVENTS} or more events twice, and got {values.shape} and {reference.shape}."
        )
    ratio = values.std() / reference.std()
    influence = ((values - values.mean()) / values.std()) ** 2 - ((reference - reference.mean()) / reference.std()) ** 2
    return float(ratio), float(ratio * influence.std() / (2 * np.sqrt(values.size - 3)))


def locate_peaks(amplitudes: np.ndarray, energies: Sequence[float], resolution: float) -> list[float]:
    """The amplitudes of the fullest clusters whose spacing matches the energies, give or take 15%."""
    ordered = np.sort(amplitudes[np.isfinite(amplitudes) & (amplitudes > 0)])
    width = np.maximum(2 * resolution, 0.002 * ordered)
    count = np.searchsorted(ordered, ordered + width) - np.searchsorted(ordered, ordered - width)
    best, found = 0.0, []
    for top in ordered[count >= 2][:: max(1, len(ordered) // 2000)]:
        expected = top * np.asarray(energies) / max(energies)
        slack = 0.15 * (top - expected) * expected / top * 2 + 1e-9 * top
        ranges = zip(
            np.searchsorted(ordered, expected - slack),
            np.searchsorted(ordered, expected + slack, "right"),
            strict=True,
        )
        peaks = [low + count[low:high].argmax() for low, high in ranges if high > low]
        if len(set(peaks)) == len(energies) and (score := np.log(count[peaks]).sum()) > best:
            best, found = score, ordered[peaks].tolist()
    if not found:
        raise InputError(
            f"No peaks in the amplitude spectrum match calibration.energies={list(energies)}. "
            "Give their amplitudes with calibration.peaks, or use more data."
        )
    return found


def peak_near(amplitudes: np.ndarray, centre: float, resolution: float, neighbours: Sequence[float]) -> Peak:
    """Fit the peak at about ``centre``, in a range that grows with its width but stops short of other peaks."""
    room = min(abs(centre - other) for other in [0.0, *neighbours] if other != centre) / 2
    reach = min(room, max(8 * resolution, 0.02 * centre))
    for _ in range(3):
        peak = fit_peak(amplitudes, (centre - reach, centre + reach))
        centre, reach = peak.mean, min(room, 8 * max(peak.sigma, resolution))
    # A handful of events can mimic a narrow peak on a background. None is narrower than the noise.
    return fit_peak(np.where(np.abs(amplitudes - centre) < 4.5 * max(peak.sigma, resolution), amplitudes, np.nan))
