"""A source cut into windows, with the veto's verdict on each, and the sums of their cross-spectra."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.nn.features import Features
from torchdenoise.quality.spans import merged, overlap_counts
from torchdenoise.quality.veto import Verdicts
from torchdenoise.solvers.accumulate import FOLDS, accumulate, by_veto, screen
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.setup import Setup, in_groups, targets_per_group
from torchdenoise.solvers.windows import Windows
from torchdenoise.sources import Span
from torchdenoise.spectral.cross_spectra import CrossSpectra
from torchdenoise.spectral.framing import Framing
from torchdenoise.threads import Mapper

# Thinned windows come in so many runs.
TRIAL_RUNS = 16


def _in_runs(count: int, most: int) -> np.ndarray:
    """Mark about ``most`` of so many windows, in runs that are spread over them."""
    return np.asarray(np.arange(count) % max(1, count // TRIAL_RUNS) < most // TRIAL_RUNS)


@dataclass(frozen=True)
class Summed:
    """The cross-spectra, in folds, of targets that keep the same windows.

    Attributes:
        targets: Their rows in the ``Spectra``.
        used: Which windows were summed.
    """

    targets: list[int]
    folds: CrossSpectra = field(repr=False)
    used: np.ndarray = field(repr=False)
    feature_mean: Tensor = field(repr=False)

    def of_rows(self, rows: list[int]) -> Summed:
        if len(rows) == len(self.targets):
            return self
        return replace(self, targets=[self.targets[row] for row in rows], folds=self.folds.targets(rows))


@dataclass(frozen=True)
class Spectra:
    """The windows that a solver may use. Their transforms are made when they are summed, a batch at a time.

    Attributes:
        held_out: Spans that no window may touch, ``[span, 2]``.
    """

    windows: Windows = field(repr=False)
    verdicts: Verdicts = field(repr=False)
    options: FitOptions = field(repr=False)
    mapper: Mapper = field(repr=False)
    held_out: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))

    @classmethod
    @torch.no_grad()
    def of(cls, setup: Setup, framing: Framing, features: Features, most: int | None = None) -> Spectra:
        """Cut the source into windows, or into about ``most`` of them, and let the veto judge those."""
        windows = setup.windows(framing, features)
        if most is not None:
            is_taken = _in_runs(len(windows), most)
            windows = replace(windows, starts=windows.starts[is_taken], bounds=windows.bounds[is_taken])
        groups = in_groups(len(windows.target_scale), targets_per_group(features.count, framing.length))
        if len(windows):
            verdicts = Verdicts.stack([screen(windows.select(rows), setup.mapper) for rows in groups])
        else:
            verdicts = screen(replace(windows, examine=False), setup.mapper)
        return cls(windows, verdicts.given(setup.options.transients), setup.options, setup.mapper)

    @property
    def framing(self) -> Framing:
        return self.windows.framing

    @property
    def targets(self) -> range:
        return range(len(self.windows.target_scale))

    @property
    def kept(self) -> np.ndarray:
        """Which windows each target trains on, ``[target, window]``."""
        is_free = overlap_counts(self.held_out, self.windows.starts, self.framing.length) == 0
        return np.asarray(self.verdicts.kept.cpu().numpy() & is_free)

    def kept_spans(self, target: int) -> list[Span]:
        """Return the stretches that a target's windows cover. They still include the held-out spans."""
        kept = self.verdicts.kept[target].cpu().numpy()
        starts = self.windows.starts[kept]
        # One sample short, windows that merely touch stay apart, as those of two records must.
        spans = merged(np.stack([starts, starts + self.framing.length - 1], axis=1))
        return [(start, stop + 1) for start, stop in spans.tolist()]

    def select(self, targets: list[int]) -> Spectra:
        return replace(self, windows=self.windows.select(targets), verdicts=self.verdicts.targets(targets))

    def without(self, spans: list[Span]) -> Spectra:
        return replace(self, held_out=np.array(spans, dtype=np.int64).reshape(-1, 2))

    def thinned(self, most: int) -> Spectra:
        """Keep only ``most`` of the windows, in runs that are spread over the recording."""
        is_dropped = torch.as_tensor(~_in_runs(len(self.windows), most), device=self.windows.device)
        return replace(self, verdicts=replace(self.verdicts, reason=self.verdicts.reason.maximum(is_dropped.long())))

    def uncut(self) -> Spectra:
        """Return the same windows with the cuts overruled, except at shared transients that may be signal."""
        verdicts = self.verdicts
        may_be_signal = (verdicts.shared | verdicts.crosstalk.any(-1, keepdim=True)) & verdicts.is_transient
        return replace(self, verdicts=verdicts.keeping(~may_be_signal | (self.options.transients == "noise")))

    def shared_spans(self, target: int) -> np.ndarray:
        """Return the windows, ``[span, 2]``, that were cut for a transient which a sensor shows too."""
        is_shared = (self.verdicts.shared & self.verdicts.is_transient)[target].cpu().numpy()
        return np.asarray(self.windows.starts[is_shared, None] + [0, self.framing.length])

    def summed(self, fewest: int) -> Iterator[Summed]:
        """Sum the cross-spectra. A target that is left with fewer than ``fewest`` windows gets no sums."""
        wanted = self.kept
        wanted = wanted & (wanted.sum(-1, keepdims=True) >= fewest)
        if not wanted.any():
            return
        needs_folds = self.options.is_validated or self.options.resolved_solver == "gradient"
        most_folds = FOLDS if needs_folds else 1
        sums = accumulate(self.windows, wanted, most_folds, self.mapper)
        for targets, folds in by_veto(self.windows, sums):
            used = sums.kept[targets[0]]
            if used.sum() < fewest:
                continue
            if folds.windows.min() < folds.windows.mean() / FOLDS:
                # These targets kept little of some fold, so they need folds of their own.
                count = min(most_folds, int(used.sum()))
                folds = accumulate(self.windows.select(targets), sums.kept[targets], count, self.mapper).spectra
            yield Summed(targets, folds, used, sums.feature_mean)
