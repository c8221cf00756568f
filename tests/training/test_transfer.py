import lightning
import numpy as np
import pytest
import torch
from scenes.synthetic import halves, laboratory, pulse, resolution, simple
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdenoise as td
from torchdenoise.nn.losses import amplitude_variance, residual_loss, signal_density
from torchdenoise.spectral.framing import Framing

FS = 500.0
TEMPLATE = pulse(FS, 2)


class Interrupter(lightning.Callback):
    def on_train_epoch_start(self, trainer, task):
        if trainer.current_epoch == 6:
            raise RuntimeError("the power has failed")


@pytest.fixture(scope="module")
def lab():
    return halves(*laboratory(130, 480)[:2])


def trained_over_closed_form(lab, scale=1.0, trainer=None, **options):
    (train, train_aux), (test, test_aux) = lab
    sigmas = [
        resolution(
            td.fit(scale * train, train_aux, FS, 4, solver=solver, trainer=trainer, **options).denoise(
                scale * test, test_aux
            ),
            TEMPLATE,
            FS,
        )
        for solver in ("gradient", "analytic")
    ]
    assert sigmas[1] < 0.9 * scale * resolution(test, TEMPLATE, FS)
    return sigmas[0] / sigmas[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"template": TEMPLATE, "model": "quadratic"},
        {"template": TEMPLATE, "scale": 1e-9},
        {"template": pulse(FS, 9), "regularize": "none"},
        {"regularize": 0.01},
        {"trainer": {"optimizer": "LBFGS"}},
        {"trainer": {"optimizer": "SGD"}, "template": TEMPLATE},
        {"trainer": {"start": "analytic", "max_epochs": 10}},
    ],
)
def test_training_reaches_the_closed_form(lab, options):
    assert trained_over_closed_form(lab, **options) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_two_processes_reach_the_same_resolution(lab):
    one, two = (trained_over_closed_form(lab, template=TEMPLATE, trainer={"devices": count}) for count in (1, 2))
    assert two == pytest.approx(one, abs=0.001)


def test_without_steps_nothing_is_learned(lab):
    assert trained_over_closed_form(lab, trainer={"learning_rate": 1e-12, "max_epochs": 1}) > 1.1


@pytest.mark.parametrize("window", [250, 1000, 5000])
def test_the_loss_is_the_optimal_filters_variance(window):
    density = signal_density(torch.from_numpy(TEMPLATE), Framing(window, FS))
    white = torch.full((1, window // 2 + 1), 2 / FS, dtype=torch.float64)
    # In white noise of unit variance, σ² = 1/Σs². Blindness to the baseline takes a little off the sum.
    assert amplitude_variance(white, density).item() == pytest.approx(
        1 / np.sum((TEMPLATE - TEMPLATE.mean()) ** 2), rel=0.2 if window < 1000 else 0.02
    )
    assert residual_loss(white / 4, white, density, share=0).item() == pytest.approx(-np.log(4))


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_filter(tmp_path):
    y, x, _ = simple(1)

    def fit(**trainer):
        return td.fit(y, x, 100, 2, solver="gradient", trainer=trainer)

    with pytest.raises(RuntimeError, match="power"):
        fit(checkpoint_dir=str(tmp_path), callbacks=[Interrupter()])
    last = str(tmp_path / "last.ckpt")
    assert torch.load(last, weights_only=True)["global_step"] == 100
    assert td.load(last).denoise(y, x).std() < 0.2 * y.std()
    with pytest.raises(td.InputError, match="learning rate 0.1, which resuming restores"):
        fit(resume=last, learning_rate=np.float64(0.01))
    resumed, straight = fit(resume=last, checkpoint_dir=str(tmp_path), log_dir=str(tmp_path / "log")), fit()
    assert resumed.info["training"]["converged"]
    assert resumed.info["training"]["history"] == straight.info["training"]["history"]
    assert EventAccumulator(str(tmp_path / "log")).Reload().Scalars("loss/validation")[0].step == 120
    assert str(tmp_path).encode() not in (tmp_path / "last.ckpt").read_bytes()
    for model in (resumed, td.load(last), fit(resume=last)):
        np.testing.assert_allclose(model.transfer, straight.transfer, atol=1e-12)
    with pytest.raises(td.InputError, match="other data"):
        td.fit(y, x, 100, 4, solver="gradient", trainer={"resume": last})
    with pytest.warns(td.DataWarning):
        assert not td.fit(-y, x, 100, 2, solver="gradient", trainer={"resume": last}).transfer.any()
    fit(max_epochs=1, checkpoint_dir=str(tmp_path))
    assert np.array_equal(td.load(tmp_path / "last-v1.ckpt").transfer, resumed.transfer)
