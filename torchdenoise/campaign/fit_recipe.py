"""``Recipe.fit``: from a calibration run to a recipe, with its filters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torchdenoise.api import warn_of_notes
from torchdenoise.campaign.given_times import with_times_in
from torchdenoise.campaign.groups import Groups
from torchdenoise.campaign.learning import Lesson, lesson_for, noise_like, recipe_alone
from torchdenoise.campaign.recipe import Recipe, Settings
from torchdenoise.campaign.recordings import fit_channels
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.errors import reworded, warn
from torchdenoise.evaluation.study import Study
from torchdenoise.io.recording import Names, Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.progress import tracked
from torchdenoise.solvers.options import FitOptions


def fit_recipe(
    recording: Recording,
    targets: Sequence[str],
    aux: Names | None,
    groups: Groups,
    noise: Recording | None,
    window: float | str,
    options: FitOptions,
    study: Study,
    settings: Settings,
) -> Recipe:
    """Each channel is cleaned if it has sensors or neighbours. The channels that mark triggers are no sensors."""
    detectors = groups.detectors(targets)
    flags = recording.resolve([name for name in (settings.pulser_channel, settings.trigger_channel) if name])
    others = [*detectors, *groups.firsts, *groups.further, *flags]
    together = None
    if options.has_neighbours:
        together = fit_channels(recording.select(detectors, aux, exclude=others), window, options)
        warn_of_notes(together)

    def lesson_of(name: str) -> Lesson:
        source, model = recording.select(name, aux, exclude=others), None
        source.warn_of_gaps()
        if together is not None and name in detectors:
            model = gather_targets([(together, detectors.index(name))])
            source = RecordingSource(recording, [name], model.input_names)
        elif source.input_names:
            model = fit_channels(source, window, replace(options, neighbours=None))
            warn_of_notes(model)
        marked = settings.trigger_channel, settings.trigger_level, settings.pulser_channel
        quiet = None if noise is None else noise_like(source, noise, is_alone=len(detectors + groups.further) == 1)
        return Lesson(source, model, replace(study, pulses=with_times_in(source, study.pulses, *marked), noise=quiet))

    channels = []
    for name in tracked(detectors, "The recipe"):
        channel, notes, _ = recipe_alone(lesson_for(name, groups, lesson_of))
        channels.append(channel)
        for note in notes:
            warn(reworded(note, f"{name}: " if detectors[1:] else "", channel=name))
    return Recipe.made_from(recording, channels, settings, {})
