import numpy as np
import pytest
import torch

from torchdenoise.solvers.ridge_taps import LaggedProducts, WhitenedSample, toeplitz_taps
from torchdenoise.spectral.wiener import Support


def sample_with_holes(samples, holes):
    rng = np.random.default_rng(0)
    x, good = rng.standard_normal((3, samples)), ~np.isin(np.arange(samples), [0, samples - 1, *holes])
    y = np.roll(x[0], 4) - 2 * np.roll(x[2], -1)
    return WhitenedSample(torch.tensor(x * good), torch.tensor(y * good), torch.tensor(good), torch.ones(3), samples)


@pytest.mark.parametrize(("count", "future"), [(1, 0), (7, 2), (8, 0), (8, 7)])
def test_the_normal_equations_are_those_of_the_design_matrix(count, future):
    sample = sample_with_holes(300, [40, 41, 45, 200])
    x, y, good = (part.numpy() for part in (sample.x, sample.y, sample.good))
    read = np.arange(300)[:, None] + future - np.arange(count)
    is_row = ((read >= 0) & (read < 300) & good[read.clip(0, 299)]).all(1)
    design = x[:, read[is_row]].transpose(1, 2, 0).reshape(is_row.sum(), -1)
    products = LaggedProducts.of(sample, Support(count, future))
    matrix, right = products.within(Support(count, future), 3)
    np.testing.assert_allclose(matrix, design.T @ design, atol=1e-10)
    np.testing.assert_allclose(right, y[is_row] @ design, atol=1e-10)
    assert products.rows == is_row.sum()


def test_toeplitz_taps_find_a_known_response():
    expected = np.zeros((3, 40))
    expected[0, 5 + 4], expected[2, 5 - 1] = 1, -2
    np.testing.assert_allclose(toeplitz_taps(sample_with_holes(20_000, [999]), Support(40, 5)), expected, atol=0.005)
