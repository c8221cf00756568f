import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import torchdenoise as td


@pytest.fixture
def with_dropout():
    sensor, own = np.random.default_rng(0).standard_normal((2, 20_000))
    target = 2 * sensor + own
    sensor[15_000:15_300] = 0
    return target, sensor


def test_a_warning_has_its_code_channel_and_values_also_from_another_process(with_dropout):
    with pytest.warns(td.DataWarning) as said:
        td.fit(with_dropout[0], {"acc": with_dropout[1]}, 100.0, 1.0)
    values = {"dropouts": 1, "seconds": 3.0, "first": 150.0}
    for warning in (said[0].message, pickle.loads(pickle.dumps(said[0].message))):
        assert (warning.code, warning.channel, warning.values) == ("dropouts", "acc", values)


@pytest.mark.slow
def test_a_run_prints_a_short_answer_and_keeps_its_warnings_as_records(cli, with_dropout):
    np.savez("run.npz", fs=100.0, det=with_dropout[0], acc=with_dropout[1], det_units="V")
    lines = cli("run", "run.npz", "data.target=det", "window=1", "solver=analytic", "out=results").splitlines()
    assert len(lines) <= 25 and any(line.endswith("[dropouts]") for line in lines)
    assert " V to " in lines[0] and "torchdenoise apply" in "".join(lines)
    records = json.loads(Path("results/metrics.json").read_text())["warnings"]
    assert {"code": "dropouts", "channel": "acc"}.items() <= next(
        r for r in records if "seconds" in r["values"]
    ).items()


def test_a_warning_points_at_the_callers_line(with_dropout):
    with pytest.warns(td.DataWarning) as said:
        td.fit(*with_dropout, 100.0, 1.0)
    assert said[0].filename == __file__
