"""Making a model of curves: its grid, the unit of its shapes, and the ways in which they vary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchdenoise.pulses.engine.model import PARTICLE, STEP, Model
from torchdenoise.pulses.engine.shape import SIZED, TYPICAL, VARIATIONS, Grid, Marks

# A rise spans at least this many points of the grid, and a sample at most so many.
RISE_POINTS, MOST_PHASES = 24, 16
# In pulse widths: the least and the most that a shape spans.
SHORTEST, LONGEST = 10, 128
# It spans so many widths for each factor of e in its size, which allows for a slow tail.
WIDTHS_PER_E = 3.2
# A tail shows above so many σ. It falls by at least this logarithm in its last half, and gets this much more room.
VISIBLE, LEAST_FALL, TAIL_ROOM = 3.0, 0.3, 1.2
# A grid is kept while its lengths are right to this share, and an onset while it is right to this share of the rise.
SAME_GRID, SAME_ONSET = 0.25, 1 / 8
# A step's first edge takes this share of a pulse's rise.
STEP_RISE = 0.25
# The variations stretch a pulse by this share.
STRETCH = 0.15


def grid_for(marks: Marks, length: float) -> Grid:
    lead = int(2 * marks.rise) + 4
    phases = 2 ** np.ceil(np.log2(RISE_POINTS / max(marks.rise, 1)))
    return Grid(lead, lead + int(length), int(np.clip(phases, 1, MOST_PHASES)))


def needed_length(model: Model, largest: float) -> float:
    """Return the samples that a particle of this amplitude takes to sink into the noise, from how its tail decays."""
    grid, width, curve = model.grid, model.marks.width, model.shapes[PARTICLE].typical
    size = max(1.0, largest / model.resolution)
    # Most detectors have a slow tail, which a first shape does not show yet.
    least = max(SHORTEST, WIDTHS_PER_E * np.log(size)) * width
    tail = np.arange(2 * width, (grid.length - grid.lead) / 2, width / 2)
    envelope = np.maximum.accumulate(np.abs(grid.at(curve[0], tail))[::-1])[::-1]
    if len(tail) < 3 or envelope[-1] * size < VISIBLE:
        return float(least)
    middle = len(tail) // 2
    decay = (tail[-1] - tail[middle]) / np.log(envelope[middle] / envelope[-1]).clip(LEAST_FALL)
    return float(np.clip(tail[-1] + TAIL_ROOM * decay * np.log(envelope[-1] * size), least, LONGEST * width))


def plain(curve: np.ndarray) -> np.ndarray:
    """Return the curves of a shape that has only this mean, ``[channel, time]``."""
    return np.pad(curve[None], ((0, SIZED - 1), (0, 0), (0, 0)))


def edge(grid: Grid, rise: float, channels: int) -> np.ndarray:
    """Return a first shape for steps, which pass the same electronics as pulses but no slow sensor."""
    return np.repeat(-np.expm1(-((grid.times[None].clip(0) / max(1, STEP_RISE * rise)) ** 2)), channels, 0)


def completed(model: Model) -> Model:
    """Give each shape a height of 1, trends that leave its amplitude and its time alone, and its variations."""
    shapes = []
    for index, shape in enumerate(model.shapes):
        typical, trends = shape.typical, shape.curves[1:SIZED]
        if trends.any():
            known = np.stack([typical, np.gradient(typical, axis=-1)])
            white = _whitened(model, np.concatenate([known, trends]))
            trends = trends - np.tensordot(np.linalg.lstsq(white[:2].T, white[2:].T, rcond=None)[0].T, known, 1)
        height = 1.0 if index == STEP else np.abs(typical[0]).max()
        curves = np.concatenate([[typical - np.tensordot(TYPICAL[1:], trends, 1)], trends]) / height
        shapes.append(replace(shape, curves=curves, top=shape.top * height))
    return with_variations(replace(model, shapes=tuple(shapes)))


def with_variations(model: Model) -> Model:
    """Return the model with variations that are orthogonal to each other, to their shape and to its slope."""
    shapes = []
    for index, shape in enumerate(model.shapes):
        typical = shape.typical
        known = np.stack([typical, np.gradient(typical, axis=-1)])
        curves = np.concatenate([known, _variations(model, typical, index == STEP)])
        white = _whitened(model, curves)
        # This is Gram and Schmidt's method. It needs something in place of the variations that a step lacks.
        white[2:, :VARIATIONS] += 1e-9 * np.abs(white[0]).max() * np.eye(VARIATIONS)
        triangle = np.asarray(np.linalg.qr(white.T, "r"))
        mixing = np.linalg.inv(triangle).T * np.sign(np.diag(triangle))[:, None] * abs(triangle[0, 0])
        shapes.append(
            replace(shape, curves=np.concatenate([shape.curves[:SIZED], np.tensordot(mixing[2:], curves, 1)]))
        )
    return replace(model, shapes=tuple(shapes))


def thinned(model: Model) -> Model:
    """Return the model as a file gives it back: with tails that are interpolated between their samples."""
    grid, shapes = model.grid, []
    for shape in model.shapes:
        curves = shape.curves[: shape.terms]
        core, samples = curves[..., : model.core * grid.phases], curves[..., :: grid.phases]
        shapes.append(replace(shape, curves=filled(grid, core, samples)))
    return with_variations(replace(model, shapes=tuple(shapes)))


def filled(grid: Grid, core: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return the curves that start with this ``core``, and go on through these ``samples``."""
    curves = np.zeros((SIZED, core.shape[1], len(grid.times)))
    curves[: len(core)] = Grid(grid.lead, grid.length, 1).at(np.ascontiguousarray(samples), grid.times)
    curves[: len(core), :, : core.shape[-1]] = core
    return curves


def _whitened(model: Model, curves: np.ndarray) -> np.ndarray:
    """Return each curve whitened at up to four phases, laid end to end."""
    differences = model.grid.differences(curves)[:, 1 : -2 : max(1, model.grid.phases // 4)]
    return model.whitened(differences).reshape(len(curves), -1)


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
    delays[np.abs(delays) < SAME_ONSET * max(marks.rise, 1)] = 0
    grid = grid_for(marks, length)
    change = max(abs(grid.lead / old.lead - 1), abs(grid.length / old.length - 1))
    if change < SAME_GRID and grid.phases <= old.phases:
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
