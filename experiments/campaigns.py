"""How right a recipe's energies and efficiencies are, and how fast it runs. All simulated.

python experiments/campaigns.py [accuracy --seeds FIRST LAST] [speed]
"""

import argparse
import contextlib
import io
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from workload import hardware, in_fresh_process, resident_megabytes

import torchdenoise as td
from torchdenoise.cli.main import main
from torchdenoise.simulation import campaign

CALIBRATE = ["pulser.channel=heater", "methods=[linear-analytic]", f"calibration.energies={list(campaign.THORIUM)}"]
LINE, NEAR_THRESHOLD = 1460.8, (10.0, 13.0, 30.0)
PHYSICS = campaign.Conditions({LINE: 0.3, 2614.5: 0.15, 5000.0: 0.1} | dict.fromkeys(NEAR_THRESHOLD, 0.15), 20.0)
DAYS = {
    "1.5% warmer, twice as rough": replace(PHYSICS, warmer=1.5, roughness=2.0),
    "1.5% colder, twice as rough": replace(PHYSICS, warmer=-1.5, roughness=2.0),
    "A step of 1% in the gain": replace(PHYSICS, gain_step=0.01),
}


def command(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        status = main([str(argument) for argument in arguments])
    assert status == 0, errors.getvalue()


def write(path: Path, channels: dict[str, np.ndarray]) -> Path:
    with h5py.File(path, "w") as file:
        file.attrs["fs"] = campaign.FS
        file.update({name: samples.astype(np.float32) for name, samples in channels.items()})
    return path


def recipe_in(folder: Path, seed: int, detectors: int) -> Path:
    run = campaign.simulate_run(campaign.RUNS["calibration"], 2400, seed, detectors)
    command(
        "run", write(folder / "calibration.h5", run.channels), "data.target=det*", *CALIBRATE, f"out={folder}/results"
    )
    return folder / "results" / "recipe.npz"


def accuracy(seeds: range) -> None:
    biases: dict[tuple[str, float], list[float]] = {}
    efficiencies: dict[float, list[tuple[bool, float]]] = {}
    coincidences = []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as name:
            folder, recipe = Path(name), recipe_in(Path(name), seed, 2)
            for number, (day, conditions) in enumerate(DAYS.items()):
                run = campaign.simulate_run(conditions, 3600, 1000 * (number + 1) + seed, 2)
                command(
                    "pulses",
                    write(folder / f"{number}.h5", run.channels),
                    f"recipe={recipe}",
                    f"out={folder}/{number}.csv",
                )
                events = np.genfromtxt(
                    folder / f"{number}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
                )
                summary, truth = (
                    json.loads((folder / f"{number}.json").read_text()),
                    run.truth[run.truth["kind"] == "particle"],
                )
                gaps = np.abs(events["time"] - truth["time"][:, None]) + (
                    events["channel"] != truth["channel"][:, None]
                )
                found, is_found = events[gaps.argmin(1)], gaps.min(1) < 0.15
                is_usable = is_found & found["usable"] & (found["kind"] == "particle")
                for channel, own in summary["channels"].items():
                    is_good = np.searchsorted(np.ravel(own["good_time"]), truth["time"]) % 2 == 1
                    for energy in conditions.lines:
                        rows = (truth["channel"] == channel) & (truth["energy"] == energy) & is_good
                        stated = np.interp(energy, own["efficiency"]["energy"], own["efficiency"]["efficiency"])
                        efficiencies.setdefault(energy, []).extend((one, stated) for one in is_usable[rows])
                        if energy >= LINE:
                            bias = np.median(found["energy"][rows & is_usable]) / energy - 1
                            biases.setdefault((day, energy), []).append(100 * bias)
                for pair in (
                    rows for group in np.unique(truth["group"]) if (rows := truth["group"] == group).sum() > 1
                ):
                    coincidences.append(is_found[pair].all() and np.ptp(found["group"][pair]) == 0)
    for (day, energy), own in biases.items():
        print(f"{day}, {energy:g} keV: off by {np.mean(own):+.3f}% on average, and {max(own, key=abs):+.3f}% at worst")
    for energy, own in efficiencies.items():
        print(
            f"{energy:g} keV: {np.mean(own, 0)[0]:.1%} of {len(own)} are usable, and {np.mean(own, 0)[1]:.1%} is stated"
        )
    print(f"{sum(coincidences)} of {len(coincidences)} coincidences are grouped")


def _timed(*arguments: object) -> tuple[float, float]:
    start = time.perf_counter()
    command(*arguments)
    return time.perf_counter() - start, resident_megabytes()


def speed() -> None:
    """Many channels share one calibration here, since learning 64 would take most of the time."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        one = td.Recipe.load(recipe_in(folder, 0, 1))
        names = [f"det{3 * number + 1}" for number in range(64)]
        replace(one, channels={name: replace(one.channels["det1"], name=name) for name in names}).save(
            folder / "many.npz"
        )
        channels = campaign.simulate_run(campaign.RUNS["physics1"], 3600, 1, 3 * len(names)).channels
        hour = write(
            folder / "hour.h5", {name: own for name, own in channels.items() if name in names or "det" not in name}
        )
        long = write(folder / "long.h5", campaign.simulate_run(campaign.RUNS["physics1"], 36000, 2, 4).channels)
        cases = {
            "64 channels of one hour": [hour],
            "2 channels of one hour": [hour, "data.target=[det1,det4]"],
            "2 channels of ten hours": [long, "data.target=[det1,det4]"],
        }
        for number, (case, data) in enumerate(cases.items()):
            seconds, memory = in_fresh_process(
                _timed, "pulses", *data, f"recipe={folder}/many.npz", f"out={folder}/{number}.csv"
            )
            print(f"{case}: {seconds:.0f} s, {memory:.0f} MB, on {hardware()}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["accuracy", "speed"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 0])
    given = parser.parse_args()
    if "accuracy" in given.parts:
        accuracy(range(given.seeds[0], given.seeds[1] + 1))
    if "speed" in given.parts:
        speed()
