import numpy as np
import pytest
from scipy import signal

import torchdenoise as td


def test_values_follow_the_papers_formula():
    x = np.random.default_rng(0).exponential(size=5000)
    frames = np.lib.stride_tricks.sliding_window_view(x, 64)[::32]
    spectra = np.fft.rfft(signal.detrend(frames, type="constant") * signal.get_window("hann", 64))
    result = td.bicoherence(1e-20 * x, 64, 1, f1=(3, 9), f2=(2, 30))
    assert result.f1.tolist() == list(range(3, 10)) and result.values.shape == (7, 29)
    for (i, j), value in np.ndenumerate(result.values):
        if i + j + 5 > 32:
            assert value == 0
            continue
        pair, third = spectra[:, i + 3] * spectra[:, j + 2], spectra[:, i + j + 5]
        expected = abs(np.mean(pair.conj() * third)) / np.sqrt(np.mean(abs(pair) ** 2) * np.mean(abs(third) ** 2))
        assert value == pytest.approx(expected, abs=1e-5)


def test_gaussian_noise_passes_the_significance_level_one_time_in_twenty():
    result = td.bicoherence(np.random.default_rng(1).standard_normal(100_000), 256, 1, (40, 70), (3, 35))
    assert (result.values > result.significance).mean() == pytest.approx(0.05, abs=0.02)


def test_a_product_of_sensors_shows_only_in_the_target():
    rng = np.random.default_rng(2)
    phases = rng.uniform(0, 7, (2, 200, 1))
    a, b = np.cos(2 * np.pi * np.array([30, 7])[:, None, None] * np.arange(128) / 128 + phases)
    noise = 0.01 * rng.standard_normal((2, 200, 128))
    assert td.bicoherence(a, 128, 1, (30, 30), (7, 7), second=b, target=a * b + noise[0]).values > 0.99
    assert td.bicoherence(a + b + noise[1], 128, 1, (30, 30), (7, 7)).values < 0.25


def test_empty_and_huge_bands_are_refused():
    with pytest.raises(td.InputError, match="holds no frequency"):
        td.bicoherence(np.ones(1000), 100, 1, (60, 70), (1, 2))
    with pytest.raises(td.InputError, match="limit"):
        td.bicoherence(np.ones(1000), 1000, 50)
