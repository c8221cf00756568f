import csv
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from scenes.recordings import channels, write_hdf5
from scenes.synthetic import add_pulses, measured, pulse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdenoise as td
from torchdenoise.cli import config, inputs
from torchdenoise.cli.main import main
from torchdenoise.cli.schema import COMMANDS

DATA = ["data.path=run.h5", "data.target=det", "window=2"]
SHAPE = pulse(100, 2, 0.02, 0.1)
STARTS = np.arange(700, 59_000, 1000)


@pytest.fixture
def recording(cli):
    data = channels(samples=60_000)
    data["det"] = add_pulses(data["det"], SHAPE, STARTS, np.resize([-20, -50], len(STARTS)))
    write_hdf5("run.h5", data, fs=100)
    return data


@pytest.mark.slow
def test_run_finds_pulses_compares_and_writes_everything(cli, recording):
    printed = cli("run", *DATA, "calibration.energies=[200,500]", "out=results")
    metrics = json.loads(Path("results/metrics.json").read_text())
    trained = [f"{model}-{solver}" for model in ("linear", "quadratic") for solver in ("analytic", "gradient")]
    assert list(metrics["methods"]) == ["raw", "notch", *trained] and all(name in printed for name in trained)
    assert len(printed.splitlines()) <= 25
    for name in trained:
        figures = metrics["methods"][name]
        assert figures["rms"] == pytest.approx(0.1, rel=0.03) and figures["resolution_ratio"] < 0.3
        assert [peak["events"] for peak in figures["peaks"][1:]] == [15, 14]
        assert td.load(f"results/filters/{name}.npz").input_names == ["acc_x", "acc_y"]
    logs = {path.name: EventAccumulator(str(path)).Reload() for path in Path("results/tensorboard").iterdir()}
    assert set(logs) == set(metrics["methods"])
    for name in trained:
        curves = {"loss/validation", "resolution/validation", "distance_from_closed_form"}
        assert curves < set(logs[name].Tags()["scalars"])
        assert logs[name].Tags()["images"] == ["spectra", "transfer"] and logs[name].PluginTagToContent("hparams")
    curve, level = (logs[f"linear-{solver}"].Scalars("resolution/validation") for solver in ("gradient", "analytic"))
    assert curve[0].value > 3 * level[0].value and curve[-1].value == pytest.approx(level[-1].value, rel=0.01)
    report = Path("results/report.html").read_text()
    assert report.index("linear-analytic improves") < report.index("<img") and not re.search(
        '(src|href)="(?!data:|#)', report
    )
    assert yaml.safe_load(Path("results/config.yaml").read_text())["window"] == 2
    assert "overwrite=true" in cli("run", *DATA, "out=results", fails=True)
    cli("export", "filter=results/checkpoints/linear-gradient/last.ckpt", "out=portable")
    assert np.array_equal(
        td.load("portable/filter.npz").transfer, td.load("results/filters/linear-gradient.npz").transfer
    )


@pytest.mark.slow
def test_fit_apply_pulses_and_export(cli, recording):
    cli("fit", *DATA, "solver=gradient", "trainer=lbfgs", "out=filter.npz")
    cli("export", "filter=checkpoints/last.ckpt")
    cli("apply", "filter=portable/filter.npz", "data.path=run.h5", "out=clean.h5")
    with h5py.File("clean.h5") as file:
        assert file.attrs["fs"] == 100
        np.testing.assert_allclose(file["det"], td.load("filter.npz").denoise(recording["det"], recording))
        cli("apply", "filter=filter.npz", "data.path=run.h5", "memory=60", "out=adapted.npz")
        assert 0 < (np.load("adapted.npz")["det"] - file["det"]).std() < 0.03
    cli("pulses", "data.path=run.h5", "filter=filter.npz", "calibration.energies=[200,500]", "out=events.csv")
    with Path("events.csv").open() as file:
        rows = list(csv.DictReader(file))
    np.testing.assert_allclose([float(row["time"]) for row in rows], STARTS / 100 + 0.5, atol=0.015)
    np.testing.assert_allclose([float(row["energy"]) for row in rows], np.resize([200, 500], len(rows)), atol=2)
    assert {row["flags"] for row in rows} == {""}


@pytest.mark.parametrize("template", [["template.rise=0.02", "template.decay=0.1"], ["template.path=shape.txt"]])
def test_pulses_with_a_given_template_and_times(cli, recording, template):
    np.savetxt("shape.txt", SHAPE)
    np.savetxt("times.txt", STARTS[:5] / 100 + 0.5)
    cli("pulses", *DATA, *template, "trigger.times=times.txt")
    np.testing.assert_allclose(
        np.loadtxt("events.csv", delimiter=",", skiprows=1, usecols=1), [20, 50, 20, 50, 20], atol=3
    )


