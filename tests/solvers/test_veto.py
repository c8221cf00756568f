import re
import warnings

import numpy as np
import pytest
from scenes.synthetic import add_pulses, halves, laboratory, mode, pulse, resolution, simple

import torchdenoise as td

FS = 500.0
TEMPLATE = pulse(FS, 2)


def cuts(model):
    return {(cut["reason"], cut["channel"]): cut for cut in model.info["veto"][0]["cuts"]}


@pytest.mark.parametrize("size", [30, 3000, -300])
def test_pulses_in_training_do_not_cost_resolution(size):
    (train, train_aux, _), (test, test_aux, own) = halves(*laboratory(110, 1800))
    train = add_pulses(train, TEMPLATE, np.arange(11_111, len(train), 60_000), size)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = td.fit(train, train_aux, FS, 10)
    assert resolution(model.denoise(test, test_aux), TEMPLATE, FS) < 1.02 * resolution(own, TEMPLATE, FS)
    assert 8 <= cuts(model)["pulse, glitch or step", "target"]["windows"] <= 24


def test_steps_glitches_clipping_and_holes_are_cut_and_named():
    y, x, own = simple(1, 200_000)
    reference = td.fit(y, x, 100, 10)
    y[50_300:] += 4096
    x[0, 90_300] += 100
    x[1, 120_300:120_310] = 6
    x[0, 150_300:150_400] = np.nan
    model = td.fit(y, {"a": x[0], "b": x[1]}, 100, 10)
    assert {key: cut["spans"] for key, cut in cuts(model).items()} == {
        ("pulse, glitch or step", "target"): [[495, 510]],
        ("pulse, glitch or step", "a"): [[895, 910]],
        ("saturation", "b"): [[1195, 1210]],
        ("missing data", None): [[1495, 1510]],
    }
    np.testing.assert_allclose(model.transfer, reference.transfer, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear", "quadratic"])
def test_earthquakes_are_kept_even_when_the_sensors_are_otherwise_blind(model):
    rng = np.random.default_rng(2)
    kicks = np.zeros(600_000)
    kicks[np.arange(7000, 600_000, 25_000) + rng.integers(0, 3000, 24)] = rng.uniform(0.5, 2, 24)
    quakes, own = 3 * mode(kicks, 12, 15, FS), rng.standard_normal(600_000)
    x = quakes * [[1], [-0.5]] + 0.2 * rng.standard_normal((2, 600_000))
    (train, train_aux, _), (test, test_aux, own) = halves(own + np.roll(quakes, 3), x, own)
    fitted = td.fit(add_pulses(train, TEMPLATE, [20_000, 58_000, 133_000], 500), train_aux, FS, 5, model=model)
    assert fitted.info["veto"][0]["loud_kept"] >= 18
    clean, flags = fitted.denoise_with_flags(test, test_aux)
    assert not flags.any() and clean.std() < 1.02 * own.std() < 0.4 * test.std()


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.01, 0.3])
def test_a_sensor_that_carries_the_targets_pulses_is_named(share):
    y, x, _ = simple(4, 300_000, noise=1)
    pulses = add_pulses(0 * y, TEMPLATE, np.arange(9000, 300_000, 30_000), 300)
    with pytest.warns(td.DataWarning, match="'b' carries the pulses") as caught:
        td.fit(y + pulses, {"a": x[0], "b": x[1] + share * pulses}, FS, 4)
    assert len(caught) == 1
    assert float(re.search(r"about ([\d.]+)", str(caught[0].message))[1]) == pytest.approx(share, rel=0.3)


def test_crowded_pulses_need_no_shorter_window():
    y, x, own = simple(3, 300_000, noise=1)
    crowded = add_pulses(y, pulse(FS, 1, 0.002, 0.02), np.arange(100, 300_000, 1500), 200)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = td.fit(crowded, x, FS, 10)
    assert model.denoise(y, x).std() < 1.01 * own.std() and model.info["veto"][0]["pulses"]["subtracted"] == 200
