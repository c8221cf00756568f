"""Passes over the data: one to judge the windows, one to sum their cross-spectra into folds.

Each pass is a sum over independent stretches of time, so a cluster can share it out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdenoise.progress import announce
from torchdenoise.quality.outliers import probe_bins
from torchdenoise.quality.veto import Verdicts, judge
from torchdenoise.solvers.windows import Windows
from torchdenoise.spectral.cross_spectra import CrossSpectra, auto_spectra
from torchdenoise.spectral.summing import WindowSums
from torchdenoise.spectral.window_batch import Batch
from torchdenoise.threads import Mapper, threaded

FOLDS = 4
STRETCH_WINDOWS = 512


def _stretches(windows: Windows, indices: np.ndarray) -> list[np.ndarray]:
    """Each is judged against its own ordinary level, which lets the veto follow a slow change."""
    size = max(STRETCH_WINDOWS, min(4 * STRETCH_WINDOWS, 2**20 // windows.framing.hop))
    return np.array_split(indices, max(1, -(-len(indices) // size)))


def screen(windows: Windows, mapper: Mapper) -> Verdicts:
    """Let the veto judge every window. Without the veto all are kept, until summing finds samples missing."""
    if not windows.examine:
        nothing = torch.zeros(len(windows.target_scale), len(windows), dtype=torch.bool, device=windows.device)
        return Verdicts.from_missing(nothing, windows.features.inputs)
    stretches = _stretches(windows, np.arange(len(windows)))
    parts = []
    for part in mapper(partial(_screen_stretch, windows), stretches):
        parts.append(part)
        announce("Screening windows", len(parts), len(stretches))
    return Verdicts.join(parts)


def _screen_stretch(windows: Windows, indices: np.ndarray) -> Verdicts:
    bins = torch.as_tensor(probe_bins(windows.framing.length // 2 + 1), device=windows.device)

    def probed(targets: bool) -> Batch:
        batches = threaded(partial(windows.read, targets=targets), windows.batches(indices))
        return Batch.join([replace(batch, spectra=batch.spectra[..., bins]) for batch in batches])

    return judge(probed(targets=False), probed(targets=True))


@dataclass(frozen=True)
class Sums:
    """Cross-spectra per fold. G_xx covers every window that any target keeps.

    Attributes:
        kept: ``[target, window]``, after missing data have been found.
        shared: The windows in G_xx.
        fold: The fold of each window.
        feature_mean: The features' mean over the windows in G_xx.
    """

    spectra: CrossSpectra
    kept: np.ndarray
    shared: np.ndarray
    fold: np.ndarray
    feature_mean: Tensor


def accumulate(windows: Windows, kept: np.ndarray, folds: int, mapper: Mapper) -> Sums:
    fold = _assign_folds(np.asarray(kept.any(0)), folds)
    wanted = np.flatnonzero(kept.any(0))
    spans = [
        span for number in range(folds) for span in _stretches(windows, wanted[fold[wanted] == number]) if len(span)
    ]
    spectra = CrossSpectra.zeros(folds, *_sizes(windows, len(kept)), windows.device)
    means = torch.zeros(windows.features.count, dtype=torch.float64, device=windows.device)
    found, shared = np.zeros_like(kept), np.zeros(len(windows), dtype=bool)
    results = mapper(partial(_sum_span, windows), [(span, kept[:, span]) for span in spans])
    for done, (span, (part, mean, present, any_present)) in enumerate(zip(spans, results, strict=True)):
        part.add_to(*spectra[int(fold[span[0]])].parts)
        found[:, span], shared[span] = present, any_present
        means += mean
        del part
        announce("Summing cross-spectra", done + 1, len(spans))
    if not windows.examine and folds > 1 and (_assign_folds(shared, folds) != fold).any():
        return accumulate(windows, found, folds, mapper)
    return Sums(spectra, found, shared, fold, means / max(1, shared.sum()))


def _assign_folds(kept: np.ndarray, folds: int) -> np.ndarray:
    """Contiguous blocks of equal time, or of equally many kept windows where those are bunched."""
    fold = np.arange(len(kept)) * folds // len(kept)
    if np.bincount(fold[kept], minlength=folds).min() >= kept.sum() / (2 * folds):
        return fold
    return (np.cumsum(kept) - 1).clip(0) * folds // kept.sum()


def _sizes(windows: Windows, targets: int) -> tuple[int, int, int]:
    return windows.features.count, targets, windows.framing.length // 2 + 1


def _sum_span(
    windows: Windows, task: tuple[np.ndarray, np.ndarray]
) -> tuple[WindowSums, Tensor, np.ndarray, np.ndarray]:
    indices, kept = task[0], task[1].copy()
    total = WindowSums(*_sizes(windows, len(kept)), windows.dtype, windows.device)
    means = torch.zeros(windows.features.count, dtype=torch.float64, device=windows.device)
    for part in windows.batches(indices):
        x, y = windows.read(part, targets=False), windows.read(part, targets=True)
        columns = np.searchsorted(indices, part)
        kept[:, columns] &= ~(x.missing | y.missing).cpu().numpy()
        use = torch.as_tensor(kept[:, columns], device=windows.device)
        if not use.any(0).all():
            x, y, use = x.take(use.any(0)), y.take(use.any(0)), use[:, use.any(0)]
        means += x.mean.sum(-1)
        total.add(x.spectra, y.spectra if use.all() else y.spectra * use[..., None])
        del x, y
    return total, means, kept, np.asarray(kept.any(0))


def by_veto(windows: Windows, sums: Sums) -> Iterator[tuple[list[int], CrossSpectra]]:
    """Targets that keep the same windows, each group with its exact G_xx.

    A group's G_xx is the shared one less the few windows that it cut, so the sensors are summed only once.
    """
    groups: dict[bytes, list[int]] = {}
    for target, row in enumerate(sums.kept):
        groups.setdefault(row.tobytes(), []).append(target)
    folds = len(sums.spectra.xx)
    for targets in groups.values():
        kept = sums.kept[targets[0]]
        spectra = sums.spectra if len(groups) == 1 else sums.spectra.targets(targets)
        cut = sums.shared & ~kept
        if cut.any():
            remaining = _sum_sensors(windows, cut, sums.fold, folds).neg_().add_(spectra.xx)
            # Taking a very loud window back out would leave its rounding error behind.
            if (auto_spectra(remaining).sum(0) < 0.1 * auto_spectra(spectra.xx).sum(0)).any():
                remaining = _sum_sensors(windows, kept, sums.fold, folds)
            counts = torch.as_tensor(np.bincount(sums.fold[kept], minlength=folds)).to(spectra.windows)
            spectra = replace(spectra, xx=remaining, windows=counts)
        yield targets, spectra


def _sum_sensors(windows: Windows, chosen: np.ndarray, fold: np.ndarray, folds: int) -> Tensor:
    total = CrossSpectra.zeros(folds, *_sizes(windows, 0), windows.device)
    for number in np.unique(fold[chosen]).tolist():
        for span in _stretches(windows, np.flatnonzero(chosen & (fold == number))):
            sums = WindowSums(*_sizes(windows, 0), windows.dtype, windows.device)
            for part in windows.batches(span):
                x = windows.read(part, targets=False).spectra
                sums.add(x, x[:0])
            sums.add_to(*total[number].parts)
    return total.xx
