"""Held-out samples decide. The scenes are built with NumPy and SciPy, and judged on data that no fit saw."""

import warnings

import numpy as np
import pytest
from scenes import short_filters
from scenes.synthetic import halves, simple
from scipy import signal

import torchdenoise as td
from torchdenoise.campaign.cluster import connected
from torchdenoise.fitting import candidates, stages, validation
from torchdenoise.solvers import closed_form, window_bias


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        return td.fit(*arguments, **options)


def smooth_sensors(seed, samples=16_000):
    """Two sensors whose spectra fall by 100 dB, each coupled through one weight."""
    rng = np.random.default_rng(seed)
    aux = signal.sosfilt(signal.butter(3, 0.004, output="sos"), rng.standard_normal((2, samples)))
    aux /= aux.std()
    own = 0.02 * rng.standard_normal(samples)
    return own + aux[0] - 0.5 * aux[1], aux, own


def test_the_scores_are_what_new_data_show():
    (y, x, _), (test, aux, _) = halves(*simple(0, 120_000, noise=1.0))
    model = td.fit(y, x, 100, 2)
    (report,) = model.info["candidates"]
    assert {"no subtraction", "regularised", "one tap", "few taps"} <= set(report["scores"])
    assert report["scores"]["no subtraction"] == 1 and report["scores"]["one tap"] > 1.1 * report["scores"]["few taps"]
    after, before = (signal.welch(values, nperseg=2048)[1][2:] for values in (model.denoise(test, aux), test))
    logs = np.log(after / before)
    terms = np.average(logs, weights=1 / np.arange(2, len(logs) + 2)), logs.mean(), np.log(after.sum() / before.sum())
    assert report["scores"][report["taken"]] == pytest.approx(np.exp(np.mean(terms) / 2), rel=0.03)


def test_no_candidate_trains_on_the_samples_that_judge_it(monkeypatch):
    """In its own training data, the paper's estimate would look a fifth better than raw."""
    rng = np.random.default_rng(1)
    for module in (closed_form, window_bias):
        monkeypatch.setattr(module, "regularized", lambda folds, *_: closed_form.papers_estimate(folds.total(), 1e-12))
    model = quietly(rng.standard_normal(8000), rng.standard_normal((6, 8000)), 100, 5.12)
    (report,) = model.info["candidates"]
    assert report["scores"]["regularised"] > 1.1 and model.denoise(np.zeros(999), np.ones((6, 999))).std() < 0.1


@pytest.mark.parametrize("options", [{}, {"model": "quadratic"}, {"solver": "gradient"}, {"latency": 0}])
def test_smooth_sensors_and_a_glitch_reach_the_floor(options):
    (y, x, _), (test, aux, own) = halves(*smooth_sensors(2))
    y[6900] += 0.8
    clean = quietly(y, x, 1.0, 1024, **options).denoise(test, aux)
    assert clean[1024:-1024].std() < 1.1 * own.std()


def test_similar_sensors_get_few_taps_within_a_long_window():
    (y, x, _), (test, aux, own) = halves(*short_filters.similar_sensors(7100))
    model = td.fit(y, x, 250, 4)
    assert model.info["candidates"][0]["taken"] == "few taps" and model.window == 4
    assert model.denoise(test, aux).std() < 1.012 * own.std()
    assert model.expected_gain([0, 125]).total[0, 0] == pytest.approx(20 * np.log10(test.std() / own.std()), abs=0.4)


@pytest.mark.slow
def test_a_trained_filter_that_loses_keeps_its_weights_and_says_so():
    rng = np.random.default_rng(0)
    x = signal.lfilter(*signal.butter(2, 0.1), rng.standard_normal(60_000))
    y = 3e4 * signal.lfilter([0.5, 0.3, 0.2], 1, x) + rng.standard_normal(60_000)
    with pytest.warns(td.DataWarning, match="more held-out noise than the candidate '.* taps'"):
        trained = td.fit(y, x, 1000, 0.256, solver="gradient")
    best, own = (model.denoise(y, x)[500:-500].std() for model in (td.fit(y, x, 1000, 0.256), trained))
    assert trained.info["training"]["finish"] == "none" and 1.1 * best < own < 0.001 * y.std()


@pytest.mark.parametrize("seed", range(3))
def test_a_wandering_sensor_is_followed_under_a_target_that_wanders_further(seed):
    """As a well's level follows the air pressure, beneath the seasons."""
    rng = np.random.default_rng(seed)
    pressure = signal.lfilter([1], [1, -0.999], rng.standard_normal(20_000))
    own = 0.1 * rng.standard_normal(20_000).cumsum() + 30 * np.sin(np.arange(20_000) / 4000)
    (y, x, _), (test, aux, own) = halves(own - 0.6 * pressure, pressure, own)
    assert (quietly(y, x, 1.0, 64).denoise(test, aux) - own).std() < 0.1 * (test - own).std()


