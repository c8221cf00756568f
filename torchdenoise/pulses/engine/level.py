"""How loud the noise is at each time, from what a fit leaves."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdenoise.sources import evenly
from torchdenoise.spectral.robust import SIGMA_PER_MEDIAN, sigma_about_zero

# A level is measured on this many samples per cell, and must hold for most of this many cells.
CELL_SAMPLES, LASTING_CELLS = 64, 5
# The pulse widths in a cell. The residual has a new value with each sample, and the trigger only with each width.
BROAD_WIDTHS, NARROW_WIDTHS = 4, 32
# Such a measurement exceeds the usual level by this factor only if the noise is louder.
LOUDER = 1.3
# This many samples give a σ to 2%.
SAMPLED = 4096


def local_levels(samples: np.ndarray, cell: int, is_coarse: bool = False) -> tuple[float, np.ndarray]:
    """Return the usual σ of noise that has no mean, and the σ of each ``cell`` of samples over that.

    Noise that ``is_coarse`` is mostly below one count of the ADC, so that its median says nothing.
    """
    cell = min(cell, len(samples))
    cells = samples[: len(samples) // cell * cell].reshape(-1, cell)[:, :: max(1, cell // CELL_SAMPLES)]
    spreads = SIGMA_PER_MEDIAN * np.sort(np.abs(cells), axis=1)[:, cells.shape[1] // 2]
    if is_coarse:
        spreads = np.sqrt(np.mean(cells**2, axis=1))
    usual = float(np.median(spreads)) or float(np.sqrt(np.mean(samples**2))) or 1.0
    if len(spreads) < 2 * LASTING_CELLS:
        return usual, np.ones(len(spreads))
    lasting = np.median(sliding_window_view(np.pad(spreads, LASTING_CELLS // 2, "reflect"), LASTING_CELLS), axis=1)
    # Loud noise begins and ends within the cells beside it.
    levels = sliding_window_view(np.pad(lasting, 1, "edge"), 3).max(1) / usual
    return usual, np.where(levels > LOUDER, levels, 1)


class Level:
    """The σ of the noise over that of the model.

    Attributes:
        variance: That of the whitened residual, where the noise is as usual.
        usual: The σ of the trigger's output there. Errors of the model make it differ from the root of the variance.
    """

    # The trigger's σ is measured to a few percent, so a smaller change than this is none.
    SAME = 1.08
    # Fits of frequent pulses take up to this much of it.
    QUIETER = 0.6
    # Noise may be this many times louder in the pulses' band than at all frequencies. More is unfitted pulses.
    MOST_IN_BAND = 4.0

    def __init__(
        self, residual: np.ndarray, trigger: np.ndarray, is_seen: np.ndarray, width: int, is_coarse: bool
    ) -> None:
        self._seen = np.flatnonzero(is_seen)
        self._cells = max(CELL_SAMPLES, BROAD_WIDTHS * width), NARROW_WIDTHS * width
        sigma, broad = local_levels(residual[0, self._seen], self._cells[0], is_coarse)
        in_band = trigger[self._seen]
        in_band_sigma, narrow = local_levels(in_band, self._cells[1])
        usual, narrow = in_band_sigma, narrow.clip(max=self.MOST_IN_BAND)
        self.variance = sigma**2
        # Pulses that have not been found yet raise the trigger's output far more than they raise the residual.
        fastest = (
            sigma
            if is_coarse
            else float(sigma_about_zero(np.diff(residual[0])[evenly(self._seen[:-1], SAMPLED)])) or sigma
        )
        usual = min(usual, self.MOST_IN_BAND * min(sigma, fastest)) if usual > self.SAME else max(usual, sigma)
        self.usual = usual if usual < self.QUIETER or min(usual, in_band_sigma) > self.SAME else 1.0
        self._levels = broad, narrow

    def _of(self, kind: int, times: np.ndarray) -> np.ndarray:
        levels = self._levels[kind]
        return levels[(np.searchsorted(self._seen, times) // self._cells[kind]).clip(max=len(levels) - 1)]

    def broadband(self, times: np.ndarray) -> np.ndarray:
        """Return the variance of the whitened residual."""
        return np.asarray(self.variance * self._of(0, times) ** 2)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the factor on the σ of an amplitude."""
        broad = self._of(0, times)
        # The narrow band's long cells would blur the ends of a stretch that is loud at all frequencies.
        narrow = self._of(1, times)
        cells = self._levels[0]
        reach = 3 * self._cells[1] // self._cells[0]
        near = sliding_window_view(np.pad(cells, reach, "edge"), 2 * reach + 1).max(1)
        explained = near[(np.searchsorted(self._seen, times) // self._cells[0]).clip(max=len(cells) - 1)]
        return np.asarray(self.usual * np.where(narrow > LOUDER * explained, np.maximum(narrow, broad), broad))
