"""The least-variance filter, against dense algebra on the true covariance."""

import numpy as np
import pytest
import torch
from scenes.loud_noise import FS, pulse
from scenes.synthetic import measured, simple
from scipy import linalg, signal

import torchdenoise as td

LENGTH = 300
# Smoothed, so that a shift by a part of a sample is defined by the samples.
TEMPLATE = np.convolve(pulse((np.arange(LENGTH) - 75) / FS), signal.windows.gaussian(21, 2) / 5, "same")
LINES = {"none": [], "80 dB": [(1.4e4, 13.37)], "comb": [(1e3 / order, 1.4 * order) for order in range(1, 25)]}


def noise(seed, samples, lines):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(samples) + signal.lfilter([0.3], [1, -0.9], rng.standard_normal(samples + 200))[200:]
    for height, frequency in LINES[lines]:
        values += height * np.cos(2 * np.pi * frequency / FS * np.arange(samples) + rng.uniform(0, 7))
    return values


def records(seed, count, lines):
    baselines = 1e3 * np.random.default_rng(seed).standard_normal((count, 1))
    return noise(seed, count * (LENGTH + 137), lines).reshape(count, -1)[:, :LENGTH] + baselines


def covariance(lines):
    lags = np.arange(LENGTH)
    smooth = (lags == 0) + 0.09 * 0.9**lags / (1 - 0.81)
    return linalg.toeplitz(smooth + sum(a**2 / 2 * np.cos(2 * np.pi * f / FS * lags) for a, f in LINES[lines]))


def best_sigma(lines):
    rows = np.c_[TEMPLATE, np.ones(LENGTH)]
    return np.linalg.inv(rows.T @ np.linalg.solve(covariance(lines), rows))[0, 0] ** 0.5


def true_sigma(of, lines):
    return (of.kernel @ covariance(lines) @ of.kernel) ** 0.5


def delayed(samples):
    phases = np.exp(-2j * np.pi * np.fft.rfftfreq(4 * LENGTH) * np.asarray(samples)[..., None])
    whole = np.convolve(pulse((np.arange(4 * LENGTH) - 75) / FS), signal.windows.gaussian(21, 2) / 5, "same")
    return np.fft.irfft(np.fft.rfft(whole) * phases)[..., :LENGTH]


@pytest.fixture(scope="module")
def of():
    return td.OptimalFilter.exact(TEMPLATE, noise(0, 1000 * LENGTH, "comb"), FS)


@pytest.mark.parametrize("lines", LINES)
@pytest.mark.parametrize("layout", ["stream", "holes", "records"])
def test_it_reaches_the_least_variance_and_predicts_it(lines, layout):
    data = records(1, 400, lines) if layout == "records" else noise(1, 400 * LENGTH, lines)
    if layout == "holes":
        data[np.random.default_rng(0).integers(len(data), size=150)] = np.nan
    made = td.OptimalFilter.exact(TEMPLATE, data, FS)
    assert 1 - 1e-4 < true_sigma(made, lines) / best_sigma(lines) < 1.025
    assert made.resolution == pytest.approx(true_sigma(made, lines), rel=0.04)


@pytest.mark.parametrize("lines", ["none", "80 dB"])
def test_ten_lengths_of_noise_give_a_fair_filter_and_an_unbiased_prediction(lines):
    filters = [td.OptimalFilter.exact(TEMPLATE, noise(seed, 10 * LENGTH, lines), FS) for seed in range(30)]
    true = np.array([true_sigma(made, lines) for made in filters])
    assert true.mean() < 1.08 * best_sigma(lines)
    assert np.mean([made.resolution for made in filters]) == pytest.approx(true.mean(), rel=0.06)


def test_gain_is_one_at_any_shift_and_the_baseline_is_ignored(of):
    assert of.amplitude(-3 * TEMPLATE + 1e6) == pytest.approx(-3)
    assert abs(of.kernel.sum()) < 1e-12
    shifts, sizes = np.array([0, 0.37, -12.5, 30.81]), np.array([1, -2, 1e-10, 1e10])
    fit = of.fit(sizes[:, None] * (delayed(shifts) + 7))
    np.testing.assert_allclose(fit.time * FS, shifts, atol=2e-3)
    np.testing.assert_allclose(fit.amplitude, sizes, rtol=2e-4)
    assert (np.fft.rfft(TEMPLATE) * of.response).real.sum() == pytest.approx(1)


