"""Telling the pulse in an average of events from the noise that is left in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.engine.reshaping import b_splines
from torchdenoise.pulses.exact_filter import ExactFilter
from torchdenoise.pulses.template import Landmarks
from torchdenoise.sources import Span, to_tensor

# In σ of a χ²: a fit that explains more is no chance.
CHI2_MARGIN = 6.0
# In χ²: about the log of a shape's number of samples, as in the Bayesian information criterion.
SPLINE_PRICE = 6.0
# Knots are a sample apart at the onset, and this share of the time from it further out.
KNOT_GROWTH = 0.14
# The spacings of the knots that are tried, in units of that.
KNOT_SPACINGS = (4, 2, 1, 0.5, 0.25)
# Combinations of splines that the noise hides by more than this factor in power are left out of a fit.
LEAST_EIGENVALUE = 1e-11
# This many events' lengths of data are enough to weight such a fit.
NOISE_LENGTHS = 64


@dataclass(frozen=True)
class SplineFit:
    """The smooth part of an average pulse, the χ² that it explains, and its number of parameters."""

    shape: np.ndarray
    chi2: float
    parameters: int

    @property
    def is_significant(self) -> bool:
        return bool(self.chi2 > self.parameters + CHI2_MARGIN * np.sqrt(2 * self.parameters))


def shows_in_one_event(average: np.ndarray, of: ExactFilter, amplitudes: np.ndarray) -> bool:
    """Whether the smooth part of an average over events of these ``amplitudes`` is larger than one event's noise.

    Less than that may be noise however many events there are, since noise that a pulser is locked to does not average.
    """
    return smooth_part(average, of, float(np.mean(amplitudes**2))).is_significant


def smooth_part(average: np.ndarray, of: ExactFilter, weight: float, spacing: float = 1.0) -> SplineFit:
    """Fit splines to an average pulse in the metric of its noise, which is one event's over the root of ``weight``.

    The metric ignores a steady line, so a line that a pulser is locked to does not become part of the shape.
    """
    marks = Landmarks.of(of.template)
    first = max(0, marks.onset - 2 * (8 + marks.rise))
    # The splines go on past the event's end, where a pulse need not have come back to zero.
    growth = spacing * KNOT_GROWTH
    curves = b_splines(np.arcsinh(growth * (np.arange(first, 4 * of.length) - marks.onset)) / growth)
    curves = curves[:, : of.length - first]
    curves = np.pad(curves[curves.any(1)], ((0, 0), (first, 0)))
    weighted = of.inverse.times(to_tensor(curves)).numpy()
    projections = weighted @ average
    coefficients, _, rank, _ = np.linalg.lstsq(weighted @ curves.T, projections, rcond=LEAST_EIGENVALUE)
    return SplineFit(coefficients @ curves, weight * float(coefficients @ projections), int(rank))


def measured_shape(average: np.ndarray, of: ExactFilter, weight: float) -> SplineFit:
    """Return the fit with as few splines as the average calls for."""
    fits = [smooth_part(average, of, weight, spacing) for spacing in KNOT_SPACINGS]
    return max(fits, key=lambda fit: fit.chi2 - SPLINE_PRICE * fit.parameters)


def first_spans(segments: Sequence[Span], length: int) -> list[Span]:
    """Return enough data from the start to model the noise in events of this length."""
    spans, wanted = [], NOISE_LENGTHS * length
    for start, stop in segments:
        if wanted >= length and stop - start >= length:
            spans.append((start, min(stop, start + wanted)))
            wanted -= stop - start
    return spans
