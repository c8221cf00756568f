"""A source with its targets' pulses fitted and taken out.

Pulses are best fitted in cleaned data, and the filter is best fitted without pulses. So the two take turns on a
sample, and the last of those filters serves to fit the pulses of the whole recording.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.cleaning.blocks import Block, Cleaner
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.fitting.channels.pulses import ChannelPulses, by_segments, channel_stream, trace_of
from torchdenoise.fitting.pilot import pilot_filter
from torchdenoise.io.lazy import by_rows
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.engine.discovery import discover, improved
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.quality.coupled_events import has_coupled
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.quality.spikes import SPIKE
from torchdenoise.solvers.setup import Setup
from torchdenoise.sources import Excerpt, Sliceable, Source, SourceView, Span, sample_of
from torchdenoise.spectral.robust import sigma_about_zero

MAX_TURNS = 4
# The turns end once a new filter lowers the noise of the pulses' amplitudes by less than this factor.
SETTLED = 0.8
# The pulses' fits take up part of what a filter adds to the noise, and the next filter would then find it confirmed.
# So these filters act only where they leave less than this share of the power.
FIRST_LEFT, LATER_LEFT = 0.5, 0.8
# The filters have so many taps at most. The sample spans so many of their windows, and the first sees so many samples.
LONGEST_PILOT, SAMPLE_WINDOWS, PILOT_SAMPLES = 2**14, 8, 2**19


@dataclass(frozen=True)
class Removal:
    """One target's pulses. Where it had holes, ``patches`` hold what is added to give noise there too."""

    found: ChannelPulses
    patches: dict[int, np.ndarray]

    def signal(self, start: int, stop: int) -> np.ndarray:
        total = self.found.signal(start, stop, drawn=True)
        for first, patch in self.patches.items():
            low, high = max(first, start), min(first + len(patch), stop)
            if low < high:
                total[low - start : high - start] -= patch[low - first : high - first]
        return total


@dataclass(frozen=True)
class WithoutPulses(SourceView):
    """A ``Source`` with one ``Removal`` or None per target."""

    removals: list[Removal | None]

    def read_targets(self, start: int, stop: int) -> Tensor:
        values = self.source.read_targets(start, stop).detach().to(torch.float64, copy=True)
        for row, removal in zip(values, self.removals, strict=True):
            if removal is not None:
                row -= torch.from_numpy(removal.signal(start, start + len(row))).to(row.device)
        return values

    def select(self, targets: Sequence[int]) -> WithoutPulses:
        return WithoutPulses(self.source.select(targets), [self.removals[target] for target in targets])


def cleaned_stream(model: Denoiser | None, source: Source, target: int) -> Sliceable:
    """One target as the model cleans it. Without a model it is raw."""
    if model is None:
        return channel_stream(source, target)
    cleaner, one = Cleaner(gather_targets([(model, target)]), guard=True, heeds_harm=False), source.select([target])
    length = source.event_length

    @torch.no_grad()
    def read(start: int, stop: int, segment: Span | None = None) -> np.ndarray:
        if length:
            # Whole records are cleaned together.
            first, last = start - start % length, stop + -stop % length
            block = Block(first, last, (first, last))
        else:
            block = Block(start, stop, segment or (start, stop))
        return cleaner.block(one, block)[0][0, start - block.start : stop - block.start].double().cpu().numpy()

    return by_rows((source.segments[-1][1],), float, read) if length else by_segments(source, read)


def _removal(found: ChannelPulses, cleaned: Sliceable, limits: Sequence[Span]) -> Removal:
    patches, edges = {}, np.array(limits)
    for start, stop in found.holes.tolist():
        low, high = edges[max(0, np.searchsorted(edges[:, 0], start, side="right") - 1)].tolist()
        first, last, stop = max(low, start - 1), min(high, stop + 1), min(high, stop)
        if low <= start < stop:
            left = cleaned[first:last] - found.signal(first, last, drawn=True)
            patches[start] = _bridge(left, start - first, stop - first) - left[start - first : stop - first]
    return Removal(found, patches)


def _bridge(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """Return a straight line across a hole, from the samples on each side of it."""
    sides = [index for index in (first - 1, last) if 0 <= index < len(values)]
    return np.interp(np.arange(first, last), sides, values[sides]) if sides else np.full(last - first, np.nan)


def removal_of(found: ChannelPulses, source: Source) -> Removal:
    """For a source with one target."""
    return _removal(found, channel_stream(source, 0), source.segments)


def _has_cancelled(raw: Trace, cleaned: Trace) -> bool:
    """Whether cleaning has taken most of the power out of the samples that are highest in the raw data."""
    samples = (trace.sample(PILOT_SAMPLES).values[0] for trace in (raw, cleaned))
    before, after = (np.nan_to_num(own - np.nanmedian(own)) ** 2 for own in samples)
    is_high = before > (SPIKE * sigma_about_zero(np.sqrt(before))) ** 2
    return bool(has_coupled(before[is_high].sum(), after[is_high].sum()))


def remove_pulses(setup: Setup, window: int) -> Removal | None:
    """Fit the pulses of a source's one target, for windows of up to ``window`` samples. None if it has no pulses."""
    source, longest = setup.source, min(window, LONGEST_PILOT)
    holes, clipped = unusable_spans(channel_stream(source, 0), source.segments)

    def cleaned_by(model: Denoiser | None) -> tuple[Sliceable, Trace]:
        stream = cleaned_stream(model, source, 0)
        return stream, trace_of(stream, source, clipped).without(holes)

    model = pilot_filter(replace(setup, source=sample_of(source, PILOT_SAMPLES)), longest, FIRST_LEFT)
    cleaned, trace = cleaned_by(model)
    learned = discover(trace, least=SAMPLE_WINDOWS * longest)
    if learned is None and model is not None and _has_cancelled(cleaned_by(None)[1], trace):
        # Pulses that leak into a sensor have bent the first filter, and it has bent them out of shape in turn.
        model = None
        cleaned, trace = cleaned_by(model)
        learned = discover(trace, least=SAMPLE_WINDOWS * longest)
    if learned is None:
        return None
    part = Excerpt(source, list(learned.sample))
    for _ in range(MAX_TURNS):
        removal = _removal(ChannelPulses(learned.pulses, learned, holes, clipped), cleaned, learned.sample)
        model = pilot_filter(setup.of_source(WithoutPulses(part, [removal])), longest, LATER_LEFT) or model
        cleaned, trace = cleaned_by(model)
        before, learned = learned, improved(learned, trace)
        if learned.model.resolution > SETTLED * before.model.resolution:
            break
    return _removal(ChannelPulses.of(learned, trace, holes), cleaned, source.segments)
