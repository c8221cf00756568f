"""Lines, their match to energies, and the curve through them."""

import warnings

import numpy as np
import pytest
from scenes.energy_runs import locate_peaks

import torchdenoise as td
from torchdenoise.energy.line_matching import match_amplitudes, match_energies
from torchdenoise.energy.lines import find_lines

ENERGIES = np.array([277, 392.4, 524.9, 705.0, 851.5, 929.7])


def saturating(energy):
    return 14_000 * -np.expm1(-energy / 650)


def spectrum(seed, centres, counts, sigma, continuum=300):
    rng = np.random.default_rng(seed)
    lines = np.repeat(centres, counts) + sigma * rng.standard_normal(np.sum(np.broadcast_to(counts, len(centres))))
    return np.r_[lines, rng.uniform(0.05, 1.1, continuum) * max(centres)]


@pytest.mark.parametrize("seed", range(4))
def test_lines_are_matched_through_a_saturating_gain_and_past_fuller_unnamed_ones(seed):
    amplitudes = spectrum(seed, saturating(np.r_[ENERGIES, 330, 610]), [40] * 6 + [300, 200], 20)
    np.testing.assert_allclose(locate_peaks(amplitudes, ENERGIES[::-1], 8), saturating(ENERGIES[::-1]), atol=15)


def test_a_fuller_line_nearby_is_not_taken():
    amplitudes = spectrum(0, [583, 583 * 1.17, 911, 2614], [60, 600, 60, 60], 2)
    np.testing.assert_allclose(locate_peaks(amplitudes, [583, 911, 2614], 2), [583, 911, 2614], atol=2)


def test_an_absent_line_is_left_out_of_a_pattern_that_is_sure():
    lines = find_lines(spectrum(1, saturating(np.delete(ENERGIES, 2)), 50, 20), 8)
    assert [line is None for line in match_energies(lines, ENERGIES)] == [False, False, True, False, False, False]


@pytest.mark.parametrize("seed", range(5))
def test_a_continuum_has_no_lines(seed):
    rng = np.random.default_rng(seed)
    for amplitudes in (rng.uniform(200, 7000, 1000), 30 + rng.exponential(100, 5000), 50 * 40 ** rng.random(3000)):
        with pytest.raises(td.InputError, match="calibration.peaks"):
            locate_peaks(amplitudes, [5899, 6490], 2)


def test_a_match_with_two_readings_is_refused():
    with pytest.raises(td.InputError, match="in doubt.*calibration.peaks"):
        locate_peaks(spectrum(2, [500, 1000, 2000], 80, 2), [1, 2], 2)


def test_rough_amplitudes_may_all_be_off_by_more_than_the_lines_spacing():
    lines = find_lines(spectrum(3, saturating(ENERGIES), 50, 20), 8)
    matched = match_amplitudes(lines, 1.045 * saturating(ENERGIES))
    np.testing.assert_allclose([line.peak.mean for line in matched], saturating(ENERGIES), atol=15)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_spline_follows_a_gain_that_no_quadratic_can(sign):
    made, between = td.calibrate(sign * saturating(ENERGIES), ENERGIES, "auto"), np.linspace(277, 929, 50)
    assert made.curve == "spline" and made(0.0) == pytest.approx(0)
    np.testing.assert_allclose(made(sign * saturating(between)), between, atol=0.3)
    np.testing.assert_allclose(made.slope(sign * saturating(600)), sign * np.exp(600 / 650) * 650 / 14_000, rtol=0.003)
    assert (np.diff(made(sign * np.linspace(-3000, 30_000, 500))) > 0).all()
    assert made.is_extrapolated(sign * saturating(np.array([100, 500, 1000]))).tolist() == [True, False, True]
    without = td.calibrate(sign * saturating(ENERGIES[:-1]), ENERGIES[:-1], "spline")
    assert made.leave_one_out[-1] == pytest.approx(without(sign * saturating(ENERGIES[-1])) - ENERGIES[-1])
    with pytest.warns(td.DataWarning, match="misses the line"):
        td.calibrate(sign * saturating(ENERGIES), ENERGIES)


def test_the_quadratic_stays_where_it_fits():
    amplitudes = np.array([1.0, 2.0, 3.5, 5.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        made = td.calibrate(amplitudes + [1e-3, -1e-3, 0, 0], 100 * amplitudes + 2 * amplitudes**2, "auto", [1e-3] * 4)
    assert (made.curve, made.linear, made.quadratic) == (
        "quadratic",
        pytest.approx(100, abs=0.1),
        pytest.approx(2, abs=0.03),
    )


def test_energies_keep_rising_where_the_parabola_would_turn():
    energies = td.calibrate([1000, 1300], [5899, 6490])(np.array([1000.0, 1300, 1500, 2000, 3000]))
    assert energies[:2] == pytest.approx([5899, 6490]) and (np.diff(energies) > 0).all()


def test_two_close_lines_do_not_bend_the_spline_with_their_errors():
    made = td.calibrate([1000, 2000.2, 2001.8, 4000], [1000, 2000, 2002, 4000], "spline", [1.0] * 4)
    assert made(3000.0) == pytest.approx(3000, abs=2)


@pytest.mark.slow
def test_a_peaks_errors_allow_for_its_background():
    rng = np.random.default_rng(0)
    peaks = [td.fit_peak(np.r_[rng.normal(10, 2, 150), rng.uniform(-50, 50, 1500)], (-50, 50)) for _ in range(150)]
    stated = np.median([[peak.mean_error, peak.sigma_error] for peak in peaks], axis=0)
    np.testing.assert_allclose(stated, np.std([[peak.mean, peak.sigma] for peak in peaks], axis=0), rtol=0.2)


@pytest.mark.parametrize("bounds", [(-2.5, 2.5), (-1, 6)])
def test_bounds_that_cut_into_a_peak_neither_narrow_nor_move_it(bounds):
    peak = td.fit_peak(np.random.default_rng(1).standard_normal(20_000), bounds)
    assert abs(peak.sigma - 1) < 3 * peak.sigma_error < 0.1 and abs(peak.mean) < 3 * peak.mean_error < 0.1


def test_a_flat_sample_has_no_peak():
    with pytest.warns(td.DataWarning, match="No peak stands out"):
        td.fit_peak(np.random.default_rng(2).random(500), (0, 1))
