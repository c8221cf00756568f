import numpy as np
import pytest
from scenes.synthetic import halves, heating, pulse, resolution
from scipy import signal

import torchdenoise as td
from torchdenoise.io import apply_filter

FS = 500.0
TEMPLATE = pulse(FS, 2, decay=0.2)
SHORT = {"max_epochs": 9}


def fitted(kind, seed, seconds, strength=0.65, **options):
    (train, train_aux, _, _), (test, test_aux, own, best) = halves(*heating(kind, seed, seconds, strength=strength))
    return td.fit(train, train_aux, FS, 10, template=TEMPLATE, **options), test, test_aux, own, best


def over_floor(model, test, aux, own, _):
    return resolution(model.denoise(test, aux), TEMPLATE, FS) / resolution(own, TEMPLATE, FS)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "strength"), [("squares", 0.65), ("product", 0.65), ("power", 4)])
def test_heating_by_modes_is_removed_where_squares_fail(kind, strength):
    mixing = fitted(kind, 140, 2400, strength, model="mixing", trainer=SHORT)
    assert over_floor(*mixing) < 1.15 and mixing[0].features.branches <= 2
    assert over_floor(*fitted(kind, 140, 2400, strength, model="quadratic")) > 2


def test_without_a_nonlinear_coupling_mixing_is_linear():
    mixing = fitted("none", 141, 1200, model="mixing")
    assert mixing[0].features.count == 3
    assert over_floor(*mixing) == pytest.approx(over_floor(*fitted("none", 141, 1200)), rel=0.01)


@pytest.mark.slow
def test_sidebands_are_learned_shown_stored_streamed_and_exported(tmp_path):
    model, test, aux, own, _ = fitted(
        "sidebands", 142, 1200, 1, model="mixing", trainer=SHORT | {"checkpoint_dir": str(tmp_path)}
    )
    test, aux = test[:40_000], aux[:, :40_000]
    clean = model.denoise(test, aux)
    assert clean.std() < 1.03 * own[:40_000].std() < 0.75 * test.std()
    branch = model.branches()[0]
    assert branch.peaks[0] == pytest.approx(140, abs=1) and branch.peaks[1] < 4
    assert [summary.split()[-1] for summary in branch.summaries] == ["aux0", "aux1"]
    td.export(tmp_path / "last.ckpt", tmp_path / "portable")
    stored = tmp_path / "portable" / "filter.npz"
    assert np.array_equal(td.load(stored).denoise(test, aux), clean)
    np.testing.assert_allclose(apply_filter.denoise(stored, test, aux), clean, atol=1e-6)
    stream = model.stream()
    pieces = [stream.push(test[i : i + 7001], aux[:, i : i + 7001]) for i in range(0, 40_000, 7001)]
    np.testing.assert_allclose(np.concatenate([*pieces, stream.flush()]), clean, atol=1e-8)


@pytest.mark.slow
def test_a_deep_linear_coupling_is_subtracted_as_well_as_by_the_linear_model(tmp_path):
    rng = np.random.default_rng(70)
    own, x = rng.standard_normal(200_000), rng.standard_normal((2, 200_000))
    y = own + 1e4 * sum(signal.lfilter(*signal.iirpeak(f, 2, 1000), row) for f, row in zip((20, 50), x, strict=True))
    td.fit(y[:150_000], x[:, :150_000], 1000, 1.0, model="mixing").save(tmp_path / "filter.npz")
    assert td.load(tmp_path / "filter.npz").denoise(y[150_000:], x[:, 150_000:])[2000:-2000].std() < 1.05


@pytest.mark.slow
def test_the_last_of_many_targets_gets_its_product_as_the_first_would():
    (train, train_aux, _, _), (test, test_aux, own, _) = halves(*heating("product", 143, 1200, strength=0.65))
    rng = np.random.default_rng(0)
    others, later = (own.std() * rng.standard_normal((8, len(part))) for part in (train, test))
    model = td.fit(np.vstack([others, train]), train_aux, FS, 10, model="mixing", trainer=SHORT)
    clean = model.denoise(np.vstack([later, test]), test_aux)[-1]
    assert resolution(clean, TEMPLATE, FS) < 0.5 * resolution(test, TEMPLATE, FS)
