import numpy as np
import pytest
from scipy import signal

import torchdenoise as td
from torchdenoise.simulation.scenarios import SCENARIOS


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_seed_fixes_everything_and_the_floor_is_the_true_one(scenario):
    first, again, other = (td.simulate(scenario, 200, seed) for seed in (1, 1, 2))
    assert np.array_equal(first.target, again.target) and not np.allclose(first.target, other.target)
    psd = signal.welch(first.floor, first.fs, nperseg=len(first.template))[1]
    for band in np.split(psd[2:-1] / first.floor_psd[2:-1], [40]):
        assert band.mean() == pytest.approx(1, abs=0.1)
    assert all(abs(np.corrcoef(np.diff(first.floor), np.diff(x))[0, 1]) < 0.02 for x in first.aux.values())


def test_pulses_are_where_and_as_large_as_stated():
    made = td.simulate("simulation", 200)
    for time, amplitude in zip(made.pulse_times, made.pulse_amplitudes, strict=True):
        start = round(time * made.fs) - 250
        np.testing.assert_allclose(made.pulses[start : start + 1000], amplitude * made.template, atol=1e-4)
