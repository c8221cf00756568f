"""Taking the gain out of a run's amplitudes: with its own lines and pulser, or with a recipe's pulser."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.energy.anchors import FEWEST, Amplitudes, Anchors
from torchdenoise.energy.causes import Conditions, LastingGain
from torchdenoise.energy.gain_model import SHARED_NOISE, SURE, GainFit, GainModel, Terms
from torchdenoise.energy.lines import find_lines
from torchdenoise.energy.pulser import Pulser, level_of_each
from torchdenoise.energy.regression import Points
from torchdenoise.energy.track import FEWEST_PULSES, GainTrack
from torchdenoise.energy.whole_lines import following_lines, following_pulser
from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import robust_spread

# As shares of a line. A drift can split one into several, so the first look merges those that lie close together.
# The two later looks are at corrected amplitudes, in which the lines have become sharper each time.
BLURS = (0.005, 0.0, 0.0)
# The lines' widths and their events' chances are estimated at most so often, until no width changes by this share.
REWEIGHTINGS, SETTLED = 5, 0.1
# The factor by which no line may get wider.
WIDER = 2.0
# The baseline stands in for a drift if it explains this share of the drift's variance. Less may be chance.
STANDS_IN = 0.8
# In a later run, a pulser's variance may be this many times that in the calibration. More is a change of the gain.
MOST_EXCESS = 2.0
# More of a pulser's pulses than this would add little but time.
MOST_PULSES = 8000
REPORTED_AS = {"phase": "arrival time", "unwrapped baseline": "baseline"}


@dataclass(frozen=True)
class Stabilised:
    """Each method's corrected ``amplitudes``, with their ``causes``. The rest is of the cleanest method.

    Attributes:
        lasting: The part of the gain that will also hold in another run.
        track: The part that follows the time, if anything is corrected.
    """

    amplitudes: dict[str, np.ndarray]
    causes: list[str]
    lasting: LastingGain
    track: GainTrack | None = None


def stabilised(methods: Mapping[str, Amplitudes], name: str, usable: np.ndarray, is_pulser: np.ndarray) -> Stabilised:
    """Correct every event, with what the ``usable`` ones show. The mean of the lines stays where it is.

    The method with this ``name`` tells the anchors and the terms. Every method then gets its own fit of those.
    """
    best = methods[name]
    start = _with_whole_lines(best, usable, is_pulser)
    chosen = _best_fit(best, start, is_pulser, BLURS)
    if chosen is None:
        return Stabilised({own: events.amplitude for own, events in methods.items()}, [], LastingGain({}))
    anchors, fit = chosen
    terms = replace(fit.terms, drifts=fit.drifts)

    def corrected(events: Amplitudes) -> np.ndarray:
        if events is best:
            return _corrected(events, fit)
        first = anchors.model(events).with_enough_cosines(terms)
        return _corrected(events, anchors.model(events, first).with_enough_cosines(terms))

    causes = [REPORTED_AS.get(cause, cause) for cause in terms.causes]
    causes += ["time"] * fit.drifts + ["steps of the gain"] * bool(len(fit.track.steps))
    amplitudes = {own: corrected(events) for own, events in methods.items()}
    return Stabilised(amplitudes, list(dict.fromkeys(causes)), _lasting(fit), fit.track)


def _corrected(events: Amplitudes, fit: GainFit) -> np.ndarray:
    usual = fit.events[fit.model.rows[fit.model.points.weights > SURE]].mean()
    return np.asarray(events.amplitude * np.exp(usual - fit.events))


def _with_whole_lines(events: Amplitudes, usable: np.ndarray, is_pulser: np.ndarray) -> np.ndarray:
    """Return amplitudes in which to look for lines. They are NaN for the events that are not ``usable``."""
    amplitude, is_particle = np.where(usable, events.amplitude, np.nan), usable & ~is_pulser
    if (anchors := Anchors.of_pulser(amplitude, events.resolution, is_pulser)) is not None:
        track = anchors.model(events).likeliest(has_causes=False).track
        amplitude = following_pulser(amplitude, events.conditions.time, is_particle, track, events.resolution)
    return following_lines(amplitude, is_particle)


def _best_fit(
    events: Amplitudes, start: np.ndarray, is_pulser: np.ndarray, blurs: tuple[float, ...]
) -> tuple[Anchors, GainFit] | None:
    """Return None if nothing is to be corrected. Lines are found anew in the corrected amplitudes."""
    amplitude, usable, chosen = start, np.isfinite(start), None
    for blur in blurs:
        anchors = Anchors.of(np.where(usable, amplitude, np.nan), events.resolution, is_pulser, blur)
        found = anchors and _settled(events, anchors)
        if found and (found[1].drifts or found[1].terms != Terms()):
            amplitude, chosen = _corrected(events, found[1]), found
        elif not blur:
            break
    if chosen is None:
        return None
    # A steady line that gets wider shows that it was another line that moved, and not the gain.
    for line in find_lines(np.where(usable & ~is_pulser, events.amplitude, np.nan), events.resolution):
        before = line.peak.members
        is_telling = line.is_clear and line.peak.count >= FEWEST
        if is_telling and robust_spread(amplitude[before]) > WIDER * max(line.peak.sigma, events.resolution):
            return _best_fit(events, start, is_pulser, blurs[1:]) if blurs[0] else None
    return chosen


def _settled(events: Amplitudes, anchors: Anchors) -> tuple[Anchors, GainFit]:
    fit = anchors.model(events).likeliest(has_causes=True)
    for _ in range(REWEIGHTINGS):
        anchors, before = anchors.reweighted(fit), fit.model.points.noise
        fit = anchors.model(events, fit).likeliest(has_causes=True)
        if np.abs(np.log(fit.model.points.noise / before)).max() < SETTLED:
            break
    return anchors, fit


def _lasting(fit: GainFit) -> LastingGain:
    """Tabulate the terms that will hold in another run. A drift with time does not, but the baseline may stand in."""
    steady = {cause: size for cause, size in fit.terms.causes.items() if "baseline" not in cause}
    curves = {cause: fit.curve(cause) for cause in steady}
    degree = 1 if fit.drifts else fit.terms.causes.get("baseline", 1)
    without, along = (
        fit.model.fitted(Terms(causes, fit.terms.jumps, drifts=False))
        for causes in (steady, steady | {"baseline": degree})
    )
    is_related = along.cost < without.cost and along.effect_of("baseline") > SHARED_NOISE
    rows = fit.model.rows[fit.model.points.weights > SURE]
    is_related &= (fit.events - along.events)[rows].var() < (1 - STANDS_IN) * (fit.events - without.events)[rows].var()
    # A SQUID locks at any flux quantum, so its baseline says nothing of another run's gain.
    if is_related and "unwrapped baseline" not in fit.terms.causes:
        curves["baseline"] = along.curve("baseline")
    return LastingGain(curves)


@dataclass(frozen=True)
class RunGain:
    """The ``corrected`` amplitudes of a run, and the log of the gain that its ``events`` share with a pulser.

    The ``track`` is None if no pulser vouches for them. ``usual_scatter`` is the σ of one of its pulses.
    ``overruled`` is the most by which the run's lines have moved the log of the gain from the pulser's.
    """

    corrected: np.ndarray
    events: np.ndarray
    track: GainTrack | None = None
    usual_scatter: float = np.nan
    overruled: float = 0.0


def gain_in_run(
    amplitude: np.ndarray,
    errors: np.ndarray,
    conditions: Conditions,
    is_reference: np.ndarray,
    lasting: LastingGain,
    pulser: Pulser | None,
) -> RunGain:
    """Bring a run to a calibration's gain. ``is_reference`` marks well-measured pulses of that run's ``pulser``.

    The baseline's relation fills in between the pulses, if the pulses themselves are likelier with it.
    """
    amplitude = amplitude * np.exp(-lasting.of_event(conditions))
    expected, rows = lasting.of_baseline(conditions.baseline), evenly(np.flatnonzero(is_reference), MOST_PULSES)
    level = np.full(len(rows), -1) if pulser is None else level_of_each(amplitude[rows], pulser.levels)
    rows, level = rows[level >= 0], level[level >= 0]
    if pulser is None or not len(rows):
        return RunGain(amplitude * np.exp(-expected), expected)
    gains, ones = np.log(amplitude[rows] / pulser.levels[level]), np.ones(len(rows))
    noise = np.hypot(errors[rows] / amplitude[rows], pulser.jitter)

    def fitted(known: np.ndarray) -> GainFit:
        points = Points(conditions.time[rows], gains - known[rows], noise, ones, ones, ones > 0, (1, MOST_EXCESS))
        # A few pulses cannot prove a drift, but every run has one.
        return GainModel(conditions, rows, points, noise).likeliest(has_causes=False, drifts=len(rows) > 1)

    known, fit = expected, fitted(expected)
    if lasting.follows_baseline and len(rows) >= FEWEST_PULSES and (alone := fitted(0 * expected)).cost < fit.cost:
        known, fit = 0 * expected, alone
    left = gains - known[rows] - fit.track.at(conditions.time[rows])
    usual = np.average(left, weights=~fit.is_stray / noise**2)
    gain, (times, drift) = known + fit.events + usual, fit.track.drift
    track = replace(fit.track, drift=np.stack([times, drift + usual]))
    return RunGain(amplitude * np.exp(-gain), gain, track, float(np.sqrt(np.mean(noise**2))))
