"""Making a model of curves: its grid, the unit of its shapes, and the ways in which they vary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.shape import SIZED, TYPICAL, VARIATIONS, Grid, Marks, Shape

# A rise spans at least this many points of the grid, and a sample at most so many.
RISE_POINTS, MOST_PHASES = 24, 16
# In pulse widths: the least and the most that a shape spans.
SHORTEST, LONGEST = 10, 128
WIDTHS_PER_E = 3.2
# The variations stretch a pulse by this share.
STRETCH = 0.15


def grid_for(marks: Marks, length: float) -> Grid:
    lead = int(2 * marks.rise) + 4
    phases = 2 ** np.ceil(np.log2(RISE_POINTS / max(marks.rise, 1)))
    return Grid(lead, lead + int(length), int(np.clip(phases, 1, MOST_PHASES)))


def needed_length(model: Model, largest: float) -> float:
    """Return the samples that a particle of this amplitude takes to sink into the noise, from how its tail decays."""
    grid, width, curve = model.grid, model.marks.width, model.shapes[PARTICLE].typical
    size = max(np.e, largest / model.resolution)
    # Most detectors have a slow tail, which a first shape does not show yet.
    least = max(SHORTEST, WIDTHS_PER_E * np.log(size)) * width
    tail = np.arange(2 * width, (grid.length - grid.lead) / 2, width / 2)
    envelope = np.maximum.accumulate(np.abs(grid.at(curve[0], tail))[::-1])[::-1]
    if len(tail) < 3 or envelope[-1] * size < 3:
        return float(least)
    middle = len(tail) // 2
    decay = (tail[-1] - tail[middle]) / np.log(envelope[middle] / envelope[-1]).clip(0.3)
    return float(np.clip(tail[-1] + 1.2 * decay * np.log(envelope[-1] * size), least, LONGEST * width))


def plain(curve: np.ndarray) -> np.ndarray:
    """Return the curves of a shape that has only this mean, ``[channel, time]``."""
    return np.pad(curve[None], ((0, SIZED - 1), (0, 0), (0, 0)))


def edge(grid: Grid, rise: float, channels: int) -> np.ndarray:
    """Return a first shape for steps, which pass the same electronics as pulses but no slow sensor."""
    return np.repeat(-np.expm1(-((grid.times[None].clip(0) / max(1, rise / 4)) ** 2)), channels, 0)


def completed(model: Model, shapes: Sequence[Shape]) -> Model:
    """Return the model with these shapes, of which only the mean and the trends are read.

    Each gets a height of 1, trends that leave its amplitude and its time alone, and its variations.
    """
    model = replace(model, shapes=tuple(shapes))
    return replace(model, shapes=tuple(_completed(model, index) for index in range(len(shapes))))


def _completed(model: Model, index: int) -> Shape:
    shape, grid = model.shapes[index], model.grid
    typical, trends = shape.typical, shape.curves[1:SIZED]
    height = 1.0 if index == STEP else np.abs(typical[0]).max()
    slope = np.gradient(typical, axis=-1)
    curves = np.concatenate([[typical, slope], _variations(model, typical, index == STEP), trends]) / height
    white = model.whitened(grid.differences(curves)[:, 1 : -2 : max(1, grid.phases // 4)]).reshape(len(curves), -1)
    # Gram and Schmidt's method, through a QR decomposition. A step's variations are not all there.
    white[2 : 2 + VARIATIONS, :VARIATIONS] += 1e-9 * np.abs(white[0]).max() * np.eye(VARIATIONS)
    triangle = np.linalg.qr(white.T, "r")
    leading = 2 + VARIATIONS
    mixing = np.linalg.inv(triangle[:leading, :leading]).T * np.sign(np.diag(triangle))[:leading, None]
    variations = np.tensordot(mixing[2:] * abs(triangle[0, 0]), curves[:leading], 1)
    trends = curves[leading:] - np.tensordot(np.linalg.solve(triangle[:2, :2], triangle[:2, leading:]).T, curves[:2], 1)
    mean = curves[0] - np.tensordot(TYPICAL[1:], trends, 1)
    return replace(shape, curves=np.concatenate([mean[None], trends, variations]), top=shape.top * height)


def _variations(model: Model, curve: np.ndarray, is_step: bool) -> np.ndarray:
    """Return what a slower rise, a slower decay, a blurred edge, a compressed peak and a slower tail change."""
    grid, since = model.grid, model.grid.times.clip(0)
    marks = model.marks if is_step else Marks.of(curve[0], grid.times)
    rise = max(marks.rise, 0.5)

    def moved(by: np.ndarray | float) -> np.ndarray:
        return np.array([np.interp(grid.times + by, grid.times, own) for own in curve])

    early = STRETCH * since * np.exp(-since / (2 * rise))
    late = STRETCH * since * (1 - since / since[-1])
    blurred = moved(rise / 3) + moved(-rise / 3) - 2 * curve
    if is_step:
        return np.stack([moved(-early) - moved(early), blurred, *[0 * curve] * (VARIATIONS - 2)])
    tail = curve * -np.expm1(-((since / (3 * marks.width)) ** 2))
    return np.stack([moved(-early) - moved(early), moved(-late) - moved(late), blurred, curve * np.abs(curve), tail])


def regridded(model: Model, length: float) -> tuple[Model, np.ndarray]:
    """Return the model on the grid that its particles ask for, and by how much each shape's onset has moved."""
    old, marks = model.grid, model.marks
    delays = np.array([Marks.of(shape.typical[0], old.times).onset for shape in model.shapes])
    # Each move blurs a sharp onset a little.
    delays[np.abs(delays) < max(marks.rise, 1) / 8] = 0
    grid = grid_for(marks, length)
    if abs(grid.lead / old.lead - 1) < 0.25 and abs(grid.length / old.length - 1) < 0.25 and grid.phases <= old.phases:
        grid = old
    shapes = []
    for index, (shape, delay) in enumerate(zip(model.shapes, delays, strict=True)):
        curves = old.at(shape.curves[:SIZED], grid.times + delay)
        shapes.append(replace(shape, curves=curves if index == STEP else tapered(curves)))
    return replace(model, grid=grid, shapes=tuple(shapes)), delays


def tapered(curves: np.ndarray) -> np.ndarray:
    """Return curves that end at zero, so that a pulse leaves no step behind."""
    ramp = np.linspace(-1, 1, curves.shape[-1]).clip(0)
    return np.asarray(curves - curves[..., -1:] * ramp**2 * (3 - 2 * ramp))
