"""Lightning's own parts behave as its docs say."""

import signal

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger
from scenes.synthetic import simple

import torchdenoise as td

TARGET, AUX, OWN = simple(0, 12_000)


def trained(solver="gradient", **trainer):
    return td.fit(TARGET, AUX, 100, 0.32, solver=solver, trainer={"max_epochs": 3} | trainer)


class Sender(lightning.Callback):
    def __init__(self, number):
        self.number = number

    def on_train_batch_start(self, *_):
        signal.raise_signal(self.number)


def test_signals_end_a_training_as_they_end_any_call():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            trained(callbacks=[Sender(signal.SIGINT)])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    with pytest.raises(SystemExit) as ending:
        trained(callbacks=[Sender(signal.SIGTERM)])
    assert ending.value.code == 143


@pytest.mark.filterwarnings("ignore::torchdenoise.DataWarning")
@pytest.mark.parametrize("solver", ["gradient", "minibatch"])
def test_weight_averaging_gives_the_mean_of_the_steps(solver):
    if not hasattr(callbacks, "WeightAveraging"):
        pytest.skip("This Lightning has no WeightAveraging")
    steps = []

    class Recorder(lightning.Callback):
        def on_train_batch_end(self, trainer, task, *_):
            steps.append(task.model.transfer_layer.weight.detach().clone())

    class Last(lightning.Callback):
        def on_train_end(self, trainer, task):
            self.weight = task.model.transfer_layer.weight.detach().clone()

    trained(solver, callbacks=[Recorder(), callbacks.WeightAveraging(), last := Last()])
    torch.testing.assert_close(last.weight, torch.stack(steps).mean(0))


def test_early_stopping_ends_a_training_that_has_converged():
    stopping = callbacks.EarlyStopping("loss/validation", min_delta=0.01, patience=1)
    model = trained(max_epochs=50, callbacks=[stopping])
    assert len(model.info["training"]["history"]) < 10 and model.denoise(TARGET, AUX).std() < 1.05 * OWN.std()


def test_a_callback_that_lightning_refuses_gives_its_reason():
    with pytest.raises(td.InputError, match="LearningRateMonitor.*no logger"):
        trained(callbacks=[callbacks.LearningRateMonitor])


def test_numpy_numbers_are_settings_like_any_other(tmp_path):
    settings = {
        "learning_rate": np.float32(0.1),
        "max_epochs": np.int64(3),
        "optimizer_options": {"eps": np.float64(0.2)},
    }
    model = trained(checkpoint_dir=tmp_path, **settings)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 60
    assert np.array_equal(td.load(tmp_path / "last.ckpt").transfer, model.transfer)


@pytest.mark.slow
def test_two_processes_keep_their_rows_in_a_csv_file(tmp_path):
    trained("minibatch", devices=2, logger=CSVLogger, log_dir=tmp_path)
    (table,) = tmp_path.rglob("metrics.csv")
    assert np.genfromtxt(table, delimiter=",", names=True)["step"].tolist() == [0, 20, 40, 60]
