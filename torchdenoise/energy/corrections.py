"""Stabilising the gain, and taking out the amplitude's dependence on arrival time.

Both are one regression: within the lines of the spectrum, the log of the amplitude on the events' conditions. An event
is always corrected by a fit that it was left out of, and a term is kept only if that makes the lines sharper.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdenoise.energy.gain_terms import CAUSES, EVENTS_PER_COLUMN, Conditions, columns, values_of
from torchdenoise.energy.lasting import LastingGain, grid_for
from torchdenoise.energy.lines import find_lines
from torchdenoise.energy.peaks import REACH, gaussian
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import robust_spread

# As shares of a line. A drift can split one into several, so the first look merges those that lie close together.
BLURS, WIDEST = (0.005, 0.0, 0.0), 0.04
MIN_EVENTS, MAX_EVENTS = 12, 4000
REWEIGHTINGS = 5
# By how much a term must raise the log-likelihood of left-out events.
EVIDENCE = 4.0
# In σ of the noise. The baseline shares a little of the amplitude's noise, which is no change of gain.
SHARED_NOISE = 0.5
RIDGE = 1e-6
# The factor by which no line may get wider.
WIDER = 2.0
REPORTED_AS = {"phase": "arrival time", "unwrapped baseline": "baseline"}
Terms = dict[str, int]


@dataclass(frozen=True)
class Amplitudes:
    """One method's measurement of the events."""

    amplitude: np.ndarray
    resolution: float
    conditions: Conditions


@dataclass(frozen=True)
class _Lines:
    """The ``rows`` of the events near a line. The rest is per such event, with widths as shares of the line."""

    rows: np.ndarray
    line: np.ndarray
    reach: np.ndarray
    weights: np.ndarray

    @property
    def known(self) -> np.ndarray:
        """The rows of the events that are more likely in a line than under it."""
        return self.rows[self.weights > 0.5]

    @classmethod
    def of(cls, amplitude: np.ndarray, resolution: float, blur: float) -> _Lines | None:
        peaks = [line.peak for line in find_lines(amplitude, resolution, blur) if line.is_clear]
        peaks = [peak for peak in peaks if peak.sigma < max(WIDEST * peak.mean, min(2 * resolution, 0.1 * peak.mean))]
        if sum(peak.count for peak in peaks) < MIN_EVENTS:
            return None
        means, sigmas = np.array([[peak.mean, max(peak.sigma, resolution, blur * peak.mean)] for peak in peaks]).T
        line = np.searchsorted((means[1:] + means[:-1]) / 2, np.nan_to_num(amplitude))
        reach = np.minimum(REACH * sigmas / means, 0.5)[line]
        rows = evenly(np.flatnonzero(np.abs(amplitude / means[line] - 1) < reach), MAX_EVENTS)
        weights = np.sum([peak.weights for peak in peaks], axis=0).clip(1e-3, 1)
        return cls(rows, np.unique(line[rows], return_inverse=True)[1], reach[rows], weights[rows])


_Choice = tuple[_Lines, Terms, np.ndarray]


@dataclass(frozen=True)
class _Fit:
    """``gain`` is its log, per event. ``sigmas`` turn a change of it into its RMS over the lines, in σ of the noise.

    ``slopes`` are those of each cause's columns.
    """

    gain: np.ndarray
    slopes: dict[str, np.ndarray]
    likelihood: float
    weights: np.ndarray
    sigmas: np.ndarray


def _fit(events: Amplitudes, lines: _Lines, terms: Terms, weights: np.ndarray | None = None) -> _Fit:
    """Given ``weights``, each event's chance of being in its line is not estimated anew."""
    rows, line, known = lines.rows, lines.line, lines.known
    values = {cause: values_of(cause, events.conditions) for cause in terms}
    parts = [columns(cause, size, values[cause], known) for cause, size in terms.items()]
    everywhere = np.hstack([np.zeros((len(events.amplitude), 0)), *parts])
    amplitude = np.nan_to_num(events.amplitude[rows]).clip(events.resolution)
    logs, own = np.log(amplitude), lines.weights if weights is None else weights

    def per_line(values: np.ndarray) -> np.ndarray:
        return np.asarray((np.bincount(line, own * values) / np.bincount(line, own).clip(1e-9))[line])

    design, left = np.hstack([everywhere[rows], np.eye(line.max() + 1)[line]]), logs - per_line(logs)
    least, centred, count = events.resolution / np.exp(per_line(logs)), left, everywhere.shape[1]
    for _ in range(REWEIGHTINGS):
        precision = own / np.maximum(per_line(left**2), least**2)
        normal = design.T * precision @ design
        ridge = RIDGE * precision.sum() * np.r_[np.ones(count), np.full(line.max() + 1, 1e-9)]
        estimator = np.linalg.solve(normal + np.diag(ridge), design.T * precision)
        slopes, leverage = estimator @ centred, np.einsum("kc,ck->k", design, estimator)
        left = (centred - design @ slopes) / (1 - leverage).clip(1e-3)
        # Few events can be narrower than the noise by chance, and a term must not be credited with that.
        sigma, share = np.maximum(np.sqrt(per_line(left**2)), least), (np.bincount(line, own) / np.bincount(line))[line]
        density = share * gaussian(left, sigma)
        total = density + (1 - share).clip(1e-3) / (2 * lines.reach)
        own = density / total if weights is None else weights
    gain = everywhere @ slopes[:count]
    gain[rows] -= (
        np.einsum("kc,ck->k", everywhere[rows] - np.average(everywhere[rows], 0, precision), estimator[:count]) * left
    )
    gain -= np.average(gain[rows], weights=precision)
    by_cause = dict(zip(terms, np.split(slopes, np.cumsum([part.shape[1] for part in parts], dtype=int)), strict=False))
    return _Fit(gain, by_cause, float(np.log(total).sum()), own, np.sqrt(precision / (precision @ least**2)))


