import numpy as np
import pytest
import torch
from scenes.synthetic import add_pulses, pulse, simple
from scipy import signal

import torchdenoise as td
from torchdenoise.nn.features import Features
from torchdenoise.spectral.framing import Framing


@pytest.fixture(scope="module")
def data():
    y, x, _ = simple(0)
    return y + 0.2 * x[0] ** 2, x


@pytest.fixture(scope="module")
def model(data):
    return td.fit(*data, 100, 2, model="quadratic")


def test_output_is_the_target_minus_a_two_sided_fir_filter(data):
    y, x = data
    model = td.fit(y, x, 100, 2, regularize="none")
    taps = np.fft.fftshift(np.fft.irfft(model.transfer[0]), -1)
    prediction = signal.fftconvolve(x - x.mean(1, keepdims=True), taps, axes=-1).sum(0)[100 : 100 + len(y)]
    np.testing.assert_allclose(model.denoise(y, x)[200:-200], (y - prediction)[200:-200], atol=2e-3)


def test_gradients_are_right_through_the_whole_model():
    generator = torch.Generator().manual_seed(0)
    model = td.Denoiser(Framing(8, 1.0), Features(2, [(0, 0), (0, 1)], 1, 3, 2), ["a", "b"], ["y"])
    model.statistics.feature_reflection.fill_(-0.4)
    parameters = dict(model.named_parameters())
    shapes = [(20,), (2, 20), *(parameter.shape for parameter in parameters.values())]
    arguments = [torch.randn(shape, dtype=torch.float64, generator=generator, requires_grad=True) for shape in shapes]

    def whole(y, x, *weights):
        return torch.func.functional_call(model, dict(zip(parameters, weights, strict=True)), (y, x))

    assert torch.autograd.gradcheck(whole, arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensors_give_tensors_with_gradients(data, dtype):
    y, x = (torch.tensor(array, dtype=dtype, requires_grad=True) for array in data)
    model = td.fit(y, x, 100, 2, model="quadratic").to(dtype)
    with torch.no_grad():
        x[0, 5000] += 500
    clean = model.denoise(y, x)
    clean.square().sum().backward()
    assert clean.dtype == dtype and x.grad.abs().sum() > 0 and model.transfer_layer.weight.grad.abs().sum() > 0
    np.testing.assert_allclose(clean.detach(), model.denoise(y.detach().numpy(), x.detach().numpy()), atol=1e-3)


def test_pulses_pass_unchanged_and_the_baseline_stays(data, model):
    y, x = data
    pulses = add_pulses(0 * y + 1e4, pulse(100), [500, 20_000, 39_950], [3, -1e5, 30])
    clean = model.denoise(y, x)
    np.testing.assert_allclose(model.denoise(y + pulses, x), clean + pulses, rtol=1e-13, atol=1e-10)
    assert clean.mean() == pytest.approx(y.mean(), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.int16),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">i4"),
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: a[..., ::-1].copy()[..., ::-1],
        np.asfortranarray,
        np.ndarray.tolist,
    ],
)
def test_the_type_and_layout_of_an_array_do_not_matter(data, convert):
    y, x = (np.round(200 * array) for array in data)
    expected = td.fit(y, x, 100, 2, model="quadratic").denoise(y, x)
    odd, before = (convert(y), convert(x)), (y.copy(), x.copy())
    np.testing.assert_allclose(td.fit(*odd, 100, 2, model="quadratic").denoise(*odd), expected, atol=1e-6)
    assert all(np.array_equal(now, then) for now, then in zip(odd, before, strict=True))


@pytest.mark.slow
def test_a_large_unsigned_offset_changes_only_the_baseline(data):
    y, x = (np.round(200 * array) for array in data)
    raised = [(array + 60_000).astype(np.uint16) for array in (y, x)]
    clean = td.fit(*raised, 100, 2, model="quadratic", precision="single").denoise(*raised)
    np.testing.assert_allclose(clean - 60_000, td.fit(y, x, 100, 2, model="quadratic").denoise(y, x), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["analytic", "gradient"])
