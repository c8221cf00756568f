import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scenes import calibration_runs as runs
from scenes.loud_noise import dense_sigma
from scenes.recordings import write_ljh
from scenes.synthetic import halves, measured_set, simple

import torchdenoise as td

METHOD = "linear-analytic"


def over_pulse_free(run, model):
    (noise, aux), test = halves(run.noise, run.aux)
    after, ideal = (m.denoise(*test) for m in (model, td.fit(noise, aux, run.fs, model.window)))
    return runs.slid_resolution(after, run.template) / runs.slid_resolution(ideal, run.template)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "window", "tolerance"),
    [
        (lambda: runs.calorimeter(31, 10), 8.0, 0.03),
        (lambda: runs.calorimeter(32, 3), "auto", 0.03),
        (lambda: runs.light_detector(33, 240), 8.0, 0.03),
        (lambda: runs.measured_run(34), 0.04, 0.1),
    ],
)
def test_a_calibration_run_gives_the_filter_and_the_figures_of_a_quiet_one(make, window, tolerance):
    run = make()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        comparison = td.compare(run.target, run.aux, run.fs, window, td.Study([METHOD]))
    assert over_pulse_free(run, comparison.models[METHOD]) < 1.02
    assert runs.quoted_over_true(run, comparison, METHOD) == pytest.approx((1, 1), abs=tolerance)
    from_residuals = len(run.times) * len(run.template) > 0.5 * len(run.noise)
    assert comparison.metrics["noise_origin"] == ("residuals" if from_residuals else "between")
    notes = comparison.metrics["notes"]
    # The measured pulses really do decay more slowly the larger they are, and that is worth its note.
    expected = ["residuals"] * from_residuals + ["The decay time is"] * (window == 0.04)
    assert len(notes) == len(expected) and all(words in note for words, note in zip(expected, notes, strict=True))


@pytest.mark.slow
def test_the_gradient_solver_and_the_diagnostics_see_no_pulses_either():
    run = runs.calorimeter(35, 3, 1200)
    (target, aux), (test, test_aux) = halves(run.target, run.aux)
    model = td.fit(target, aux, run.fs, 8, solver="gradient")
    expected = model.expected_gain([1, 20]).total
    assert over_pulse_free(run, model) < 1.02 and expected > 10
    assert td.measure(model, test, test_aux).expected_gain([1, 20]).total == pytest.approx(expected, abs=0.5)


@pytest.mark.slow
def test_pulses_that_only_cleaning_reveals_are_subtracted_too():
    run = runs.calorimeter(36, 3, 1200, sizes=(20, 60))
    run.noise, run.aux = run.floor + 100 * (run.noise - run.floor), (run.noise - run.floor)[None]
    model = td.fit(*halves(run.target, run.aux)[0], run.fs, 8)
    assert model.info["veto"][0]["pulses"]["subtracted"] > 150 and over_pulse_free(run, model) < 1.02


@pytest.mark.slow
def test_frequent_saturation_costs_no_windows():
    run = runs.calorimeter(37, 3, 1200)
    model = td.fit(*halves(np.minimum(run.target, 300), run.aux)[0], run.fs, 16)
    assert model.info["veto"][0]["kept"] > 60 and over_pulse_free(run, model) < 1.03


def test_the_papers_method_fits_no_pulse():
    run = runs.calorimeter(38, 3, 300)
    model = td.fit(run.target, run.aux, run.fs, 8, regularize="none", veto="none")
    assert "pulses" not in model.info["veto"][0] and model.expected_gain([1, 20]).total < 1


@pytest.mark.slow
def test_footsteps_get_no_talk_of_pulses():
    y, x, fs, window = measured_set("imu")
    model = td.fit(y, x, fs, window / fs)
    assert not model.info["warnings"] and "pulses" not in model.info["veto"][0] and model.transfer.any()


@pytest.mark.slow
def test_a_filter_that_cannot_be_shown_to_help_subtracts_nothing():
    y, x, _ = simple(39, 100_000, noise=3)
    rng = np.random.default_rng(39)
    for start in range(0, 99_000, 400):
        y[start : start + 30] += 3000 * rng.standard_normal(30)
    with pytest.warns(td.DataWarning, match="Nothing is subtracted from 'target'"):
        model = td.fit(y, x, 100, 20)
    assert np.array_equal(model.denoise(y, x), y) and not model.expected_gain().total.any()


