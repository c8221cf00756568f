import numpy as np
import torch
from synthetic import simple

import torchdenoise as td


def test_threads_change_neither_the_result_nor_pytorchs_settings(monkeypatch):
    monkeypatch.setattr("torchdenoise.nn.cleaning.BLOCK_SAMPLES", 1)
    y, x, own = simple(0, 100_000)
    y = np.stack([y, x[0] + own])
    y[0, 5000] += 300
    x[1, 70_000] += 300
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(td.fit(y, x, 100, 1).denoise(y, x))
            assert torch.get_num_threads() == threads and torch.is_grad_enabled()
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(*results, atol=1e-10)
