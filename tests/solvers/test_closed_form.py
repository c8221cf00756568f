import numpy as np
import pytest
from scenes.synthetic import halves, measured_set, simple, welch_ratios
from scipy import signal

import torchdenoise as td

PAPER = {"regularize": "none", "veto": "none"}


def scipy_transfer(y, features, length):
    g_xx = np.array([[signal.csd(a, b, nperseg=length)[1] for b in features] for a in features])
    g_xy = np.array([signal.csd(a, y, nperseg=length)[1] for a in features])
    return np.linalg.solve(g_xx.transpose(2, 0, 1), g_xy.T[..., None])[..., 0].T


@pytest.mark.parametrize(("length", "precision"), [(256, "double"), (255, "double"), (256, "single")])
@pytest.mark.parametrize("model", ["linear", "quadratic"])
def test_unregularised_transfer_is_scipys(model, length, precision):
    y, x, _ = simple(0, sensors=3)
    x, y = x * [[1], [1e3], [1e-3]] + [[5], [0], [1]], y + x[0] ** 2
    features = [*x, *(x - x.mean(1, keepdims=True)) ** 2][: 3 if model == "linear" else 6]
    fitted = td.fit(y, x, 100, length / 100, model=model, regularize="none", precision=precision)
    np.testing.assert_allclose(fitted.transfer[0], scipy_transfer(y, features, length), rtol=1e-3)
    np.testing.assert_allclose(fitted.frequencies, signal.welch(y, 100, nperseg=length)[0])


@pytest.mark.parametrize("regularize", ["none", "auto", 1e-6])
def test_delayed_input_gives_negative_phase(regularize):
    x = np.random.default_rng(1).standard_normal(50_000)
    model = td.fit(np.roll(x, 3), x, 1000, 0.5, regularize=regularize)
    np.testing.assert_allclose(model.transfer[0, 0], np.exp(-2j * np.pi * model.frequencies * 3 / 1000), atol=0.02)


@pytest.mark.parametrize("options", [{}, PAPER])
def test_many_targets_with_their_own_vetoes_equal_one_at_a_time(options):
    y, x, own = simple(2, 100_000)
    targets = np.stack([y, x[0] + own, 1e6 * (x[1] - own)])
    targets[0, 30_000:31_000] = np.nan
    targets[1, 70_000:70_050] += 300
    together = td.fit(targets, x, 100, 4, **options).transfer
    for row, target in enumerate(targets):
        alone = td.fit(target, x, 100, 4, **options).transfer[0]
        np.testing.assert_allclose(together[row], alone, atol=1e-6 * abs(alone).max())


def test_precut_events_are_fitted_and_cleaned_one_by_one():
    y, x, own = simple(3, 400 * 256)
    events, aux = y.reshape(400, 256), x.reshape(2, 400, 256).transpose(1, 0, 2)
    model = td.fit(events[:300], aux[:300], 100)
    clean = model.denoise(events[300:], aux[300:])
    assert model.window == 2.56 and clean.shape == (100, 256)
    assert clean[:, 8:].std() < 1.05 * own.std()
    np.testing.assert_allclose(clean[7], model.denoise(events[307], aux[307]), atol=1e-9)


def test_a_mask_leaves_its_samples_out():
    y, x, _ = simple(4)
    spoiled = np.where(mask := np.arange(len(y)) >= 30_000, -5 * y, y)
    masked = td.fit(spoiled, x, 100, 2, veto=mask, regularize="none").transfer
    np.testing.assert_allclose(masked, td.fit(y[:30_000], x[:, :30_000], 100, 2, **PAPER).transfer, atol=1e-9)


def test_cubes_and_pairs_are_closed_form_options():
    _, x, own = simple(5, 100_000)
    y = own + x[0] ** 3 + x[0] * x[1]
    (train, train_aux), (test, test_aux) = halves(y, x)
    left = {
        key: td.fit(train, train_aux, 100, 2, model="quadratic", **options).denoise(test, test_aux).std()
        for key, options in {"squares": {}, "both": {"degree": 3, "pairs": True}}.items()
    }
    assert left["both"] < 1.05 * own.std() and left["squares"] > 2


def test_squares_alias_only_if_the_detectors_do():
    rng = np.random.default_rng(6)
    fine = signal.resample_poly(
        signal.lfilter(signal.firwin(99, 0.8), 1, rng.standard_normal(80_000)), 4, 1, window=("kaiser", 10)
    )
    x, own = fine[::4], 0.02 * rng.standard_normal(80_000)
    for squared, oversample in [(x**2, 1), (signal.resample(fine**2, 80_000), 2)]:
        (train, train_aux), (test, test_aux) = halves(squared + own, x)
        model = td.fit(train, train_aux, 100, 2, model="quadratic")
        assert model.features.oversample == oversample
        assert model.denoise(test, test_aux)[200:-200].std() < 0.1 * squared.std()


def test_fewer_windows_than_features_never_look_perfect():
    rng = np.random.default_rng(7)
    y, x = rng.standard_normal(3000), rng.standard_normal((12, 3000))
    with pytest.raises(td.InputError, match=r"5 usable windows for 12 features.*window="):
        td.fit(y, x, 100, 10, regularize="none")
    assert td.fit(y, x, 100, 10).denoise(y, x).std() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "model", "paper", "tuned"),
    [
        ("tes", "linear", 0.908, 0.903),
        ("tes", "quadratic", 0.923, 0.908),
        ("obs", "linear", 0.125, 0.121),
        ("obs", "quadratic", 0.206, 0.125),
        ("imu", "linear", 0.367, 0.361),
        ("imu", "quadratic", 0.292, 0.284),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too often")
def test_measured_sets_reach_the_reference_figures(key, model, paper, tuned):
    y, x, fs, window = measured_set(key)
    (train, train_aux), (test, test_aux) = halves(y, x)
    plain = td.fit(train, train_aux, fs, window / fs, model=model, **PAPER).denoise(test, test_aux, guard=False)
    safe = td.fit(train, train_aux, fs, window / fs, model=model).denoise(test, test_aux)
    assert welch_ratios(plain, test, window)[0] == pytest.approx(paper, rel=0.01)
    assert welch_ratios(safe, test, window)[0] < 1.03 * min(paper, tuned)
