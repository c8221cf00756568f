"""The settings that were given, and that a command has no use for."""

from __future__ import annotations

from torchdenoise.cli.schema import COMMANDS, Cleaning, WithRecipe, settings_of
from torchdenoise.cli.settings import Config, leaves
from torchdenoise.errors import Note, listing, warn

TRAINING = tuple(f"trainer.{key}" for key in ("learning_rate", "start", "max_epochs", "patience", "batch_size"))


def _is_within(key: str, names: tuple[str, ...]) -> bool:
    return any(key == name or key.startswith(f"{name}.") for name in names)


def _reasons(command: str, cfg: Config) -> list[tuple[tuple[str, ...], str]]:
    """Return the settings that this command does read, but not beside the others that are set, each with the reason."""
    trigger, is_recipe = cfg["trigger"], command == "pulses" and bool(cfg["recipe"])
    has_own_trigger = bool(trigger["channel"] or trigger["times"])
    is_uncleaned = command == "pulses" and not cfg["filter"] and not is_recipe
    is_fixed = cfg["model"]["name"] in (None, "linear", "quadratic") and not cfg["methods"]
    is_solved = is_fixed and cfg["solver"]["name"] == "analytic"
    rules = [
        (cfg["data"]["path"], ("scenario", "duration"), "they describe a simulation, and the data are from a file"),
        (cfg["data"]["path"] and command not in ("run", "fit"), ("seed",), "nothing here is random"),
        (is_uncleaned, (*settings_of(Cleaning), "data.align", "data.max_offset"), "without filter= nothing is cleaned"),
        (is_uncleaned and cfg["noise"]["sensor_cut"] is None, ("data.aux",), "without filter= nothing is cleaned"),
        (command == "bicoherence", ("data.align", "data.max_offset"), "bicoherence does not align channels"),
        (not cfg["data"]["align"] and command != "inspect", ("data.max_offset",), "data.align is false"),
        (not trigger["channel"] and not is_recipe, ("trigger.level",), "there is no trigger.channel"),
        (trigger["channel"], ("trigger.times",), "trigger.channel gives the times"),
        (trigger["false_rate"] and command == "pulses", ("trigger.threshold",), "trigger.false_rate sets it"),
        (has_own_trigger and command == "pulses", ("trigger.false_rate",), "an external trigger gives the events"),
        (is_recipe, ("trigger.polarity",), "the recipe holds it"),
        (not cfg["template"]["path"], ("template.channel",), "there is no template.path"),
        (cfg["template"]["path"], ("template.rise", "template.decay"), "template.path gives the shape"),
        (not cfg["calibration"]["energies"], ("calibration",), "there are no calibration.energies"),
        (is_solved and not cfg["latencies"], TRAINING, "the closed form does not train"),
        (is_fixed, ("model.branches", "model.branch_length"), "only mixing and the network learn their features"),
        (cfg["cluster"]["address"], ("cluster.workers",), "cluster.address names a cluster that is running"),
    ]
    return [(names, reason) for applies, names, reason in rules if applies]


def warn_of_unused(command: str, cfg: Config, baseline: Config) -> None:
    """Warn of each setting that differs from the ``baseline`` and changes nothing."""
    is_recipe = command == "pulses" and cfg["recipe"]
    used, usual, reasons = (
        settings_of(WithRecipe if is_recipe else COMMANDS[command]),
        dict(leaves(baseline)),
        _reasons(command, cfg),
    )
    unread = "the recipe already holds all that pulses needs" if is_recipe else f"{command} has no use for that"
    by_reason: dict[str, list[str]] = {}
    for key, value in leaves(cfg):
        if key in usual and value != usual[key]:
            own = [reason for names, reason in reasons if _is_within(key, names)] if key in used else [unread]
            for reason in own[:1]:
                by_reason.setdefault(reason, []).append(key)
    for reason, keys in by_reason.items():
        warn(
            Note(
                "unused-setting",
                f"{listing(keys)} {'has' if len(keys) == 1 else 'have'} no effect here, because {reason}.",
                settings=keys,
            )
        )