def test_amplitude_time_and_chi2_scatter_as_predicted_under_a_loud_comb(of):
    shifts, size = np.random.default_rng(1).uniform(-5, 5, 2000), 60 * of.resolution
    fit = of.fit(size * delayed(shifts) + records(2, 2000, "comb"))
    assert fit.amplitude.std() == pytest.approx(of.resolution, rel=0.06)
    assert size * (fit.time - shifts / FS).std() == pytest.approx(of.timing_resolution, rel=0.06)
    assert fit.chi2.mean() == pytest.approx(fit.degrees_of_freedom, rel=0.02)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_does_not_matter(unit):
    data = noise(3, 50 * LENGTH, "80 dB")
    plain, scaled = (td.OptimalFilter.exact(TEMPLATE, factor * data, FS) for factor in (1, unit))
    assert scaled.resolution == pytest.approx(unit * plain.resolution, rel=1e-3)
    assert scaled.fit(unit * TEMPLATE).amplitude == pytest.approx(unit)


def test_amplitudes_are_differentiable(of):
    events = torch.tensor(50 * delayed([0.3]) + records(4, 1, "none"), requires_grad=True)
    assert torch.autograd.gradcheck(lambda e: (of.amplitude(e), of.fit(e).amplitude), events, fast_mode=True, atol=1e-4)


def test_the_trigger_finds_small_pulses_under_a_loud_comb(of):
    stream, starts = noise(5, 30_000, "comb"), np.arange(2000, 28_000, 2600)
    for start in starts:
        stream[start : start + LENGTH] += 15 * of.resolution * TEMPLATE
    np.testing.assert_allclose(td.threshold_trigger(stream, of).sample, starts + 72, atol=4)


def test_the_fused_filter_equals_the_two_steps(of, tmp_path):
    from torchdenoise.io import apply_filter

    y, x, _ = simple(6)
    fitted, starts = td.fit(y, x, FS, 1.0), [0, 77, 20_000]
    expected = of.amplitude(np.stack([fitted.denoise(y, x, guard=False)[s : s + LENGTH] for s in starts]))
    td.export(td.FusedFilter(fitted, of), tmp_path / "out")
    np.testing.assert_allclose(apply_filter.amplitudes(tmp_path / "out/filter.npz", y, x, starts), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(3000), "constant"),
        (np.arange(200.0), "has 200 samples, and the template has 300"),
        (np.full(3000, np.nan), "has 0 samples"),
        (np.zeros((2, 3, 400)), r"shape \(2, 3, 400\)"),
    ],
)
def test_noise_that_cannot_be_used_is_named(data, message):
    with pytest.raises(td.InputError, match=message):
        td.OptimalFilter.exact(TEMPLATE, data, FS)


@pytest.mark.slow
def test_a_filter_of_131072_samples_is_least_squares_in_white_noise():
    template = td.pulse_shape(1.0, 2.0**17, 100, 3000)
    white = np.random.default_rng(0).standard_normal(2**22)
    made = td.OptimalFilter.exact(template, white + 1e3 * np.cos(0.3 * np.arange(len(white))), 1.0)
    assert np.linalg.norm(made.kernel) * np.linalg.norm(template - template.mean()) < 1.03
    assert abs(made.kernel @ np.exp(0.3j * np.arange(made.length))) * 1e3 < 0.2 * np.linalg.norm(made.kernel)
    assert made.fit(3 * template).amplitude == pytest.approx(3)


def test_noise_that_is_mostly_short_pieces_is_reported():
    data = noise(6, 100 * LENGTH, "none")
    data[LENGTH * 10 :: 100] = np.nan
    with pytest.warns(td.DataWarning, match="Only 10% of the noise"):
        td.OptimalFilter.exact(TEMPLATE, data, FS)


def test_records_predict_their_resolution_to_their_statistical_error():
    filters = [td.OptimalFilter.exact(TEMPLATE, records(seed, 200, "none"), FS) for seed in range(15)]
    assert np.std([made.resolution / true_sigma(made, "none") for made in filters]) < 0.025


def test_on_measured_noise_it_is_no_worse_than_the_papers_filter():
    ratios = []
    for channel in ("chan1", "chan4"):
        stream = np.load(measured("tes_nsls2.npz"))[channel].astype(float)
        template = td.average_pulse(np.load(measured("tes_nsls2_pulses.npz"))[channel])
        halves = np.split(stream[: len(stream) // 4000 * 4000] - stream.mean(), 2)
        for first, second in (halves, halves[::-1]):
            both = (
                td.OptimalFilter.exact(template, first, 1.0),
                td.OptimalFilter(template, first.reshape(-1, 2000), 1.0),
            )
            exact, paper = (signal.fftconvolve(second, own.kernel[::-1], "valid").std() for own in both)
            ratios.append(exact / paper)
    # One half tells the ratio to about 0.1%.
    assert np.mean(ratios) < 1 and max(ratios) < 1.002
