"""Which lengths ``window="auto"`` enters into the contest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torchdenoise.fitting.candidates import NO_DELAY, UNCHECKED, UNCUT
from torchdenoise.fitting.scoring import KnownPulses
from torchdenoise.fitting.selection import ERRORS, MARGIN, Contest
from torchdenoise.nn.features import Features
from torchdenoise.solvers.accumulate import FOLDS
from torchdenoise.solvers.setup import Setup
from torchdenoise.sources import Source, sample_count
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES

SHORTEST, LONGEST = 32, 2**16
# Past so many values in the features' cross-spectra, a trial would take longer than it is worth.
MAX_SPECTRA_VALUES = 2**24
# In a long sample, the scores are steady. So many lengths are then tried at once, from the longest down, until the
# log of the power has risen by this much.
LONG_SAMPLE, AT_ONCE, FALLEN = 2**19, 2, 0.03
# The best of some twenty trials is ahead by so many errors through luck alone.
TIE_ERRORS = 2.5
# Ridge taps fit into every window that is long enough, so they have no say in its length.
# On part of the data the check of a drift can err, and that must not rule out a length.
TRIED = NO_DELAY, UNCUT, UNCHECKED


@dataclass(frozen=True)
class WindowChoice:
    """The ``lengths`` in samples, the best first and then ever shorter ones, and the score of each that was tried."""

    lengths: list[int]
    scores: dict[int, float]


def with_halves(length: int) -> list[int]:
    """Return a length, and the shorter ones to fall back on."""
    return [length >> halvings for halvings in range((length // MIN_WINDOW_SAMPLES).bit_length())] or [length]


def choose_window(setup: Setup, features: Features, pulses: Sequence[KnownPulses], shortest: int = 0) -> WindowChoice:
    """Try every other power of two, and then the two beside the best.

    A short filter carries over to other data more safely, so it counts as the simpler one.
    """
    contest = Contest.on_sample(setup, pulses, TRIED)
    lengths = _lengths(contest.setup.source, features.count, shortest)

    def enter(new: list[int]) -> dict[int, float]:
        contest.enter({length: (features, length) for length in new}, lengths[-1])
        return contest.scores

    coarse = lengths[::-2]
    step = AT_ONCE if sample_count(contest.setup.source) >= LONG_SAMPLE else len(coarse)
    for first in range(0, len(coarse), step):
        scores = enter(coarse[first : first + step])
        if scores[min(scores)] > min(scores.values()) + FALLEN:
            break
    # Between two lengths that score alike there is nothing to find.
    best = contest.best
    alike = [length for length in scores if scores[length] <= scores[best] + MARGIN]
    if between := [own for own in (2 * best, best // 2) if own in lengths and own**2 // best not in alike]:
        scores = enter(between)
    # The longest trial lacks its held-out windows most. If it wins all the same, the usual evidence is enough.
    errors = ERRORS if contest.best == lengths[-1] else TIE_ERRORS
    return WindowChoice(with_halves(contest.winner(errors)), scores)


def _lengths(source: Source, features: int, shortest: int) -> list[int]:
    room = max((stop - start for start, stop in source.segments), default=0)
    longest = min(LONGEST, room, sample_count(source) // FOLDS, MAX_SPECTRA_VALUES // features**2)
    longest = max(longest, 2 * shortest - 1, MIN_WINDOW_SAMPLES)
    least = max(shortest, min(SHORTEST, longest // FOLDS), MIN_WINDOW_SAMPLES)
    return [2**power for power in range(longest.bit_length()) if 2**power >= least]
