"""Write the small files that pin today's format versions. Run it once for each new version."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchdenoise as td


def main(folder: Path, stem: str) -> None:
    rng = np.random.default_rng(0)
    aux = rng.standard_normal((2, 1500))
    target = np.roll(aux[0], 1) + 0.5 * aux[1] ** 2 + 0.1 * rng.standard_normal(1500)
    aux[0, 700] = 100
    model = td.fit(target, aux, 100, 0.32, model="quadratic", oversample=2)
    model.save(folder / f"{stem}_filter.npz", overwrite=False)

    with tempfile.TemporaryDirectory() as scratch:
        trained = td.fit(
            target, aux, 100, 0.32, solver="gradient", trainer={"max_epochs": 2, "checkpoint_dir": scratch}
        )
        checkpoint = torch.load(Path(scratch) / "last.ckpt", weights_only=True)
    # The checkpoint callback's state is only this machine's paths.
    checkpoint["callbacks"] = {key: state for key, state in checkpoint["callbacks"].items() if "dirpath" not in state}
    torch.save(checkpoint, folder / f"{stem}.ckpt")

    stream = model.stream(memory=3)
    stream.push(target[:1000], aux[:, :1000])
    stream.save(folder / f"{stem}_stream.npz", overwrite=False)
    results = {
        "clean": model.denoise(target, aux),
        "trained": trained.denoise(target, aux),
        "streamed": stream.push(target[1000:1200], aux[:, 1000:1200]),
    }
    np.savez(folder / f"{stem}_data.npz", target=target, aux=aux, **results)

    named = {"target": target, "aux0": aux[0], "aux1": aux[1]}
    recording = td.Recording(td.Channel(name, values[:200], 100, 5.0, "V") for name, values in named.items())
    for suffix in ("h5", "npz", "csv"):
        td.apply(model, recording, folder / f"{stem}_cleaned.{suffix}")


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "checkpoints", f"reference_v{int(sys.argv[1])}")