def test_a_disturbance_that_rests_in_one_round_is_still_subtracted():
    rng = np.random.default_rng(3)
    source, own, sensor_noise = rng.standard_normal((3, 400_000))
    shaking = 5 * source * (np.arange(400_000) % 100_000 < 60_000)
    y, x = own + shaking, shaking + sensor_noise
    assert quietly(y[:300_000], x[:300_000], 100, 2).denoise(y[300_000:], x[300_000:]).std() < 0.4 * y.std()


@pytest.mark.parametrize("samples", [24, 100, 700])
def test_the_automatic_window_fits_whatever_some_window_does(samples):
    y, x, _ = simple(4, samples, sensors=1)
    assert quietly(y, x, 1.0, 4).window == 4 and 4 <= quietly(y, x, 1.0).window <= samples / 2


def test_the_automatic_window_falls_back_where_holes_leave_no_room():
    (y, x, _), (test, aux, own) = halves(*simple(5, 30_000))
    y[::50] = np.nan
    assert quietly(y, x, 1.0).denoise(test, aux).std() < 1.2 * own.std()


def test_a_window_that_the_veto_empties_is_fitted_and_says_so():
    rng = np.random.default_rng(6)
    x, own = rng.standard_normal((2, 24_000))
    y = 10 * x + own
    y[1500:12_000:3000] += [1e2, 1e3, 1e2, 1e3]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = td.fit(y[:12_000], x[:12_000], 1.0, 3000)
    assert model.denoise(y[12_000:], x[12_000:]).std() < y[12_000:].std()


def with_pulses(rng, noise, count):
    kicks = np.zeros(len(noise))
    kicks[rng.integers(0, len(noise) - 400, count)] = rng.uniform(30, 60, count)
    return noise + np.convolve(kicks, td.pulse_shape(500, 0.8, 0.005, 0.05, 0))[: len(noise)]


@pytest.mark.slow
@pytest.mark.parametrize("window", [2.0, pytest.param("auto", marks=pytest.mark.slow)])
def test_the_order_of_the_targets_changes_nothing(window):
    rng = np.random.default_rng(7)
    x, own = rng.standard_normal((2, 40_000)), 0.3 * rng.standard_normal((3, 40_000))
    y = np.stack([with_pulses(rng, own[0] + x[0], 70), with_pulses(rng, own[1] + np.roll(x[1], 40), 4), own[2] + x[1]])
    glitched = x + 50 * (np.arange(40_000) == 9000)
    forwards, backwards = (quietly(rows, x, 500, window).denoise(rows, glitched) for rows in (y, y[::-1]))
    np.testing.assert_allclose(forwards, backwards[::-1], atol=1e-6)


