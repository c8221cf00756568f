"""Sensors that show the target's own pulses, and what they would bring as a further channel of the detector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError, recorded_warnings
from torchdenoise.evaluation.combined import combined, combining_figures, gain_percent, trained_combiners
from torchdenoise.evaluation.responses import Cleaners
from torchdenoise.evaluation.scoring import on_timeline
from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.evaluation.study import Study
from torchdenoise.evaluation.versions import versions_of
from torchdenoise.fitting.array import fit_with
from torchdenoise.pulses.analysis import Analysis, analyze
from torchdenoise.pulses.engine.model import THRESHOLD
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.joint.agreement import CLEARLY, TOLERANCE
from torchdenoise.pulses.joint.companions import Companion, Reading
from torchdenoise.pulses.joint.echo import echo_in, looked_at, plain_pulses
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source, SourceView, evenly, sample_count, segment_of, split

# Each sensor is looked at in so many samples, around at least so many events.
LOOKED_SAMPLES, FEWEST_EVENTS = 2**17, 32
# The gain is tried on so many samples at most.
TRIED_SAMPLES = 2**22
# Channels are in proportion if this share of the events agree. Combining them is worth the trouble from this gain on.
AGREEING, WORTHWHILE = 0.9, 0.02


@dataclass(frozen=True)
class Proposal:
    """``setting`` is ``"combine"`` or ``"companions"``. Only the first has a gain in resolution."""

    channel: str
    setting: str
    text: str
    gain_percent: float | None = None
    gain_percent_error: float | None = None


@dataclass(frozen=True)
class _Pair(SourceView):
    """A source's only target and then one of its sensors as targets, with some ``others`` as their sensors."""

    sensor: int
    others: Sequence[int]
    rows: Sequence[int] = (0, 1)

    @property
    def target_names(self) -> list[str]:
        names = self.source.target_names[0], self.source.input_names[self.sensor]
        return [names[row] for row in self.rows]

    @property
    def input_names(self) -> list[str]:
        return [self.source.input_names[row] for row in self.others]

    def read_targets(self, start: int, stop: int) -> Tensor:
        target = self.source.read_targets(start, stop)
        return torch.cat([target, self.source.read_inputs(start, stop)[[self.sensor]].to(target)])[list(self.rows)]

    def read_inputs(self, start: int, stop: int) -> Tensor:
        return self.source.read_inputs(start, stop)[list(self.others)]

    def select(self, targets: Sequence[int]) -> _Pair:
        return replace(self, rows=[self.rows[row] for row in targets])


def proposals(whole: Source, searched: Source, analysis: Analysis, window: float, study: Study) -> list[Proposal]:
    """``whole`` has one target, and the ``analysis`` is that of the part that was ``searched``."""
    carriers, found = _carriers(searched, analysis), []
    others = [row for row in range(len(whole.input_names)) if row not in carriers]
    for sensor in carriers:
        pair = _Pair(split(whole, TRIED_SAMPLES)[0], sensor, others)
        try:
            with recorded_warnings():
                found.append(_tried(pair, analysis.fs, window, Study(pulses=study.pulses, guard=study.guard)))
        except InputError:
            found.append(_as_companion(pair.target_names, ""))
    return found


def _carriers(source: Source, analysis: Analysis) -> list[int]:
    """Return the sensors that answer the particles. A pulser's pulses may be locked to a sensor's lines."""
    pulses, width = plain_pulses(analysis.events), analysis.events.model.width
    onsets = Timeline.of(source).to_source(pulses.onsets[~pulses.rows["is_pulser"]])
    before, length = looked_at(width)
    onsets = evenly(onsets, max(FEWEST_EVENTS, LOOKED_SAMPLES // length))
    if not len(onsets) or not source.input_names:
        return []
    parts, places = [], []
    for onset in onsets.tolist():
        start, stop = segment_of(source, int(onset))
        first = max(start, int(onset) - before)
        parts.append(source.read_inputs(first, min(stop, first + length)).detach().double().cpu().numpy())
        places.append(onset - first)
    edges = np.cumsum([0, *(part.shape[-1] for part in parts)])
    segments = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
    traces = (Trace([values], segments) for values in np.hstack(parts))
    return [row for row, trace in enumerate(traces) if echo_in(trace, edges[:-1] + places, width)]


def _tried(pair: _Pair, fs: float, window: float, study: Study) -> Proposal:
    """Fit on the first half, with the other sensors, and measure on the second."""
    train, test = split(pair, sample_count(pair) // 2)
    cleaners: Cleaners = {"cleaned": (fit_with(train, fs, window, FitOptions()), None)} if pair.others else {}
    first, second = versions_of(test, fs, cleaners, study, None)
    options = on_timeline(study.pulses, Timeline.of(test), fs)
    analysis = analyze(first, options)
    particles = analysis.usable & ~analysis.selection.is_pulser
    onsets = analysis.events.onsets[analysis.selection.own[particles]]
    reading = Companion.learned(second, onsets, analysis.events.model.width).read(second, onsets)
    if _is_in_proportion(analysis, particles, reading):
        combiners = trained_combiners(train, fs, [0, 1], first.reference, cleaners, study)
        together = analyze(combined([first, second], combiners), options)
        figures = combining_figures(together, pair.target_names)
        # The errors include what the shares' scatter adds, which the resolution of the noise does not show.
        after, before = (own.methods[first.reference].amplitude_error[own.usable] for own in (together, analysis))
        is_no_worse = len(after) and np.quantile(after, AGREEING) < np.quantile(before, AGREEING)
        if figures["resolution_ratio"] < 1 - WORTHWHILE and is_no_worse:
            gain, error = gain_percent(figures)
            target, name = pair.target_names
            text = (
                f"{name} carries the pulses of {target} in a fixed proportion. With 'combine=[[{target},{name}]]' the "
                f"resolution is {gain:.1f} ± {error:.1f}% better than that of {target} alone, on held-out data."
            )
            return Proposal(name, "combine", text, gain, error)
    triggering = np.mean(np.abs(reading.amplitude) > THRESHOLD * reading.error)
    gained = f", to within {np.nanmedian(reading.error):.3g}. On its own it would trigger for {triggering:.0%} of them"
    return _as_companion(pair.target_names, gained)


def _is_in_proportion(analysis: Analysis, rows: np.ndarray, reading: Reading) -> bool:
    own = analysis.methods[analysis.streams.reference]
    amplitude, error = own.amplitude[rows], own.amplitude_error[rows]
    share = np.nansum(amplitude * reading.amplitude) / (amplitude @ amplitude)
    allowed = CLEARLY * np.hypot(reading.error, share * error) + TOLERANCE * np.abs(reading.amplitude)
    return bool(np.mean(np.abs(reading.amplitude - share * amplitude) > allowed) < 1 - AGREEING)


def _as_companion(names: Sequence[str], gained: str) -> Proposal:
    target, name = names
    text = (
        f"{name} shows pulses at the times of those of {target}. With 'companions=[[{target},{name}]]' every event "
        f"gets its amplitude there{gained}."
    )
    return Proposal(name, "companions", text)
