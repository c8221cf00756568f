"""Calibrated event tables, and the ranking of sensors by resolution."""

import csv
import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyarrow import parquet
from scenes import loud_noise as loud
from scenes import real_electronics as scenes
from scenes.calibration_runs import shape
from scenes.energy_runs import X_RAY_LINES, X_RAY_PEAKS
from scenes.synthetic import measured
from scipy import signal

import torchdenoise as td

COLUMNS = ["baseline", "pretrigger_rms", "corrected_amplitude"]
SHAPE_COLUMNS = ["file", "timestamp", "kind", "rise_time", "decay_time", "shape_score", "usable"]
GROUP_COLUMNS = ["group", "multiplicity", "total_energy", "amplitude_error", "record"]


def read_csv(path):
    with open(path) as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def write_records(sizes):
    records = np.outer(sizes, shape(np.arange(256) - 64.0, 5, 20)) + np.random.default_rng(0).normal(
        40, 1, (len(sizes), 256)
    )
    np.savez("records.npz", det=records, fs=1000.0)


@pytest.mark.slow
@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("channel", list(X_RAY_PEAKS))
def test_measured_x_ray_lines_land_on_their_energies(cli, channel, rough):
    pulses, noise = (measured(f"ljh/20240405_run000{run}_{channel}.ljh") for run in (1, 0))
    settings = [f"calibration.energies={X_RAY_LINES}", *[f"calibration.peaks={X_RAY_PEAKS[channel]}"] * rough]
    assert "Left out" in cli("pulses", pulses, f"noise.path={noise}", *settings, "calibration.unit=eV")
    energies = read_csv("events.csv")["energy"].astype(float)
    for line in X_RAY_LINES:
        near = energies[abs(energies - line) < 20]
        assert len(near) >= 15 and np.median(near) == pytest.approx(line, abs=3)


def test_every_format_holds_the_same_table_with_extrapolation_flagged(cli):
    write_records([*np.resize([200, 500], 120), 900])
    for ending in ("csv", "h5", "parquet"):
        cli("pulses", "records.npz", "calibration.energies=[2,5]", f"out={ending}.{ending}")
    text, columnar = read_csv("csv.csv"), parquet.read_table("parquet.parquet").to_pydict()
    with h5py.File("h5.h5") as file:
        assert list(file) == list(text) == list(columnar) and list(text)[7:] == COLUMNS + SHAPE_COLUMNS + GROUP_COLUMNS
        assert file["flags"].asstr()[:].tolist() == columnar["flags"] == [""] * 120 + ["extrapolated"]
        for name in ("time", "energy", *COLUMNS):
            assert file[name][:].tolist() == columnar[name] == text[name].astype(float).tolist()
    assert np.mean(columnar["baseline"]) == pytest.approx(40, abs=0.1)
    assert ".parquet" in cli("pulses", "records.npz", "out=events.txt", fails=True)


@pytest.mark.slow
def test_a_spectrum_without_lines_gets_no_energies(cli):
    write_records(np.random.default_rng(1).uniform(200, 7000, 400))
    assert "calibration.peaks" in cli("pulses", "records.npz", "calibration.energies=[5899,6490]")
    assert np.isnan(read_csv("events.csv")["energy"].astype(float)).all()


@pytest.mark.slow
def test_inspect_prefers_the_sensor_in_the_pulses_band_to_a_louder_line(cli):
    rng, time = np.random.default_rng(2), np.arange(200_000)
    slow, mains = signal.lfilter([0.1], [1, -0.95], rng.standard_normal(len(time))), np.sin(2 * np.pi * 0.06 * time)
    pulses = sum(50 * shape(time - at, 6, 40) for at in rng.uniform(0, len(time), 80))
    sensors = {"antenna": mains + 0.01 * rng.standard_normal(len(time)), "acc": slow}
    sensors["cable"] = 0.05 * pulses + 0.1 * rng.standard_normal(len(time))
    np.savez("run.npz", fs=1000.0, det=pulses + 10 * mains + 2 * slow + rng.standard_normal(len(time)), **sensors)
    assert "data.aux=[acc," in cli("inspect", "run.npz", "data.target=det")


