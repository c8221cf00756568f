"""Making a recipe from a command's settings and what it has learned."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from torchdenoise.campaign.learning import Lesson, recipe_alone
from torchdenoise.campaign.recipe import ChannelRecipe, Recipe, Settings
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.cli import inputs
from torchdenoise.cli.settings import Config
from torchdenoise.errors import InputError, positive, recorded_warnings
from torchdenoise.evaluation.scoring import Result
from torchdenoise.evaluation.study import Study
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.progress import tracked
from torchdenoise.version import __version__

if TYPE_CHECKING:
    from torchdenoise.evaluation.comparison import Comparison

RECORDED = ("template", "trigger", "pulser", "shape", "noise", "calibration", "filter")


def changed_reading(cfg: Config) -> Config:
    return {key: value for key, value in inputs.reading_options(cfg).items() if value != asdict(ReadOptions())[key]}


def coincidence_window(cfg: Config) -> float | None:
    window = cfg["coincidence"]["window"]
    return None if window is None else positive("coincidence.window", window, "seconds")


def recipe_from(cfg: Config, recording: Recording, channels: Sequence[ChannelRecipe], memory: float | None) -> Recipe:
    trigger = cfg["trigger"]
    settings = Settings(
        energy_unit=cfg["calibration"]["unit"],
        guard=cfg["guard"],
        memory=memory,
        align=cfg["data"]["align"],
        max_offset=cfg["data"]["max_offset"],
        # The calibration's states are not those of the runs that the recipe will process.
        reading={key: value for key, value in changed_reading(cfg).items() if key != "states"},
        suffixes=sorted({path.suffix for path in recording.paths}),
        pulser_channel=cfg["pulser"]["channel"],
        trigger_channel=trigger["channel"],
        trigger_level=trigger["level"],
        has_trigger_times=trigger["times"] is not None and not trigger["channel"],
        coincidence_window=coincidence_window(cfg),
    )
    info = {
        "version": __version__,
        "made": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "files": [path.name for path in recording.paths],
        "simulated": recording.is_simulated,
        "settings": {key: cfg[key] for key in RECORDED},
    }
    return Recipe({channel.name: channel for channel in channels}, settings, info)


def recipe_of_run(cfg: Config, comparison: Comparison, source: RecordingSource, study: Study) -> Recipe | None:
    """Learn each channel's recipe from the whole recording, cleaned as its verdict recommends.

    What speaks against a channel's recipe is added to the notes of its result.
    """
    study = replace(study, pulses=replace(study.pulses, false_rate=study.false_rate), memory=None, floor=None)
    channels = []
    for result in tracked([result for result in comparison.results if result.analysis is not None], "The recipe"):
        notes = result.metrics["notes"]
        try:
            # The comparison has given the warnings about these data.
            with recorded_warnings():
                channel, doubts = recipe_alone(_lesson(comparison, result, source, study))
        except InputError as error:
            notes.append(f"The recipe leaves this channel out. {error}")
            continue
        channels.append(channel)
        notes += [f"In the recipe: {doubt}" for doubt in doubts if doubt not in notes]
    return recipe_from(cfg, source.recording, channels, None) if channels else None


def _lesson(comparison: Comparison, result: Result, source: RecordingSource, study: Study) -> Lesson:
    """An adapting method gives way to the fixed filter that it starts from, and the notch to raw."""
    method, models = result.metrics["verdict"]["method"], comparison.models
    whole = next(iter(models.values())) if method.endswith("adaptive") else models.get(method)
    model = None if whole is None else gather_targets([(whole, result.row)])

    def channels_in(data: RecordingSource) -> RecordingSource:
        names = dict(zip(source.target_names + source.input_names, data.target_names + data.input_names, strict=True))
        sensors = data.input_names if model is None else [names[name] for name in model.input_names]
        return RecordingSource(data.recording, [data.target_names[result.row]], sensors, data.grid)

    noise = channels_in(study.noise) if isinstance(study.noise, RecordingSource) else None
    return Lesson(channels_in(source), model, replace(study, noise=noise))
