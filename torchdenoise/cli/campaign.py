"""``torchdenoise pulses recipe=FILE``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from torchdenoise.campaign.channel_run import Request
from torchdenoise.campaign.cluster import connected
from torchdenoise.campaign.processing import Campaign, chosen_channels, failure_sentence, warn_of_notes
from torchdenoise.campaign.recipe import Recipe
from torchdenoise.cli import inputs, terminal
from torchdenoise.cli.components import own_branch
from torchdenoise.cli.event_files import EventFiles
from torchdenoise.cli.recipes import changed_reading, coincidence_window
from torchdenoise.cli.settings import Config
from torchdenoise.cli.study import check_pulser, listed_times
from torchdenoise.cli.terminal import Finished
from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.formats import expand
from torchdenoise.io.output import check_output
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.report import markup
from torchdenoise.report.campaign import campaign_sections, channel_table
from torchdenoise.solvers.options import checked_device


def main(cfg: Config) -> Finished:
    if not cfg["data"]["path"]:
        raise InputError("A recipe needs files to process. Name them: torchdenoise pulses FILES recipe=FILE")
    paths, recipe = expand(cfg["data"]["path"]), _with_given_settings(cfg, _recipe(cfg))
    _warn_of_unused(cfg, recipe)
    files = EventFiles(inputs.output(cfg, "events.csv"), [*paths, *inputs.input_files(cfg, None)])
    files.check(cfg["overwrite"], may_grow=True)
    check_output(files.parts, True, folder=True)
    channels = chosen_channels(recipe, _names(cfg["data"]["target"], recipe))
    campaign = Campaign(recipe, channels, files.parts.absolute(), _request(cfg), changed_reading(cfg))
    campaign.add_files(paths)
    with connected(cfg["cluster"]["workers"], cfg["cluster"]["address"]) as client:
        campaign.process(client)
    for failure in campaign.failed:
        # The table may be refused for the rows that these lack, so they are reported first.
        warn(failure_sentence(failure))
    summary = files.write(
        campaign.tables(),
        recipe.settings.energy_unit,
        campaign.summary,
        lambda *contents: markup.document("campaign", campaign_sections(*contents)),
        cfg["overwrite"],
        campaign.row_keys,
    )
    warn_of_notes(summary)
    terminal.print_table(**vars(channel_table(summary)))
    if campaign.skipped:
        print(
            f"Skipped {campaign.skipped} of the {len(campaign.done)} parts, which were already done in {files.parts}."
        )
    print(f"Wrote {files.table}, the live times and efficiencies to {files.summary}, and the page {files.page}.")
    return Finished(files.table)


def _recipe(cfg: Config) -> Recipe:
    return Recipe.load(Path(cfg["recipe"]).expanduser(), own_branch(cfg))


def _names(given: list[str] | None, recipe: Recipe) -> list[str] | None:
    """``a,b`` is a list too, unless a channel has that name."""
    return given[0].split(",") if given and len(given) == 1 and given[0] not in recipe.channels else given


def _with_given_settings(cfg: Config, recipe: Recipe) -> Recipe:
    """The trigger, the shape cut and the channels of flags can be changed without calibrating again."""
    trigger, usual, typed = cfg["trigger"], PulseOptions(), cfg["launch"]["typed"]
    cuts = PulseOptions(threshold=trigger["threshold"], false_rate=trigger["false_rate"], shape_cut=cfg["shape"]["cut"])
    has_threshold = "trigger.threshold" in typed or cuts.threshold != usual.threshold or cuts.false_rate is not None
    has_cut = "shape.cut" in typed or cuts.shape_cut != usual.shape_cut
    channels = {
        name: replace(own, pulses=own.pulses.with_cuts(cuts, has_threshold, has_cut))
        for name, own in recipe.channels.items()
    }
    given = {
        "pulser_channel": cfg["pulser"]["channel"],
        "trigger_channel": trigger["channel"],
        "trigger_level": trigger["level"],
        "coincidence_window": coincidence_window(cfg),
    }
    if cfg["data"]["align"] or "data.align" in typed:
        given |= {"align": cfg["data"]["align"], "max_offset": cfg["data"]["max_offset"]}
    settings = replace(recipe.settings, **{key: value for key, value in given.items() if value is not None})
    return replace(recipe, channels=channels, settings=settings)


def _request(cfg: Config) -> Request:
    check_pulser(cfg)
    pulser, trigger = (listed_times(f"{key}.times", cfg[key]["times"]) for key in ("pulser", "trigger"))
    sensors = cfg["data"]["aux"]
    return Request(
        pulser_times=None if pulser is None else pulser.tolist(),
        pulser_period=PulseOptions(pulser_period=cfg["pulser"]["period"]).pulser_period,
        trigger_times=None if trigger is None or cfg["trigger"]["channel"] else trigger.tolist(),
        sensors=sensors[0].split(",") if sensors and len(sensors) == 1 else sensors,
        device=str(checked_device(cfg["device"])),
    )


def _warn_of_unused(cfg: Config, recipe: Recipe) -> None:
    if cfg["trigger"]["level"] is not None and not recipe.settings.trigger_channel:
        warn(
            Note(
                "unused-setting",
                "trigger.level has no effect here, because there is no trigger.channel.",
                settings=["trigger.level"],
            )
        )
    given = [f"data.{key}" for key in ("aux", "align") if cfg["data"][key]]
    if given and all(channel.denoiser is None for channel in recipe.channels.values()):
        warn(
            Note(
                "unused-setting",
                f"The recipe cleans no channel, so it has no use for {' or '.join(given)}.",
                settings=list(given),
            )
        )
