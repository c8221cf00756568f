"""A detector's pulse shape with the ways in which it varies, and the same as a basis in the noise's metric."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from torchdenoise.pulses.template import Landmarks, baseline
from torchdenoise.spectral.robust import sigma_about_zero
from torchdenoise.spectral.whitening import Whitener

MAX_COMPONENTS = 10
# Even a pulse far larger than any seen so far is in the noise after this many decay times.
MIN_DECAYS = 10
# Before any data say otherwise, rise and decay are taken to vary by about this share.
STRETCH = 0.1
# The shift that one linear step can follow changes a pulse by this share.
SHIFT_SPREAD = 0.3
# A variation is kept if all the pulses seen show it with this many σ.
SIGNIFICANT = 5.0
# The trend with size is trusted to this share of itself.
TREND_DOUBT = 0.05
# Knots are a sample apart at the onset, and this share of the time from it further out.
KNOT_GROWTH = 0.14
# In χ²: about the log of a shape's number of samples, as in the Bayesian information criterion.
SPLINE_PRICE = 6.0
# The splines miss an edge by this share of the peak, and by this many times the noise in the shape.
LATE_EDGE, LATE_EDGE_SIGMAS = 0.1, 8.0


def splines(length: int, onset: int, growth: float = KNOT_GROWTH) -> np.ndarray:
    """Cubic B-splines, ``[spline, length]``, in order of time. They vanish at both ends."""
    position = 1.1 * np.arcsinh(growth * (np.arange(length) - onset)) / growth
    distance = np.abs(position - np.arange(np.ceil(position[0]) + 1, np.floor(position[-1]))[:, None])
    outer, inner = (2 - distance).clip(0), (1 - distance).clip(0)
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


def usual_variations(mean: np.ndarray) -> np.ndarray:
    """What a slower decay, a slower rise and a blurred onset do to a shape, each with its second order."""
    marks, slope = Landmarks.of(mean, level=0.0), np.gradient(mean)
    time = (np.arange(len(mean)) - marks.onset).clip(0)
    late, early = STRETCH * time / marks.decay, time * np.exp(-time / marks.rise)
    rising = STRETCH * early * slope
    blurred = np.gradient(slope) / 8
    return np.stack([late * mean, late**2 / 2 * mean, rising, STRETCH * early * np.gradient(rising), blurred])


@dataclass(frozen=True)
class PulseShape:
    """A pulse of amplitude ``a`` is ``a·(mean + Σ trendᵢ·(a/largest)ⁱ + Σ zᵢ·variationᵢ)``, each ``z`` of order one.

    Attributes:
        mean: It starts and ends at zero, and its peak is 1 or -1.
        largest: The amplitude up to which the trend was measured, from ``smallest_share`` of it.
        exposure: The root of the summed squares of the amplitudes seen, which sets how fine a variation is real.
    """

    mean: np.ndarray
    variations: np.ndarray
    trend: np.ndarray
    marks: Landmarks
    largest: float = np.inf
    exposure: float = np.inf
    smallest_share: float = 0.0

    @classmethod
    def of(cls, template: np.ndarray) -> PulseShape:
        """From one pulse, whose tail is continued where it was cut off."""
        marks, mean = Landmarks.of(template), template - baseline(template)
        mean = mean / abs(mean[marks.peak])
        floor = max(1e-5, 6 * float(mean[: marks.onset // 2 + 1].std()))
        mean = mean[: max(marks.peak + MIN_DECAYS * marks.decay, *np.flatnonzero(np.abs(mean) > floor)[-1:] + 1, 0)]
        missing = max(marks.decay, marks.peak + MIN_DECAYS * marks.decay - len(mean))
        late = max(1, (len(mean) - marks.peak) // 16)
        # The last sample alone may be noise, but a mean would put a step into a clean tail.
        is_smooth = np.ptp(np.sign(np.diff(mean[-late - 2 :]))) == 0
        end = mean[-1] if is_smooth else mean[-late:].mean()
        mean = np.concatenate([mean, end * np.exp(-np.arange(1, missing + 1) / marks.decay)])
        mean = cropped(mean, marks.onset - lead_in(marks), len(mean))
        return cls(mean, usual_variations(mean), np.zeros((0, len(mean))), Landmarks.of(mean, level=0.0))

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> PulseShape:
        """With a linear function of ``[..., samples]`` applied to every row."""
        return replace(self, mean=function(self.mean), variations=function(self.variations), trend=function(self.trend))

    @property
    def plain(self) -> PulseShape:
        return replace(self, variations=self.variations[:0], trend=self.trend[:0])

    @property
    def sign(self) -> int:
        return int(np.sign(self.mean[self.marks.peak]))

    def template(self, length: int, onset: int) -> np.ndarray:
        first = self.marks.onset - onset
        return cropped(self.mean, first, first + length)


def aligned(shapes: Sequence[PulseShape]) -> list[PulseShape]:
    """Return the shapes padded with zeros, so that all have their onset at one sample and the same length."""
    lead = max(shape.marks.onset for shape in shapes)
    after = max(len(shape.mean) - shape.marks.onset for shape in shapes)

    def padded(shape: PulseShape) -> PulseShape:
        marks, delay = shape.marks, lead - shape.marks.onset
        moved = shape.mapped(lambda rows: cropped(rows, -delay, marks.onset + after))
        return replace(moved, marks=Landmarks(lead, marks.peak + delay, marks.decay))

    return [padded(shape) for shape in shapes]


def has_late_edge(shape: PulseShape) -> bool:
    """Whether the shape has a sharp edge far from its onset, where the splines' knots are too far apart for it."""
    curves = splines(len(shape.mean), shape.marks.onset)
    missed = shape.mean - np.linalg.lstsq(curves @ curves.T, curves @ shape.mean, rcond=None)[0] @ curves
    late = np.abs(missed[shape.marks.peak :])
    return bool(late.max() > max(LATE_EDGE, LATE_EDGE_SIGMAS * sigma_about_zero(late[: 2 * shape.marks.decay])))


