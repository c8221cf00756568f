"""Combined channels against a dense solve with the true covariance, and companions against their true amplitudes."""

import numpy as np
import pytest
from scenes.two_channels import FS, LIKE, RESONANT, UNLIKE, heat_and_light, pulse

import torchdenoise as td


def nearest(analysis, onsets):
    return np.abs(analysis.times("raw")[:, None] * FS - onsets).argmin(1)


def errors_of(analysis, onsets, amplitudes):
    """Return the usable events' errors about the common gain, and that gain."""
    truth = amplitudes[nearest(analysis, onsets)][analysis.usable]
    measured = analysis.methods["raw"].amplitude[analysis.usable]
    gain = measured @ truth / (truth @ truth)
    return measured - gain * truth, gain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "layout", "excess"),
    [(LIKE, "stream", 1.05), (LIKE, "records", 1.05), (UNLIKE, "stream", 1.05), (RESONANT, "stream", 1.05)]
    + [(RESONANT, "records", 1.15)],
)
def test_combined_channels_reach_the_dense_solve_and_state_their_error(detector, layout, excess):
    (first, second), onsets, amplitudes = getattr(detector, layout)(11, count=1000)
    analysis = td.analyze_pulses(first, FS, combine=[second])
    measured, (errors, gain) = analysis.methods["raw"], errors_of(analysis, onsets, amplitudes)
    best = detector.dense_sigma(measured.filter.length)
    assert analysis.usable.sum() > 990 and gain == pytest.approx(1, abs=0.005)
    assert 0.95 * best < measured.filter.resolution < excess * best
    assert errors.std() < min(1.04 * excess * best, 0.76 * detector.dense_sigma(measured.filter.length, rows=[0]))
    assert 0.9 < (errors / measured.amplitude_error[analysis.usable]).std() < 1.1


@pytest.mark.slow
def test_a_hit_in_one_thermometer_alone_or_a_clipped_one_is_not_usable():
    (first, second), onsets, _ = LIKE.stream(12, count=200)
    lone = onsets[[20, 90, 150]] + 350
    for row, onset in zip((first, second, first), lone, strict=True):
        row += 100 * pulse(np.arange(len(row)) - onset, 3, 20)
    analysis = td.analyze_pulses(first, FS, combine=[second.clip(max=320)])
    at_lone = np.abs(analysis.times("raw")[:, None] * FS - lone).min(1) < 5
    assert at_lone.sum() == 3 and analysis.flags["mismatch"][at_lone].all() and not analysis.usable[at_lone].any()
    assert analysis.flags["saturated"].sum() > 10 and analysis.methods["raw"].amplitude[analysis.usable].max() < 275


def test_a_channel_without_the_pulses_is_refused_and_so_is_one_of_another_length():
    (first, second), _, _ = LIKE.stream(13, count=40)
    with pytest.raises(td.InputError, match="does not clearly show"):
        td.analyze_pulses(first, FS, combine=[np.random.default_rng(0).standard_normal(len(first))])
    with pytest.raises(td.InputError, match="the target's shape"):
        td.analyze_pulses(first, FS, combine=second)


@pytest.mark.slow
@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("sizes", [(0, 1, 3, 10, 50), (0, 1, 2), (0, -5, 30)])
def test_a_companion_is_unbiased_at_every_size(sizes, records):
    heat, light, onsets, truth, sigma = heat_and_light(14, sizes, count=400 * len(sizes), records=records)
    analysis = td.analyze_pulses(heat, FS, companions=[light])
    reading, truth = analysis.companions[0], truth[nearest(analysis, onsets)]
    for size in sizes:
        mean = reading.amplitude[np.isclose(truth, size * sigma)].mean() / sigma
        assert mean == pytest.approx(size, abs=0.2, rel=0.01)
    assert 0.9 < ((reading.amplitude - truth) / reading.error).std() < 1.1


def test_a_companion_without_pulses_gives_no_amplitudes():
    heat, light, *_ = heat_and_light(15, [0], count=60)
    with pytest.warns(td.DataWarning, match="are NaN"):
        analysis = td.analyze_pulses(heat, FS, companions=[light])
    assert np.isnan(analysis.companions[0].amplitude).all() and analysis.usable.sum() > 55


def test_an_analysis_shows_itself():
    heat, light, *_ = heat_and_light(16, [20], count=60)
    analysis = td.analyze_pulses(heat, FS, companions=[light])
    assert repr(analysis).startswith("60 events") and len(repr(analysis)) < 200
    spectrum, dots = analysis.plot().data
    assert sum(spectrum.y) >= analysis.usable.sum() == len(dots.y)
    samples, fit, left = (np.array(curve.y) for curve in analysis.plot_event(7).data)
    assert np.ptp(fit) == pytest.approx(analysis.methods["raw"].amplitude[7], rel=0.02)
    assert np.allclose(samples - fit, left, atol=1e-3) and 0.8 < left.std() < 1.2
    with pytest.raises(td.InputError, match="from 0 to 59"):
        analysis.plot_event(60)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [17, 18])
def test_large_pulses_of_its_own_do_not_change_a_companions_amplitudes(seed):
    heat, light, onsets, truth, _ = heat_and_light(seed, [0, 2, 4, 10], count=400)
    rng = np.random.default_rng(seed)
    for onset in rng.uniform(0, len(light) - 200, 80):
        at = int(onset) + np.arange(200)
        light[at] += rng.exponential(200) * pulse(at - onset, 1.5, 6)
    analysis = td.analyze_pulses(heat, FS, companions=[light])
    reading, truth = analysis.companions[0], truth[nearest(analysis, onsets)]
    assert np.nanmedian((reading.amplitude / truth.max())[truth == truth.max()]) == pytest.approx(1, abs=0.06)
    assert np.mean(np.abs(reading.amplitude - truth) < 4 * reading.error) > 0.96


@pytest.mark.slow
def test_a_share_that_scatters_is_in_the_error_and_in_a_warning():
    (first, second), onsets, amplitudes = LIKE.stream(19, count=300)
    rng = np.random.default_rng(19)
    for onset, amplitude in zip(onsets, amplitudes, strict=True):
        at = int(onset) + np.arange(300)
        second[at] += rng.normal(0, 0.015) * amplitude * pulse(at - onset, 3, 20)
    with pytest.warns(td.DataWarning, match="shares scatter"):
        analysis = td.analyze_pulses(first, FS, combine=[second])
    errors = errors_of(analysis, onsets, amplitudes)[0]
    assert errors.std() > 1 and 0.7 < (errors / analysis.methods["raw"].amplitude_error[analysis.usable]).std() < 1.3
