"""A composed config as a checked, plain dictionary, and back as a file that repeats the run."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchdenoise.cli.quoting import NAME_GROUPS, TEXT_LISTS, TEXTS, TIMES, escaped
from torchdenoise.cli.schema import SETTINGS, File, Files, FreeForm, TimesOrFile, keys_of
from torchdenoise.errors import InputError, Note, suggestion, warn

Config = dict[str, Any]
COMPONENTS = ("loss", "callbacks", "logger", "optimizer", "scheduler")
GROUPS = ("data", "model", "solver", "trainer", *COMPONENTS, "experiment")
FREE_FORM, FILES = keys_of(FreeForm), keys_of(File, Files, TimesOrFile)
# A command adds these to its settings. Some saved configs hold them.
INTERNAL = ("job", "launch")


def leaves(tree: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        name = f"{prefix}{key}"
        yield from leaves(value, f"{name}.") if isinstance(value, dict) and name not in FREE_FORM else [(name, value)]


def _put(tree: Config, key: str, value: Any) -> None:
    *sections, leaf = key.split(".")
    for section in sections:
        tree = tree.setdefault(section, {})
    tree[leaf] = value


def nearest_setting(key: str) -> str:
    by_leaf = {name.rpartition(".")[2]: name for name in SETTINGS}
    return suggestion(by_leaf.get(key, key), [*SETTINGS, *GROUPS])


def unknown_setting(key: str) -> InputError:
    return InputError(f"There is no setting {key!r}.{nearest_setting(key)} List them with --help.")


def checked(composed: DictConfig, defaults: Config) -> Config:
    """Every setting, resolved. One that was deleted with ``~`` has its default."""
    cfg = copy.deepcopy(defaults)
    unresolved = OmegaConf.to_yaml(composed)
    resolved: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    for key, value in leaves(resolved):
        if key in SETTINGS:
            _put(cfg, key, _checked_value(key, value))
        elif f"${{{key}}}" not in unresolved and key.partition(".")[0] not in INTERNAL:
            _check_extra(key, value)
    return cfg


def _checked_value(key: str, value: Any) -> Any:
    if SETTINGS[key].kind is bool and not isinstance(value, bool):
        raise InputError(f"{key}={value} must be true or false.")
    if key in COMPONENTS and not isinstance(value, dict | None):
        _check_extra(key, value)
    if key in NAME_GROUPS and not isinstance(value, list | None):
        raise InputError(f"{key}={value} must be a list of groups of channels, such as '{key}=[[a,b]]'.")
    if key in NAME_GROUPS:
        return value or []
    if key == "calibration.energies" and isinstance(value, str):
        return [value]
    if SETTINGS[key].is_list and not isinstance(value, list):
        raise InputError(f"{key}={value} must be a list, such as '{key}=[{value}]'.")
    if value is None or key not in TEXT_LISTS | TEXTS:
        return value
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, bool | list | dict) or item is None for item in items):
        raise InputError(f"{key} is {value!r}, which is not text. In a config file, put such a name in quotes.")
    listed = key in TEXT_LISTS or (key in TIMES and isinstance(value, list))
    return [str(item) for item in items] if listed else str(value)


def _check_extra(key: str, value: Any) -> None:
    """A key that nothing reads may be a lab's own note, but a slip of the pen would change the result unseen."""
    section = key.partition(".")[0]
    if section == "experiment" and key != section:
        raise InputError("The experiment's file lacks its first line. Start it with: # @package _global_")
    if key in GROUPS:
        raise InputError(f"In a config file, choose {key}={value} under 'defaults:', as '- override /{key}: {value}'.")
    if any(own.partition(".")[0] == section for own in SETTINGS) or nearest_setting(key):
        raise unknown_setting(key)
    warn(Note("unused-setting", f"{key!r} is not a setting, so it has no effect.", settings=[key]))


def _mapped(value: Any, function: Any) -> Any:
    if isinstance(value, list):
        return [_mapped(item, function) for item in value]
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    return function(value) if isinstance(value, str) else value


def with_text_escaped(settings: Config) -> Config:
    """Return resolved settings in a form that OmegaConf does not resolve a second time."""
    return dict(_mapped(settings, escaped))


def as_yaml(cfg: Config) -> str:
    """A config file that reads back as these settings."""
    tree: Config = {}
    for key, value in leaves(cfg):
        if key.partition(".")[0] not in INTERNAL:
            _put(tree, key, _mapped(value, escaped))
    return OmegaConf.to_yaml(tree)


def repeatable(cfg: Config) -> Config:
    """Settings that read the same files from any folder, and do not replace the results that they made."""
    cfg = copy.deepcopy(cfg) | {"overwrite": False}
    for key, value in leaves(copy.deepcopy(cfg)):
        if key in FILES and not (key in TIMES and isinstance(value, list)):
            _put(cfg, key, _mapped(value, lambda path: os.path.abspath(os.path.expanduser(path))))
    return cfg
