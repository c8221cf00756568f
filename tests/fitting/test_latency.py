"""Filters that may not look ahead, or have few taps."""

import json
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scenes import short_filters as scenes
from scenes.calibration_runs import slid_resolution
from scenes.short_filters import FS, TEMPLATE
from scenes.synthetic import halves, heating, simple
from scipy import signal

import torchdenoise as td


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        return td.fit(*arguments, **options)


def over_floor(clean, own):
    return slid_resolution(clean[500:], TEMPLATE) / slid_resolution(own[500:], TEMPLATE)


@pytest.fixture(scope="module")
def late():
    return halves(*scenes.late_sensors(7000))


@pytest.fixture(scope="module")
def trained(late):
    return td.fit(*late[0][:2], FS, 1.0, latency=0, solver="gradient", template=TEMPLATE)


@pytest.mark.slow
def test_the_optimal_filter_loss_beats_least_squares_where_the_sensors_are_late(late, trained):
    (y, x, _), (test, aux, own) = late
    clean, plain = trained.denoise(test, aux), quietly(y, x, FS, 1.0, latency=0).denoise(test, aux)
    assert over_floor(clean, own) < 1.1 and over_floor(plain, own) > 1.25
    assert plain.std() < clean.std() < test.std() and trained.info["training"]["converged"]
    assert trained.expected_gain([0, 125]).total[0, 0] == pytest.approx(
        20 * np.log10(test.std() / clean.std()), abs=0.2
    )


@pytest.mark.slow
def test_the_rms_stays_below_raw_where_the_loss_alone_would_raise_it():
    (y, x, _), (test, aux, _) = halves(*scenes.late_sensors(7001, 600, delay=10, separable=False))
    options = {"latency": 0, "solver": "gradient", "template": TEMPLATE}
    held, free = (quietly(y, x, FS, 1.0, trainer={"rms_limit": limit}, **options) for limit in (1.0, None))
    assert held.denoise(test, aux).std() < test.std() < free.denoise(test, aux).std()


@pytest.mark.parametrize("future", [0, 3])
def test_the_analytic_taps_are_those_of_least_squares(future):
    y, x, _ = scenes.similar_sensors(1, 100_000)
    y = np.roll(y, -5)
    expected = scenes.least_squares_taps(y, x, 32, future)
    plain = td.fit(y, x, 100, 0.32, latency=future / 100, regularize="none", veto="none")
    np.testing.assert_allclose(plain.taps[0], expected, atol=0.03)
    for model in (plain, quietly(y, x, 100, 0.32, latency=future / 100)):
        assert model.denoise(y, x).std() == pytest.approx(
            (y - scenes.through_taps(expected, x, future)).std(), rel=0.002
        )


@pytest.mark.slow
def test_taps_too_many_to_factorise_still_solve_the_normal_equations():
    y, x, _ = scenes.sharp_resonances(2, 60_000, sensors=2)
    model = td.fit(y, x, 1.0, 900, latency=0, regularize="none", veto="none")
    left = y - scenes.through_taps(scenes.least_squares_taps(y, x, 900), x)
    assert model.denoise(y, x)[3000:].std() == pytest.approx(left[3000:].std(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "latency"), [("linear", 0), ("quadratic", 0), ("quadratic", 60), ("mixing", 0), ("mixing", 90)]
)
def test_no_output_depends_on_samples_beyond_the_latency(model, latency):
    y, x, own, _ = heating("squares", 3, 240)
    fitted = quietly(y, x, 500, 2.0, model=model, latency=latency / 500, branches=3)
    y, x, own, changed = y[:6000], x[:, :6000], own[:6000], x[:, :6000].copy()
    changed[:, 3000 + latency :] = 5 * np.random.default_rng(0).standard_normal((3, 3000 - latency))
    before, after = (fitted.denoise(y, aux, guard=False) for aux in (x, changed))
    np.testing.assert_allclose(after[:3000], before[:3000], atol=1e-9)
    assert not np.allclose(after[3000:3200], before[3000:3200])
    assert (before - own)[1000:].std() < (0.6 if model == "mixing" else 1) * (y - own)[1000:].std()
    stream = fitted.stream(guard=False)
    parts = [stream.push(y[at : at + 7], x[:, at : at + 7]) for at in range(0, 700, 7)]
    assert stream.latency == fitted.latency <= latency / 500 and sum(map(len, parts)) == 700 - stream.latency_samples
    np.testing.assert_allclose(np.concatenate(parts), before[: 700 - stream.latency_samples], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["analytic", "gradient"])
def test_with_sensors_that_lead_causal_is_as_good_as_two_sided(solver):
    (y, x, _), (test, aux, own) = halves(*scenes.late_sensors(7002, 600, delay=-40))
    both = (td.fit(y, x, FS, 1.0, latency=latency, solver=solver, template=TEMPLATE) for latency in (0, None))
    causal, two_sided = (model.denoise(test, aux) for model in both)
    assert (
        over_floor(causal, own) < 1.01 * over_floor(two_sided, own)
        and causal[500:].std() < 1.01 * two_sided[500:].std()
    )


