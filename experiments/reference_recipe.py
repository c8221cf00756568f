"""Write the small files that pin the recipe's newest format version. Run it once, when that version is made."""

import tempfile
from pathlib import Path

import numpy as np

import torchdenoise as td
from torchdenoise.cli.main import main as command
from torchdenoise.simulation import campaign

STEM = Path(__file__).parents[1] / "checkpoints" / "reference_v2_recipe"
NAMES = ("det1", "acc", "heater")

if __name__ == "__main__":
    calibration = campaign.simulate_run(campaign.RUNS["calibration"], 900, 0, detectors=1)
    physics = campaign.simulate_run(campaign.Conditions(campaign.BACKGROUND, 30.0, warmer=0.8), 240, 1, detectors=1)
    with tempfile.TemporaryDirectory() as folder:
        data, model = f"{folder}/calibration.npz", f"{folder}/filter.npz"
        np.savez(data, fs=campaign.FS, **{name: calibration.channels[name] for name in NAMES})
        command(["fit", data, "data.target=det1", "data.aux=acc", "window=4", f"out={model}"])
        settings = [
            "pulser.channel=heater",
            f"calibration.energies={list(campaign.THORIUM)}",
            f"out={folder}/events.csv",
        ]
        command(["pulses", data, f"filter={model}", *settings, f"save_recipe={STEM}.npz"])
    samples = {name: physics.channels[name].astype(np.float32) for name in NAMES}
    events = td.Recipe.load(f"{STEM}.npz").process(td.Recording.from_arrays(samples, campaign.FS))
    expected = {f"expected_{name}": events[name] for name in ("time", "energy", "kind", "usable")}
    np.savez_compressed(f"{STEM}_data.npz", **samples, **expected, true_energy=physics.truth["energy"])
