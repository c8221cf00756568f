"""Pulses keep their height, however they leak into a sensor."""

import numpy as np
import pytest
from scenes.synthetic import add_pulses, halves, pulse
from scipy import signal

import torchdenoise as td

FS, COUNT = 1000.0, 120_000
SHAPE = pulse(FS, 0.4, 0.003, 0.03)
pytestmark = pytest.mark.filterwarnings("ignore::torchdenoise.DataWarning")


def height_kept(pulses, target, aux, leak, **options):
    (y, x), (test, later) = halves(target + pulses, aux + leak)
    model = td.fit(y, x, FS, 0.512, **options)
    added = model.denoise(test, later) - model.denoise(*halves(target, aux)[1])
    wanted = pulses[COUNT // 2 :] - pulses[COUNT // 2 :].mean()
    return added @ wanted / (wanted @ wanted)


@pytest.mark.slow
@pytest.mark.parametrize("known_by", ["template", "pulses of its own"])
def test_pulses_whose_leak_mimics_the_noise_stay(known_by):
    rng = np.random.default_rng(5)
    x, own = rng.standard_normal((2, COUNT))
    starts = np.arange(1500, COUNT - 1000, 5000)
    leaking, alone = (add_pulses(0 * x, SHAPE, at, rng.uniform(150, 300, len(at))) for at in (starts, starts + 2000))
    options = {"template": SHAPE} if known_by == "template" else {}
    target = 8 * x + own + alone * (not options)
    assert height_kept(leaking, target, x, leaking / 8, **options) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_slow_copy_that_hides_in_the_sensors_noise_changes_no_height():
    rng = np.random.default_rng(6)
    x = signal.lfilter([1], [1, -0.8], rng.standard_normal(COUNT))
    starts = np.arange(500, COUNT - 1000, 700) + rng.integers(-150, 150, 170)
    pulses = add_pulses(0 * x, SHAPE, starts, rng.uniform(200, 600, len(starts)))
    leak = 0.01 * signal.lfilter([0.05], [1, -0.95], np.roll(pulses, 4))
    target = rng.standard_normal(COUNT) + signal.lfilter([6, 4], [1, -0.5], x)
    assert height_kept(pulses, target, x, leak) == pytest.approx(1, abs=0.015)
