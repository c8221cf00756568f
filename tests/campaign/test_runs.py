from pathlib import Path

import numpy as np
import pytest

import torchdenoise as td
from torchdenoise.campaign.channel_events import ChannelEvents
from torchdenoise.campaign.events import run_table
from torchdenoise.campaign.runs import FilesBeside, describe_files, runs_among

REFERENCE = Path(__file__).parents[2] / "checkpoints" / "reference_v1_recipe"


def runs_of(folder, contents):
    """``contents`` has each file's start, seconds and channels. Returns the runs, and each file's companions."""
    for name, (start, seconds, channels) in contents.items():
        stated = {} if start is None else {"start": 1.7e9 + start}
        samples = np.random.default_rng(list(name.encode())).normal(size=10 * seconds)
        np.savez(folder / f"{name}.npz", fs=10.0, **stated, **dict.fromkeys(channels, samples))
    files, _ = describe_files([folder / f"{name}.npz" for name in contents], ["A", "B"], ["x", "h"], td.open_recording)
    companions = {f.path.stem: [p.stem for p in FilesBeside(files).of(f, ["x"])] for f in files if f.detectors}
    return [[file.path.stem for file in run] for run in runs_among(files)], companions


def test_files_form_runs_by_their_detectors_and_their_times(tmp_path):
    contents = {"a": (0, 10, "Ah"), "b1": (0, 5, "Bh"), "b2": (5, 5, "Bh"), "later": (20, 10, "ABx"), "x": (0, 25, "x")}
    runs, companions = runs_of(tmp_path, contents)
    assert runs == [["a", "b1", "b2"], ["later"]]
    assert companions == {"a": ["x"], "b1": ["x"], "b2": ["x"], "later": []}


def test_files_without_times_form_runs_by_their_names_or_say_that_they_cannot(tmp_path):
    named = {"r1_A": (None, 5, "A"), "r2_A": (None, 5, "A"), "r2_B": (None, 5, "B")}
    assert runs_of(tmp_path, named)[0] == [["r1_A"], ["r2_A", "r2_B"]]
    with pytest.warns(td.DataWarning, match="no coincidences"):
        assert len(runs_of(tmp_path, dict(zip("pqr", named.values(), strict=True)))[0]) == 3


def test_particles_are_grouped_across_channels_and_a_pulser_is_not():
    def channel(times, energies, kinds):
        columns = {"time": np.array(times), "energy": np.array(energies), "kind": np.array(kinds)}
        return ChannelEvents(columns, columns["time"], {})

    first = channel([1.0, 5.0, 9.0], [100.0, 2000.0, 7.0], ["particle", "pulser", "particle"])
    second = channel([1.04, 5.0, 9.2], [50.0, 30.0, 8.0], ["particle"] * 3)
    table = run_table([first, second], 0.1, "run1.h5")
    assert table["multiplicity"].tolist() == [2, 0, 1, 2, 1, 1]
    np.testing.assert_array_equal(table["total_energy"], [150, np.nan, 7, 150, 30, 8])
    assert table["group"][0] == table["group"][3] and len(set(table["group"])) == 5
    assert set(table["group"]) & set(run_table([first, second], 0.1, "run2.h5")["group"]) == {-1}


def reference_events(recipe, stem):
    stored = np.load(f"{stem}_data.npz")
    recording = td.Recording.from_arrays({name: stored[name] for name in ("det1", "acc", "heater")}, 125.0)
    with pytest.warns(td.DataWarning, match="baseline has left"):
        return recipe.process(recording), stored


# One event's σ is 4 keV here, and a sample lasts 8 ms. Version 1 is migrated to another fit.
@pytest.mark.parametrize(("version", "kev", "seconds"), [(1, 4, 0.01), (2, 0.05, 0.001)])
def test_the_reference_recipe_gives_the_events_that_it_gave_and_survives_saving(tmp_path, version, kev, seconds):
    stem = REFERENCE.with_name(f"reference_v{version}_recipe")
    recipe = td.Recipe.load(f"{stem}.npz")
    events, stored = reference_events(recipe, stem)
    had_energy = np.isfinite(stored["expected_energy"])
    assert events["energy"][had_energy] == pytest.approx(stored["expected_energy"][had_energy], abs=kev)
    is_particle = events["usable"] & (events["kind"] == "particle")
    assert is_particle.sum() > 5
    assert events["energy"][is_particle] == pytest.approx(stored["true_energy"][is_particle], abs=15)
    assert events["time"] == pytest.approx(stored["expected_time"], abs=seconds)
    assert (events["kind"] == stored["expected_kind"]).all() and (events["usable"] == stored["expected_usable"]).all()
    recipe.save(tmp_path / "again.npz")
    again = reference_events(td.Recipe.load(tmp_path / "again.npz"), stem)[0]
    np.testing.assert_allclose(again["energy"], events["energy"], atol=0.05)


def test_a_file_that_is_no_recipe_of_this_release_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", **dict(np.load(f"{REFERENCE}.npz")) | {"format_version": 99})
    with pytest.raises(td.InputError, match="newer release"):
        td.Recipe.load(tmp_path / "new.npz")
    with pytest.raises(td.InputError, match="is a filter file, not a recipe"):
        td.Recipe.load(REFERENCE.with_name("reference_v1_filter.npz"))