@pytest.mark.slow
def test_simulate_sweep_many_channels_and_bicoherence(cli):
    cli("simulate", "experiment=cuore", "duration=300", "out=mock.h5")
    assert np.array_equal(td.open_recording("mock.h5").read("det"), td.simulate("cuore", 300).target)
    cli(
        "fit",
        "--multirun",
        "data.path=mock.h5",
        "data.target=det",
        "data.aux=[acc_x,acc_y],seis*",
        "window=2,4",
        "out=f.npz",
    )
    assert [(len(m.input_names), m.window) for m in map(td.load, sorted(Path().glob("f-*.npz")))] == [
        (2, 2),
        (2, 4),
        (3, 2),
        (3, 4),
    ]
    assert "3 of 3 channels" in cli(
        "fit", "data.path=mock.h5", "data.target=seis*", "data.aux=acc*", "window=2", "out=filters"
    )
    cli("apply", "filter=filters", "data.path=mock.h5", "out=cleaned")
    assert sorted(path.name for path in Path("cleaned").glob("[!.]*")) == [
        "seis_x.h5",
        "seis_y.h5",
        "seis_z.h5",
        "summary.csv",
    ]
    bands = ["data.path=mock.h5", "data.target=det", "window=10", "f1=[280.3,280.3]", "f2=[0.6,0.6]"]
    cli("bicoherence", *bands, "data.aux=acc_z", "out=b.npz")
    cli("bicoherence", *bands)
    assert np.load("b.npz")["values"] > 0.9 and Path("bicoherence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_odd_names_and_paths_survive_the_shell_and_stay_text(cli):
    names = [
        "<b>x</b>",
        "H1:PEM-CS_ACC",
        "Accelerometer X (g)",
        "1",
        "on",
        "=1+1",
        "../x",
        "$x^2$",
        "a, ${b} [é]",
    ]
    rng = np.random.default_rng(0)
    arrays = rng.standard_normal((len(names), 4000))
    arrays[0] += arrays[1:].sum(0)
    path = "my run [a=1] é.npz"
    np.savez(path, fs=100, **dict(zip(names, arrays, strict=True)))
    command = shlex.split(cli("inspect", f"data.path={path}", "data.target=<b>x</b>").splitlines()[-1])
    assert command[:2] == ["torchdenoise", "run"]
    cli(*command[1:], "methods=[linear-analytic]", "out=out [1] é")
    assert sorted(td.load("out [1] é/filters/linear-analytic.npz").input_names) == sorted(names[1:])
    report = Path("out [1] é/report.html").read_text()
    assert "<b>x" not in report and "&lt;b&gt;x&lt;/b&gt;" in report
    cli("fit", f"data.path={path}", "data.target=[../x,=1+1,1]", "data.aux=on", "window=1", "out=each")
    assert sorted(p.name for p in Path("each").glob("[!.]*")) == [
        "%2E.%2Fx.npz",
        "%3D1%2B1.npz",
        "1.npz",
        "overview.html",
        "summary.csv",
    ]
    assert "'=1+1," in Path("each/summary.csv").read_text()


def test_inspect_names_flaws_and_ranks_sensors(cli):
    data = channels()
    flawed = {
        "dead": np.zeros(20_000),
        "clipped": data["acc_x"].clip(-1, 1),
        "holed": np.r_[np.nan, np.random.default_rng(5).normal(size=19_999)],
    }
    write_hdf5("run.h5", data | flawed | {"det": data["acc_y"] + 0.1 * data["det"]}, fs=100, unit="mV")
    table, ranking = cli("inspect", "data.path=run.h5", "data.target=det").split("Sensors by coherence")
    assert all(
        re.search(pattern, table)
        for pattern in ("dead .*dead", r"clipped .*clipped \(", "holed .*1 NaN", "det +100 +20,000 +200 +mV")
    )
    assert ranking.index("acc_y") < ranking.index("acc_x") < ranking.index("dead")


@pytest.mark.slow
def test_every_measured_file_opens_with_inspect(cli):
    paths = [path for path in measured(".").rglob("*") if path.is_file() and path.suffix != ".md"]
    assert len(paths) >= 18
    for path in paths:
        assert "Rate [Hz]" in cli("inspect", f"data.path={path}")


@pytest.mark.slow
def test_run_on_measured_data_without_pulses(cli):
    cli(
        "run",
        f"data.path={measured('imu_walk.npz')}",
        "data.target=acc_x",
        "data.aux=gyro*",
        "window=1.28466",
        "solver=analytic",
        "out=o",
    )
    methods = json.loads(Path("o/metrics.json").read_text())["methods"]
    assert methods["raw"]["resolution"] is None and methods["quadratic-analytic"]["rms"] < 0.292 * methods["raw"]["rms"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fti"], "Did you mean 'fit'"),
        (["fit"], "data.path"),
        (["fit", "run.h5"], "key=value"),
        (["fit", "data.path=rum.h5"], "Did you mean 'run.h5'"),
        (["fit", "data.path=run.h5"], "data.target"),
        (["fit", *DATA, "data.aux=[acc_X]"], "Did you mean 'acc_x'? It has: det, acc_x, acc_y"),
        (["fit", *DATA, "data.aux=det"], "both a target and a sensor"),
        (["fit", *DATA, "widow=3"], "Did you mean 'window'"),
        (["fit", *DATA, "window=abc"], "positive number"),
        (["fit", *DATA, "window=1,2"], "--multirun"),
        (["fit", *DATA, "window=1e12"], "limit"),
        (["fit", *DATA, "window=[1"], "Cannot use"),
        (["fit", *DATA, "model=cubic"], "linear, mixing, network, quadratic"),
        (["fit", *DATA, "guard=maybe"], "true or false"),
        (["fit", *DATA, "cluster.workers=many"], "whole number"),
        (["fit", *DATA, "out=run.h5/filter.npz"], "not a writable folder"),
        (["run", *DATA, "holdout=1"], "holdout"),
        (["run", *DATA, "window=400", "out=results"], "usable windows"),
        (["run", *DATA, "template.rise=1"], "template.decay"),
        (["apply", "filter=run.h5", "data.path=run.h5"], "run.h5 cannot be read as a filter"),
        (["apply", "data.path=run.h5"], "filter="),
        (["export", "filter=none.npz"], "does not exist"),
        (["simulate", "duration=1e12"], "limit"),
        (["simulate", "out=mock.xyz"], "extension"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, recording, arguments, message):
    assert message in cli(*arguments, fails=True)
    assert [path.name for path in Path().iterdir()] == ["run.h5"]


@pytest.mark.slow
def test_an_output_is_replaced_only_on_request_and_an_input_never(cli, recording):
    cli("fit", *DATA)
    apply, before = ["apply", "filter=filter.npz", "data.path=run.h5"], Path("run.h5").read_bytes()
    Path("clean.h5").write_text("mine")
    Path("link.h5").symlink_to("run.h5")
    assert "exists" in cli(*apply, fails=True) and Path("clean.h5").read_text() == "mine"
    for name in ("run.h5", "link.h5", "filter.npz"):
        assert "also an input" in cli(*apply, f"out={name}", "overwrite=true", fails=True)
    cli(*apply, "overwrite=true")
    assert h5py.is_hdf5("clean.h5") and Path("run.h5").read_bytes() == before


FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99_999,) * 2)"
KILLED = "import os; os.fsync = lambda _: os.kill(os.getpid(), 9)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "name", "status"), [(FULL_DISK, "c.h5", 2), (FULL_DISK, "c.csv", 2), (KILLED, "c.npz", -9)]
)
def test_a_full_disk_or_a_kill_loses_nothing(cli, recording, trouble, name, status):
    cli("fit", *DATA)
    Path(name).write_text("earlier result")
    script = f"{trouble}\nimport sys; from torchdenoise.cli.main import main; sys.exit(main())"
    arguments = ["apply", "filter=filter.npz", "data.path=run.h5", f"out={name}", "overwrite=true"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert (done.returncode, Path(name).read_text()) == (status, "earlier result")
    assert status < 0 or (done.stderr.startswith("error: Cannot write") and done.stderr.count("\n") == 1)


@pytest.mark.slow
def test_help_needs_no_heavy_import_and_its_examples_are_valid():
    script = "import sys; from torchdenoise.cli.main import main; main(['run', '--help']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "data.target" in printed and not {"torch", "numpy", "hydra", "lightning"} & set(
        printed.splitlines()[-1].split()
    )
    for command, own in COMMANDS.items():
        examples = [shlex.split(line)[2:] for line in own.__doc__.splitlines() if "  torchdenoise " in line]
        assert examples and all(main([command, *words, "--cfg"]) == 0 for words in examples)


@pytest.mark.slow
@pytest.mark.parametrize("group", config.GROUPS)
def test_every_config_builds(group):
    for option in config.options_of(group):
        cfg = config.compose("fit", [f"{group}={option}"])
        options = inputs.options_of(cfg | {"solver": {"name": None}} if group == "experiment" else cfg, None)
        assert group != "model" or options.model == option.replace("default", "linear")
