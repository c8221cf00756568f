"""What is in a recording, what is wrong with it, and which sensors are worth using."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError, recorded_warnings
from torchdenoise.evaluation.proposals import Proposal, proposals
from torchdenoise.evaluation.study import Study
from torchdenoise.evaluation.versions import versions_of
from torchdenoise.fitting.channels.neighbours import choose_helpers
from torchdenoise.fitting.channels.pulses import trace_of
from torchdenoise.fitting.channels.unmixed import MAX_HELPERS
from torchdenoise.fitting.pilot import pilot_filter
from torchdenoise.fitting.pulse_removal import cleaned_stream
from torchdenoise.fitting.stages import prepare
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.nn.losses import signal_density
from torchdenoise.pulses.analysis import analyze
from torchdenoise.pulses.engine.discovery import discover, pulse_of
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.quality.clipping import clipped_samples
from torchdenoise.quality.live import Dropouts, live
from torchdenoise.solvers.accumulate import FOLDS
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.setup import Setup
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Excerpt, Source, evenly, pieces_of, sample_count, split
from torchdenoise.spectral.cross_spectra import auto_spectra
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, ratio

PIECE = 2**18
EXAMINED_SAMPLES = 2**27
RANKED_SAMPLES = 2**22
SENSORS_AT_ONCE = 16


@dataclass(frozen=True)
class ChannelSummary:
    """``gaps`` are starts and lengths in seconds. ``flaws`` come from ``examined``, a share of the samples."""

    name: str
    fs: float
    start: float | None
    samples: int
    event_length: int | None
    unit: str
    gaps: list[tuple[float, float]]
    flaws: list[str]
    examined: float


def summarize(recording: Recording, name: str) -> ChannelSummary:
    source = recording.select([name], [])
    pieces = pieces_of(source.segments, PIECE)
    chosen = evenly(pieces, max(4, EXAMINED_SAMPLES // (PIECE * len(recording.names))))
    seen, missing, low, high, at_rail = 0, 0, np.inf, -np.inf, []
    for piece in chosen:
        x = source.read_targets(*piece)[0].numpy()
        finite = x[np.isfinite(x)]
        seen, missing = seen + len(x), missing + len(x) - len(finite)
        low, high = min(low, finite.min(initial=np.inf)), max(high, finite.max(initial=-np.inf))
        at_rail.append(x[clipped_samples(x)])
    clipped = int(np.isin(np.concatenate(at_rail), [low, high]).sum())
    held = int(np.diff(Dropouts.of(Excerpt(source, chosen)).spans[0]).sum())
    flaws = (
        ["dead"] * bool(low >= high)
        + [f"clipped ({clipped:,} samples)"] * bool(clipped)
        + [f"dropouts ({held:,} samples)"] * bool(held)
        + [f"{missing:,} NaN"] * bool(missing)
    )
    total = sample_count(source)
    return ChannelSummary(
        name,
        source.fs,
        source.start,
        total,
        source.event_length,
        source.unit(name),
        source.gaps(name),
        flaws,
        seen / total,
    )


@dataclass(frozen=True)
class SensorRank:
    """Coherence with the target beyond chance: averaged over its power, and at its highest.

    ``gain`` is the share by which it alone would improve the resolution, if the pulses' shape is known.
    """

    name: str
    explained: float
    peak: float
    frequency: float
    gain: float | None = None


def trial_framing(source: RecordingSource) -> Framing:
    """Long enough to resolve lines, and short enough for some sixty windows."""
    longest = max(stop - start for start, stop in source.segments)
    length = source.event_length or 2 ** int(np.log2(max(1, min(sample_count(source) // 32, longest // 2, 2**14))))
    return Framing(max(MIN_WINDOW_SAMPLES, length), source.fs)


def _resolution_gains(coherence: Tensor, noise: Tensor, signal: Tensor) -> list[float]:
    information = ratio(signal, noise)
    left = ratio(information.sum(), (information / (1 - coherence).clamp(min=1e-12)).sum(-1))
    return list((1 - left.sqrt()).clamp(min=0).tolist())


def _noise_and_pulse(source: Source, framing: Framing) -> tuple[Setup, np.ndarray | None]:
    """Return the source as a fit sees it, without pulses and crosstalk, and the shape of the target's pulses."""
    noise = prepare(source, framing.fs, framing.seconds, FitOptions()).pulses.setup
    model = pilot_filter(noise, framing.length, 1.0)
    learned = discover(trace_of(cleaned_stream(model, source, 0), source))
    return noise, None if learned is None else pulse_of(learned)


@torch.no_grad()
def rank_sensors(source: RecordingSource, framing: Framing, template: np.ndarray | None = None) -> list[SensorRank]:
    """By their gain in resolution if there are pulses or a ``template``, and otherwise by the power they explain."""
    ranks: list[SensorRank] = []
    for first in range(0, len(source.input_names), SENSORS_AT_ONCE):
        names = source.input_names[first : first + SENSORS_AT_ONCE]
        whole = RecordingSource(source.recording, source.target_names[:1], names)
        setup, found = _noise_and_pulse(split(whole, RANKED_SAMPLES)[0], framing)
        template = found if template is None else template
        features = setup.features()
        features.active.copy_(~setup.sensors.dead)
        spectra = Spectra.of(setup, framing, features)
        summed = next(spectra.summed(FOLDS), None) or next(spectra.uncut().summed(FOLDS), None)
        if summed is None:
            raise InputError(
                f"The data hold fewer than {FOLDS} whole windows of {framing.seconds:g} s. Give more data, or a "
                "shorter window."
            )
        total = summed.folds.total()
        coherence = ratio(power(total.xy[0]), auto_spectra(total.xx) * total.yy)[:, 2:]
        coherence = (coherence - 1 / total.windows) / (1 - 1 / total.windows)
        explained = ratio(coherence @ total.yy[0, 2:], total.yy[0, 2:].sum()).clamp(min=0)
        peak, index = coherence.clamp(min=0).max(-1)
        gains: Sequence[float | None] = [None] * len(names)
        if template is not None:
            gains = _resolution_gains(
                coherence, total.yy[0, 2:], signal_density(torch.from_numpy(template), framing)[2:]
            )
        frequencies = framing.frequencies[2:][index.numpy()].tolist()
        ranks += map(SensorRank, names, explained.tolist(), peak.tolist(), frequencies, gains)
    return sorted(ranks, key=lambda rank: (-(rank.gain or 0), -rank.explained))


def further_channels(source: RecordingSource) -> list[Proposal]:
    """Return the sensors that show the first target's pulses, if it has any."""
    head = split(source.select([0]), RANKED_SAMPLES)[0]
    if not source.input_names:
        return []
    try:
        with recorded_warnings():
            analysis = analyze(versions_of(live(head, source.fs)[0], source.fs, {}, Study(), None)[0], PulseOptions())
    except InputError:
        return []
    return proposals(head, head, analysis, trial_framing(source).seconds, Study())


def useful_neighbours(source: RecordingSource) -> dict[str, list[str]]:
    """Of the targets that have any. Windows with pulses are passed over here, so a fit may choose others."""
    names, count = source.target_names, len(source.target_names)
    sensors = range(count, count + min(len(source.input_names), SENSORS_AT_ONCE))
    chosen = choose_helpers(source, {}, range(count), sensors, range(count), 0, MAX_HELPERS)
    return {names[target]: [names[row] for row in own] for target, own in chosen.items() if own}
