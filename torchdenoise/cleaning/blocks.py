"""The one filtering routine behind arrays, files, streams and clusters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

from torchdenoise.cleaning.guard import Guard
from torchdenoise.errors import Note, warn
from torchdenoise.quality.dropouts import Rails
from torchdenoise.quality.live import with_short_holes_bridged, without_dropouts
from torchdenoise.sources import Source, Span, pieces_of
from torchdenoise.spectral.convolution import block_size
from torchdenoise.threads import Mapper, threaded

if TYPE_CHECKING:
    from torchdenoise.cleaning.model import FittedModel

# Samples of all channels that are read and cleaned at once.
BLOCK_SAMPLES = 2**22
MUCH_GUARDED = 0.05
# A sensor may stay clipped for this share of a window before it counts as stuck.
CLIPPED_SHARE = 1 / 4
LEFT_OUT = (
    "leaves out the removal of the sensors' own pulses and of crosstalk, or the guard, which this filter needs. "
    "A sensor's pulse then becomes a false pulse in the target, and energies shift."
)


@dataclass(frozen=True)
class Block:
    """The samples ``start`` to ``stop`` of a segment, which is cleaned as a recording of its own; or whole events."""

    start: int
    stop: int
    segment: Span


class BlockCleaner(Protocol):
    def block(self, source: Source, block: Block) -> tuple[Tensor, Tensor]:
        """The cleaned targets and the guard's flags."""


def warn_if_bare(model: FittedModel, guard: bool) -> None:
    if model.needs_guard and not guard:
        warn(Note("needs-guard", f"guard=False {LEFT_OUT} Use the guard, unless these data have no pulses."))


def warn_if_much_guarded(model: FittedModel, guarded: int, samples: int) -> None:
    """One glitch, which takes about a window, is no news however short the data are."""
    if guarded > max(MUCH_GUARDED * samples, 1.5 * model.framing.length * len(model.target_names)):
        warn(
            Note(
                "guarded",
                f"The guard left a sensor out of {guarded / samples:.0%} of the samples, for glitches, missing data "
                "or lasting harm, so those are cleaned less. The method denoise_with_flags shows where. If the events "
                "there do reach the target, fit on data that have some, or switch the guard off with guard=False "
                "(guard=false in a command).",
                share=guarded / samples,
            )
        )