@pytest.mark.slow
def test_run_draws_the_scan_and_names_the_length_at_which_pulses_then_measures(cli):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    noise, aux = loud.scene(1, 120_000, "comb", 30)
    times = np.arange(5, 1190, 6.0) + np.random.default_rng(0).integers(200, size=198) / loud.FS
    np.savez("run.npz", fs=loud.FS, det=loud.with_pulses(noise, times, 100), acc=aux[0])
    np.savez("shape.npz", fs=loud.FS, template=loud.template(200))
    settings = "run.npz", "data.target=det", "template.path=shape.npz"
    cli("run", *settings, "methods=[linear-analytic]", "window=5", "out=results")
    raw = json.loads(Path("results/metrics.json").read_text())["methods"]["raw"]
    assert "Length of the optimal filter" in Path("results/report.html").read_text(encoding="utf-8")
    drawn = EventAccumulator("results/tensorboard/raw").Reload().Scalars("length/resolution_by_samples")
    assert [point.step for point in drawn] == [round(row["length"] * loud.FS) for row in raw["length_scan"]]
    setting = re.search(r"template\.length=\d+", cli("pulses", *settings, "out=short.csv")).group()
    cli("pulses", *settings, setting, "out=long.csv")
    short, long = (np.nanstd(read_csv(name)["amplitude"].astype(float)) for name in ("short.csv", "long.csv"))
    # The fit sees beyond the ends of an event, so even short ones do better than their optimal filter.
    assert long < short < raw["resolution"] and long < 0.9 * raw["resolution"]
    assert long == pytest.approx(raw["resolution_long"], rel=0.1)


@pytest.mark.slow
def test_a_heaters_flag_and_trigger_times_on_the_files_clock_reach_the_table(cli):
    fixed = {"families": ["particle", "heater"], "loud": 1, "steps": 0, "clipped": False, "high_pass": None}
    scene = scenes.draw(0, 50_000, 40, bessel=0.2, sizes=(40, 300), **fixed)
    flag, is_heater = np.zeros(50_000), scene.kinds == "heater"
    flag[scene.times[is_heater].astype(int)[:, None] + np.arange(4)] = 1
    with h5py.File("run.h5", "w") as file:
        file["det"], file["heater"], file.attrs["fs"], file.attrs["start"] = scene.values, flag, 100.0, 1.7e9
    np.savetxt("times.txt", 1.7e9 + scene.times / 100, fmt="%.4f")
    given = "pulses", "run.h5", "data.target=det", "overwrite=true"
    cli(*given, "pulser.channel=heater")
    events = read_csv("events.csv")
    nearest = np.abs(100 * events["time"].astype(float)[:, None] - scene.times).argmin(1)
    assert ((events["kind"] == "pulser") == is_heater[nearest]).all()
    assert not (events["usable"] == "True")[is_heater[nearest]].any() and np.mean(events["usable"] == "True") > 0.7
    cli(*given, "trigger.times=times.txt")
    assert len(read_csv("events.csv")["time"]) == len(scene.times)
    assert "outside the data" in cli(*given, "trigger.times=[9000,9001]", fails=True)
    assert "only one" in cli(*given, "pulser.channel=heater", "pulser.period=60", fails=True)


@pytest.mark.parametrize(("count", "is_used"), [(9, True), (0, False)])
def test_a_sparse_line_at_a_given_amplitude_counts_and_background_there_does_not(cli, count, is_used):
    rng = np.random.default_rng(0)
    lines = [rng.normal(peak, width, own) for peak, width, own in ((700, 5, 30), (1400, 8, 40), (1650, 12, count))]
    heights = rng.permutation(np.concatenate([*lines, rng.uniform(750, 1900, 15)]))
    records = heights[:, None] * td.pulse_shape(1000, 0.512, 0.003, 0.03) + 4 * rng.normal(size=(len(heights), 512))
    np.savez("run.npz", det=records, fs=1000.0)
    printed = cli("pulses", "run.npz", "calibration.energies=[700,1400,1650]", "calibration.peaks=[700,1400,1650]")
    assert ("[line-missing]" not in printed) == is_used
