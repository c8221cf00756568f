"""Write the small files that pin what the newest format version added. Run it once, when that version is made.

The files of earlier versions came from this script as it stood in their release.
"""

from pathlib import Path

import numpy as np

import torchdenoise as td

STEM = Path(__file__).parents[1] / "checkpoints" / "reference_v2"


def with_pulses(rng: np.random.Generator, noise: np.ndarray, spacing: int) -> np.ndarray:
    kicks = (rng.random(len(noise)) < 1 / spacing) * rng.uniform(20, 100, len(noise))
    return noise + np.convolve(kicks, td.pulse_shape(100, 1, 0.02, 0.06, 0))[: len(noise)]


def adapting_stream() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    aux = rng.standard_normal((1, 3000))
    target = with_pulses(rng, np.roll(aux[0], 1) + 0.1 * rng.standard_normal(3000), 100)
    stream = td.fit(target, aux, 100, 0.64).stream(memory=10)
    stream.push(target[:2400], aux[:, :2400])
    stream.save(f"{STEM}_stream.npz", overwrite=False)
    return {"target": target[2400:], "aux": aux[:, 2400:], "streamed": stream.push(target[2400:], aux[:, 2400:])}


def array_filter() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(1)
    common = rng.standard_normal(8000)
    own = np.array([with_pulses(rng, 0.3 * rng.standard_normal(8000), 300) for _ in range(3)])
    targets = common + own + 0.02 * np.roll(own, 1, axis=0)
    model = td.fit(targets, None, 100, 0.32, neighbours="all")
    model.save(f"{STEM}_array.npz", overwrite=False)
    return {"targets": targets[:, :600], "cleaned": model.denoise(targets[:, :600])}


def causal_filter() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(2)
    aux = rng.standard_normal((2, 4000))
    target = np.roll(aux[0], 9) + np.roll(aux[1], -2) + 0.1 * rng.standard_normal(4000)
    model = td.fit(target, aux, 100, 0.16, latency=0.02)
    model.save(f"{STEM}_causal.npz", overwrite=False)
    return {"target": target[:200], "aux": aux[:, :200], "cleaned": model.denoise(target[:200], aux[:, :200])}


if __name__ == "__main__":
    for name, write in {"data": adapting_stream, "array_data": array_filter, "causal_data": causal_filter}.items():
        if not Path(f"{STEM}_{name}.npz").exists():
            np.savez(f"{STEM}_{name}.npz", **write())
