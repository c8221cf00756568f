"""The paper as modules: one subtraction, and gradients from an amplitude back to all that it depends on."""

import numpy as np
import pytest
import torch
from scenes.synthetic import pulse, simple
from torch.autograd import gradcheck

import torchdenoise as td

FS = 100.0
TEMPLATE = pulse(FS, 0.64, 0.02, 0.1)


@pytest.fixture(scope="module")
def scene():
    y, x, own = simple(0, 8000)
    return td.fit(y, x, FS, 0.16, model="quadratic"), y, x, own


def optimal_filter(kind, template, noise):
    if kind == "exact":
        return td.OptimalFilter.exact(template, noise, FS)
    return td.OptimalFilter(template, noise.reshape(-1, len(TEMPLATE)), FS)


@pytest.mark.parametrize("call", ["forward", "denoise", "core"])
def test_a_hook_on_the_transfer_layer_decides_what_is_subtracted(scene, call):
    model, y, x, _ = scene
    with model.transfer_layer.register_forward_hook(lambda layer, inputs, prediction: 0 * prediction):
        cleaned = getattr(model, call)(torch.tensor(y), torch.tensor(x))
    np.testing.assert_array_equal(cleaned.detach(), y)


@pytest.mark.parametrize("kind", ["paper", "exact"])
def test_the_amplitude_has_the_gradient_of_its_template(scene, kind):
    noise, event = scene[3], torch.tensor(3 * TEMPLATE + scene[3][:64])
    template = torch.tensor(TEMPLATE, requires_grad=True)
    of = optimal_filter(kind, template, noise)
    assert gradcheck(lambda own: torch.func.functional_call(of, {"estimator.template": own}, event), template)
    # An amplitude falls in proportion as its template grows.
    amplitude = of(event)
    assert (torch.autograd.grad(amplitude, template)[0] @ template).item() == pytest.approx(-amplitude.item())
    with pytest.warns(td.DataWarning, match="no gradient"):
        of.fit(event)


def test_a_template_that_is_a_parameter_trains_with_the_filter_and_the_loss(scene):
    template = torch.nn.Parameter(torch.tensor(TEMPLATE))
    loss = td.OptimalFilterLoss(template, FS)
    for module in (loss, optimal_filter("exact", template, scene[3])):
        assert [id(own) for own in module.parameters()] == [id(template)]
    # The variance of an amplitude goes as the inverse square of the template.
    gradient = torch.autograd.grad(loss(torch.tensor(scene[3])), template)[0]
    assert (gradient @ template).item() == pytest.approx(-2)


def test_the_fused_filter_has_the_values_and_the_gradients_of_its_two_steps(scene):
    model, y, x, own = scene
    y, x, template = (torch.tensor(values, requires_grad=True) for values in (y, x, TEMPLATE))
    of = optimal_filter("exact", template, own)
    fused, in_steps = td.FusedFilter(model, of)(y, x, [1000, 3000]), of(model(y, x)[1000:].unfold(0, 64, 2000)[:2])
    torch.testing.assert_close(fused, in_steps)
    inputs = y, x, template, model.transfer_layer.weight
    for ours, expected in zip(*(torch.autograd.grad(own.sum(), inputs) for own in (fused, in_steps)), strict=True):
        assert expected.any()
        torch.testing.assert_close(ours, expected)


def test_an_optimiser_and_a_core_from_before_a_load_still_belong_to_the_model(scene):
    model, y, x, _ = scene
    blank = td.Denoiser.blank(fs=FS, window=0.16, inputs=2)
    core, optimizer = blank.core, torch.optim.SGD(blank.parameters(), 0.1)
    blank.load_state_dict(model.state_dict())
    y, x = torch.tensor(y), torch.tensor(x)
    torch.testing.assert_close(core(y, x), model.core(y, x))
    core(y, x).square().mean().backward()
    optimizer.step()
    assert not torch.equal(blank.transfer_layer.weight, model.transfer_layer.weight)
