"""Steps, changing noise, filters, clipping and several families, against the truth of each scene."""

import numpy as np
import pytest
from scenes import real_electronics as scenes
from scenes.calibration_runs import shape
from scenes.synthetic import measured
from scipy import signal

import torchdenoise as td

pytestmark = pytest.mark.filterwarnings("ignore::torchdenoise.DataWarning")
TIDY = {"tail": 0, "bessel": 0.2, "high_pass": None, "red": 1, "loud": 1, "steps": 0, "clipped": False}
TIDY |= {"families": ["particle"], "sizes": (25, 300), "sign": 1, "decay": 20.0, "rise": 3.0}


def analysed(seed, options=None, **changes):
    scene = scenes.draw(seed, 50_000, 48, **(TIDY | changes))
    return scene, td.analyze_pulses(scene.values, 1.0, **(options or {}))


def nearest(scene, analysis):
    return np.abs(analysis.times("raw")[:, None] - scene.times).argmin(1)


@pytest.mark.slow
def test_drawn_electronics_give_the_pulses_and_no_others():
    drawn = (scenes.draw(seed) for seed in range(500, 516))
    separated, found, usable, false, wrong = sum(
        scenes.counts(own, td.analyze_pulses(own.values, 1.0)) for own in drawn
    )
    assert found >= 0.98 * separated > 700 and usable > 800
    assert false < 0.01 * usable and wrong < 0.01 * usable


def test_steps_are_no_events_and_spoil_no_amplitude():
    scene, analysis = analysed(1, steps=15)
    separated, found, usable, false, wrong = scenes.counts(scene, analysis)
    assert (found, false, wrong) == (separated, 0, 0) and usable > 40 and analysis.flags["step"].any()
    steps = analysis.events.onsets[~analysis.events.is_pulse]
    assert (np.abs(steps[:, None] - scene.steps).min(0) < 8).sum() >= 14


def test_a_baseline_that_jumps_and_soon_jumps_back_is_two_steps():
    scene = scenes.draw(2, 50_000, 30, **(TIDY | {"steps": 6}))
    gaps = np.argsort(np.diff(np.sort(np.r_[scene.times, scene.steps])))[-4:]
    for start in np.sort(np.r_[scene.times, scene.steps])[gaps].astype(int) + 600:
        scene.values[start : start + 70] += 15
    assert scenes.counts(scene, td.analyze_pulses(scene.values, 1.0))[3] == 0


def test_events_in_a_loud_stretch_are_found_flagged_and_warned_of():
    scene = scenes.draw(3, 50_000, 48, **(TIDY | {"loud": 10, "sizes": (150, 1000)}))
    with pytest.warns(td.DataWarning, match="times as loud"):
        analysis = td.analyze_pulses(scene.values, 1.0)
    is_loud = (scene.sigmas < 100) & (scene.sigmas < scene.heights / analysis.methods["raw"].filter.resolution / 5)
    assert len(analysis.starts) == 48 and is_loud.sum() > 4
    assert analysis.flags["noisy"][is_loud].all() and not analysis.usable[is_loud].any()
    assert analysis.usable[~is_loud].mean() > 0.85


@pytest.mark.parametrize("has_template", [False, True])
def test_a_digital_low_pass_leaves_the_pulses_measurable(has_template):
    scene = scenes.draw(4, 50_000, 48, **(TIDY | {"bessel": 0}))
    low_pass = signal.butter(4, 0.15, fs=1, output="sos")
    template = shape(np.arange(256) - 64.0, 3, 20) if has_template else None
    analysis = td.analyze_pulses(signal.sosfilt(low_pass, scene.values - 1000), 1.0, template=template)
    ratios = (analysis.methods["raw"].amplitude / scene.heights[nearest(scene, analysis)])[analysis.usable]
    assert len(analysis.starts) == 48 and len(ratios) > 40 and ratios.std() < 0.03
    # The template has not passed the filter, so it gives another unit, and that must be said.
    is_told = any("not the shape" in note for note in analysis.notes)
    assert is_told if has_template else np.median(ratios) == pytest.approx(1, abs=0.03)


