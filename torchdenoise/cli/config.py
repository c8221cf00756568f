"""From overrides to a plain dictionary of settings."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchdenoise.errors import InputError, suggestion

Config = dict[str, Any]
GROUPS = ("data", "model", "solver", "trainer", "experiment")
# Hydra's grammar rejects or retypes much that is ordinary in a path or a channel name, so these bypass it.
TEXT_LISTS = {"data.path", "data.target", "data.aux", "data.names", "noise.path", "filter"}
TEXTS = {"out", "template.path", "template.channel", "trigger.channel", "trigger.times", "calibration.unit"}
TEXTS |= {f"data.{key}" for key in ("dtype", "delimiter", "decimal", "encoding")}
TEXTS |= {f"trainer.{key}" for key in ("resume", "log_dir", "checkpoint_dir")} | {"cluster.address", "device"}


def _parts(text: str) -> list[str]:
    """Split at the commas that are outside quotes and brackets."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and parts[-1].strip()[-1:] in ("", "[", ","):
            quote = character
        elif character == "," and depth <= 0:
            parts.append("")
            continue
        else:
            depth += (character in "[(") - (character in "])")
        parts[-1] += character
    return [part.strip() for part in parts]


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _text_value(key: str, text: str) -> Any:
    if text in ("null", ""):
        return None
    is_list = text.startswith("[") and text.endswith("]") and not os.path.exists(text)
    if is_list and (key in TEXT_LISTS or key == "trigger.times"):
        return [_unquoted(part) for part in _parts(text[1:-1]) if part]
    return [_unquoted(text)] if key in TEXT_LISTS else _unquoted(text)


def _key(override: str) -> str:
    if "=" not in override or override.startswith("-"):
        raise InputError(f"{override!r} is not a setting. Write key=value, such as data.path=FILE. See --help.")
    return override.partition("=")[0].lstrip("+")


def sweep(overrides: list[str]) -> list[list[str]]:
    choices = []
    for override in overrides:
        name, _, value = override.partition("=")
        if _key(override) in TEXT_LISTS | TEXTS:
            values = [value] if value == "," else _parts(value)
        else:
            try:
                parsed = OverridesParser.create().parse_overrides([override])[0]
                values = list(parsed.sweep_string_iterator()) if parsed.is_sweep_override() else [value]
            except HydraException as error:
                raise InputError(
                    f"Cannot sweep {override!r}. List the values with commas, as in window=10,50."
                ) from error
        choices.append([f"{name}={value}" for value in values])
    return [list(job) for job in itertools.product(*choices)]


def _leaves(tree: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield from (_leaves(value, f"{prefix}{key}.") if isinstance(value, dict) and value else [(prefix + key, value)])


def _composed(overrides: list[str]) -> Config:
    try:
        with hydra.initialize_config_module("torchdenoise.conf", version_base="1.3"):
            composed: Any = OmegaConf.to_container(hydra.compose("config", overrides), resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        hint = " To try several values, add --multirun." if "Ambiguous" in str(error) else " See --help."
        raise InputError(f"Cannot use {' '.join(overrides)}: {str(error).splitlines()[0]}.{hint}") from error
    return dict(composed)


def options_of(group: str) -> list[str]:
    entries = files("torchdenoise.conf").joinpath(group).iterdir()
    return sorted(entry.name.removesuffix(".yaml") for entry in entries if entry.name.endswith(".yaml"))


def compose(command: str, overrides: list[str]) -> Config:
    defaults, texts, rest = dict(_leaves(_composed([]))), {}, []
    for override in overrides:
        key, value = _key(override), override.partition("=")[2]
        if key in TEXT_LISTS | TEXTS:
            texts[key] = _text_value(key, value)
        elif key in GROUPS and "," not in value and value not in options_of(key):
            raise InputError(
                f"{key}={value} is not known.{suggestion(value, options_of(key))} Use one of: "
                f"{', '.join(options_of(key))}."
            )
        elif key.startswith("trainer.optimizer_options."):
            rest.append(f"++{key}={value}")
        elif key in defaults or key in GROUPS:
            rest.append(f"{key}={value}")
        else:
            leaf = {name.rpartition(".")[2]: name for name in defaults}.get(key.lstrip("-"))
            raise InputError(
                f"There is no setting {key!r}.{suggestion(leaf or key, [*defaults, *GROUPS])} List them all with --cfg."
            )
    if (
        command in ("run", "simulate")
        and not texts.get("data.path")
        and not any(o.startswith("experiment=") for o in rest)
    ):
        if texts.get("data.target") or texts.get("data.aux"):
            raise InputError("Channels were named but no file. Give it with data.path.")
        rest.insert(0, "experiment=simulation")
    cfg = _composed(rest)
    for key, value in _leaves(cfg):
        if isinstance(defaults.get(key), bool) and not isinstance(value, bool):
            raise InputError(f"{key}={value} must be true or false.")
        if isinstance(defaults.get(key), list) and not isinstance(value, list):
            raise InputError(f"{key}={value} must be a list, such as '{key}=[{value}]'.")
    for key, value in texts.items():
        section, _, leaf = key.rpartition(".")
        (cfg[section] if section else cfg)[leaf] = value
    return cfg


def as_yaml(cfg: Config) -> str:
    return yaml.safe_dump(
        {key: value for key, value in cfg.items() if key != "job"}, sort_keys=False, allow_unicode=True
    )
