"""Cleaning with a filter some of whose sensors have been unplugged."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdenoise.cleaning.targets import Model
from torchdenoise.sources import Source, SourceView


@torch.no_grad()
def without_sensors(model: Model, dropped: Collection[int]) -> Model:
    """Return a copy of a filter of one target, in which the other sensors have taken over from the ``dropped`` ones."""
    reduced = copy.deepcopy(model)
    if dropped:
        response = model.response_without(0, model.features_using(list(dropped)))
        reduced.transfer_layer.weight[0] = torch.view_as_real(response)
        reduced.features.active[list(dropped)] = False
        names = {model.input_names[row] for row in dropped}
        reduced.dropout_limits = {name: limits for name, limits in model.dropout_limits.items() if name not in names}
    return reduced


@dataclass(frozen=True)
class _WithRestingSensors(SourceView):
    """The source's own sensors are at the rows ``present`` among the ``names``. The others rest at their ``means``."""

    names: list[str]
    present: list[int]
    means: Tensor

    @property
    def input_names(self) -> list[str]:
        return self.names

    def read_inputs(self, start: int, stop: int) -> Tensor:
        real = self.source.read_inputs(start, stop)
        values = self.means.to(real)[:, None].repeat(1, stop - start)
        values[self.present] = real
        return values

    def select(self, targets: Sequence[int]) -> _WithRestingSensors:
        return self


def without_absent_sensors(model: Model, source: Source, present: list[int]) -> tuple[Model, Source]:
    """Return a filter and a source that fit each other, for a source that has only the sensors in these rows."""
    absent = [row for row in range(len(model.input_names)) if row not in present]
    return without_sensors(model, absent), _WithRestingSensors(
        source, model.input_names, present, model.features.offset
    )
