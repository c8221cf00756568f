"""Fitting and cleaning a whole detector: one file per channel, in groups that share the sensors' work.

A finished file is never redone, and a channel that fails takes no other with it.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from torchdenoise.api import fit_options
from torchdenoise.batch.cluster import DaskClient, mapper_on, run_groups
from torchdenoise.batch.recordings import (
    check_has_sensors,
    cleaned_layout,
    describe_data,
    fit_channels,
    note_flags,
    source_for,
)
from torchdenoise.errors import InputError, whole_number
from torchdenoise.estimation.options import FitKeywords, FitOptions, checked_device
from torchdenoise.estimation.setup import targets_per_group
from torchdenoise.fitting.array import Member, common_window, fit_member, fit_with, plan_array
from torchdenoise.fitting.window_choice import MAX_SAMPLES
from torchdenoise.io.recording import Names, Recording, RecordingSource
from torchdenoise.io.safely import PathLike, check_output, reading, written_aside
from torchdenoise.io.writers import file_name, hdf5_writer, stored_record, write_table
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets, sensor_key
from torchdenoise.progress import announce
from torchdenoise.sources import pieces_of, split
from torchdenoise.spectral.framing import Framing
from torchdenoise.storage.filter_file import fingerprint, load
from torchdenoise.streaming.chunks import cleaned_chunks
from torchdenoise.threads import Mapper

MAX_GROUP = 32
SUMMARY = "summary.csv"


@dataclass(frozen=True)
class Outcome:
    """``status`` is done, skipped or failed. ``rms_ratio`` is cleaned over raw, as expected on held-out data."""

    channel: str
    status: str
    rms_ratio: float | None = None
    file: str = ""
    message: str = ""

    @property
    def gain_db(self) -> float | None:
        return None if self.rms_ratio is None else float(-20 * np.log10(self.rms_ratio)) + 0.0


def _outcome(model: Denoiser, status: str, path: Path) -> Outcome:
    raw, residual = (float(power[0, 2:].sum()) for power in (model.statistics.raw, model.statistics.residual))
    ratio = ((residual / raw) ** 0.5 if raw else 1.0) if model.diagnostics_current else None
    return Outcome(model.target_names[0], status, ratio, path.name, " ".join(model.info.get("warnings", [])))


def _isolating(task: Callable[[list[Any], Mapper], list[Outcome]], group: list[Any], mapper: Mapper) -> list[Outcome]:
    """Halve a failing group until the channel at fault stands alone. Each item starts with its channel."""
    try:
        return task(group, mapper)
    except Exception as error:
        if len(group) == 1:
            return [
                Outcome(
                    group[0][0],
                    "failed",
                    message=str(error) if isinstance(error, InputError) else repr(error),
                )
            ]
    return _isolating(task, group[: len(group) // 2], mapper) + _isolating(task, group[len(group) // 2 :], mapper)


def _run(
    task: Callable[..., list[Outcome]], groups: list[list[Any]], out: Path, client: DaskClient | None
) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for group, result in run_groups(partial(_isolating, task), groups, client):
        lost = isinstance(result, Exception)
        outcomes += (
            [Outcome(item[0], "failed", message="Its workers kept dying.") for item in group] if lost else result
        )
        announce("Channels", len(outcomes), sum(map(len, groups)))
    outcomes.sort(key=lambda outcome: (outcome.rms_ratio is None, outcome.rms_ratio, outcome.channel))
    with written_aside(out / SUMMARY, overwrite=True) as aside:
        rows = ([o.channel, o.status, o.gain_db, o.rms_ratio, o.file, o.message] for o in outcomes)
        write_table(aside, ["channel", "status", "gain_db", "rms_ratio", "file", "message"], rows)
    return outcomes


def _stale(path: Path) -> InputError:
    return InputError(f"{path} was made from other data or settings. Choose another output, or use overwrite=true.")


def _data_key(recording: Recording) -> list[Any]:
    return [[path.name, path.stat().st_size] for path in recording.paths]


def fit_detector(
    recording: Recording,
    target: Names,
    aux: Names | None,
    out: PathLike,
    window: float | str = "auto",
    *,
    overwrite: bool = False,
    client: DaskClient | None = None,
    group_size: int = MAX_GROUP,
    **options: Unpack[FitKeywords],
) -> list[Outcome]:
    """Fit each target into ``out/<channel>.npz`` and rank them, best first, also in ``out/summary.csv``."""
    settings, folder = (
        fit_options(**options).without_files,
        check_output(out, True, recording.paths, folder=True).absolute(),
    )
    whole_number("cluster.group_size", group_size, 1, 256)
    targets = recording.resolve(target)
    source = recording.select(targets[:1], aux, exclude=targets)
    check_has_sensors(source, settings)
    stated = asdict(replace(settings, device=None))
    # Without neighbours, a request reads as it did in the files of the first release.
    del stated["neighbours"]
    described = [_data_key(recording), source.input_names, window, stated]
    if settings.has_neighbours:
        described += [repr(settings.neighbours), targets]
    request = hashlib.sha256(
        json.dumps(described, default=lambda value: np.asarray(value).tolist()).encode()
    ).hexdigest()
    items = [(name, folder / f"{file_name(name)}.npz") for name in targets]
    if settings.has_neighbours:
        return _fit_array(recording, source.input_names, window, settings, request, overwrite, items, client)
    if source.event_length and window == "auto":
        window = source.event_length / source.fs
    elif window == "auto":
        window = _common_window(recording, targets, source.input_names, settings)
    length = Framing.from_seconds(window, source.fs).length
    features = len(source.input_names) + len(settings.products(len(source.input_names)))
    # Learned products belong to one detector's own modes.
    size = 1 if settings.model == "mixing" else min(group_size, targets_per_group(features, length))
    task = partial(_fit_group, recording, source.input_names, window, settings, request, overwrite)
    return _run(task, [items[first : first + size] for first in range(0, len(items), size)], folder, client)


def _common_window(recording: Recording, targets: list[str], sensors: list[str], options: FitOptions) -> float:
    for name in targets[:8]:
        try:
            source = RecordingSource(recording, [name], sensors)
            return fit_with(split(source, MAX_SAMPLES)[0], source.fs, "auto", options.closed_form).window
        except InputError as error:
            failure = error
    raise failure


def _fit_array(
    recording: Recording,
    sensors: list[str],
    window: float | str,
    options: FitOptions,
    request: str,
    overwrite: bool,
    items: list[tuple[str, Path]],
    client: DaskClient | None,
) -> list[Outcome]:
    """A channel that cannot be read is nobody's neighbour."""
    members: dict[str, Member | InputError] = {}
    if overwrite or not all(path.exists() for _, path in items):
        members |= {name: error for name, _ in items if (error := _unreadable(recording, items[0][0], name))}
        source = RecordingSource(recording, [name for name, _ in items if name not in members], sensors)
        planned = plan_array(source, options, mapper_on(client))
        window = common_window(planned, source.fs, window, options)
        members |= dict(zip(source.target_names, planned, strict=True))
    task = partial(_fit_members, recording, window, options, request, overwrite)
    return _run(task, [[(name, path, members.get(name))] for name, path in items], items[0][1].parent, client)


