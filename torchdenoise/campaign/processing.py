"""Many runs through a recipe. Finished channels are kept on disk, and one that fails takes no other along."""

from __future__ import annotations

import fnmatch
import hashlib
import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from torchdenoise.batch.cluster import DaskClient, run_groups
from torchdenoise.campaign.channel_events import ChannelEvents, Columns, Summary
from torchdenoise.campaign.channel_run import Request, process_channel
from torchdenoise.campaign.events import Events, campaign_summary, run_table, stacked
from torchdenoise.campaign.recipe import ChannelRecipe, Recipe, Settings
from torchdenoise.campaign.runs import has_channel, open_like_calibration, runs_among
from torchdenoise.errors import InputError, listing, suggestion, warn
from torchdenoise.io.opening import expand
from torchdenoise.io.recording import Names, Recording
from torchdenoise.io.safely import PathLike
from torchdenoise.progress import announce
from torchdenoise.threads import Mapper
from torchdenoise.version import __version__

# This many channels of runs are handed to a cluster at once, which bounds the memory of their recipes.
TASKS_AT_ONCE = 512


@dataclass(frozen=True)
class Task:
    """One channel of one run. Its events go into the file ``part``."""

    run: str
    channel: ChannelRecipe
    part: Path
    recording: Recording | None = None


@dataclass
class Campaign:
    """The runs of some files, and what has become of each channel in them.

    Attributes:
        folder: Where the events of finished channels are kept.
        reading: Reading options that replace the recipe's.
        parts: By run, the file of each channel that is done or still to do.
        failed: For each channel or file that gave no events, its file, its name and the cause.
        skipped: How many channels of runs were found finished.
    """

    recipe: Recipe
    channels: list[str]
    folder: Path
    request: Request = Request()
    reading: Mapping[str, Any] = field(default_factory=dict)
    parts: dict[str, dict[str, Path]] = field(default_factory=dict)
    failed: list[Summary] = field(default_factory=list)
    skipped: int = 0
    _runs: dict[str, list[Path] | Recording] = field(default_factory=dict)

    def add_files(self, files: Sequence[Path]) -> None:
        runs, unreadable = runs_among(files, self.recipe.channels, self.recipe.settings, self.reading)
        self.failed += [{"file": file, "channel": None, "cause": cause} for file, cause in unreadable.items()]
        for run in runs:
            stamps = [[str(path), path.stat().st_size, path.stat().st_mtime_ns] for path in run.files]
            self._add(str(run.paths[0]), run.files, run.detectors, stamps)

    def add_recording(self, recording: Recording) -> None:
        self._add(recording.label, recording, {name for name in self.channels if has_channel(recording, name)}, [])

    def _add(self, run: str, data: list[Path] | Recording, detectors: set[str], stamps: list[Any]) -> None:
        shared = json.dumps([__version__, stamps, vars(self.recipe.settings), vars(self.request), self.reading])
        self._runs[run], self.parts[run] = data, {}
        for name in self.channels:
            if name in detectors:
                digest = hashlib.sha256((shared + self.recipe.channels[name].fingerprint).encode()).hexdigest()
                self.parts[run][name] = self.folder / f"{digest[:32]}.npz"
            else:
                self.failed.append({"file": run, "channel": name, "cause": "It is missing from the data."})

    def process(self, client: DaskClient | None) -> None:
        """Process what is not yet done. Raises an error only if nothing at all has succeeded."""
        total = sum(map(len, self.parts.values()))
        done = self.skipped = sum(part.exists() for own in self.parts.values() for part in own.values())
        for batch in self._batches(TASKS_AT_ONCE if client else 1):
            for task, outcome in run_groups(partial(_run_task, self.recipe.settings, self.request), batch, client):
                if outcome is not None:
                    self._fail(task, outcome if isinstance(outcome, str) else "Its workers kept dying.")
                done += 1
                announce("Channels", done, total)
        if not any(self.parts.values()):
            wanted = f"None of the files has a channel of the recipe ({listing(self.channels, 4)}). Check data.path."
            raise InputError(f"No channel succeeded. {failure_sentence(self.failed[0])}" if self.failed else wanted)

    def _fail(self, task: Task, cause: str) -> None:
        del self.parts[task.run][task.channel.name]
        self.failed.append({"file": task.run, "channel": task.channel.name, "cause": cause})

    def _batches(self, size: int) -> Iterator[list[Task]]:
        batch: list[Task] = []
        for run, data in self._runs.items():
            pending = [
                Task(run, self.recipe.channels[n], part) for n, part in self.parts[run].items() if not part.exists()
            ]
            try:
                is_open = isinstance(data, Recording) or not pending
                recording: Any = data if is_open else open_like_calibration(data, self.recipe.settings, self.reading)  # type: ignore[arg-type]
            except InputError as error:
                for task in pending:
                    self._fail(task, str(error))
                continue
            for task in pending:
                batch.append(Task(run, task.channel.alone(), task.part, recording))
                if len(batch) == size:
                    yield batch
                    batch = []
        yield batch

    def tables(self) -> Iterator[tuple[Columns, list[Summary]]]:
        """Yield each run's table, and the summaries of its channels."""
        for number, (run, parts) in enumerate(self.parts.items()):
            if channels := [ChannelEvents.load(part) for part in parts.values()]:
                table = run_table(channels, self.recipe.coincidence_window, run)
                pairs = zip(channels, parts.values(), strict=True)
                yield table, [own.summary | {"run": number, "part": part.name} for own, part in pairs]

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
    assert task.recording is not None
    try:
        process_channel(task.recording, task.channel, settings, request).save(task.part)
    except Exception as error:
        return str(error) if isinstance(error, InputError) else repr(error)
    return None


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
    with tempfile.TemporaryDirectory(prefix=".torchdenoise-", dir="." if client else None) as folder:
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
