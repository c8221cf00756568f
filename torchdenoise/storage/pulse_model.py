"""The pulse engine's model as plain arrays, inside another file."""

import json
from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from torchdenoise.pulses.engine.building import filled, with_variations
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.engine.shape import Grid, Shape
from torchdenoise.storage.archive import Arrays, as_json, inside, nested
from torchdenoise.storage.sampled_shapes import of_one_family

NUMBERS = ("top", "bottom", "error", "growth", "misfit")
TABLES = ("scatter", "local_errors")


def model_arrays(model: Model) -> Arrays:
    """Only a pulse's core is stored between the samples. Its tail is smooth, and its variations follow from it."""
    grid = model.grid
    settings = {"grid": astuple(grid), "pulser": model.pulser, "threshold": model.threshold, "longest": model.longest}
    arrays = {"settings": as_json(settings), **nested(asdict(model.noise), "noise")}
    for index, shape in enumerate(model.shapes):
        curves = shape.curves[: shape.terms]
        own = {"core": curves[..., : model.core * grid.phases], "samples": curves[..., :: grid.phases]}
        own |= {name: np.array(getattr(shape, name)) for name in NUMBERS + TABLES}
        arrays |= nested(own, f"shape/{index}")
    return arrays


def model_from_arrays(arrays: Arrays) -> Model:
    if "mean" in arrays:
        return of_one_family(arrays)
    settings, noise = json.loads(str(arrays["settings"])), inside(arrays, "noise")
    grid = Grid(*settings.pop("grid"))
    shapes: list[Shape] = []
    while own := inside(arrays, f"shape/{len(shapes)}"):
        curves = filled(grid, own["core"], own["samples"])
        if not all(np.isfinite(array).all() for array in (curves, own["scatter"], *noise.values())):
            raise ValueError("a pulse shape in it is not finite")
        fields: dict[str, Any] = {name: own[name] for name in TABLES} | {name: float(own[name]) for name in NUMBERS}
        shapes.append(Shape(curves, **fields))
    return with_variations(Model(grid, tuple(shapes), Noise(**noise), **settings))
