"""A quick look, for every fit, at whether the sensors keep the target's time."""

from __future__ import annotations

from torchdenoise.errors import Note
from torchdenoise.quality.clocks.cells import Signals
from torchdenoise.quality.clocks.estimate import MATTERS, MOST_OFFSET, REAL, STEADY, Clock, followed
from torchdenoise.quality.clocks.search import search
from torchdenoise.quality.clocks.tracking import Delay, Phases
from torchdenoise.sources import Source, sample_count

LENGTH, BLOCKS = 256, 16
FEWEST_SAMPLES, MOST_SENSORS, MOST_SEARCHED = 2**14, 16, 3
MOST_LAG = 2**17
# A filter makes up for a delay of this share of its window.
COVERED = 0.4


def suspect_clocks(source: Source, fs: float) -> dict[str, Clock]:
    """Of sensors whose phase turns, or of the first few if none is coherent but for lines."""
    if source.event_length or sample_count(source) < FEWEST_SAMPLES or not source.input_names:
        return {}
    signals, rows = Signals.of(source), range(min(MOST_SENSORS, len(source.input_names)))
    phases = Phases.of(signals, rows, Delay(centre=sum(signals.span) / 2), signals.span, LENGTH, BLOCKS)
    suspects = [row for row in rows if _turns(phases.among([row]))]
    if not phases.is_broadband.any():
        suspects += [row for row in rows if row not in suspects]
    for row in suspects[:MOST_SEARCHED]:
        if seen := search(signals, row, min(MOST_LAG, round(MOST_OFFSET * fs)), quick=True):
            clock = followed(signals, [row], seen, fs, 2 * BLOCKS)
            return {source.input_names[row]: clock} if clock.found else {}
    return {}


def _turns(phases: Phases) -> bool:
    if phases.steadiness[0] < STEADY:
        return True
    trend = phases.trend()
    if trend is None or abs(trend.drift) < REAL * trend.error:
        return False
    return phases.cost_of_drift(trend.drift) > MATTERS


def needs_aligning(clock: Clock, window: float) -> bool:
    return clock.drift_matters or abs(clock.offset) > COVERED * window


def clock_warnings(clocks: dict[str, Clock], window: float) -> list[Note]:
    return [
        Note(
            "clock",
            f"{name!r} does not keep the target's time: it has {clock}, as on another digitiser. A filter cannot "
            "follow that. Use data.align=true, or torchdenoise.align.",
            name,
        )
        for name, clock in clocks.items()
        if needs_aligning(clock, window)
    ]
