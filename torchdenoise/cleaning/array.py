"""An array of detectors, each cleaned with the sensors and with some of the others."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdenoise.cleaning.blocks import Block, Cleaner
from torchdenoise.cleaning.diagnostics import Branch, CrosstalkMatrix, ExpectedGain
from torchdenoise.cleaning.model import FittedModel, channel_names
from torchdenoise.components import Component
from torchdenoise.nn.core import ArrayCore
from torchdenoise.sources import Samples, Sensors, Source, WithNeighbours, sample_count
from torchdenoise.threads import threaded


class FittedArray(FittedModel):
    """One model for each target, whose inputs are the sensors and then its neighbours."""

    member_type: type[FittedModel] = FittedModel

    def __init__(self, members: Sequence[FittedModel], input_names: Sequence[str]) -> None:
        nn.Module.__init__(self)
        self._members = nn.ModuleList(members)
        self.framing, self.precision = members[0].framing, members[0].precision
        self.input_names, self.target_names = list(input_names), [member.target_names[0] for member in members]
        self.info, self.loaded_from, self.unmixing = {}, None, None
        self.latency_samples = members[0].latency_samples

    @classmethod
    def blank(
        cls,
        *,
        fs: float,
        window: float,
        inputs: int | Sequence[str],
        targets: int | Sequence[str] = 2,
        model: str = "linear",
        branch: Component | None = None,
    ) -> Self:
        """Return an untrained array, in which each target has all others as neighbours.

        A state dict that is loaded into it brings its own neighbours.
        """
        sensors = channel_names("inputs", inputs, "aux") if inputs else []
        names = channel_names("targets", targets, "target")
        make = partial(cls.member_type.blank, fs=fs, window=window, model=model, branch=branch)
        return cls([make(inputs=sensors + [n for n in names if n != own], targets=[own]) for own in names], sensors)

    def __getattr__(self, name: str) -> Any:
        if name in ("features", "transfer_layer", "statistics"):
            raise AttributeError(f"An array has no {name!r}. Each target has its own layers, in model.members.")
        return super().__getattr__(name)

    def replace_member(self, row: int, member: FittedModel) -> None:
        self._members[row] = member

    @torch.no_grad()
    def set_scales(self, target: Samples, aux: Sensors | None = None) -> None:
        source = self.source_of(target, aux)
        for member, view in zip(self.members, self.views(source), strict=True):
            member.set_scales(view.read_targets(0, sample_count(source)), view.read_inputs(0, sample_count(source)))

    def mark_measured(self) -> None:
        for member in self.members:
            member.mark_measured()

    @property
    def members(self) -> list[FittedModel]:
        return list(self._members)  # type: ignore[arg-type]

    @property
    def neighbours(self) -> dict[str, list[str]]:
        """The names of each target's neighbours, with the most useful first."""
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
    def memory(self) -> int:
        return max(member.memory for member in self.members)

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
    def target_scale(self) -> Tensor:  # type: ignore[override]
        return torch.cat([member.target_scale for member in self.members])

    @property
    def core(self) -> ArrayCore:  # type: ignore[override]
        return ArrayCore([member.core for member in self.members], self._input_rows())

    @property
    def feature_names(self) -> list[str]:
        own = (name for member in self.members for name in member.feature_names)
        return list(dict.fromkeys([*self.input_names, *self.target_names, *own]))

    @property
    def transfer(self) -> np.ndarray:
        return _by_name(self.feature_names, [(own.feature_names, own.transfer[0]) for own in self.members])

    @property
    def transfer_error(self) -> np.ndarray:
        return _by_name(self.feature_names, [(own.feature_names, own.transfer_error[0]) for own in self.members])

    @property
    def taps(self) -> np.ndarray:
        """The taps of all members. Their output is late by the most taps that any member looks ahead."""
        futures = np.array([member.transfer_layer.future for member in self.members])
        padding = [((0, 0), (futures.max() - own, own - futures.min())) for own in futures]
        rows = [(own.feature_names, np.pad(own.taps[0], pad)) for own, pad in zip(self.members, padding, strict=True)]
        return _by_name(self.feature_names, rows)

    @property
    def weighting(self) -> Tensor | None:
        """This is None, since each member has a weighting of its own."""
        return None

    @weighting.setter
    def weighting(self, values: Tensor | None) -> None:
        for row, member in enumerate(self.members):
            member.weighting = None if values is None else values[row : row + 1]

    @property
    def condition_number(self) -> np.ndarray:
        """The largest condition number among the members, in each frequency bin."""
        return np.max([member.condition_number for member in self.members], axis=0)

    def expected_gain(self, edges: Sequence[float] | None = None) -> ExpectedGain:
        """Return the noise reduction to expect.

        Its ``sensors`` are the sensors and then the targets, which help as neighbours.
        """
        gains, names = [member.expected_gain(edges) for member in self.members], self.input_names + self.target_names
        alone = _by_name(names, [(own.sensors, own.alone[0]) for own in gains])
        unique = _by_name(names, [(own.sensors, own.unique[0]) for own in gains])
        return ExpectedGain(gains[0].edges, names, np.concatenate([own.total for own in gains]), alone, unique)

    def branches(self) -> list[Branch]:
        return [branch for member in self.members for branch in member.branches()]

    def in_data_units(self, response: Tensor) -> np.ndarray:
        rows = zip(self.members, response, self._columns(), strict=True)
        scaled = [(own.feature_names, own.in_data_units(row[None, columns])[0]) for own, row, columns in rows]
        return _by_name(self.feature_names, scaled)

    def response_without(self, target: int, dropped: Tensor) -> Tensor:
        columns = self._columns()[target]
        own = self.members[target].response_without(0, dropped[columns])
        response = own.new_zeros(len(dropped), own.shape[-1])
        response[columns] = own
        return response

    def features_using(self, sensors: Sequence[int]) -> Tensor:
        """Return a mask of the features that depend on these inputs.

        The sensors are counted first, and then the targets.
        """
        is_used = torch.zeros(len(self.feature_names), dtype=torch.bool, device=self.device)
        is_used[list(sensors)] = True
        for member, rows, columns in zip(self.members, self._input_rows(), self._columns(), strict=True):
            is_used[columns] |= member.features_using([index for index, row in enumerate(rows) if row in sensors])
        return is_used

    def features_for(self, x: Tensor, start: int, stop: int) -> Tensor:
        """Return the features of one member after another. ``x`` holds the standardised sensors, then the targets."""
        pairs = zip(self.members, self._input_rows(), strict=True)
        return torch.cat([member.features_for(x[..., rows, :], start, stop) for member, rows in pairs], dim=-2)

    def _columns(self) -> list[list[int]]:
        """Return where each member's features are among all."""
        column = {name: index for index, name in enumerate(self.feature_names)}
        return [[column[name] for name in member.feature_names] for member in self.members]

    def _input_rows(self) -> list[list[int]]:
        """Return where each member's inputs are among the sensors and then the targets."""
        row = {name: index for index, name in enumerate(self.input_names + self.target_names)}
        return [[row[name] for name in member.input_names] for member in self.members]

    @property
    def crosstalk(self) -> CrosstalkMatrix:
        entries = [entry for member in self.members for entry in member.info.get("crosstalk", [])]
        return CrosstalkMatrix.of(self.target_names + self.input_names, entries)

    def views(self, source: Source) -> list[WithNeighbours]:
        """Return, for each member, the channels that it reads from a source of all channels."""
        row, sensors = {name: index for index, name in enumerate(self.target_names)}, range(len(self.input_names))
        return [
            WithNeighbours(source, row[name], sensors, [row[n] for n in own]) for name, own in self.neighbours.items()
        ]

    def cleaner(self, guard: bool, dtype: torch.dtype | None = None) -> ArrayCleaner:
        return ArrayCleaner(self, guard, dtype)

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, window={self.window:g}, neighbours={self.neighbours}"


def _by_name(names: list[str], rows: list[tuple[list[str], np.ndarray]]) -> np.ndarray:
    """Stack the members' ``[entry, ...]`` into ``[member, name, ...]``, with zeros for the names that one lacks."""
    column = {name: index for index, name in enumerate(names)}
    stacked = np.zeros((len(rows), len(names), *rows[0][1].shape[1:]), dtype=rows[0][1].dtype)
    for row, (own_names, values) in zip(stacked, rows, strict=True):
        row[[column[name] for name in own_names]] = values
    return stacked


class ArrayCleaner:
    def __init__(self, model: FittedArray, guard: bool, dtype: torch.dtype | None) -> None:
        self.model, self.cleaners = model, [Cleaner(member, guard, dtype) for member in model.members]

    def block(self, source: Source, block: Block) -> tuple[Tensor, Tensor]:
        pairs = zip(self.cleaners, self.model.views(source), strict=True)
        cleaned, flags = zip(*threaded(lambda pair: pair[0].block(pair[1], block), pairs), strict=True)
        return torch.cat(cleaned), torch.cat(flags)
