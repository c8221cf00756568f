import itertools

import numpy as np
import pytest
from scenes.calibration_runs import random_pulses
from scenes.synthetic import band_powers, halves, hard_case, laboratory, mode, pulse, resolution, simple
from scipy import signal

import torchdenoise as td

FS = 500.0
TEMPLATE = pulse(FS, 2)


def assert_no_harm(raw, clean, window):
    template = pulse(FS, window / FS, 1 / FS, window / 30 / FS)
    assert clean.std() < 1.02 * raw.std()
    assert resolution(clean, template, FS) < 1.02 * resolution(raw, template, FS)
    assert np.median(band_powers(clean, FS) / band_powers(raw, FS)) < 1.02


@pytest.mark.slow
def test_unrelated_sensors_cost_nothing_in_ten_minutes():
    y, x = laboratory(101, 1200)[0], np.random.default_rng(1101).standard_normal((6, 600_000))
    (train, train_aux), (test, test_aux) = halves(y, x)
    cost = {
        name: resolution(
            td.fit(train, train_aux, FS, 20, model="quadratic", regularize=name).denoise(test, test_aux, guard=False),
            TEMPLATE,
            FS,
        )
        / resolution(test, TEMPLATE, FS)
        for name in ("auto", "none")
    }
    assert cost["auto"] < 1.005 and cost["none"] > 1.04


@pytest.mark.slow
@pytest.mark.parametrize("seed", [102, 103])
def test_noisy_sensors_reach_the_floor_in_ten_minutes(seed):
    (train, train_aux, _), (test, test_aux, own) = halves(*laboratory(seed, 1200))
    clean = td.fit(train, train_aux, FS, 20, model="quadratic").denoise(test, test_aux)
    floor = resolution(own, TEMPLATE, FS)
    assert resolution(clean, TEMPLATE, FS) < 1.02 * floor and resolution(test, TEMPLATE, FS) > 1.25 * floor


