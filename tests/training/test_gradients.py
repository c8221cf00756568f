import pytest
import torch
from torch.autograd import gradcheck

from torchdenoise.spectral.cross_spectra import cross_spectra
from torchdenoise.training.gradients import mixed_spectra, spectrum, trained_residual_power


def random(*shape):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("orthonormal", [False, True])
def test_the_residual_power_is_that_of_the_windows_and_has_its_gradient(orthonormal):
    x, y, h = random(3, 8, 5), random(2, 8, 5), random(2, 3, 5)
    if orthonormal:
        x = torch.linalg.qr(x.permute(2, 1, 0)).Q.permute(2, 1, 0)
    weights, sums = torch.view_as_real(h).clone().requires_grad_(), cross_spectra(x, y)
    direct = (y - torch.einsum("tif,iwf->twf", h, x)).abs().square().sum(1)
    torch.testing.assert_close(trained_residual_power(sums, weights, orthonormal), direct)
    assert gradcheck(lambda w: trained_residual_power(sums, w, orthonormal), weights)


def test_mixed_spectra_are_a_matrix_product_with_its_gradient():
    response, spectra = random(2, 3, 5).requires_grad_(), random(3, 4, 5)
    expected = torch.nn.functional.pad(torch.einsum("mif,iwf->mwf", response, spectra), (0, 2))
    torch.testing.assert_close(mixed_spectra(response, spectra, 7), expected)
    assert gradcheck(lambda r: mixed_spectra(r, spectra, 7), response)


@pytest.mark.parametrize("length", [8, 9])
def test_the_spectrum_has_its_gradient(length):
    assert gradcheck(spectrum, random(2, length).real.clone().requires_grad_())
