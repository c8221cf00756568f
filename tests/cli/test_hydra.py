import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from hydra.experimental.callback import Callback
from scenes.recordings import channels, write_hdf5

import torchdenoise as td

DATA = ["data.path=run.h5", "data.target=det"]
QUICK = "methods=[linear-analytic]"


@pytest.fixture(autouse=True)
def recording(cli):
    write_hdf5("run.h5", channels(), fs=100)


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def settings(cli, *arguments):
    return yaml.safe_load(cli(*arguments, "--cfg"))


def table():
    (path,) = Path("multirun").rglob("jobs.csv")
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("flag", ["--config-dir", "--config-path"])
@pytest.mark.parametrize("head", ["", "defaults: [config, _self_]\n", "defaults:\n  - trainer: lbfgs\n"])
def test_a_lab_keeps_its_settings_in_a_file(cli, flag, head):
    write("lab/ours.yaml", head + "window: 2\ndata: {path: run.h5, target: det, aux: [acc_y]}\n")
    cli("fit", flag, "lab", "--config-name", "ours", "out=f.npz")
    model = td.load("f.npz")
    assert (model.window, model.input_names) == (2, ["acc_y"])
    assert sorted(path.name for path in Path().iterdir()) == ["f.npz", "lab", "run.h5"]


@pytest.mark.slow
def test_a_labs_experiment_file_sits_beside_ours(cli):
    write("lab/experiment/fridge.yaml", "# @package _global_\ndefaults:\n  - override /model: quadratic\nwindow: 4\n")
    cli("fit", "--config-dir=lab", "experiment=fridge", *DATA)
    assert td.load("filter.npz").feature_names[-1] == "acc_y^2" and td.load("filter.npz").window == 4
    assert settings(cli, "run", "-cd", "lab", "experiment=cuore")["window"] == 50


def test_the_command_line_beats_a_file_and_a_file_beats_the_default_simulation(cli):
    write("lab/config.yaml", "window: 2\nmodel: {name: linear}\n")
    found = settings(cli, "run", "--config-dir", "lab", "model=quadratic")
    assert (found["window"], found["model"]["name"], found["scenario"]) == (2, "quadratic", "simulation")
    write("lab/config.yaml", "defaults: [config, _self_]\nwindow: 3\n")
    assert settings(cli, "run", "--config-dir", "lab")["window"] == 3


@pytest.mark.parametrize(
    ("file", "text", "arguments", "message"),
    [
        ("config", "widow: 2", [], "Did you mean 'window'"),
        ("config", "data: {taget: det}", [], "Did you mean 'data.target'"),
        ("config", "data: {target: on}", [], "in quotes"),
        ("config", "model: quadratic", [], "under 'defaults:'"),
        ("config", "window: [2", [], "config.yaml"),
        ("config", "window: ${nothing}", [], "nothing"),
        ("config", "window: 2", ["--config-name", "other"], "no other.yaml"),
        ("experiment/mine", "window: 2", ["experiment=mine"], "@package _global_"),
    ],
)
def test_a_slip_in_a_config_file_is_refused(cli, file, text, arguments, message):
    write(f"lab/{file}.yaml", text)
    assert message in cli("fit", "--config-dir", "lab", "data.path=run.h5", *arguments, fails=True)


@pytest.mark.slow
def test_a_run_repeats_from_its_saved_config_in_any_folder(cli, monkeypatch):
    names = ["a, ${b} [é]", "1e3", "on", "it's \\${x}"]
    data = channels()
    np.savez(
        "r [1].npz",
        fs=100,
        det=data["det"],
        **dict(
            zip(names, [data["acc_x"], data["acc_y"], *np.random.default_rng(0).normal(size=(2, 20_000))], strict=True)
        ),
    )
    aux = ",".join(f'"{name}"' for name in names)
    cli("run", "r [1].npz", "data.target=det", f"data.aux=[{aux}]", "window=2", QUICK, "out=results", "overwrite=true")
    results = Path("results").absolute()
    assert "exists" in cli("run", "--config-path", results, fails=True)
    os.mkdir("elsewhere")
    monkeypatch.chdir("elsewhere")
    cli("run", "--config-path", results, "--config-name", "config", "out=again")
    first, second = (json.loads((folder / "metrics.json").read_text()) for folder in (results, Path("again")))
    assert first == second and first["sensors"] == names


