"""A source with its targets' pulses fitted and taken out.

Pulses are best fitted in cleaned data, and the filter is best fitted without pulses. So the two take turns on a
sample, and the last of those filters serves to fit the pulses of the whole recording.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.io.lazy import by_rows
from torchdenoise.nn.cleaning import Block, Cleaner
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets
from torchdenoise.pipeline.solvers import fit_source
from torchdenoise.pulses.crosstalk.channel_pulses import ChannelPulses, channel_stream
from torchdenoise.pulses.model.discovery import discover, sample_with_pulses
from torchdenoise.pulses.model.fitted import Pulses, bridge
from torchdenoise.pulses.model.learning import QUICK, Learned, learn
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.quality.clipping import masked
from torchdenoise.quality.glitches import unusable_spans
from torchdenoise.solvers.clear_gains import keep_clear_gains
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Excerpt, Sliceable, Source, SourceView, Span, sample_count
from torchdenoise.spectral.framing import Framing

MAX_TURNS = 4
# The turns end once a new filter lowers the noise of the pulses' amplitudes by less than this factor.
SETTLED = 0.8
# The pulses' fits take up part of what a filter adds to the noise, and the next filter would then find it confirmed.
# So these filters act only where they leave less than this share of the power.
FIRST_LEFT, LATER_LEFT = 0.5, 0.8
PILOT_WINDOWS = 32
LONGEST_PILOT = 2**14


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


def _pilot(source: Source, fs: float, framing: Framing | None, options: FitOptions) -> Denoiser | None:
    room = max(stop - start for start, stop in source.segments)
    length = min(2 * sample_count(source) // PILOT_WINDOWS, room, framing.length if framing else LONGEST_PILOT)
    quick = replace(options.closed_form, regularize="auto", oversample=options.oversample or 1)
    with contextlib.suppress(InputError):
        return fit_source(source, Framing.from_seconds(length / fs, fs), quick)
    return None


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
    offsets = np.array(sample.spans)[:, 0] - np.array(sample.segments)[:, 0]
    moved = offsets[np.searchsorted([start for start, _ in sample.segments], pulses.segments[:, 0])]
    return Pulses.join([replace(pulses, onsets=pulses.onsets + moved, segments=pulses.segments + moved[:, None])])


def _remove(
    source: Source, fs: float, framing: Framing | None, options: FitOptions, given: Denoiser | None
) -> Removal | None:
    """For a source with one target. A filter that is ``given`` is the first one to try."""
    raw = channel_stream(source, 0)
    holes = unusable_spans(raw, source.segments)[0]
    least = PILOT_WINDOWS // 4 * min(framing.length if framing else 0, LONGEST_PILOT)
    spans = sample_with_pulses(
        masked(cleaned_stream(given, source, 0), holes), source.segments, source.event_length, least
    ).spans
    part = Excerpt(source, spans)

    def cleaned_by(model: Denoiser | None) -> tuple[Sliceable, Sample]:
        stream = cleaned_stream(model, source, 0)
        return stream, Sample.of(masked(stream, holes), spans)

    model = given or _pilot(part, fs, framing, options)
    if model is not None:
        keep_clear_gains(model, 0, FIRST_LEFT)
    cleaned, sample = cleaned_by(model)
    learned = discover(sample, event_length=source.event_length, effort=QUICK)
    if learned is None:
        return None
    for _ in range(MAX_TURNS):
        removal = _removal(learned, _in_source(learned.pulses, sample), cleaned, holes, spans)
        if better := _pilot(WithoutPulses(part, [removal]), fs, framing, options):
            model = better
            keep_clear_gains(model, 0, LATER_LEFT)
        cleaned, sample = cleaned_by(model)
        before, learned = learned, learn(sample, learned, effort=QUICK) or learned
        if learned.pulses.resolution > SETTLED * before.pulses.resolution:
            break
    known = _in_source(learned.pulses, sample) if spans == source.segments else None
    pulses = learned.fitter.find(masked(cleaned, holes), source.segments, known)
    return _removal(learned, pulses, cleaned, holes, source.segments)


def without_pulses(
    source: Source,
    targets: Sequence[int],
    fs: float,
    framing: Framing | None,
    options: FitOptions,
    model: Denoiser | None,
) -> WithoutPulses:
    """Look for pulses in these ``targets``. ``model`` is a fit of the source as it is, if there is one."""
    removals: list[Removal | None] = [None] * len(source.target_names)
    for target in targets:
        given = model and gather_targets([(model, target)])
        removals[target] = _remove(source.select([target]), fs, framing, options, given)
    return WithoutPulses(source, removals)