def _change(before: _Fit, after: _Fit, lines: _Lines) -> float:
    return float(np.linalg.norm((after.gain - before.gain)[lines.rows] * after.sigmas))


def _baseline_terms(terms: Terms) -> Terms:
    return {cause: size for cause, size in terms.items() if REPORTED_AS.get(cause, cause) == "baseline"}


def _chosen_terms(events: Amplitudes, lines: _Lines) -> tuple[Terms, _Fit]:
    """One change at a time, the best first, for as long as the evidence calls for one."""
    terms: Terms = {}
    best, room = _fit(events, lines, terms), lines.weights.sum() / EVENTS_PER_COLUMN
    while True:
        trials = [
            terms | {cause: size}
            for cause, sizes in CAUSES.items()
            for size in sizes
            if cause != "unwrapped baseline" or events.conditions.unwrapped_baseline is not None
            if size > terms.get(cause, -1) and sum((terms | {cause: size}).values()) + len(terms) < room
        ]
        fits = [_fit(events, lines, trial) for trial in trials]
        scores = [
            (fit.likelihood - best.likelihood - EVIDENCE - (sum(trial.values()) - sum(terms.values())) / 2)
            * (_baseline_terms(trial) == _baseline_terms(terms) or _change(best, fit, lines) > SHARED_NOISE)
            for trial, fit in zip(trials, fits, strict=True)
        ]
        if max(scores, default=0) <= 0:
            return terms, best
        terms, best = trials[int(np.argmax(scores))], fits[int(np.argmax(scores))]


def _best_correction(events: Amplitudes, usable: np.ndarray, blurs: tuple[float, ...]) -> _Choice | None:
    """Lines are found anew in the corrected amplitudes, where they are sharper."""
    amplitude, chosen = events.amplitude, None
    for blur in blurs:
        lines = _Lines.of(np.where(usable, amplitude, np.nan), events.resolution, blur)
        if lines is None:
            continue
        terms, fit = _chosen_terms(events, lines)
        if terms:
            amplitude, chosen = events.amplitude * np.exp(-fit.gain), (lines, terms, fit.weights)
        elif not blur:
            break
    if chosen is None:
        return None
    # A steady line that gets wider shows that it was another line that moved, and not the gain.
    for line in find_lines(np.where(usable, events.amplitude, np.nan), events.resolution):
        is_telling = line.is_clear and line.peak.count >= MIN_EVENTS
        if is_telling and robust_spread(amplitude[line.peak.members]) > WIDER * max(line.peak.sigma, events.resolution):
            return None
    return chosen


def _lasting_gain(events: Amplitudes, lines: _Lines, terms: Terms, weights: np.ndarray) -> LastingGain:
    """Tabulate the terms that will hold in another run. A drift with time does not, so the baseline stands in."""
    known, whole = lines.known, _fit(events, lines, terms, weights)
    steady = {cause: size for cause, size in terms.items() if cause in ("pile-up", "phase")}
    fits = {cause: (size, whole) for cause, size in steady.items()}
    degree = 1 if "time" in terms else terms.get("baseline", 1)
    without, along = (_fit(events, lines, own, weights) for own in (steady, steady | {"baseline": degree}))
    is_related = along.likelihood - without.likelihood > EVIDENCE and _change(without, along, lines) > SHARED_NOISE
    # A SQUID locks at any flux quantum, so its baseline says nothing of another run's gain.
    if is_related and "unwrapped baseline" not in terms:
        fits["baseline"] = degree, along
    curves = {}
    for cause, (size, fit) in fits.items():
        values = values_of(cause, events.conditions)
        grid = grid_for(cause, values[known])
        gains = columns(cause, size, np.r_[values, grid], known) @ fit.slopes[cause]
        curves[cause] = np.stack([grid, gains[len(values) :] - gains[known].mean()])
    return LastingGain(curves)


class Corrected(NamedTuple):
    """Each method's corrected ``amplitudes``, their ``causes``, and the part of the reference's that is ``lasting``."""

    amplitudes: dict[str, np.ndarray]
    causes: list[str]
    lasting: LastingGain


def corrected(methods: Mapping[str, Amplitudes], reference: str, usable: np.ndarray) -> Corrected:
    """Correct each method's amplitudes.

    The ``reference`` tells the lines and the terms. Every method then gets its own fit of those.
    """
    best = methods[reference]
    chosen = _best_correction(best, usable, BLURS) or _best_correction(best, usable, BLURS[1:])
    if chosen is None:
        return Corrected({name: events.amplitude for name, events in methods.items()}, [], LastingGain({}))
    results = {name: events.amplitude * np.exp(-_fit(events, *chosen).gain) for name, events in methods.items()}
    causes = (REPORTED_AS.get(cause, cause) for cause in chosen[1])
    return Corrected(results, list(dict.fromkeys(causes)), _lasting_gain(best, *chosen))
