import pickle
import warnings

import numpy as np
import pytest
from scenes.calibration_runs import slid_resolution
from scenes.recordings import write_hdf5
from scenes.two_clocks import FS, TEMPLATE, scene

import torchdenoise as td

INNER = slice(9000, -9000)


def resolution(target, aux):
    half = len(target) // 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        clean = td.fit(target[:half], aux[:, :half], FS, 8.0).denoise(target[half:], aux[:, half:])
    return slid_resolution(clean[INNER], TEMPLATE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset", "drift", "options"),
    [(0, 5e-6, {}), (-60, 100e-6, {"pulse_rate": 0.2}), (31.7, -100e-6, {"quality": 60}), (45, 0, {"strength": 0.5})],
)
def test_offset_and_drift_are_found_and_cost_no_resolution(offset, drift, options):
    target, aux, ideal, pulses = scene(1, offset, drift, 1200, **options)
    aligned = td.align(target + pulses, aux, FS)
    assert abs(aligned.drift - drift) < 4 * aligned.drift_error < 5e-6
    assert abs(aligned.offset - offset) < 3 * aligned.offset_error < 3
    assert np.isnan(aligned.aux[0]).sum() == pytest.approx(abs(offset) * FS, abs=FS)
    assert resolution(target, aligned.aux) < 1.02 * resolution(target, ideal)


def test_unrelated_sensors_and_lines_are_not_shifted():
    target, aux, _, _ = scene(2, 12.3, 20e-6, 1200)
    time, rng = np.arange(len(target)) / FS, np.random.default_rng(0)
    comb = [sum(np.cos(2 * np.pi * 1.4 * k * (time - lag) + k**2) for k in range(1, 30)) for lag in (0, 7.3)]
    others = {
        "other": scene(3, 0, 0, 1200)[1][0],
        "antenna": aux[2],
        "comb": comb[1] + 0.1 * rng.normal(size=len(time)),
    }
    with pytest.warns(td.DataWarning, match="Nothing was shifted for 'other', 'antenna', 'comb'"):
        aligned = td.align(target + comb[0], others, FS)
    assert (aligned.found, aligned.offset, aligned.drift) == (False, 0, 0)
    assert all(np.array_equal(aligned.aux[name], values) for name, values in others.items())


def test_each_sensor_gets_its_own_digitisers_clock():
    target, first, ideal, _ = scene(4, 20, 50e-6, 1200)
    second = scene(4, -7, -30e-6, 1200)[1]
    with pytest.warns(td.DataWarning, match="Nothing was shifted for 'here'"):
        clocks = td.align(
            target, {"a": first[0], "b": second[1][:-999], "there": second[2], "here": ideal[2]}, FS
        ).clocks
    assert [round(1e6 * clock.drift) for clock in clocks.values()] == [50, -30, -30, 0]


def test_lost_samples_are_reported():
    target, aux, _, _ = scene(5, 3, 10e-6, 1200)
    with pytest.warns(td.DataWarning, match="may not be enough"):
        td.align(target, np.delete(aux, slice(140_000, 140_020), axis=1), FS)


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "drift"), [(0, 5e-6), (0, 100e-6), (30, 0)])
def test_a_fit_warns_of_another_clock_and_of_no_other(offset, drift):
    target, aux, ideal, _ = scene(6, offset, drift, 1200)
    with pytest.warns(td.DataWarning, match="data.align=true"):
        td.fit(target, aux, FS, 8.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        td.fit(target, ideal, FS, 8.0)


def files(folder, seed, offset, drift):
    """The sensors' run is in two files."""
    target, aux, ideal, _ = scene(seed, offset, drift, 1200)
    folder.mkdir()
    write_hdf5(folder / "det.h5", {"det": target}, fs=FS, start=1.7e9)
    for first, last in ((0, 70_000), (70_000, None)):
        write_hdf5(
            folder / f"aux{first}.h5",
            dict(zip("xyz", aux[:, first:last], strict=True)),
            fs=FS,
            start=1.7e9 + first / FS,
        )
    return target, ideal


@pytest.mark.slow
def test_a_filter_from_one_run_cleans_another_with_other_clocks(tmp_path):
    train, (target, ideal) = files(tmp_path / "a", 7, 41.3, 80e-6), files(tmp_path / "b", 8, -17.77, -35e-6)
    first = td.align_recording(td.open_recording(tmp_path / "a"), "det")
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(first)).select("det").read_inputs(5, 99), first.select("det").read_inputs(5, 99)
    )
    model, second = td.fit_recording(first, "det", window=8.0), td.open_recording(tmp_path / "b")
    with pytest.warns(td.DataWarning, match="had to be aligned"):
        td.apply(model, second, tmp_path / "bad.npz")
    record = td.apply(model, td.align_recording(second, model=model), tmp_path / "clean.npz")
    clean, best = np.load(tmp_path / "clean.npz")["det"][INNER], td.fit(*train, FS, 8.0).denoise(target, ideal)[INNER]
    assert record["clocks"]["x"]["drift"] == pytest.approx(-35e-6, abs=1e-7) and clean.std() < 1.01 * best.std()
    assert slid_resolution(clean, TEMPLATE) < 1.02 * slid_resolution(best, TEMPLATE)
