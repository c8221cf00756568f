import numpy as np
import pytest
import torch
from scenes.synthetic import add_pulses, halves, laboratory, measured, measured_set, mode, pulse, simple, welch_ratios
from scipy import signal

import torchdenoise as td
from torchdenoise.cleaning.blocks import clean_blocks
from torchdenoise.sources import array_source

FS = 500.0


@pytest.fixture(scope="module")
def lab():
    (train, train_aux, _), test = halves(*laboratory(120, 600, strength=4))
    return td.fit(train, train_aux, FS, 4, model="quadratic"), *test


@pytest.mark.slow
def test_on_ordinary_data_it_does_nothing(lab):
    model, y, x, _ = lab
    for louder in (1, 5):
        assert np.array_equal(model.denoise(louder * y, louder * x), model.denoise(louder * y, louder * x, guard=False))
    # A new offset is no transient, except at the ends, where the forecast falls back to the old one.
    moved = x + 100 * x.std(1, keepdims=True) * (np.arange(6) == 5)[:, None]
    assert not model.denoise_with_flags(y, moved)[1][2000:-2000].any()


@pytest.mark.parametrize("size", [30, 1e5, np.nan])
def test_the_other_sensors_take_over_during_a_glitch(lab, size):
    model, y, x, own = lab
    glitched = x.copy()
    glitched[1] = add_pulses(x[1], pulse(FS, 1), [50_000], size * x[1].std())
    (clean, flags), usual = model.denoise_with_flags(y, glitched), model.denoise(y, x)
    assert flags[50_100:50_400].all() and flags.sum() < 2 * 2000
    np.testing.assert_allclose(clean[~flags], usual[~flags], atol=1e-3)
    assert (clean - own)[flags].std() < 0.25 * (y - own).std()
    assert abs(np.diff(clean - usual)).max() < 1


