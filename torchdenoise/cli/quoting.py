"""Paths and channel names as users type them, put into Hydra's and OmegaConf's grammars.

Hydra rejects or retypes much that is ordinary in them: ``=``, brackets, spaces, ``é``, a channel named ``1``.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable

from hydra.core.override_parser.types import Quote, QuotedString

from torchdenoise.cli.schema import File, Files, NameGroups, Names, Text, TimesOrFile, keys_of

TEXT_LISTS, NAME_GROUPS, TIMES = keys_of(Names, Files), keys_of(NameGroups), keys_of(TimesOrFile)
TEXTS = keys_of(Text, File, TimesOrFile)
PLAIN = re.compile(r"(?!(?:true|false|null|inf|nan)$)[a-z_/][a-z0-9_/.*-]*", re.IGNORECASE | re.ASCII)
INTERPOLATION = re.compile(r"(\\*)\$\{(?=([^}]*)(\}?))")

# Whether the inside of a ``${...}`` names something. Where it does not, it is part of a name.
IsReference = Callable[[str], bool]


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


def escaped(text: str, is_reference: IsReference = lambda _: False) -> str:
    """``text`` with a backslash before each ``${`` that OmegaConf is to leave alone."""
    return INTERPOLATION.sub(lambda m: m[0] if m[3] and is_reference(m[2]) else 2 * m[1] + "\\${", text)


def quoted(text: str) -> str:
    return text if PLAIN.fullmatch(text) else QuotedString(text, Quote.single).with_quotes()


def text_override(key: str, typed: str, sweeping: bool, is_reference: IsReference) -> str:
    """The value of a path or name setting in Hydra's grammar. In a sweep, commas part its choices."""

    def name(text: str) -> str:
        return quoted(escaped(text) if os.path.exists(text) else escaped(_unquoted(text), is_reference))

    def value(text: str) -> str:
        if text in ("null", ""):
            return "null"
        is_list = text.startswith("[") and text.endswith("]") and not os.path.exists(text)
        if is_list and key in TEXT_LISTS | TIMES:
            return f"[{','.join(name(part) for part in _parts(text[1:-1]) if part)}]"
        if is_list and key in NAME_GROUPS:
            return f"[{','.join(value(part) for part in _parts(text[1:-1]) if part)}]"
        return name(text)

    several = sweeping and typed != "," and not os.path.exists(typed)
    return ",".join(map(value, _parts(typed) if several else [typed]))
