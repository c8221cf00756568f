"""A pulse fitter as plain arrays, inside another file."""

import json
from dataclasses import astuple

import numpy as np

from torchdenoise.pulses.fitter import PulseFitter
from torchdenoise.pulses.search import Tolerance
from torchdenoise.pulses.shape import PulseShape
from torchdenoise.pulses.template import Landmarks
from torchdenoise.pulses.whitening import Whitener
from torchdenoise.storage.archive import Arrays, as_json


def fitter_arrays(fitter: PulseFitter | None, prefix: str) -> Arrays:
    if fitter is None:
        return {}
    shape = fitter.shape
    settings = {
        "marks": astuple(shape.marks),
        "largest": shape.largest,
        "exposure": shape.exposure,
        "smallest_share": shape.smallest_share,
        "tolerance": astuple(fitter.tolerance),
        "threshold": fitter.threshold,
    }
    arrays = {"mean": shape.mean, "variations": shape.variations, "trend": shape.trend, "settings": as_json(settings)}
    arrays |= {f"whitening/{rung}": taps for rung, taps in enumerate(fitter.whitener.filters)}
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def fitter_from_arrays(arrays: Arrays, prefix: str) -> PulseFitter | None:
    own = {name.removeprefix(f"{prefix}/"): array for name, array in arrays.items() if name.startswith(f"{prefix}/")}
    if not own:
        return None
    settings = json.loads(str(own.pop("settings")))
    if not all(np.isfinite(array).all() for array in own.values()):
        raise ValueError("a pulse shape in it is not finite")
    rows = own.pop("mean"), own.pop("variations"), own.pop("trend")
    shape = PulseShape(
        *rows, Landmarks(*settings["marks"]), *(settings[key] for key in ("largest", "exposure", "smallest_share"))
    )
    whitener = Whitener(tuple(own[f"whitening/{rung}"] for rung in range(len(own))))
    return PulseFitter(shape, whitener, Tolerance(*settings["tolerance"]), settings["threshold"])
