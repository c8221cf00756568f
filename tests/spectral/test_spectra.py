import numpy as np
import pytest
import torch
from scenes.synthetic import simple
from scipy import linalg, signal

from torchdenoise.spectral.convolution import convolve, mix
from torchdenoise.spectral.cross_spectra import cross_spectra, pack_hermitian, unpack_hermitian
from torchdenoise.spectral.framing import Framing, window_spectra
from torchdenoise.spectral.prediction import error_filter, forecast, reflection_coefficients
from torchdenoise.spectral.solve import condition_number, multiple_coherence, transfer_functions


def sums_of(y, x, length=128):
    x, y = (window_spectra(Framing(length, 1.0).frames(torch.from_numpy(np.atleast_2d(s)))) for s in (x, y))
    return x, y, cross_spectra(x, y)


@pytest.mark.parametrize("length", [7, 8, 255, 256])
def test_spectrum_is_welchs_and_integrates_to_the_variance(length):
    x = 3 * np.random.default_rng(0).standard_normal(100_000)
    psd = Framing(length, 50.0).psd(torch.from_numpy(x)).numpy()
    np.testing.assert_allclose(psd, signal.welch(x, 50.0, nperseg=length)[1], rtol=1e-9)
    # Removing each window's mean takes one of its degrees of freedom.
    assert psd.sum() * 50 / length == pytest.approx(9 * (1 - 1 / length), rel=0.02)


@pytest.mark.parametrize("length", [7, 8])
def test_a_cosine_of_amplitude_ten_has_power_fifty(length):
    x = 10 * np.cos(2 * np.pi * 2 * np.arange(length * 400) / length + 0.3)
    assert Framing(length, 1.0).psd(torch.from_numpy(x)).sum() / length == pytest.approx(50, rel=1e-6)


def test_a_window_in_seconds_is_rounded_not_cut():
    assert Framing.from_seconds(0.29, 100).length == 29


def test_partial_sums_add():
    x, y, whole = sums_of(*simple(0)[:2])
    parts = cross_spectra(x[:, :100], y[:, :100]) + cross_spectra(x[:, 100:], y[:, 100:])
    torch.testing.assert_close(parts.parts, whole.parts)
    torch.testing.assert_close(unpack_hermitian(pack_hermitian(whole.xx)), whole.xx)


def test_solution_and_condition_number_are_lapacks():
    sums = sums_of(*simple(1, sensors=5)[:2])[2]
    g_xx = sums.xx.permute(2, 0, 1).numpy()
    expected = np.linalg.solve(g_xx, sums.xy.permute(2, 1, 0).numpy())
    np.testing.assert_allclose(transfer_functions(sums.xx, sums.xy).permute(2, 1, 0), expected, rtol=1e-9)
    norm = np.sqrt(np.einsum("fii->fi", g_xx).real)
    np.testing.assert_allclose(condition_number(sums.xx), np.linalg.cond(g_xx / norm[:, None] / norm[..., None]))


def test_multiple_coherence_of_one_sensor_is_ordinary_coherence():
    y, x, _ = simple(2, sensors=1, noise=1)
    np.testing.assert_allclose(multiple_coherence(sums_of(y, x)[2])[0], signal.coherence(x[0], y, nperseg=128)[1])


@pytest.mark.parametrize(("samples", "taps"), [(50, 50), (1000, 7), (100_000, 3000), (600_000, 100_000)])
def test_convolution_is_linear_not_circular(samples, taps):
    rng = np.random.default_rng(3)
    x, h = rng.standard_normal((2, samples)), rng.standard_normal((3, 2, taps))
    expected = signal.fftconvolve(x[None].repeat(3, 0), h, "valid", axes=-1)
    np.testing.assert_allclose(mix(torch.from_numpy(x), torch.from_numpy(h)), expected.sum(1), atol=1e-9)
    np.testing.assert_allclose(convolve(torch.from_numpy(x), torch.from_numpy(h[0])), expected[0], atol=1e-9)


def test_predictor_solves_yule_walker_and_continues_a_sine():
    x = np.sin(0.3 * np.arange(50_200)) + 1e-3 * np.random.default_rng(4).standard_normal(50_200)
    psd = Framing(1024, 1.0).psd(torch.from_numpy(x[None, :50_000])) + 1e-6
    psd[:, :2] = psd[:, 2]
    lags, reflection = np.fft.irfft(psd[0]), reflection_coefficients(psd, 1024)
    np.testing.assert_allclose(
        error_filter(reflection)[0, 1:], -linalg.solve_toeplitz(lags[:256], lags[1:257]), atol=1e-4
    )
    np.testing.assert_allclose(
        forecast(torch.from_numpy(x[None, :50_000]), reflection, 30)[0], x[50_000:50_030], atol=0.03
    )


@pytest.mark.parametrize("recorded", [False, True])
def test_sums_over_many_tiles_are_the_plain_products(recorded):
    x, y = torch.randn(5, 60, 4001, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)).split([3, 2])
    with torch.set_grad_enabled(recorded):
        sums = cross_spectra(x.clone().requires_grad_(recorded), y)
    assert sums.xx.requires_grad == recorded and sums.windows == 60
    torch.testing.assert_close(sums.xx, torch.einsum("iwf,jwf->ijf", x.conj(), x))
    torch.testing.assert_close(sums.xy, torch.einsum("iwf,twf->tif", x.conj(), y))
    torch.testing.assert_close(sums.yy, y.abs().square().sum(1))
