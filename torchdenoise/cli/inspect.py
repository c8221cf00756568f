"""``torchdenoise inspect``."""

import shlex
from datetime import UTC, datetime
from typing import Any

import numpy as np

from torchdenoise.cli import inputs, terminal
from torchdenoise.cli.settings import Config
from torchdenoise.cli.terminal import Finished
from torchdenoise.errors import InputError, Note, listing, warn
from torchdenoise.evaluation.inspection import (
    ChannelSummary,
    further_channels,
    rank_sensors,
    summarize,
    trial_framing,
    useful_neighbours,
)
from torchdenoise.io.options import changed_options
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.progress import tracked
from torchdenoise.quality.clocks.aligning import clocks_in, retimed
from torchdenoise.quality.clocks.check import needs_aligning
from torchdenoise.quality.clocks.estimate import MOST_OFFSET
from torchdenoise.quality.unfit_sensors import unfit_sensors

MOST_SENSORS, MOST_ROWS = 12, 40


def _row(channel: ChannelSummary) -> list[str]:
    length = f"{channel.samples:,}"
    if channel.event_length:
        length = f"{channel.samples // channel.event_length:,} events of {channel.event_length}"
    start = "" if channel.start is None else f"{channel.start:.12g} s"
    if channel.start is not None and 1e8 < channel.start < 1e10:
        start = datetime.fromtimestamp(channel.start, UTC).isoformat(" ", "milliseconds")[:-6]
    gaps = channel.gaps
    gap_text = f"{len(gaps)}: {sum(g[1] for g in gaps):.4g} s in all, first at {gaps[0][0]:.6g} s" if gaps else "none"
    return [
        channel.name,
        f"{channel.fs:.7g}",
        length,
        f"{channel.samples / channel.fs:.6g}",
        start,
        channel.unit,
        gap_text,
        ", ".join(channel.flaws),
    ]


def _list_text(names: list[str]) -> str:
    quoted = [f'"{name}"' if set(name) & set(",[]()") and '"' not in name else name for name in names]
    return f"[{','.join(quoted)}]"


def _setting(key: str, value: Any) -> str:
    if isinstance(value, list):
        value = value[0] if len(value) == 1 and not value[0].startswith("[") else _list_text(value)
    return shlex.quote(f"{key}={value}")


def _print_sources(recording: Recording) -> None:
    sharing: dict[tuple[str, str], list[str]] = {}
    for name, (piece, *_) in recording.pieces.items():
        if piece.rate_source:
            start = piece.start_source or "not stated, so taken from the others"
            sharing.setdefault((piece.rate_source, start), []).append(name)
    rows = [[listing(names, 3), *sources] for sources, names in sharing.items()][:MOST_ROWS]
    if rows:
        terminal.print_table("Where the clocks come from", ["Channels", "Rate", "Start"], rows)


def _print_skipped(recording: Recording) -> None:
    sharing: dict[str, list[str]] = {}
    for name, reason in recording.skipped.items():
        sharing.setdefault(reason, []).append(name)
    if sharing:
        rows = [[listing(names, MOST_ROWS), reason] for reason, names in sharing.items()]
        terminal.print_table("Skipped", ["Entries", "Each"], rows)


def _on_one_clock(cfg: Config, source: RecordingSource) -> tuple[RecordingSource, bool]:
    """Aligned if the sensors need it, or they would all rank as useless."""
    if source.event_length or not source.input_names:
        return source, False
    clocks = clocks_in(source, cfg["data"]["max_offset"])
    inputs.print_clocks(clocks)
    if not any(needs_aligning(clock, trial_framing(source).seconds / 4) for clock in clocks.values()):
        return source, False
    return RecordingSource(retimed(source, clocks), source.target_names, source.input_names), True


def main(cfg: Config) -> Finished:
    data = inputs.open_data(cfg)
    recording = data.recording
    if unknown := [name for name, pieces in recording.pieces.items() if not pieces[0].fs]:
        rows = [[name, " × ".join(map(str, pieces[0].data.shape))] for name, pieces in recording.pieces.items()]
        terminal.print_table(recording.label, ["Channel", "Samples"], rows)
        _print_skipped(recording)
        recording.check_usable(unknown[0])
    channels = [summarize(recording, name) for name in tracked(recording.names, "Channels")]
    header = ["Channel", "Rate [Hz]", "Samples", "Length [s]", "Start", "Unit", "Gaps", "Flaws"]
    terminal.print_table(recording.label, header, [_row(channel) for channel in channels])
    _print_sources(recording)
    _print_skipped(recording)
    if (examined := min(channel.examined for channel in channels)) < 1:
        print(f"Flaws were looked for in {examined:.1%} of the samples, spread over the whole length.")
    if not cfg["data"]["target"]:
        print("Add data.target=NAME to rank the sensors and get a command to run.")
        return Finished()
    recording.resolve(inputs.targets_of(cfg, data))
    try:
        _suggest(cfg, data, data.recording.select(inputs.targets_of(cfg, data, False), inputs.sensors_of(cfg, data)))
    except InputError as error:
        if cfg["data"]["aux"]:
            raise
        warn(Note("not-ranked", f"The sensors cannot be ranked. {error}"))
    return Finished()


