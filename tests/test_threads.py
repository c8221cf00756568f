import numpy as np
import pytest
import torch
from scenes.synthetic import simple

import torchdenoise as td


@pytest.mark.slow
def test_threads_change_neither_the_result_nor_pytorchs_settings(monkeypatch):
    monkeypatch.setattr("torchdenoise.cleaning.blocks.BLOCK_SAMPLES", 1)
    y, x, own = simple(0, 100_000)
    y = np.stack([y, x[0] + own])
    y[0, 5000] += 300
    x[1, 70_000] += 300
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            model = td.fit(y, x, 100, 1)
            results.append(model.denoise(y, x))
            with torch.inference_mode():
                np.testing.assert_array_equal(model.denoise(y, x), results[-1])
            assert torch.get_num_threads() == threads and torch.is_grad_enabled()
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(*results, atol=1e-10)


@pytest.mark.slow
def test_methods_that_are_measured_side_by_side_get_the_figures_that_they_get_in_turn():
    made, study = td.simulate("simulation", 300), td.Study(methods=["linear-analytic"], memory=30.0)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            methods = td.compare(made.target, made.aux, made.fs, 2.0, study).metrics["methods"]
            keys = "rms", "resolution", "resolution_injected", "pulse_gain", "threshold"
            results.append([[figures[key] for key in keys] for figures in methods.values()])
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(*results, rtol=1e-3)