@pytest.mark.slow
def test_a_stream_adapts_through_crowded_pulses_and_resumes(tmp_path):
    run = runs.calorimeter(40, 3, 1500)
    model = td.fit((run.floor + 0.5 * (run.noise - run.floor))[:40_000], run.aux[:, :40_000], run.fs, 4)
    stream, late = model.stream(memory=150), slice(-60_000, None)
    first = stream.push(run.target[:100_000], run.aux[:, :100_000])
    stream.save(tmp_path / "state.npz")
    rests = [
        np.r_[s.push(run.target[100_000:], run.aux[:, 100_000:]), s.flush()]
        for s in (stream, td.Stream.load(tmp_path / "state.npz"))
    ]
    np.testing.assert_allclose(*rests, atol=1e-9)
    left = (np.r_[first, rests[0]] - run.pulses)[late]
    assert left.std() < 1.06 * run.floor[late].std() < 0.5 * model.denoise(run.noise, run.aux)[late].std()


@pytest.mark.slow
def test_the_template_does_not_depend_on_the_denoisers_window():
    made = td.simulate("simulation", 600, seed=41)
    results = [td.compare(made.target, made.aux, made.fs, window, td.Study([METHOD])) for window in (2.0, 8.0)]
    (length,) = {result.results[0].analysis.methods["raw"].filter.length for result in results}
    shape = td.pulse_shape(made.fs, length / made.fs, 0.01, 0.1)
    floor, raw = (dense_sigma(noise, length, shape) for noise in (made.floor, made.target - made.pulses))
    for result in results:
        assert result.metrics["methods"][METHOD]["resolution"] == pytest.approx(made.floor_resolution, rel=0.06)
        assert result.metrics["verdict"]["gain_percent"] == pytest.approx(100 * (1 - floor / raw), abs=1.5)


@pytest.mark.slow
def test_the_calibration_experiment_reaches_the_floor_and_reports_its_cuts(cli):
    cli("run", "experiment=calibration", "duration=2400", "solver=analytic", "seed=42", "out=o")
    metrics = json.loads(Path("o/metrics.json").read_text())
    figures = metrics["methods"][METHOD]
    assert figures["resolution_over_floor"] < 1.02 and metrics["verdict"]["method"] == METHOD
    assert metrics["events"] / metrics["live_time"] == pytest.approx(0.25, rel=0.15)
    assert "live time" in Path("o/report.html").read_text(encoding="utf-8")
    assert metrics["cuts"]["pileup"] > 200 and all(peak["events"] > 12 for peak in figures["peaks"])
    assert [peak["amplitude"] / 0.25e-3 for peak in figures["peaks"][1:]] == pytest.approx([583, 911, 2614], rel=0.01)


def test_records_in_a_file_need_no_noise_file(cli):
    rng = np.random.default_rng(43)
    records = 1000 + 1000 * runs.shape(np.arange(512) - 200.0, 3, 30) + 3 * rng.standard_normal((100, 512))
    write_ljh(Path("chan1.ljh"), records.round(), np.arange(100) * 5000)
    assert "residuals of the pulse fit" in cli("pulses", "chan1.ljh", "template.rise=15e-6", "template.decay=15e-5")
    with Path("events.csv").open() as file:
        np.testing.assert_allclose(
            [float(row["amplitude"]) for row in csv.DictReader(file)], np.full(100, 1000), atol=4
        )


def test_one_burst_is_cut_and_not_taken_for_frequent_transients():
    rng = np.random.default_rng(44)
    x, own = rng.standard_normal((2, 200_000))
    y = own + x
    y[99_000:100_000:200] += 60
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = td.fit(y, x, 1000.0, 8.0)
    assert 0 < model.info["veto"][0]["windows"] - model.info["veto"][0]["kept"] <= 3
    assert model.transfer[0, 0].real.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear", pytest.param("quadratic", marks=pytest.mark.slow)])
def test_a_crowded_target_among_quiet_ones_gets_the_filter_that_it_would_get_alone(model):
    rng = np.random.default_rng(45)
    x, own = rng.standard_normal((2, 2, 120_000)), rng.standard_normal((2, 3, 120_000))
    y = own + np.array([[1.0, 0.5], [2.0, -1.0], [0.3, 3.0]]) @ x + 0.5 * (model == "quadratic") * x[:, :1] ** 2
    for start in rng.integers(0, 119_000, 100):
        y[0, 1, start : start + 1000] += 200 * td.pulse_shape(1000.0, 1, 0.003, 0.03)
    together = td.fit(y[0], x[0], 1000.0, 2.0, model=model)
    assert ["pulses" in report for report in together.info["veto"]] == [False, True, False]
    assert together.diagnostics_current and together.target_names == ["target0", "target1", "target2"]
    cleaned = together.denoise(y[1], x[1])
    np.testing.assert_allclose(cleaned.std(1), own[1].std(1), rtol=0.01)
    alone = td.fit(y[0, 1], x[0], 1000.0, 2.0, model=model).denoise(y[1, 1], x[1])
    assert (cleaned[1] - alone).std() < 0.05