def test_units_do_not_matter(data, solver):
    model = td.fit(*data, 100, 2, model="quadratic", solver=solver)
    y, x = data[0] * 1e-24, data[1] * [[1e-24], [1e-36]]
    clean = td.fit(y, x, 100, 2, model="quadratic", solver=solver).denoise(y, x)
    np.testing.assert_allclose(clean * 1e24, model.denoise(*data), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("regularize", ["auto", "none"])
@pytest.mark.parametrize(
    "make", [lambda a: a, lambda a: 3 - 1e6 * a, lambda a: 0 * a + 0.1, lambda a: 0 * a, lambda a: np.nan * a]
)
def test_a_useless_sensor_is_named_and_changes_nothing(data, make, regularize):
    y, x = data
    aux = {"a": x[0], "odd": make(x[0]), "b": x[1]}
    with pytest.warns(td.DataWarning, match="'odd'"):
        clean = td.fit(y, aux, 100, 2, model="quadratic", regularize=regularize).denoise(y, aux)
    np.testing.assert_allclose(
        clean, td.fit(y, x, 100, 2, model="quadratic", regularize=regularize).denoise(y, x), atol=1e-6
    )


@pytest.mark.parametrize("guard", [True, False])
def test_holes_stay_where_they_are(data, guard):
    y, x = data[0].copy(), np.ma.masked_array(data[1].copy(), mask=False)
    y[1000:1100], x[0, 9000:9300], x[1, 20_000], x[1, 30_000] = np.nan, np.ma.masked, np.nan, np.inf
    clean = td.fit(y, x, 100, 2, model="quadratic").denoise(y, x, guard=guard)
    assert np.array_equal(np.isfinite(clean), np.isfinite(y))
    assert clean[2000:8000].std() < 0.105 and np.nanmax(abs(clean)) < np.nanmax(abs(y))


@pytest.mark.parametrize("length", [0, 1, 3, 57, 199, 1013])
def test_any_length_is_kept_without_a_blow_up(length):
    rng = np.random.default_rng(1)
    x = 1e3 + signal.lfilter([1], [1, -1.98, 0.9802], rng.standard_normal(60_000))
    y = np.diff(x, 2, prepend=x[[0, 0]]) + 0.1 * rng.standard_normal(60_000)
    clean = td.fit(y[100:50_000], x[100:50_000], 100, 2).denoise(y[55_000:][:length], x[55_000:][:length])
    assert clean.shape == (length,) and abs(clean).max(initial=0) < 1.5 * abs(y[100:]).max()


def test_named_sensors_are_matched_by_name_or_refused(data):
    y, x = data
    model = td.fit(y, {"acc_x": x[0], "acc_y": x[1]}, 100, 2)
    assert np.array_equal(model.denoise(y, {"spare": y, "acc_y": x[1], "acc_x": x[0]}), model.denoise(y, x))
    with pytest.raises(td.InputError, match="Did you mean 'acc_X'"):
        model.denoise(y, {"acc_X": x[0], "acc_y": x[1]})
    with pytest.raises(td.InputError, match="2 sensors"):
        model.denoise(y, x[0])
    with pytest.raises(td.InputError, match="fitted at 100 Hz"):
        model.denoise(y, x, fs=200)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fs": 0}, "fs=0"),
        ({"window": -1}, "window=-1"),
        ({"window": 1e-3}, "0 samples"),
        ({"window": 1e9}, "limit"),
        ({"window": 500}, "unbroken data"),
        ({"model": "cubic"}, "linear, quadratic"),
        ({"model": "mixing", "solver": "analytic"}, "no closed form"),
        ({"regularize": -1}, "ridge"),
        ({"veto": np.zeros(5, bool)}, "one flag per sample"),
        ({"template": np.zeros(50)}, "flat"),
        ({"device": "nowhere"}, "device="),
        ({"trainer": {"epochs": 3}}, "max_epochs"),
        ({"aux": np.zeros((40_000, 2))}, "last axis"),
        ({"aux": np.zeros((600, 40_000), np.int8)}, "limit of 512"),
        ({"target": np.zeros(40_000, complex)}, "real"),
        ({"target": np.full(40_000, np.nan)}, "missing data"),
    ],
)
def test_bad_arguments_are_named(data, change, message):
    with pytest.raises(td.InputError, match=message):
        td.fit(**{"target": data[0], "aux": data[1], "fs": 100, "window": 2} | change)