def test_a_pulse_in_the_target_at_the_same_time_does_not_fool_it(lab):
    model, y, x, _ = lab
    glitched, pulses = x.copy(), add_pulses(0 * y, pulse(FS, 1), [50_000], 1000)
    glitched[0] += pulses
    np.testing.assert_allclose(model.denoise(y + pulses, glitched), model.denoise(y, glitched) + pulses, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_results_do_not_depend_on_the_chunk_size(lab, seed):
    model, y, x, _ = lab
    rng, y, x = np.random.default_rng(seed), y[:40_000], x[:, :40_000].copy()
    x[rng.integers(0, 6, 5), rng.integers(0, 40_000, 5)] += [300, -2000, np.nan, 50, 20]
    blocks = list(clean_blocks(model, array_source(y, x), block_samples=int(rng.integers(900, 9000))))
    clean, flags = model.denoise_with_flags(y, x)
    assert flags.any() and np.array_equal(torch.cat([block[2] for block in blocks], -1)[0], flags)
    np.testing.assert_allclose(torch.cat([block[1] for block in blocks], -1)[0], clean, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear", "quadratic"])
@pytest.mark.parametrize("place", [0.3, 0.7])
@pytest.mark.parametrize("key", ["tes", "obs"])
def test_measured_sets_survive_a_sensors_own_transient(key, place, model):
    y, x, fs, window = measured_set(key)
    x, at = x.astype(float), int(place * len(y))
    if key == "tes":
        record = np.load(measured("tes_nsls2_pulses.npz"))["chan4"][3].astype(float)
        x[0, at + 1000 : at + 2000] += record[1000:] - record[:900].mean()
    else:
        x[2, at : at + 600 : 15] += 100 * x[2].std() * (-1) ** np.arange(40)
    (train, train_aux), (test, test_aux) = halves(y, x)
    rms, typical = welch_ratios(
        td.fit(train, train_aux, fs, window / fs, model=model).denoise(test, test_aux), test, window
    )
    assert rms < (0.92 if key == "tes" else 0.35) and typical <= 1


def smooth_scene(seed, samples=20_000):
    rng = np.random.default_rng(seed)
    x = signal.lfilter([0.03], [1, -1.9, 0.9005], rng.standard_normal(samples))
    return x + 0.03 * x.std() * rng.standard_normal(samples), x


def test_a_short_hole_in_a_smooth_sensor_is_bridged_however_the_data_arrive():
    (y, x), (test, aux) = halves(*smooth_scene(0))
    model, holed = td.fit(y, x, 1.0, 256), aux.copy()
    holed[4000:4005] = np.nan
    clean, flags = model.denoise_with_flags(test, holed)
    assert np.flatnonzero(flags).tolist() == list(range(4000, 4005))
    assert abs(clean - model.denoise(test, aux)).max() < 0.03 * x.std()
    stream = model.stream()
    parts = [stream.push(test[at : at + 667], holed[at : at + 667]) for at in range(0, len(test), 667)]
    np.testing.assert_allclose(np.concatenate([*parts, stream.flush()]), clean, atol=1e-8)


def test_a_twin_takes_over_at_a_hole_that_no_line_can_bridge():
    rng = np.random.default_rng(1)
    shaking, own = rng.standard_normal((2, 40_000))
    y, x = own + 50 * shaking, shaking + 0.002 * rng.standard_normal((2, 40_000))
    model = td.fit(y, x, 1.0, 256)
    x[:, 30_000:30_004] += [[np.nan], [0]]
    x[:, 20_000:20_004] += [[0], [np.nan]]
    assert abs(model.denoise(y, x)).max() < 0.2 * y.std()


def test_a_clipped_sensor_stays_in_and_a_stuck_one_does_not():
    rng = np.random.default_rng(2)
    shaking, own = mode(rng.standard_normal(80_000), 2.3, 1.5, 100), rng.standard_normal(80_000)
    (y, x), (test, aux) = halves(own + 4 * shaking, (shaking + 0.01 * rng.standard_normal(80_000)).clip(-2.3, 2.3))
    model = td.fit(y, x, 100, 10.24)
    assert not model.denoise_with_flags(test, aux)[1].any()
    at = int(aux.argmax())
    aux[at : at + 3000] = 2.3
    assert model.denoise_with_flags(test, aux)[1][at : at + 3000].all()


def test_a_rough_day_with_pulses_is_no_glitch_and_a_glitch_on_that_day_is(lab):
    model, y, x, own = lab
    rough = add_pulses(own + 3 * (y - own), pulse(FS, 2, 0.02, 0.3), np.arange(999, len(y), 5000), 300)
    aux = x.mean(1, keepdims=True) + 3 * (x - x.mean(1, keepdims=True))
    assert not model.denoise_with_flags(rough, aux)[1].any()
    aux[1, 53_500] += 300 * x[1].std()
    assert model.denoise_with_flags(rough, aux)[1][53_400:53_600].all()


def test_a_sensor_that_turns_noisy_for_good_is_left_out_for_good():
    y, x, _ = simple(3, 60_000)
    model = td.fit(y, x, 100, 5)
    x[0, 30_000:] += 10 * np.random.default_rng(3).standard_normal(30_000)
    clean, flags = model.denoise_with_flags(y, x)
    assert flags[30_000:].all() and clean[30_000:].std() < y.std()


def test_a_bridged_hole_is_flagged_where_the_delay_carries_it():
    x, own = np.random.default_rng(4).standard_normal((2, 30_000))
    y = own + 5 * np.roll(x, 40)
    model, holed = td.fit(y, x, 1.0, 512), np.where(np.arange(30_000) // 3 == 3000, np.nan, x)
    clean, flags = model.denoise_with_flags(y, holed)
    assert flags[9040:9043].all() and abs(clean - model.denoise(y, x))[~flags].max() < 0.1


def test_a_spell_far_louder_than_the_fit_could_learn_from_does_no_harm():
    rng = np.random.default_rng(2)
    size = np.where(np.arange(40_000) % 20_000 // 2500 == 3, 30, 0.01)
    x = rng.standard_normal((2, 40_000)) * [size, np.ones(40_000)]
    (y, x), (test, aux) = halves(x.sum(0) + rng.standard_normal(40_000), x)
    assert td.fit(y, x, 1000, 0.256).denoise(test, aux).std() < 1.02 * test.std()


def test_the_ringing_that_a_bridged_hole_sets_off_is_flagged():
    x, own = np.random.default_rng(1).standard_normal((2, 60_000))
    y = own + 100 * signal.lfilter(*signal.iirpeak(10, 10, 200), x)
    model = td.fit(y[:30_000], x[:30_000], 200, 2.0)
    x[np.arange(40_000, 50_000, 1003)[:, None] + np.arange(8)] = np.nan
    clean, flags = model.denoise_with_flags(y, x)
    assert abs(clean[~flags][1000:-1000]).max() < 6 and flags.sum() < 10 * 400
