"""``window="auto"``: the candidates at several lengths clean the same held-out samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdenoise.fitting.candidates import DEFAULT, NO_DELAY, NOTHING, UNCHECKED, UNCUT
from torchdenoise.fitting.held_out import ROUNDS, Cleaned, Trial, held_out_rounds
from torchdenoise.fitting.scoring import KnownPulses, jackknife_error, score
from torchdenoise.fitting.validation import ERRORS, MARGIN, best_of
from torchdenoise.limits import is_large
from torchdenoise.nn.features import Features
from torchdenoise.solvers.accumulate import FOLDS
from torchdenoise.solvers.setup import Setup
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Source, Span, evenly, sample_count, sample_of
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing
from torchdenoise.threads import serially, threaded

# The trials see so many samples and targets at most, so their cost does not grow with the recording.
MAX_SAMPLES, MAX_TARGETS = 2**20, 4
# More windows than this hardly improve a filter, and short ones would take longest for nothing.
TRIAL_WINDOWS = 512
SHORTEST, LONGEST = 32, 2**16
# Past so many values in the features' cross-spectra, a trial would take longer than it is worth.
MAX_SPECTRA_VALUES = 2**24
# So many held-out samples are enough to tell lengths apart, since lengths that nearly tie serve equally well.
HELD_OUT_SAMPLES = 2**14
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


@torch.no_grad()
def choose_window(setup: Setup, features: Features, pulses: Sequence[KnownPulses], shortest: int = 0) -> WindowChoice:
    """Try every other power of two, and then the two beside the best.

    Luck picks the best among lengths that tie, and a short filter carries over to other data more safely. So the
    shortest length that ties with the best is taken.
    """
    rows = representative_targets(setup)
    sample = sample_of(setup.source.select(rows), MAX_SAMPLES)
    setup = replace(setup.of_targets(rows, sample), options=replace(setup.options.closed_form, latency=None))
    lengths = _lengths(sample, features.count, shortest)
    rounds = held_out_rounds(sample, lengths[-1])
    rounds = rounds[: math.ceil(HELD_OUT_SAMPLES * ROUNDS / max(1, sample_count(sample)))]
    trials: dict[int, list[Cleaned]] = {}

    def replicas_after(new: list[int]) -> dict[int, list[np.ndarray]]:
        with serially(is_large(features.count, max(new, default=0))):
            results = threaded(lambda length: _trial(setup, features, length, rounds), new)
            trials.update(zip(new, results, strict=True))
        each = [_replicas(trials, index, pulses[row], setup) for index, row in enumerate(rows)]
        return {length: [own[length] for own in each] for length in sorted(trials)}

    def best_in(replicas: dict[int, list[np.ndarray]]) -> int:
        return min(replicas, key=lambda length: _mean(replicas[length]))

    coarse = lengths[::-2]
    step = AT_ONCE if sample_count(sample) >= LONG_SAMPLE else len(coarse)
    for first in range(0, len(coarse), step):
        replicas = replicas_after(coarse[first : first + step])
        best = best_in(replicas)
        if _mean(replicas[min(replicas)]) > _mean(replicas[best]) + FALLEN:
            break
    # Between two lengths that score alike there is nothing to find.
    alike = [length for length in replicas if _mean(replicas[length]) <= _mean(replicas[best]) + MARGIN]
    between = [length for length in (2 * best, best // 2) if length in lengths and length**2 // best not in alike]
    replicas = replicas_after(between) if between else replicas
    best = best_in(replicas)
    # The longest trial lacks its held-out windows most. If it wins all the same, the usual evidence is enough.
    errors = ERRORS if best == lengths[-1] else TIE_ERRORS
    taken = min(length for length in replicas if _ties(replicas[length], replicas[best], errors))
    scores = {length: _mean(each) for length, each in replicas.items()}
    return WindowChoice(with_halves(taken), scores)


def _mean(replicas: list[np.ndarray]) -> float:
    """Return the score on all blocks, in the mean over the targets."""
    return float(np.mean([own[0] for own in replicas]))


def _ties(replicas: list[np.ndarray], best: list[np.ndarray], errors: float) -> bool:
    """Whether the best length fails to win clearly, in the mean over the targets."""
    differences = [own - other for own, other in zip(replicas, best, strict=True)]
    error = np.linalg.norm([jackknife_error(own) for own in differences]) / len(differences)
    return bool(_mean(differences) <= MARGIN + errors * error)


def representative_targets(setup: Setup) -> list[int]:
    """Return a few targets, from the quietest to the loudest. Their order in the data has no say."""
    return sorted(evenly(setup.targets.scale.argsort().tolist(), MAX_TARGETS))


def _lengths(source: Source, features: int, shortest: int) -> list[int]:
    room = max((stop - start for start, stop in source.segments), default=0)
    longest = min(LONGEST, room, sample_count(source) // FOLDS, MAX_SPECTRA_VALUES // features**2)
    longest = max(longest, 2 * shortest - 1, MIN_WINDOW_SAMPLES)
    least = max(shortest, min(SHORTEST, longest // FOLDS), MIN_WINDOW_SAMPLES)
    return [2**power for power in range(longest.bit_length()) if 2**power >= least]


def _trial(setup: Setup, features: Features, length: int, rounds: list[list[Span]]) -> list[Cleaned]:
    """Return what each target's candidates leave at this length. Without enough windows, they leave all."""
    spectra = Spectra.of(replace(setup, mapper=map), Framing(length, setup.fs), features)
    cleaned = [Cleaned() for _ in spectra.targets]
    for spans in rounds:
        training = spectra.without(spans).thinned(TRIAL_WINDOWS)
        for row, own in enumerate(Trial.of(training, length, TRIED).cleaned):
            own = own if own.spans else Cleaned.untouched(setup.source.select([row]), spans, DEFAULT)
            cleaned[row] = cleaned[row].followed_by(own, DEFAULT)
    return cleaned


def _replicas(
    trials: dict[int, list[Cleaned]], target: int, pulses: KnownPulses, setup: Setup
) -> dict[int, np.ndarray]:
    """Return the score of the candidate that validation would take at each length, all on the same frames."""
    first = next(iter(trials.values()))[target]
    versions: dict[str, np.ndarray] = {NOTHING: first.versions[NOTHING]} if first.spans else {}
    for length, cleaned in trials.items():
        versions |= {
            _named(length, name): values for name, values in cleaned[target].versions.items() if name != NOTHING
        }
    scores = score(Cleaned(first.spans, versions), pulses, setup.options, setup.fs)
    if scores is None:
        return dict.fromkeys(trials, np.zeros(2))
    replicas = {}
    for length in trials:
        rivals = [_named(length, name) for name in TRIED if _named(length, name) in versions]
        replicas[length] = scores.terms[best_of(scores, _named(length, DEFAULT), rivals)].mean(0)
    return replicas


def _named(length: int, name: str) -> str:
    return f"{length} samples, {name}"
