"""What the defaults cost on one simulated hour of six sensors at 1 kHz, with a given window and without one.

pip install pyFRF
python experiments/benchmark_defaults.py
"""

import warnings
from functools import partial

import numpy as np
from benchmark_peers import pyfrf
from workload import FS, fastest, hardware, recording

import torchdenoise as td

Hour = tuple[np.ndarray, np.ndarray, np.ndarray]


def with_loud_mains(seed: int) -> Hour:
    """The usual hour, with a line of 100 σ in the target and in every sensor, and sensors that differ by 0.1%."""
    targets, aux, own = recording(3600, seed, sensor_noise=0.001)
    mains = 100 * np.sin(2 * np.pi * 60.017 * np.arange(len(own)) / FS)
    return targets + mains, aux + np.outer([0.3, -0.1, 0.2, 0.05, -0.4, 1], mains), own


def defaults(training: Hour, later: Hour, window: float | str) -> tuple[td.Denoiser, np.ndarray]:
    model = td.fit(training[0][0], training[1], FS, window)
    return model, model.denoise(later[0][0], later[1])


def main() -> None:
    warnings.simplefilter("ignore")
    print(hardware())
    for name, make in {"usual": partial(recording, 3600), "loud mains": with_loud_mains}.items():
        training, later = make(1), make(2)
        for window in (4.096, 50.0, "auto"):
            seconds, (model, clean) = fastest(partial(defaults, training, later, window))
            inner = slice(model.framing.length, -model.framing.length)
            line = f"{name}, window={window}: {seconds:.2f} s with {model.framing.length} samples, {model.precision}"
            line += f", {clean[inner].std() / later[2][inner].std():.4f} of the floor"
            if window != "auto":
                data = training[0][0], training[1], later[0][0], later[1]
                peer = fastest(partial(pyfrf, *data, model.framing.length))[0]
                line += f"; pyFRF {peer:.2f} s, {peer / seconds:.2f} times as long"
            print(line, flush=True)


if __name__ == "__main__":
    main()
