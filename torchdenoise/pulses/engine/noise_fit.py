"""Fitting the noise model to what is left of data without their transients."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.model import PARTICLE
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.search import Search
from torchdenoise.pulses.engine.trace import unbroken
from torchdenoise.sources import evenly

# So many samples per coefficient: with the fewest, the model's errors add 3% to a variance, and with the most 0.4%.
FEWEST_PER_ORDER, MOST_PER_ORDER = 32, 256
# Even a short model is fitted to so many samples, and none reaches beyond this share of the longest piece.
FEWEST_SAMPLES, PIECE_SHARE = 2**15, 0.75
# Bands that a digital filter has emptied would raise each small error of a shape above all else. So white noise is
# added, with this share of the power that the noise has in the band of the pulses' edges.
FLOOR = 0.003
# A first shape does not show that band yet. Its floor is this share of the power in the louder part of the spectrum.
ROUGH_FLOOR, LOUDER_PART = 0.03, 0.85
# In σ: a whitened sample beyond this is no noise.
OUTLYING = 6.0
# Spoiled stretches are left out only while this share of the data is left.
LEAST_LEFT = 0.25
# A pulse whose shape is unsure by this many σ is left out for so many widths, up to this share of the data.
UNSURE, UNSURE_WIDTHS, UNSURE_SHARE = 0.5, 6, 0.5


def noise_of(values: np.ndarray, order: int, floor: np.ndarray) -> Noise:
    """Fit up to this ``order`` to ``[channel, sample]``, in which NaN is a hole."""
    spans = unbroken(values)
    lengths = spans[:, 1] - spans[:, 0]
    order = int(max(2, min(order, lengths.sum() // FEWEST_PER_ORDER, PIECE_SHARE * lengths.max(initial=0))))
    is_long = lengths > order / 2
    spans, lengths = spans[is_long], lengths[is_long]
    wanted = max(FEWEST_SAMPLES, MOST_PER_ORDER * order)
    spans = evenly(spans, int(np.ceil(wanted / lengths.mean()))) if len(spans) else spans
    pieces = [values[:, start : min(stop, start + 2 * wanted)] for start, stop in spans.tolist()]
    rng = np.random.default_rng(0)
    pieces = [piece + np.sqrt(floor)[:, None] * rng.standard_normal(piece.shape) for piece in pieces]
    return Noise.of(pieces, order, floor)


def floor_for(noise: Noise, curve: np.ndarray, is_rough: bool = False) -> np.ndarray:
    """Return each channel's white floor, for a pulse whose samples are ``[channel, sample]``."""
    size = fft.next_fast_len(max(curve.shape[-1], 2 * noise.order), real=True)
    differences = np.abs(fft.rfft([1, -1], size)[1:]) ** 2
    spectrum = 1 / (np.abs(fft.rfft(noise.filter, size)[:, 1:]) ** 2 * differences)
    if is_rough:
        return np.asarray(ROUGH_FLOOR * np.quantile(spectrum, LOUDER_PART, axis=1))
    weights = (np.abs(fft.rfft(np.diff(curve), size)[:, 1:]) ** 2).sum(0)
    # A mean of logarithms, which a loud line does not sway.
    return np.asarray(FLOOR * np.exp(np.log(spectrum) @ weights / weights.sum()))


def left_by(search: Search, drawn: bool) -> np.ndarray:
    """Return a fit's samples without its transients, and with holes where they are loud or poorly fitted."""
    fit, model = search.fit, search.model
    events, samples = Events(model, fit.rows), np.arange(fit.values.shape[-1])
    values = fit.values - events.signal(0, len(samples), drawn)
    cells = samples[:: model.width]
    is_loud = np.repeat(search.level.at(cells) > search.level.usual, model.width)[: len(samples)]
    is_spoiled = (fit.residual**2).max(0) > OUTLYING**2 * search.level.variance
    # A model that sees what is left of pulses learns to null their decay, and then hides their tails.
    is_leaving = events.rows["excess"] > OUTLYING * np.sqrt(2 * model.core) * events.rows["variance"]
    for time, excess in events.rows[["time", "excess"]][is_leaving].tolist():
        is_spoiled[int(time) : int(time + model.width * np.log(excess) / 2)] = True
    # In noise that has learned them already, they do not show. But the shape's error says which pulses leave some.
    is_unsure, span = np.zeros(len(samples), dtype=bool), UNSURE_WIDTHS * model.width
    largest = np.argsort(-np.abs(events.size))[: int(UNSURE_SHARE * fit.is_seen.sum() / span)]
    for time in events.onsets[largest[np.abs(events.size[largest]) * model.shapes[PARTICLE].error > UNSURE]].tolist():
        is_unsure[int(time) : int(time) + span] = True
    for holes in (is_loud, ndimage.maximum_filter1d(is_spoiled, 2 * model.grid.lead), is_unsure):
        if (np.isfinite(values[0]) & ~holes).sum() > LEAST_LEFT * fit.is_seen.sum():
            values[:, holes] = np.nan
    return values
