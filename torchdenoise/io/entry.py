"""An array as a reader finds it, before it is known to be a channel, a table or a clock."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdenoise.io.channel import Channel
from torchdenoise.io.metadata import Metadata


@dataclass(frozen=True)
class Entry:
    """``name`` is empty if the format has no names. The fields that are not listed are those of a ``Channel``.

    Attributes:
        columns: The names of a table's channels.
        group: Where it lies in the file, if its name does not say.
        layout: What the format fixes, for ``data.layout=auto``.
        is_clock: The format says that it holds times, whatever its name.
    """

    name: str
    data: Any
    metadata: Metadata
    columns: Sequence[str] | None = None
    group: str | None = None
    alias: str | None = None
    layout: str = "auto"
    is_clock: bool = False
    event_times: np.ndarray | None = None
    is_continuous: bool | None = None
    series: str = ""
    dump: int = 0
    event_numbers: np.ndarray | None = None
    kind: str = ""
    labels: Mapping[str, np.ndarray] | None = None
    is_stamped_at_trigger: bool = False

    @property
    def folder(self) -> str:
        """With a closing slash, so that the folders above it are its prefixes."""
        group = self.name.rpartition("/")[0] if self.group is None else self.group
        return f"{group}/" if group else ""

    def channel(self) -> Channel:
        """Return the array as a channel, with what the file states about it."""
        stated = self.metadata
        has_pretrigger = self.data.ndim == 2 and 0 < (stated.pretrigger or 0) < self.data.shape[1]
        return Channel(
            self.name,
            self.data,
            stated.fs,
            stated.start if self.event_times is None else float(self.event_times[0]),
            stated.unit,
            alias=self.alias,
            event_times=self.event_times,
            pretrigger=stated.pretrigger if has_pretrigger else None,
            rate_source=stated.rate_source,
            start_source=stated.start_source,
            doubt=stated.doubt,
            is_continuous=self.is_continuous,
            series=self.series,
            dump=self.dump,
            event_numbers=self.event_numbers,
            kind=self.kind,
            labels=self.labels,
            is_stamped_at_trigger=self.is_stamped_at_trigger,
        )
