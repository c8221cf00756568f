"""Each sensor's clock: a coarse search, then a drift that is followed over more and more of the recording."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.quality.clocks.cells import Signals
from torchdenoise.quality.clocks.search import Sighting, search
from torchdenoise.quality.clocks.tracking import Delay, Phases

MOST_OFFSET, MOST_DRIFT = 120.0, 3e-4
BLOCKS, GROWTH = 64, 6
# In σ: a drift that is taken to be real, and how far the next, longer look searches.
REAL, REACH = 4.0, 8.0
# The share by which the noise of some band must rise for an error of timing to matter.
MATTERS = 0.1
STEADY, HELD = 0.9, 0.98
MOST_POOLED = 6


@dataclass(frozen=True)
class Clock:
    """A sensor shows at ``offset + (1 + drift)·t`` seconds what the target shows at ``t``, from the target's start.

    Attributes:
        offset: It includes the delay of the coupling itself, which no data can tell from it.
        found: False where the data do not say. Nothing is shifted then.
        drift_matters: Whether leaving the drift in would raise the noise.
        doubt: Why one offset and one drift may not be enough.
    """

    offset: float = 0.0
    drift: float = 0.0
    offset_error: float = np.inf
    drift_error: float = np.inf
    found: bool = False
    drift_matters: bool = False
    doubt: str = ""

    def delay(self, fs: float) -> Delay:
        return Delay(self.offset * fs, self.drift)

    def __str__(self) -> str:
        return (
            f"an offset of {self.offset:.6g} ± {self.offset_error:.1g} s and a drift of "
            f"{1e6 * self.drift:.5g} ± {1e6 * self.drift_error:.1g} ppm"
        )


def followed(signals: Signals, rows: Sequence[int], seen: Sighting, fs: float, blocks: int = BLOCKS) -> Clock:
    (first, last), centre = signals.span, sum(seen.span) / 2
    delay, most, half, complete = Delay(seen.lag, 0.0, centre), MOST_DRIFT, (seen.span[1] - seen.span[0]) / 2, 0
    # The whole recording is looked at twice, since high bins only join in once the drift is nearly out.
    while complete < 2:
        span = max(first, int(centre - half)), min(last, int(centre + half) + 1)
        complete += span == (first, last)
        phases = Phases.of(signals, rows, delay, span, seen.length, blocks)
        drift = phases.best_drift(most)
        if (fitted := phases.turned(drift).trend()) is None:
            return Clock()
        trend = fitted
        phases = phases.turned(drift + trend.drift)
        lag, width = phases.lag(seen.length)
        delay = Delay(delay.lag + lag, delay.drift + drift + trend.drift, centre)
        most, half = min(most, REACH * trend.error + 1e-12), half * GROWTH
    if not phases.is_broadband.any():
        return Clock()
    doubt, is_real = "", abs(delay.drift) > REAL * trend.error
    if (held := phases.held_share()) < HELD:
        doubt = f"it holds in only {held:.0%} of the recording, as after lost samples or while the source is off"
    elif phases.cost_of(trend.wander) > MATTERS:
        doubt = f"the delay wanders about it by {trend.wander / fs:.2g} s"
    # Without a drift, a whole number of samples needs no resampling.
    start = float(delay.at(0.0)) if is_real else round(delay.lag)
    matters = is_real and phases.cost_of_drift(delay.drift, last - first) > MATTERS
    error = float(np.hypot(width, trend.error * centre)) / fs
    return Clock(start / fs, delay.drift * is_real, error, trend.error, True, matters, doubt)


def _phases_under(signals: Signals, rows: Sequence[int], clock: Clock, fs: float, length: int) -> Phases:
    return Phases.of(signals, rows, clock.delay(fs), signals.span, length, BLOCKS)


def _keeps_time(phases: Phases) -> bool:
    """Whether a sensor is coherent under some clock, with no drift of its own."""
    trend = phases.trend()
    if trend is None or not phases.is_broadband.all() or not phases.steadiness[0] > STEADY:
        return False
    cost = phases.cost_of_drift(trend.drift)
    return abs(trend.drift) < REAL * trend.error or cost < MATTERS / 10


def clocks_of(
    signals: Signals, families: Sequence[Hashable], fs: float, most_offset: float = MOST_OFFSET
) -> list[Clock]:
    """One for each sensor. Those with equal ``families`` could be on one digitiser."""
    most_lag, rows = round(most_offset * fs + MOST_DRIFT * signals.span[1]), range(len(families))
    found: dict[int, Clock] = {}
    sightings: dict[Clock, Sighting] = {}
    for row in rows:
        if row in found or (seen := search(signals, row, most_lag)) is None:
            continue
        if (clock := followed(signals, [row], seen, fs)).found:
            others = (other for other in rows if other != row and other not in found)
            alike = [o for o in others if _keeps_time(_phases_under(signals, [o], clock, fs, seen.length))]
            found |= dict.fromkeys([row, *alike], clock)
            sightings[clock] = replace(seen, lag=float(clock.delay(fs).at(sum(seen.span) / 2)))
    clocks = [found.get(row) or _borrowed(signals, row, families, found, sightings, fs) for row in rows]
    for clock, seen in sightings.items():
        # Together they fix the drift better than the first alone, and a line does so best of all.
        sharing = [row for row in found if found[row] == clock][:MOST_POOLED]
        lines = [row for row in rows if row not in found and clocks[row] == clock][:MOST_POOLED]
        sharing += [r for r in lines if _phases_under(signals, [r], clock, fs, seen.length).steadiness[0] > STEADY]
        if len(sharing) > 1 and (together := followed(signals, sharing, seen, fs)).found:
            clocks = [together if own == clock else own for own in clocks]
    return clocks


def _borrowed(
    signals: Signals,
    row: int,
    families: Sequence[Hashable],
    found: dict[int, Clock],
    sightings: dict[Clock, Sighting],
    fs: float,
) -> Clock:
    """For a sensor with no broadband coupling: the clock under which its lines hold, or else that of its digitiser."""
    own = [clock for other, clock in found.items() if families[other] == families[row]]
    usual = max(own, key=own.count) if own else Clock()
    if not found:
        return usual
    options, length = list(dict.fromkeys([usual, Clock(), *sightings])), max(seen.length for seen in sightings.values())
    explained = [float(_phases_under(signals, [row], clock, fs, length).information[0]) for clock in options]
    return options[int(np.argmax(explained))] if max(explained) > 1.2 * explained[0] + 0.2 else usual
