"""Pulse fitters as plain arrays, inside another file."""

import json
from dataclasses import astuple

import numpy as np

from torchdenoise.pulses.crosstalk.unmixing import PulsingSensor, Unmixing
from torchdenoise.pulses.model.fit_quality import Tolerance
from torchdenoise.pulses.model.fitter import PulseFitter
from torchdenoise.pulses.model.shape import PulseShape
from torchdenoise.pulses.template import Landmarks
from torchdenoise.spectral.whitening import Whitener
from torchdenoise.storage.archive import Arrays, as_json, inside, nested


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
        "signs": fitter.signs,
    }
    arrays = {"mean": shape.mean, "variations": shape.variations, "trend": shape.trend, "settings": as_json(settings)}
    arrays |= {f"whitening/{rung}": taps for rung, taps in enumerate(fitter.whitener.filters)}
    return nested(arrays, prefix)


def fitter_from_arrays(arrays: Arrays, prefix: str) -> PulseFitter | None:
    own = inside(arrays, prefix)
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
    return PulseFitter(
        shape, whitener, Tolerance(*settings["tolerance"]), settings["threshold"], tuple(settings.get("signs", (1, -1)))
    )


def unmixing_arrays(unmixing: Unmixing) -> Arrays:
    arrays = {"pulsing": np.array([sensor.row for sensor in unmixing.pulsing], dtype=np.int64)}
    for sensor in unmixing.pulsing:
        own = fitter_arrays(sensor.alone, "alone") | fitter_arrays(sensor.helped, "helped") | {"taps": sensor.taps}
        arrays |= nested(own, f"sensor/{sensor.row}")
    return arrays | {f"crosstalk/{into}/{origin}": taps for (into, origin), taps in unmixing.crosstalk.items()}


def unmixing_from_arrays(arrays: Arrays, targets: int, inputs: int) -> Unmixing:
    pulsing = []
    for row in arrays["pulsing"].tolist():
        own = inside(arrays, f"sensor/{row}")
        alone, taps = fitter_from_arrays(own, "alone"), own["taps"]
        if alone is None or not 0 <= row < inputs or len(taps) != inputs or not np.isfinite(taps).all():
            raise ValueError("its pulsing sensors do not agree with its sensors")
        pulsing.append(PulsingSensor(row, alone, fitter_from_arrays(own, "helped"), taps))
    crosstalk = {}
    for name, taps in inside(arrays, "crosstalk").items():
        into, origin = map(int, name.split("/"))
        if max(into, origin) >= targets + inputs or not np.isfinite(taps).all():
            raise ValueError("its crosstalk does not agree with its channels")
        crosstalk[into, origin] = taps
    return Unmixing(targets, pulsing, crosstalk)
