"""Many runs through a recipe. Finished channels are kept on disk, and one that fails takes no other along."""

from __future__ import annotations

import fnmatch
import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.campaign.channel_events import ChannelEvents, Columns, Summary
from torchdenoise.campaign.channel_run import Request, measured_run, process_channel
from torchdenoise.campaign.cluster import DaskClient
from torchdenoise.campaign.events import Events, campaign_summary, run_table, stacked
from torchdenoise.campaign.jobs import Failure, job_key, run_jobs
from torchdenoise.campaign.recipe import ChannelRecipe, Recipe, Settings
from torchdenoise.campaign.runs import (
    FilesBeside,
    describe_files,
    grouped,
    open_like_calibration,
    overlapped,
    runs_among,
    without_what_is_in,
)
from torchdenoise.drawing.events import checked_event, event_chart
from torchdenoise.drawing.traces import Spec
from torchdenoise.errors import InputError, Note, listing, recorded_warnings, reworded, suggestion, warn
from torchdenoise.io.formats import expand
from torchdenoise.io.joining import shifts_to_one_clock
from torchdenoise.io.opening import last_change
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.io.recording import Names, Recording
from torchdenoise.io.scratch import temporary_prefix
from torchdenoise.pulses.recipes.processing import Processed
from torchdenoise.threads import Mapper
from torchdenoise.version import __version__

MISSING = "It is missing from the data."


@dataclass(frozen=True)
class Part:
    """One ``channel`` in one ``file``.

    Attributes:
        data: The recording, or that file with those that bring its sensors.
        earlier: A file that reaches into its time, and so may hold some of the same samples.
        shift: The seconds that put its times on the clock that the run's files share.
    """

    file: str
    channel: str
    data: tuple[Path, ...] | Recording
    earlier: Path | None = None
    shift: float = 0.0


@dataclass(frozen=True)
class _Process:
    """The work on one part. Its events are kept in the ``folder``, under the job's key."""

    settings: Settings
    request: Request
    reading: Mapping[str, Any]
    folder: Path
    workers_folder: Path

    def __call__(self, group: list[tuple[Part, ChannelRecipe]], _: Mapper) -> list[tuple[Path, bool] | None]:
        """Return where the events are and whether they were there already, or None if the part only repeats."""
        ((part, recipe),) = group
        if (recording := self.recording_of(part)) is None:
            return [None]
        names = [
            name
            for name in (part.channel, *needed_beside(recipe, self.settings, self.request))
            if recording.called(name)
        ]
        settings = vars(self.settings) | {"coincidence_window": None}
        key = job_key(
            recording, recording.resolve(names), __version__, settings, vars(self.request), recipe.fingerprint
        )
        path = self.folder / f"{key[:32]}.npz"
        if not (is_done := _is_whole(path)):
            process_channel(recording, recipe, self.settings, self.request).save(path)
        return [(path, is_done)]

    def recording_of(self, part: Part) -> Recording | None:
        recording = part.data if isinstance(part.data, Recording) else self._opened(part.data)
        return without_what_is_in(self._opened((part.earlier,)), recording, part.channel) if part.earlier else recording

    def _opened(self, paths: tuple[Path, ...]) -> Recording:
        paths = tuple(self.workers_folder / path for path in paths)
        options = json.dumps([vars(self.settings), self.reading], default=list)
        return _opened_once(paths, tuple(map(last_change, paths)), options)


@lru_cache(maxsize=2)
def _opened_once(paths: tuple[Path, ...], _changed: Any, options: str) -> Recording:
    """The channels of one file are jobs of their own, and need not each open it."""
    settings, reading = json.loads(options)
    return open_like_calibration(paths, Settings(**settings), reading)


def needed_beside(recipe: ChannelRecipe, settings: Settings, request: Request) -> list[str]:
    """Return the further channels, the sensors and the flags that a detector is processed with."""
    sensors = request.sensors or [name for own in recipe.readouts for name in own.sensors]
    others = *(own.name for own in recipe.readouts[1:]), *sensors, settings.pulser_channel, settings.trigger_channel
    return [name for name in dict.fromkeys(others) if name]


