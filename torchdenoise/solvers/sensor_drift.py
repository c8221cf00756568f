"""Keeping a sensor's drift out of a target that does not follow it.

Spectra have each window's mean removed, so they leave the gain at zero frequency to chance. A sensor that keeps
drifting multiplies that error without bound. So a drifting sensor keeps that gain only if the slow data show it,
or if taking it off would let through more noise than the drift brings in.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.quality.spans import overlap_counts
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import evenly, sample_count, segment_of
from torchdenoise.spectral.cross_spectra import unpack_hermitian
from torchdenoise.spectral.framing import Framing
from torchdenoise.spectral.wiener import Support

# The slow data are the means of so many blocks, each of up to so many samples.
BLOCKS, BLOCK_SAMPLES = 32, 2**10
# The gain is shown if the target's means are worse without it by so many σ.
SIGNIFICANCE = 4.0
# The size of a Hann window's transform in the lowest two bins. It is zero in all others.
HANN_RESPONSE = (1.0, 0.5)


@torch.no_grad()
def without_unproven_drift(spectra: Spectra, filters: list[Filter], sensors: Denoiser, room: Support) -> list[Filter]:
    """Return the filters with no gain at zero frequency from the drifting features that a target does not follow.

    Args:
        sensors: A model that holds the features' cross-spectra.
        room: Where the taps of that model lie.
    """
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
        # A slow line can look like a drift in the blocks' means, and it needs the gains at the lowest frequencies.
        is_worthwhile = unproven.any() and (x[is_used] @ unproven).var() > _variance_let_through(unproven, sensors)
        results.append(_without_gains(fitted, unproven, room) if is_worthwhile else fitted)
    return results


def _is_unproven(x: Tensor, y: Tensor, gains: Tensor) -> Tensor:
    """Test the drifting features of ``[block, feature]`` together, and then each by itself."""
    # In steady noise the means vary half as much as their steps do.
    drifts = x.var(0) > x.diff(dim=0).square().mean(0)
    shares = x * gains
    left = y - shares.sum(-1)
    limit = left.var() * (1 + SIGNIFICANCE**2 / len(y))
    together = (left + shares[:, drifts].sum(-1)).var() <= limit
    unproven = drifts & (together | ((left[:, None] + shares).var(0) <= limit))
    # Of many similar sensors each one can be spared, but not all of them at once.
    return unproven & ((left + shares[:, unproven].sum(-1)).var() <= limit)


def _variance_let_through(gains: Tensor, sensors: Denoiser) -> float:
    """Return the variance that the filter no longer subtracts once ``_without_gains`` has taken these gains off."""
    framing = sensors.framing
    g_xx = unpack_hermitian(sensors.statistics.packed_xx[..., : len(HANN_RESPONSE)]).real
    powers = torch.einsum("i,ijk,j->k", gains.to(g_xx), g_xx, gains.to(g_xx)).cpu().numpy()
    density = powers * np.square(HANN_RESPONSE) * framing.density_scale[: len(HANN_RESPONSE)]
    return float(density.sum() * framing.fs / framing.length)


def _without_gains(fitted: Filter, gains: Tensor, room: Support) -> Filter:
    """Take the gains off through a Hann window as long as the model's taps, which touches only the lowest two bins."""
    taps = room.taps(fitted.support.response(fitted.taps, room.count), room.count)
    window = torch.hann_window(room.count, dtype=taps.dtype, device=taps.device)
    return replace(fitted, taps=taps - gains[:, None] * window / window.sum(), future=room.future)