def _without_unfit_sensors(cfg: Config, source: RecordingSource) -> RecordingSource:
    unfit = unfit_sensors(source, with_flags=cfg["transients"] != "noise")
    for name, reason in unfit.items():
        print(f"{name!r} is not proposed as a sensor. It {reason}.")
    sensors = [name for name in source.input_names if name not in unfit]
    return RecordingSource(source.recording, source.target_names, sensors) if unfit else source


def _given_groups(cfg: Config, source: RecordingSource) -> dict[str, list[list[str]]]:
    groups = inputs.groups_of(cfg, source.recording)
    settings = {"combine": groups.combined, "companions": groups.companions}
    return {key: [[first, *others] for first, others in own.items()] for key, own in settings.items()}


def _groups_text(groups: list[list[str]]) -> str:
    return f"[{','.join(map(_list_text, groups))}]"


def _without_further_channels(source: RecordingSource, groups: dict[str, list[list[str]]]) -> RecordingSource:
    """Move the sensors that show the first target's pulses into the ``groups``, and say what they would bring."""
    found = further_channels(source)
    for own in found:
        print(own.text)
        groups[own.setting].append([source.target_names[0], own.channel])
    sensors = [name for name in source.input_names if name not in [own.channel for own in found]]
    return RecordingSource(source.recording, source.target_names, sensors)


def _suggest(cfg: Config, data: inputs.Data, source: RecordingSource) -> None:
    source, is_aligned = _on_one_clock(cfg, _without_unfit_sensors(cfg, source))
    groups = _given_groups(cfg, source)
    source = _without_further_channels(source, groups)
    has_neighbours = len(source.target_names) > 1 and not groups["combine"]
    neighbours = useful_neighbours(source) if has_neighbours else {}
    if neighbours:
        rows = [[name, ", ".join(own)] for name, own in neighbours.items()][:MOST_ROWS]
        title = f"{len(neighbours)} of {len(source.target_names)} targets share noise with others, beyond the sensors"
        terminal.print_table(title, ["Target", "Neighbours"], rows)
    elif not source.input_names and not any(groups.values()):
        raise InputError("There is no channel beside the target. Add the sensors' files to data.path.")
    changed = {f"data.{key}": value for key, value in changed_options(inputs.reading_options(cfg)).items()}
    where = {"data.path": cfg["data"]["path"]} if cfg["data"]["path"] else {"experiment": cfg["scenario"]}
    settings = where | changed | {"data.target": source.target_names}
    template = inputs.template_of(cfg, data, source.fs, source.target_names[0], source.event_length)
    settings["data.aux"] = _ranked_sensors(source, template) if source.input_names else []
    settings |= {"data.align": "true"} if is_aligned else {}
    settings |= {"data.max_offset": cfg["data"]["max_offset"]} if cfg["data"]["max_offset"] != MOST_OFFSET else {}
    settings |= {"transients": cfg["transients"]} if cfg["transients"] != "auto" else {}
    settings |= {f"{key}.channel": cfg[key]["channel"] for key in ("trigger", "pulser") if cfg[key]["channel"]}
    settings |= {"neighbours": "auto"} if neighbours else {}
    settings |= {key: _groups_text(own) for key, own in groups.items() if own}
    is_cleaned = source.input_names or neighbours
    settings = settings if is_cleaned else {key: value for key, value in settings.items() if key != "data.aux"}
    print("To compare methods on held-out data:\n" if is_cleaned else "To measure the events:\n")
    print("torchdenoise", "run" if is_cleaned else "pulses", *(_setting(key, value) for key, value in settings.items()))


def _ranked_sensors(source: RecordingSource, template: np.ndarray | None) -> list[str]:
    ranks = rank_sensors(source, trial_framing(source), template)
    title, header = "coherence with", ["Sensor", "Power-weighted coherence", "Highest", "At [Hz]"]
    rows = [[rank.name, f"{rank.explained:.3f}", f"{rank.peak:.2f}", f"{rank.frequency:.4g}"] for rank in ranks]
    if ranks[0].gain is not None:
        title, header = "what each alone would gain in the resolution of", [*header, "Gain in resolution"]
        rows = [[*row, f"{rank.gain or 0:.1%}"] for row, rank in zip(rows, ranks, strict=True)]
    terminal.print_table(f"Sensors by {title} {source.target_names[0]}", header, rows)
    return [rank.name for rank in ranks if rank.peak > 0][:MOST_SENSORS] or [ranks[0].name]
