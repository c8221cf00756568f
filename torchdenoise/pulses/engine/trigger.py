"""The matched filters of a model's shapes, run over what a fit leaves."""

from __future__ import annotations

import numpy as np
from scipy import fft

from torchdenoise.pulses.engine.fit import Fit, windows

# A stream is filtered in blocks of this many kernels, which fit the cache.
BLOCK_KERNELS = 4


class Trigger:
    def __init__(self, fit: Fit) -> None:
        self.fit, model = fit, fit.model
        periods = np.diff(np.r_[0, fit.stops])
        # Each record is a block that sees nothing of the next, whose pulse the kernels would reach.
        self.has_records = bool(model.longest < BLOCK_KERNELS * model.reach and np.ptp(periods) == 0)
        self._block = int(periods[0]) if self.has_records else BLOCK_KERNELS * model.reach
        self._size = fft.next_fast_len(self._block + model.reach, real=True)
        kernels = model.kernels * model.resolutions[:, None, None]
        self._responses = fft.rfft(kernels.astype(np.float32), self._size).conj()

    def __call__(self, count: int) -> np.ndarray:
        """Return ``[shape, onset]``: the amplitude in σ that each of the first shapes would get from the residual."""
        channels, length = self.fit.residual.shape
        starts, lead = np.arange(0, length, self._block), self.fit.model.grid.lead
        padded = np.zeros((channels, starts[-1] + self._size), np.float32)
        padded[:, lead : lead + length] = self.fit.residual
        blocks = windows(padded, starts, self._block + lead if self.has_records else self._size)
        if self.has_records:
            blocks[..., :lead] = 0
        spectra = fft.rfft(blocks, self._size)
        outputs = [fft.irfft((spectra * own).sum(1), self._size)[:, : self._block] for own in self._responses[:count]]
        return np.reshape(outputs, (count, -1))[:, :length]
