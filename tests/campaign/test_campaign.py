"""A simulated campaign with known truth, through the commands."""

import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.lib.recfunctions import rename_fields
from pyarrow import parquet

import torchdenoise as td
from torchdenoise.cli.main import main
from torchdenoise.simulation import campaign
from torchdenoise.simulation.sources import Laboratory

pytestmark = pytest.mark.slow
FS, SECONDS, START = campaign.FS, 1000, 1.7e9
PHYSICS = campaign.Conditions({1460.8: 0.4, 4500.0: 0.2}, 25.0)
CHANNELS = ["data.target=det*", "data.aux=[acc,acc_twin,seis,mic]"]


def write(path, channels, fs=FS, start=START):
    with h5py.File(path, "w") as file:
        file.attrs.update(fs=fs, start=start)
        file.update(channels)
    return path


def physics(path, seed, seconds=SECONDS, **conditions):
    run = campaign.simulate_run(replace(PHYSICS, **conditions), seconds, seed, 2)
    write(path, run.channels)
    return run


def read(path="events.csv"):
    events = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    return rename_fields(events, {"file_": "file"})


def matched(events, truth):
    """The particles, the event nearest to each, and whether that is a usable one of its own."""
    truth = truth[truth["kind"] == "particle"]
    gaps = np.abs(events["time"] - truth["time"][:, None]) + (events["channel"] != truth["channel"][:, None])
    found = {name: events[name][gaps.argmin(1)] for name in ("energy", "usable", "kind", "group", "total_energy")}
    # Two particles within a few samples are one pulse to any detector, so neither has an energy of its own.
    found["energy"][np.bincount(gaps.argmin(1))[gaps.argmin(1)] > 1] = np.nan
    return truth, found, (gaps.min(1) < 0.15) & found["usable"] & (found["kind"] == "particle")


def bias(truth, found, is_usable, energy=1460.8):
    return np.nanmedian(found["energy"][is_usable & (truth["energy"] == energy)]) / energy - 1


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    data = write(folder / "calibration.h5", campaign.simulate_run(campaign.RUNS["calibration"], 1600, 0, 2).channels)
    lines = f"calibration.energies={list(campaign.THORIUM)}"
    settings = ["pulser.channel=heater", "methods=[linear-analytic]", "window=8", lines, f"out={folder}"]
    assert main(["run", str(data), *CHANNELS, *settings]) == 0
    return folder


def test_a_run_of_many_channels_has_an_overview_and_needs_one_of_two_twins(results):
    assert "All 2 channels" in (results / "overview.html").read_text(encoding="utf-8")
    for metrics in json.loads((results / "metrics.json").read_text())["targets"].values():
        assert metrics["needed_sensors"] == ["acc", "seis"]
        costs = [own["cost"] for own in metrics["sensor_sets"]]
        assert costs[-1] == pytest.approx(1 / metrics["methods"]["linear-analytic"]["resolution_ratio"] - 1, rel=0.1)
        assert 0.05 < costs[-2] < costs[-1]


def test_energies_hold_on_a_warm_rough_day_and_through_a_step_and_no_run_depends_on_another(cli, results):
    runs = {"warm.h5": physics("warm.h5", 1, warmer=1.5, roughness=2), "step.h5": physics("step.h5", 2, gain_step=0.01)}
    said = cli("pulses", *runs, f"recipe={results}/recipe.npz", "window=3")
    assert "window has no effect" in said and "baseline has left" in said and "1 step of the gain" in said
    events, summary = read(), json.loads(Path("events.json").read_text())
    np.testing.assert_allclose(events["timestamp"], START + events["time"], rtol=0, atol=1e-6)
    for name, run in runs.items():
        truth, found, is_usable = matched(events[events["file"] == name], run.truth)
        assert abs(bias(truth, found, is_usable)) < 1e-3 and abs(bias(truth, found, is_usable, 4500.0)) < 2.5e-3
        assert np.nanmax(np.abs(found["energy"] - truth["energy"])[is_usable & (truth["energy"] < 3000)]) < 10
        pairs = np.flatnonzero(np.diff(truth["group"]) == 0)
        assert len(pairs) > 3 and (found["group"][pairs] == found["group"][pairs + 1]).all()
        assert np.median(found["total_energy"][pairs] - truth["energy"][pairs] - truth["energy"][pairs + 1]) < 8
    warm, step = summary["channels"]["det1"]["runs"]
    assert warm["live_time"] == pytest.approx(SECONDS, rel=0.01)
    assert np.ravel(step["good_time"]) == pytest.approx([0, 460, 510, SECONDS], abs=0.2)
    assert "Summed spectrum" in Path("events.html").read_text(encoding="utf-8")
    cli("pulses", "step.h5", f"recipe={results}/recipe.npz", "out=alone.parquet")
    alone = parquet.read_table("alone.parquet")
    for column in ("energy", "group", "shape_score"):
        np.testing.assert_array_equal(alone[column].to_numpy(), events[events["file"] == "step.h5"][column])


