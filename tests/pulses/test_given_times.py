"""Amplitudes at the times of an external trigger, and the clocks on which those times may be."""

import numpy as np
import pytest
from scenes.calibration_runs import shape

import torchdenoise as td
from torchdenoise.pulses.given_times import Clock

FS, T = 1000.0, np.arange(256.0) - 64
TEMPLATE = shape(T, 4, 25)


@pytest.mark.parametrize("layout", ["records", "stream"])
@pytest.mark.parametrize("delay", [0.0, 2.4])
def test_the_zero_photon_peak_is_gaussian_and_a_delay_of_the_trigger_costs_no_height(layout, delay):
    rng = np.random.default_rng(0)
    photons, noise = rng.poisson(1.0, 500), rng.standard_normal((500, 256))
    data = 2.5 * photons[:, None] * shape(T - delay, 4, 25) + noise
    times = [64 / FS] if layout == "records" else (64 + 256 * np.arange(500)) / FS
    raw = td.analyze_pulses(data if layout == "records" else data.ravel(), FS, template=TEMPLATE, times=times).methods[
        "raw"
    ]
    empty, least = raw.amplitude[photons == 0], np.linalg.norm(TEMPLATE - TEMPLATE.mean()) ** -1
    assert empty.std() == pytest.approx(least, rel=0.15) and np.mean(np.abs(empty) < least) == pytest.approx(
        0.68, abs=0.09
    )
    assert raw.amplitude.sum() / photons.sum() == pytest.approx(2.5, rel=0.025)


def test_large_pulses_keep_their_height_where_the_trigger_jitters():
    rng = np.random.default_rng(1)
    records = 300 * shape(T - rng.normal(0, 2, (200, 1)), 4, 25) + rng.standard_normal((200, 256))
    raw = td.analyze_pulses(records, FS, template=TEMPLATE, times=[64 / FS]).methods["raw"]
    np.testing.assert_allclose(raw.amplitude, 300, rtol=0.01)


def test_times_are_read_on_the_clock_on_which_they_lie_in_the_data():
    clock = Clock(FS, [(0, 10_000)], start=1.7e9)
    for origin in (0, 1.7e9):
        np.testing.assert_allclose(clock.from_first_sample("trigger.times", origin + np.array([1, 7.5])), [1, 7.5])
    with pytest.warns(td.DataWarning, match="1 of the 2 trigger.times lie outside"):
        assert clock.from_first_sample("trigger.times", [3, 11]).tolist() == [3]
    with pytest.raises(td.InputError, match="trigger.times run from 20 to 30 s.*starts at 1700000000 s"):
        clock.from_first_sample("trigger.times", [20, 30])


def test_records_are_matched_by_their_own_times():
    stamps = 5000 + np.sort(np.r_[np.arange(8) * 10.0, 3.3, 47.1])
    clock = Clock(FS, [(start, start + 100) for start in range(0, 1000, 100)], 100, record_times=stamps)
    np.testing.assert_allclose(clock.from_first_sample("trigger.times", [5003.325, 5020.05]), [0.125, 0.35])
    assert sorted(clock.records_with_period(10.0) // 0.1) == [0, 2, 3, 4, 5, 7, 8, 9]
    with pytest.raises(td.InputError, match="pulser.channel"):
        Clock(FS, clock.segments, 100).records_with_period(10.0)