def test_pulses_that_undershoot_by_half_are_found():
    scene, analysis = analysed(5, high_pass=(2, 0.03))
    separated, found, usable, false, _ = scenes.counts(scene, analysis)
    assert analysis.methods["raw"].filter.template.min() < -0.5 and (found, false) == (separated, 0) and usable > 40


@pytest.mark.slow
@pytest.mark.parametrize("in_records", [True, False])
def test_a_square_pulser_asks_for_a_template_and_with_one_is_measured_and_is_not_saturated(in_records):
    rng, t = np.random.default_rng(6), np.arange(800)
    starts = 30 + 5 * rng.random((60, 1))
    records = 400 * (np.tanh((t - starts) / 2) - np.tanh((t - starts - 150) / 2)) + 2 * rng.standard_normal((60, 800))
    values = records if in_records else np.roll(records, 300, 1).ravel()
    with pytest.raises(td.InputError, match="(square pulses|steps of the baseline).*template"):
        td.analyze_pulses(values, 1.0)
    analysis = td.analyze_pulses(values, 1.0, template=(np.tanh((t - 32) / 2) - np.tanh((t - 182) / 2)) / 2)
    assert analysis.usable.sum() >= 57 and not analysis.flags["saturated"].any()
    np.testing.assert_allclose(analysis.methods["raw"].amplitude[analysis.usable], 800, rtol=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_pulses_that_clip_before_the_noise_are_flagged_and_mislead_no_others(sign):
    scene, analysis = analysed(7, clipped=True, sizes=(100, 3000), sign=sign)
    heights, limit = scene.heights[nearest(scene, analysis)], np.quantile(scene.heights, 0.93)
    assert analysis.flags["saturated"][heights > 1.02 * limit].all() and (heights > 1.02 * limit).sum() >= 3
    assert not analysis.flags["saturated"][heights < 0.7 * limit].any() and scenes.counts(scene, analysis)[4] == 0


def test_a_pulse_whose_charge_comes_in_two_parts_is_one_event():
    rng, t = np.random.default_rng(8), np.arange(400.0)
    heights, starts = rng.uniform(2000, 20_000, (120, 1)), 100 + rng.random((120, 1))
    late, lags = np.resize([0, 0, 0, 0.4], (120, 1)), rng.uniform(3, 9, (120, 1))
    parts = (1 - late) * shape(t - starts, 4, 120) + late * shape(t - starts - lags, 4, 120)
    analysis = td.analyze_pulses(heights * parts + 10 * rng.standard_normal((120, 400)), 1.0)
    is_split = late[:, 0] > 0
    np.testing.assert_allclose(analysis.methods["raw"].amplitude, heights[:, 0], rtol=0.1)
    assert not analysis.flags["pileup"].any() and analysis.usable[~is_split].mean() > 0.9
    assert np.median(analysis.rise_time[is_split]) > 1.15 * np.median(analysis.rise_time[~is_split])


@pytest.mark.parametrize("told", ["nothing", "pulser_times", "pulser_period"])
def test_each_family_gets_its_own_shape_and_the_template_is_the_particles(told):
    families = {"families": ["particle", "heater", "fast"], "sizes": (40, 600)}
    fired = (scene := scenes.draw(9, 50_000, 48, **(TIDY | families))).times[scene.kinds == "heater"]
    options = {"pulser_times": fired - 3, "pulser_period": 1.002 * np.diff(fired)[0]}
    scene, analysis = analysed(9, {told: options[told]} if told in options else {}, **families)
    kinds, heights = (column[nearest(scene, analysis)] for column in (scene.kinds, scene.heights))
    np.testing.assert_array_equal(analysis.kind == "pulser", kinds == "heater")
    assert analysis.usable[kinds == "particle"].mean() > 0.9 and not analysis.usable[kinds != "particle"].any()
    assert analysis.flags["chi2"][kinds == "fast"].all() and analysis.flags["chi2"][kinds == "heater"].mean() < 0.2
    for kind, stretches in scenes.STRETCHES.items():
        own, pulse = kinds == kind, scenes.fine_pulse(3 * stretches[0], 20 * stretches[1], 0, 0.2, None, 200)
        rise = (np.argmax(pulse > 0.9) - np.argmax(pulse > 0.1)) / scenes.FINE
        decay = np.argmax(pulse[pulse.argmax() :] < 1 / np.e) / scenes.FINE
        assert np.median(analysis.rise_time[own]) == pytest.approx(rise, rel=0.12)
        assert np.median(analysis.decay_time[own]) == pytest.approx(decay, rel=0.08)
        assert np.median(analysis.methods["raw"].amplitude[own] / heights[own]) == pytest.approx(1, abs=0.03)


def test_a_period_that_no_pulses_have_gets_a_warning():
    with pytest.warns(td.DataWarning, match="pulser.period=777"):
        assert set(analysed(10, {"pulser_period": 777.0})[1].kind) == {"particle"}


@pytest.mark.slow
def test_the_shape_score_has_one_spread_at_all_sizes_where_the_shape_scatters_and_changes_with_size():
    rng, t = np.random.default_rng(11), np.arange(300.0) - 75
    heights = np.exp(rng.uniform(np.log(4), np.log(3000), 1500))
    decays = 25 * (1 + 0.3 * heights / 3000) * np.exp(0.02 * rng.standard_normal(1500))
    pulses = [height * shape(t - rng.random(), 6, decay) for height, decay in zip(heights, decays, strict=True)]
    analysis = td.analyze_pulses(pulses + rng.standard_normal((1500, 300)), 1.0, shape_cut=2.0)
    for members in np.array_split(np.argsort(heights), 5):
        assert np.sqrt(np.mean(analysis.shape_score[members] ** 2)) == pytest.approx(1, abs=0.2)
        assert analysis.usable[members].mean() == pytest.approx(0.954, abs=0.045)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        (np.zeros(60_000), "stand out from the noise"),
        (200.0 * (np.arange(60_000) // 3000 % 2), "steps of the baseline|do not decay"),
        (signal.lfilter(*signal.iirpeak(0.08, 20), 3e4 * (np.arange(60_000) % 5000 == 2000)), "swing"),
    ],
    ids=["noise", "steps", "knocks"],
)
def test_a_refusal_says_what_was_seen_and_how_to_override_it(trouble, reason):
    with pytest.raises(td.InputError, match=f"({reason}).*template.path"):
        td.analyze_pulses(trouble + np.random.default_rng(12).standard_normal(60_000), 1.0)


@pytest.mark.slow
def test_the_measured_photons_of_a_kinetic_inductance_detector_are_found():
    data = np.load(measured("measured/kid_photons.npz"))
    assert len(td.analyze_pulses(data["target"], float(data["fs"])).starts) == 20


def with_heater(height):
    """Particles of 50 to 300 between a heater's slower pulses, in white noise."""
    rng, t = np.random.default_rng(13), np.arange(40_000.0)
    fired, heights = np.arange(500.0, 39_500, 1000), rng.uniform(50, 300, 39)
    times = fired + rng.uniform(350, 800, 39)
    particles = sum(size * shape(t - time, 2, 15) for time, size in zip(times, heights, strict=True))
    return (
        particles + sum(height * shape(t - time, 4, 30) for time in fired) + rng.standard_normal(40_000),
        times,
        heights,
        fired,
    )


def test_given_times_that_jitter_and_include_a_heaters_leave_the_particles_their_height():
    values, times, heights, fired = with_heater(200)
    jittered = times + np.random.default_rng(14).normal(0, 4, len(times))
    analysis = td.analyze_pulses(values, 1.0, times=np.r_[jittered, fired], pulser_times=fired)
    np.testing.assert_allclose(
        analysis.methods["raw"].amplitude[analysis.kind == "particle"], heights, rtol=0.01, atol=1.5
    )


def test_a_heater_of_the_other_sign_does_not_count_as_noise():
    analysis = td.analyze_pulses(with_heater(-200)[0], 1.0, polarity="positive")
    of = analysis.methods["raw"].filter
    assert of.resolution == pytest.approx(1 / np.linalg.norm(of.template - of.template.mean()), rel=0.08)
    assert len(analysis.starts) == analysis.cuts["polarity"] == 39


def test_lines_of_different_shapes_get_a_warning():
    rng, t = np.random.default_rng(15), np.arange(400.0) - 100
    records = np.resize([100 * shape(t, 3, 15), 300 * shape(t, 3, 30)], (60, 400)) + rng.standard_normal((60, 400))
    with pytest.warns(td.DataWarning, match="not in proportion"):
        td.analyze_pulses(records, 1.0)


@pytest.mark.slow
def test_a_heater_that_always_clips_is_named_and_does_not_spoil_the_particles_template():
    values, times, heights, _ = with_heater(1500)
    with pytest.warns(td.DataWarning, match="saturated pulses do not have the shape"):
        analysis = td.analyze_pulses(values.clip(max=1000), 1.0)
    raw, usable = analysis.methods["raw"], analysis.usable
    truth = heights[np.abs(analysis.times("raw")[usable, None] - times).argmin(1)]
    assert usable.sum() > 15 and np.abs(raw.amplitude[usable] / truth - 1).max() < 0.03


@pytest.mark.parametrize("length", [256, 512])
def test_a_pulse_at_the_very_start_of_a_record_does_not_spoil_the_shape(length):
    rng, t = np.random.default_rng(16), np.arange(float(length))
    heights = rng.uniform(100, 1000, 200)
    records = heights[:, None] * shape(t - length / 4 - rng.uniform(-2, 2, (200, 1)), 6, 60)
    is_alone = np.arange(200) % 25 > 0
    records[~is_alone] += 800 * shape(t - np.linspace(8, 16, 8)[:, None], 6, 60)
    analysis = td.analyze_pulses(records + rng.standard_normal(records.shape), 1.0)
    raw = analysis.methods["raw"]
    assert analysis.usable[is_alone].all() and (raw.amplitude - heights)[is_alone].std() < 1.2 * raw.filter.resolution
    assert np.median(raw.amplitude / heights) == pytest.approx(1, abs=1e-3)


def test_a_record_gives_the_pulse_at_its_trigger_and_not_a_larger_one_beside_it():
    rng, t = np.random.default_rng(17), np.arange(1024.0)
    heights = rng.uniform(100, 300, 60)
    records = heights[:, None] * shape(t - 256 - rng.random((60, 1)), 3, 30)
    records[:4] += 1000 * shape(t - 256 - np.array([[-100], [-40], [40], [100]]), 3, 30)
    analysis = td.analyze_pulses(records + rng.standard_normal(records.shape), 1.0)
    assert analysis.methods["raw"].amplitude == pytest.approx(heights, abs=3)


@pytest.mark.parametrize("onset", [60, 128])
def test_records_that_go_against_the_template_soon_after_their_start_are_no_tails(onset):
    template, rng = shape(np.arange(512.0) - onset, 3, 30), np.random.default_rng(18)
    records = -100 * template + rng.standard_normal((60, 512))
    analysis = td.analyze_pulses(records, 1.0, rng.standard_normal((60, 512)), template=template, polarity="negative")
    assert analysis.usable.all() and analysis.methods["raw"].amplitude == pytest.approx(np.full(60, 100), abs=1.5)
