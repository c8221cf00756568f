"""The pulse shape with which each method is measured.

All methods share one shape, so that none gains or loses by the noise in its own average pulse. A method gets a shape
of its own only where its average pulse clearly differs.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from torchdenoise.pulses.events.exact_filter import ExactFilter
from torchdenoise.pulses.events.measurement import Average, Weights
from torchdenoise.pulses.events.streams import Streams
from torchdenoise.pulses.model.search import CHI2_MARGIN
from torchdenoise.pulses.model.shape import KNOT_GROWTH, SPLINE_PRICE, lead_in, splines
from torchdenoise.pulses.model.template import Landmarks
from torchdenoise.threads import by_name

# With fewer pulses, one odd event would decide the average.
LEAST_AVERAGED = 3
# The spacings of the knots that are tried, in units of the pulse fitter's.
KNOT_SPACINGS = (4, 2, 1, 0.5, 0.25)
# Combinations of splines that the noise hides by more than this factor in power are left out of a fit.
HIDDEN = 1e-11
# A given template is reported if it costs the measured pulses more than this share of their signal-to-noise ratio.
MISMATCH = 0.03


@dataclass(frozen=True)
class Templates:
    """The ``shapes`` by method. A measured one holds the noise of one event times ``noise_share``."""

    shapes: dict[str, np.ndarray]
    noise_share: float = 0.0
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SplineFit:
    """The smooth part of an average pulse, the χ² that it explains, and its number of parameters."""

    shape: np.ndarray
    chi2: float
    parameters: int

    @property
    def is_significant(self) -> bool:
        return bool(self.chi2 > self.parameters + CHI2_MARGIN * np.sqrt(2 * self.parameters))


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
    coefficients, _, rank, _ = np.linalg.lstsq(weighted @ curves.T, projections, rcond=HIDDEN)
    return SplineFit(coefficients @ curves, weight * float(coefficients @ projections), int(rank))


def measured_shape(average: np.ndarray, of: ExactFilter, weight: float) -> SplineFit:
    """Return the fit with as few splines as the average calls for."""
    fits = [smooth_part(average, of, weight, spacing) for spacing in KNOT_SPACINGS]
    return max(fits, key=lambda fit: fit.chi2 - SPLINE_PRICE * fit.parameters)


def templates_of(
    streams: Streams,
    filters: Mapping[str, ExactFilter],
    averages: Mapping[str, Average],
    weights: Weights,
    rebuild: bool,
) -> Templates:
    """Return each method's template. The ``filters`` have the given or learned one, which ``rebuild`` replaces."""
    given = {name: of.template for name, of in filters.items()}
    if len(weights.rows) < LEAST_AVERAGED:
        return Templates(given)
    reference, weight = streams.reference, weights.total
    cleanest = measured_shape(averages[reference].aligned, filters[reference], weight)
    if not cleanest.is_significant:
        return Templates(given)

    def own_shape(name: str) -> np.ndarray | None:
        """Return the method's own shape if it is not the reference's. The notch's is known, and is not measured."""
        if name == reference or name in streams.distortions:
            return None
        difference = averages[name].as_cut - averages[reference].as_cut
        if not smooth_part(difference, filters[name], weight).is_significant:
            return None
        return measured_shape(averages[name].aligned, filters[name], weight).shape

    own = by_name(own_shape, filters, "Comparing pulse shapes")
    shapes = {name: cleanest.shape if shape is None else shape for name, shape in own.items()}
    if not rebuild:
        # A given template describes the raw pulses, and sets the unit.
        raw, unit = shapes["raw"], filters["raw"].amplitude(shapes["raw"])
        shapes = {name: given["raw"] if shape is raw else shape / unit for name, shape in shapes.items()}
    shapes |= {name: distortion(shapes["raw"]) for name, distortion in streams.distortions.items()}
    notes = [] if rebuild or own["raw"] is not None else _mismatch_notes(cleanest, filters[reference], weight)
    return Templates(shapes, weight**-0.5, notes)


def _mismatch_notes(measured: SplineFit, of: ExactFilter, weight: float) -> list[str]:
    """A filter for the wrong shape finds less of a real pulse than its resolution promises."""
    matched = weight * (of.amplitude(measured.shape) ** 2 * float(of.inverse.times(of.template) @ of.template))
    missed = SplineFit(measured.shape, measured.chi2 - matched, measured.parameters)
    loss = 1 - np.sqrt(matched / measured.chi2)
    if not missed.is_significant or loss <= MISMATCH:
        return []
    return [
        f"The given template is not the shape of the measured pulses, which lose {loss:.0%} of their signal-to-noise "
        "ratio through it. The quoted resolution holds for pulses of the template's shape. To measure with the "
        "pulses' own shape, set template.rebuild=true."
    ]
