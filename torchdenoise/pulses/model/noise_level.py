"""How loud the noise is at each time, over the usual noise that the whitener describes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdenoise.pulses.template import Landmarks
from torchdenoise.quality.spans import runs
from torchdenoise.spectral.robust import local_spreads, robust_spread, sigma_about_zero

# The broadband level is measured on this many samples of each cell. It is the median over this many cells, so that
# a pulse in one or two of them does not count.
CELL_SAMPLES, MEDIAN_CELLS = 96, 5
# The level in the pulses' own band has fewer independent samples, and is measured over this many pulse widths.
BAND_WIDTHS = 16
# Chance alone raises either measure by up to this factor.
CHANCE = 1.3
# It takes out the smooth tail of even a giant pulse, and leaves white noise its variance.
THIRD_DIFFERENCE = np.array([1, -3, 3, -1]) / np.sqrt(20)


@dataclass(frozen=True)
class NoiseLevel:
    """The ``factors`` on the noise's σ, one for each ``cell`` of samples. None is below 1."""

    factors: np.ndarray
    cell: int
    marks: Landmarks

    @classmethod
    def usual(cls, samples: int, marks: Landmarks) -> NoiseLevel:
        cell = max(CELL_SAMPLES, marks.rise + marks.decay)
        return cls(np.ones(samples // cell + 3), cell, marks)

    def at(self, starts: np.ndarray) -> np.ndarray:
        """Return the level under the pulses whose shapes begin at these samples."""
        return self.factors[(starts + self.marks.peak) // self.cell]

    def of_broadband(self, residual: np.ndarray, good: np.ndarray, trace: np.ndarray) -> NoiseLevel:
        """Measure the level from the differences of the whitened samples, which unfitted pulses hardly raise.

        ``trace`` is the trigger's output. Where it has not grown alike, the loud noise lies outside the pulses' band.
        """
        values = residual[good]
        count = len(values) // self.cell
        factors = np.ones(len(self.factors))
        if count >= MEDIAN_CELLS:
            cells = values[: count * self.cell].reshape(count, self.cell)
            fours = sliding_window_view(cells, len(THIRD_DIFFERENCE), axis=1)[:, :: self.cell // CELL_SAMPLES]
            spreads = sigma_about_zero(fours @ THIRD_DIFFERENCE, axis=1)
            steady = np.median(_neighbourhoods(spreads, MEDIAN_CELLS), axis=1)
            # The whitener is scaled for the trigger, so the usual level of single samples may be a little above 1.
            steady /= np.clip(np.quantile(steady, 0.25), 1, CHANCE)
            steady = _neighbourhoods(np.where(steady > CHANCE, steady, 1), 3).max(1)
            good_before = np.cumsum(good, dtype=np.int32)[:: self.cell]
            factors[: len(good_before)] = steady[(good_before // self.cell).clip(max=count - 1)]
        for first, last in runs(factors > 1):
            at = np.arange(first * self.cell, min(last * self.cell, len(trace)), max(1, self.cell // CELL_SAMPLES))
            at = at[good[at]]
            in_band = sigma_about_zero(trace[at] / factors[at // self.cell]) if len(at) else 1
            if in_band < 1 / CHANCE:
                lowered = factors[first:last] * in_band
                factors[first:last] = np.where(lowered > CHANCE, lowered, 1)
        return NoiseLevel(factors, self.cell, self.marks)

    def with_band(self, good: np.ndarray, trace: np.ndarray) -> NoiseLevel:
        """Raise the level where the trigger's own output is louder still. All pulses must have been subtracted."""
        scaled = trace / np.repeat(self.factors.astype(trace.dtype), self.cell)[: len(trace)]
        stride = max(1, len(trace) // 2**14)
        usual = max(1, robust_spread(scaled[::stride][good[: len(trace) : stride]]))
        block = BAND_WIDTHS * (self.marks.rise + self.marks.decay)
        spreads = local_spreads(scaled, block, CHANCE * usual)
        louder = np.where(spreads > CHANCE * usual, spreads / usual, 1)
        blocks = (np.arange(len(self.factors)) * self.cell // block).clip(max=len(louder) - 1)
        return NoiseLevel(self.factors * louder[blocks], self.cell, self.marks)


def _neighbourhoods(values: np.ndarray, count: int) -> np.ndarray:
    return sliding_window_view(np.pad(values, count // 2, "reflect"), count)
