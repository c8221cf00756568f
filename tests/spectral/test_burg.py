import numpy as np
import pytest
from scipy import signal

from torchdenoise.spectral.burg import burg, prediction_taps, refined


def textbook_burg(pieces, order):
    forward, backward = [piece[1:] for piece in pieces], [piece[:-1] for piece in pieces]
    reflection, powers, taps = [], [], np.ones(1)
    for _ in range(order):
        pairs = list(zip(forward, backward, strict=True))
        power = sum(f @ f + b @ b for f, b in pairs)
        k = -2 * sum(f @ b for f, b in pairs) / power
        reflection.append(k)
        powers.append(power * (1 - k**2) / (2 * sum(map(len, forward))))
        forward, backward = [(f + k * b)[1:] for f, b in pairs], [(b + k * f)[:-1] for f, b in pairs]
        taps = np.r_[taps, 0] + k * np.r_[0, taps[::-1]]
    return reflection, powers, taps


@pytest.mark.parametrize(
    ("sizes", "order"), [((301, 301, 450, 9000), 300), ((200_000,), 130), ((40, 2), 1), ((99,), 7)]
)
def test_the_fast_recursion_is_the_textbooks(sizes, order):
    rng = np.random.default_rng(0)
    pieces = [rng.standard_normal(size) + 5 * np.cos(0.9 * np.arange(size) + size) for size in sizes]
    reflection, powers, taps = textbook_burg(pieces, order)
    found = burg(pieces, order)
    np.testing.assert_allclose(found, [reflection, powers], atol=1e-8)
    np.testing.assert_allclose(prediction_taps(found[0]), taps, atol=1e-8)


def test_a_known_resonance_is_recovered_under_a_line_of_110_db():
    rng = np.random.default_rng(1)
    noise = signal.lfilter([1], [1, -1.2, 0.8], rng.standard_normal(200_000))
    pieces = [noise + 1e6 * np.cos(2.5 * np.arange(len(noise)))]
    reflection, powers = refined(pieces, *burg(pieces, 500))
    frequencies = np.linspace(0.1, 2, 20)
    model = powers[-1] / np.abs(signal.freqz(prediction_taps(reflection), 1, frequencies)[1]) ** 2
    np.testing.assert_allclose(model, np.abs(signal.freqz(1, [1, -1.2, 0.8], frequencies)[1]) ** 2, rtol=0.25)
