"""Which channels belong to one detector."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchdenoise.errors import InputError
from torchdenoise.io.recording import Recording

Listed = Sequence[Sequence[str]] | Sequence[str]


@dataclass(frozen=True)
class Groups:
    """By a detector's first channel, those that are ``combined`` with it, and its ``companions``."""

    combined: Mapping[str, list[str]]
    companions: Mapping[str, list[str]]

    @classmethod
    def of(cls, recording: Recording, combine: Listed, companions: Listed) -> Groups:
        """Check the two settings. Several detectors may share a companion, as crystals share a light detector."""
        groups = cls(_by_first(recording, "combine", combine), _by_first(recording, "companions", companions))
        partners = [name for names in groups.combined.values() for name in names]
        beside = {name for names in groups.companions.values() for name in names}
        for name in groups.further:
            if name in groups.firsts or partners.count(name) + (name in beside) > 1:
                raise InputError(
                    f"{name!r} has two roles in combine= and companions=. List each detector as one group, and begin "
                    "it with the same channel in both settings, such as combine=[[a,b]] companions=[[a,light]]."
                )
        return groups

    @property
    def firsts(self) -> list[str]:
        return list({**self.combined, **self.companions})

    @property
    def further(self) -> list[str]:
        """The channels that give no rows of their own."""
        return self.beside(self.firsts)

    def beside(self, detectors: Iterable[str]) -> list[str]:
        """Return the further channels of some detectors."""
        groups = (own.get(name, ()) for name in detectors for own in (self.combined, self.companions))
        return list(dict.fromkeys(name for group in groups for name in group))

    def detectors(self, channels: Iterable[str]) -> list[str]:
        """Return the first channel of each detector that has one of these ``channels``."""
        further = {first: self.beside([first]) for first in self.firsts}
        owners = ([first for first, own in further.items() if name in own] or [name] for name in channels)
        return list(dict.fromkeys(name for names in owners for name in names))


def _by_first(recording: Recording, setting: str, listed: Any) -> dict[str, list[str]]:
    """A flat list is one group."""
    is_flat = isinstance(listed, str) or len(listed) and not any(isinstance(own, list | tuple) for own in listed)
    groups: dict[str, list[str]] = {}
    for group in [listed] if is_flat else listed:
        names = recording.resolve(group)
        if len(names) < 2:
            raise InputError(
                f"{setting} has the group {group!r}, which is under two channels. Write it as '{setting}=[[a,b]]'."
            )
        groups[names[0]] = list(dict.fromkeys(groups.get(names[0], []) + names[1:]))
    return groups