def test_every_way_of_applying_a_causal_filter_agrees_with_lfilter(late, trained, tmp_path):
    y, x = (values[..., :4000] for values in late[1][:2])
    td.export(trained, tmp_path)
    stored, table = np.load(tmp_path / "filter.npz"), np.loadtxt(tmp_path / "taps.csv", delimiter=",", skiprows=1)
    expected = y - sum(map(signal.lfilter, stored["taps"][0], [1] * 4, x - stored["input_offset"][:, None]))
    script, loaded = runpy.run_path(str(tmp_path / "apply_filter.py")), td.load(tmp_path / "filter.npz")
    stream = loaded.stream()
    first = stream.push(y[:1500], x[:, :1500])
    stream.save(tmp_path / "state.npz")
    stream = td.Stream.load(tmp_path / "state.npz")
    for clean in (
        loaded.denoise(y, x),
        script["denoise"](tmp_path / "filter.npz", y, x),
        loaded.core(torch.tensor(y), torch.tensor(x)).detach(),
        np.r_[first, stream.push(y[1500:], x[:, 1500:]), stream.flush()],
    ):
        np.testing.assert_allclose(clean, expected, atol=1e-8)
    assert table[:, 0].tolist() == list(range(250)) and np.array_equal(table[:, 1:].T, stored["taps"][0])
    assert stream.latency < 0.7 * trained.window


def test_the_guard_keeps_a_glitch_out_of_a_causal_filter(late, trained):
    y, x, own = (values[..., :8000].copy() for values in late[1])
    x[1, 4000] += 1e4
    clean, flags = trained.denoise_with_flags(y, x)
    assert abs(clean - own).max() < 1.5 * abs(y - own).max() and flags[4000:4240].all() and not flags[:3950].any()


def test_an_adapting_causal_stream_follows_a_drift_without_delay():
    y, x, own = simple(4, 90_000)
    y = own + (y - own) * np.where(np.arange(90_000) < 30_000, 1, 1.5)
    model = td.fit(y[:30_000], x[:, :30_000], 100, 0.32, latency=0)
    stream = model.stream(memory=60, guard=False)
    clean = np.concatenate([stream.push(y[at : at + 500], x[:, at : at + 500]) for at in range(30_000, 90_000, 500)])
    assert stream.latency == 0 and clean[-20_000:].std() < 1.05 * own.std() < 0.3 * model(y, x)[-20_000:].std()


@pytest.mark.slow
@pytest.mark.parametrize("latency", [None, 0])
def test_training_that_stops_short_says_so_and_expects_no_more_than_it_gives(latency):
    (y, x, _), (test, aux, _) = halves(*simple(5))
    with pytest.warns(td.DataWarning, match="stopped short"):
        model = td.fit(y, x, 100, 1.0, solver="gradient", latency=latency, trainer={"learning_rate": 1e-3})
    gain = 20 * np.log10(test.std() / model.denoise(test, aux).std())
    assert not model.info["training"]["converged"]
    assert model.expected_gain([0, 50]).total[0, 0] == pytest.approx(gain, abs=0.3)


def test_harm_by_least_squares_gets_a_warning_of_the_right_size(late):
    (y, x, _), (test, aux, _) = late
    with pytest.warns(td.DataWarning, match="raise its optimal-filter resolution") as caught:
        model = td.fit(y, x, FS, 1.0, latency=0, template=TEMPLATE)
    stated = int(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert over_floor(model.denoise(test, aux), test) == pytest.approx(1 + stated, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("scene", "margin"), [(scenes.similar_sensors, 1.02), (scenes.sharp_resonances, 1.15)])
def test_the_defaults_lose_to_no_simple_baseline(scene, margin):
    y, x, _ = scene(7000)
    (train, sensors), (test, aux) = halves(y, x)
    assert td.fit(train, sensors, 1.0).denoise(test, aux).std() < margin * min(scenes.best_baselines(y, x))


def test_a_short_filter_spends_its_taps_where_the_response_is():
    (y, x, _), (test, aux, _) = halves(*scenes.similar_sensors(7001, 100_000))
    left = test - scenes.through_taps(scenes.least_squares_taps(y, x, 24, 1), aux, 1)
    assert td.fit(y, x, 1.0, 24).denoise(test, aux)[50:-50].std() < 1.005 * left[50:-50].std()


def test_loud_events_that_couple_are_subtracted_and_glitches_are_not():
    (y, x, _), (test, aux, _) = halves(*scenes.quakes(0))
    model = td.fit(y, x, 1.0, 1024)
    assert model.denoise(test, aux).std() < 1.01 * model(test, aux).std()
    aux[1, 3000:15_000:2000] += 1e4
    with pytest.warns(td.DataWarning, match="The guard left a sensor out of"):
        assert model.denoise(test, aux)[:16_000].std() < test[:16_000].std()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"latency": -1}, "0 or more"), ({"latency": 0, "model": "quadratic", "oversample": 2}, "looks 0.48 s ahead")],
)
def test_impossible_latencies_are_refused(options, message):
    with pytest.raises(td.InputError, match=message):
        td.fit(*simple(0)[:2], 100, 1.0, **options)


