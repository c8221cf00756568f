"""The words after the command: Hydra's flags, settings and bare paths."""

from __future__ import annotations

import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchdenoise.errors import InputError, suggestion

SWITCHES = {"--multirun": "multirun", "-m": "multirun", "--resolve": "resolve"}
VALUED = {
    "--config-path": "config_path",
    "-cp": "config_path",
    "--config-dir": "config_dir",
    "-cd": "config_dir",
    "--config-name": "config_name",
    "-cn": "config_name",
    "--package": "package",
    "-p": "package",
}
# Flags whose value may be left out: the field, the values, and what the flag alone stands for.
_CFG = "cfg", ("job", "hydra", "all"), "resolved"
_INFO = "info", ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath"), "all"
OPTIONAL = {"--cfg": _CFG, "-c": _CFG, "--info": _INFO, "-i": _INFO}


@dataclass
class Arguments:
    """``overrides`` are as the user typed them, and ``paths`` are the words that are not settings."""

    command: str = ""
    overrides: list[str] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    multirun: bool = False
    resolve: bool = False
    config_path: str | None = None
    config_dir: str | None = None
    config_name: str | None = None
    package: str | None = None
    cfg: str | None = None
    info: str | None = None


def parse(words: Sequence[str]) -> Arguments:
    parsed, rest = Arguments(), list(words)
    while rest:
        word = rest.pop(0)
        flag, joined, value = word.partition("=")
        if word in SWITCHES:
            setattr(parsed, SWITCHES[word], True)
        elif flag in VALUED:
            if not joined and not rest:
                raise InputError(f"{flag} needs a value after it. See --help.")
            setattr(parsed, VALUED[flag], value if joined else rest.pop(0))
        elif flag in OPTIONAL:
            name, choices, alone = OPTIONAL[flag]
            if joined and value not in choices:
                raise InputError(f"{word} is not known. Use one of: {', '.join(choices)}.")
            setattr(parsed, name, value if joined else rest.pop(0) if rest and rest[0] in choices else alone)
        elif word.startswith("-"):
            known = suggestion(flag, [*SWITCHES, *VALUED, *OPTIONAL])
            raise InputError(f"{word!r} is not a flag.{known} Write settings as key=value, such as data.path=FILE.")
        elif not parsed.command:
            parsed.command = word
        elif os.path.exists(word) or not (joined or word.startswith("~") and not word.startswith("~/")):
            parsed.paths.append(word)
        else:
            parsed.overrides.append(word)
    return parsed


def check_paths(paths: Sequence[str]) -> None:
    """A word that is no file and does not look like one is a setting that lacks its value."""
    for path in paths:
        if not (os.path.exists(path) or glob.has_magic(path) or os.sep in path or "." in path):
            raise InputError(f"{path!r} is neither a file nor a setting. Write key=value, such as data.target={path}.")
