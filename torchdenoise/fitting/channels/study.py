"""What is known of a recording's channels before any filter is fitted: pulses, helpers and crosstalk."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchdenoise.fitting.channels.pulses import (
    ChannelPulses,
    Known,
    crosstalk_from,
    pulses_alone,
    pulses_helped,
)
from torchdenoise.progress import announce
from torchdenoise.pulses.joint.crosstalk import Crosstalk
from torchdenoise.pulses.joint.pooling import pooled
from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import Source
from torchdenoise.threads import Mapper

# Past this share, in units of each channel's σ, pulses in two channels at once are taken for events in both.
MAX_CROSSTALK = 0.1
MAX_RECEIVERS, SMALL_ARRAY = 64, 16


@dataclass(frozen=True)
class ChannelStudy:
    """Channels are numbered with the targets first. ``crosstalk`` is into the first of each pair.

    Attributes:
        has_only_signal: Whether the pulses that are a disturbance have been dropped from it.
    """

    pulses: dict[int, ChannelPulses]
    helpers: dict[int, list[int]]
    crosstalk: dict[tuple[int, int], Crosstalk]
    has_only_signal: bool = False

    def among(self, channels: Sequence[int]) -> ChannelStudy:
        """Of these channels alone, numbered in this order."""
        number = {channel: index for index, channel in enumerate(channels)}
        return ChannelStudy(
            {number[c]: found for c, found in self.pulses.items() if c in number},
            {number[c]: [number[h] for h in own if h in number] for c, own in self.helpers.items() if c in number},
            {(number[a], number[b]): path for (a, b), path in self.crosstalk.items() if a in number and b in number},
        )

    def without(self, channels: Sequence[int]) -> ChannelStudy:
        """Return the study as if these channels had no pulses. What those pulses cause in other channels goes too."""
        pulses = {channel: found for channel, found in self.pulses.items() if channel not in channels}
        for cause in (self.pulses[channel] for channel in channels if channel in self.pulses):
            for channel, found in pulses.items():
                caused = pairs_within(found.pulses.onsets, cause.pulses.onsets, cause.model.width)[0]
                pulses[channel] = replace(found, pulses=found.pulses[~np.isin(np.arange(len(found.pulses)), caused)])
        crosstalk = {pair: path for pair, path in self.crosstalk.items() if not set(pair) & set(channels)}
        return ChannelStudy(pulses, self.helpers, crosstalk)

    def is_corrected(self, pair: tuple[int, int], targets: int = 0) -> bool:
        """Whether a path is taken out. What a sensor clearly has of the signal of ``targets`` is, however large."""
        path, (into, origin) = self.crosstalk[pair], pair
        if self.has_only_signal and origin < targets <= into and path.is_certain and not path.is_ambiguous:
            return path.taps is not None
        own = self.pulses[origin].model.resolution
        sigma = self.pulses[into].model.resolution if into in self.pulses else path.sigma
        return path.taps is not None and (into not in self.pulses or path.size * own / sigma < MAX_CROSSTALK)


NOTHING_KNOWN = ChannelStudy({}, {}, {})


@torch.no_grad()
def _without_gradients(task: Callable[[Source, Any], Any], source: Source, item: Any) -> Any:
    """A cluster's worker does not inherit the caller's mode."""
    return task(source, item)


def _each(
    task: Callable[[Source, Any], Any], source: Source, items: list[Any], mapper: Mapper, label: str
) -> list[Any]:
    results = []
    for result in mapper(partial(_without_gradients, task, source), items):
        results.append(result)
        announce(label, len(results), len(items))
    return results


@torch.no_grad()
def first_pulses(source: Source, channels: Sequence[int], mapper: Mapper) -> dict[int, ChannelPulses]:
    results = _each(pulses_alone, source, list(channels), mapper, "Each channel's pulses")
    return {channel: found for channel, found in zip(channels, results, strict=True) if found}


@torch.no_grad()
def study_channels(
    source: Source,
    pulses: dict[int, ChannelPulses],
    helpers: dict[int, list[int]],
    mapper: Mapper,
    finished: Sequence[int] = (),
) -> ChannelStudy:
    """Fit each channel's pulses again with its ``helpers``, unless it is ``finished``. Then measure crosstalk."""

    def task(channels: list[int]) -> tuple[list[int], Known]:
        return channels, {channel: pulses[channel] for channel in channels if channel in pulses}

    again = [channel for channel in helpers if channel not in finished]
    better = _each(pulses_helped, source, [task([c, *helpers[c]]) for c in again], mapper, "Pulses, with help")
    pulses = pulses | {channel: found for channel, found in zip(again, better, strict=True) if found}
    partners: dict[int, set[int]] = {channel: set() for channel in pulses}
    for channel, helper in ((channel, helper) for channel, own in helpers.items() for helper in own):
        partners.get(channel, set()).add(helper)
        partners.get(helper, set()).add(channel)
    for channel, own in partners.items():
        # Cables side by side often have numbers side by side. A small array is measured in full.
        nearby = pulses if len(pulses) <= SMALL_ARRAY else range(channel - 2, channel + 3)
        own.update(other for other in nearby if other in helpers and other != channel and channel in helpers)
    # A channel that helps very many is measured in its own helpers, and then in the first of the others.
    tasks = [
        task([c, *sorted(own, key=lambda other: (other not in helpers.get(c, ()), other))[:MAX_RECEIVERS]])
        for c, own in partners.items()
        if own
    ]
    measured = _each(crosstalk_from, source, tasks, mapper, "Crosstalk")
    paths = {channels[0]: own for (channels, _), own in zip(tasks, measured, strict=True) if own}
    paths = pooled(paths, {channel: found.model.resolution for channel, found in pulses.items()}, MAX_CROSSTALK)
    return ChannelStudy(
        pulses, helpers, {(into, origin): path for origin, own in paths.items() for into, path in own.items()}
    )
