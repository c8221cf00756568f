"""Write the small files that pin what the newest format version added. Run it once, when that version is made.

The files of earlier versions came from this script as it stood in their release.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchdenoise as td

STEM = Path(__file__).parents[1] / "checkpoints" / "reference_v3"


def filter_that_keeps_transients() -> dict[str, np.ndarray]:
    """Write the filter and a stream of it, and return data with a transient that both are to keep."""
    rng = np.random.default_rng(0)
    aux = rng.standard_normal((1, 4000))
    target = aux[0] + 0.1 * rng.standard_normal(4000)
    model = td.fit(target, aux, 100, 0.32, transients="signal")
    model.save(f"{STEM}_filter.npz", overwrite=False)
    knock = 50.0 * (np.arange(400) == 300)
    target, aux = target[:400] + knock, aux[:, :400] + knock
    stream = model.stream()
    stream.push(target[:200], aux[:, :200])
    stream.save(f"{STEM}_stream.npz", overwrite=False)
    return {"target": target, "aux": aux, "cleaned": model.denoise(target, aux)}


def network() -> dict[str, np.ndarray]:
    """Write a network's filter, checkpoint and state dict, and return its data with what it makes of them."""
    rng = np.random.default_rng(0)
    aux = rng.standard_normal((1, 8000)).astype(np.float32)
    target = (5 * np.maximum(aux[0] - 0.5, 0) + 0.1 * rng.standard_normal(8000)).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        trainer = {"max_epochs": 5, "checkpoint_dir": folder}
        model = td.fit(target, aux, 100, 0.32, model="network", solver="minibatch", trainer=trainer)
        shutil.copyfile(f"{folder}/last.ckpt", f"{STEM}_network.ckpt")
    model.save(f"{STEM}_network.npz", overwrite=False)
    torch.save(model.state_dict(), f"{STEM}_network_state.pt")
    return {"target": target, "aux": aux, "cleaned": model.denoise(target[:400].astype(float), aux[:, :400])}


if __name__ == "__main__":
    np.savez(f"{STEM}_network_data.npz", **network())
    np.savez(f"{STEM}_data.npz", **filter_that_keeps_transients())
