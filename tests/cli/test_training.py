import json
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from scenes.recordings import channels, write_hdf5
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdenoise as td

DATA = "run.npz", "data.target=det", "window=0.32"
OWN_CODE = """
import lightning, pathlib, torch

class Absolute(torch.nn.Module):
    def __init__(self, power=1.0):
        super().__init__()
        self.power = power

    def forward(self, residual):
        return residual.abs().pow(self.power).mean()

class Counter(lightning.Callback):
    def on_train_end(self, trainer, task):
        pathlib.Path("steps.txt").write_text(f"{trainer.global_step} {task.loss.power}")

class Positive(torch.nn.Module):
    def forward(self, x):
        return x.relu()
"""


@pytest.fixture(autouse=True)
def recording(cli, monkeypatch):
    sensor, own = np.random.default_rng(0).standard_normal((2, 16_000))
    np.savez("run.npz", det=own + 3 * sensor + 4 * np.maximum(sensor, 0), acc=sensor, fs=100.0)
    Path("lab_code.py").write_text(OWN_CODE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("lab_code", None)


def curve(folder, tag):
    return [point.value for point in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def test_a_config_names_a_loss_a_callback_a_logger_and_a_branch(cli):
    branch = "model.branch._target_=lab_code.Positive"
    own = "loss._target_=lab_code.Absolute", "loss.power=1.5", "+callbacks.mine._target_=lab_code.Counter", branch
    cli("fit", *DATA, *own, "logger=csv", "optimizer=adamw", "optimizer.lr=0.05", "trainer.max_epochs=5", "out=f.npz")
    assert Path("steps.txt").read_text() == "100 1.5"
    logged = yaml.safe_load(next(Path("logs").rglob("hparams.yaml")).read_text())
    assert {"loss": "Absolute", "optimizer": "AdamW", "learning_rate": 0.05, "window": 0.32}.items() <= logged.items()
    assert "rms/validation" in next(Path("logs").rglob("metrics.csv")).read_text()
    assert "model.branch._target_" in cli("apply", "run.npz", "filter=f.npz", "out=clean.npz", fails=True)
    assert "cannot carry" in cli("export", "f.npz", fails=True)
    cli("apply", "run.npz", "filter=f.npz", branch, "out=clean.npz")
    assert np.load("clean.npz")["det"].std() < 1.05


@pytest.mark.parametrize("key", ["loss", "logger", "+callbacks.mine", "model.branch", "optimizer", "scheduler"])
def test_a_target_that_cannot_be_imported_is_named_and_spares_the_checkpoint(cli, key):
    Path("checkpoints").mkdir()
    Path("checkpoints/last.ckpt").write_text("earlier")
    message = cli("fit", *DATA, "solver=minibatch", f"{key}._target_=lab_code.Missing", fails=True)
    assert f"{key.lstrip('+')}._target_=lab_code.Missing" in message
    assert Path("checkpoints/last.ckpt").read_text() == "earlier"


def test_each_job_of_a_sweep_has_its_own_run_and_checkpoint(cli):
    folders = "trainer.log_dir=tb", "trainer.checkpoint_dir=saved"
    cli("fit", "-m", *DATA, "solver=minibatch", "trainer.max_epochs=1", "trainer.learning_rate=0.001,0.05", *folders)
    assert curve("tb/1", "saved/rms") < curve("tb/0", "saved/rms")
    assert yaml.safe_load(Path("tb/1/hparams.yaml").read_text())["learning_rate"] == 0.05
    assert len(list(Path("saved").glob("*/last.ckpt"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("settings", [["solver=gradient", "trainer.learning_rate=0.002"], ["solver=minibatch"]])
def test_the_curve_ends_at_the_filter_that_is_saved(cli, settings):
    cli("fit", *DATA, *settings, "trainer.log_dir=tb", "out=f.npz")
    data, rms = np.load("run.npz"), curve("tb", "rms/validation")
    left = td.load("f.npz").denoise(data["det"], data["acc"]).std() / data["det"].std()
    assert rms[-1] / rms[0] == pytest.approx(left, abs=0.02)


@pytest.mark.slow
def test_a_run_compares_three_solvers_and_repeats_from_its_config(cli):
    cli("run", *DATA, "methods=[linear-analytic,linear-gradient,linear-minibatch]", "scheduler=cosine", "out=results")
    solvers = json.loads(Path("results/metrics.json").read_text())["solvers"]
    assert list(solvers) == ["linear-analytic", "linear-gradient", "linear-minibatch"]
    ours, closed_form = solvers["linear-minibatch"], solvers["linear-analytic"]
    assert ours["loss"] == pytest.approx(closed_form["loss"], abs=0.02) and 0 < ours["distance_from_closed_form"] < 0.05
    assert "as they are" in ours["finish"] and ours["finish"] in Path("results/report.html").read_text()
    assert curve("results/tensorboard/linear-minibatch", "held_out/seconds")[0] > 0
    assert "is not a setting" not in cli("run", "--config-path", "results", "--config-name", "config", "--cfg")
    assert "none of the methods" in cli("run", *DATA, "solver=analytic", "loss=mean_square", fails=True)


@pytest.mark.slow
def test_a_worker_can_train_on_two_devices(cli):
    pytest.importorskip("distributed")
    write_hdf5("run.h5", channels(), fs=100.0)
    settings = ["solver=gradient", "window=2", "trainer.devices=2", "trainer.max_epochs=3", "cluster.workers=1"]
    assert "1 of 1 channels" in cli("fit", "run.h5", "data.target=det", *settings, "out=filters")
