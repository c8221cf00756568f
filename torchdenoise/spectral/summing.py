"""Summing the spectra of windows into cross-spectra.

In each bin that is one small real matrix product. NumPy's is about three times as fast as PyTorch's for these sizes.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdenoise.spectral.allocation import zeros
from torchdenoise.spectral.framing import power
from torchdenoise.spectral.transforms import is_plain
from torchdenoise.threads import for_each_part

# Spectral values that are transposed at once: few enough to stay in the cache.
TILE, TILES_PER_TASK = 2**16, 8


class WindowSums:
    """Running sums in the spectra's own precision, so for some thousand windows at most."""

    def __init__(self, features: int, targets: int, bins: int, dtype: torch.dtype, device: torch.device) -> None:
        # Per bin: each feature's real and imaginary part, times those of every feature and target.
        self.products = zeros((bins, 2 * features, 2 * (features + targets)), dtype, device)
        self.yy = torch.zeros(targets, bins, dtype=torch.float64, device=device)
        self.windows = 0

    def add(self, x: Tensor, y: Tensor) -> None:
        """``x`` is ``[feature, window, frequency]``, and ``y`` likewise per target."""
        (features, windows, bins), channels = x.shape, len(x) + len(y)
        self.windows += windows
        for row, target in enumerate(y):
            self.yy[row].add_(power(target).sum(0))
        if not (is_plain(x) and is_plain(y)):
            parts = torch.view_as_real(torch.cat([x, y]).permute(2, 1, 0).contiguous()).flatten(2)
            self.products += parts[..., : 2 * features].mT @ parts
            return
        inputs, targets, products = x.numpy(force=True), y.numpy(force=True), self.products.numpy()
        width = max(16, TILE // max(1, windows * channels))

        def add_bands(start: int) -> None:
            for first in range(start, min(bins, start + TILES_PER_TASK * width), width):
                band = slice(first, first + width)
                joined = np.concatenate([inputs[..., band], targets[..., band]])
                rows = np.ascontiguousarray(joined.T).view(products.dtype)
                products[band] += rows[..., : 2 * features].swapaxes(1, 2) @ rows

        for_each_part(add_bands, range(0, bins if windows else 0, TILES_PER_TASK * width))

    def add_to(self, xx: Tensor, xy: Tensor, yy: Tensor, windows: Tensor) -> None:
        """To the parts of a ``CrossSpectra``."""
        bins, features = len(self.products), len(xx)
        parts = torch.view_as_complex(self.products.unflatten(1, (features, 2)).unflatten(-1, (-1, 2)))
        width = max(16, 2 * TILE // max(1, parts[0].numel()))
        for band in (slice(first, first + width) for first in range(0, bins, width)):
            sums = torch.add(parts[band, :, 0], parts[band, :, 1], alpha=-1j).permute(1, 2, 0).contiguous()
            xx[..., band].add_(sums[:, :features])
            xy[..., band].add_(sums[:, features:].transpose(0, 1))
        yy.add_(self.yy)
        windows.add_(self.windows)
