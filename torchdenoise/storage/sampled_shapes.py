"""Migrating pulse shapes that were stored sample by sample to the engine's model.

Recipes of version 1 hold them, and so do filters and stream state of versions 2 and 3. There, a pulse
of amplitude ``a`` was ``a · (mean + Σ trendᵢ · (a / largest)ⁱ + Σ zᵢ · variationᵢ)``.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.pulses.engine.building import edge, grid_for, plain, tapered, thinned, with_variations
from torchdenoise.pulses.engine.model import STEP, Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.shape import SIZED, Grid, Marks, Shape
from torchdenoise.storage.archive import Arrays, inside

# From a pulse's samples and the one at which it begins, its amplitude and the samples by which it is late.
Measure = Callable[[np.ndarray, int], tuple[float, float]]
# The law of a shape's change with size is fitted at this many sizes.
SIZES = 9
# Between its samples a stored shape is known to about this share.
BETWEEN_SAMPLES = 0.003


def of_one_family(arrays: Arrays) -> Model:
    """Return the model of a filter's or a stream's pulses, whose noise was stored as whitening filters."""
    filters = inside(arrays, "whitening")
    # Those include the first difference, which a running sum undoes.
    taps = np.cumsum(filters[str(len(filters) - 1)])[:-1]
    if not (np.isfinite(taps).all() and taps[0] > 0):
        raise ValueError("a pulse shape in it is not finite")
    # This is Levinson's recursion, backwards.
    reflection, shorter = np.zeros(max(2, len(taps) - 1)), taps / taps[0]
    for order in range(len(taps) - 1, 0, -1):
        reflection[order - 1] = last = shorter[order]
        shorter = (shorter[:order] - last * shorter[order:0:-1]) / (1 - last**2)
    noise = Noise(reflection[None], taps[:1] ** -2, np.zeros(1))
    return thinned(migrated([arrays], noise, [lambda pulse, begins: (1.0, 0.0)]))


def migrated(families: Sequence[Arrays], noise: Noise, measures: Sequence[Measure]) -> Model:
    """Return the model of these families, the particles' first. Each keeps the amplitudes and times of its measure."""
    settings = [json.loads(str(own["settings"])) for own in families]
    if not all(np.isfinite(own[name]).all() for own in families for name in ("mean", "trend", "variations")):
        raise ValueError("a pulse shape in it is not finite")
    first = Marks.of(families[0]["mean"], np.arange(len(families[0]["mean"])))
    grid = grid_for(first, max(len(own["mean"]) for own in families))

    def on_grid(rows: np.ndarray, own: dict) -> np.ndarray:
        return tapered(Grid(own["marks"][0], rows.shape[-1], 1).at(rows[:, None], grid.times + own["delay"]))

    shapes = []
    for arrays, own, measure in zip(families, settings, measures, strict=True):
        shares = np.linspace(own["smallest_share"], 1, SIZES)
        pulses = arrays["mean"] + np.vander(shares, len(arrays["trend"]), increasing=True) @ arrays["trend"]
        units, delays = np.transpose([measure(pulse, own["marks"][0]) for pulse in pulses])
        own["delay"] = np.median(delays)
        shape = Shape(plain(on_grid(pulses / units[:, None], own)[-1]), error=BETWEEN_SAMPLES)
        if len(arrays["trend"]) > 1 and np.isfinite(own["largest"]) and np.ptp(shares) > 0:
            shape = replace(shape, top=abs(own["largest"] * units[-1]), bottom=min(0.7, own["smallest_share"]))
            law = np.linalg.lstsq(shape.sized(shares * own["largest"] * units), pulses / units[:, None], rcond=1e-4)[0]
            growth = np.linalg.norm(law[1]) / np.linalg.norm(law[0]) / 3
            shape = replace(shape, curves=on_grid(law, own), growth=float(growth))
        shapes.append(replace(shape, misfit=own["tolerance"][0]))
    shapes.insert(STEP, Shape(plain(edge(grid, first.rise, 1))))
    model = with_variations(Model(grid, tuple(shapes), noise, threshold=settings[0]["threshold"]))

    shapes = list(model.shapes)
    for index, arrays, own in zip([0, *range(STEP + 1, len(shapes))], families, settings, strict=True):
        varied = on_grid(arrays["variations"], own) * np.abs(shapes[index].typical).max()
        white = model.whitened(grid.differences(np.concatenate([shapes[index].curves[SIZED:], varied]))[:, 1])[:, 0]
        directions, stored = np.split(white, [len(shapes[index].curves) - SIZED])
        deviations = stored @ directions.T / (directions**2).sum(1)
        shapes[index] = replace(shapes[index], scatter=deviations.T @ deviations)
    return replace(model, shapes=tuple(shapes))
