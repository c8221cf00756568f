"""The settings that ``run`` and ``pulses`` share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.campaign.given_times import with_times_in
from torchdenoise.campaign.learning import noise_like
from torchdenoise.campaign.recordings import align_recording
from torchdenoise.cli.inputs import Data, reading_options, simulated_targets, template_of
from torchdenoise.cli.settings import Config
from torchdenoise.errors import InputError
from torchdenoise.evaluation.energies import EnergyScale
from torchdenoise.evaluation.study import Study
from torchdenoise.io.opening import open_recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.streams import PulseOptions


def study_of(
    cfg: Config, data: Data, source: RecordingSource, model: Denoiser | None = None, targets: Sequence[str] = ()
) -> Study:
    """Return the settings for a source.

    Args:
        model: The filter that will clean the data, if there is one already.
        targets: All that the command works on, if the source has only one of them.
    """
    made, calibration, template = data.simulation, cfg["calibration"], cfg["template"]
    trigger, pulser, targets = cfg["trigger"], cfg["pulser"], targets or source.target_names
    check_pulser(cfg)
    pulses = PulseOptions(
        template=template_of(cfg, data, source.fs, source.target_names[0], source.event_length, targets[0]),
        rebuild=template["rebuild"],
        length=template["length"],
        threshold=cfg["trigger"]["threshold"],
        polarity=cfg["trigger"]["polarity"],
        times=None if trigger["channel"] else listed_times("trigger.times", trigger["times"]),
        rms_cut=cfg["noise"]["rms_cut"],
        sensor_cut=cfg["noise"]["sensor_cut"],
        pulser_times=listed_times("pulser.times", pulser["times"]),
        pulser_period=pulser["period"],
        shape_cut=cfg["shape"]["cut"],
    )
    pulses = with_times_in(source, pulses, trigger["channel"], trigger["level"], pulser["channel"])
    scale = EnergyScale(calibration["energies"], calibration["peaks"], calibration["unit"], curve=calibration["curve"])
    truth = made.lines if made and len(made.lines) == len(scale.lines) else ()
    return Study(
        holdout=cfg["holdout"],
        guard=cfg["guard"],
        memory=cfg["memory"],
        notch_frequency=cfg["notch"]["frequency"],
        notch_quality=cfg["notch"]["quality"],
        pulses=pulses,
        scale=replace(scale, truth=truth),
        floor=made and _ideal(made, source.target_names),
        noise=_noise_source(cfg, source, model, len(targets) == 1),
        latencies=cfg["latencies"],
        false_rate=cfg["trigger"]["false_rate"],
    )


def _ideal(made: Any, targets: list[str]) -> np.ndarray | None:
    own = simulated_targets(made)
    return np.stack([own[name].floor + own[name].pulses for name in targets]) if set(targets) <= set(own) else None


def check_pulser(cfg: Config) -> None:
    if len(given := [f"pulser.{key}" for key, value in cfg["pulser"].items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(given)} each say when the pulser fires. Set only one of them.")


def listed_times(setting: str, given: list[float] | str | None) -> np.ndarray | None:
    """Return the seconds in a list or in a file, on whichever clock they were given."""
    if given is None:
        return None
    try:
        if isinstance(given, list):
            return np.array(given, dtype=float)
        if given.endswith(".npy"):
            return np.load(given, allow_pickle=False).astype(float).ravel()
        column = np.genfromtxt(given, delimiter=",", usecols=[0], ndmin=1, encoding="utf-8-sig")
        if not np.isfinite(column).any():
            raise ValueError("it holds no numbers")
        return column[np.isfinite(column)]
    except (OSError, ValueError) as error:
        raise InputError(
            f"{setting}={given} cannot be read ({error}). Give seconds as a list, an NPY file or one per line."
        ) from error


def _noise_source(
    cfg: Config, source: RecordingSource, model: Denoiser | None, is_alone: bool
) -> RecordingSource | None:
    if not cfg["noise"]["path"]:
        return None
    options: Config = reading_options(cfg) | {"layout": "auto", "states": None}
    recording = open_recording(cfg["noise"]["path"], **options)
    noise = noise_like(source, recording, is_alone)
    if not (cfg["data"]["align"] and noise.input_names):
        return noise
    if model is None:
        raise InputError(
            "With data.align=true, run takes its noise from the data. Leave noise.path out, or use pulses."
        )
    names = noise.target_names, noise.input_names
    return RecordingSource(
        align_recording(noise.recording, *names, model=model, max_offset=cfg["data"]["max_offset"]), *names
    )
