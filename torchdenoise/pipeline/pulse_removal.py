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

from torchdenoise.io.lazy import by_rows
from torchdenoise.nn.cleaning import Block, Cleaner
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets
from torchdenoise.pipeline.pilot import pilot_filter
from torchdenoise.pulses.crosstalk.channel_pulses import ChannelPulses, channel_stream
from torchdenoise.pulses.model.discovery import discover, sample_with_pulses
from torchdenoise.pulses.model.fitted import Pulses, bridge
from torchdenoise.pulses.model.learning import QUICK, Learned, learn
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.spikes import SPIKE
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.coupled_events import has_coupled
from torchdenoise.quality.glitches import unusable_spans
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
        total = self.found.pulses.signal(start, stop, drawn=True)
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
    """One target as the model cleans it, read within a segment at a time. Without a model it is raw."""
    if model is None:
        return channel_stream(source, target)
    cleaner, one = Cleaner(gather_targets([(model, target)]), guard=True), source.select([target])
    starts = np.array([start for start, _ in source.segments])

    @torch.no_grad()
    def read(start: int, stop: int) -> np.ndarray:
        segment = source.segments[int(np.searchsorted(starts, start, side="right")) - 1]
        block = Block(*segment, segment) if source.event_length else Block(start, stop, segment)
        return cleaner.block(one, block)[0][0, start - block.start : stop - block.start].double().cpu().numpy()

    return by_rows((source.segments[-1][1],), float, read)


def _removal(
    learned: Learned, pulses: Pulses, cleaned: Sliceable, holes: np.ndarray, limits: Sequence[Span]
) -> Removal:
    patches, edges = {}, np.array(limits)
    for start, stop in holes.tolist():
        low, high = edges[max(0, np.searchsorted(edges[:, 0], start, side="right") - 1)].tolist()
        first, last, stop = max(low, start - 1), min(high, stop + 1), min(high, stop)
        if low <= start < stop:
            left = cleaned[first:last] - pulses.signal(first, last, drawn=True)
            patches[start] = bridge(left, start - first, stop - first) - left[start - first : stop - first]
    return Removal(ChannelPulses(learned, list(limits), pulses, holes), patches)


def removal_of(found: ChannelPulses, source: Source) -> Removal:
    """For a source with one target."""
    return _removal(found.learned, found.pulses, channel_stream(source, 0), found.holes, source.segments)


def _in_source(pulses: Pulses, sample: Sample) -> Pulses:
    """From the sample's own count of samples back to the source's."""
    pulses = pulses.with_steps_as_rows()
    offsets = np.array(sample.spans)[:, 0] - np.array(sample.segments)[:, 0]
    moved = offsets[np.searchsorted([start for start, _ in sample.segments], pulses.segments[:, 0])]
    table = replace(pulses, onsets=pulses.onsets + moved, segments=pulses.segments + moved[:, None])
    return Pulses.join([table]).with_steps_apart()


def _has_cancelled(raw: Sample, cleaned: Sample) -> bool:
    """Whether cleaning has taken most of the power out of the samples that are highest in the raw data."""
    before, after = (np.nan_to_num(own.values - np.nanmedian(own.values)) ** 2 for own in (raw, cleaned))
    is_high = before > (SPIKE * sigma_about_zero(np.sqrt(before))) ** 2
    return bool(has_coupled(before[is_high].sum(), after[is_high].sum()))


def remove_pulses(setup: Setup, window: int) -> Removal | None:
    """Fit the pulses of a source's one target, for windows of up to ``window`` samples. None if it has no pulses."""
    source, longest = setup.source, min(window, LONGEST_PILOT)
    raw = channel_stream(source, 0)
    holes = unusable_spans(raw, source.segments)[0]
    spans = sample_with_pulses(masked(raw, holes), source.segments, source.event_length, SAMPLE_WINDOWS * longest).spans
    part = Excerpt(source, spans)

    def cleaned_by(model: Denoiser | None) -> tuple[Sliceable, Sample]:
        stream = cleaned_stream(model, source, 0)
        return stream, Sample.of(masked(stream, holes), spans)

    model = pilot_filter(replace(setup, source=sample_of(part, PILOT_SAMPLES)), longest, FIRST_LEFT)
    cleaned = cleaned_stream(model, source, 0)
    if spans != source.segments and model is not None:
        # Cleaning may reveal so many pulses that a smaller sample does.
        sample = sample_with_pulses(masked(cleaned, holes), spans, source.event_length, SAMPLE_WINDOWS * longest)
        spans = sample.spans
        part = Excerpt(source, spans)
    else:
        sample = Sample.of(masked(cleaned, holes), spans)
    learned = discover(sample, event_length=source.event_length, effort=QUICK)
    if learned is None and model is not None and _has_cancelled(Sample.of(masked(raw, holes), spans), sample):
        # Pulses that leak into a sensor have bent the first filter, and it has bent them out of shape in turn.
        model = None
        cleaned, sample = cleaned_by(model)
        learned = discover(sample, event_length=source.event_length, effort=QUICK)
    if learned is None:
        return None
    for _ in range(MAX_TURNS):
        removal = _removal(learned, _in_source(learned.pulses, sample), cleaned, holes, spans)
        model = pilot_filter(setup.of_source(WithoutPulses(part, [removal])), longest, LATER_LEFT) or model
        cleaned, sample = cleaned_by(model)
        before, learned = learned, learn(sample, learned, effort=QUICK) or learned
        if learned.pulses.resolution > SETTLED * before.pulses.resolution:
            break
    known = _in_source(learned.pulses, sample) if spans == source.segments else None
    pulses = learned.fitter.find(masked(cleaned, holes), source.segments, known)
    return _removal(learned, pulses, cleaned, holes, source.segments)
