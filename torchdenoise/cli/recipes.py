"""Making a recipe from a command's settings and what it has learned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from torchdenoise.campaign.learning import Lesson, lesson_for, recipe_alone
from torchdenoise.campaign.recipe import ChannelRecipe, Recipe, Settings
from torchdenoise.campaign.recordings import fit_channels
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.cli import inputs
from torchdenoise.cli.settings import Config
from torchdenoise.cli.study import study_of
from torchdenoise.errors import InputError, Note, positive, recorded_warnings, reworded
from torchdenoise.evaluation.study import Study
from torchdenoise.io.options import changed_options
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.progress import tracked
from torchdenoise.solvers.options import FitOptions

if TYPE_CHECKING:
    from torchdenoise.evaluation.comparison import Comparison

RECORDED = ("template", "trigger", "pulser", "shape", "noise", "calibration", "filter")


def changed_reading(cfg: Config) -> Config:
    return changed_options(inputs.reading_options(cfg))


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
        reading=changed_reading(cfg),
        pulser_channel=cfg["pulser"]["channel"],
        trigger_channel=trigger["channel"],
        trigger_level=trigger["level"],
        has_trigger_times=trigger["times"] is not None and not trigger["channel"],
        coincidence_window=coincidence_window(cfg),
    )
    return Recipe.made_from(recording, channels, settings, {"settings": {key: cfg[key] for key in RECORDED}})


def recipe_of_run(
    cfg: Config, data: inputs.Data, comparison: Comparison, source: RecordingSource, study: Study
) -> Recipe | None:
    """Learn each detector's recipe from the whole recording, cleaned as its verdict recommends.

    Its result gets what speaks against that recipe among its notes, and its companions' amplitudes.
    """
    study = replace(study, pulses=replace(study.pulses, false_rate=study.false_rate), memory=None, floor=None)
    groups, channels = inputs.groups_of(cfg, source.recording), []
    for result in tracked([result for result in comparison.results if result.analysis is not None], "The recipe"):

        def lesson_of(name: str, method: str = result.metrics["verdict"]["method"]) -> Lesson:
            if name in source.target_names:
                return _lesson(comparison, method, source.target_names.index(name), source, study)
            return _companion_lesson(cfg, data, name, source)

        notes = result.metrics["notes"]
        try:
            # The comparison has given the warnings about these data.
            with recorded_warnings():
                channel, doubts, companions = recipe_alone(lesson_for(result.target, groups, lesson_of))
        except InputError as error:
            notes.append(Note("no-recipe", f"The recipe leaves this channel out. {error}"))
            continue
        channels.append(channel)
        result.companions.update(companions)
        notes += [reworded(doubt, "In the recipe: ") for doubt in doubts if doubt not in notes]
    return recipe_from(cfg, source.recording, channels, None) if channels else None


def _lesson(comparison: Comparison, method: str, row: int, source: RecordingSource, study: Study) -> Lesson:
    """An adapting method gives way to the fixed filter that it starts from, and the notch to raw."""
    models = comparison.models
    whole = next(iter(models.values())) if method.endswith("adaptive") else models.get(method)
    model = None if whole is None else gather_targets([(whole, row)])

    def channels_in(data: RecordingSource) -> RecordingSource:
        names = dict(zip(source.target_names + source.input_names, data.target_names + data.input_names, strict=True))
        sensors = data.input_names if model is None else [names[name] for name in model.input_names]
        return RecordingSource(data.recording, [data.target_names[row]], sensors, data.grid)

    noise = channels_in(study.noise) if isinstance(study.noise, RecordingSource) else None
    return Lesson(channels_in(source), model, replace(study, noise=noise))


def _companion_lesson(cfg: Config, data: inputs.Data, name: str, compared: RecordingSource) -> Lesson:
    """A companion may have a rate of its own, so it is no part of the comparison. It gets the default filter."""
    source = compared.recording.select(name, compared.input_names)
    model = fit_channels(source, "auto", FitOptions(device=cfg["device"])) if source.input_names else None
    return Lesson(
        source, model, replace(study_of(cfg, data, source, model, [*compared.target_names, name]), memory=None)
    )
