"""A filter's pulsing sensors and crosstalk as plain arrays, inside another file."""

import numpy as np

from torchdenoise.pulses.crosstalk.unmixing import PulsingSensor, Unmixing
from torchdenoise.storage.archive import Arrays, inside, nested
from torchdenoise.storage.pulse_model import model_arrays, model_from_arrays


def unmixing_arrays(unmixing: Unmixing) -> Arrays:
    arrays = {"pulsing": np.array([sensor.row for sensor in unmixing.pulsing], dtype=np.int64)}
    for sensor in unmixing.pulsing:
        own = nested(model_arrays(sensor.alone), "alone") | {"taps": sensor.taps}
        if sensor.helped is not None:
            own |= nested(model_arrays(sensor.helped), "helped")
        arrays |= nested(own, f"sensor/{sensor.row}")
    return arrays | {f"crosstalk/{into}/{origin}": taps for (into, origin), taps in unmixing.crosstalk.items()}


def unmixing_from_arrays(arrays: Arrays, targets: int, inputs: int) -> Unmixing:
    pulsing = []
    for row in arrays["pulsing"].tolist():
        own = inside(arrays, f"sensor/{row}")
        alone, helped, taps = inside(own, "alone"), inside(own, "helped"), own["taps"]
        if not alone or not 0 <= row < inputs or len(taps) != inputs or not np.isfinite(taps).all():
            raise ValueError("its pulsing sensors do not agree with its sensors")
        pulsing.append(
            PulsingSensor(row, model_from_arrays(alone), model_from_arrays(helped) if helped else None, taps)
        )
    crosstalk = {}
    for name, taps in inside(arrays, "crosstalk").items():
        into, origin = map(int, name.split("/"))
        if max(into, origin) >= targets + inputs or not np.isfinite(taps).all():
            raise ValueError("its crosstalk does not agree with its channels")
        crosstalk[into, origin] = taps
    return Unmixing(targets, pulsing, crosstalk)