def test_the_efficiency_is_the_share_of_real_pulses_that_are_usable(results, tmp_path):
    run = physics(tmp_path / "faint.h5", 3, 7200, lines={10.0: 0.33, 13.0: 0.33, 200.0: 0.33}, spacing=7.0)
    events = td.Recipe.load(results / "recipe.npz").process(tmp_path / "faint.h5", "det1")
    truth, _, is_usable = matched(events, run.truth[run.truth["channel"] == "det1"])
    curve = events.summary["channels"]["det1"]["efficiency"]
    shares = [is_usable[truth["energy"] == energy].mean() for energy in (10, 13, 200)]
    assert shares[0] < 0.5 < shares[1]
    # The truth itself is known to 2.7 points.
    assert np.interp([10, 13, 200], curve["energy"], curve["efficiency"]) == pytest.approx(shares, abs=0.07)


def test_a_step_within_the_calibration_run_is_taken_out_of_its_lines(cli):
    run = campaign.simulate_run(replace(campaign.RUNS["calibration"], gain_step=0.02, roughness=0), 1400, 14, 1)
    write("source.h5", run.channels)
    lines = f"calibration.energies={list(campaign.THORIUM)}"
    assert "1 step of the gain" in cli("pulses", "source.h5", "data.target=det1", lines, "save_recipe=own.npz")
    truth, found, is_usable = matched(read(), run.truth)
    assert is_usable.mean() > 0.85 and np.nanstd((found["energy"] - truth["energy"])[is_usable]) < 3
    later = physics("later.h5", 15, warmer=1.0, roughness=0)
    cli("pulses", "later.h5", "recipe=own.npz", "out=later.csv")
    assert abs(bias(*matched(read("later.csv"), later.truth[later.truth["channel"] == "det1"]))) < 1.5e-3


def test_three_times_the_noise_and_a_heater_between_samples_cost_no_events_and_no_spare_sensor_is_missed(
    cli, results, monkeypatch
):
    monkeypatch.setattr(campaign, "HEATER_PERIOD", 50.0013)
    run = campaign.simulate_run(PHYSICS, SECONDS, 16, 1)
    run.channels["det1"] += np.sqrt(8) * campaign.NOISE_VOLTS * Laboratory(FS, SECONDS, 0).electronics(2.0)
    write("loud.h5", {name: own for name, own in run.channels.items() if name not in ("acc_twin", "mic")})
    said = cli("pulses", "loud.h5", f"recipe={results}/recipe.npz", "data.target=det1")
    assert "The data lack acc_twin, mic" in said and "noise has left" in said
    truth, found, is_usable = matched(read(), run.truth)
    channel = json.loads(Path("events.json").read_text())["channels"]["det1"]
    assert is_usable[truth["energy"] > 100].mean() > 0.85 and channel["efficiency"]["efficiency"][-1] > 0.85
    assert channel["runs"][0]["pulser_pulses"] >= 19 and channel["runs"][0]["resolution"] < 7


def test_clipping_ends_the_efficiency_and_a_copy_of_a_run_counts_once(cli, results):
    run = physics("run.h5", 17)
    write("run.h5", run.channels | {"det1": run.channels["det1"].clip(max=0.75)})
    shutil.copy("run.h5", "copy.h5")
    assert "count once" in cli("pulses", "run.h5", "copy.h5", f"recipe={results}/recipe.npz", "data.target=det1")
    curve = json.loads(Path("events.json").read_text())["channels"]["det1"]["efficiency"]
    assert np.interp([2800, 3300], curve["energy"], curve["efficiency"]) == pytest.approx([1, 0], abs=0.1)