@pytest.mark.slow
def test_settings_can_be_shown_deleted_and_added(cli):
    assert yaml.safe_load(cli("run", "--cfg", "job", "out=f_${window}"))["out"] == "f_${window}"
    assert yaml.safe_load(cli("run", "--cfg", "job", "--resolve", "out=f_${window}"))["out"] == "f_5"
    assert yaml.safe_load(cli("run", "--cfg", "job", "-p", "notch"))["frequency"] == 60
    assert "JoblibLauncher" in cli("run", "--cfg", "hydra", "hydra/launcher=joblib")
    assert settings(cli, "run", "~notch.frequency", "~data.aux", "~calibration")["notch"]["frequency"] is None
    assert settings(cli, "fit", "+tag=7", "out=f_${tag}_${other}.npz")["out"] == "f_7_\\${other}.npz"
    cli("fit", *DATA, "window=2", "~trainer", "~veto")
    assert td.load("filter.npz").info["veto_mode"] == "auto"


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_sweep_runs_on_hydras_launchers_and_ends_with_a_table(cli, launcher):
    Path("run.h5").rename("a=b [é].h5")
    arguments = ["data.path=a=b [é].h5", "data.target=det", "window=2,4", "out=f_${window}.npz"]
    printed = cli("fit", "-m", *arguments, f"hydra/launcher={launcher}")
    assert [td.load(f"f_{window}.npz").window for window in (2, 4)] == [2, 4]
    assert [(row["settings"], row["status"], row["output"]) for row in table()] == [
        (f"window={window}", "done", f"f_{window}.npz") for window in (2, 4)
    ]
    assert printed.count("2 of 2 jobs are done") == 1


@pytest.mark.slow
def test_jobs_that_would_share_a_name_are_numbered_and_a_failure_spares_the_rest(cli):
    with_failure = ["window=2,1000", "model=linear,quadratic", "out=f_${window}.npz"]
    script = [sys.executable, "-m", "torchdenoise", "fit", "-m", *DATA, *with_failure]
    done = subprocess.run(script, capture_output=True, text=True)
    assert done.returncode == 2 and "Traceback" not in done.stderr and "2 of 4 jobs are done" in done.stdout
    assert sorted(path.name for path in Path().glob("f_*")) == ["f_2-0.npz", "f_2-1.npz"]
    assert [row["status"] for row in table()] == ["done", "done", "failed", "failed"]
    assert "usable windows" in table()[-1]["message"]


class Listener(Callback):
    def on_job_end(self, config, job_return, **_):
        Path(f"returned-{config.hydra.job.num}").write_text(repr(job_return.return_value))


@pytest.mark.slow
def test_run_returns_its_figure_of_merit_to_a_sweep_set_in_a_file(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "listener", sys.modules[__name__])
    sweep = {"mode": "MULTIRUN", "sweeper": {"params": {"data.aux": "[acc_x],[acc_x,acc_y]"}}}
    write(
        "lab/sweep.yaml", yaml.safe_dump({"hydra": sweep | {"callbacks": {"own": {"_target_": "listener.Listener"}}}})
    )
    cli("run", "-cd", "lab", "-cn", "sweep", *DATA, "window=2", QUICK, "out=results")
    returned = [float(Path(f"returned-{job}").read_text()) for job in range(2)]
    metrics = [json.loads(Path(f"results/{job}/metrics.json").read_text()) for job in range(2)]
    assert returned == [entry["methods"]["linear-analytic"]["rms_ratio"] for entry in metrics]
    assert returned[1] < 0.5 * returned[0] and returned == [float(row["figure_of_merit"]) for row in table()]


@pytest.mark.slow
def test_a_bare_path_is_the_data(cli):
    write_hdf5("a=1, b.h5", channels(), fs=100)
    assert "acc_y" in cli("inspect", "run.h5") and "acc_y" in cli("inspect", "a=1, b.h5")
    cli("fit", "run.h5", "data.target=det", "window=2")
    cli("export", "filter.npz")
    assert Path("portable/filter.npz").exists() and "data.target=det" in cli("fit", "run.h5", "det", fails=True)


@pytest.mark.slow
def test_one_process_trains_inside_a_slurm_job_of_four_tasks():
    slurm = {"NTASKS": 4, "PROCID": 2, "LOCALID": 2, "NODEID": 0, "JOB_ID": 17, "JOB_NAME": "fit", "NODELIST": "n1"}
    environment = os.environ | {f"SLURM_{name}": str(value) for name, value in slurm.items()}
    command = ["fit", *DATA, "window=2", "solver=gradient", "trainer.log_dir=log"]
    subprocess.run([sys.executable, "-m", "torchdenoise", *command], env=environment, check=True)
    assert td.load("checkpoints/last.ckpt").info["training"]["converged"] and list(Path("log").glob("events.*"))
    assert td.load("filter.npz").expected_gain([1, 49]).total > 15
