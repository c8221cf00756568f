"""The one selection. Rivals clean the same held-out samples, and the simplest stands unless another clearly wins.

``best_of`` chooses among the candidates of one fit. A ``Contest`` chooses among whole fits, such as those with other
windows or other features, by the candidate that each of them would take.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchdenoise.fitting.candidates import DEFAULT, NOTHING
from torchdenoise.fitting.held_out import ROUNDS, Cleaned, cleaned_in_turn, held_out_rounds
from torchdenoise.fitting.scoring import RESOLUTION, KnownPulses, Scores, score
from torchdenoise.limits import is_large
from torchdenoise.nn.features import Features
from torchdenoise.solvers.setup import Setup
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Span, evenly, sample_count, sample_of
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.jackknife import jackknife_error
from torchdenoise.threads import serially, threaded

# To win clearly, a rival must lower the log of the power by this much, and by so many errors besides.
MARGIN, ERRORS = 0.005, 1.5
# A contest sees so many samples, targets and windows at most, so its cost does not grow with the recording.
MAX_SAMPLES, MAX_TARGETS, MAX_WINDOWS = 2**20, 4, 512
# So many held-out samples are enough, since fits that nearly tie serve equally well.
HELD_OUT_SAMPLES = 2**14


def wins_clearly(scores: Scores, name: str, leader: str) -> bool:
    """Whether a candidate beats the ``leader`` beyond chance, without paying for that in resolution."""
    excess, error = scores.excess(name, leader)
    resolution, resolution_error = scores.excess(name, leader, RESOLUTION)
    return excess + ERRORS * error < -MARGIN and resolution - ERRORS * resolution_error < MARGIN


def best_of(scores: Scores | None, default: str, rivals: Iterable[str], must_win: bool = False) -> str:
    """Keep the ``default`` unless it harms or a rival clearly wins. With ``must_win`` it must clearly beat raw."""
    if scores is None:
        return NOTHING if must_win else default
    allowed = [name for name in (default, *rivals) if name not in scores.height_changes]
    leader = default if default in allowed and scores.of(default) < MARGIN and not must_win else NOTHING
    return min((name for name in allowed if wins_clearly(scores, name, leader)), key=scores.of, default=leader)


@dataclass
class Contest:
    """Fits on a sample of the data. Each has a number as its key, and a lower number means a simpler fit.

    Attributes:
        names: The candidates that each fit solves beside the default.
        replicas: By fit and target, its score on all blocks of the held-out samples, and then without each block.
    """

    setup: Setup
    pulses: list[KnownPulses]
    names: Collection[str]
    cleaned: dict[int, list[Cleaned]] = field(default_factory=dict)
    replicas: dict[int, list[np.ndarray]] = field(default_factory=dict)

    @classmethod
    def on_sample(cls, setup: Setup, pulses: Sequence[KnownPulses], names: Collection[str] = ()) -> Contest:
        """Take a few targets, from the quietest to the loudest, so that their order in the data has no say."""
        rows = sorted(evenly(setup.targets.scale.argsort().tolist(), MAX_TARGETS))
        sample = setup.of_targets(rows, sample_of(setup.source.select(rows), MAX_SAMPLES))
        options = replace(setup.options.closed_form, latency=None, regularize="auto")
        return cls(replace(sample, options=options, mapper=map), [pulses[row] for row in rows], names)

    @torch.no_grad()
    def enter(self, fits: Mapping[int, tuple[Features, int]], longest: int) -> None:
        """Add fits, each with its features and its window, and score all again. No window exceeds ``longest``."""
        source = self.setup.source
        rounds = held_out_rounds(source, longest)[: math.ceil(HELD_OUT_SAMPLES * ROUNDS / max(1, sample_count(source)))]
        with serially(any(is_large(features.count, length) for features, length in fits.values())):
            results = threaded(lambda fit: self._cleaned_by(fit[0], fit[1], rounds), fits.values())
            self.cleaned.update(zip(fits, results, strict=True))
        by_target = [self._replicas_of(row) for row in range(len(self.pulses))]
        self.replicas = {key: [own[key] for own in by_target] for key in sorted(self.cleaned)}

    @property
    def scores(self) -> dict[int, float]:
        """Each fit's log of the power over raw's, in the mean over the targets."""
        return {key: float(np.mean([own[0] for own in each])) for key, each in self.replicas.items()}

    @property
    def best(self) -> int:
        return min(self.scores, key=self.scores.__getitem__)

    def winner(self, errors: float = ERRORS) -> int:
        """Return the simplest fit that the best one does not beat by the margin and so many ``errors``."""
        scores, best = self.scores, self.best

        def ties(key: int) -> bool:
            pairs = zip(self.replicas[key], self.replicas[best], strict=True)
            error = np.linalg.norm([jackknife_error(own - other) for own, other in pairs]) / len(self.pulses)
            return bool(scores[key] - scores[best] <= MARGIN + errors * error)

        return min(filter(ties, scores))

    def _cleaned_by(self, features: Features, length: int, rounds: list[list[Span]]) -> list[Cleaned]:
        spectra = Spectra.of(self.setup, Framing(length, self.setup.fs), features, MAX_WINDOWS)
        return cleaned_in_turn(spectra, length, rounds, self.names)

    def _replicas_of(self, target: int) -> dict[int, np.ndarray]:
        """Score all fits' candidates on the same frames, and keep the one that each fit would take."""
        entries = {key: cleaned[target] for key, cleaned in self.cleaned.items()}
        first = next(iter(entries.values()))
        versions = {
            name if name == NOTHING else f"{key} {name}": values
            for key, own in entries.items()
            for name, values in own.versions.items()
        }
        scores = score(Cleaned(first.spans, versions), self.pulses[target], self.setup.options, self.setup.fs)
        if scores is None:
            return dict.fromkeys(entries, np.zeros(2))
        replicas = {}
        for key, own in entries.items():
            rivals = [f"{key} {name}" for name in self.names if name in own.versions]
            replicas[key] = scores.terms[best_of(scores, f"{key} {DEFAULT}", rivals)].mean(0)
        return replicas


def best_features(setup: Setup, pulses: Sequence[KnownPulses], rivals: Sequence[Features], length: int) -> int:
    """Return which of the ``rivals`` wins with windows of this ``length``. The simplest come first."""
    if len(rivals) == 1:
        return 0
    contest = Contest.on_sample(setup, pulses)
    contest.enter({number: (features, length) for number, features in enumerate(rivals)}, length)
    return contest.winner()
