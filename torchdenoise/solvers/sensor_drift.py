"""Keeping a sensor's drift out of a target that does not follow it.

Spectra have each window's mean removed, so they leave the gain at zero frequency to chance. A sensor that keeps
drifting multiplies that error without bound. So a drifting sensor keeps that gain only if the slow data show it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.quality.spans import overlap_counts
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import evenly, sample_count, segment_of
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.wiener import Support

# The slow data are the means of so many blocks, each of up to so many samples.
BLOCKS, BLOCK_SAMPLES = 32, 2**10
# The gain is shown if the target's means are worse without it by so many σ.
SIGNIFICANCE = 4.0


@torch.no_grad()
def without_unproven_drift(spectra: Spectra, filters: list[Filter], room: Support) -> list[Filter]:
    """Return the filters with no gain at zero frequency from the drifting features that a target does not follow."""
    windows = replace(spectra.windows, dtype=torch.float64)
    length = max(1, min(BLOCK_SAMPLES, sample_count(windows.source) // BLOCKS))
    starts = evenly(Framing(length, 1.0).starts(windows.source.segments), BLOCKS)
    spans = [(start, start + length) for start in starts.tolist()]
    if windows.source.event_length or len(spans) < BLOCKS:
        return filters
    read = [windows.feature_span(*span, segment_of(windows.source, span[0])) for span in spans]
    x = torch.stack([values.mean(-1) for values, _ in read])
    y = torch.stack([windows.source.read_targets(*span).detach().to(x).mean(-1) for span in spans])
    is_whole = np.array([holes is None or not holes.any() for _, holes in read])
    results = []
    for target, fitted in enumerate(filters):
        cut = windows.starts[~spectra.verdicts.kept[target].cpu().numpy(), None] + [0, spectra.framing.length]
        is_used = is_whole & (overlap_counts(cut, starts, length) == 0) & y[:, target].isfinite().cpu().numpy()
        means = y[is_used, target] / windows.target_scale[target]
        gains = fitted.taps.sum(-1)
        unproven = gains * _is_unproven(x[is_used], means, gains) if is_used.sum() > 2 else 0 * gains
        results.append(_without_gains(fitted, unproven, room) if unproven.any() else fitted)
    return results


def _is_unproven(x: Tensor, y: Tensor, gains: Tensor) -> Tensor:
    """Test the drifting features of ``[block, feature]`` together, and then each by itself."""
    # In steady noise the means vary half as much as their steps do.
    drifts = x.var(0) > x.diff(dim=0).square().mean(0)
    shares = x * gains
    left = y - shares.sum(-1)
    limit = left.var() * (1 + SIGNIFICANCE**2 / len(y))
    together = (left + shares[:, drifts].sum(-1)).var() <= limit
    return drifts & (together | ((left[:, None] + shares).var(0) <= limit))


def _without_gains(fitted: Filter, gains: Tensor, room: Support) -> Filter:
    """Take the gains off through a Hann window as long as the model's taps, which touches only the lowest two bins."""
    taps = room.taps(fitted.support.response(fitted.taps, room.count), room.count)
    window = torch.hann_window(room.count, dtype=taps.dtype, device=taps.device)
    return replace(fitted, taps=taps - gains[:, None] * window / window.sum(), future=room.future)
