"""The model, the fit and the training on each device that there is. Tensors stay where they came from."""

import numpy as np
import pytest
import torch
from scenes.synthetic import pulse
from scipy import signal

import torchdenoise as td

FS = 100.0
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device")
pytestmark = [
    pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=NO_GPU)]),
    pytest.mark.filterwarnings("ignore::torchdenoise.DataWarning"),
]


def scene(device):
    rng = np.random.default_rng(0)
    aux, own = rng.standard_normal((2, 24_000)), 0.3 * rng.standard_normal(24_000)
    target = own + signal.lfilter([1, 0.5], 1, aux[0]) + aux[1] ** 2
    return [torch.tensor(values, device=device) for values in (target, aux, own)]


@pytest.mark.parametrize(
    "options",
    [
        {"model": "quadratic"},
        {"model": "quadratic", "latency": 0},
        {"model": "quadratic", "solver": "gradient", "trainer": {"max_epochs": 4}},
        {"model": "quadratic", "solver": "gradient", "latency": 0, "trainer": {"max_epochs": 4}},
        {"model": "quadratic", "solver": "minibatch", "trainer": {"max_epochs": 4}},
        pytest.param({"model": "mixing", "window": 1.28, "oversample": 1}, marks=pytest.mark.slow),
        pytest.param({"model": "network", "degree": 2, "trainer": {"max_epochs": 4}}, marks=pytest.mark.slow),
    ],
)
def test_a_fit_reaches_the_floor_and_guards(device, options):
    target, aux, own = scene(device)
    model = td.fit(target, aux, FS, **{"window": 0.32} | options)
    clean = model.denoise(target, aux)
    assert clean.device == model.device == target.device and clean.std() < 1.1 * own.std()
    aux[0, 5000] += 1e4
    aux[1, 12_000:] += 4
    assert model.denoise(target, aux * aux.new_tensor([[-1], [1]])).diff().std() < 1.05 * target.diff().std()


def test_gradients_run_from_an_amplitude_back_to_the_sensors(device):
    target, aux, own = scene(device)
    template = torch.tensor(pulse(FS, 0.64, 0.02, 0.1), device=device, requires_grad=True)
    model, of = td.fit(target, aux, FS, 0.32, model="quadratic"), td.OptimalFilter.exact(template, own, FS)
    target[1000:1064] += 50 * template.detach()
    amplitude = td.FusedFilter(model, of)(target, aux.requires_grad_(), [1000])
    assert amplitude.device == target.device and amplitude.item() == pytest.approx(50, abs=5 * of.resolution)
    assert all(own.any() for own in torch.autograd.grad(amplitude, [aux, template, model.transfer_layer.weight]))
