"""Combined channels and companions in the commands and in recipes, cleaned with a sensor."""

import json
import shlex

import h5py
import numpy as np
import pandas as pd
import pytest
from scenes.two_channels import FS, pulse

import torchdenoise as td

ENERGIES = [583.187, 911.204, 2614.511]
# Of one thermometer's own noise, in keV. The light's is in its own unit.
SIGMA = 1 / np.linalg.norm(pulse(np.arange(300.0), 3, 20)) * 10


def write(path, seed, count=240, names=("a", "b", "light", "acc"), light_rate=1):
    """Two thermometers and a light detector that shake alike. Return each event's onset, energy and light."""
    rng = np.random.default_rng(seed)
    onsets, energies = 600 * (np.arange(1, count + 1) + rng.uniform(-0.2, 0.2, count)), rng.choice(ENERGIES, count)
    yields = energies / 100 * rng.choice([1, 0.2], count)
    a, b, shake = rng.standard_normal((3, 600 * (count + 2)))
    light = rng.standard_normal(light_rate * len(a))
    for onset, energy, size in zip(onsets, energies, yields, strict=True):
        at, fine = int(onset) + np.arange(-20, 400), light_rate * (int(onset) - 20) + np.arange(100 * light_rate)
        a[at] += energy / 10 * pulse(at - onset, 3, 20)
        b[at] += energy / 10 * pulse(at - onset - 0.7, 3, 20)
        light[fine] += size * pulse(fine / light_rate - onset + 3, 1.5, 6)
    light += 2 * shake if light_rate == 1 else 0
    channels = {"a": a + 2 * shake, "b": -3 * (b - shake), "light": light, "acc": shake}
    with h5py.File(path, "w") as file:
        for name in names:
            rate = FS * (light_rate if name == "light" else 1)
            file.create_dataset(name, data=channels[name]).attrs.update(fs=rate, start=1.8e9 + 86400 * seed)
    return onsets, energies, yields


def check(events, truth, sigma=SIGMA / 2**0.5):
    events = pd.DataFrame(events)
    assert set(events.channel) == {"a"} and len(events) == len(truth[0]) and events.usable.mean() > 0.97
    assert 0.8 < (events.energy - truth[1])[events.usable].std() / sigma < 1.2
    pulls = (events.companion_amplitude - truth[2]) / events.companion_error
    assert abs(pulls.mean()) < 0.3 and 0.8 < pulls.std() < 1.2 and events.companion_error.median() < 0.45


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipe")
    write(folder / "cal.h5", 0)
    made = td.Recipe.fit(
        folder / "cal.h5", "a", energies="Th232", combine=["a", "b"], companions=[["a", "light"]], window=2
    )
    made.save(folder / "recipe.npz")
    return td.Recipe.load(folder / "recipe.npz")


@pytest.mark.slow
def test_a_recipe_from_python_measures_another_run_whose_channels_are_in_several_files(recipe, tmp_path):
    truth = write(tmp_path / "heat.h5", 1, names=["a", "acc"])
    write(tmp_path / "rest.h5", 1, names=["b", "light"])
    events = recipe.process([tmp_path / "heat.h5", tmp_path / "rest.h5"])
    check(events, truth)
    assert list(events)[-2:] == ["companion_amplitude", "companion_error"]
    assert "a: 240 events" in repr(events) and len(events.plot().data) == 2
    assert np.ptp(events.plot_event(100).data[1].y) == pytest.approx(events["amplitude"][100], rel=0.02)


@pytest.mark.slow
def test_a_missing_companion_gives_nan_and_a_missing_thermometer_no_events(recipe, tmp_path):
    write(tmp_path / "dark.h5", 2, 30, names=["a", "b", "acc"])
    with pytest.warns(td.DataWarning, match="companion 'light' are NaN"):
        events = recipe.process(tmp_path / "dark.h5")
    assert np.isnan(events["companion_amplitude"]).all() and events["usable"].sum() > 27
    write(tmp_path / "one.h5", 3, 30, names=["a", "light", "acc"])
    with pytest.raises(td.InputError, match="combines it with b"):
        recipe.process(tmp_path / "one.h5")


@pytest.mark.slow
def test_inspect_proposes_both_settings_and_its_command_gains_what_it_said(cli, tmp_path):
    write("cal.h5", 4)
    said = cli("inspect", "cal.h5", "data.target=a")
    command = shlex.split(said.strip().splitlines()[-1])
    assert {"combine=[[a,b]]", "companions=[[a,light]]", "data.aux=acc"} <= set(command)
    proposed = float(said.split("the resolution is ")[1].split()[0])
    cli(*command[1:], "methods=[linear-analytic]", "calibration.energies=Th232", "out=results")
    metrics = json.loads((tmp_path / "results/metrics.json").read_text())
    assert metrics["verdict"]["method"] == "linear-analytic" and "targets" not in metrics
    assert metrics["combined"]["resolution_ratio"] == pytest.approx(0.5**0.5, abs=0.04)
    assert (
        proposed == pytest.approx(29, abs=4) and "The companion light" in (tmp_path / "results/report.html").read_text()
    )
    truth = write("run.h5", 5)
    cli("pulses", "run.h5", "recipe=results/recipe.npz")
    check(pd.read_csv("events.csv"), truth)
    assert "companion_amplitude against the energy" in (tmp_path / "events.html").read_text()


@pytest.mark.slow
def test_run_proposes_them_too_and_calls_neither_needless(cli, tmp_path):
    write("cal.h5", 6)
    said = cli("run", "cal.h5", "data.target=a", "window=2", "methods=[linear-analytic]", "out=results")
    metrics = json.loads((tmp_path / "results/metrics.json").read_text())
    assert {own["channel"]: own["setting"] for own in metrics["proposals"]} == {"b": "combine", "light": "companions"}
    assert {"b", "light"} <= set(metrics["needed_sensors"]) and "combine=[[a,b]]" in said


@pytest.mark.slow
def test_pulses_takes_a_filter_for_each_channel_and_a_faster_companion(cli):
    truth, groups = write("cal.h5", 7, light_rate=3), ["combine=[[a,b]]", "companions=[[a,light]]"]
    cli("fit", "cal.h5", "data.target=[a,b]", "data.aux=acc", "window=2", "out=filter.npz")
    said = cli("pulses", "cal.h5", "filter=filter.npz", *groups, f"calibration.energies={ENERGIES}")
    check(pd.read_csv("events.csv"), truth)
    assert "Combining a with b improves its resolution by" in said


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["combine=[[a]]"], "under two channels"),
        (["combine=a"], "list of groups"),
        (["combine=[[a,c]]"], "no channel 'c'"),
        (["combine=[[a,b]]", "companions=[[b,light]]"], "two roles"),
        (["combine=[[a,light]]"], "differ in rate"),
    ],
)
def test_groups_that_cannot_be_are_refused(cli, settings, said):
    write("cal.h5", 8, 10, light_rate=2)
    assert said in cli("pulses", "cal.h5", *settings, fails=True)