def _unreadable(recording: Recording, first: str, name: str) -> InputError | None:
    try:
        source = RecordingSource(recording, [first, name], []).select([1])
        for span in pieces_of(source.segments, 2**20):
            source.read_targets(*span)
    except InputError as error:
        return error
    return None


def _fit_members(
    recording: Recording,
    window: Any,
    options: FitOptions,
    request: str,
    overwrite: bool,
    group: list[tuple[str, Path, Member | InputError]],
    _: Mapper,
) -> list[Outcome]:
    ((_name, path, member),) = group
    if finished := _finished(path, recording, request, overwrite):
        return [finished]
    if isinstance(member, InputError):
        raise member
    source = RecordingSource(recording, member.view.target_names, member.view.input_names)
    model = fit_member(source.fs, window, options, member)
    describe_data(model, source)
    model.info["request"] = request
    model.save(path)
    return [_outcome(model, "done", path)]


def _finished(path: Path, recording: Recording, request: str, overwrite: bool) -> Outcome | None:
    if not check_output(path, True, recording.paths).exists() or overwrite:
        return None
    if (model := load(path)).info.get("request") != request:
        raise _stale(path)
    return _outcome(model, "skipped", path)


def _fit_group(
    recording: Recording,
    sensors: list[str],
    window: float | str,
    options: FitOptions,
    request: str,
    overwrite: bool,
    group: list[tuple[str, Path]],
    mapper: Mapper,
) -> list[Outcome]:
    outcomes, todo = [], []
    for name, path in group:
        if finished := _finished(path, recording, request, overwrite):
            outcomes.append(finished)
        else:
            todo.append((name, path))
    if todo:
        together = fit_channels(
            RecordingSource(recording, [name for name, _ in todo], sensors), window, options, mapper
        )
        together.info["request"] = request
        for row, (_, path) in enumerate(todo):
            model = gather_targets([(together, row)])
            model.save(path)
            outcomes.append(_outcome(model, "done", path))
    return outcomes


