"""A source whose dropouts read as missing data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError, Note
from torchdenoise.quality.dropouts import Rails, RunLimits, dropout_note, dropouts_in, known_dropouts
from torchdenoise.sources import Source, SourceView, Span, sample_count

# A sensor that is away for this share of the time would take the other sensors' windows with it.
MOSTLY_AWAY, DEAD = 0.75, 0.98
# A straight line stands in for a hole of up to so many samples.
SHORT_HOLE = 8


@dataclass(frozen=True)
class Dropouts:
    """For each channel of a source, targets first."""

    names: list[str]
    run_limits: list[RunLimits]
    spans: list[np.ndarray]

    @classmethod
    def of(cls, source: Source, sensors: bool = True) -> Dropouts:
        run_limits, spans = _found(source.read_targets, source.segments, may_rest=False)
        if sensors and source.input_names:
            others = _found(source.read_inputs, source.segments, may_rest=True)
            run_limits, spans = run_limits + others[0], spans + others[1]
        return cls((source.target_names + source.input_names)[: len(spans)], run_limits, spans)

    def among(self, channels: Sequence[int]) -> Dropouts:
        kept = [channel for channel in channels if channel < len(self.names)]
        return Dropouts(
            [self.names[i] for i in kept], [self.run_limits[i] for i in kept], [self.spans[i] for i in kept]
        )

    def within(self, segments: list[Span]) -> Dropouts:
        cut = (own.clip(segments[0][0], segments[-1][1]) for own in self.spans)
        return Dropouts(self.names, self.run_limits, [own[own[:, 1] > own[:, 0]] for own in cut])

    def check_targets_live(self, source: Source) -> None:
        for name, own in zip(source.target_names, self.spans, strict=False):
            if np.diff(own).sum() > DEAD * sample_count(source):
                raise InputError(f"{name!r} has dropped out in nearly all the held-out data. Cut the recording short.")

    def hidden_in(self, source: Source, drop_sensors: bool = False) -> Source:
        if not any(map(len, self.spans)):
            return source
        count = len(source.target_names)
        away = [np.diff(own).sum() > MOSTLY_AWAY * sample_count(source) for own in self.spans[count:]]
        silent = np.flatnonzero(away).tolist() if drop_sensors and not all(away) else []
        return Live(source, self.spans[:count], self.spans[count:], silent)

    @property
    def lengths(self) -> dict[str, list[int]]:
        """What a filter keeps, so that its guard knows a dropout when it sees one."""
        return {name: [limits.held, limits.zeros] for name, limits in zip(self.names, self.run_limits, strict=True)}

    def notes(self, fs: float) -> list[Note]:
        return [dropout_note(name, own, fs) for name, own in zip(self.names, self.spans, strict=True) if len(own)]


NO_DROPOUTS = Dropouts([], [], [])


@dataclass(frozen=True)
class Live(SourceView):
    """The ``silent`` sensors read as zero throughout, so that a fit leaves them out."""

    target_spans: list[np.ndarray]
    input_spans: list[np.ndarray]
    silent: list[int]

    def read_targets(self, start: int, stop: int) -> Tensor:
        return _with_holes(self.source.read_targets(start, stop), self.target_spans, start)

    def read_inputs(self, start: int, stop: int) -> Tensor:
        values = _with_holes(self.source.read_inputs(start, stop), self.input_spans, start)
        return values.index_fill(0, torch.tensor(self.silent, device=values.device), 0) if self.silent else values

    def select(self, targets: Sequence[int]) -> Live:
        return Live(self.source.select(targets), [self.target_spans[i] for i in targets], self.input_spans, self.silent)


def _found(
    read: Callable[[int, int], Tensor], segments: list[Span], may_rest: bool
) -> tuple[list[RunLimits], list[np.ndarray]]:
    return dropouts_in(lambda start, stop: read(start, stop).detach().cpu().numpy(), segments, may_rest)


def live(source: Source, fs: float, sensors: bool = True) -> tuple[Source, list[Note]]:
    """With a sentence for each channel that has dropouts."""
    dropouts = Dropouts.of(source, sensors)
    return dropouts.hidden_in(source), dropouts.notes(fs)


def without_dropouts(values: Tensor, lengths: Sequence[Sequence[int]], rails: Sequence[Rails] = ()) -> Tensor:
    """``[..., channel, samples]`` with NaN from where each dropout is known."""
    mask = known_dropouts(values.detach().cpu().numpy(), lengths, rails) if any(map(any, lengths)) else None
    return values if mask is None else values.masked_fill(torch.from_numpy(mask).to(values.device), torch.nan)


def with_short_holes_bridged(values: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return ``[..., samples]`` with a straight line across each short hole, and a mask of those if there are any."""
    if values.detach().sum().isfinite():
        return values, None
    is_hole, length = ~values.isfinite(), values.shape[-1]
    index = torch.arange(length, device=values.device)
    before = torch.where(is_hole, -1, index).cummax(-1).values
    after = torch.where(is_hole, length, index).flip(-1).cummin(-1).values.flip(-1)
    is_short = is_hole & (before >= 0) & (after < length) & (after - before <= SHORT_HOLE + 1)
    finite = values.masked_fill(is_hole, 0)
    first, last = finite.gather(-1, before.clamp(min=0)), finite.gather(-1, after.clamp(max=length - 1))
    line = first.lerp(last, (index - before).to(values.dtype) / (after - before).clamp(min=1))
    return torch.where(is_short, line, values), is_short if is_short.any() else None


def _with_holes(values: Tensor, spans: list[np.ndarray], start: int) -> Tensor:
    result = values
    for row, own in enumerate(spans):
        near = own[
            np.searchsorted(own[:, 1], start, side="right") : np.searchsorted(own[:, 0], start + values.shape[-1])
        ]
        for first, last in near.tolist():
            result = values.clone() if result is values else result
            result[row, max(0, first - start) : last - start] = torch.nan
    return result
