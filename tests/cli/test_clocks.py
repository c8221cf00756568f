"""Sensors on another digitiser, from the command line."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from scenes.recordings import write_hdf5
from scenes.two_clocks import FS, scene

import torchdenoise as td


def write(name, seed, offset, drift, seconds):
    target, aux, ideal, pulses = scene(seed, offset, drift, seconds, pulse_rate=0.02)
    arrays = {"det": target + pulses, "x": aux[0], "y": aux[1], "antenna": aux[2], "spectrum": np.ones(9, complex)}
    write_hdf5(name, arrays, sample_rate=f"{FS} Hz")
    return target + pulses, ideal


@pytest.mark.slow
def test_inspect_finds_the_clock_and_its_command_uses_it(cli):
    write("run.h5", 0, 12.5, 60e-6, 900)
    text = cli("inspect", "run.h5", "data.target=det")
    assert all(
        part in text for part in ["sample_rate=125.0 Hz", "is complex", "offset of 12.", "ppm", "data.align=true"]
    )
    cli(
        *shlex.split(next(line for line in text.splitlines() if line.startswith("torchdenoise run")))[1:],
        "methods=[linear-analytic]",
        "window=8",
        "out=results",
    )
    assert json.loads(Path("results/metrics.json").read_text())["figure_of_merit"] < 0.75


@pytest.mark.slow
def test_apply_and_pulses_align_a_new_run_to_the_filter(cli):
    first, (target, ideal) = write("a.h5", 1, -20.3, 40e-6, 900), write("b.h5", 2, 7.77, -90e-6, 600)
    cli("fit", "a.h5", "data.target=det", "data.align=true", "window=8", "out=f.npz")
    cli("apply", "b.h5", "filter=f.npz", "data.align=true", "out=clean.npz")
    best = td.fit(*first, FS, 8.0).denoise(target, ideal)
    assert (np.load("clean.npz")["det"] - best)[3000:-3000].std() < 0.25
    text = cli("pulses", "b.h5", "filter=f.npz", "data.align=true")
    assert float(text.split("drift of ")[1].split()[0]) == pytest.approx(-90, abs=0.2)
