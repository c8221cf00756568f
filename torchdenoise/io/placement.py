"""Where a stretch of one channel lies on the grid of another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Channel
from torchdenoise.io.resampling import resample
from torchdenoise.limits import MAX_GRID_SAMPLES

# Offsets below this many samples are rounding in the timestamps.
ALIGNED = 0.01


@dataclass(frozen=True)
class Placed:
    """A stretch on some channel's grid. Grid sample ``n`` is at ``(n − offset)·step`` in ``data``."""

    first: int
    last: int
    offset: float
    step: float
    data: Any
    file: str = ""

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.step == 1 and self.offset == round(self.offset):
            return self.data[start - round(self.offset) : stop - round(self.offset)]
        return resample(self.data, (np.arange(start, stop) - self.offset) * self.step, self.step)


def place(piece: Channel, origin: Channel, joining: bool) -> Placed:
    assert piece.fs and origin.fs
    step = piece.fs / origin.fs
    step = 1 if abs(step - 1) * len(piece.data) < (0.5 if joining else 10 * ALIGNED) else step
    if piece.clock and origin.clock and piece.clock[0] == origin.clock[0] and step == 1:
        offset = float(piece.clock[1] - origin.clock[1])
    else:
        offset = ((piece.start or 0.0) - (origin.start or 0.0)) * origin.fs
        slack = ALIGNED + 2 * float(np.spacing(abs(piece.start or 0.0))) * origin.fs
        offset = round(offset) if abs(offset - round(offset)) < (0.25 if joining else slack) else offset
    if abs(offset) > MAX_GRID_SAMPLES:
        raise InputError(
            f"{piece.name!r} starts {offset / origin.fs:.3g} s from {origin.name!r}, past the limit of "
            f"{MAX_GRID_SAMPLES:,} samples. Check that their clocks agree."
        )
    return Placed(round(offset), round(offset + len(piece.data) / step), offset, step, piece.data, piece.file)
