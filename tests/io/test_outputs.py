"""Outputs beside other jobs, after a kill, and on a disk that ignores case."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scenes.recordings import channels, write_hdf5

import torchdenoise as td
from torchdenoise.io import scratch
from torchdenoise.io.output import check_output, folder_written_aside, written_aside


@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_jobs_with_one_output_the_second_fails_and_keeps_its_result(tmp_path, monkeypatch, has_links):
    def refuse(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(td.InputError, match="Another job wrote"), written_aside(tmp_path / "out.txt") as slow:
        slow.write_text("slow")
        with written_aside(tmp_path / "out.txt") as quick:
            quick.write_text("quick")
    assert (tmp_path / "out.txt").read_text() == "quick"
    assert [path.read_text() for path in tmp_path.glob("second-job-*/out.txt")] == ["slow"]


def test_two_jobs_with_one_folder_do_not_mix_their_files(tmp_path):
    with pytest.raises(td.InputError, match="Another job wrote"), folder_written_aside(tmp_path, False) as slow:
        for name in "ab":
            (slow / name).write_text("slow")
        with folder_written_aside(tmp_path, False) as quick:
            (quick / "b").write_text("quick")
    assert not (tmp_path / "a").exists() and (tmp_path / "b").read_text() == "quick"
    assert len(list(tmp_path.glob("second-job-*/[ab]"))) == 2


def test_an_output_that_appears_during_the_work_does_not_cost_the_result(tmp_path):
    for name in ("out.txt", "folder/a"):
        check_output(tmp_path / name, False)
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("quick")
    with pytest.raises(td.InputError, match="Another job wrote"), written_aside(tmp_path / "out.txt") as slow:
        slow.write_text("slow")
    with pytest.raises(td.InputError, match="Another job"), folder_written_aside(tmp_path / "folder", False) as slow:
        (slow / "a").write_text("slow")
    assert [path.read_text() for path in tmp_path.rglob("second-job-*/*")] == ["slow", "slow"]
    assert (tmp_path / "out.txt").read_text() == (tmp_path / "folder/a").read_text() == "quick"


KILLED = """
import os, sys
from torchdenoise.io.output import written_aside
from torchdenoise.io.scratch import Scratch
spools = [Scratch() for _ in range(int(sys.argv[1]))]
with written_aside("out.txt") as aside:
    aside.write_text("half")
    os._exit(1)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="only there can a process be asked whether it lives")
def test_a_killed_job_leaves_no_spool_and_the_next_job_clears_the_rest(tmp_path):
    def killed_with(count):
        settings = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path / "spools")}}
        subprocess.run([sys.executable, "-c", KILLED, str(count)], check=False, **settings)
        return len(list((tmp_path / "spools").iterdir())), len(list(tmp_path.glob(".*.partial")))

    (tmp_path / "spools").mkdir()
    assert killed_with(scratch.MOST_UNNAMED + 3) == (3, 1)
    assert killed_with(5) == (0, 1)


def test_spools_beyond_those_that_stay_open_hold_their_samples():
    spools = [scratch.Scratch() for _ in range(scratch.MOST_UNNAMED + 2)]
    for number, spool in enumerate(spools):
        spool.append(np.full(3, number))
        spool.append(np.arange(3))
    assert all(spool.array(int, (2, 3))[:, 2].tolist() == [number, 2] for number, spool in enumerate(spools))


@pytest.mark.slow
def test_channels_that_differ_only_in_case_get_files_that_differ_in_more(tmp_path):
    arrays = channels()
    arrays |= {"A": arrays["det"], "a": -arrays["det"]}
    recording = td.open_recording(write_hdf5(tmp_path / "f.h5", arrays, fs=100.0))
    td.fit_detector(recording, ["A", "a", "det"], "acc*", tmp_path / "filters", 2.0)
    td.apply_detector(tmp_path / "filters", recording, tmp_path / "clean")
    assert {path.name.lower() for path in tmp_path.glob("filters/*.npz")} == {"%41.npz", "a.npz", "det.npz"}
    cleaned = td.open_recording(str(tmp_path / "clean/*.h5"))
    np.testing.assert_allclose(cleaned.read("A"), -cleaned.read("a"), atol=1e-6)
