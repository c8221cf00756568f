"""A source with the sensors' own pulses and all crosstalk taken out, and the same step for a model to keep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdenoise.fitting.channels.pulses import sampled_noise
from torchdenoise.fitting.channels.study import ChannelStudy
from torchdenoise.pulses.engine.building import thinned
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.joint.crosstalk import FUTURE
from torchdenoise.pulses.joint.noise import JointNoise, noise_for
from torchdenoise.pulses.joint.overlaps import Overlaps
from torchdenoise.pulses.joint.unmixing import Unmixing
from torchdenoise.pulses.template import baseline
from torchdenoise.quality.spans import pairs_within
from torchdenoise.sources import Source, SourceView, pieces_of, sampled_spans

NOISE_SAMPLES = 2**17
# The other sensors must lower the noise of a pulse's amplitude to this share, to be worth a joint fit.
HELPFUL = 0.85
MAX_HELPERS = 16
# In σ: a sensor's pulse that is this near to the crosstalk of another channel's is that crosstalk.
SAME = 4.0
LOCKED_SAMPLES, MIN_RECORDS = 2**22, 8
# A bin of the mean record has this many times the power that chance would give it. Chance passes it once in 1e9.
LOCKED_POWER = 21.0


@dataclass(frozen=True)
class UnmixedSource(SourceView):
    """``tables`` are the sensors' pulses by channel. ``locked`` is their mean record, where that is left out.

    ``source`` keeps all its targets, whose crosstalk is in the sensors whichever ``rows`` of them are read.
    """

    unmixing: Unmixing
    tables: dict[int, Events]
    rows: Sequence[int]
    locked: np.ndarray | None = None

    @property
    def target_names(self) -> list[str]:
        return [self.source.target_names[row] for row in self.rows]

    def select(self, targets: Sequence[int]) -> UnmixedSource:
        return replace(self, rows=[self.rows[target] for target in targets])

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self._without(self.source.select(self.rows).read_targets(start, stop), self.rows, start)

    def read_inputs(self, start: int, stop: int) -> Tensor:
        first = self.unmixing.targets
        values = self._without(self.source.read_inputs(start, stop), range(first, first + len(self.input_names)), start)
        if self.locked is not None:
            values -= torch.from_numpy(
                self.locked[:, np.arange(start, start + values.shape[-1]) % self.locked.shape[-1]]
            ).to(values)
        return values

    def _without(self, values: Tensor, channels: Sequence[int], start: int) -> Tensor:
        stop, unmixing = start + values.shape[-1], self.unmixing
        paths = {pair: taps for pair, taps in unmixing.crosstalk.items() if pair[0] in channels}
        first = max(0, start - max(map(len, paths.values()), default=0))
        last = max(stop, min(stop + FUTURE, self.segments[-1][1]))
        if self.event_length:
            first, last = start - start % self.event_length, stop + -stop % self.event_length
        sources = {}
        for origin in {pair[1] for pair in paths}:
            if origin in self.tables:
                signal = self.tables[origin].signal(first, last)[0]
            else:
                signal = self.source.select([origin]).read_targets(first, last)[0].detach().double().cpu().numpy()
            sources[origin] = signal.reshape(-1, self.event_length or last - first)
        removed = np.zeros(values.shape)
        for row, channel in zip(removed, channels, strict=True):
            if any(pair[0] == channel for pair in paths):
                row += np.ravel(unmixing.leaked(channel, sources))[start - first : stop - first]
            if channel in self.tables:
                row += self.tables[channel].signal(start, stop)[0]
        return values.detach().double() - torch.from_numpy(removed).to(values.device)


def _own_pulses(study: ChannelStudy, channel: int, corrected: Sequence[tuple[int, int]]) -> Events:
    """Without the ones that are only another channel's crosstalk, which is taken out as such."""
    pulses = study.pulses[channel].pulses
    keep = np.ones(len(pulses), dtype=bool)
    for pair in (pair for pair in corrected if pair[0] == channel):
        origin = study.pulses[pair[1]]
        own, other = pairs_within(pulses.onsets, origin.pulses.onsets, origin.model.marks.decay)
        leaked = study.crosstalk[pair].size * np.abs(origin.pulses.amplitude[other])
        keep[own[np.abs(pulses.amplitude[own]) < 1.2 * leaked + SAME * pulses.model.resolution]] = False
    return pulses[keep]


def _sensor_models(
    source: Source, study: ChannelStudy, sensors: Sequence[int]
) -> tuple[dict[int, Model], JointNoise | None]:
    """Return the model of each of these channels in its noise alone, and their joint noise if that helps."""
    first, inputs = len(source.target_names), len(source.input_names)
    spans = sampled_spans(source.segments, NOISE_SAMPLES, source.event_length)
    noise, segments = sampled_noise(source, range(first, first + inputs), study.pulses, spans)
    models, helpers = {}, {}
    for channel in sensors:
        row, model = channel - first, study.pulses[channel].model
        models[row] = thinned(replace(model, noise=noise_for(model, noise[row], segments)))
        helpers[row] = [helper - first for helper in study.helpers.get(channel, ())]
    joint = JointNoise.of(noise, segments, models, helpers)
    alone = np.array([model.resolution for model in models.values()])
    is_helpful = (Overlaps.of(list(models.values()), joint).resolutions < HELPFUL * alone).any()
    return models, joint if is_helpful else None


def unmixed(source: Source, study: ChannelStudy) -> UnmixedSource:
    targets = len(source.target_names)
    corrected = [pair for pair in study.crosstalk if max(pair) >= targets and study.is_corrected(pair, targets)]
    tables = {channel: _own_pulses(study, channel, corrected) for channel in study.pulses if channel >= targets}
    pulsing, noise = _sensor_models(source, study, list(tables)) if tables else ({}, None)
    paths: dict[tuple[int, int], Any] = {
        p: study.crosstalk[p].taps for p in corrected if p[1] < targets or p[1] in tables
    }
    return UnmixedSource(source, Unmixing(targets, pulsing, noise, paths), tables, range(targets))


def without_locked(source: UnmixedSource) -> UnmixedSource:
    """In records, what a sensor has in every one would predict the target's own response to the trigger."""
    length = source.event_length
    if not length or len(source.segments) < MIN_RECORDS:
        return source
    spans = source.segments[: max(MIN_RECORDS, LOCKED_SAMPLES // (length * len(source.input_names)))]
    joined = torch.cat([source.read_inputs(*span) for span in pieces_of(spans, 64 * length)], dim=-1)
    records = joined.cpu().numpy().reshape(len(source.input_names), -1, length)
    records = np.nan_to_num(records - records.mean(-1, keepdims=True))
    spectra = np.fft.rfft(records * np.hanning(length))[..., 1:]
    common, varying = np.abs(spectra.mean(1)) ** 2, spectra.var(1, ddof=1)
    # The tail of the F distribution, as the variance is estimated too.
    limit = (len(spans) - 1) * np.expm1(LOCKED_POWER / (len(spans) - 1))
    is_locked = (len(spans) * common > limit * varying).any(-1)
    mean = records.mean(1)
    return replace(source, locked=(mean - baseline(mean)) * is_locked[:, None]) if is_locked.any() else source
