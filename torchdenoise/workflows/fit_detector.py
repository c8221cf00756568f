"""Fitting a whole detector: one file per channel, in groups that share the sensors' work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Unpack

from torchdenoise.api import fit_options
from torchdenoise.campaign.cluster import DaskClient, mapper_on
from torchdenoise.campaign.jobs import is_finished, job_key, run_jobs
from torchdenoise.campaign.outcomes import MAX_GROUP, Outcome, outcome_of, ranked, write_summary
from torchdenoise.campaign.recordings import check_has_sensors, describe_data, fit_channels
from torchdenoise.cleaning.diagnostics import sensor_gains
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.errors import InputError, whole_number
from torchdenoise.fitting.array import Member, common_window, fit_member, plan_array
from torchdenoise.fitting.selection import MAX_SAMPLES, MAX_TARGETS
from torchdenoise.fitting.stages import prepare, window_for
from torchdenoise.io.output import channel_files, check_output
from torchdenoise.io.problems import PathLike
from torchdenoise.io.recording import Names, Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.models.denoiser import Denoiser, load
from torchdenoise.report.overview import overview_page
from torchdenoise.solvers.options import FitKeywords, FitOptions
from torchdenoise.solvers.setup import targets_per_group
from torchdenoise.sources import evenly, pieces_of, sample_of
from torchdenoise.spectral.framing import Framing
from torchdenoise.storage.filter_file import save_filter
from torchdenoise.threads import Mapper


class _Job(NamedTuple):
    """``member`` is the channel's part in an array, if it is cleaned with its neighbours."""

    channel: str
    path: Path
    member: Member | None = None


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
    settings = fit_options(**options)
    folder = check_output(out, True, recording.paths, folder=True).absolute()
    whole_number("cluster.group_size", group_size, 1, 256)
    targets = recording.resolve(target)
    source = recording.select(targets[:1], aux, exclude=targets)
    check_has_sensors(source, settings)
    sensors = source.input_names
    # A channel that cannot be read is nobody's neighbour.
    neighbours = _readable(recording, targets) if settings.has_neighbours else []
    deciding = vars(settings) | {"device": None, "trainer": vars(settings.without_records.trainer)}
    shared_key = job_key(recording, sensors + neighbours, window, deciding)
    jobs = [_Job(*item) for item in channel_files(folder, targets, recording.names, ".npz").items()]
    if neighbours and (overwrite or not all(job.path.exists() for job in jobs)):
        members = plan_array(RecordingSource(recording, neighbours, sensors), source.fs, settings, mapper_on(client))
        window = common_window(members, source.fs, window, settings)
        planned = dict(zip(neighbours, members, strict=True))
        jobs = [job._replace(member=planned.get(job.channel)) for job in jobs]
    elif not neighbours and window == "auto":
        window = _common_window(source, targets, settings)
    size = 1 if neighbours else min(group_size, _most_in_a_group(source, window, settings))
    groups = [jobs[first : first + size] for first in range(0, len(jobs), size)]
    work = _Fit(recording, sensors, window, settings, shared_key, overwrite)
    outcomes = ranked(run_jobs(work, groups, len(jobs), client))
    by_name = {outcome.channel: outcome for outcome in outcomes}
    page = partial(overview_page, [by_name[name] for name in targets], sensors, recording.is_simulated)
    write_summary(outcomes, folder, overwrite, recording.paths, page)
    return outcomes


def _most_in_a_group(source: RecordingSource, window: float | str, options: FitOptions) -> int:
    features = len(source.input_names) + len(options.products(len(source.input_names)))
    most = targets_per_group(features, Framing.from_seconds(window, source.fs).length)
    # Learned features belong to one detector's own modes, and stretches of noise to its own veto.
    return 1 if options.learns_features or options.resolved_solver == "minibatch" else most


def _common_window(source: RecordingSource, targets: list[str], options: FitOptions) -> float:
    """Choose the window on a few targets, spread over the names."""
    if source.event_length and options.latency is None:
        return source.event_length / source.fs
    readable = _readable(source.recording, evenly(sorted(targets), 2 * MAX_TARGETS))
    few = RecordingSource(source.recording, evenly(readable, MAX_TARGETS), source.input_names)
    return window_for(prepare(sample_of(few, MAX_SAMPLES), few.fs, "auto", options), options)


def _readable(recording: Recording, names: list[str]) -> list[str]:
    """Return the channels that can be read on the time axis of the first such. The others fail in their own jobs."""
    readable: list[str] = []
    errors = []
    for name in names:
        try:
            source = RecordingSource(recording, [name], [], readable[0] if readable else None)
            for span in pieces_of(source.segments, 2**20):
                source.read_targets(*span)
            readable.append(name)
        except InputError as error:
            errors.append(error)
    if not readable:
        raise errors[0]
    return readable


@dataclass(frozen=True)
class _Fit:
    """The work on a group of channels. ``shared_key`` stands for the sensors' samples and the settings."""

    recording: Recording
    sensors: list[str]
    window: float | str
    options: FitOptions
    shared_key: str
    overwrite: bool

    def __call__(self, group: list[_Job], mapper: Mapper) -> list[Outcome]:
        keys = {job.channel: job_key(self.recording, [job.channel], self.shared_key) for job in group}
        todo = [
            job
            for job in group
            if not is_finished(job.path, keys[job.channel], self._key_in, self.overwrite, self.recording)
        ]
        fitted = dict(zip((job.channel for job in todo), self._fit(todo, mapper) if todo else [], strict=True))
        outcomes = []
        for channel, path, _ in group:
            model = fitted[channel] if channel in fitted else load(path, self.options.branch)
            if channel in fitted:
                model.info["request"] = keys[channel]
                save_filter(model, path, self.overwrite)
            outcome = outcome_of(model, "done" if channel in fitted else "skipped", path, keys[channel])
            outcomes.append(replace(outcome, expected=sensor_gains(model) if model.diagnostics_current else None))
        return outcomes

    def _key_in(self, path: Path) -> str | None:
        return load(path, self.options.branch).info.get("request")

    def _fit(self, jobs: list[_Job], mapper: Mapper) -> list[Denoiser]:
        if not self.options.has_neighbours:
            source = RecordingSource(self.recording, [job.channel for job in jobs], self.sensors)
            together = fit_channels(source, self.window, self.options.within(jobs[0].path.stem), mapper)
            return [gather_targets([(together, row)]) for row in range(len(jobs))]
        if (member := jobs[0].member) is None:
            raise InputError("It cannot be read on the time axis of the other targets. Fit it on its own.")
        source = RecordingSource(self.recording, member.view.target_names, member.view.input_names)
        model = fit_member(source.fs, float(self.window), self.options, member)
        describe_data(model, source)
        return [model]
