"""A filter's pulsing sensors and crosstalk as plain arrays, inside another file."""

from dataclasses import asdict

import numpy as np

from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.noise import Noise
from torchdenoise.pulses.joint.noise import JointNoise, stacked
from torchdenoise.pulses.joint.unmixing import Unmixing
from torchdenoise.storage.archive import Arrays, inside, nested
from torchdenoise.storage.pulse_model import model_arrays, model_from_arrays


def unmixing_arrays(unmixing: Unmixing) -> Arrays:
    arrays = {"pulsing": np.array(list(unmixing.pulsing), dtype=np.int64)}
    for row, model in unmixing.pulsing.items():
        arrays |= nested(model_arrays(model), f"sensor/{row}/alone")
    if unmixing.noise is not None:
        arrays |= nested(asdict(unmixing.noise.left), "joint/left") | {"joint/taps": unmixing.noise.taps}
    return arrays | {f"crosstalk/{into}/{origin}": taps for (into, origin), taps in unmixing.crosstalk.items()}


def _migrated_noise(arrays: Arrays, pulsing: dict[int, Model]) -> JointNoise | None:
    """Versions 2 and 3 predict each sensor from all the others, and have its ``helped`` model in what that leaves."""
    sensors = [inside(arrays, f"sensor/{row}") for row in pulsing]
    helped = [inside(own, "helped") for own in sensors]
    if not any(helped):
        return None
    shape = max(own["taps"].shape for own in sensors)
    taps = np.array([own["taps"] if own["taps"].size else np.zeros(shape) for own in sensors])
    models = [model_from_arrays(own) if own else alone for own, alone in zip(helped, pulsing.values(), strict=True)]
    return JointNoise.given_all_others(list(pulsing), taps, stacked([model.noise for model in models]))


def unmixing_from_arrays(arrays: Arrays, targets: int, inputs: int) -> Unmixing:
    stored = {row: inside(arrays, f"sensor/{row}/alone") for row in arrays["pulsing"].tolist()}
    if not all(own and 0 <= row < inputs for row, own in stored.items()):
        raise ValueError("its pulsing sensors do not agree with its sensors")
    pulsing = {row: model_from_arrays(own) for row, own in stored.items()}
    noise: JointNoise | None
    if joint := inside(arrays, "joint"):
        noise = JointNoise(list(pulsing), joint["taps"], Noise(**inside(joint, "left")))
    else:
        noise = _migrated_noise(arrays, pulsing)
    if noise and not (noise.taps.shape[:2] == (len(pulsing), inputs) and np.isfinite(noise.taps).all()):
        raise ValueError("the joint noise of its pulsing sensors does not agree with its sensors")
    crosstalk = {}
    for name, taps in inside(arrays, "crosstalk").items():
        into, origin = map(int, name.split("/"))
        if max(into, origin) >= targets + inputs or not np.isfinite(taps).all():
            raise ValueError("its crosstalk does not agree with its channels")
        crosstalk[into, origin] = taps
    return Unmixing(targets, pulsing, noise, crosstalk)
