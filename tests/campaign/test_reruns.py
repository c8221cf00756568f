"""A rerun skips only what is the same, and loses nothing."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scenes.recordings import channels, write_hdf5

import torchdenoise as td
from torchdenoise.cli.main import main
from torchdenoise.io.output import file_name

FS = 100


def fitted(path, out, **options):
    (outcome,) = td.fit_detector(td.open_recording(path, **options), "det", "acc*", out, 1.0)
    return outcome.status


def test_a_fit_is_skipped_only_for_the_same_samples_and_reading_options(tmp_path):
    path = write_hdf5(tmp_path / "run.h5", channels(0), fs=FS)
    assert fitted(path, tmp_path / "out") == "done"
    stored = (tmp_path / "out/det.npz").read_bytes()
    assert fitted(shutil.copy(path, tmp_path / "renamed.h5"), tmp_path / "out") == "skipped"
    with pytest.warns(td.DataWarning):
        assert fitted(path, tmp_path / "out", fs=2 * FS) == "failed"
    assert fitted(write_hdf5(path, channels(1), fs=FS), tmp_path / "out") == "failed"
    assert (tmp_path / "out/det.npz").read_bytes() == stored


def test_an_edited_summary_is_kept(tmp_path):
    path = write_hdf5(tmp_path / "run.h5", channels(0), fs=FS)
    fitted(path, tmp_path / "out")
    (tmp_path / "out/summary.csv").write_text("my notes")
    with pytest.warns(td.DataWarning, match="left as it is"):
        fitted(path, tmp_path / "out")
    assert (tmp_path / "out/summary.csv").read_text() == "my notes"
    assert "det" in (tmp_path / "out/summary-2.csv").read_text()


def test_save_replaces_nothing_but_a_streams_own_state(tmp_path):
    data = channels(0)
    aux = np.stack([data["acc_x"], data["acc_y"]])
    model = td.fit(data["det"], aux, FS, 1.0)
    stream = model.stream()
    (raw := tmp_path / "raw.npz").write_bytes(b"the only copy")
    for thing in (model, stream):
        with pytest.raises(td.InputError, match="overwrite"):
            thing.save(raw)
    assert raw.read_bytes() == b"the only copy"
    stream.save(tmp_path / "state.npz")
    first = (tmp_path / "state.npz").read_bytes()
    stream.push(data["det"], aux)
    stream.save(tmp_path / "state.npz")
    assert (tmp_path / "state.npz").read_bytes() != first
    with pytest.raises(td.InputError, match="overwrite"):
        model.stream().save(tmp_path / "state.npz")


@pytest.mark.parametrize("name", ["aux", "CON.1", "com3", "a:b", "a.", "a ", "x*?", ".hidden", "é" * 200])
def test_file_names_are_valid_on_windows(name):
    own = file_name(name)
    assert own.split(".")[0].upper() not in ("AUX", "CON", "COM3", "") and len(own) < 230
    assert not set(own) & set('<>:"/\\|?* ') and not own.endswith(".")


def write_run(path, seed, factor=1.0, unit="V"):
    """Twenty minutes with a pulse of height 1 about every 12 s. Each seed is another day."""
    rng = np.random.default_rng(seed)
    samples = 0.002 * rng.normal(size=120_000)
    time = np.arange(500) / FS
    shape = np.exp(-time / 0.4) - np.exp(-time / 0.05)
    for start in np.arange(1000, 118_000, 1200) + rng.integers(0, 400, 98):
        samples[start : start + 500] += rng.choice([1.0, 0.6]) * shape / shape.max()
    with h5py.File(write_hdf5(path, {"det": samples * factor}, fs=FS, start=1.7e9 + 86_400 * seed), "a") as file:
        file["det"].attrs["units"] = unit


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipe")
    write_run(folder / "calibration.h5", 0)
    settings = ["data.target=det", f"save_recipe={folder}/recipe.npz", f"out={folder}/events.csv"]
    assert main(["pulses", str(folder / "calibration.h5"), *settings]) == 0
    return f"recipe={folder}/recipe.npz"


@pytest.mark.slow
def test_a_run_in_millivolts_and_a_copy_change_no_event(tmp_path, monkeypatch, recipe):
    monkeypatch.chdir(tmp_path)
    write_run("volts.h5", 1)
    write_run("millivolts.h5", 1, 1e3, "mV")
    shutil.copy("volts.h5", "volts copy.h5")
    assert main(["pulses", "volts.h5", recipe, "out=a.csv"]) == 0
    expected = pd.read_csv("a.csv")["amplitude"]
    assert len(expected) == 98
    for index, other in enumerate([["millivolts.h5"], ["volts.h5", "volts copy.h5"], ["volts.h5", "millivolts.h5"]]):
        assert main(["pulses", *other, recipe, f"out={index}.csv"]) == 0
        np.testing.assert_allclose(pd.read_csv(f"{index}.csv")["amplitude"], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_rerun_erases_neither_a_failed_runs_events_nor_a_users_column(tmp_path, monkeypatch, recipe):
    monkeypatch.chdir(tmp_path)
    command = ["pulses", "run*.h5", recipe, "out=events.csv"]
    for count in (1, 2):
        write_run(f"run{count}.h5", count)
        assert main(command) == 0 and len(pd.read_csv("events.csv")) == 98 * count
    table, sound = Path("events.csv").read_bytes(), Path("run1.h5").read_bytes()
    Path("run1.h5").write_bytes(sound[:1000])
    assert main(command) != 0 and Path("events.csv").read_bytes() == table
    Path("run1.h5").write_bytes(sound)
    pd.read_csv("events.csv").assign(mine=1).to_csv("events.csv", index=False)
    assert main(command) != 0 and "mine" in pd.read_csv("events.csv")
    assert main([*command, "overwrite=true"]) == 0 and "mine" not in pd.read_csv("events.csv")
