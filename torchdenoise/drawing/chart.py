"""A chart as plain data. ``interactive`` shows it with Plotly, and ``pictures`` draws it with Matplotlib."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

# In pixels.
WIDTH, ROW_HEIGHT = 1000, 270


@dataclass(frozen=True)
class Look:
    """Curves with one ``label`` share an entry of the legend, and are switched together. ``hidden`` ones start off."""

    label: str
    colour: str
    dashed: bool = False
    width: float = 1.0
    opacity: float = 1.0
    layer: int = 2
    hidden: bool = False


@dataclass(frozen=True)
class Curve:
    """``error`` gives bars and ``band`` a shaded range, each as ± on ``y``. ``names`` say which each point is."""

    x: np.ndarray
    y: np.ndarray
    look: Look
    shape: Literal["line", "steps", "dots", "points", "crosses", "joined"] = "line"
    error: np.ndarray | None = None
    band: np.ndarray | None = None
    names: Sequence[str] = ()


@dataclass(frozen=True)
class Axis:
    label: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    step: int | None = None


@dataclass(frozen=True)
class Panel:
    x: Axis
    y: Axis
    curves: Sequence[Curve]
    title: str = ""

    @property
    def from_the_bottom(self) -> list[Curve]:
        return sorted(self.curves, key=lambda curve: curve.look.layer)


@dataclass(frozen=True)
class Chart:
    """With ``shared_x``, the panels of a column zoom together. ``heights`` are the rows', in ``ROW_HEIGHT``."""

    rows: Sequence[Sequence[Panel]]
    shared_x: bool = False
    heights: Sequence[float] = ()
    simulated: bool = False

    @property
    def row_heights(self) -> np.ndarray:
        return ROW_HEIGHT * np.array(self.heights or [1.0 if self.rows[1:] else 1.3] * len(self.rows))

    @property
    def curves(self) -> Iterator[Curve]:
        return (curve for row in self.rows for panel in row for curve in panel.curves)

    @property
    def legend(self) -> list[Look]:
        looks = {curve.look.label: curve.look for curve in reversed(list(self.curves))}
        return [looks[label] for label in dict.fromkeys(curve.look.label for curve in self.curves) if label]


FREQUENCY = Axis("Frequency [Hz]", log=True)


def positive_or_nan(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def log_axis(label: str, *values: np.ndarray, least: float = 0.0) -> Axis:
    """From ``least`` up, if that is given. Linear if there is nothing above zero to show."""
    top = max(np.max(part, initial=0, where=np.isfinite(part)) for part in values)
    return Axis(label, bool(top > 0), (least, 2 * top) if 0 < least < top else None)


def histogram(values: np.ndarray, edges: np.ndarray, look: Look) -> Curve:
    return Curve((edges[:-1] + edges[1:]) / 2, np.histogram(values, edges)[0].astype(float), look, "steps")


def thinned(chart: Chart, values: int) -> tuple[Chart, bool]:
    """With about this many numbers at most, and whether any point was left out."""
    long = [curve for curve in chart.curves if len(curve.x) > 256]
    # An evenly spaced x is stored as a start and a step.
    if sum(len(c.x) * (1 + 2 * (c.band is not None) + (even_step(c.x) is None)) for c in long) <= values:
        return chart, False
    most = max(256, values // sum(2 + 3 * (curve.band is not None) for curve in long))
    rows = [
        [replace(panel, curves=[_extremes(curve, most, panel.x.log) for curve in panel.curves]) for panel in row]
        for row in chart.rows
    ]
    return replace(chart, rows=rows), any(len(curve.x) > most for curve in long)


def even_step(x: np.ndarray) -> float | None:
    step = float(x[-1] - x[0]) / (len(x) - 1) if len(x) > 2 else 0.0
    return step if step and np.allclose(np.diff(x), step, rtol=1e-6, atol=0) else None


def _extremes(curve: Curve, most: int, log: bool) -> Curve:
    """The lowest and the highest point of each group, so that no line is lost. Groups are equally wide on screen."""
    if (count := len(curve.x)) <= most:
        return curve
    edges = np.geomspace(1, count + 1, most // 2) - 1 if log else np.linspace(0, count, most // 2)
    firsts = np.unique(edges[:-1].astype(np.int64))
    group = np.searchsorted(firsts, np.arange(count), "right")
    # NaN sorts last, so it is picked only where a group has nothing else.
    kept = np.unique([np.lexsort((sign * curve.y, group))[firsts] for sign in (1, -1)])
    error, band = (None if part is None else part[kept] for part in (curve.error, curve.band))
    names = [curve.names[index] for index in kept] if curve.names else ()
    return replace(curve, x=curve.x[kept], y=curve.y[kept], error=error, band=band, names=names)
