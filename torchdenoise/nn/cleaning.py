"""The one filtering routine behind arrays, files, streams and clusters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdenoise.nn.guard import Guard
from torchdenoise.progress import tracked
from torchdenoise.sources import Source, Span

if TYPE_CHECKING:
    from torchdenoise.nn.denoiser import Denoiser

# Samples of all channels that are read and cleaned at once.
BLOCK_SAMPLES = 2**22


@dataclass(frozen=True)
class Block:
    """The samples ``start`` to ``stop`` of a segment, which is cleaned as a recording of its own."""

    start: int
    stop: int
    segment: Span


def clean_span(
    model: Denoiser, target: Tensor, aux: Tensor, span: Span, guard: Guard | None, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Cleaned samples and guard flags for a span of ``[..., channel, samples]`` data.

    The data around the span are its context. Where that runs out, the recording is taken to end.
    """
    x, missing = model.features.usable(aux, dtype)
    prediction = model.transfer_layer(model.features_for(x, *span))
    flags = torch.zeros_like(prediction, dtype=torch.bool)
    if guard is not None:
        unusual, unseen = guard.scan(x)
        holes = torch.zeros_like(unusual) if missing is None else guard.missing_cells(missing)
        for index in map(tuple, (unusual | holes).flatten(-2).any(-1).nonzero().tolist()):
            own = guard.own_transients(target[index], x[index], unusual[index], unseen[index]) | holes[index]
            if own.any():
                corrected, flags[index] = guard.correct(prediction[index].clone(), x[index], own, span[0])
                prediction[index] = corrected
    scale = model.target_scale[:, None].to(target.dtype)
    return torch.addcmul(target[..., span[0] : span[1]], prediction.to(target.dtype), scale, value=-1), flags


def plan_blocks(model: Denoiser, source: Source, block_samples: int | None = None) -> list[Block]:
    channels = model.features.count + len(model.target_names)
    length = block_samples or max(BLOCK_SAMPLES // channels, 16 * model.framing.length)
    return [
        Block(start, min(start + length, segment[1]), segment)
        for segment in source.segments
        for start in range(*segment, length)
    ]


def context_span(model: Denoiser, block: Block, guard: Guard | None) -> Span:
    """The samples needed to clean a block. The start stays on the guard's grid of cells."""
    before, after = guard.context if guard else (model.reach, model.reach)
    first = max(0, block.start - before - block.segment[0])
    return block.segment[0] + first - first % (guard.cell if guard else 1), min(block.segment[1], block.stop + after)


def clean_block(
    model: Denoiser, source: Source, block: Block, guard: Guard | None, dtype: torch.dtype | None = None
) -> tuple[Tensor, Tensor]:
    first, last = context_span(model, block, guard)
    target, aux = source.read_targets(first, last).to(model.device), source.read_inputs(first, last)
    span = block.start - first, block.stop - first
    return clean_span(model, target, aux.to(model.device), span, guard, dtype or model.compute_dtype)


def clean_blocks(
    model: Denoiser, source: Source, guard: bool = True, block_samples: int | None = None
) -> Iterator[tuple[Block, Tensor, Tensor]]:
    """Clean a source of any length in bounded memory, without gradients."""
    watcher = Guard(model) if guard else None
    for block in tracked(plan_blocks(model, source, block_samples), "Cleaning"):
        with torch.no_grad():
            cleaned, flags = clean_block(model, source, block, watcher)
        yield block, cleaned, flags
