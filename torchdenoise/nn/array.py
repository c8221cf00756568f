"""An array of detectors, each cleaned with the sensors and with some of the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdenoise.nn.cleaning import Block, Cleaner
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.diagnostics import CrosstalkMatrix
from torchdenoise.sources import Source, WithNeighbours
from torchdenoise.threads import threaded


class ArrayDenoiser(Denoiser):
    """Takes and returns all targets at once, like any ``Denoiser``. ``fit(..., neighbours=)`` makes one.

    Attributes:
        members: One ordinary ``Denoiser`` per target, whose inputs are the sensors and then its neighbours.
            Transfer functions and their diagnostics are theirs.
    """

    def __init__(self, members: Sequence[Denoiser], input_names: Sequence[str]) -> None:
        nn.Module.__init__(self)
        self._members = nn.ModuleList(members)
        self.framing, self.precision = members[0].framing, members[0].precision
        self.input_names, self.target_names = list(input_names), [member.target_names[0] for member in members]
        self.info, self.loaded_from, self.unmixing = {}, None, None
        self.latency_samples = members[0].latency_samples

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            raise AttributeError(
                f"An array has no {name!r}. Each target has its own filter, in model.members."
            ) from None

    def _check_measured(self, name: str, needs_weights: bool = True) -> None:
        raise AttributeError(f"An array has no {name!r}. Each target has its own filter, in model.members.")

    @property
    def members(self) -> list[Denoiser]:
        return list(self._members)  # type: ignore[arg-type]

    @property
    def neighbours(self) -> dict[str, list[str]]:
        """Each target's, the most useful first."""
        return {member.target_names[0]: member.input_names[len(self.input_names) :] for member in self.members}

    @property
    def device(self) -> torch.device:
        return self.members[0].device

    @property
    def width(self) -> int:
        return max(member.width for member in self.members)

    @property
    def reach(self) -> int:
        return max(member.reach for member in self.members)

    @property
    def lookahead(self) -> int:
        return max(member.lookahead for member in self.members)

    @property
    def needs_guard(self) -> bool:
        return any(member.needs_guard for member in self.members)

    @property
    def diagnostics_current(self) -> bool:
        return all(member.diagnostics_current for member in self.members)

    @property
    def coherence(self) -> np.ndarray:
        return np.concatenate([member.coherence for member in self.members])

    @property
    def crosstalk(self) -> CrosstalkMatrix:
        entries = [entry for member in self.members for entry in member.info.get("crosstalk", [])]
        return CrosstalkMatrix.of(self.target_names + self.input_names, entries)

    def views(self, source: Source) -> list[WithNeighbours]:
        """What each member reads of a source of all the channels."""
        row, sensors = {name: index for index, name in enumerate(self.target_names)}, range(len(self.input_names))
        return [
            WithNeighbours(source, row[name], sensors, [row[n] for n in own]) for name, own in self.neighbours.items()
        ]

    def cleaner(self, guard: bool, dtype: torch.dtype | None = None) -> ArrayCleaner:
        return ArrayCleaner(self, guard, dtype)

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, window={self.window:g}, neighbours={self.neighbours}"


class ArrayCleaner:
    def __init__(self, model: ArrayDenoiser, guard: bool, dtype: torch.dtype | None) -> None:
        self.model, self.cleaners = model, [Cleaner(member, guard, dtype) for member in model.members]

    def block(self, source: Source, block: Block) -> tuple[Tensor, Tensor]:
        pairs = zip(self.cleaners, self.model.views(source), strict=True)
        cleaned, flags = zip(*threaded(lambda pair: pair[0].block(pair[1], block), pairs), strict=True)
        return torch.cat(cleaned), torch.cat(flags)