def test_a_run_with_swapped_leads_adds_no_live_time_and_a_drifting_baseline_costs_nothing(cli, results):
    run = physics("drifting.h5", 18)
    write("swapped.h5", run.channels | {"det1": -run.channels["det1"]}, start=START + 5000)
    write("drifting.h5", run.channels | {"det1": run.channels["det1"] + np.linspace(0, 0.5, int(SECONDS * FS))})
    assert "wiring" in cli("pulses", "drifting.h5", "swapped.h5", f"recipe={results}/recipe.npz", "data.target=det1")
    assert json.loads(Path("events.json").read_text())["channels"]["det1"]["live_time"] < SECONDS
    truth, found, is_usable = matched(read(), run.truth[run.truth["channel"] == "det1"])
    assert is_usable[truth["energy"] > 100].mean() > 0.85 and abs(bias(truth, found, is_usable)) < 1.5e-3
    assert (read()["record"] == -1).all()


def test_a_calibration_with_lines_alone_keeps_particles_below_them(cli):
    lines = replace(campaign.RUNS["calibration"], lines={583.2: 0.3, 911.2: 0.3, 2614.5: 0.4}, roughness=0)
    write("source.h5", campaign.simulate_run(lines, 1200, 18, 1).channels)
    cli("pulses", "source.h5", "data.target=det1", "pulser.channel=heater", "save_recipe=own.npz")
    later = campaign.simulate_run(replace(PHYSICS, lines={60.0: 0.5, 200.0: 0.5}, roughness=0), SECONDS, 19, 1)
    write("later.h5", later.channels)
    assert "energies are NaN" in cli("pulses", "later.h5", "recipe=own.npz", "out=later.csv")
    assert matched(read("later.csv"), later.truth)[2].mean() > 0.9


def test_a_false_rate_sets_the_trigger(cli, results):
    physics("quiet.h5", 4, 3000, spacing=1e6)
    cli("pulses", "quiet.h5", f"recipe={results}/recipe.npz", "trigger.false_rate=0.01", "data.target=det1")
    assert 15 < (read()["kind"] == "particle").sum() < 50


def test_without_its_pulser_a_run_follows_the_baseline_and_says_so(results, monkeypatch):
    monkeypatch.setattr(campaign, "HEATER_PERIOD", 1e9)
    run = campaign.simulate_run(replace(PHYSICS, warmer=0.8), SECONDS, 5, 2)
    channels = {name: own[round(40 * FS) :] for name, own in run.channels.items()}
    with pytest.warns(td.DataWarning) as said:
        events = td.Recipe.load(results / "recipe.npz").process(td.Recording.from_arrays(channels, FS), "det1")
    assert any("scale is unchecked" in str(note.message) for note in said)
    assert np.isnan(events["timestamp"]).all()
    assert abs(bias(*matched(events | {"time": events["time"] + 40}, run.truth))) < 2e-3


def test_a_changed_pulser_shape_and_a_reversed_sensor_are_reported(cli, results, monkeypatch):
    monkeypatch.setattr(campaign, "HEATER_RISE", 1.7)
    run = physics("slow.h5", 6, 500)
    write("reversed.h5", run.channels | {"seis": -run.channels["seis"]}, start=START + SECONDS)
    said = cli("pulses", "slow.h5", "reversed.h5", f"recipe={results}/recipe.npz", "data.target=det1")
    assert "slow.h5: The pulser's shape has left the recipe's range" in said
    assert "reversed.h5: The noise has left the recipe's range" in said