@pytest.mark.slow
def test_the_online_study_compares_the_solvers_against_latency(cli):
    cli("run", "experiment=online", "duration=1200", "latencies=[0,0.02]", "out=results")
    metrics = json.loads(Path("results/metrics.json").read_text())
    scan = {(row["latency"], row["solver"]): row["resolution_ratio"] for row in metrics["latencies"]}
    assert metrics["verdict"]["method"] == "linear-gradient" and metrics["latency"] == 0
    assert scan[0, "gradient"] == pytest.approx(metrics["methods"]["linear-gradient"]["resolution_ratio"], rel=0.02)
    assert scan[0, "analytic"] > 1.1 * scan[0, "gradient"]
    assert scan[0.02, "analytic"] == pytest.approx(metrics["floor"]["resolution_ratio"], rel=0.03)


def test_a_state_dict_carries_where_the_taps_lie(late, trained):
    blank, (y, x, _) = td.Denoiser.blank(fs=FS, window=1.0, inputs=4), late[1]
    blank.load_state_dict(trained.state_dict())
    np.testing.assert_allclose(blank(y, x)[250:], trained(y, x)[250:], atol=1e-8)


def with_a_loud_line(amplitude):
    rng, time = np.random.default_rng(3), np.arange(60_000) / 1000
    aux = rng.standard_normal((2, len(time)))
    own = 0.3 * rng.standard_normal(len(time))
    target = own + sum(signal.lfilter(rng.normal(size=20) * np.exp(-np.arange(20) / 6), 1, x) for x in aux)
    aux[0] += 0.3 * amplitude * np.sin(2 * np.pi * 50.03 * time)
    return halves(target + amplitude * np.sin(2 * np.pi * 50.03 * time + 1), aux, own)


def test_a_loud_line_does_not_make_a_short_filter_harmful():
    (y, x, _), (test, aux, _) = with_a_loud_line(1000)
    clean = td.fit(y, x, 1000, 0.064).denoise(test, aux)
    information = [(1 / signal.welch(z[500:-500], 1000, "blackmanharris", 2048)[1][2:80]).sum() for z in (clean, test)]
    assert information[0] > information[1]


def test_causal_taps_are_least_squares_beside_a_loud_line():
    (y, x, _), (test, aux, _) = with_a_loud_line(30)
    rows = np.hstack([np.lib.stride_tricks.sliding_window_view(sensor, 128)[:, ::-1] for sensor in x])
    taps = np.linalg.lstsq(rows, y[127:])[0].reshape(2, -1)
    best = test - sum(signal.lfilter(row, 1, sensor) for row, sensor in zip(taps, aux, strict=True))
    assert quietly(y, x, 1000, 0.128, latency=0).denoise(test, aux)[500:].std() < 1.03 * best[500:].std()


@pytest.mark.slow
def test_training_reaches_a_floor_that_lies_decades_below_raw():
    rng = np.random.default_rng(4)
    aux, own = signal.lfilter([1], [1, -0.99], rng.standard_normal((2, 40_000))), 0.3 * rng.standard_normal(40_000)
    (y, x, _), (test, aux, own) = halves(own + signal.lfilter([0, 0, 1, 0.5], 1, aux[0]) - aux[1], aux, own)
    model = td.fit(y, x, FS, 0.256, latency=0, solver="gradient", template=TEMPLATE)
    assert model.info["training"]["converged"] and model.denoise(test, aux)[500:].std() < 1.05 * own.std()


@pytest.mark.slow
@pytest.mark.parametrize("loudness", [30, 1000])
def test_causal_training_on_spectra_settles_in_loud_noise(loudness):
    rng = np.random.default_rng(8)
    aux, own = signal.lfilter([1], [1, -0.7], rng.standard_normal((3, 120_000))), rng.standard_normal(120_000)
    coupled = sum(signal.lfilter(*signal.iirpeak(f, 2, FS), x) for f, x in zip((5, 20, 60), aux, strict=True))
    (y, x, _), (test, aux, own) = halves(own + loudness * coupled, aux, own)
    models = (quietly(y, x, FS, 1.0, latency=0, solver=own, template=TEMPLATE) for own in ("analytic", "gradient"))
    # In the first window, the taps have no past to read.
    settled = slice(int(FS), None)
    closed_form, trained = (over_floor(model.denoise(test, aux)[settled], own[settled]) for model in models)
    assert trained < 1.02 * closed_form


def test_holes_and_records_neither_refuse_a_causal_fit_nor_pass_for_transients():
    (y, x, _), (test, aux, own) = with_a_loud_line(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        td.fit(y.reshape(-1, 500), x.reshape(2, -1, 500).transpose(1, 0, 2), 1000, 0.064, latency=0)
    x[0, ::900] = np.nan
    assert quietly(y, x, 1000, 0.128, latency=0).denoise(test, aux)[500:].std() < 1.1 * own.std()