@dataclass
class Campaign:
    """The runs of some files, and what has become of each channel in them.

    Attributes:
        folder: Where the events of finished channels are kept.
        reading: Reading options that replace the recipe's.
        runs: For each run, its parts.
        done: The file with the events of each part that is finished, by the part's file and channel.
        failed: For each channel or file that gave no events, its file, its name and the cause.
        skipped: How many parts were found finished.
        shown: The part of which an event was drawn last.
    """

    recipe: Recipe
    channels: list[str]
    folder: Path
    request: Request = Request()
    reading: Mapping[str, Any] = field(default_factory=dict)
    runs: dict[str, list[Part]] = field(default_factory=dict)
    done: dict[tuple[str, str], Path] = field(default_factory=dict)
    failed: list[Summary] = field(default_factory=list)
    skipped: int = 0
    shown: tuple[Part, Processed] | None = None

    def add_files(self, paths: Sequence[Path]) -> None:
        """Sort files into runs, and make a part for each channel in each."""
        settings = self.recipe.settings
        needed = {name: needed_beside(self.recipe.channels[name], settings, self.request) for name in self.channels}
        others = {name for names in needed.values() for name in names}
        opened = partial(open_like_calibration, settings=settings, given=self.reading)
        files, useless = describe_files(paths, self.recipe.channels, others, opened)
        for path, cause in useless.items():
            self._fail(path, None, cause)
        beside = FilesBeside(files)
        earlier = overlapped(files)
        for run in runs_among(files):
            parts = self.runs[str(run[0].path)] = []
            shifts = dict(zip(run, shifts_to_one_clock([file.counter for file in run]), strict=True))
            holders = grouped(run, lambda file: file.detectors)
            for name in self.channels:
                if name not in holders and not any(name in file.channels for file in run):
                    self._fail(str(run[0].path), name, MISSING)
                for file in holders.get(name, ()):
                    try:
                        data = (file.path, *beside.of(file, needed[name]))
                        parts.append(Part(str(file.path), name, data, earlier.get((file.path, name)), shifts[file]))
                    except InputError as error:
                        self._fail(str(file.path), name, str(error))

    def add_recording(self, recording: Recording) -> None:
        """Make a run of a recording that is not read from its files as they are."""
        present = [name for name in self.channels if recording.called(name)]
        self.runs[recording.label] = [Part("", name, recording) for name in present]
        for name in (name for name in self.channels if name not in present):
            self._fail(recording.label, name, MISSING)

    def _fail(self, file: str, channel: str | None, cause: str) -> None:
        self.failed.append({"file": file, "channel": channel, "cause": cause})

    def process(self, client: DaskClient | None) -> None:
        """Process what is not yet done. It is an error only if nothing at all succeeds."""
        parts = [part for run in self.runs.values() for part in run]
        work = _Process(self.recipe.settings, self.request, self.reading, self.folder, Path.cwd() if client else Path())
        groups = ([(part, self.recipe.channels[part.channel].alone())] for part in parts)
        causes = {}
        for (part, _), result in run_jobs(work, groups, len(parts), client):
            if isinstance(result, Failure):
                causes[part.file, part.channel] = result.cause
            elif result is not None:
                self.done[part.file, part.channel] = result[0]
                self.skipped += result[1]
        _opened_once.cache_clear()
        for part in (part for part in parts if (part.file, part.channel) in causes):
            self._fail(part.file, part.channel, causes[part.file, part.channel])
        if not self.done:
            wanted = f"None of the files has a detector of the recipe ({listing(self.channels, 4)}). Check data.path."
            raise InputError(f"No channel succeeded. {failure_sentence(self.failed[0])}" if self.failed else wanted)

    @property
    def row_keys(self) -> list[str]:
        """A key for each set of rows in the table, which is the same only for the same events."""
        return [f"{path.stem} {self.recipe.coincidence_window!r}" for path in self.done.values()]

    def tables(self) -> Iterator[tuple[Columns, list[Summary]]]:
        """Yield each run's table, and the summaries of its parts."""
        companions = max(len(self.recipe.channels[name].companions) for name in self.channels)
        for number, (name, parts) in enumerate(self.runs.items()):
            if channels := [
                _events_of(part, self.done[key]) for part in parts if (key := (part.file, part.channel)) in self.done
            ]:
                table = run_table(channels, self.recipe.coincidence_window, name, companions)
                yield table, [events.summary | {"run": number} for events in channels]

    def event_chart(self, part: Part, index: int, flags: Sequence[str]) -> Spec:
        """Draw one event of a part. The table holds no samples, so the part is measured again, and then kept."""
        if self.shown is None or self.shown[0] is not part:
            settings, channel = self.recipe.settings, self.recipe.channels[part.channel].alone()
            with recorded_warnings():
                recording = _Process(settings, self.request, self.reading, self.folder, Path()).recording_of(part)
                assert recording is not None
                self.shown = part, measured_run(recording, channel, settings, self.request)[0]
        run = self.shown[1]
        return event_chart(run.channel, run.events, run.judged, checked_event(index, len(run.corrected)), flags)

    def summary(self, done: Sequence[Summary]) -> Summary:
        made_with = {"files": self.recipe.info.get("files", []), "version": self.recipe.info.get("version")}
        about = {
            "energy_unit": self.recipe.settings.energy_unit,
            "coincidence_window": self.recipe.coincidence_window,
            "recipe": made_with,
        }
        return campaign_summary(done, self.failed, about)


