"""From settings to the library's objects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.api import fit_options
from torchdenoise.campaign.groups import Groups
from torchdenoise.campaign.recordings import align_recording
from torchdenoise.cli.components import own_branch, training_components
from torchdenoise.cli.settings import Config
from torchdenoise.errors import InputError, listing, one_of
from torchdenoise.io.channel import Channel
from torchdenoise.io.opening import open_recording
from torchdenoise.io.problems import PathLike
from torchdenoise.io.recording import SIMULATION, Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.clocks.estimate import Clock
from torchdenoise.solvers.options import LOG_DIR, FitOptions

SIMULATED_TARGET, SIMULATED_TRIGGER = "det", "led_trigger"
CAMPAIGN = "campaign"


@dataclass(frozen=True)
class Data:
    """``simulation`` is there when the recording was made just now."""

    recording: Recording
    simulation: Any = None


def output(cfg: Config, default: str, folder: bool = False) -> Path:
    """In a sweep each job gets its number, unless ``out`` is named after what the sweep varies."""
    path = Path(cfg["out"] or default).expanduser()
    if "job" not in cfg or (cfg["out"] and cfg["launch"]["distinct"]):
        return path
    return path / str(cfg["job"]) if folder else path.with_name(f"{path.stem}-{cfg['job']}{path.suffix}")


def reading_options(cfg: Config) -> dict[str, Any]:
    return {
        key: value for key, value in cfg["data"].items() if key not in ("path", "target", "aux", "align", "max_offset")
    }


def simulated_targets(made: Any) -> dict[str, Any]:
    return {SIMULATED_TARGET: made, **made.others}


def open_data(cfg: Config) -> Data:
    if cfg["data"]["path"]:
        return Data(open_recording(cfg["data"]["path"], **reading_options(cfg)))
    if not cfg["scenario"]:
        raise InputError("No data were given. Name a file with data.path, or a simulation with experiment=.")
    if cfg["scenario"] == CAMPAIGN:
        raise InputError("A campaign is several files. Write them first: torchdenoise simulate experiment=campaign")
    from torchdenoise.simulation.scenarios import simulate

    made = simulate(cfg["scenario"], cfg["duration"], cfg["seed"])
    arrays = (
        {name: own.target for name, own in simulated_targets(made).items()}
        | made.aux
        | ({} if made.trigger is None else {SIMULATED_TRIGGER: made.trigger})
    )
    return Data(
        Recording((Channel(name, values, made.fs, unit="V") for name, values in arrays.items()), SIMULATION),
        made,
    )


def channel_names(recording: Recording, given: list[str] | None) -> list[str] | None:
    """``a,b`` is a list too, unless a channel has that name."""
    if given and len(given) == 1 and given[0] not in recording.pieces:
        return given[0].split(",")
    return given


def groups_of(cfg: Config, recording: Recording) -> Groups:
    return Groups.of(recording, cfg["combine"], cfg["companions"])


def detectors_of(cfg: Config, data: Data) -> list[str]:
    """Return the first channel of each detector."""
    names, groups = data.recording.names, groups_of(cfg, data.recording)
    given = channel_names(data.recording, cfg["data"]["target"]) or groups.firsts
    if not given and not data.simulation and len(names) > 1:
        raise InputError(
            f"Say which channel is the detector, as key=value: data.target=NAME. "
            f"{data.recording.label} has: {listing(names)}."
        )
    return groups.detectors(data.recording.resolve(given or names[:1]))


def targets_of(cfg: Config, data: Data, with_companions: bool = True) -> list[str]:
    """Return the detectors' first channels, and then their further ones."""
    detectors, groups = detectors_of(cfg, data), groups_of(cfg, data.recording)
    return detectors + (groups if with_companions else replace(groups, companions={})).beside(detectors)


def sensors_of(cfg: Config, data: Data) -> list[str] | None:
    """A detector's further channel is no sensor, nor is a trigger's or a pulser's: it would take the pulses out."""
    recording, given = data.recording, channel_names(data.recording, cfg["data"]["aux"])
    flags, groups = (
        [name for name in (cfg["trigger"]["channel"], cfg["pulser"]["channel"]) if name],
        groups_of(cfg, recording),
    )
    grouped = groups.firsts + groups.further
    if given is None and (flags or grouped):
        return recording.usual_sensors(targets_of(cfg, data), recording.resolve(flags) + grouped)
    if given and (both := [name for name in given if name in groups.further]):
        raise InputError(f"{both[0]!r} is a channel of a detector, so it is no sensor. Take it out of data.aux.")
    return [name for name in recording.resolve(given) if name not in groups.further] if given and grouped else given