def test_a_mask_adds_to_the_defaults():
    rng = np.random.default_rng(8)
    shaking, own = rng.standard_normal((2, 40_000))
    y, x = 0.3 * own + shaking, with_pulses(rng, shaking, 30)
    is_masked = (np.arange(40_000) // 1000) == 7
    model = td.fit(np.where(is_masked, -y, y), x, 500, 2, veto=is_masked)
    assert model.info["sensor_pulses"]["aux0"] > 25 and model.denoise(y, x).std() < 0.32


@pytest.mark.slow
def test_a_flag_and_a_copy_of_the_target_are_no_sensors_unless_asked_for():
    rng = np.random.default_rng(9)
    x, own = rng.standard_normal((2, 40_000))
    flag = (np.arange(40_000) % 2000 < 3).astype(float)
    heater = 20 * signal.lfilter([1], [1, -0.95], flag)
    y = own + 2 * x + heater
    aux = {"acc": x, "flag": flag, "volts": (y + 5) / 7}
    with pytest.warns(td.DataWarning) as caught:
        clean = td.fit(y, aux, 500, 1).denoise(y, aux)
    said = " ".join(str(warning.message) for warning in caught)
    assert "'flag' is left out. It is a flag" in said and "'volts' is left out. It is a copy of the target" in said
    assert (clean - heater).std() == pytest.approx(1, abs=0.02)
    del aux["volts"]
    assert quietly(y, aux, 500, 1, transients="noise").denoise(y, aux).std() < 1.1


def test_inspect_says_why_it_does_not_propose_a_flag(cli):
    y, x, _ = simple(10)
    np.savez("run.npz", fs=100.0, det=y, acc=x[0], heater=(np.arange(len(y)) % 999 == 0).astype(int))
    printed = cli("inspect", "run.npz", "data.target=det")
    assert "'heater' is not proposed as a sensor. It is a flag" in printed and "data.aux=acc" in printed


def test_limits_of_size_are_checked_before_the_data_are_read(monkeypatch):
    monkeypatch.setattr(stages, "check_data", lambda *_: pytest.fail("The data were read."))
    with pytest.raises(td.InputError, match="800 features"):
        td.fit(np.zeros(1000), np.zeros((400, 1000)), 1.0, model="quadratic")


@pytest.mark.slow
def test_both_solvers_of_a_comparison_share_one_validation_and_equal_fits_of_their_own(monkeypatch):
    y, x, _ = simple(0, 60_000)
    counts = []

    def counting(spectra, *rest):
        counts.append(spectra.windows.features.count)
        return validation.validate(spectra, *rest)

    monkeypatch.setattr(stages, "validate", counting)
    models = td.compare(y, x, 100.0, 2.0, oversample=1).models
    assert counts == [len(x), 2 * len(x)]
    for name, model in models.items():
        kind, solver = name.split("-")
        alone = quietly(y[:30_000], x[:, :30_000], 100.0, 2.0, model=kind, solver=solver, oversample=1)
        np.testing.assert_allclose(model.transfer, alone.transfer, atol=1e-9)


def test_the_record_of_a_fit_controls_nothing(tmp_path):
    y, x, _ = simple(11)
    model = td.fit(y, x + 1000, 100, 2)
    x[0, 5000:5300] = -1000
    model.info.clear()
    model.save(tmp_path / "filter.npz")
    for own in (model, td.load(tmp_path / "filter.npz")):
        assert own.dropout_lengths(["aux0"]) == [[8, 2]] and own.denoise_with_flags(y, x + 1000)[1][5000:5300].all()


@pytest.mark.slow
def test_a_cluster_takes_the_same_candidates():
    y, x, _ = short_filters.similar_sensors(7102)
    recording = td.Recording([td.Channel(f"ch{row}", values, 250.0) for row, values in enumerate([y, *x])])
    with connected(2) as client:
        shared = td.fit_recording(recording, "ch0", window=4.0, client=client)
    alone = td.fit_recording(recording, "ch0", window=4.0)
    assert shared.info["candidates"][0]["taken"] == alone.info["candidates"][0]["taken"] != candidates.DEFAULT
    np.testing.assert_allclose(shared.transfer, alone.transfer, atol=1e-6)


def test_a_slow_line_is_not_taken_for_a_drift():
    # The means of evenly spaced blocks alias this frequency to nearly zero.
    rng = np.random.default_rng(3)
    shared = 3 * np.cos(2 * np.pi * 1.462 * np.arange(100_000) / 125) + 0.01 * rng.standard_normal(100_000)
    own = rng.standard_normal(100_000)
    y, x = own + 5 * shared, (shared + 0.002 * rng.standard_normal(100_000))[None]
    model = quietly(y[:75_000], x[:, :75_000], 125, 1.024)
    assert model.denoise(y[75_000:], x[:, 75_000:]).std() < 1.02 * own[75_000:].std()


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_sensors_ramp_moves_no_baseline_long_after_the_training(seed, follows):
    shaking, own = np.random.default_rng(seed).standard_normal((2, 100_000))
    sensor = shaking + 1e-3 * np.arange(100_000)
    target = own + 3 * signal.lfilter(*signal.butter(2, 0.4), sensor if follows else shaking)
    clean = quietly(target[:20_000], sensor[:20_000], 100, 0.64 if follows else 2).denoise(target, sensor)
    assert abs(clean[-20_000:-500].mean() - clean[500:20_000].mean()) < 0.5


@pytest.mark.slow
def test_frequent_pulses_keep_their_height_where_the_first_filter_cancels_them():
    rng = np.random.default_rng(2)
    shaking, own, hiss = rng.standard_normal((3, 60_000))
    starts = np.arange(400, 59_400, 300)
    starts += rng.integers(0, 100, len(starts))
    shape = np.exp(-np.arange(120) / 15) - np.exp(-np.arange(120) / 2)
    kicks = np.bincount(starts, 50 * rng.uniform(0.5, 1.5, len(starts)), 60_000)
    pulses = signal.lfilter(shape / shape.max(), 1, kicks)
    target, sensor = own + 3 * shaking + pulses, shaking + 0.05 * hiss + 0.05 * pulses
    clean = quietly(target[:30_000], sensor[:30_000], 100, 2.0).denoise(target, sensor)
    assert np.polyfit(pulses[30_000:], clean[30_000:], 1)[0] == pytest.approx(1, abs=0.02)
