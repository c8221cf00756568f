"""The pulse fitter, through ``analyze_pulses``, against the truth of each scene."""

import numpy as np
import pytest
from scenes.calibration_runs import calorimeter, found_and_false, shape, slid_through
from scipy import linalg, signal

import torchdenoise as td

FS = 1000.0
TEMPLATE = shape(np.arange(512) - 128.0, 3, 30)


def train(samples, times, heights, rise=3, decay=30):
    y = np.zeros(samples)
    for time, height in zip(times, np.broadcast_to(heights, len(times)), strict=True):
        at = np.arange(max(0, int(time)), min(samples, int(time) + 25 * decay))
        y[at] += height * shape(at - time, rise, decay)
    return y


def white(seed, *size):
    return np.random.default_rng(seed).standard_normal(size)


def test_overlapping_amplitudes_and_their_errors_are_the_generalised_least_squares_solution():
    noise, quiet = (signal.lfilter([1], [1, -0.8], white(seed, size)) for seed, size in ((0, 1500), (1, 200_000)))
    onsets, heights = [400, 425, 470, 1480], [100, 300, 40, 200]
    y = noise + train(1500, onsets, heights) + 50
    analysis = td.analyze_pulses(y, FS, noise=quiet, template=TEMPLATE)
    columns = np.array([train(1500, [onset], 1) for onset in onsets])
    design = np.vstack([columns, np.gradient(columns, axis=1), np.ones(1500)]).T
    weighted = linalg.solve_toeplitz(0.8 ** np.arange(1500) / (1 - 0.8**2), design)
    covariance = np.linalg.inv(design.T @ weighted)
    expected, errors = (covariance @ weighted.T @ y)[:4], np.sqrt(np.diag(covariance))[:4]
    raw = analysis.methods["raw"]
    np.testing.assert_allclose(analysis.times("raw") * FS, onsets, atol=0.6)
    np.testing.assert_allclose((raw.amplitude - expected)[:3] / errors[:3], 0, atol=0.5)
    np.testing.assert_allclose(raw.amplitude_error[:3], errors[:3], rtol=0.2)
    assert raw.amplitude[3] == pytest.approx(200, abs=10) and not analysis.flags["chi2"].any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{}, {"tail": 0.1}, {"undershoot": 0.4}, {"sizes": (20, 4000), "slowing": 0.3}])
def test_shape_pulses_and_noise_are_learned_from_a_crowded_stream(kind):
    run = calorimeter(21, 3, 900, **kind)
    analysis = td.analyze_pulses(run.floor + run.pulses, run.fs)
    found, lone, false, triggers = found_and_false(run, analysis.times("raw"), 0, 0.5, 0.08)
    assert found >= 0.98 * lone > 150 and false < 0.01 * triggers and analysis.noise_origin == "residuals"
    of = analysis.methods["raw"].filter
    left, true = (slid_through(x, of.kernel, of.template) for x in (analysis.noise["raw"][:], run.floor))
    assert left == pytest.approx(true, rel=0.05) and analysis.live_time == pytest.approx(900, rel=0.03)


def test_piled_up_events_keep_their_flag_and_get_right_amplitudes():
    firsts = np.arange(1000, 199_000, 2000.0)
    times = np.sort(np.r_[firsts, firsts + np.random.default_rng(1).uniform(15, 150, len(firsts))])
    heights = np.resize([1000, 10, 30, 800], len(times))
    analysis = td.analyze_pulses(train(200_000, times, heights) + white(1, 200_000), FS, template=TEMPLATE)
    assert analysis.flags["pileup"].all() and not analysis.good.any() and analysis.cuts["pileup"] == len(times)
    errors = (analysis.methods["raw"].amplitude - heights) / analysis.methods["raw"].filter.resolution
    assert abs(errors.mean()) < 0.5 and errors[analysis.usable].std() < 1.3 and abs(errors).max() < 12


@pytest.mark.parametrize("template", [TEMPLATE, None])
def test_a_close_pair_never_passes_as_one_good_pulse(template):
    rng = np.random.default_rng(2)
    times = np.arange(1000, 299_000, 1500) + rng.random(199)
    doubled, heights = times[::10], rng.uniform(100, 1000, 199)
    y = train(300_000, times, heights) + train(300_000, doubled + np.resize([1.5, 2, 3, 5, 9], 20), 300)
    analysis = td.analyze_pulses(y + white(2, 300_000), FS, template=template)
    is_pair = abs(analysis.times("raw")[:, None] * FS - doubled).min(1) < 20
    assert is_pair.sum() >= 20 and not analysis.good[is_pair].any() and analysis.good[~is_pair].mean() > 0.97


