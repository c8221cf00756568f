"""``torchdenoise pulses``. Without a recipe, it learns each channel's pulses from the data themselves."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torchdenoise.campaign.channel_events import ChannelEvents, Summary
from torchdenoise.campaign.cluster import connected
from torchdenoise.campaign.events import campaign_summary, run_table
from torchdenoise.campaign.jobs import Failure, run_jobs
from torchdenoise.campaign.learning import Lesson, learn_channel, lesson_for
from torchdenoise.campaign.processing import failure_sentence
from torchdenoise.campaign.recipe import ChannelRecipe
from torchdenoise.cli import campaign, inputs
from torchdenoise.cli.event_files import EventFiles
from torchdenoise.cli.filters import Filters
from torchdenoise.cli.recipes import coincidence_window, recipe_from
from torchdenoise.cli.settings import Config
from torchdenoise.cli.study import study_of
from torchdenoise.cli.terminal import Finished, print_table
from torchdenoise.errors import InputError, Note, recorded_warnings, reworded, stored_notes, warn
from torchdenoise.evaluation.combined import combining_sentence
from torchdenoise.evaluation.scoring import Result
from torchdenoise.io.output import check_output
from torchdenoise.io.source import RecordingSource
from torchdenoise.quantities import quantity
from torchdenoise.report import markup
from torchdenoise.report.campaign import Spectrum, campaign_sections, channel_table
from torchdenoise.report.page import ReportOptions, pulse_sections
from torchdenoise.report.tables import Table, calibration_table, energy_resolution, events_sentence
from torchdenoise.threads import Mapper


@dataclass(frozen=True)
class _Learned:
    """What is kept of one channel once its samples are let go. Only the first channel has a ``page``."""

    recipe: ChannelRecipe
    events: ChannelEvents
    sentence: str
    lines: Table | None
    page: list[markup.Section]
    notes: list[Note]


def main(cfg: Config) -> Finished:
    if cfg["recipe"]:
        return campaign.main(cfg)
    data, filters = inputs.open_data(cfg), Filters.of(cfg)
    files = EventFiles(inputs.output(cfg, "events.csv"), inputs.input_files(cfg, data))
    files.check(cfg["overwrite"])
    coincidence_window(cfg)
    if cfg["save_recipe"]:
        check_output(cfg["save_recipe"], cfg["overwrite"], files.protected)
    data = data if filters is None else inputs.aligned(cfg, data, filters.first)
    outcomes = _learn_all(cfg, dict(_lessons(cfg, data, filters)))
    learned = [own for own in outcomes.values() if isinstance(own, _Learned)]
    causes = {name: own.cause for name, own in outcomes.items() if isinstance(own, Failure)}
    if not learned:
        raise InputError(next(iter(causes.values())))
    failed = [{"file": data.recording.label, "channel": name, "cause": cause} for name, cause in causes.items()]
    recipe = recipe_from(cfg, data.recording, [own.recipe for own in learned], cfg["memory"])
    unit, window = recipe.settings.energy_unit, recipe.coincidence_window
    about = {"energy_unit": unit, "coincidence_window": window, "recipe": None}

    def draw(summary: Summary, spectrum: Spectrum) -> str:
        if len(outcomes) == 1:
            return markup.document(learned[0].recipe.name, learned[0].page, bool(data.simulation))
        return markup.document(
            f"{len(outcomes)} channels", campaign_sections(summary, spectrum) + learned[0].page, bool(data.simulation)
        )

    companions = max(len(own.recipe.companions) for own in learned)
    table = run_table([own.events for own in learned], window, data.recording.label, companions)
    runs = [(table, [own.events.summary for own in learned])]
    # No later table has these rows, since they come from what this command alone has learned.
    keys = [uuid.uuid4().hex]
    summary = files.write(runs, unit, lambda done: campaign_summary(done, failed, about), draw, cfg["overwrite"], keys)
    if cfg["save_recipe"]:
        recipe.save(cfg["save_recipe"], cfg["overwrite"])
    _print(learned, summary, len(outcomes) > 1)
    print(f"Wrote {files.table}, the live time to {files.summary}, and the template and spectrum to {files.page}.")
    if cfg["save_recipe"]:
        print(f"For the events of other runs: torchdenoise pulses FILES recipe={cfg['save_recipe']}")
    return Finished(files.table)


def _lessons(cfg: Config, data: inputs.Data, filters: Filters | None) -> Iterator[tuple[str, Lesson | InputError]]:
    """Yield each target with all that is needed to learn from it, or with the reason why that is not possible."""
    recording = data.recording
    given, aux = (inputs.channel_names(recording, cfg["data"][key]) for key in ("target", "aux"))
    groups = inputs.groups_of(cfg, recording)
    filtered = {} if filters is None else filters.targets_in(recording, given)
    detectors = groups.detectors(filtered.values()) if filters else inputs.detectors_of(cfg, data)
    channels, grids = detectors + groups.beside(detectors), []
    filtered |= {name: name for name in channels if filters and name in filters.rows and name not in filtered}
    own_names = {name: own for own, name in filtered.items()}

    def lesson_of(name: str) -> Lesson:
        own = own_names.get(name, "")
        if filters is not None and own:
            model, source = filters.alone(own, recording, filtered, aux)
        else:
            model, source = None, recording.select(name, aux or [], exclude=channels)
        if name in detectors and not source.event_length:
            # The times of all streams count from the first target's first sample.
            grids.append(source.grid)
            source = RecordingSource(source.recording, source.target_names, source.input_names, grids[0])
        source.warn_of_gaps()
        study = study_of(cfg, data, source, model, channels)
        pulses = replace(study.pulses, false_rate=study.false_rate)
        if (
            filters is not None
            and own in filters.templates
            and not (cfg["template"]["path"] or cfg["template"]["rise"])
        ):
            template = filters.templates[own]
            if source.event_length in (None, len(template)):
                pulses = replace(pulses, template=template)
            else:
                warn(
                    Note(
                        "template-unused",
                        f"The fused filter's template is not used, since {name!r} has records of another length.",
                        name,
                    )
                )
        return Lesson(source, model, replace(study, pulses=pulses, floor=None))

    for name in detectors:
        try:
            yield name, lesson_for(name, groups, lesson_of)
        except InputError as error:
            yield name, error


def _learn_all(cfg: Config, lessons: dict[str, Lesson | InputError]) -> dict[str, _Learned | Failure]:
    ready = [(name, own) for name, own in lessons.items() if isinstance(own, Lesson)]
    groups = [[(name, lesson, index == 0)] for index, (name, lesson) in enumerate(ready)]
    with connected(cfg["cluster"]["workers"], cfg["cluster"]["address"]) as client:
        outcomes = {job[0]: outcome for job, outcome in run_jobs(_learn, groups, len(groups), client)}
    return {name: Failure(str(own)) if isinstance(own, InputError) else outcomes[name] for name, own in lessons.items()}


def _learn(group: list[tuple[str, Lesson, bool]], _: Mapper) -> list[_Learned]:
    ((_name, lesson, has_page),) = group
    options = ReportOptions({own.name: own.source.unit(own.name) for own in (lesson, *lesson.companions)})
    unit = options.unit(lesson.name)
    with recorded_warnings() as notes:
        result, recipe, events = learn_channel(lesson)
        sentence = _sentence(result, unit)
        page = pulse_sections(result, sentence, options) if has_page else []
    notes += result.metrics["notes"]
    events = replace(events, summary=events.summary | stored_notes(notes, lesson.name))
    lines = calibration_table(result.metrics, result.streams.reference, unit)
    return [_Learned(recipe, events, sentence, lines, page, notes)]


def _sentence(result: Result, unit: str) -> str:
    assert result.analysis is not None and result.scan is not None
    advice = result.scan.advice(result.streams.reference)
    if "combined" in result.metrics:
        advice = f"{combining_sentence(result.metrics['combined'])} {advice}"
    figures = result.metrics["methods"][result.streams.reference]
    energy = f", or {energy_resolution(figures, result.metrics['energy_unit'])}" if result.calibrations else ""
    return (
        f"{result.target}: {events_sentence(len(result.analysis.starts), result.metrics)} "
        f"Baseline resolution {quantity(figures['resolution'], figures['resolution_error'], unit)}{energy}. {advice}"
    ).rstrip()


def _print(learned: list[_Learned], summary: Summary, has_several: bool) -> None:
    for failure in summary["failed"]:
        warn(failure_sentence(failure))
    for own in learned:
        for note in own.notes:
            warn(reworded(note, f"{own.recipe.name}: " * has_several, channel=own.recipe.name))
    for own in learned:
        print(own.sentence)
        if own.lines:
            print_table(**vars(own.lines))
    if has_several:
        print_table(**vars(channel_table(summary)))
