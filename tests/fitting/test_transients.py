"""Transients that a target and its sensors share: kept as signal, or subtracted as noise."""

import re
import warnings

import numpy as np
import pytest
from scenes.synthetic import add_pulses
from scipy import signal

import torchdenoise as td

FS, HALF = 500.0, 60_000
SHAPE = td.pulse_shape(FS, 0.4, 0.004, 0.03, 0)


def scene(seed, in_target):
    """The noise couples with a weight of 1. A knock of height 1 in the sensor has ``in_target`` in the target."""
    rng = np.random.default_rng(seed)
    shaking, own = rng.standard_normal((2, 2 * HALF))
    starts = np.arange(1500, 2 * HALF - 999, 3000) + rng.integers(-700, 700, 40)
    knocks = add_pulses(0 * own, SHAPE, starts, rng.uniform(50, 150, len(starts)))
    return 0.5 * own + shaking + in_target * knocks, shaking + knocks, in_target * knocks


def height_left(model, y, x, knocks):
    return model.denoise(y[HALF:], x[HALF:]) @ knocks[HALF:] / (knocks[HALF:] @ knocks[HALF:])


def fitted(y, x, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = td.fit(y[:HALF], x[:HALF], FS, 1.0, **options)
    return model, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(("transients", "height"), [("auto", 0), ("noise", 0), ("signal", 1)])
def test_knocks_that_couple_as_the_noise_does_are_subtracted_unless_they_are_called_signal(transients, height):
    y, x, knocks = scene(0, 1.0)
    model, said = fitted(y, x, transients=transients)
    assert height_left(model, y, x, knocks) == pytest.approx(height, abs=0.02) and "transients=" not in said


@pytest.mark.slow
def test_knocks_that_couple_otherwise_are_kept_and_the_warning_says_what_subtracting_them_leaves():
    y, x, knocks = scene(1, 3.0)
    (kept, said), (subtracted, _) = fitted(y, x), fitted(y, x, transients="noise")
    assert height_left(kept, y, x, knocks) == pytest.approx(1, abs=0.02)
    assert abs(height_left(subtracted, y, x, knocks)) < 0.05
    stated = float(re.search(r"transients='noise', which leaves (\d\.\d+)", said)[1])
    assert stated == pytest.approx(subtracted.denoise(y[HALF:], x[HALF:]).std() / y[HALF:].std(), abs=0.03)


def test_signal_is_kept_even_if_training_saw_none_and_the_filter_remembers_that(tmp_path):
    y, (test, aux, knocks) = scene(2, 0.0)[0], scene(3, 1.0)
    shaking = np.random.default_rng(2).standard_normal((2, 2 * HALF))[0]
    fitted(y, shaking, transients="signal")[0].save(tmp_path / "filter.npz")
    assert np.load(tmp_path / "filter.npz")["format_version"] == 4
    assert height_left(td.load(tmp_path / "filter.npz"), test, aux, knocks) == pytest.approx(1, abs=0.02)


def test_a_buzz_is_not_taken_for_pulses():
    rng = np.random.default_rng(4)
    clicks = (np.arange(30_000) % 57 == 0) * (np.sin(np.arange(30_000) / 700).clip(0) ** 2)
    x = signal.lfilter([1], [1, -1.88, 0.96], clicks) + 0.003 * rng.standard_normal(30_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        model = td.fit(x + 0.01 * rng.standard_normal(30_000), x, FS, 0.5)
    assert model.unmixing is None and model.denoise(x, x).std() < 0.01 * x.std()


@pytest.mark.parametrize("options", [{"transients": "keep"}, {"transients": "signal", "veto": "none"}])
def test_impossible_choices_are_refused(options):
    with pytest.raises(td.InputError, match="transients="):
        td.fit(np.zeros(99), np.zeros(99), FS, **options)


def test_the_commands_take_the_choice(cli):
    y, x, knocks = scene(5, 3.0)
    np.savez("run.npz", fs=FS, det=y[:HALF], acc=x[:HALF])
    cli("fit", "run.npz", "data.target=det", "window=1", "transients=noise", "out=filter.npz")
    assert abs(height_left(td.load("filter.npz"), y, x, knocks)) < 0.05


def ringing_scene(seed, leak):
    """Transients of many frequencies, so of no one shape. A share leaks into the sensor, whose noise couples at 3."""
    rng, time = np.random.default_rng(seed), np.arange(300)
    shaking, own = rng.standard_normal((2, 2 * HALF))
    rings = np.zeros(2 * HALF)
    for start in np.arange(1500, 2 * HALF - 999, 3000) + rng.integers(-700, 700, 40):
        rings[start : start + 300] += 100 * np.exp(-time / 50) * np.sin(rng.uniform(0.1, 0.8) * time)
    return own + 3 * shaking + rings, shaking + leak * rings, rings


@pytest.mark.slow
def test_shared_transients_of_no_one_shape_do_not_bend_the_filter():
    y, x, _ = ringing_scene(6, 0.1)
    model, said = fitted(y, x)
    assert model.transfer[0, 0].real == pytest.approx(3, abs=0.1) and "transients='noise'" in said


@pytest.mark.slow
def test_a_leak_too_weak_for_the_guard_is_measured_and_told():
    y, x, rings = ringing_scene(7, 0.02)
    model, said = fitted(y, x)
    stated = float(re.search(r"height of the transients in 'target' by (\S+)%", said)[1]) / 100
    assert height_left(model, y, x, rings) == pytest.approx(1 + stated, abs=0.015)
    assert height_left(fitted(y, x, transients="signal")[0], y, x, rings) == pytest.approx(1, abs=0.01)


def test_cancelling_transients_at_the_cost_of_the_baseline_is_told():
    y, x, _ = scene(8, 0.0)
    shaking = np.random.default_rng(8).standard_normal((2, 2 * HALF))[0]
    knocks = x - shaking
    model, said = fitted(y + knocks, shaking + 0.02 * knocks, transients="noise")
    stated = float(re.search(r"between them to (\S+) times", said)[1])
    assert stated == pytest.approx(model.denoise(y, shaking).std() / y.std(), rel=0.2)
