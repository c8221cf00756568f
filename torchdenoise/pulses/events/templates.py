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
from torchdenoise.pulses.events.smooth_pulse import SplineFit, measured_shape, shows_in_one_event
from torchdenoise.pulses.events.streams import Streams
from torchdenoise.pulses.model.template import Landmarks, baseline

# With fewer pulses, one odd event would decide the average.
LEAST_AVERAGED = 3
# A given template is reported if it costs the measured pulses more than this share of their signal-to-noise ratio.
MISMATCH = 0.03
# In σ of an amplitude from all pulses together. The highest sample of their average is several times noisier.
PEAK_SIGMAS = 10.0


@dataclass(frozen=True)
class Templates:
    """The ``shapes`` by method. A measured one holds the noise of one event times ``noise_factor``."""

    shapes: dict[str, np.ndarray]
    noise_factor: float = 0.0
    notes: list[str] = field(default_factory=list)


def templates_of(
    streams: Streams,
    filters: Mapping[str, ExactFilter],
    averages: Mapping[str, Average],
    weights: Weights,
    rebuild: bool,
    is_given: bool,
) -> Templates:
    """Return each method's template. The ``filters`` have the given or learned one, which ``rebuild`` replaces.

    A template that ``is_given`` sets the unit of the amplitudes. Otherwise they are the pulses' heights.
    """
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
        if not shows_in_one_event(difference, filters[name], weights.amplitudes):
            return None
        return measured_shape(averages[name].aligned, filters[name], weight).shape

    own = streams.by_method(own_shape, "Comparing pulse shapes")
    shapes = {name: cleanest.shape if shape is None else shape for name, shape in own.items()}
    if not rebuild:
        # A given template describes the raw pulses, and sets the unit.
        unit = filters["raw"].amplitude(shapes["raw"])
        is_like_raw = {name: name == "raw" or own[name] is None and own["raw"] is None for name in own}
        shapes = {name: given["raw"] if is_like_raw[name] else shape / unit for name, shape in shapes.items()}
    elif not is_given:
        height = _height_of(shapes["raw"], filters[reference].resolution / np.sqrt(weight))
        shapes = {name: shape / height for name, shape in shapes.items()}
    shapes |= {name: distortion(shapes["raw"]) for name, distortion in streams.distortions.items()}
    notes = []
    if not rebuild and own["raw"] is None and (loss := _mismatch_loss(cleanest, filters[reference], weights)):
        # Aligning the events spreads a loud line over the average, so the events as cut must show the loss too.
        as_cut = measured_shape(averages[reference].as_cut, filters[reference], weight)
        notes = [_mismatch_note(loss)] if _mismatch_loss(as_cut, filters[reference], weights) else []
    return Templates(shapes, weight**-0.5, notes)


def _height_of(shape: np.ndarray, noise: float) -> float:
    """Return the height of an average pulse between its samples, or 1 if it differs from that only by its ``noise``.

    The learned shape, whose unit it has, is blurred over a sample and so reads sharp pulses a little high.
    """
    before, top, after = np.abs(shape - baseline(shape))[(Landmarks.of(shape).peak + np.arange(-1, 2)) % len(shape)]
    is_peak = top >= max(before, after) and before + after < 2 * top
    height = top + (after - before) ** 2 / (8 * (2 * top - before - after)) if is_peak else 1.0
    return float(height) if PEAK_SIGMAS * noise < abs(height - 1) < MISMATCH else 1.0


def _mismatch_loss(measured: SplineFit, of: ExactFilter, weights: Weights) -> float:
    """Return the share of the measured pulses' signal-to-noise ratio that a filter loses, or 0 if it hardly matters."""
    found_chi2 = weights.total * of.amplitude(measured.shape) ** 2 * of.information
    # As in ``shows_in_one_event``, what is missed of each event must exceed what a locked line could leave there.
    missed_per_event = (measured.chi2 - found_chi2) / len(weights.rows)
    is_clear = SplineFit(measured.shape, missed_per_event, measured.parameters).is_significant
    loss = 1 - float(np.sqrt(found_chi2 / measured.chi2))
    return loss if is_clear and loss > MISMATCH else 0.0


def _mismatch_note(loss: float) -> str:
    return (
        f"The given template is not the shape of the measured pulses, which lose {loss:.0%} of their signal-to-noise "
        "ratio through it. The quoted resolution holds for pulses of the template's shape. To measure with the "
        "pulses' own shape, set template.rebuild=true."
    )
