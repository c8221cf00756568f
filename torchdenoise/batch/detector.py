"""Fitting a whole detector: one file per channel, in groups that share the sensors' work."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from torchdenoise.api import fit_options
from torchdenoise.batch.cluster import DaskClient, mapper_on
from torchdenoise.batch.outcomes import MAX_GROUP, Outcome, data_key, outcome_of, run_channels, stale
from torchdenoise.batch.recordings import (
    check_has_sensors,
    describe_data,
    fit_channels,
)
from torchdenoise.components import Component, fingerprint
from torchdenoise.errors import InputError, whole_number
from torchdenoise.io.recording import Names, Recording, RecordingSource
from torchdenoise.io.safely import PathLike, check_output, written_aside
from torchdenoise.io.writers import channel_files
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.diagnostics import sensor_gains
from torchdenoise.nn.targets import gather_targets
from torchdenoise.pipeline.array import Member, common_window, fit_member, plan_array
from torchdenoise.pipeline.stages import prepare, window_for
from torchdenoise.pipeline.window_choice import MAX_SAMPLES, MAX_TARGETS
from torchdenoise.solvers.options import FitKeywords, FitOptions
from torchdenoise.solvers.setup import targets_per_group
from torchdenoise.sources import evenly, pieces_of, sample_of
from torchdenoise.spectral.framing import Framing
from torchdenoise.storage.filter_file import load
from torchdenoise.threads import Mapper

OVERVIEW = "overview.html"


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
    """Fit each target into ``out/<channel>.npz`` and rank them, best first, also in ``out/summary.csv``.

    ``out/overview.html`` shows the gains, the failures and what helps where.
    """
    settings, folder = (
        fit_options(**options),
        check_output(out, True, recording.paths, folder=True).absolute(),
    )
    whole_number("cluster.group_size", group_size, 1, 256)
    targets = recording.resolve(target)
    source = recording.select(targets[:1], aux, exclude=targets)
    check_has_sensors(source, settings)
    described = [data_key(recording), source.input_names, window, _deciding(settings)]
    if settings.has_neighbours:
        described += [repr(settings.neighbours), targets]
    request = hashlib.sha256(json.dumps(described, default=_plain).encode()).hexdigest()
    items = list(channel_files(folder, targets, recording.names, ".npz").items())
    if settings.has_neighbours:
        outcomes = _fit_array(recording, source.input_names, window, settings, request, overwrite, items, client)
    else:
        outcomes = _fit_groups(source, window, settings, request, overwrite, items, client, group_size)
    _write_overview(outcomes, targets, source, folder)
    return outcomes


def _deciding(settings: FitOptions) -> dict[str, Any]:
    """Return the settings that decide the filters."""
    return vars(settings) | {"device": None, "trainer": vars(settings.without_records.trainer)}


def _plain(value: Any) -> Any:
    """Return an array or a plugged-in object in a form that JSON can hold, and that is the same in every process."""
    if not callable(value):
        return np.asarray(value).tolist()
    return fingerprint(value)


def _write_overview(outcomes: list[Outcome], targets: list[str], source: RecordingSource, folder: Path) -> None:
    from torchdenoise.report.overview import overview_page

    by_name = {outcome.channel: outcome for outcome in outcomes}
    page = overview_page([by_name[name] for name in targets], source.input_names, source.recording.is_simulated)
    with written_aside(folder / OVERVIEW, True, source.recording.paths) as aside:
        aside.write_text(page, encoding="utf-8")


def _outcome(model: Denoiser, status: str, path: Path) -> Outcome:
    expected = sensor_gains(model) if model.diagnostics_current else None
    return replace(outcome_of(model, status, path), expected=expected)


def _fit_groups(
    source: RecordingSource,
    window: float | str,
    settings: FitOptions,
    request: str,
    overwrite: bool,
    items: list[tuple[str, Path]],
    client: DaskClient | None,
    group_size: int,
) -> list[Outcome]:
    recording, targets, folder = source.recording, [name for name, _ in items], items[0][1].parent
    if source.event_length and window == "auto" and settings.latency is None:
        window = source.event_length / source.fs
    elif window == "auto":
        window = _common_window(recording, targets, source.input_names, settings)
    length = Framing.from_seconds(window, source.fs).length
    features = len(source.input_names) + len(settings.products(len(source.input_names)))
    # Learned features belong to one detector's own modes, and stretches of noise to its own veto.
    size = (
        1
        if settings.learns_features or settings.resolved_solver == "minibatch"
        else min(group_size, targets_per_group(features, length))
    )
    task = partial(_fit_group, recording, source.input_names, window, settings, request, overwrite)
    return run_channels(task, [items[first : first + size] for first in range(0, len(items), size)], folder, client)


def _common_window(recording: Recording, targets: list[str], sensors: list[str], options: FitOptions) -> float:
    """Choose the window on a few targets, spread over the names. Each fit reports its own read errors."""
    spread = evenly(sorted(targets), 2 * MAX_TARGETS)
    errors = _unreadable(recording, spread)
    readable = [name for name in spread if name not in errors]
    if not readable:
        raise errors[spread[0]]
    source = RecordingSource(recording, evenly(readable, MAX_TARGETS), sensors)
    return window_for(prepare(sample_of(source, MAX_SAMPLES), source.fs, "auto", options), options)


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
        members |= _unreadable(recording, [name for name, _ in items])
        if len(members) == len(items):
            raise next(error for error in members.values() if isinstance(error, InputError))
        source = RecordingSource(recording, [name for name, _ in items if name not in members], sensors)
        planned = plan_array(source, source.fs, options, mapper_on(client))
        window = common_window(planned, source.fs, window, options)
        members |= dict(zip(source.target_names, planned, strict=True))
    task = partial(_fit_members, recording, window, options, request, overwrite)
    return run_channels(task, [[(name, path, members.get(name))] for name, path in items], items[0][1].parent, client)


def _unreadable(recording: Recording, names: list[str]) -> dict[str, InputError]:
    """Each is read on the time axis of the first that can be."""
    errors, axis = {}, list[str]()
    for name in names:
        try:
            source = RecordingSource(recording, [*axis, name], []).select([len(axis)])
            for span in pieces_of(source.segments, 2**20):
                source.read_targets(*span)
            axis = axis or [name]
        except InputError as error:
            errors[name] = error
    return errors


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
    if finished := _finished(path, recording, request, overwrite, options.branch):
        return [finished]
    if isinstance(member, InputError):
        raise member
    source = RecordingSource(recording, member.view.target_names, member.view.input_names)
    model = fit_member(source.fs, window, options, member)
    describe_data(model, source)
    model.info["request"] = request
    model.save(path, overwrite)
    return [_outcome(model, "done", path)]


def _finished(
    path: Path, recording: Recording, request: str, overwrite: bool, branch: Component | None
) -> Outcome | None:
    if not check_output(path, True, recording.paths).exists() or overwrite:
        return None
    if (model := load(path, branch)).info.get("request") != request:
        raise stale(path)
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
        if finished := _finished(path, recording, request, overwrite, options.branch):
            outcomes.append(finished)
        else:
            todo.append((name, path))
    if todo:
        together = fit_channels(
            RecordingSource(recording, [name for name, _ in todo], sensors),
            window,
            options.within(todo[0][1].stem),
            mapper,
        )
        together.info["request"] = request
        for row, (_, path) in enumerate(todo):
            model = gather_targets([(together, row)])
            model.save(path, overwrite)
            outcomes.append(_outcome(model, "done", path))
    return outcomes