def test_bad_channels_and_files_are_named_and_the_rest_go_on(cli, results):
    run = physics("good.h5", 7, 400)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(run.channels["det2"]))
    write("flat.h5", run.channels | {"det2": 0 * noise})
    write("deaf.h5", run.channels | {"det2": noise})
    write("missing.h5", {name: own for name, own in run.channels.items() if name != "det2"}, start=START + SECONDS)
    write("fast.h5", run.channels, 2 * FS)
    Path("cut.h5").write_bytes(Path("good.h5").read_bytes()[:500])
    said = cli("pulses", "*.h5", f"recipe={results}/recipe.npz", "data.target=det2", "out=out/events.h5")
    for words in ("det2 in flat.h5 failed: It is dead", "det2 in deaf.h5 failed: It seems dead", "cut.h5 failed"):
        assert words in said
    assert "det2 in missing.h5 failed: It is missing" in said and "made at 125 Hz, but the data are at 250 Hz" in said
    with h5py.File("out/events.h5") as file:
        assert set(file["file"].asstr()) == {"good.h5"}
    assert "250 Hz" in cli("pulses", "fast.h5", f"recipe={results}/recipe.npz", fails=True)


def test_a_kill_loses_nothing_finished_and_workers_finish_the_rest(cli, results):
    for number in range(3):
        physics(f"run{number}.h5", 8 + number, 400)
    arguments = ["pulses", "run*.h5", f"recipe={results}/recipe.npz"]
    with subprocess.Popen([sys.executable, "-m", "torchdenoise", *arguments]) as job:
        while job.poll() is None and not list(Path().glob("events-parts/[!.]*.npz")):
            time.sleep(0.02)
        job.kill()
    finished = {path: path.stat().st_mtime_ns for path in Path().glob("events-parts/[!.]*.npz")}
    assert 0 < len(finished) < 6
    assert f"Skipped {len(finished)} " in cli(*arguments, "cluster.workers=2")
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    before = read()
    with h5py.File(shutil.copy("run0.h5", "run3.h5"), "a") as file:
        file.attrs["start"] += SECONDS
    next(iter(finished)).write_bytes(b"damaged")
    assert "Skipped 5 of the 8 " in cli(*arguments)
    np.testing.assert_allclose(
        read()[read()["file"] == "run3.h5"]["energy"], before[before["file"] == "run0.h5"]["energy"]
    )
    assert "overwrite=true" in cli(*arguments, "data.target=det1", fails=True)


def test_some_of_a_filters_channels_can_be_run_and_a_dead_one_stops_nothing(cli, results):
    run, model = physics("run.h5", 11, 600, spacing=12.0), f"filter={results}/filters/linear-analytic.npz"
    cli("apply", "run.h5", model, "out=all.h5")
    cli("apply", "run.h5", model, "data.target=det2", "out=one.h5")
    assert td.open_recording("one.h5").names == ["det2"]
    np.testing.assert_allclose(*(td.open_recording(name).read("det2") for name in ("all.h5", "one.h5")), atol=1e-7)
    write("dead.h5", run.channels | {"det1": run.channels["mic"] / 100})
    assert "det1 in dead.h5 failed: No pulses" in cli("pulses", "dead.h5", model, "save_recipe=own.npz")
    assert set(read()["channel"]) == {"det2"} == set(td.Recipe.load("own.npz").channels)


def test_a_fused_filter_keeps_the_unit_of_the_amplitudes_in_a_run_that_is_mostly_heater(cli, results):
    physics("run.h5", 12, spacing=100.0, lines={2614.5: 1.0})
    cli("pulses", "run.h5", f"filter={results}/fused/linear-analytic.npz")
    line = json.loads((results / "metrics.json").read_text())["methods"]["linear-analytic"]["calibration"][
        "amplitudes"
    ][-1]
    events = read()
    assert np.median(events["amplitude"][events["amplitude"] > 0.9 * line]) == pytest.approx(line, rel=5e-3)


def test_run_scores_a_given_filter_over_time(cli, results):
    run = campaign.simulate_run(replace(PHYSICS, spacing=100.0), 1400, 13, 1)
    settings = [
        f"filter={results}/fused/linear-analytic.npz",
        "methods=[linear-analytic]",
        "window=8",
        "pulser.channel=heater",
    ]
    write("same.h5", run.channels)
    assert "The given filter is still good" in cli("run", "same.h5", *settings, "out=same")
    write("changed.h5", run.channels | {"seis": 0.5 * run.channels["seis"]})
    assert "Use the new fit" in cli("run", "changed.h5", *settings, "out=changed")
    blocks = json.loads(Path("changed/metrics.json").read_text())["given_over_time"]
    assert len(blocks) > 3 and blocks[0]["start"] >= 700 and all(own["given_over_refit"] > 1.05 for own in blocks)
