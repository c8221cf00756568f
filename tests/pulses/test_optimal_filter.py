import numpy as np
import pytest
import torch
from scenes.synthetic import pulse, simple
from scipy import signal

import torchdenoise as td

FS = 1000.0
TEMPLATE = np.convolve(pulse(FS, 0.512, 0.004, 0.03), np.hanning(9) / 4, "same")


def noise(seed, events=3000):
    white = np.random.default_rng(seed).standard_normal((2, events * 512))
    return (white[0] + 0.1 * signal.lfilter([1], [1, -0.95], white[1])).reshape(events, 512)


def delayed(samples):
    return np.fft.irfft(
        np.fft.rfft(TEMPLATE) * np.exp(-2j * np.pi * np.fft.rfftfreq(512) * np.asarray(samples)[..., None])
    )


@pytest.fixture(scope="module")
def of():
    return td.OptimalFilter(TEMPLATE, noise(0), FS)


def test_gain_is_one_and_the_baseline_is_ignored(of):
    assert of.amplitude(TEMPLATE) == pytest.approx(1)
    np.testing.assert_allclose(of.amplitude(np.stack([-3 * TEMPLATE + 1e6, 2 * TEMPLATE - 5])), [-3, 2], atol=1e-8)


def test_time_is_found_between_samples_for_either_sign(of):
    shifts, sizes = np.array([0, 0.37, -12.5, 100.81]), np.array([1, -2, 1e-20, 1e20])
    fit = of.fit(sizes[:, None] * (delayed(shifts) + 7))
    np.testing.assert_allclose(fit.time * FS, shifts, atol=1e-4)
    np.testing.assert_allclose(fit.amplitude, sizes, rtol=1e-6)
    assert abs(of.fit(delayed(100.0), max_shift=0.01).time) <= 0.01


def test_monte_carlo_agrees_with_the_predictions(of):
    shifts = np.random.default_rng(1).uniform(-5, 5, 3000)
    fit = of.fit(20 * delayed(shifts) + noise(2))
    assert of.amplitude(noise(3)).std() == pytest.approx(of.resolution, rel=0.05)
    assert fit.amplitude.std() == pytest.approx(of.resolution, rel=0.05)
    assert 20 * (fit.time - shifts / FS).std() == pytest.approx(of.timing_resolution, rel=0.1)
    assert fit.chi2.mean() == pytest.approx(fit.degrees_of_freedom, rel=0.01)


def test_in_white_noise_it_is_least_squares():
    of, centred = (
        td.OptimalFilter.from_psd(TEMPLATE, np.r_[1, np.full(255, 2), 1] * 9 / FS, FS),
        TEMPLATE - TEMPLATE.mean(),
    )
    assert of.resolution == pytest.approx(3 / np.linalg.norm(centred))
    np.testing.assert_allclose(of.kernel, centred / (centred @ centred), atol=1e-12)


def test_zero_bins_give_finite_results_after_saving(of, tmp_path):
    psd = of.psd * (np.arange(257) % 7 != 0) * 1e-48
    np.save(tmp_path / "psd.npy", psd)
    holed = td.OptimalFilter.from_psd(TEMPLATE, np.load(tmp_path / "psd.npy"), FS)
    assert holed.fit(TEMPLATE).amplitude == pytest.approx(1) and 1 < holed.resolution * 1e24 / of.resolution < 1.2


def test_amplitudes_are_differentiable(of):
    events = torch.tensor(20 * delayed([0.3]) + noise(4, 1), requires_grad=True)
    assert torch.autograd.gradcheck(lambda e: (of.amplitude(e), of.fit(e).amplitude), events, fast_mode=True, atol=1e-4)


def test_amplitudes_agree_with_qetpy(of):
    qetpy = pytest.importorskip("qetpy", reason="QETpy is an optional cross-check")
    two_sided = np.mean(abs(np.fft.fft(noise(0))) ** 2, 0) / (512 * FS)
    template = TEMPLATE / TEMPLATE.max()
    ours = td.OptimalFilter(template, noise(0), FS)
    theirs = qetpy.OF1x1(template=template, psd=two_sided, sample_rate=FS, pretrigger_samples=128, verbose=False)
    for event in 5 * template + noise(5, 10):
        theirs.calc(signal=event)
        assert ours.amplitude(event) == pytest.approx(theirs.get_result_nodelay()[0], rel=1e-6)
        assert ours.fit(event).amplitude == pytest.approx(theirs.get_result_withdelay()[0], rel=0.005)


@pytest.mark.parametrize("model", ["linear", "quadratic"])
def test_the_fused_filter_equals_the_two_steps_also_when_exported(of, model, tmp_path):
    from torchdenoise.io import apply_filter

    y, x, _ = simple(6)
    y = y + x[0] ** 2 + 50
    fitted, starts = td.fit(y, x, FS, 0.301, model=model, oversample=2), [0, 77, 20_000, 40_000 - 512]
    clean = fitted.denoise(y, x, guard=False)
    expected, fused = of.amplitude(np.stack([clean[s : s + 512] for s in starts])), td.FusedFilter(fitted, of)
    np.testing.assert_allclose(fused.amplitude(y, x, starts), expected, atol=1e-9)
    td.export(fused, tmp_path / "out")
    np.testing.assert_allclose(
        apply_filter.amplitudes(tmp_path / "out" / "filter.npz", y, x, starts), expected, atol=1e-8
    )
