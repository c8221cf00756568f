"""The quoted gain against dense solves, the scan over the filter's length, and sensors that carry the pulses."""

import numpy as np
import pytest
from scenes import loud_noise as loud
from scenes.loud_noise import FS, METHOD
from scipy import signal

import torchdenoise as td
from torchdenoise.evaluation.length_scan import LengthScan

SAMPLES = 90_000


def compared(target, aux, **options):
    return td.compare(target, aux, FS, 5.12, td.Study([METHOD]), **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(300, 306))
def test_both_gains_are_those_of_a_dense_solve_in_loud_noise(seed):
    verdict, gain, long_gain = loud.gains_and_truths(seed, 2 * SAMPLES, decibels=45)
    assert abs(verdict["gain_percent"] - gain) < 3 * verdict["gain_percent_error"] < 4.5
    assert abs(verdict["gain_percent_long"] - long_gain) < 3 * verdict["gain_percent_long_error"] < 4.5


@pytest.mark.slow
def test_a_loud_line_that_the_pulser_is_locked_to_is_neither_a_gain_nor_a_change_of_height():
    rng, phase = np.random.default_rng(0), 2 * np.pi * 20 / FS * np.arange(SAMPLES)
    noise = loud.own_noise(rng, SAMPLES) + 300 * np.cos(phase + 1)
    run = compared(loud.with_pulses(noise, np.arange(5, 890, 8.0), 30), np.cos(phase) + 1e-4 * rng.normal(size=SAMPLES))
    figures, filters = run.metrics["methods"][METHOD], run.results[0].analysis.methods
    assert figures["resolution_ratio"] == pytest.approx(1, abs=0.015)
    assert figures["pulse_gain"] == pytest.approx(1, abs=0.002) and METHOD not in run.metrics["verdict"]["rejected"]
    np.testing.assert_array_equal(filters["raw"].filter.template, filters[METHOD].filter.template)
    assert np.abs(filters["raw"].filter.template[:50]).max() < 1e-3


@pytest.mark.slow
def test_the_advice_of_a_longer_filter_says_how_many_events_would_pile_up():
    noise, aux = loud.scene(1, 2 * SAMPLES, "comb", 30)
    target, useless = (
        loud.with_pulses(noise, np.arange(5.0, 1790, 40), 100),
        np.random.default_rng(99).normal(size=aux.shape),
    )
    metrics = compared(target, useless, template=loud.template(150)).metrics
    chosen = metrics["methods"][metrics["verdict"]["method"]]
    assert f"With template.length={chosen['long_length']:g} " in metrics["verdict"]["text"]
    assert "and 0% of the events would be flagged" in metrics["verdict"]["text"]


@pytest.mark.parametrize(
    ("longer", "piled_up", "is_advised"), [(0.93, 0.0, True), (0.93, 1.0, False), (0.6, 1.0, True)]
)
def test_a_small_gain_is_not_worth_much_pile_up(longer, piled_up, is_advised):
    scan = LengthScan([1.0, 8.0], {"raw": [np.ones(21), np.full(21, longer)]}, {}, [0.0, piled_up])
    assert ("template.length=8 " in scan.advice("raw")) == is_advised


@pytest.mark.slow
def test_the_best_length_measures_piled_up_events_as_well_as_the_scan_says():
    noise, aux = loud.scene(1, 2 * SAMPLES, "comb", 30)
    times = np.arange(5, 1790, 4.0) + np.random.default_rng(0).uniform(0, 2, 447)
    target = loud.with_pulses(noise, np.round(times * FS) / FS, 100)
    metrics = compared(target, aux, template=loud.template(150)).metrics
    raw = metrics["methods"]["raw"]
    assert raw["resolution_long"] < 0.8 * raw["resolution"] and raw["resolution_paper"] > raw["resolution"]
    assert f"template.length={raw['long_length']:g} " not in metrics["verdict"]["text"]
    analysis = td.analyze_pulses(target, FS, template=loud.template(150), length=raw["long_length"])
    amplitudes = analysis.methods["raw"].amplitude[analysis.usable]
    assert analysis.flags["pileup"].mean() > 0.9 and len(amplitudes) > 400
    assert amplitudes.mean() == pytest.approx(100, rel=0.005)
    assert amplitudes.std() == pytest.approx(raw["resolution_long"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "slowness", "transients"), [(0.8, 1, "auto"), (0.8, 1.5, "auto"), (0.5, 1, "signal")]
)
def test_a_second_thermometer_gives_no_better_resolution_than_real_pulses_get(share, slowness, transients):
    rng = np.random.default_rng(2)
    times, common = np.arange(5, 1790, 6.0) + rng.integers(100, size=298) / FS, 3 * rng.standard_normal(2 * SAMPLES)
    first = loud.with_pulses(common + rng.standard_normal(len(common)), times, 200)
    second = common + rng.standard_normal(len(common))
    second = loud.with_pulses(second, times, 200 * share, lambda seconds: loud.pulse(seconds / slowness))
    run = compared(first, second, transients=transients)
    analysis = run.results[0].analysis
    amplitudes = analysis.methods[METHOD].amplitude[analysis.usable]
    assert run.metrics["methods"][METHOD]["resolution"] > 0.85 * 200 * amplitudes.std() / amplitudes.mean()
    assert any("The resolution after cleaning is that of injected pulses" in note for note in run.metrics["notes"])


