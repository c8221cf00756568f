"""The settings that ``run`` and ``pulses`` share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.batch.recordings import align_recording
from torchdenoise.cli.inputs import Data, reading_options, simulated_targets, template_of
from torchdenoise.cli.settings import Config
from torchdenoise.errors import InputError
from torchdenoise.evaluation.energies import EnergyScale
from torchdenoise.evaluation.study import Study
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.opening import open_recording
from torchdenoise.io.recording import RecordingSource
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.pulses.events.given_times import Clock, on_clock
from torchdenoise.pulses.events.streams import PulseOptions
from torchdenoise.pulses.events.trigger import external_trigger


def study_of(cfg: Config, data: Data, source: RecordingSource, model: Denoiser | None = None) -> Study:
    """``model`` is the filter that will clean the data, if there is one already."""
    made, calibration, template = data.simulation, cfg["calibration"], cfg["template"]
    trigger, pulser = cfg["trigger"], cfg["pulser"]
    if len(given := [f"pulser.{key}" for key, value in pulser.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(given)} each say when the pulser fires. Set only one of them.")
    pulses = PulseOptions(
        template=template_of(cfg, data, source.fs, source.target_names[0], source.event_length),
        rebuild=template["rebuild"],
        length=template["length"],
        threshold=cfg["trigger"]["threshold"],
        polarity=cfg["trigger"]["polarity"],
        times=None if trigger["channel"] else _listed_times("trigger.times", trigger["times"]),
        rms_cut=cfg["noise"]["rms_cut"],
        sensor_cut=cfg["noise"]["sensor_cut"],
        pulser_times=_listed_times("pulser.times", pulser["times"]),
        pulser_period=pulser["period"],
        shape_cut=cfg["shape"]["cut"],
    )
    pulses = on_clock(pulses, _clock_of(source))
    if trigger["channel"]:
        pulses = replace(pulses, times=_edges_of(trigger["channel"], source, trigger["level"]))
    if pulser["channel"]:
        pulses = replace(pulses, pulser_times=_edges_of(pulser["channel"], source, None))
    truth = made.lines if made and len(made.lines) == len(calibration["energies"]) else ()
    return Study(
        holdout=cfg["holdout"],
        guard=cfg["guard"],
        memory=cfg["memory"],
        notch_frequency=cfg["notch"]["frequency"],
        notch_quality=cfg["notch"]["quality"],
        pulses=pulses,
        scale=EnergyScale(
            calibration["energies"], calibration["peaks"], calibration["unit"], truth, calibration["curve"]
        ),
        floor=made and _ideal(made, source.target_names),
        noise=_noise_source(cfg, source, model),
        latencies=cfg["latencies"],
        false_rate=cfg["trigger"]["false_rate"],
    )


def _ideal(made: Any, targets: list[str]) -> np.ndarray | None:
    own = simulated_targets(made)
    return np.stack([own[name].floor + own[name].pulses for name in targets]) if set(targets) <= set(own) else None


def _clock_of(source: RecordingSource) -> Clock:
    stated = [piece.event_times for piece in source.recording.pieces[source.grid] if piece.event_times is not None]
    has_all = bool(source.event_length) and sum(map(len, stated)) == len(source.segments)
    return Clock(
        source.fs, source.segments, source.event_length, source.start, np.concatenate(stated) if has_all else None
    )


def _edges_of(name: str, source: RecordingSource, level: float | None) -> np.ndarray:
    """Return the seconds from the first sample at which a channel leaves its resting level."""
    channel = RecordingSource(source.recording, source.target_names[:1], source.recording.resolve(name)[:1])
    values = by_rows((channel.length,), float, lambda start, stop: channel.read_inputs(start, stop)[0].numpy())
    return external_trigger(values, source.fs, level)


def _listed_times(setting: str, given: list[float] | str | None) -> np.ndarray | None:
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


def _noise_source(cfg: Config, source: RecordingSource, model: Denoiser | None) -> RecordingSource | None:
    if not cfg["noise"]["path"]:
        return None
    options: Config = reading_options(cfg) | {"layout": "auto"}
    recording = open_recording(cfg["noise"]["path"], **options)
    lone = len(recording.names) == 1 and len(source.target_names) == 1
    noise = RecordingSource(
        recording,
        recording.names if lone else recording.resolve(source.target_names),
        recording.resolve(source.input_names) if source.input_names else [],
    )
    if abs(noise.fs / source.fs - 1) > 1e-4:
        raise InputError(
            f"{recording.label} is at {noise.fs:g} Hz and the data at {source.fs:g} Hz. Use noise at the same rate."
        )
    if not (cfg["data"]["align"] and noise.input_names):
        return noise
    if model is None:
        raise InputError(
            "With data.align=true, run takes its noise from the data. Leave noise.path out, or use pulses."
        )
    names = noise.target_names, noise.input_names
    return RecordingSource(
        align_recording(recording, *names, model=model, max_offset=cfg["data"]["max_offset"]), *names
    )