def test_blips_of_the_other_sign_are_counted_and_do_not_set_the_polarity():
    times = np.arange(2000, 194_000, 6000.0)
    y = train(200_000, times, 1000) + train(200_000, np.r_[times + 40, times + 2000, times + 4000], -10)
    analysis = td.analyze_pulses(y + white(3, 200_000), FS)
    np.testing.assert_allclose(analysis.methods["raw"].amplitude, np.full(32, 1000), atol=3)
    assert analysis.cuts["polarity"] >= 64


@pytest.mark.parametrize("limit", [lambda y: y % 65536, lambda y: np.minimum(y, 65535)])
def test_a_pulse_past_the_adcs_range_is_flagged_and_misleads_nothing(limit):
    times, heights = np.arange(1000.0, 99_000, 700), np.resize([3000.0, 20_000, 9000], 140)
    heights[[20, 71]] = 45_000, 70_000
    y = limit(np.round(30_000 + train(100_000, times, heights) + 10 * white(4, 100_000))).astype(np.uint16)
    analysis = td.analyze_pulses(y, FS)
    assert np.flatnonzero(analysis.flags["saturated"]).tolist() == [20, 71] and analysis.good.sum() == 138
    np.testing.assert_allclose(analysis.methods["raw"].amplitude, heights, rtol=0.003, atol=12)


@pytest.mark.slow
def test_quiet_integer_records_are_not_saturated():
    records = np.round(1000 + 1000 * shape(np.arange(512) - 128.0, 3, 100) + white(5, 500, 512))
    assert not td.analyze_pulses(records, FS, noise=np.round(white(6, 100, 512))).flags["saturated"].any()


def test_chunks_and_gaps_lose_and_repeat_no_pulse(monkeypatch):
    times = np.cumsum(60 + np.random.default_rng(7).exponential(200, 400))
    y = train(int(times[-1]) + 500, times, 200) + white(7, int(times[-1]) + 500)
    y[int(times[200]) + 25 : int(times[200]) + 45] = np.nan
    monkeypatch.setattr("torchdenoise.pulses.engine.finding.CHUNK_SAMPLES", 1)
    found = td.threshold_trigger(y, td.OptimalFilter.from_psd(TEMPLATE, np.full(257, 2 / FS), FS))
    np.testing.assert_allclose(found.sample, times - 0.5, atol=1.5)
    np.testing.assert_allclose(found.amplitude, 200, atol=2.5)
    assert found.sigma == pytest.approx(np.sum(TEMPLATE**2) ** -0.5, rel=0.15)


@pytest.mark.parametrize(("template", "polarity"), [(None, "auto"), (TEMPLATE, "negative"), (TEMPLATE, "auto")])
def test_records_tell_their_own_onset_polarity_and_noise(template, polarity):
    heights = np.random.default_rng(8).uniform(50, 500, 300)
    records = 7 - heights[:, None] * shape(np.arange(512) - 230.0, 3, 30) + white(8, 300, 512)
    records[5] -= train(512, [330], 400)
    records[9] -= train(512, [-20], 900)
    analysis = td.analyze_pulses(records, FS, template=template, polarity=polarity)
    raw = analysis.methods["raw"]
    assert abs(analysis.onset - 230) <= 1 and np.flatnonzero(~analysis.good).tolist() == [5, 9]
    np.testing.assert_allclose(raw.amplitude, heights, atol=1.3)
    expected = np.sum((TEMPLATE - TEMPLATE.mean()) ** 2) ** -0.5
    assert analysis.noise_origin == "residuals" and raw.filter.resolution == pytest.approx(expected, rel=0.08)


@pytest.mark.slow
def test_steps_spikes_and_bursts_are_not_pulses():
    at, kicks = np.arange(3000, 200_000, 5000), np.zeros(200_000)
    kicks[at] = np.random.default_rng(9).uniform(200, 400, len(at))
    for other in (kicks, kicks.cumsum(), signal.lfilter(*signal.iirpeak(40, 20, FS), 100 * kicks)):
        with pytest.raises(td.InputError, match="No pulses"):
            td.analyze_pulses(other + white(9, 200_000), FS)


