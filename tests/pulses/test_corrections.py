"""Gain drift and arrival time."""

import numpy as np
import pytest
from scenes.energy_runs import corrected_sizes, drifting_line, ljh_analysis, relative_fwhm

import torchdenoise as td
from torchdenoise.energy.anchors import Amplitudes
from torchdenoise.energy.causes import Conditions
from torchdenoise.energy.stabilising import stabilised


def corrected(amplitude, resolution, conditions, is_pulser=False):
    every = np.ones(len(amplitude), dtype=bool)
    return stabilised({"raw": Amplitudes(amplitude, resolution, conditions)}, "raw", every, every & is_pulser)


def unrelated(rng, events):
    baseline, tail, phase = rng.standard_normal((3, events))
    return Conditions(baseline, tail, np.sort(rng.uniform(0, 1e6, events)), phase)


@pytest.mark.slow
@pytest.mark.parametrize("follows", ["baseline", "time", "step"])
def test_a_drifting_line_gets_its_width_back_and_the_continuum_follows(follows):
    analysis, truth, amplitude, after = corrected_sizes(1, 0.005, follows, rise=8.0)
    steady = corrected_sizes(1, 0, follows, rise=8.0)
    line, width = truth == 3000, steady[3][steady[1] == 3000].std()
    assert amplitude[line].std() > 10 * width and after[line].std() < 1.2 * width
    assert np.std(after[~line] - truth[~line] * after[line].mean() / 3000) < 2 * width
    assert after[line].mean() == pytest.approx(amplitude[line].mean(), rel=1e-4) and analysis.corrections


def test_a_sharp_rise_does_not_widen_the_line():
    analysis, truth, _, after = corrected_sizes(2, 0, "time", rise=1.0)
    sigma = analysis.methods["raw"].filter.resolution
    assert set(analysis.corrections) <= {"arrival time"} and after[truth == 3000].std() < 1.2 * sigma


@pytest.mark.slow
@pytest.mark.parametrize("events", [15, 60, 1000])
def test_conditions_that_do_not_matter_neither_widen_a_line_nor_narrow_it(events):
    rng, ratios = np.random.default_rng(events), []
    for _ in range(20):
        amplitude, conditions = 1000 + rng.standard_normal(events), unrelated(rng, events)
        after = corrected(amplitude, 1.0, conditions).amplitudes["raw"]
        ratios.append(after.std() / amplitude.std())
    assert np.mean(ratios) == pytest.approx(1, abs=0.01)


def test_noise_that_the_baseline_shares_with_a_small_line_is_no_gain():
    rng = np.random.default_rng(3)
    noise, conditions = rng.standard_normal(3000), unrelated(rng, 3000)
    conditions.baseline[:] += 0.3 * noise
    assert corrected(30 + noise, 1.0, conditions).causes == []


def test_baseline_and_pretrigger_rms_are_those_before_the_pulse():
    stream = drifting_line(4, 0, "baseline", samples=100_000)[0] + 500
    analysis = td.analyze_pulses(stream, 1.0)
    before = np.array([stream[start : start + analysis.onset - 20] for start in analysis.starts[analysis.good]])
    raw = analysis.methods["raw"]
    np.testing.assert_allclose(raw.baseline[analysis.good], before.mean(1), atol=0.3)
    np.testing.assert_allclose(raw.pretrigger_rms[analysis.good], before.std(1), atol=0.2)


@pytest.mark.slow
def test_the_measured_line_is_as_narrow_as_mass2_makes_it():
    analysis = ljh_analysis("regress_chan1", "regress_noise_chan1")
    assert relative_fwhm(analysis.methods["raw"].corrected[analysis.usable]) < 3.1e-3