def _is_whole(path: Path) -> bool:
    try:
        with reading(path, "events"):
            ChannelEvents.load(path)
    except InputError:
        return False
    return True


def _events_of(part: Part, path: Path) -> ChannelEvents:
    """The file is named as it was given this time, which need not be as it was when the part was made."""
    events = ChannelEvents.load(path)
    columns = events.columns | {"timestamp": events.columns["timestamp"] + part.shift}
    columns |= {"file": np.full(len(events.clock), part.file)} if part.file else {}
    start = events.summary["start"]
    about = {"file": part.file or events.summary["file"], "part": path.name, "start": start and start + part.shift}
    return ChannelEvents(columns, events.clock + part.shift, events.summary | about)


def failure_sentence(failure: Summary) -> Note:
    place = " in ".join(part for part in (failure["channel"], failure["file"]) if part)
    return Note("job-failed", f"{place} failed: {failure['cause']}", failure["channel"], file=failure["file"])


def notes_with_places(summary: Summary) -> dict[str, list[str]]:
    """Return each note, with all the channels and files that share it."""
    places: dict[str, list[str]] = {}
    for name, channel in summary["channels"].items():
        for run in channel["runs"]:
            for note in map(Note.from_record, run["warnings"]):
                places.setdefault(note, []).append(f"{name} in {run['file']}" if run["file"] else name)
    return places


def warn_of_notes(summary: Summary) -> None:
    for note, places in notes_with_places(summary).items():
        warn(reworded(note, f"{listing(places, 4)}: "))


def chosen_channels(recipe: Recipe, wanted: Names | None) -> list[str]:
    """Return the recipe's channels that some names or globs pick, in its own order."""
    chosen = set()
    for name in ["*"] if wanted is None else [wanted] if isinstance(wanted, str) else wanted:
        matches = [name] if name in recipe.channels else fnmatch.filter(recipe.channels, name)
        if not matches:
            raise InputError(
                f"The recipe has no channel {name!r}.{suggestion(name, recipe.channels)} "
                f"It has: {listing(recipe.channels)}."
            )
        chosen.update(matches)
    return [name for name in recipe.channels if name in chosen]


def process_in_memory(
    recipe: Recipe,
    data: Recording | PathLike | Sequence[PathLike],
    channels: Names | None,
    pulser_times: Sequence[float] | None,
    trigger_times: Sequence[float] | None,
    client: DaskClient | None,
) -> Events:
    times = [None if own is None else [float(time) for time in own] for own in (pulser_times, trigger_times)]
    # Workers on other machines can be expected to see the working folder, but not this machine's temporary one.
    parent = Path("." if client else tempfile.gettempdir())
    with tempfile.TemporaryDirectory(prefix=f".{temporary_prefix(parent)}", dir=parent) as folder:
        request = Request(pulser_times=times[0], trigger_times=times[1])
        campaign = Campaign(recipe, chosen_channels(recipe, channels), Path(folder).absolute(), request)
        if not isinstance(data, Recording):
            campaign.add_files(expand(data))
        elif data.options is None:
            campaign.add_recording(data)
        else:
            campaign.reading = data.options
            campaign.add_files(data.paths)
        campaign.process(client)
        tables, done = zip(*campaign.tables(), strict=True)
    summary = campaign.summary([own for run in done for own in run])
    for failure in summary["failed"]:
        warn(failure_sentence(failure))
    warn_of_notes(summary)
    parts = [part for run in campaign.runs.values() for part in run if (part.file, part.channel) in campaign.done]
    firsts = np.cumsum([0, *(own["events"] for run in done for own in run)])
    return Events(stacked(tables), summary, partial(_chart_of_row, campaign, parts, firsts))


def _chart_of_row(campaign: Campaign, parts: list[Part], firsts: np.ndarray, row: int, flags: Sequence[str]) -> Spec:
    """The table holds the events of each of the ``parts`` in turn, from its entry in ``firsts`` on."""
    number = int(np.searchsorted(firsts, row, "right")) - 1
    return campaign.event_chart(parts[number], row - int(firsts[number]), flags)