def test_a_given_template_of_the_wrong_shape_is_reported():
    rng = np.random.default_rng(3)
    target = loud.with_pulses(loud.own_noise(rng, SAMPLES), np.arange(5, 890, 15.0), 50)
    with pytest.warns(td.DataWarning, match="template.rebuild=true"):
        td.analyze_pulses(target, FS, template=td.pulse_shape(FS, 4, 0.005, 0.1))


def lines(samples):
    seconds = np.arange(samples) / FS
    return sum(height * np.cos(2 * np.pi * f * seconds + f) for height, f in ((30, 0.7), (20, 1.4), (10, 2.1)))


@pytest.mark.slow
def test_a_pulser_that_is_locked_to_lines_in_the_pulses_band_does_not_cost_the_gain():
    own, sensor = np.random.default_rng(4).standard_normal((2, 2 * SAMPLES))
    target = loud.with_pulses(own + lines(len(own)), np.arange(3, 1790, 10.0), 20)
    metrics = compared(target, lines(len(own)) + 0.01 * sensor, template=loud.template(200)).metrics
    truth = 100 * (1 - loud.dense_sigma(own, 200) / loud.dense_sigma(own + lines(len(own)), 200))
    assert metrics["verdict"]["method"] == METHOD and metrics["verdict"]["gain_percent"] == pytest.approx(truth, abs=3)
    assert not any("carries" in note for note in metrics["notes"])


def test_weak_pulses_at_given_times_get_their_shape_from_under_loud_lines():
    rng = np.random.default_rng(5)
    times = np.arange(3, 1790, 10.0) + rng.integers(300, size=179) / FS
    target = loud.with_pulses(rng.standard_normal(2 * SAMPLES) + lines(2 * SAMPLES), times, 2)
    amplitudes = td.analyze_pulses(target, FS, times=times).methods["raw"].amplitude
    assert np.nanmean(amplitudes) == pytest.approx(2, rel=0.15) and np.nanstd(amplitudes) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "spread", "transients", "said"),
    [
        (1.0, 0, "noise", "transients=signal"),
        (1.0, 0, "auto", "No method is recommended"),
        (0.3, 0.02, "auto", "a varying share"),
    ],
)
def test_the_verdict_says_so_where_cleaning_removes_or_scatters_the_real_pulses(share, spread, transients, said):
    rng = np.random.default_rng(6)
    times = np.arange(3, 1790, 5.0) + rng.integers(150, size=358) / FS
    shared = 8 * loud.low_passed(rng.standard_normal(2 * SAMPLES), 7)
    target = loud.with_pulses(shared + rng.standard_normal(len(shared)), times, 200)
    sensor = loud.with_pulses(
        shared + 0.3 * rng.standard_normal(len(shared)), times, 200 * rng.normal(share, spread, 358)
    )
    assert (
        said in compared(target, sensor, template=loud.template(200), transients=transients).metrics["verdict"]["text"]
    )


def test_lines_that_beat_do_not_cut_the_noise_into_pieces():
    rng = np.random.default_rng(7)
    noise = rng.standard_normal(2 * SAMPLES) + lines(2 * SAMPLES)
    target = loud.with_pulses(noise, np.arange(3, 1790, 10.0) + rng.integers(300, size=179) / FS, 200)
    analysis = td.analyze_pulses(target, FS, template=loud.template(200))
    sigma = np.correlate(noise, analysis.methods["raw"].filter.kernel, "valid").std()
    assert len(analysis.noise_choice.spans) == 1 and sigma == pytest.approx(loud.dense_sigma(noise, 200), rel=0.03)


