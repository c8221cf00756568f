import numpy as np
import pytest
from scenes.energy_runs import locate_peaks
from scenes.synthetic import add_pulses, measured, pulse
from scipy.stats import spearmanr

import torchdenoise as td

FS = 1000.0
SHAPE = pulse(FS, 1, 0.004, 0.04)
STARTS = np.arange(2000, 298_000, 4999)
SIZES = np.resize([5.0, 40.0, 2000.0], len(STARTS))


def stream(seed=0):
    return add_pulses(np.random.default_rng(seed).standard_normal(300_000) + 1e4, SHAPE, STARTS, SIZES)


@pytest.mark.parametrize("sign", [1, -1])
def test_pulses_of_either_sign_are_found_without_a_template(sign):
    analysis = td.analyze_pulses(sign * stream(), FS)
    raw = analysis.methods["raw"]
    np.testing.assert_allclose(analysis.times("raw"), STARTS / FS + 0.25, atol=0.005)
    assert analysis.good.all() and sign * raw.average.sum() > 0
    np.testing.assert_allclose(raw.amplitude, SIZES, rtol=0.003, atol=4 * raw.filter.resolution)


@pytest.mark.slow
def test_the_threshold_trigger_tells_the_polarities_apart():
    x = add_pulses(stream(), SHAPE, [4500], -20)
    of = td.OptimalFilter.from_psd(SHAPE, np.full(501, 2 / FS), FS)
    assert [len(td.threshold_trigger(x, of, polarity=sign).sample) for sign in (1, -1, 0)] == [60, 1, 61]


def test_pile_up_and_saturation_are_flagged():
    x = add_pulses(stream(), SHAPE, [STARTS[1] + 30, STARTS[4] + 400, 299_500], [25, 25, 25])
    x = np.minimum(add_pulses(x, SHAPE, [STARTS[8]], 3000), 1e4 + 3000)
    analysis = td.analyze_pulses(x, FS, template=SHAPE)

    def flagged(name):
        return set(np.round((analysis.starts[analysis.flags[name]] - 2000) / 4999).tolist())

    assert (flagged("pileup") - {8}, flagged("saturated"), flagged("incomplete")) == ({1, 4}, {8}, {60})


def test_an_external_trigger_finds_pulses_below_the_threshold():
    rng = np.random.default_rng(1)
    channel = add_pulses(0.3 * rng.standard_normal(300_000), np.ones(20), STARTS + 250, -5)
    times = td.external_trigger(channel, FS)
    np.testing.assert_allclose(times, (STARTS + 250) / FS)
    analysis = td.analyze_pulses(
        add_pulses(rng.standard_normal(300_000), SHAPE, STARTS, 0.6), FS, template=SHAPE, times=times
    )
    assert len(analysis.starts) == 60 and analysis.methods["raw"].amplitude.mean() == pytest.approx(0.6, abs=0.1)


def test_noise_has_no_pulses():
    with pytest.raises(td.InputError, match="No pulses"):
        td.analyze_pulses(np.random.default_rng(2).standard_normal(200_000).cumsum(), FS)


def test_noise_windows_avoid_pulses_and_loud_stretches():
    y, x = np.random.default_rng(3).standard_normal((2, 20_000))
    y[3500], x[7500] = 200, 200
    starts = td.noise_windows(y, FS, 1, pulse_times=[12.05], aux=x)
    assert starts[starts < 12_000].tolist() == [1000 * k for k in range(12) if k not in (3, 7)]
    assert starts[starts >= 12_000].min() == 13_050


def test_the_average_is_aligned_between_samples():
    rng = np.random.default_rng(4)
    t = np.arange(400) - 100 + rng.uniform(-6, 6, (200, 1))
    events = -rng.uniform(50, 100, (200, 1)) * np.exp(-(t**2) / 18) + 500 + 0.1 * rng.standard_normal((200, 400))
    average = td.average_pulse(events)
    assert average.min() == -1 and -average.sum() == pytest.approx(np.sqrt(18 * np.pi), rel=0.02)


def test_peaks_are_fitted_on_a_background_and_calibrated_through_the_origin():
    rng = np.random.default_rng(5)
    amplitudes = np.concatenate([rng.normal(1.0, 0.01, 2000), rng.normal(3.4, 0.01, 500), rng.uniform(0, 5, 4000)])
    assert locate_peaks(amplitudes, [960, 3500], 0.01) == pytest.approx([1.0, 3.4], abs=0.01)
    peak = td.fit_peak(amplitudes, (0.8, 1.2))
    assert abs(peak.sigma - 0.01) < 3 * peak.sigma_error and abs(peak.mean - 1) < 3 * peak.mean_error
    np.testing.assert_allclose(td.calibrate([1e-9, 3.4e-9], [960, 3500])(np.array([0, 1e-9, 3.4e-9])), [0, 960, 3500])


def test_the_error_of_a_ratio_allows_for_shared_events():
    own, extra = np.random.default_rng(6).standard_normal((2, 500, 400))
    ratios, errors = np.array([td.resolution_ratio(a, a + 0.4 * b) for a, b in zip(own, extra, strict=True)]).T
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.1) and errors.mean() < 0.5 / np.sqrt(400)


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["chan1", "chan4"])
def test_real_negative_pulses_give_a_spectrum_with_lines(channel):
    records, noise = (np.load(measured(name)) for name in ("tes_nsls2_pulses.npz", "tes_nsls2.npz"))
    analysis = td.analyze_pulses(records[channel], float(records["fs"]), noise=noise[channel])
    raw = analysis.methods["raw"]
    depth = records[channel][:, :900].mean(1) - records[channel].min(1)
    # The height of these pulses saturates with energy, so it gives their order and no more.
    assert analysis.good.mean() > 0.95 and spearmanr(raw.amplitude[analysis.good], depth[analysis.good])[0] > 0.98
    assert raw.noise_amplitude.std() == pytest.approx(raw.filter.resolution, rel=0.12)
    assert np.sort(np.histogram(raw.amplitude, 100)[0])[-10:].sum() > 0.5 * len(raw.amplitude)