class Cleaner:
    """A model as it is now, ready for many blocks. Make a new one when the weights change."""

    def __init__(
        self, model: FittedModel, guard: bool, dtype: torch.dtype | None = None, heeds_harm: bool = True
    ) -> None:
        self.model, self.dtype = model, dtype or model.compute_dtype
        self.guard = Guard(model, heeds_harm) if guard else None
        self.core, self.bank = model.core, model.transfer_layer.bank()
        self.before, self.after = self.guard.context if self.guard else (model.reach, model.lookahead)
        self.before += model.features.level_memory
        self.unmixing = model.unmixing if guard else None
        if self.unmixing is not None:
            self.before, self.after = self.before + self.unmixing.context[0], self.after + self.unmixing.context[1]
        self.dropout_lengths = model.dropout_lengths(model.input_names if guard else [])
        self.before += 2 * max(map(max, self.dropout_lengths), default=0)
        offset, scale = model.features.offset.tolist(), model.features.scale.tolist()
        self.rails = [
            Rails(*levels, int(CLIPPED_SHARE * model.framing.length)) for levels in zip(offset, scale, strict=True)
        ]

    def span(self, target: Tensor, aux: Tensor, span: Span) -> tuple[Tensor, Tensor]:
        """Cleaned samples and guard flags for a span of ``[..., channel, samples]`` data.

        The data around the span are its context. Where that runs out, the recording is taken to end.
        """
        model, guard, bridged, crowded = self.model, self.guard, None, None
        if guard is not None:
            aux, bridged = with_short_holes_bridged(aux)
            aux = without_dropouts(aux, self.dropout_lengths, self.rails)
        if self.unmixing is not None:
            target, aux, crowded = self.unmixing(target, aux)
        x, missing = model.features.usable(aux, self.dtype)
        if guard is not None and x.ndim > 2:
            x = guard.without_offsets(x)
        first, last = span if guard is None else guard.watched(span, x.shape[-1])
        raw, features = target[..., first:last], model.features_for(x, first, last)
        cleaned = self.core(raw, features=features, bank=self.bank).to(target.dtype)
        wanted = ..., slice(span[0] - first, span[1] - first)
        flags = torch.zeros_like(cleaned[wanted], dtype=torch.bool)
        if guard is None:
            return cleaned, flags
        suspects = guard.scan(x, bridged, span[0] < self.before, span[1] + self.after > x.shape[-1])
        holes = torch.zeros_like(suspects.unusual) if missing is None else guard.cells_with(missing)
        left_out = holes.unsqueeze(-3).repeat_interleave(raw.shape[-2], -3)
        for record in _marked(suspects.unusual | suspects.bridged):
            left_out[record] |= guard.own_transients(target[record], x[record], suspects[record])
        is_spoiled = (left_out & (holes | guard.glitches(suspects)).unsqueeze(-3)).any(-2)
        left_out |= guard.harmful(raw, cleaned, features, is_spoiled, first)
        raw, cleaned = raw[wanted], cleaned[wanted]
        for record in _marked(left_out.flatten(-3, -2)):
            corrected = guard.correct(raw[record], cleaned[record].clone(), x[record], left_out[record], span[0])
            cleaned[record], flags[record] = corrected
        if bridged is not None:
            flags |= guard.bridged_flags(bridged)[..., span[0] : span[1]]
        if crowded is not None:
            flags |= crowded[..., span[0] : span[1]]
        return cleaned, flags

    def context(self, block: Block) -> Span:
        """The samples needed to clean a block. The start stays on the guard's grid of cells."""
        first = max(0, block.start - self.before - block.segment[0])
        first -= first % (self.guard.grid if self.guard else 1)
        return block.segment[0] + first, min(block.segment[1], block.stop + self.after)

    def block(self, source: Source, block: Block) -> tuple[Tensor, Tensor]:
        length = source.event_length
        first, last = (block.start, block.stop) if length else self.context(block)
        target, aux = (read(first, last).to(self.model.device) for read in (source.read_targets, source.read_inputs))
        if not length:
            return self.span(target, aux, (block.start - first, block.stop - first))
        target, aux = (part.unflatten(-1, (-1, length)).transpose(0, 1) for part in (target, aux))
        cleaned, flags = (result.transpose(0, 1).flatten(1) for result in self.span(target, aux, (0, length)))
        return cleaned, flags


def _marked(flags: Tensor) -> list[tuple[int, ...]]:
    """Return the index of each record that has a flag in ``[..., channel, cell]``. That of a stream is empty."""
    return list(map(tuple, flags.flatten(-2).any(-1).nonzero().tolist()))


def plan_blocks(model: FittedModel, source: Source, block_samples: int | None = None) -> list[Block]:
    if length := source.event_length:
        events = BLOCK_SAMPLES // (8 * (length + model.framing.length) * model.width)
        spans = pieces_of(source.segments, length * max(1, block_samples // length if block_samples else events))
        return [Block(*span, span) for span in spans]
    channels = model.width
    step = block_size(model.framing.length) - model.framing.length + 1
    # Whole transforms, and with few channels several of them, so that the context around a block is cheap.
    length = block_samples or step * max(BLOCK_SAMPLES // (channels * step), 4 if channels <= 16 else 1)
    if not block_samples:
        # All targets of a block are held at once.
        length = min(length, step * max(1, 2 * BLOCK_SAMPLES // (len(model.target_names) * step)))
    return [
        Block(start, min(start + length, segment[1]), segment)
        for segment in source.segments
        for start in range(*segment, length)
    ]


@torch.no_grad()
def _clean_task(cleaner: BlockCleaner, source: Source, block: Block) -> tuple[Tensor, Tensor]:
    return cleaner.block(source, block)


@torch.no_grad()
def clean_blocks(
    model: FittedModel, source: Source, guard: bool = True, block_samples: int | None = None, mapper: Mapper = threaded
) -> Iterator[tuple[Block, Tensor, Tensor]]:
    """Each block with its cleaned targets and the guard's flags, in order."""
    blocks = plan_blocks(model, source, block_samples)
    results = mapper(partial(_clean_task, model.cleaner(guard), source), blocks)
    for block, (cleaned, flags) in zip(blocks, results, strict=True):
        yield block, cleaned, flags