@pytest.mark.slow
def test_a_pulser_that_is_reset_is_no_drift_beside_a_steady_line():
    rng, time = np.random.default_rng(5), np.arange(1000.0)
    amplitude = np.where(rng.random(1000) < 0.85, 2000 + 20 * (time > 500), 1000) + 0.3 * rng.standard_normal(1000)
    conditions = Conditions(*rng.standard_normal((2, 1000)), time, rng.standard_normal(1000))
    assert corrected(amplitude, 0.3, conditions).causes == []
    named = corrected(amplitude, 0.3, conditions, amplitude > 1500)
    assert named.causes == [] and named.track.resets[:, 2] == pytest.approx([np.log(1.01)], abs=1e-4)


def run_with(seed, gain, pulses=0, lines=(583, 911, 2615)):
    """Three lines on a continuum. Returns the particles' errors in σ outside the time in doubt, and what was found."""
    rng = np.random.default_rng(seed)
    time = np.sort(np.r_[rng.random(500), (np.arange(pulses) + 0.5) / max(1, pulses)])
    is_pulser = np.isin(time, (np.arange(pulses) + 0.5) / max(1, pulses))
    truth = np.where(rng.random(len(time)) < 0.5, rng.choice(lines, len(time)), rng.uniform(100, 4000, len(time)))
    truth[is_pulser] = 2000
    baseline, tail, phase, noise = rng.standard_normal((4, len(time)))
    found = corrected(truth * gain(time) + noise, 1.0, Conditions(baseline, tail, 1e6 * time, phase), is_pulser)
    spans = found.track.spans_in_doubt(10**6) / 1e6 if found.track else np.zeros((0, 2))
    is_sure = ~((time[:, None] >= spans[:, 0]) & (time[:, None] < spans[:, 1])).any(1)
    assert is_sure.mean() > 0.96
    after = found.amplitudes["raw"]
    return (after * np.median(truth / after) - truth)[is_sure & ~is_pulser], found


@pytest.mark.parametrize(("step", "pulses"), [(0.005, 0), (0.02, 60), (-0.1, 60)])
def test_a_step_within_a_drift_is_taken_out_of_the_lines_and_the_continuum(step, pulses):
    errors, found = run_with(0, lambda time: (1 + 0.002 * np.sin(14 * time)) * (1 + step * (time > 0.6)), pulses)
    assert found.track.steps[:, 2] == pytest.approx([np.log1p(step)], abs=1e-3)
    assert errors.std() < 1.2 and np.abs(errors).max() < 5


@pytest.mark.parametrize("seed", range(4))
def test_the_background_under_a_line_that_drifts_far_gives_no_step(seed):
    errors, found = run_with(seed, lambda time: 1 + 0.01 * np.sin(14 * time + seed), lines=[3000])
    assert found.causes == ["time"] and errors.std() < 1.2


@pytest.mark.parametrize(("step", "when"), [(0.03, 0.88), (-0.04, 0.5), (0.02, 0.1)])
def test_a_step_that_splits_every_line_in_two_is_found_without_a_pulser(step, when):
    errors, found = run_with(1, lambda time: 1 + step * (time > when))
    assert found.causes == ["steps of the gain"] and np.abs(errors).max() < 5


def test_one_line_that_moves_alone_is_no_step_of_the_gain():
    rng = np.random.default_rng(6)
    amplitude = np.where(rng.random(600) < 0.5, 900, 2000 + 60 * (np.arange(600) > 400)) + rng.standard_normal(600)
    assert corrected(amplitude, 1.0, unrelated(rng, 600)).causes == []


@pytest.mark.parametrize("is_related", [True, False])
def test_only_a_baseline_that_explains_the_drift_stands_in_for_it_in_other_runs(is_related):
    rng, time = np.random.default_rng(7), np.linspace(0, 1, 400)
    drift, (tail, phase, noise, scatter) = np.sin(5 * time), rng.standard_normal((4, 400))
    baseline = drift + 0.1 * scatter if is_related else (time < 0.55) + 0.01 * scatter
    found = corrected(2000 * (1 + 0.003 * drift) + noise, 1.0, Conditions(baseline, tail, 1e6 * time, phase))
    slope = np.diff(found.lasting.of_baseline(np.array([0.0, 1.0])))
    assert slope == pytest.approx([0.003 * is_related], rel=0.1)
