"""Fixed pictures, drawn without pyplot, so that they need no display and leave no global state."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from scipy.ndimage import maximum_filter

from torchdenoise.drawing.chart import WIDTH, Chart, Curve, Look, thinned
from torchdenoise.spectral.bicoherence import Bicoherence

DPI = 100
# More than the pixels can show.
MOST_VALUES = 40_000
SHAPES: dict[str, dict[str, Any]] = {
    "line": {},
    "steps": {"drawstyle": "steps-mid"},
    "dots": {"linestyle": "", "marker": ".", "markersize": 1.5},
    "points": {"linestyle": "", "marker": "o", "markersize": 3},
    "crosses": {"linestyle": "", "marker": "x"},
    "joined": {"marker": "o", "markersize": 3},
}


def text(name: str) -> str:
    """A name that Matplotlib neither typesets as mathematics nor hides from a legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _line(look: Look) -> dict[str, Any]:
    return {"color": look.colour, "linestyle": "--" if look.dashed else "-", "linewidth": 0.9 * look.width}


def _draw(axis: Any, curve: Curve) -> None:
    style = _line(curve.look) | SHAPES[curve.shape] | {"alpha": curve.look.opacity}
    if curve.error is None:
        axis.plot(curve.x, curve.y, **style)
    else:
        axis.errorbar(curve.x, curve.y, curve.error, **style)
    if curve.band is not None:
        low = np.maximum(curve.y - curve.band, 1e-3 * curve.y)
        axis.fill_between(curve.x, low, curve.y + curve.band, color=curve.look.colour, alpha=0.2, linewidth=0)


def _margins(chart: Chart, legend: Sequence[Look]) -> dict[str, Any]:
    """Fixed, since measuring the labels takes longer than drawing the picture."""
    height, has_titles = chart.row_heights.sum(), any(panel.title for row in chart.rows for panel in row)
    right = min(300, 60 + 7 * max(len(look.label) for look in legend)) if legend else 20
    between = (15 if chart.shared_x else 55) + 25 * has_titles
    return {
        "left": 85 / WIDTH,
        "right": 1 - right / WIDTH,
        "bottom": 50 / height,
        "top": 1 - (12 + 20 * has_titles) / height,
        "hspace": between / (chart.row_heights.mean() - between),
        "wspace": 0.15 * max(map(len, chart.rows)),
    }


def _thin_ticks(axis: Any) -> None:
    """Over several decades the minor ticks say little, and take most of the time."""
    for own in (axis.xaxis, axis.yaxis):
        low, high = own.get_view_interval()
        if own.get_scale() == "log" and high > 100 * low:
            own.set_minor_locator(NullLocator())


def picture(chart: Chart) -> Figure:
    chart, heights = thinned(chart, MOST_VALUES)[0], chart.row_heights
    figure, shown = Figure((WIDTH / DPI, heights.sum() / DPI), DPI), [look for look in chart.legend if not look.hidden]
    columns = int(np.lcm.reduce([len(row) for row in chart.rows]))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights, **_margins(chart, shown))
    above = dict[int, Any]()
    for number, row in enumerate(chart.rows):
        for column, panel in enumerate(row):
            span, is_inner = columns // len(row), chart.shared_x and number < len(heights) - 1
            axis = figure.add_subplot(grid[number, column * span : (column + 1) * span], sharex=above.get(column))
            above[column] = axis if chart.shared_x else None
            axis.set(xscale="log" if panel.x.log else "linear", yscale="log" if panel.y.log else "linear")
            for curve in (curve for curve in panel.from_the_bottom if not curve.look.hidden):
                _draw(axis, curve)
            axis.margins(x=0 if panel.x.log else 0.03)
            axis.set(xlabel="" if is_inner else text(panel.x.label), ylabel=text(panel.y.label))
            axis.set(**{f"{key}lim": own.limits for key, own in (("x", panel.x), ("y", panel.y)) if own.limits})
            axis.set_title(text(panel.title), fontsize=10)
            _thin_ticks(axis)
            axis.tick_params(labelbottom=not is_inner)
            axis.grid(alpha=0.2)
    if shown:
        handles = [Line2D([], [], label=text(look.label), **_line(look)) for look in shown]
        figure.legend(handles=handles, loc="upper right", frameon=False, fontsize=8)
    return marked(figure, chart.simulated)


def marked(figure: Figure, simulated: bool) -> Figure:
    if simulated:
        figure.text(0.995, 0.005, "simulated", ha="right", va="bottom", color="#777777", fontsize=9)
    return figure


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive")
        figure.savefig(image, format="png", dpi=DPI, metadata={"Software": None})
    return image.getvalue()


def bicoherence_map(results: Sequence[Bicoherence]) -> Figure:
    """Each pixel is the highest of the cells that it covers, so that a single peak stays visible."""
    figure = Figure(figsize=(WIDTH / DPI, 4.4), layout="constrained")
    for axis, result in zip(figure.subplots(1, len(results), squeeze=False)[0], results, strict=True):
        level = result.level(0.05 / result.values.size)
        pooled = maximum_filter(result.values, [1 + size // 130 for size in result.values.shape])
        extent = (result.f1[0], result.f1[-1] + 1e-9, result.f2[0], result.f2[-1] + 1e-9)
        image = axis.imshow(
            pooled.T,
            origin="lower",
            aspect="auto",
            extent=extent,
            cmap="magma_r",
            norm=PowerNorm(1.3, 0, 1),
            interpolation="nearest",
        )
        bar = figure.colorbar(image, ax=axis, label="Bicoherence [0 to 1]")
        bar.ax.axhline(level, color="#0072B2", linewidth=2)
        axis.set(xlabel="f₁ [Hz]", ylabel="f₂ [Hz]")
        axis.set_title(f"{result.windows} windows; significant above {level:.2f}", fontsize=10)
    return figure