def lead_in(marks: Landmarks) -> int:
    """Samples before the onset that a shape covers, for a rise that starts softly."""
    return 8 + marks.rise


def cropped(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    """``rows[..., start:stop]``, with zeros outside."""
    out = np.zeros((*rows.shape[:-1], stop - start))
    low, high = max(start, 0), min(stop, rows.shape[-1])
    if low < high:
        out[..., low - start : high - start] = rows[..., low:high]
    return out


class Basis:
    """The mean, its slope and its main variations, orthonormal after whitening. Coefficients are then in σ.

    Attributes:
        components: ``[component, samples]`` in the data's units, and ``whitened`` the same after whitening.
        trend, spreads: Each component's coefficient over the first one's: as a polynomial in size, and its scatter.
        resolution: The amplitude of a pulse of one σ.
        shift_unit: Samples of delay per unit of the second coefficient over the first.
    """

    def __init__(self, shape: PulseShape, whitener: Whitener) -> None:
        self.shape, self.whitener, self.marks = shape, whitener, shape.marks
        rows = np.vstack([shape.mean, -np.gradient(shape.mean), shape.variations, shape.trend])
        whitened = whitener.in_full(rows)
        gram = whitened @ whitened.T
        leading = np.linalg.inv(np.linalg.cholesky(gram[:2, :2])) @ np.eye(2, len(rows))
        self.resolution, self.shift_unit = float(leading[0, 0]), float(leading[1, 1] / leading[0, 0])
        others = (np.eye(len(rows)) - gram @ leading.T @ leading)[2:]
        random, trend = others[: len(shape.variations)], others[len(shape.variations) :]
        along_trend = (
            np.vander(np.linspace(shape.smallest_share, 1, 8), len(trend), increasing=True) @ trend / np.sqrt(8)
        )
        extra = _principal(np.vstack([random, along_trend]), gram, min(shape.exposure, 1e6 * self.resolution))
        # Turned so that their scatters are independent.
        scatter = np.vstack([random, TREND_DOUBT * along_trend]) @ gram @ extra.T * self.resolution
        powers, turn = np.linalg.eigh(scatter.T @ scatter)
        mixing = np.vstack([leading, turn.T[::-1] @ extra])
        self.components, self.whitened = mixing @ rows, mixing @ whitened
        self.trend = trend @ gram @ mixing.T * self.resolution
        self.spreads = np.r_[np.inf, max(SHIFT_SPREAD, 0.5 / self.shift_unit), np.sqrt(powers[::-1].clip(1e-14))]

    def expected(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For pulses of about these sizes: each coefficient over the first, and its scatter in σ."""
        energy = sizes * self.resolution / self.shape.largest
        ratios = np.vander(energy.clip(self.shape.smallest_share, 1), len(self.trend), increasing=True) @ self.trend
        # Past the sizes seen, the trend may go on or not.
        beyond = (energy - 1).clip(0, 3)[:, None] * np.linalg.norm(self.trend[1:2], axis=0)
        return ratios, np.abs(sizes).clip(1)[:, None] * np.hypot(self.spreads, beyond)

    def noiseless_peak(self) -> float:
        """The mean's highest sample is partly noise. This is the peak of as few splines as its data call for."""
        mean, signal = self.shape.mean, self.whitener.in_full(self.shape.mean)
        scored = [(SPLINE_PRICE * len(splines(len(mean), self.marks.onset)), 1.0)]
        for growth in KNOT_GROWTH * np.array([2, 3, 4, 6]):
            curves = splines(len(mean), self.marks.onset, growth)
            whitened = self.whitener.in_full(curves)
            fitted = np.linalg.lstsq(whitened @ whitened.T, whitened @ signal, rcond=None)[0]
            chi2 = (self.shape.exposure * np.linalg.norm(signal - fitted @ whitened)) ** 2
            scored.append((chi2 + SPLINE_PRICE * len(curves), np.abs(fitted @ curves).max()))
        return float(min(scored)[1])

    @property
    def reach(self) -> int:
        """Pulses this far apart do not affect each other's fit."""
        return int(self.whitened.shape[-1])

    @cached_property
    def overlaps(self) -> np.ndarray:
        """``[lag, earlier, later]``: the inner products of two pulses' components. The last lag holds zeros."""
        size = fft.next_fast_len(2 * self.reach, real=True)
        spectra = fft.rfft(self.whitened, size)
        table = np.zeros((self.reach + 1, len(spectra), len(spectra)))
        for row, spectrum in enumerate(spectra):
            both_ways = fft.irfft(spectrum * spectra[row:].conj(), size)
            table[:-1, row, row:] = both_ways[:, : self.reach].T
            table[1:-1, row:, row] = both_ways[:, : -self.reach : -1].T
            table[0, row:, row] = both_ways[:, 0]
        return table

    @cached_property
    def side_lobes(self) -> np.ndarray:
        """An upper bound on the filtered pulse at each distance from its peak."""
        return np.maximum.accumulate(np.abs(self.overlaps[::-1, 0, 0]))[::-1]

    @cached_property
    def core(self) -> tuple[slice, np.ndarray]:
        """The part of a pulse on which its fit is judged, and orthonormal smooth curves over that part."""
        marks = self.marks
        stop = min(self.reach, marks.peak + max(8, 2 * marks.decay))
        curves = splines(stop, marks.onset, 1.5 * KNOT_GROWTH)
        powers, directions = np.linalg.eigh(curves @ curves.T)
        real = powers > 1e-6
        return slice(0, stop), (directions[:, real] / np.sqrt(powers[real])).T @ curves


def _principal(rows: np.ndarray, gram: np.ndarray, exposure: float) -> np.ndarray:
    """Orthonormal combinations that span what is significant in ``rows``, under the inner products ``gram``."""
    powers, directions = np.linalg.eigh(rows @ gram @ rows.T)
    sizes, directions = np.sqrt(powers[::-1].clip(0)), directions.T[::-1]
    count = min(int((sizes * exposure > SIGNIFICANT).sum()), MAX_COMPONENTS - 2)
    return np.asarray(directions[:count] @ rows / sizes[:count, None])
