"""Write the small files that pin what the newest format version added. Run it once, when that version is made.

The files of earlier versions came from this script as it stood in their release.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchdenoise as td

STEM = Path(__file__).parents[1] / "checkpoints" / "reference_v4"


def with_pulses(rng: np.random.Generator, noise: np.ndarray, spacing: int) -> np.ndarray:
    kicks = (rng.random(len(noise)) < 1 / spacing) * rng.uniform(20, 100, len(noise))
    return noise + np.convolve(kicks, td.pulse_shape(100, 1, 0.02, 0.06, 0))[: len(noise)]


def adapting_stream() -> dict[str, np.ndarray]:
    """Write a stream that has learned its pulses, and return its next samples with what it makes of them."""
    rng = np.random.default_rng(0)
    aux = rng.standard_normal((1, 3000))
    target = with_pulses(rng, np.roll(aux[0], 1) + 0.1 * rng.standard_normal(3000), 70)
    stream = td.fit(target, aux, 100, 0.64).stream(memory=10)
    stream.push(target[:2400], aux[:, :2400])
    stream.save(f"{STEM}_stream.npz")
    target, aux = target[2400:], aux[:, 2400:]
    return {"target": target, "aux": aux, "streamed": stream.push(target, aux)}


def pulsing_sensor() -> dict[str, np.ndarray]:
    """Write the filter and the state dict for a sensor with pulses of its own, and return data that it has cleaned."""
    rng = np.random.default_rng(1)
    common = rng.standard_normal(8000)
    aux = with_pulses(rng, common + 0.3 * rng.standard_normal(8000), 300)[None]
    target = common + 0.3 * rng.standard_normal(8000)
    model = td.fit(target, aux, 100, 0.32)
    model.save(f"{STEM}_filter.npz")
    torch.save(model.state_dict(), f"{STEM}_state.pt")
    target, aux = target[:1000], aux[:, :1000]
    return {"target": target, "aux": aux, "cleaned": model.denoise(target, aux)}


def drifting_sensor() -> dict[str, np.ndarray]:
    """Write a checkpoint of a filter that follows its sensor's level, and return its data and what it cleans."""
    motion, own = np.random.default_rng(2).standard_normal((2, 8000)).astype(np.float32)
    target = motion + motion**2 + 0.3 * own
    with tempfile.TemporaryDirectory() as folder:
        trainer = {"max_epochs": 5, "checkpoint_dir": folder}
        model = td.fit(target, motion, 100, 0.16, model="quadratic", solver="gradient", trainer=trainer)
        shutil.copyfile(Path(folder, "last.ckpt"), f"{STEM}.ckpt")
    return {"target": target, "aux": motion, "cleaned": model(target[:2000], motion[:2000] + 2)}


if __name__ == "__main__":
    np.savez(f"{STEM}_trained_data.npz", **drifting_sensor())
    np.savez(f"{STEM}_stream_data.npz", **adapting_stream())
    np.savez(f"{STEM}_data.npz", **pulsing_sensor())
