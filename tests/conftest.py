import os

import pytest

from torchdenoise.cli.main import main

if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers that each spin up a thread per core slow one another down many times over.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder. Returns what it printed, or with ``fails`` its one message."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert status == (2 if fails else 0), err
        if fails:
            errors = [line for line in err.splitlines() if not line.startswith("warning: ") and line.strip()]
            assert len(errors) == 1 and errors[0].startswith("error: "), err
            assert not list(tmp_path.rglob("*.partial*"))
            return errors[0]
        return out + err

    return run