def test_an_accelerometers_knocks_are_no_pulses():
    shaken = td.simulate("simulation", duration=900, seed=0).aux["acc_z"]
    with pytest.raises(td.InputError, match="No pulses"):
        td.analyze_pulses(shaken, FS)


@pytest.mark.parametrize(
    "pulses",
    [
        shape(np.arange(64) - 16.0, 2, 8) + np.zeros((200, 1)),
        shape(np.arange(512) - np.linspace(50, 300, 200)[:, None], 3, 30),
        np.exp(-0.5 * ((np.arange(512) - np.linspace(200, 201, 200)[:, None]) / 12) ** 2),
    ],
    ids=["short", "anywhere", "round"],
)
def test_records_of_other_kinds_get_their_heights_with_honest_errors(pulses):
    analysis = td.analyze_pulses(100 * pulses + white(17, *pulses.shape), FS)
    raw = analysis.methods["raw"]
    assert analysis.usable.mean() > 0.97 and raw.amplitude.mean() == pytest.approx(100, abs=0.5)
    assert raw.amplitude.std() == pytest.approx(np.median(raw.amplitude_error), rel=0.2)


def test_noise_below_one_count_has_no_loud_stretches():
    analysis = td.analyze_pulses(np.round(train(100_000, TIMES, 50) + 0.35 * white(18, 100_000)), FS)
    assert len(analysis.starts) == len(TIMES) and not analysis.flags["noisy"].any()


def test_the_tails_of_noise_are_no_pulses():
    with pytest.raises(td.InputError, match="No pulses"):
        td.analyze_pulses(signal.lfilter([1], [1, -0.95], np.random.default_rng(19).standard_t(4, 200_000)), FS)


def test_pulses_that_are_too_faint_to_trigger_get_their_shape_from_given_times():
    times = np.arange(1000, 199_000, 600) + np.random.default_rng(20).integers(200, size=330)
    analysis = td.analyze_pulses(train(200_000, times, 0.5) + white(20, 200_000), FS, times=times / FS)
    assert analysis.methods["raw"].amplitude.mean() == pytest.approx(0.5, abs=0.1) and analysis.usable.mean() > 0.97
    with pytest.raises(td.InputError, match="shows no pulse above its noise"):
        td.analyze_pulses(white(20, 200_000), FS, times=times / FS)


@pytest.mark.slow
@pytest.mark.parametrize("has_template", [False, True])
def test_the_slow_tails_of_giant_pulses_give_no_events(has_template):
    def pulse(t):
        return shape(t, 3, 30) + 0.05 * shape(t, 3, 300)

    times, y = np.arange(4000, 236_000, 4000) + np.random.default_rng(21).uniform(0, 200, 58), white(21, 240_000)
    for time, height in zip(times, np.resize([20_000] + [100] * 7, 58), strict=True):
        y[int(time) :] += height * pulse(np.arange(int(time), len(y)) - time)
    template = pulse(np.arange(512) - 128.0) if has_template else None
    assert len(td.analyze_pulses(y, FS, template=template).starts) == 58


def test_a_pulse_that_rises_within_a_sample_gets_its_height_wherever_it_falls():
    rng = np.random.default_rng(22)
    times, heights = np.arange(500, 149_500, 500) + rng.uniform(0, 100, 298), rng.uniform(500, 2000, 298)
    analysis = td.analyze_pulses(train(150_000, times, heights, 0.3, 20) + white(22, 150_000), FS)
    ratios = (analysis.methods["raw"].corrected / heights)[analysis.usable]
    assert len(ratios) >= 0.95 * len(times) and np.abs(ratios / np.median(ratios) - 1).max() < 0.003


def test_spikes_cost_only_the_events_that_they_touch():
    y, spikes = train(100_000, TIMES, 100) + white(23, 100_000), np.arange(700, 99_000, 2500)
    y[spikes[:, None] + [0, 1]] += [400, -250]
    analysis, errors = analysed(y, TIMES)
    distance, is_touched = abs(analysis.times("raw")[:, None] * FS - TIMES), abs(TIMES[:, None] - spikes).min(1) < 10
    assert distance.min(1).max() < 4 and distance.min(0)[~is_touched].max() < 4
    assert len(errors) > 0.8 * len(TIMES) and errors.std() < 1.3


