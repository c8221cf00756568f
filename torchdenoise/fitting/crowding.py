"""Which targets have transients that are too frequent to be cut with their windows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchdenoise.cleaning.blocks import Cleaner
from torchdenoise.fitting.held_out import blocks_of
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.coupled_events import has_coupled
from torchdenoise.quality.spikes import coarse_count, crowded_spacing, spike_times
from torchdenoise.sources import Source, Span
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, window_spectra
from torchdenoise.spectral.robust import LOUD, loud_windows, octave_powers
from torchdenoise.threads import threaded

# The look covers so many windows, and at least so many samples, or else so many records.
LOOKED_WINDOWS, LOOKED_SAMPLES, LOOKED_RECORDS = 8, 2**15, 64
# Less is subtracted in this share of a record at each of its ends.
RECORD_END = 1 / 16


@dataclass(frozen=True)
class Crowding:
    """The samples between a target's transients, and whether those are harmless to the fit, as footsteps are."""

    spacing: int
    is_harmless: bool


@torch.no_grad()
def crowded_targets(source: Source, model: Denoiser | None, length: int) -> dict[int, Crowding]:
    """Find the targets in which transients would cost many windows of ``length`` samples, even after cleaning."""
    spans = _looked_at(source, length)
    block = next(blocks_of(source, spans))
    raw = cleaned = source.read_targets(block.start, block.stop).detach()
    if model is not None:
        cleaned, guarded = Cleaner(model, guard=True, heeds_harm=False).block(source, block)
        # Less is subtracted around a sensor's holes, which is no transient of the target's.
        if guarded.any() and not source.read_inputs(block.start, block.stop).isfinite().all():
            cleaned = cleaned.masked_fill(guarded, math.nan)
    end = int(RECORD_END * (source.event_length or 0))
    record = source.event_length and source.event_length - 2 * end
    local = [(start - block.start + end, stop - block.start - end) for start, stop in spans if stop <= block.stop]

    def look(pair: tuple[np.ndarray, np.ndarray]) -> Crowding:
        times = spike_times(pair[1], local, bool(record), coarse_count(pair[0][:LOOKED_SAMPLES]))
        spacing = crowded_spacing(times, sum(stop - start for start, stop in local), min(length, record or length))
        return Crowding(spacing, not spacing or _are_harmless(np.stack(pair), local, spacing))

    pairs = zip(raw.double().cpu().numpy(), cleaned.double().cpu().numpy(), strict=True)
    return {target: found for target, found in enumerate(threaded(look, pairs)) if found.spacing}


def _looked_at(source: Source, length: int) -> list[Span]:
    """Return the first records, or a stretch from the middle of the longest segment."""
    if source.event_length:
        return source.segments[:LOOKED_RECORDS]
    start, stop = max(source.segments, key=lambda segment: segment[1] - segment[0])
    spare = max(0, stop - start - max(LOOKED_WINDOWS * length, LOOKED_SAMPLES))
    return [(start + spare // 2, stop - (spare + 1) // 2)]


def _are_harmless(raw_and_cleaned: np.ndarray, segments: list[Span], spacing: int) -> bool:
    """Whether the transients outweigh the noise in no octave, or cleaning cancels most of their power."""
    framing = Framing(max(2 * MIN_WINDOW_SAMPLES, spacing // 3), 1.0)
    frames = raw_and_cleaned[:, framing.starts(segments)[:, None] + np.arange(framing.length)]
    frames = frames[:, np.isfinite(frames).all((0, 2))]
    if not frames.size:
        return False
    bands = octave_powers(power(window_spectra(torch.from_numpy(frames))).numpy())
    is_loud, totals = loud_windows(bands).any(0), bands.sum(-1)
    if not is_loud.any() or (bands[1].mean(0) < LOUD * np.median(bands[1], axis=0)).all():
        return True
    before, after = totals[:, is_loud].mean(-1) - np.median(totals, axis=-1)
    return bool(has_coupled(before, after))
