"""Accuracy and cost of cleaning detectors with each other, for docs/results.md and docs/performance.md.

    python experiments/arrays.py [auto] [aux] [ridge] [--seeds 9000 9001 ...]
    python experiments/arrays.py --channels 64

The data and the measures come from scenes/.
"""

import argparse
import resource
import tempfile
import time
import warnings

import h5py
import numpy as np
from scenes import towers
from scenes.towers import FS

import torchdenoise as td

SECONDS = 1200
HALF = round(SECONDS * FS)
# Passed as sensors, each channel is a fit of its own, so only some are tried.
CHANNELS = {"auto": range(8), "aux": (0, 3)}


def cleaned(scene: towers.Tower, way: str) -> list[np.ndarray]:
    y, x = scene.targets, scene.aux
    if way == "auto":
        return list(td.fit(y[:, :HALF], x[:, :HALF], FS, neighbours="auto").denoise(y[:, HALF:], x[:, HALF:]))
    pairs = ((y[channel], np.r_[x, np.delete(y, channel, 0)]) for channel in CHANNELS[way])
    return [td.fit(own[:HALF], aux[:, :HALF], FS).denoise(own[HALF:], aux[:, HALF:]) for own, aux in pairs]


def accuracy(way: str, crosstalk: float, seeds: list[int]) -> None:
    ratios, false, events = [], [], []
    for seed in seeds:
        scene = towers.tower(seed, crosstalk=crosstalk)
        for channel, clean in zip(CHANNELS[way], cleaned(scene, way), strict=True):
            noise, inputs = scene.noise[channel], np.r_[scene.aux, np.delete(scene.noise, channel, 0)]
            ideal = td.fit(noise[:HALF], inputs[:, :HALF], FS, 8.0).denoise(noise[HALF:], inputs[:, HALF:])
            own = scene.events[(scene.events[:, 1] == channel) & (scene.events[:, 0] > SECONDS)]
            ratio, count, errors, sigma = towers.judged(
                clean - scene.pulses[channel, HALF:], ideal, own[:, 0] - SECONDS
            )
            ratios.append(ratio)
            false.append(count)
            events.append(np.c_[own[:, 2] / sigma, errors / sigma, own[:, 3]][np.isfinite(errors)])
    print(f"{way}, crosstalk {crosstalk:.1%}: over pulse-free {np.mean(ratios):.3f} (worst {max(ratios):.3f})")
    print(f"  false pulses {sum(false)} in {len(false)} channels (most {max(false)})")
    biases = [100 * own[:, 1] @ own[:, 0] / (own[:, 0] @ own[:, 0]) for own in events]
    print(f"  bias per channel: RMS {np.sqrt(np.mean(np.square(biases))):.3f}%, worst {max(biases, key=abs):.3f}%")
    size, error, shared = np.vstack(events).T
    for label, rows in (("lone", shared == 0), ("coincident", shared > 0)):
        norm = np.linalg.norm(size[rows])
        print(
            f"  bias of {label} events {100 * error[rows] @ size[rows] / norm**2:.3f} ± {100 / norm:.3f}%", flush=True
        )


def ridge(seeds: list[int]) -> None:
    ratios = []
    for y, x in map(towers.ridge_scene, seeds):
        clean = td.fit(y[:2000], x[:, :2000], FS).denoise(y[2000:], x[:, 2000:])
        ratios.append(clean.std() / towers.tuned_ridge(y, x, 2000))
    print(f"60 sensors and 2000 samples: over a tuned ridge {np.mean(ratios):.3f} (worst {max(ratios):.3f})")


def benchmark(channels: int, seed: int) -> None:
    """One hour, in towers of eight, from a file to a folder of filters."""
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(f"{folder}/array.h5", "w") as file:
            file.attrs["fs"] = FS
            for first in range(0, channels, 8):
                scene = towers.tower(seed + first, 3600)
                for row, values in enumerate(scene.targets, first):
                    file[f"ch{row:03}"] = values.astype(np.float32)
            file["acc"] = scene.aux[0]
        del scene
        start = time.perf_counter()
        outcomes = td.fit_detector(
            td.open_recording(f"{folder}/array.h5"), "ch*", ["acc"], f"{folder}/out", neighbours="auto"
        )
        seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    done = [outcome.rms_ratio for outcome in outcomes if outcome.status == "done"]
    print(
        f"{len(done)} of {channels} channels: {seconds:.0f} s, {memory:.0f} MB, "
        f"RMS {min(done):.2f} to {max(done):.2f} of raw"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seeds", nargs="+", type=int, default=[9000])
    parser.add_argument("--channels", type=int)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    if chosen.channels:
        benchmark(chosen.channels, chosen.seeds[0])
    for part in chosen.parts or ([] if chosen.channels else ["auto", "aux", "ridge"]):
        if part == "ridge":
            ridge(chosen.seeds)
        for crosstalk in (0, 0.005) if part != "ridge" else ():
            accuracy(part, crosstalk, chosen.seeds)
