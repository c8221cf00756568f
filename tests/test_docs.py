import re
import shlex
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


def blocks(name, language):
    found = re.findall(rf"```{language}\n(.*?)```", (DOCS / name).read_text(encoding="utf-8"), re.DOTALL)
    assert found
    return "".join(found)


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("python.md", "python"), {})
    assert "improves the optimal-filter resolution" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["command-line.md", "cluster.md", "../README.md"])
def test_the_commands_have_valid_settings(name):
    from torchdenoise.cli import config

    commands = [
        shlex.split(line, comments=True) for line in blocks(name, "sh").splitlines() if line.startswith("torchdenoise ")
    ]
    assert commands
    for _, command, *arguments in commands:
        jobs = config.sweep(arguments[1:]) if arguments[:1] == ["--multirun"] else [arguments]
        assert all(config.compose(command, job) for job in jobs)
