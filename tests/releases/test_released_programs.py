"""Programs written against a release keep working. Each folder here is a frozen copy from one release: never edit it.

They hold the examples of its docs, its settings, the keys of its metrics and a config that it saved. ``names.txt`` has
the names on the reference page, with their parameters.
"""

import csv
import inspect
import json
import pkgutil
import shlex
import shutil
from pathlib import Path

import pytest
from scenes.synthetic import simple

import torchdenoise as td
from torchdenoise.cli import config
from torchdenoise.cli.settings import leaves

FIRST, SECOND, THIRD = (Path(__file__).parent / commit for commit in ("b4fbc4b", "5c0a4fe", "1bfbf1a"))
REMOVED = {"verdict.gain_percent_systematic"}
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda folder: folder.name)


def lines(path):
    return path.read_text(encoding="utf-8").splitlines()


def run_commands(cli, path):
    for line in lines(path):
        cli(*shlex.split(line)[1:])


def check_keys(tree, path):
    assert all(
        f"`{key}`" in (Path(__file__).parents[2] / "CHANGELOG.md").read_text(encoding="utf-8") for key in REMOVED
    )
    for key in set(lines(path)) - REMOVED:
        entry = tree
        for part in key.split("."):
            entry = entry[int(part) if isinstance(entry, list) else part]


def test_every_documented_name_imports_with_its_parameters_in_order():
    for name, *parameters in map(str.split, lines(THIRD / "names.txt")):
        found = pkgutil.resolve_name(name)
        if parameters:
            now = inspect.signature(found).parameters.values()
            assert [p.name for p in now if p.name in parameters] == parameters, name
            positional = [p.name for p in now if p.kind == p.POSITIONAL_OR_KEYWORD]
            kept = [name for name in positional if name in parameters]
            assert positional[: len(kept)] == kept, name
            added = [p for p in now if p.name not in parameters and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
            assert all(p.default is not p.empty for p in added), name


@each_release
def test_every_released_setting_is_still_one(release):
    assert set(lines(release / "settings.txt")) <= set(dict(leaves(config.compose("fit", []))))


@pytest.mark.slow
@each_release
def test_the_released_python_examples_run(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(lines(release / "python.txt")), {})
    assert "improves the optimal-filter resolution" in capsys.readouterr().out
    target, aux, own = simple(0, 400_000)
    names = {"target": target, "aux": aux}
    exec("\n".join(lines(FIRST / "readme-python.txt")), names)
    assert names["clean"].std() < 1.05 * own.std()


@pytest.mark.slow
def test_the_released_commands_run_and_write_what_they_did(cli):
    """The second release's commands are the first's with a bare path, so one run serves both."""
    run_commands(cli, FIRST / "command-line.txt")
    assert sorted(path.name for path in Path().glob("sweep*")) == [f"sweep-{job}.npz" for job in range(4)]
    for release in (FIRST, SECOND):
        check_keys(json.loads(Path("results/metrics.json").read_text()), release / "metrics.txt")
    check_keys(td.load("filter.npz").info, SECOND / "info.txt")
    with Path("events.csv").open() as file:
        header = next(csv.reader(file))
    assert header[:10] == lines(SECOND / "columns.txt")
    for page in ("command-line.txt", "readme.txt", "tutorial.txt"):
        for line in lines(SECOND / page):
            assert cli(*shlex.split(line)[1:], "--cfg")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["readme.txt", "cluster.txt"])
def test_the_other_released_commands_run(cli, page):
    cli("simulate", "duration=240", "out=run1.h5")
    shutil.copy("run1.h5", "run2.h5")
    run_commands(cli, FIRST / page)
    assert Path("clean.h5").exists() or len(list(Path("cleaned").glob("*.h5"))) == 4


@pytest.mark.slow
@each_release
def test_a_config_saved_by_the_release_repeats_its_run(cli, release):
    cli("simulate", "duration=600", "out=run1.h5")
    short = ["methods=[linear-analytic]", "out=again"] + ["duration=300"] * (release == FIRST)
    cli("run", "--config-path", release, "--config-name", "config", *short)
    assert json.loads(Path("again/metrics.json").read_text())["window"] == 5