def aligned(cfg: Config, data: Data, model: Denoiser | None = None) -> Data:
    """With the sensors on the target's clock, if ``data.align`` asks for that."""
    one_of("data.align", cfg["data"]["align"], [True, False])
    if not cfg["data"]["align"]:
        return data
    target, aux = (channel_names(data.recording, cfg["data"][key]) for key in ("target", "aux"))
    if model is None:
        target, aux = targets_of(cfg, data), sensors_of(cfg, data)
    recording = align_recording(data.recording, target, aux, model=model, max_offset=cfg["data"]["max_offset"])
    print_clocks(recording.clocks)
    return replace(data, recording=recording)


def print_clocks(clocks: dict[str, Clock]) -> None:
    for clock in dict.fromkeys(clock for clock in clocks.values() if clock.found):
        print(f"Against the target, {listing((n for n, own in clocks.items() if own == clock), 6)}: {clock}.")


def source_of(cfg: Config, data: Data, with_companions: bool = True) -> RecordingSource:
    source = data.recording.select(targets_of(cfg, data, with_companions), sensors_of(cfg, data))
    source.warn_of_gaps()
    return source


def fit_keywords(cfg: Config, template: Any) -> dict[str, Any]:
    model = cfg["model"] | {"branch": own_branch(cfg)}
    shared = {
        key: cfg[key]
        for key in ("regularize", "veto", "seed", "precision", "device", "neighbours", "latency", "transients")
    }
    return (
        {
            "model": model.pop("name") or "linear",
            "solver": cfg["solver"]["name"],
            "template": template,
            "trainer": cfg["trainer"] | training_components(cfg) | _own_folders(cfg),
        }
        | model
        | shared
    )


def _own_folders(cfg: Config) -> dict[str, str]:
    """Return the folders of a training. In a sweep each job gets its own, unless their names differ already."""
    folders = {key: cfg["trainer"][key] for key in ("log_dir", "checkpoint_dir")}
    folders["log_dir"] = folders["log_dir"] or (LOG_DIR if cfg["logger"] else None)
    numbered = [key for key in folders if "job" in cfg and key not in cfg["launch"]["distinct_folders"]]
    return {key: str(Path(own, str(cfg["job"]) if key in numbered else "")) for key, own in folders.items() if own}


def options_of(cfg: Config, template: Any) -> FitOptions:
    return fit_options(**fit_keywords(cfg, template))


def template_of(
    cfg: Config, data: Data, fs: float, target: str, event_length: int | None = None, first_target: str = ""
) -> np.ndarray | None:
    """Return the template for a target. In a file that has none of its name, the ``first_target``'s stands in."""
    from torchdenoise.pulses.template import PRETRIGGER, pulse_shape

    settings = cfg["template"]
    if settings["path"]:
        return _template_from_file(settings, fs, [target, first_target])
    if settings["rise"] is None and settings["decay"] is None:
        return data.simulation.template if data.simulation and settings["length"] is None else None
    if settings["rise"] is None or settings["decay"] is None:
        raise InputError("Give both template.rise and template.decay, in seconds.")
    usual = (
        event_length / fs
        if event_length
        else 12 * settings["decay"]
        if isinstance(settings["decay"], int | float)
        else 1
    )
    stated = data.recording.pieces[target][0].pretrigger
    pretrigger = stated / event_length if stated and event_length else PRETRIGGER
    return pulse_shape(fs, settings["length"] or usual, settings["rise"], settings["decay"], pretrigger)


def _template_from_file(settings: Config, fs: float, targets: list[str]) -> np.ndarray:
    from torchdenoise.pulses.template import average_pulse

    recording = open_recording(settings["path"])
    name = settings["channel"] or next((n for n in (*targets, "template") if n in recording.names), None)
    if name is None and len(recording.names) > 1:
        raise InputError(
            f"{settings['path']} holds {listing(recording.names)}. Choose the pulse with template.channel."
        )
    pieces = recording.pieces[recording.resolve(name or recording.names)[0]]
    if pieces[0].fs and abs(pieces[0].fs / fs - 1) > 1e-3:
        raise InputError(
            f"The template in {settings['path']} is at {pieces[0].fs:g} Hz and the data at {fs:g} Hz. Resample it."
        )
    data = pieces[0].data
    return (
        np.asarray(data[:], dtype=float) if data.ndim == 1 else average_pulse(data[: max(64, 2**23 // data.shape[1])])
    )


def input_files(cfg: Config, data: Data | None) -> list[PathLike]:
    """Everything that is read, which no output may replace."""
    named = [
        cfg["recipe"],
        cfg["template"]["path"],
        cfg["trigger"]["times"],
        cfg["pulser"]["times"],
        *(cfg["noise"]["path"] or ()),
        *(cfg["filter"] or ()),
    ]
    return [*(data.recording.paths if data else ()), *(path for path in named if isinstance(path, str))]


def the_filter(cfg: Config) -> str:
    if not cfg["filter"] or len(cfg["filter"]) > 1:
        raise InputError("Name one filter with filter=FILE. 'torchdenoise fit' makes one.")
    return str(cfg["filter"][0])
