"""Many runs through a recipe. Finished channels are kept on disk, and one that fails takes no other along."""

from __future__ import annotations

import fnmatch
import hashlib
import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.batch.cluster import DaskClient, run_groups
from torchdenoise.campaign.channel_events import ChannelEvents, Columns, Summary
from torchdenoise.campaign.channel_run import Request, process_channel
from torchdenoise.campaign.events import Events, campaign_summary, run_table, stacked
from torchdenoise.campaign.recipe import ChannelRecipe, Recipe, Settings
from torchdenoise.campaign.runs import companions_of, describe_files, has_channel, open_like_calibration, runs_among
from torchdenoise.errors import InputError, listing, suggestion, warn
from torchdenoise.io.leftovers import temporary_prefix
from torchdenoise.io.opening import expand
from torchdenoise.io.recording import Names, Recording
from torchdenoise.io.safely import PathLike, reading
from torchdenoise.progress import announce
from torchdenoise.threads import Mapper
from torchdenoise.version import __version__

# This many channels of runs are handed to a cluster at once, which bounds the memory of their recipes.
TASKS_AT_ONCE = 512
MISSING = "It is missing from the data."


@dataclass(frozen=True)
class Part:
    """The events of one ``channel`` in one ``file``, which are kept at the ``path``.

    ``data`` is the recording, or that file with those that bring its sensors.
    """

    file: str
    channel: str
    path: Path
    data: tuple[Path, ...] | Recording


@dataclass(frozen=True)
class Task:
    recipe: ChannelRecipe
    recording: Recording
    path: Path