@pytest.mark.parametrize("name", ["delay", "resonance", "line", "red"])
def test_hard_couplings_reach_the_floor(name):
    (train, train_aux, _), (test, test_aux, own) = halves(*hard_case(name, 104))
    clean, inner = td.fit(train, train_aux, FS, 10).denoise(test, test_aux), slice(5000, -5000)
    assert clean[inner].std() < 1.02 * own[inner].std() < 0.2 * test.std()
    assert resolution(clean[inner], TEMPLATE, FS) < 1.02 * resolution(own[inner], TEMPLATE, FS)
    assert abs(clean).max() < 1.5 * abs(test).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pulsing", "seed"),
    [*itertools.product([None, "target"], range(200, 224)), *itertools.product(["sensors"], range(200, 212))],
)
def test_no_harm_for_random_couplings_lengths_scales_and_pulses(seed, pulsing):
    rng = np.random.default_rng(seed)
    window, sensors = int(rng.choice([128, 500, 2000])), rng.integers(1, 7)
    split = int(window * rng.uniform(4, 60))
    t = np.arange(split + 120_000)

    def coloured():
        x = signal.lfilter([1], [1, -rng.choice([0, 0.9, 0.995])], rng.standard_normal(len(t)))
        return x / x.std() + rng.choice([0, 3]) * np.sin(rng.uniform(0.05, 3) * t)

    y, x = coloured(), np.stack([coloured() for _ in range(sensors)])
    for row in x[rng.random(sensors) < 0.4]:
        seen = row**2 if rng.random() < 0.25 else np.roll(row, rng.integers(-window // 4, window // 4))
        y = y + 10 ** rng.uniform(-1.5, 1) * mode(seen, rng.uniform(5, 200), rng.uniform(1, 20), FS)
    y, x = y * 10 ** rng.uniform(-12, 12), x * 10 ** rng.uniform(-12, 12, (sensors, 1))
    train = y[:split] + (y.std() * random_pulses(rng, split) if pulsing == "target" else 0)
    for row in x[:2] if pulsing == "sensors" else ():
        row += row.std() * random_pulses(rng, len(t))
    model = td.fit(train, x[:, :split], FS, window / FS, model=rng.choice(["linear", "quadratic"]).item())
    raw, clean = y[split:], model.denoise(y[split:], x[:, split:])
    assert_no_harm(raw, clean, window)


def test_transfer_error_matches_the_scatter():
    rng = np.random.default_rng(8)
    x = rng.standard_normal((2, 1_000_000))
    model = td.fit(2e3 * x[0] + 1e3 * rng.standard_normal(1_000_000), x * [[1], [1e-3]], 100, 30, regularize="none")
    pulls = (model.transfer[0] - [[2e3], [0]]) / model.transfer_error[0]
    np.testing.assert_allclose(np.sqrt(np.mean(abs(pulls) ** 2, -1)), 1, atol=0.06)


def test_expected_gain_names_the_sensor_and_band_and_comes_true():
    rng = np.random.default_rng(9)
    x, own = rng.standard_normal((3, 200_000)), rng.standard_normal(200_000)
    y = own + 3 * signal.lfilter(signal.firwin(101, 0.4), 1, x[1])
    (train, train_aux), (test, test_aux) = halves(y, x)
    model = td.fit(train, train_aux, 100, 10)
    gain, f = model.expected_gain([1, 15, 25, 49]), model.frequencies
    before, after = (
        signal.welch(s, nperseg=1000)[1][(f >= 1) & (f < 15)].sum() for s in (test, model.denoise(test, test_aux))
    )
    assert gain.total[0, 0] == pytest.approx(10 * np.log10(before / after), abs=0.3)
    np.testing.assert_allclose(gain.unique[0, :, 0], [0, 10, 0], atol=0.5)
    np.testing.assert_allclose(gain.alone[0, :, 0], [0, 10, 0], atol=0.5)
    assert abs(gain.total[0, 2]) < 0.05


def test_automatic_window_outlasts_the_ringing():
    _, x, own = simple(10, 300_000)
    (train, train_aux), (test, test_aux) = halves(own + mode(x[0], 10, 30, FS), x)
    model = td.fit(train, train_aux, FS, "auto")
    assert model.window > 3 and model.denoise(test, test_aux)[5000:].std() < 1.1 * own.std()


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_candidates_scored_in_single_precision_subtract_as_deeply(noise):
    rng = np.random.default_rng(7)
    x = rng.standard_normal(200_000) + 0.03 * rng.standard_normal((4, 200_000))
    own = noise * rng.standard_normal(200_000)
    y = own + sum(signal.lfilter(rng.standard_normal(5), 1, row) for row in x)
    for precision in ("single", "double"):
        model = td.fit(y[:100_000], x[:, :100_000], FS, 2.0, precision=precision)
        assert model.denoise(y, x)[100_000:-1000].std() < 1.02 * noise


@pytest.mark.parametrize(("difference", "coupling"), [(1e-3, 10), (1.0, 1e5)])
def test_long_data_get_double_precision_where_single_would_limit_the_subtraction(difference, coupling):
    common, other, own = np.random.default_rng(0).standard_normal((3, 1_200_000))
    x, y = np.stack([common, common + difference * other]), own + common + coupling * other
    model = td.fit(y[:1_100_000], x[:, :1_100_000], 1000.0, 1.0)
    assert model.denoise(y[1_100_000:], x[:, 1_100_000:])[2000:-2000].std() < 1.02


@pytest.mark.parametrize("frequency", [50.0, 3.3])
def test_the_expected_gain_beside_a_huge_line_is_what_the_real_filter_gains(frequency):
    rng, time = np.random.default_rng(2), np.arange(400_000) / 1000
    line, (broad, own, *noise) = 1e4 * np.sin(2 * np.pi * frequency * time), rng.standard_normal((4, len(time)))
    x = np.stack([line + broad, line / 2 - broad]) + np.array(noise) * (0.1 if frequency == 50 else 1)
    y = own + np.roll(line + 3 * broad, 7)
    model = td.fit(y[:200_000], x[:, :200_000], 1000.0, 0.5)
    left = model.denoise(y[200_000:], x[:, 200_000:])[2000:-2000]
    assert model.expected_gain([0, 500]).total[0, 0] == pytest.approx(10 * np.log10(y.var() / left.var()), abs=2)


def test_the_choice_of_window_ignores_a_loud_start():
    """The shortest trials train on the start alone. Its level must not be the unit of their residual."""
    rng = np.random.default_rng(0)
    sensor, own = rng.standard_normal((2, 200_000))
    own[:20_000] *= 3
    target = own + np.roll(sensor, 100)
    model = td.fit(target[:150_000], sensor[:150_000], FS)
    assert model.denoise(target[150_000:], sensor[150_000:]).std() < 1.02 * own[150_000:].std()


def awkward_sensor(rng, kind, samples):
    white = rng.standard_normal(samples)
    if kind == "steep":
        x = signal.sosfilt(signal.butter(rng.integers(2, 5), 10 ** rng.uniform(-2.5, -1), output="sos"), white)
    elif kind == "drifting":
        x = white.cumsum() + rng.choice([0, 0.05]) * np.arange(samples)
    else:
        x = sum(np.sin(np.arange(samples) * rng.uniform(0.005, 0.2) + rng.uniform(0, 7)) for _ in range(3))
    return x / x.std() + 10 ** rng.uniform(-7, -2) * rng.standard_normal(samples)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(300, 330))
def test_no_harm_for_steep_drifting_and_smooth_sensors_short_recordings_and_glitches(seed):
    rng = np.random.default_rng(seed)
    window = int(rng.choice([128, 500, 2000]))
    split = int(window * 10 ** rng.uniform(np.log10(4), np.log10(40)))
    samples = split + 40_000
    kinds = rng.choice(["steep", "drifting", "smooth"], rng.integers(1, 5))
    x = np.stack([awkward_sensor(rng, kind, samples) for kind in kinds])
    y = signal.lfilter([1], [1, -rng.choice([0, 0.9])], rng.standard_normal(samples))
    y /= y.std()
    for row in x[rng.random(len(x)) < 0.5]:
        y = y + 10 ** rng.uniform(-1, 2) * signal.lfilter(rng.standard_normal(rng.choice([1, 6])), 1, row)
    train = y[:split].copy()
    train[rng.integers(0, split, rng.integers(0, 3))] += 30
    for row in x[rng.random(len(x)) < 0.4]:
        row[rng.integers(0, samples, 3)] += 10 ** rng.uniform(0, 3)
    model = td.fit(train, x[:, :split], FS, window / FS if seed % 3 else "auto")
    raw, clean = y[split:], model.denoise(y[split:], x[:, split:])
    assert_no_harm(raw, clean, window)


def test_loud_mains_and_sensors_that_share_a_source_need_no_double_precision():
    rng = np.random.default_rng(1)
    source, own = rng.standard_normal((2, 1_200_000))
    mains = 100 * np.sin(2 * np.pi * 0.050013 * np.arange(len(own)))
    x = np.outer([1, 0.7, -0.4], source) + np.outer([0.3, 0.1, 1], mains) + 1e-3 * rng.standard_normal((3, len(own)))
    y = own + source + mains
    model = td.fit(y[:1_100_000], x[:, :1_100_000], 1000.0, 4.096)
    assert model.precision == "single" and model.denoise(y[1_100_000:], x[:, 1_100_000:])[5000:-5000].std() < 1.01
