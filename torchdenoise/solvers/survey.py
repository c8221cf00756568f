"""A first look at the data: offsets, scales, and dead and duplicated sensors."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdenoise.sources import Source, evenly, pieces_of, sample_count
from torchdenoise.spectral.framing import ratio

PIECE = 2**13
SAMPLED_PIECES = 8
# Up to this many samples per channel, all data are surveyed and double precision costs nothing to speak of.
SMALL = 2**20


@dataclass(frozen=True)
class Levels:
    """Per channel. ``copy_of`` is the earlier channel that this one repeats, or -1."""

    offset: Tensor
    scale: Tensor
    dead: Tensor
    copy_of: Tensor


def survey(source: Source, sensors: bool, everything: bool = False) -> Levels:
    """Levels of the sensors or the targets, from a sample unless the data are small or look dead."""
    everything = everything or sample_count(source) <= SMALL
    pieces = pieces_of(source.segments, max(2 * PIECE, min(2**17, sample_count(source) // 64)) if everything else PIECE)
    if not everything:
        pieces = evenly(pieces, SAMPLED_PIECES)
    read = source.read_inputs if sensors else source.read_targets
    rows = []
    alike = None
    for piece in pieces:
        x = read(*piece).detach().double().cpu()
        good = x.isfinite()
        count = good.sum(-1)
        # Measured from one of its own samples, a constant channel is exactly zero.
        anchor = x.gather(-1, good.byte().argmax(-1, keepdim=True)).nan_to_num(0, 0, 0)
        x = (x - anchor).nan_to_num_(0, 0, 0)
        mean = ratio(x.sum(-1), count.double())
        x = (x - mean[:, None]).mul_(good)
        norm = torch.linalg.vector_norm(x, dim=-1)
        rows.append(torch.stack([count, mean + anchor[:, 0], ratio(norm, count.double().sqrt())]))
        x = ratio(x, norm[:, None])
        if sensors:
            same = ((x @ x.T).abs() > 1 - 1e-12) | ((norm == 0) & (norm == 0)[:, None])
            alike = same if alike is None else alike & same
    count, mean, deviation = torch.stack(rows, dim=-1)
    mean = torch.where(count > 0, mean, torch.nan)
    centre = mean.nanmedian(-1, keepdim=True).values
    typical = torch.where(deviation > 0, deviation, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(0)
    distance = (mean - centre).abs()
    # The plain mean, unless a glitch has carried some pieces far away.
    weight = count * (distance <= 10 * (typical + distance.nanmedian(-1, keepdim=True).values))
    offset = (centre[:, 0] + ratio(((mean - centre) * weight).nansum(-1), weight.sum(-1))).nan_to_num(0)
    scale = torch.where(typical[:, 0] > 0, typical[:, 0], distance.nan_to_num(0).amax(-1))
    dead = scale == 0
    copy_of = torch.full_like(dead, -1, dtype=torch.int64)
    if alike is not None:
        earlier = (alike & ~dead & ~dead[:, None]).tril(-1)
        copy_of = torch.where(earlier.any(-1), earlier.byte().argmax(-1), -1)
    if not everything and (dead | (copy_of >= 0)).any():
        return survey(source, sensors, everything=True)
    return Levels(offset, torch.where(dead, 1, scale), dead, copy_of)
