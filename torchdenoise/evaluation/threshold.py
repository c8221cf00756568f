"""The energy threshold: each method's trigger efficiency against amplitude, at one rate of false triggers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from torchdenoise.evaluation.injection import Injected
from torchdenoise.evaluation.real_pulses import peaks_of, traces
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.optimal_filter import OptimalFilter
from torchdenoise.quality.spans import merged
from torchdenoise.sources import Span, evenly

EFFICIENCY = 0.9
# The default rate is the one that gives this many false triggers in the noise, so that its real tails set the level.
FALSE_TRIGGERS = 20
SAMPLES, TRIALS = 2**22, 20_000
# In σ: the least level worth measuring, and the level whose rate is the default where none can be measured.
LOWEST, UNMEASURED = 2.0, 4.0


@dataclass(frozen=True)
class Thresholds:
    """By method.

    Attributes:
        needed: The amplitude that each trial pulse needed to trigger, in rising order.
        predicted: The threshold for Gaussian noise.
        measured_rate: The lowest rate that the noise shows. None if it is too short, and all is predicted.
    """

    false_rate: float
    needed: dict[str, np.ndarray]
    predicted: dict[str, float]
    measured_rate: float | None

    def threshold(self, name: str) -> float:
        return float(np.quantile(self.needed[name], EFFICIENCY))

    def efficiency(self, name: str, amplitudes: np.ndarray) -> np.ndarray:
        return np.asarray(np.searchsorted(self.needed[name], amplitudes, "right") / len(self.needed[name]))


def crossing_rate(of: OptimalFilter) -> float:
    """Upward zero crossings of the filtered noise per second. Rice's formula scales it to any level."""
    correlation = of.information_share @ np.cos(2 * np.pi * of.frequencies / of.fs)
    return float(of.fs * np.arccos(np.clip(correlation, -1, 1)) / (2 * np.pi))


def _gaussian_level(of: OptimalFilter, rate: float) -> float:
    return float(np.sqrt(2 * max(0, np.log(crossing_rate(of) / rate))))


def _dead_spans(analysis: Analysis) -> np.ndarray:
    """Of event starts: where the noise is spoiled, and beside every pulse.

    The shape is learned in one version. Another that is quieter in some band sees its errors there as triggers.
    """
    if analysis.quiet is not None:
        return np.zeros((0, 2), dtype=np.int64)
    events, length = analysis.events, len(analysis.selection.template)
    starts, width = np.round(events.onsets[events.is_pulse]).astype(np.int64) - analysis.onset, events.model.width
    return merged(np.concatenate([analysis.spoiled - [length, 0], starts[:, None] + [-width, 2 * width]]))


def _live_trace(analysis: Analysis, name: str, segments: list[Span], dead: np.ndarray) -> np.ndarray:
    """The filtered noise, with NaN where it is dead and between its pieces."""
    of, parts = analysis.methods[name].filter, [np.zeros(0)]
    for first, trace in traces(analysis.noise[name], of, segments):
        for start, stop in (dead[(dead[:, 1] > first) & (dead[:, 0] < first + len(trace))] - first).clip(0).tolist():
            trace[start:stop] = np.nan
        parts += [trace * of.penalty, np.full(1, np.nan)]
    return np.concatenate(parts)


def _needed(noise: np.ndarray, level: float, gains: np.ndarray) -> np.ndarray:
    """The least amplitude with which a pulse passes the level at its own time, on each value of the filtered noise."""
    return np.sort(((level - noise) / np.resize(gains, len(noise)).clip(1e-3)).clip(0))


def thresholds(
    analysis: Analysis,
    injected: Mapping[str, Injected],
    resolutions: Mapping[str, float],
    added: Mapping[str, int],
    false_rate: float | None,
) -> Thresholds:
    """The triggers that cleaning has ``added`` are false ones too."""
    noise, filters = (
        analysis.quiet or analysis.streams,
        {n: m.filter for n, m in analysis.methods.items()},
    )
    length, dead = filters["raw"].length, _dead_spans(analysis)
    first, most = noise.measured_segments[0][0], max(SAMPLES, 200 * length)
    segments = [(start, min(stop, first + most)) for start, stop in noise.measured_segments if start < first + most]
    seconds = np.isfinite(_live_trace(analysis, "raw", segments, dead)).sum() / analysis.fs
    crossings = min(map(crossing_rate, filters.values()))
    is_measured = seconds * crossings * np.exp(-(LOWEST**2) / 2) > FALSE_TRIGGERS
    rate = false_rate or (FALSE_TRIGGERS / seconds if is_measured else crossings * np.exp(-(UNMEASURED**2) / 2))
    levels = {name: resolutions[name] * _gaussian_level(of, rate) for name, of in filters.items()}

    def needed_in(name: str) -> np.ndarray:
        of, sigma, gains = filters[name], resolutions[name], injected[name].small_gains
        if not is_measured:
            return _needed(sigma * ndtri((np.arange(TRIALS) + 0.5) / TRIALS), levels[name], gains)
        trace, count = _live_trace(analysis, name, segments, dead), max(FALSE_TRIGGERS, round(rate * seconds))
        # Those of the reference were taken for pulses, and are no longer in its noise.
        hidden = added[name] * (name == analysis.streams.reference) * seconds / analysis.live_time
        heights = np.r_[-np.sort(-trace[peaks_of(trace, of, 0)]), 0, 0]
        rank = int(np.clip(count - hidden, 1, len(heights) - 1))
        measured = heights[rank - 1 : rank + 1].mean()
        level = np.sqrt(measured**2 + 2 * sigma**2 * max(0, np.log(count / (rate * seconds))))
        return _needed(evenly(trace[np.isfinite(trace)], TRIALS), level, gains)

    return Thresholds(
        float(rate),
        analysis.streams.by_method(needed_in, "Thresholds"),
        {name: float(level + resolutions[name] * ndtri(EFFICIENCY)) for name, level in levels.items()},
        float(FALSE_TRIGGERS / seconds) if is_measured else None,
    )
