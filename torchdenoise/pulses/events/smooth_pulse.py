"""Telling the pulse in an average of events from the noise that is left in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.engine.noise_model import finite_pieces
from torchdenoise.pulses.model.fit_quality import CHI2_MARGIN
from torchdenoise.pulses.model.shape import KNOT_GROWTH, SPLINE_PRICE, lead_in, splines
from torchdenoise.pulses.model.template import Landmarks, pulse_shape
from torchdenoise.sources import Sliceable, Span, as_floats

# The spacings of the knots that are tried, in units of the pulse fitter's.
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
    first = max(0, marks.onset - 2 * lead_in(marks))
    # The splines go on past the event's end, where a pulse need not have come back to zero.
    curves = splines(4 * of.length - first, marks.onset - first, spacing * KNOT_GROWTH)[:, : of.length - first]
    curves = np.pad(curves[curves.any(1)], ((0, 0), (first, 0)))
    weighted = of.inverse.times(curves)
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


def sampled_pieces(stream: Sliceable, segments: Sequence[Span], length: int) -> list[np.ndarray]:
    """Return those data of a stream, split at any missing sample."""
    return finite_pieces([as_floats(stream[start:stop]) for start, stop in first_spans(segments, length)])


def shape_in_noise(events: np.ndarray, noise: Sequence[np.ndarray], fs: float) -> np.ndarray | None:
    """Return the pulse that begins at the trigger of these events, with a peak of 1 or −1. None if none shows."""
    events, length = events[np.isfinite(events).all(1)], events.shape[1]
    if not any(len(piece) >= length for piece in noise):
        return None
    # Only its onset matters, which places the knots.
    nominal = pulse_shape(1.0, float(length), length / 200, length / 20)
    fit = measured_shape(events.mean(0), ExactFilter.of(nominal, noise, fs), len(events))
    return np.asarray(fit.shape / np.abs(fit.shape).max()) if fit.is_significant else None