@dataclass
class Campaign:
    """The runs of some files, and what has become of each channel in them.

    Attributes:
        folder: Where the events of finished channels are kept.
        reading: Reading options that replace the recipe's.
        runs: For each run, the parts that are done or still to do.
        failed: For each channel or file that gave no events, its file, its name and the cause.
        skipped: How many parts were found finished.
    """

    recipe: Recipe
    channels: list[str]
    folder: Path
    request: Request = Request()
    reading: Mapping[str, Any] = field(default_factory=dict)
    runs: dict[str, list[Part]] = field(default_factory=dict)
    failed: list[Summary] = field(default_factory=list)
    skipped: int = 0

    @property
    def parts(self) -> list[Part]:
        return [part for run in self.runs.values() for part in run]

    def add_files(self, paths: Sequence[Path]) -> None:
        needed = {name: self._needed_beside(name) for name in self.channels}
        others = {name for names in needed.values() for name in names}
        files, useless = describe_files(paths, self.recipe.channels, others, self.recipe.settings, self.reading)
        for path, cause in useless.items():
            self._fail(path, None, cause)
        for run in runs_among(files):
            parts = self.runs[str(run[0].path)] = []
            for name in self.channels:
                holders = [file for file in run if name in file.detectors]
                if not holders:
                    self._fail(str(run[0].path), name, MISSING)
                for file in holders:
                    try:
                        data = (file.path, *companions_of(file, needed[name], files))
                        parts.append(self._part(str(file.path), name, data))
                    except InputError as error:
                        self._fail(str(file.path), name, str(error))

    def add_recording(self, recording: Recording) -> None:
        present = [name for name in self.channels if has_channel(recording, name)]
        self.runs[recording.label] = [self._part("", name, recording) for name in present]
        for name in (name for name in self.channels if name not in present):
            self._fail(recording.label, name, MISSING)

    def _needed_beside(self, name: str) -> list[str]:
        settings, sensors = self.recipe.settings, self.request.sensors or self.recipe.channels[name].sensors
        return [other for other in (*sensors, settings.pulser_channel, settings.trigger_channel) if other]

    def _part(self, file: str, name: str, data: tuple[Path, ...] | Recording) -> Part:
        """A part is named after all that it depends on, so a file of that name is a finished one."""
        paths = () if isinstance(data, Recording) else data
        stamps = [[str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns] for path in paths]
        settings = [vars(self.recipe.settings) | {"coincidence_window": None}, vars(self.request), self.reading]
        key = json.dumps([__version__, stamps, settings, self.recipe.channels[name].fingerprint])
        return Part(file, name, self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz", data)

    def _fail(self, file: str, channel: str | None, cause: str) -> None:
        self.failed.append({"file": file, "channel": channel, "cause": cause})

    def process(self, client: DaskClient | None) -> None:
        """Process what is not yet done. Raises an error only if nothing at all has succeeded."""
        pending = {part.path: part for part in self.parts if not _is_finished(part.path)}
        self.skipped, causes = len(self.parts) - len(pending), dict[Path, str]()
        work, done = partial(_run_task, self.recipe.settings, self.request), 0
        tasks = self._tasks(pending.values(), causes)
        while batch := list(islice(tasks, TASKS_AT_ONCE if client else 1)):
            for task, outcome in run_groups(work, batch, client):
                if outcome is not None:
                    causes[task.path] = outcome if isinstance(outcome, str) else "Its workers kept dying."
                done += 1
                announce("Channels", done, len(pending))
        for path in (path for path in pending if path in causes):
            self._fail(pending[path].file, pending[path].channel, causes[path])
        self.runs = {name: [part for part in run if part.path not in causes] for name, run in self.runs.items()}
        if not self.parts:
            wanted = f"None of the files has a detector of the recipe ({listing(self.channels, 4)}). Check data.path."
            raise InputError(f"No channel succeeded. {failure_sentence(self.failed[0])}" if self.failed else wanted)

    def _tasks(self, parts: Iterable[Part], causes: dict[Path, str]) -> Iterator[Task]:
        """Yield a task for each part whose files open, and enter why the others do not into ``causes``."""
        opened = lru_cache(maxsize=2)(partial(open_like_calibration, settings=self.recipe.settings, given=self.reading))
        for part in parts:
            try:
                recording = part.data if isinstance(part.data, Recording) else opened(part.data)
            except InputError as error:
                causes[part.path] = str(error)
                continue
            yield Task(self.recipe.channels[part.channel].alone(), recording, part.path)

    def tables(self) -> Iterator[tuple[Columns, list[Summary]]]:
        """Yield each run's table, and the summaries of its parts."""
        for number, (name, parts) in enumerate(self.runs.items()):
            if channels := [_events_of(part) for part in parts]:
                table = run_table(channels, self.recipe.coincidence_window, name)
                yield table, [events.summary | {"run": number} for events in channels]

    def summary(self, done: Sequence[Summary]) -> Summary:
        made_with = {"files": self.recipe.info.get("files", []), "version": self.recipe.info.get("version")}
        about = {
            "energy_unit": self.recipe.settings.energy_unit,
            "coincidence_window": self.recipe.coincidence_window,
            "recipe": made_with,
        }
        return campaign_summary(done, self.failed, about)


def _run_task(settings: Settings, request: Request, task: Task, _: Mapper) -> str | None:
    """Return why the channel failed, or None once its events are on disk."""
    try:
        process_channel(task.recording, task.recipe, settings, request).save(task.path)
    except Exception as error:
        return str(error) if isinstance(error, InputError) else repr(error)
    return None


def _is_finished(path: Path) -> bool:
    try:
        with reading(path, "events"):
            ChannelEvents.load(path)
    except InputError:
        return False
    return True


def _events_of(part: Part) -> ChannelEvents:
    """The file is named as it was given this time, which need not be as it was when the part was made."""
    events = ChannelEvents.load(part.path)
    file = part.file or events.summary["file"]
    columns = events.columns | ({"file": np.full(len(events.clock), file)} if part.file else {})
    return ChannelEvents(columns, events.clock, events.summary | {"file": file, "part": part.path.name})


def failure_sentence(failure: Summary) -> str:
    place = " in ".join(part for part in (failure["channel"], failure["file"]) if part)
    return f"{place} failed: {failure['cause']}"


def notes_with_places(summary: Summary) -> dict[str, list[str]]:
    """Return each note, with all the channels and files that share it."""
    places: dict[str, list[str]] = {}
    for name, channel in summary["channels"].items():
        for run in channel["runs"]:
            for note in run["notes"]:
                places.setdefault(note, []).append(f"{name} in {run['file']}" if run["file"] else name)
    return places


def warn_of_flaws(summary: Summary) -> None:
    for failure in summary["failed"]:
        warn(failure_sentence(failure))
    for note, places in notes_with_places(summary).items():
        warn(f"{listing(places, 4)}: {note}")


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
        elif data.opened_from is None or data.clocks:
            campaign.add_recording(data)
        else:
            campaign.reading = data.opened_from[1]
            campaign.add_files(data.paths)
        campaign.process(client)
        tables, done = zip(*campaign.tables(), strict=True)
    summary = campaign.summary([own for run in done for own in run])
    warn_of_flaws(summary)
    return Events(stacked(tables), summary)