def apply_detector(
    filters: Sequence[PathLike] | PathLike,
    recording: Recording,
    out: PathLike,
    *,
    guard: bool = True,
    memory: float | None = None,
    overwrite: bool = False,
    client: DaskClient | None = None,
    group_size: int = MAX_GROUP,
    device: str = "cpu",
) -> list[Outcome]:
    """Clean each target of the filters, or of a folder of them, into ``out/<channel>.h5``."""
    folder = check_output(out, True, recording.paths, folder=True).absolute()
    whole_number("cluster.group_size", group_size, 1, 256)
    paths = [Path(path) for path in filters] if isinstance(filters, list | tuple) else [Path(filters)]  # type: ignore[arg-type]
    paths = [file for path in paths for file in (sorted(path.glob("[!.]*.npz")) if path.is_dir() else [path])]
    if not paths:
        raise InputError(f"{filters} holds no filter. Make them with: torchdenoise fit ... out={filters}")
    items = [(name, path.absolute(), row) for path in paths for row, name in enumerate(_target_names(path))]
    if len({item[0] for item in items}) < len(items):
        raise InputError("Two of the filters are for the same channel. Give one filter for each.")
    task = partial(_apply_group, recording, folder, guard, memory, overwrite, device)
    return _run(
        task,
        [items[first : first + group_size] for first in range(0, len(items), group_size)],
        folder,
        client,
    )


def _target_names(path: Path) -> list[str]:
    try:
        with reading(path, "a filter"), np.load(path, allow_pickle=False) as file:
            return list(file["target_names"].tolist())
    except InputError:
        # Its own task will report the cause.
        return [path.stem]


def _apply_group(
    recording: Recording,
    folder: Path,
    guard: bool,
    memory: float | None,
    overwrite: bool,
    device: str,
    group: list[tuple[str, Path, int]],
    mapper: Mapper,
) -> list[Outcome]:
    loaded = {path: load(path) for path in dict.fromkeys(path for _, path, _ in group)}
    outcomes: list[Outcome] = []
    sharing: dict[Any, list[tuple[Denoiser, Path]]] = {}
    for name, path, row in group:
        model, output = gather_targets([(loaded[path], row)]), folder / f"{file_name(name)}.h5"
        model.loaded_from = path
        if overwrite or not check_output(output, True, recording.paths).exists():
            source = source_for(model, recording)
            sharing.setdefault((sensor_key(model), source.start, *source.segments), []).append((model, output))
            continue
        record = stored_record(output)
        made_with = [
            record.get("filter", {}).get("sha256"),
            record.get("data"),
            record.get("guard"),
            record.get("memory"),
        ]
        if made_with != [fingerprint(model), _data_key(recording), guard, memory]:
            raise _stale(output)
        outcomes.append(_outcome(model, "skipped", output))
    for members in sharing.values():
        together = gather_targets([(model, 0) for model, _ in members]).to(checked_device(device))
        layouts = [cleaned_layout(model, source_for(model, recording), guard, memory) for model, _ in members]
        with ExitStack() as stack, torch.no_grad():
            writers = []
            for layout, (_, output) in zip(layouts, members, strict=True):
                layout.record["data"] = _data_key(recording)
                aside = stack.enter_context(written_aside(output, True, recording.paths))
                writers.append(stack.enter_context(hdf5_writer(aside, layout)))
            for start, values, flags in cleaned_chunks(
                together, source_for(together, recording), guard, memory, mapper
            ):
                for row, (layout, write) in enumerate(zip(layouts, writers, strict=True)):
                    note_flags(layout, start, flags[row : row + 1])
                    write(start, values[row : row + 1])
        outcomes += [_outcome(model, "done", output) for model, output in members]
    return outcomes
