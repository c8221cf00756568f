import copy

import numpy as np
import pytest
import torch
from scenes.synthetic import halves, pulse, resolution, simple
from scipy import signal

import torchdenoise as td

INNER = slice(200, -200)


def randomised(kind, targets=2):
    torch.manual_seed(0)
    model = td.Denoiser.blank(fs=100, window=1.27, inputs=3, targets=targets, model=kind)
    y, x = 5 + torch.randn(4, targets, 900, dtype=torch.float64), 7 + 2 * torch.randn(4, 3, 900, dtype=torch.float64)
    model.set_scales(y, x)
    torch.nn.init.normal_(model.transfer_layer.weight)
    return model, y, x


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "quadratic", "mixing"])
def test_the_core_is_the_model_and_passes_pytorchs_transforms(kind):
    model, y, x = randomised(kind)
    x[1, 0, 450] = torch.nan
    expected = model.core(y, x)
    torch.testing.assert_close(expected[..., INNER], model(y, x)[..., INNER])
    assert [id(p) for p in model.core.parameters()] == [id(p) for p in model.parameters()]
    torch.testing.assert_close(torch.vmap(model.core)(y, x), expected)
    torch.testing.assert_close(torch.export.export(model.core, (y, x)).module()(y, x), expected)
    compiled = torch.compile(model.core, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(y, x), expected)
    torch.testing.assert_close(compiled(y[..., :700], x[..., :700]), model.core(y[..., :700], x[..., :700]))
    meta = copy.deepcopy(model).to("meta")
    loss = td.OptimalFilterLoss(pulse(100), 100).to("meta")(meta.core(y.float().to("meta"), x.float().to("meta")))
    loss.backward()
    assert loss.shape == () and all(p.grad.is_meta for p in meta.parameters())


def test_the_core_of_a_fitted_model_takes_its_shapes_and_refuses_others():
    y, x, _ = simple(0)
    model = td.fit(y + x[0] ** 2, x + 3, 100, 2, model="quadratic", oversample=2)
    y, x = torch.tensor(y).float(), torch.tensor(x + 3).float()
    torch.testing.assert_close(model.core(y, x)[INNER], model(y, x)[INNER], atol=1e-4, rtol=0)
    with pytest.raises(td.InputError, match=r"aux as \[\.\.\., 2, samples\]"):
        model.core(y, x[:1])


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_blank_model_trains_to_the_floor_in_a_plain_loop(scale):
    (y, x, _), (test, test_aux, own) = halves(*(scale * array for array in simple(1, 60_000, noise=0.5)))
    model, loss = td.Denoiser.blank(fs=100, window=0.32, inputs=2), td.OptimalFilterLoss(pulse(100), 100)
    assert np.array_equal(model.denoise(y, x), y)
    model.set_scales(y, x)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(200):
        optimizer.zero_grad()
        loss(model.core(torch.tensor(y), torch.tensor(x))).backward()
        optimizer.step()
    test_aux[0, 5000] = np.nan
    assert resolution(model.denoise(test, test_aux)[6000:], pulse(100), 100) < 1.01 * resolution(
        own[6000:], pulse(100), 100
    )


def test_the_loss_is_the_log_of_the_optimal_filters_variance():
    noise = signal.lfilter([1], [1, -0.7], np.random.default_rng(2).standard_normal(200_000))
    loss = td.OptimalFilterLoss(pulse(100, 4), 100, whitened_share=0)
    expected = resolution(noise, pulse(100, 4), 100)
    assert loss(torch.tensor(noise)).item() == pytest.approx(2 * np.log(expected), abs=0.01)
    assert loss.resolution(torch.tensor(noise).reshape(10, 2, -1)).item() == pytest.approx(expected, rel=0.01)
    assert torch.autograd.gradcheck(loss, torch.tensor(noise[:40], requires_grad=True))


def test_diagnostics_are_refused_once_the_weights_change_until_they_are_measured(tmp_path):
    (y, x, _), (test, test_aux, _) = halves(*simple(3, 200_000, noise=0.3))
    model = td.fit(y, x, 100, 2)
    fitted, state = model.expected_gain([1, 49]).total, copy.deepcopy(model.state_dict())
    assert copy.deepcopy(model).float().diagnostics_current
    with torch.no_grad():
        model.transfer_layer.weight *= 0.5
    model.save(tmp_path / "f.npz")
    for changed in (model, td.load(tmp_path / "f.npz"), td.Denoiser.blank(fs=100, window=2, inputs=2)):
        for ask in (lambda m: m.coherence, lambda m: m.transfer_error, lambda m: m.expected_gain()):
            with pytest.raises(td.InputError, match="torchdenoise.measure"):
                ask(changed)
    truth = 20 * np.log10(test.std() / model.denoise(test, test_aux).std())
    assert td.measure(model, test, test_aux).expected_gain([0, 50]).total == pytest.approx(truth, abs=0.1)
    del state["measured_digest"]
    model.load_state_dict(state)
    assert model.expected_gain([1, 49]).total == fitted > truth + 3


def test_training_that_stops_short_expects_only_what_it_gains():
    (y, x, _), (test, test_aux, _) = halves(*simple(4))
    model = td.fit(y, x, 100, 2, solver="gradient", trainer={"learning_rate": 1e-3, "max_epochs": 5})
    truth = 20 * np.log10(test.std() / model.denoise(test, test_aux).std())
    assert truth < 6 and model.expected_gain([0, 50]).total == pytest.approx(truth, abs=0.5)