@pytest.mark.slow
def test_each_solver_is_judged_on_what_its_own_filter_leaves():
    made = td.simulate("simulation", duration=300, seed=3)
    study = td.Study(methods=["linear-analytic", "linear-gradient", "quadratic-analytic"])
    comparison = td.compare(made.target, made.aux, made.fs, 2.0, study)
    result, half = comparison.results[0], len(made.target) // 2
    later = {name: values[half:] for name, values in made.aux.items()}
    for name, model in comparison.models.items():
        own = model.denoise(made.target[half:], later)
        assert np.std(own - result.streams.versions[name][:]) < 1e-3 * np.std(own)


def with_share_in_sensor(height, shares, timed=False):
    """The verdict on a resonance that a sensor sees, together with these shares of the pulses."""
    rng, times = (
        np.random.default_rng(4),
        np.arange(5, 890, 8.0) + np.random.default_rng(5).integers(200, size=111) / FS,
    )
    mode = loud.unit(signal.lfilter(*signal.iirpeak(2, 1, FS), rng.standard_normal(SAMPLES)))
    target = loud.with_pulses(rng.standard_normal(SAMPLES) + 3 * mode, times, height)
    sensor = loud.with_pulses(mode + 0.05 * rng.standard_normal(SAMPLES), times, height * shares)
    options = td.PulseOptions(times=times if timed else None)
    run = td.compare(target, sensor, FS, 2.0, td.Study([METHOD], pulses=options), template=loud.template(256))
    return run.metrics


@pytest.mark.slow
def test_faint_pulses_that_a_sensor_takes_away_are_not_a_silent_gain():
    assert "faint pulses" in with_share_in_sensor(6, 0.32)["verdict"]["text"]
    timed = with_share_in_sensor(1.5, 0.1, timed=True)
    assert timed["methods"][METHOD]["pulse_gain"] < 0.85 and METHOD in timed["verdict"]["rejected"]


@pytest.mark.slow
def test_a_share_in_a_few_pulses_rejects_the_method_and_leaves_raws_resolution_alone():
    plain, carried = with_share_in_sensor(30, 0.0), with_share_in_sensor(30, np.resize([0.05, 0, 0, 0, -0.05, 0], 111))
    assert plain["verdict"]["method"] == METHOD and METHOD in carried["verdict"]["rejected"]
    assert carried["methods"]["raw"]["resolution"] == pytest.approx(plain["methods"]["raw"]["resolution"], rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("line", [300, 3000])
def test_records_that_all_hold_a_pulse_are_measured_under_a_loud_line(line):
    rng, shape = np.random.default_rng(6), loud.template(256)
    noise = (loud.own_noise(rng, 240_000) + line * np.cos(0.4 * np.arange(240_000))).reshape(800, 300)[:, :256]
    best = td.OptimalFilter.exact(shape, noise[400:], FS).resolution
    raw = td.analyze_pulses(noise[:400] + 40 * shape, FS, template=shape).methods["raw"]
    assert raw.amplitude.mean() == pytest.approx(40, abs=0.3) and raw.amplitude.std() < 1.2 * best
    assert raw.filter.resolution == pytest.approx(raw.amplitude.std(), rel=0.2)


def test_a_few_lengths_of_noise_get_a_warning():
    with pytest.warns(td.DataWarning, match="only 6 times as long"):
        td.OptimalFilter.exact(loud.template(200), np.random.default_rng(7).standard_normal((3, 400)), FS)


@pytest.mark.slow
def test_pulses_that_a_sensor_carries_as_it_does_the_noise_keep_their_height_at_every_size():
    rng = np.random.default_rng(7)
    times, sizes = np.arange(3, 895, 5.0) + rng.integers(150, size=179) / FS, rng.uniform(100, 300, 179)

    def noises():
        shared = 8 * loud.low_passed(rng.standard_normal(SAMPLES), 7)
        return [shared + own * rng.standard_normal(SAMPLES) for own in (1, 0.3)]

    with pytest.warns(td.DataWarning, match="carries"):
        model = td.fit(*(loud.with_pulses(own, times, sizes) for own in noises()), FS, 2.0, template=loud.template(200))
    target, sensor = noises()
    for size in (3, 30, 200):
        pulses = loud.with_pulses(np.zeros(SAMPLES), times, size)
        left = model.denoise(target + pulses, sensor + pulses) - model.denoise(target, sensor)
        assert left @ pulses / (pulses @ pulses) == pytest.approx(1, abs=0.03)