SIGMA = 1 / np.linalg.norm(shape(np.arange(1000.0), 5, 50))


def amplitudes_over_truth(seed, sizes):
    rng = np.random.default_rng(seed)
    times, heights = np.sort(rng.uniform(1000, 298_000, 120)), rng.choice(sizes, 120) * SIGMA
    analysis = td.analyze_pulses(white(seed + 100, 300_000) + train(300_000, times, heights, 5, 50), FS)
    nearest = abs(analysis.times("raw")[:, None] * FS - times).argmin(1)
    return (analysis.methods["raw"].amplitude / heights[nearest])[analysis.usable]


@pytest.mark.slow
def test_noise_on_the_peak_of_a_shape_from_weak_pulses_does_not_inflate_their_amplitudes():
    assert np.mean([np.median(amplitudes_over_truth(seed, [12])) for seed in range(4)]) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torchdenoise.DataWarning")
@pytest.mark.parametrize("seed", range(2))
def test_tiny_and_giant_pulses_of_one_shape_are_all_measured(seed):
    ratios = amplitudes_over_truth(seed, [20, 1e5])
    assert len(ratios) > 105 and ratios.mean() == pytest.approx(1, abs=0.015)


def analysed(y, times, **options):
    """The analysis, and the errors in σ of the usable events among the pulses of height 100 at ``times``."""
    analysis = td.analyze_pulses(y, FS, **options)
    distance, raw = abs(analysis.times("raw")[:, None] * FS - times), analysis.methods["raw"]
    assert (distance.min(0) < 4).mean() > 0.97
    return analysis, (raw.amplitude[analysis.usable & (distance.min(1) < 4)] - 100) / raw.filter.resolution


TIMES = np.cumsum(40 + np.random.default_rng(10).exponential(500, 170))
CLOCK = np.arange(100_000.0)


@pytest.mark.parametrize(
    "trouble",
    [
        0.05 * CLOCK,
        3000 * np.exp(-CLOCK / 30_000),
        200 * (CLOCK // 13_000 % 2),
        300 * (np.random.default_rng(11).random(100_000) < 3e-4),
    ],
    ids=["ramp", "settling", "steps", "glitches"],
)
def test_drifts_steps_and_glitches_spoil_neither_amplitudes_nor_resolution(trouble):
    analysis, errors = analysed(train(100_000, TIMES, 100) + white(10, 100_000) + trouble, TIMES)
    of, (squares, count) = analysis.methods["raw"].filter, analysis.methods["raw"].sliding.sum(0)
    assert np.sqrt(squares / count) == pytest.approx(slid_through(white(10, 100_000), of.kernel, of.template), rel=0.04)
    assert len(errors) > 110 and errors.std() < 1.4 and abs(errors.mean()) < 2


@pytest.mark.parametrize(("period", "template"), [(64, TEMPLATE), (125, TEMPLATE), (187.5, None)])
def test_a_fast_pulser_is_not_taken_for_lines_in_the_noise(period, template):
    times = np.arange(200, 59_500, period)
    errors = analysed(train(60_000, times, 100) + white(12, 60_000), times, template=template)[1]
    assert len(errors) > 0.9 * len(times) and abs(errors.mean()) < (2 if template is not None else 7)


def test_pulses_that_rise_within_a_sample_or_pass_a_bessel_filter_are_found():
    noise, bessel = white(13, 100_000), signal.bessel(6, 0.4, output="sos", norm="mag")
    assert len(td.analyze_pulses(train(100_000, TIMES, 100, 0.5, 5) + noise, FS).starts) == len(TIMES)
    filtered = signal.sosfilt(bessel, train(100_000, TIMES, 100) + noise) + 0.01 * white(14, 100_000)
    assert len(td.analyze_pulses(filtered, FS).starts) == len(TIMES)


def test_two_kinds_of_pulse_are_subtracted_and_named():
    others = np.random.default_rng(15).uniform(0, 100_000, 110)
    heights = np.random.default_rng(16).uniform(30, 200, 280)
    y = train(100_000, TIMES, heights[:170]) + train(100_000, others, heights[170:], 2, 10) + white(15, 100_000)
    with pytest.warns(td.DataWarning, match="shape"):
        analysis = td.analyze_pulses(y, FS)
    assert analysis.noise["raw"][:].std() < 1.03
