"""Tables of which sensor is expected to help where."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchdenoise.cleaning.diagnostics import ExpectedGain
from torchdenoise.report.markup import Highlighted
from torchdenoise.report.tables import Table

MOST_ROWS = 24


def band_names(edges: np.ndarray) -> list[str]:
    shown = [f"{edge:.2g}" if edge < 100 else f"{edge:.0f}" for edge in edges]
    return [f"{low}–{high}" for low, high in zip(shown, shown[1:], strict=False)]


def by_band(title: str, names: Sequence[str], decibels: np.ndarray, edges: np.ndarray, darkest: float) -> Highlighted:
    values = decibels.clip(0)
    rows = [[name, *(f"{value:.1f}" for value in row)] for name, row in zip(names, values, strict=True)]
    return Highlighted(Table(title, ["Band [Hz]", *band_names(edges)], rows), shades=values / max(1.0, darkest))


def gain_tables(gain: ExpectedGain) -> list[Highlighted]:
    """Return the tables of the first target."""
    shown = np.sort(np.argsort(-gain.alone[0].max(-1))[:MOST_ROWS])
    names, darkest = [*(gain.sensors[index] for index in shown), "all together"], gain.total[0].max()
    titles = "Noise reduction with this sensor alone [dB]", "Lost without this sensor [dB]"
    return [
        by_band(title, names, np.vstack([values[0, shown], gain.total[0]]), gain.edges, darkest)
        for title, values in zip(titles, (gain.alone, gain.unique), strict=True)
    ]
