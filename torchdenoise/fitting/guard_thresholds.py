"""How loud a sensor may get before the guard looks at it, measured in the windows that a fit kept."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdenoise.models.denoiser import Denoiser
from torchdenoise.quality.cells import cell_length, cell_statistics, gaussian_ceiling
from torchdenoise.quality.spans import runs
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import evenly

# The ordinary level is measured on so many samples, in pieces of this length, and the extremes in so many windows.
SAMPLES, PIECE, LOUDEST_WINDOWS = 2**16, 2**13, 8
# Noise with long tails is unusual from this multiple of this quantile on, where Gaussian noise would have ended.
TAIL_FACTOR, TAIL_QUANTILE = 1.5, 0.99
# Rounding error alone must never look like a glitch.
LEAST_THRESHOLD = 1e3 * torch.finfo(torch.float32).eps


def set_guard_thresholds(model: Denoiser, spectra: Spectra) -> None:
    """Set the level from which a cell is unusual, and the level from which it is beyond all that training saw."""
    kept = np.asarray(spectra.kept.any(0))
    per_piece = max(1, PIECE // spectra.framing.hop)
    pieces = [(a, min(a + per_piece, stop) - 1) for start, stop in runs(kept) for a in range(start, stop, per_piece)]
    ordinary = evenly(pieces, max(2, SAMPLES // max(spectra.framing.length, PIECE)))
    usual = torch.cat(_statistics_in(model, spectra, ordinary), dim=-1)
    tail = usual.kthvalue(max(1, int(TAIL_QUANTILE * usual.shape[-1])), -1).values
    unusual = torch.maximum(gaussian_ceiling(usual, cell_length(model.framing.length)), TAIL_FACTOR * tail)
    unusual = unusual.clamp(min=LEAST_THRESHOLD)

    loudness = np.where(kept, spectra.verdicts.loudness[0].cpu().numpy(), 0)
    loudest = [(index, index) for index in np.argsort(-loudness)[:LOUDEST_WINDOWS] if loudness[index] > 1]
    highest = torch.cat([usual, *_statistics_in(model, spectra, loudest)], dim=-1).amax(-1)
    model.statistics.unusual.copy_(unusual)
    model.statistics.unseen.copy_(torch.maximum(unusual, 2 * highest))


def _statistics_in(model: Denoiser, spectra: Spectra, pieces: list[tuple[int, int]]) -> list[Tensor]:
    """Return the cells' statistics in each piece, which is given by its first and last window."""
    windows, length = spectra.windows, spectra.framing.length
    by_length: dict[int, list[Tensor]] = {}
    for first, last in pieces:
        start = int(windows.starts[first])
        stop = min(int(windows.starts[last]) + length, int(windows.bounds[first, 1]), start + length + 2 * PIECE)
        aux = windows.source.read_inputs(start, stop).to(model.device)
        by_length.setdefault(stop - start, []).append(model.features.usable(aux, windows.dtype)[0])
    reflection = model.statistics.feature_reflection[: model.features.inputs]
    batches = (cell_statistics(torch.stack(group), reflection, model.framing.length) for group in by_length.values())
    return [statistics for batch in batches for statistics in batch]
