import numpy as np
import pytest

import torchdenoise as td
from torchdenoise.energy.causes import Conditions, LastingGain
from torchdenoise.energy.extrapolation import continued_energies, scale_errors
from torchdenoise.energy.pulser import Pulser, levels_of
from torchdenoise.energy.stabilising import gain_in_run

NOISE = 7e-4


def drift(times):
    return 0.003 * np.sin(times / 460 + 1) + 0.0014 * np.sin(times / 130)


def followed(times, amplitudes, noise, levels=(1.0,)):
    zeros, pulser = np.zeros(len(times)), Pulser(np.array(levels), 1.0, 0.1, 1.0, 0.0)
    return gain_in_run(
        amplitudes, zeros + noise, Conditions(zeros, zeros, times, zeros), zeros == 0, LastingGain({}), pulser
    )


def track_of(seed, count=60, extra=lambda times: 0):
    times = np.linspace(12, 3560, count)
    gains = drift(times) + extra(times) + NOISE * np.random.default_rng(seed).standard_normal(count)
    return followed(times, np.exp(gains), NOISE).track


def test_a_smooth_drift_is_followed_better_than_one_pulse_tells_it_and_gives_no_step():
    times = np.linspace(12, 3560, 500)
    tracks = [track_of(seed) for seed in range(20)]
    assert not any(len(track.steps) for track in tracks)
    assert np.std([track.at(times) - drift(times) for track in tracks]) < 0.7 * NOISE
    assert np.mean([track.scatter for track in tracks]) == pytest.approx(1.15 * NOISE, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("count", [60, 5000])
def test_a_step_is_found_within_a_drift_and_only_its_own_gap_is_in_doubt(count):
    for seed in range(5 if count < 100 else 1):
        track = track_of(seed, count, lambda times: -0.01 * (times > 1750))
        ((before, after),) = track.in_doubt
        assert before < 1750 < after < before + 61
        times = np.r_[np.linspace(12, before), np.linspace(after, 3560)]
        assert np.abs(track.at(times) - drift(times) + 0.01 * (times > 1750)).max() < 3 * NOISE


def test_several_spoiled_pulses_do_not_hide_each_other():
    track = track_of(0, extra=lambda times: 0.02 * np.isin(np.arange(60), [5, 17, 30, 41, 52]))
    assert not len(track.steps) and np.abs(track.at(track.times) - drift(track.times)).max() < 3 * NOISE


def test_repeated_steps_are_not_put_down_to_a_pulser_that_was_steady_in_the_calibration():
    times = np.linspace(12, 3560, 60)
    gains = 0.01 * (times // 300 % 2) + NOISE / 2 * np.random.default_rng(0).standard_normal(60)
    track = followed(times, np.exp(gains), NOISE / 2).track
    assert len(track.steps) == 11 or track.scatter > 2.5 * NOISE / 2


def test_the_time_around_two_high_pulses_or_a_low_one_is_in_doubt():
    for rows, height in (([20, 21], 0.02), ([20], -0.02)):
        track = track_of(0, extra=lambda times, rows=rows, height=height: height * np.isin(np.arange(60), rows))
        assert track.in_doubt.min() == track.times[19] and track.in_doubt.max() == track.times[rows[-1] + 1]


def test_an_odd_last_pulse_leaves_the_end_in_doubt():
    track = track_of(0, extra=lambda times: 0.02 * (times == times[-1]))
    assert track.in_doubt.tolist() == [[track.times[-2], np.inf]]


def test_a_pulser_that_takes_turns_with_two_amplitudes_gives_one_gain():
    amplitudes = np.tile([1000.0, 3500.0], 15) + np.random.default_rng(0).standard_normal(30)
    levels = levels_of(amplitudes, 1.0)
    assert levels == pytest.approx([1000, 3500], abs=1)
    gain = followed(np.arange(30.0), 0.93 * amplitudes, 1.0, levels)
    assert np.exp(gain.events) == pytest.approx(0.93, abs=5e-4)


@pytest.mark.parametrize("response", [lambda e: e * (1 - 6e-6 * e), lambda e: e / (1 + 6e-6 * e)])
def test_far_above_the_lines_a_saturating_detector_is_read_better_than_by_the_parabola(response):
    lines = np.array([583.2, 911.2, 2614.5])
    calibration, far = td.calibrate(response(lines), lines), np.array([response(5407.0)])
    assert continued_energies(calibration, response(lines)) == pytest.approx(calibration(response(lines)))
    assert abs(continued_energies(calibration, far)[0] - 5407) < min(3, abs(calibration(far)[0] - 5407))


def test_the_scales_error_covers_the_scatter_of_repeated_calibrations():
    rng, lines, errors = np.random.default_rng(0), np.array([583.2, 911.2, 2614.5]), np.array([0.3, 0.5, 0.3])
    energies = np.array([100.0, 1460.0, 5400.0])
    measured = lines + errors * rng.standard_normal((400, 3))
    scales = [td.calibrate(own, lines, errors=10 * errors) for own in measured]
    misses = np.array([own(energies) - energies for own in scales])
    stated = np.array([scale_errors(own, errors, energies, own(energies)) for own in scales])
    # The doubt about the curve comes on top of the statistics, above all beyond the lines.
    assert (np.abs(misses) < stated).mean(0).min() > 0.65
    assert (np.sqrt(np.mean(stated**2, axis=0)) < [1.5, 1.5, 3] * misses.std(0)).all()
