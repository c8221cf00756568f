"""The events that measure the gain in a run of which nothing is known: those in its lines, and its pulser's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.energy.causes import Conditions
from torchdenoise.energy.gain_model import SURE, GainFit, GainModel
from torchdenoise.energy.lines import find_lines
from torchdenoise.energy.peaks import REACH, gaussian
from torchdenoise.energy.pulser import level_of_each, levels_of
from torchdenoise.energy.regression import Points
from torchdenoise.energy.track import FEWEST_PULSES
from torchdenoise.sources import evenly

# As shares of a line: its σ at most, and the same if the noise explains half of that.
WIDEST, WIDEST_OF_NOISE = 0.04, 0.1
# The lines must hold the first number of events. More than the second would add little but time.
FEWEST, MOST = 12, 4000
# The pulser's levels come from this share of its pulses at the start, so that a later step is not taken for another.
FIRST_SHARE = 0.25
# Every line has this share of background, and every event near it this chance of belonging to it.
UNLIKELY = 1e-3
# An anchor keeps this chance, so that the fit still says how far off it lies.
LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class Amplitudes:
    """One method's measurement of the events."""

    amplitude: np.ndarray
    resolution: float
    conditions: Conditions


@dataclass(frozen=True)
class Anchors:
    """Each array has an entry for each of the ``rows``, which are events in order of time.

    Attributes:
        group: Its line, or its level of the pulser.
        weights: Its chance of belonging there, and not to the background within the share ``reach`` of the line.
    """

    rows: np.ndarray
    group: np.ndarray
    is_pulser: np.ndarray
    weights: np.ndarray
    reach: np.ndarray

    @classmethod
    def of_pulser(cls, amplitude: np.ndarray, resolution: float, is_pulser: np.ndarray) -> Anchors | None:
        """Take the pulser's pulses among the amplitudes that are not NaN."""
        level, nothing = _levels(amplitude, resolution, is_pulser, may_step=True), np.zeros(len(amplitude))
        return cls._joined(level, np.full(len(amplitude), -1), nothing, nothing + 1)

    @classmethod
    def of(cls, amplitude: np.ndarray, resolution: float, is_pulser: np.ndarray, blur: float) -> Anchors | None:
        """Take those and the lines' events. No line is narrower than the share ``blur`` of itself."""
        level = _levels(amplitude, resolution, is_pulser, may_step=False)
        line, weights, reach = _in_lines(np.where(level >= 0, np.nan, amplitude), resolution, blur)
        if weights.any():
            # Only the lines can tell whether a large step of the pulser is one of the gain.
            level = _levels(amplitude, resolution, is_pulser, may_step=True)
        return cls._joined(level, line, weights, reach)

    @classmethod
    def _joined(cls, level: np.ndarray, line: np.ndarray, weights: np.ndarray, reach: np.ndarray) -> Anchors | None:
        is_pulser = level >= 0
        rows = np.union1d(evenly(np.flatnonzero(is_pulser), MOST), evenly(np.flatnonzero(weights), MOST))
        if not len(rows):
            return None
        group = np.unique(np.where(is_pulser, -1 - level, line)[rows], return_inverse=True)[1]
        return cls(rows, group, is_pulser[rows], np.where(is_pulser, 1, weights)[rows], reach[rows])

    def _means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return for each anchor the mean of the values in its group."""
        totals = np.bincount(self.group, weights).clip(np.finfo(float).tiny)
        return np.asarray((np.bincount(self.group, weights * values) / totals)[self.group])

    def model(self, events: Amplitudes, fit: GainFit | None = None) -> GainModel:
        """Return the model of these events, with each line as wide as an earlier ``fit`` has left it."""
        logs = np.log(np.abs(np.nan_to_num(events.amplitude[self.rows])).clip(events.resolution))
        least = events.resolution / np.exp(self._means(logs, self.weights))
        widths = np.maximum(self._first_widths(logs) if fit is None else self._widths(fit), least)
        # Few events can be narrower than the noise by chance, and a term must not be credited with that.
        excess = float(np.max(least / widths)) ** 2, np.inf
        time = events.conditions.time[self.rows]
        points = Points(time, logs, widths, self.weights, self.group, self.is_pulser, excess)
        return GainModel(events.conditions, self.rows, points, least)

    def _first_widths(self, logs: np.ndarray) -> np.ndarray:
        """From one event of a line to the next, a drift or a step adds little."""
        order = np.lexsort((self.rows, self.group, self.weights > SURE))
        changes, weights = np.zeros((2, len(logs)))
        changes[order[1:]] = np.diff(logs[order]) ** 2 / 2
        weights[order[1:]] = (np.diff(self.group[order]) == 0) & (self.weights[order[:-1]] > SURE)
        return np.sqrt(self._means(changes, weights))

    def _widths(self, fit: GainFit) -> np.ndarray:
        return np.sqrt(self._means(fit.offsets**2, self.weights * ~fit.is_stray))

    def reweighted(self, fit: GainFit) -> Anchors:
        """Return the anchors with the chances that this fit gives them."""
        widths = np.maximum(self._widths(fit), fit.model.resolution)
        share = self._means(self.weights, np.ones(len(self.rows)))
        line = share * gaussian(fit.offsets, widths)
        chances = line / (line + (1 - share).clip(UNLIKELY) / (2 * self.reach))
        return replace(self, weights=np.where(self.is_pulser, 1, chances.clip(LEAST_CHANCE)))


def _levels(amplitude: np.ndarray, resolution: float, is_pulser: np.ndarray, may_step: bool) -> np.ndarray:
    """Return each event's level of the pulser, or −1. If it ``may_step``, only its first pulses found levels."""
    pulses, level = np.flatnonzero(is_pulser & np.isfinite(amplitude)), np.full(len(amplitude), -1)
    levels = levels_of(amplitude[pulses], resolution)
    early = levels_of(amplitude[pulses[: max(2 * FEWEST_PULSES, round(FIRST_SHARE * len(pulses)))]], resolution)
    if len(levels):
        level[pulses] = level_of_each(amplitude[pulses], early if may_step and len(early) else levels)
    return level


def _in_lines(amplitude: np.ndarray, resolution: float, blur: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each event's line or −1, its chance of belonging there, and the line's reach."""
    peaks = [line.peak for line in find_lines(amplitude, resolution, blur) if line.is_clear]
    peaks = [own for own in peaks if own.sigma < np.clip(2 * resolution, WIDEST * own.mean, WIDEST_OF_NOISE * own.mean)]
    if sum(peak.count for peak in peaks) < FEWEST:
        return np.full(len(amplitude), -1), np.zeros(len(amplitude)), np.ones(len(amplitude))
    means, sigmas = np.array([[peak.mean, max(peak.sigma, resolution, blur * peak.mean)] for peak in peaks]).T
    line = np.searchsorted((means[1:] + means[:-1]) / 2, np.nan_to_num(amplitude))
    reach = np.minimum(REACH * sigmas / means, 1 / 2)[line]
    is_near = np.abs(amplitude / means[line] - 1) < reach
    weights = np.sum([peak.weights for peak in peaks], axis=0).clip(UNLIKELY, 1)
    return np.where(is_near, line, -1), weights * is_near, reach
