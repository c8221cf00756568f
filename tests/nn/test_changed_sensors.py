"""Sensors whose sign, gain or level is no longer what the fit saw."""

import numpy as np
import pytest
import torch
from scenes.synthetic import halves, welch_ratios
from scipy import signal

import torchdenoise as td
from torchdenoise.io import apply_filter

FS, COUNT = 500.0, 60_000
pytestmark = pytest.mark.filterwarnings("ignore::torchdenoise.DataWarning")


def scene(seed):
    """Two sensors see one motion, so that either can take over, and a third sees another."""
    rng = np.random.default_rng(seed)
    own, first, second = rng.standard_normal((3, COUNT))
    aux = np.stack([first, first, second]) + 0.05 * rng.standard_normal((3, COUNT))
    return own + 6 * signal.lfilter([0.5, 0.3], 1, first) + 3 * np.roll(second, 2), aux, own


@pytest.fixture(scope="module")
def model():
    return td.fit(*scene(0)[:2], FS, 0.256)


@pytest.mark.parametrize("factor", [-1, 4, 30])
def test_a_twin_takes_over_from_a_sensor_that_has_changed(model, factor):
    target, aux, own = scene(1)
    aux[0, COUNT // 2 :] *= factor
    clean, flags = model.denoise_with_flags(target, aux)
    later = slice(COUNT // 2 + 2500, None)
    assert clean[later].std() < 1.1 * own.std() and flags[later].all() and not flags[: COUNT // 2 - 200].any()
    stream = model.stream()
    pieces = [stream.push(target[at : at + 1777], aux[:, at : at + 1777]) for at in range(0, COUNT, 1777)]
    np.testing.assert_allclose(np.concatenate([*pieces, stream.flush()]), clean, atol=1e-8)


def test_reversed_sensors_leave_pulses_and_noise_as_they_came(model):
    target, aux, _ = scene(2)
    target += signal.lfilter([1], [1, -0.98], 500.0 * (np.arange(COUNT) % 1500 == 0))
    np.testing.assert_allclose(model.denoise(target, -aux)[2500:], target[2500:], atol=1e-9)


def test_records_with_a_reversed_sensor_are_no_louder_than_raw(model):
    target, aux, _ = scene(3)
    records, sensors = target.reshape(-1, 1000), (aux * [[1], [1], [-1]]).reshape(3, -1, 1000).swapaxes(0, 1)
    assert model.denoise(records, sensors).std() < 0.75 * target.std()


@pytest.mark.parametrize("spacing", [0.02, 0.5])
def test_a_line_of_the_targets_own_that_beats_with_a_sensors_costs_no_sensor(spacing):
    rng, time = np.random.default_rng(5), np.arange(200_000) / FS
    x = rng.standard_normal(len(time)) + 4 * np.sin(2 * np.pi * 30 * time)
    y = rng.standard_normal(len(time)) + 3 * x + 20 * np.sin(2 * np.pi * (30 + spacing) * time)
    (train, sensor), (test, aux) = halves(y, x)
    assert not td.fit(train, sensor, FS, 0.512).denoise_with_flags(test, aux)[1].any()


@pytest.mark.parametrize("offset", [2, 100])
@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_records_with_a_new_offset_are_cleaned_as_well_as_those_without(kind, offset):
    (y, x, _), (test, aux, _) = halves(*heated(2, np.zeros(100_000)))
    model, records = td.fit(y, x, 1000, 0.128, model=kind), test.reshape(-1, 1000)
    usual, moved = (model.denoise(records, aux.reshape(-1, 1, 1000) + own).std(-1).mean() for own in (0, offset))
    assert moved < 1.2 * usual


def heated(seed, level, follows=False):
    rng = np.random.default_rng(seed)
    motion, own = 0.6 * signal.lfilter([1], [1, -0.8], rng.standard_normal(len(level))), rng.standard_normal(len(level))
    felt = motion + follows * level
    return 0.3 * own + 2 * felt + felt**2, (motion + level)[None], 0.3 * own


@pytest.mark.slow
@pytest.mark.parametrize("level", [lambda t: 8 * t, lambda t: 5.0 * (t > 0.5), lambda t: -4.0 * (t > 0.2)])
def test_squares_are_formed_about_a_sensors_level(level, tmp_path):
    (y, x, _), (test, aux, own) = halves(*heated(0, level(np.linspace(0, 1, 400_000))))
    model = td.fit(y, x, 1000, 0.256, model="quadratic")
    clean = model.denoise(test, aux)
    assert welch_ratios(clean[5000:], own[5000:], 64)[0] < 1.1 and clean[5000:].std() < 0.25 * test.std()
    stored, blank = td.export(model, tmp_path) / "filter.npz", td.Denoiser.blank(fs=1000, window=0.256, inputs=1)
    blank.load_state_dict(model.state_dict())
    stream, inner = model.stream(guard=False), slice(300, -300)
    streamed = [stream.push(test[at : at + 9001], aux[:, at : at + 9001]) for at in range(0, len(test), 9001)]
    for other in (
        td.load(stored)(test, aux),
        blank(test, aux),
        apply_filter.denoise(stored, test, aux),
        model.core(torch.tensor(test), torch.tensor(aux)).detach(),
        np.concatenate([*streamed, stream.flush()]),
    ):
        np.testing.assert_allclose(other[inner], model(test, aux)[inner], atol=1e-6)


def test_a_target_that_squares_the_level_too_keeps_the_papers_squares():
    (y, x, _), (test, aux, own) = halves(*heated(1, 3 * np.sin(np.linspace(0, 8, 400_000)), follows=True))
    assert td.fit(y, x, 1000, 0.256, model="quadratic").denoise(test, aux).std() < 1.1 * own.std()


def test_an_offset_between_two_training_runs_does_not_spoil_the_filter():
    target, aux, own = scene(4)
    aux[:, COUNT // 4 :] += [[20], [-7], [3]]
    (y, x), (test, later) = halves(target, aux)
    assert td.fit(y, x, FS).denoise(test, later)[500:-500].std() < 1.05 * own.std()


@pytest.mark.parametrize("seed", range(6))
def test_an_offset_that_changes_in_a_long_pause_costs_no_gain_at_low_frequencies(seed):
    rng, sample = np.random.default_rng(seed), np.arange(60_000)
    motion = signal.lfilter([1], [1, -0.8], rng.standard_normal((2, len(sample))))
    y = rng.standard_normal(len(sample)) + signal.lfilter([9.0], [1, -0.5], motion.sum(0))
    x = motion + np.outer([6, -9], sample >= 16_000)
    y[11_000:16_000] = x[:, 11_000:16_000] = np.nan
    (train, sensors), (test, aux) = halves(y, x)
    assert td.fit(train, sensors, 1000, 0.512).denoise(test, aux)[1000:-1000].std() < 1.05
