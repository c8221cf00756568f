import numpy as np
from synthetic import simple

import torchdenoise as td
from torchdenoise.solvers import closed_form


def test_the_methods_of_a_comparison_sum_the_data_once_and_equal_fits_of_their_own(monkeypatch):
    y, x, _ = simple(0, 60_000)
    passes, summed = [], closed_form._summed
    monkeypatch.setattr(closed_form, "_summed", lambda w, *rest: passes.append(w.features.count) or summed(w, *rest))
    models = td.compare(y, x, 100.0, 2.0, oversample=1).models
    assert passes == [len(x), 2 * len(x)]
    for name, model in models.items():
        kind, solver = name.split("-")
        alone = td.fit(y[:30_000], x[:, :30_000], 100.0, 2.0, model=kind, solver=solver, oversample=1)
        np.testing.assert_allclose(model.transfer, alone.transfer, atol=1e-9)
