"""Pulses as real electronics give them, for docs/results.md and docs/performance.md.

    python experiments/electronics.py [accuracy] [speed] [--seeds FIRST LAST]

The scenes and the measures come from scenes/.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scenes import real_electronics as scenes
from scipy import signal
from workload import fastest, hardware

import torchdenoise as td

TIDY = {"decay": 30.0, "rise": 4.0, "tail": 0.1, "bessel": 0.2, "high_pass": None, "red": 1, "loud": 1, "steps": 0}
TIDY |= {"clipped": False, "families": ["particle"], "sizes": (15, 1000), "sign": 1}
DEPARTURES = {
    "steps": {"steps": 40},
    "a loud fifth": {"loud": 10},
    "undershoot": {"high_pass": (2, 0.02)},
    "clipping": {"clipped": True},
    "three families": {"families": ["particle", "heater", "fast"]},
}
SAMPLES, PULSES = 300_000, 200


def accuracy(seeds: range) -> None:
    drawn = (scenes.draw(seed) for seed in seeds)
    counts = sum(scenes.counts(scene, td.analyze_pulses(scene.values, 1.0)) for scene in drawn)
    print("Of {} separated pulses, {} were found. Of {} usable events, {} are false and {} wrong.".format(*counts))


def seconds_for(values: np.ndarray) -> float:
    return fastest(partial(td.analyze_pulses, values, 1.0), 2)[0]


def speed() -> None:
    tidy = scenes.draw(0, SAMPLES, PULSES, **TIDY).values
    usual = seconds_for(tidy)
    print(f"{hardware()}\nA tidy stream of {SAMPLES} samples with {PULSES} pulses: {usual:.1f} s")
    streams = {name: scenes.draw(0, SAMPLES, PULSES, **(TIDY | own)).values for name, own in DEPARTURES.items()}
    streams["a digital low-pass"] = signal.sosfilt(signal.butter(4, 0.12, fs=1, output="sos"), tidy - tidy[0])
    streams["ten times the pulses"] = scenes.draw(0, SAMPLES, 10 * PULSES, **TIDY).values
    streams["ten times the pulses and samples"] = scenes.draw(0, 10 * SAMPLES, 10 * PULSES, **TIDY).values
    for name, values in streams.items():
        print(f"  With {name}: {seconds_for(values) / usual:.1f} times that", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1039])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    if "accuracy" in arguments.parts:
        accuracy(range(arguments.seeds[0], arguments.seeds[1] + 1))
    if "speed" in arguments.parts:
        speed()
