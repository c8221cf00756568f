"""Fixed pictures, drawn without pyplot, so that they need no display and leave no global state."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from html import unescape
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from scipy.ndimage import maximum_filter

from torchdenoise.drawing.figures import MARGIN, WIDTH, layout_of, thinned
from torchdenoise.drawing.traces import Spec, is_band
from torchdenoise.spectral.bicoherence import Bicoherence

DPI = 100
# More than the pixels can show.
MOST_VALUES = 40_000


def text(name: str) -> str:
    """Return a name that Matplotlib neither typesets as mathematics nor hides from a legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _line(trace: Spec) -> dict[str, Any]:
    line = trace["line"]
    return {"color": line["color"], "linestyle": "--" if line["dash"] == "dash" else "-", "linewidth": line["width"]}


def _draw(axes: Any, traces: Sequence[Spec]) -> None:
    edges = [trace for trace in traces if is_band(trace)]
    for lower, upper in zip(edges[::2], edges[1::2], strict=True):
        *colour, opacity = map(float, upper["fillcolor"].strip("rgba()").split(","))
        x, y = np.r_[lower["x"], upper["x"][::-1]], np.r_[lower["y"], upper["y"][::-1]]
        axes.fill(x[y > 0], y[y > 0], color=np.array(colour) / 255, alpha=opacity, linewidth=0)
    for trace in (trace for trace in traces if not is_band(trace)):
        dots = {"linestyle": "", "marker": ".", "markersize": 1.5} if trace["mode"] == "markers" else {}
        axes.plot(trace["x"], trace["y"], alpha=trace["opacity"], **_line(trace) | dots)


def _set_axis(axes: Any, name: str, spec: Spec) -> None:
    axes.set(**{f"{name}scale": spec["type"], f"{name}label": text(unescape(spec["title"]["text"]))})
    if limits := spec.get("range"):
        axes.set(**{f"{name}lim": np.power(10.0, limits) if spec["type"] == "log" else limits})
    own = getattr(axes, f"{name}axis")
    own.set_tick_params(label1On=spec.get("showticklabels", True))
    low, high = own.get_view_interval()
    # Over several decades the minor ticks say little, and take most of the time.
    if spec["type"] == "log" and high > 100 * low:
        own.set_minor_locator(NullLocator())


def picture(plotted: Spec, simulated: bool) -> Figure:
    """Draw a Plotly figure of lines, bands and dots with Matplotlib. Plotly itself needs a browser for that."""
    plotted, size = thinned(plotted, MOST_VALUES)[0], np.array([WIDTH, plotted["layout"]["height"]])
    figure, shown = Figure(tuple(size / DPI), DPI), [own for own in plotted["data"] if own["visible"] is True]
    corner = np.array([MARGIN["l"], MARGIN["b"]]) / size
    extent = 1 - corner - np.array([MARGIN["r"], MARGIN["t"]]) / size
    drawn: dict[str, Any] = {}
    for x_name, y_name in sorted({(own["xaxis"], own["yaxis"]) for own in plotted["data"]}):
        x, y = layout_of(plotted, x_name), layout_of(plotted, y_name)
        low, high = corner + extent * np.transpose([x["domain"], y["domain"]])
        axes = drawn[x_name] = figure.add_axes((*low, *(high - low)), sharex=drawn.get(x.get("matches", "")))
        _draw(axes, [own for own in shown if own["xaxis"] == x_name])
        axes.margins(x=0)
        _set_axis(axes, "x", x)
        _set_axis(axes, "y", y)
        axes.grid(alpha=0.2)
    for note in plotted["layout"]["annotations"]:
        x_place, y_place = corner + extent * [note["x"], note["y"]]
        figure.text(x_place, y_place, text(unescape(note["text"])), ha="center", va="bottom")
    if listed := sorted((own for own in shown if own["showlegend"]), key=lambda own: own["legendrank"]):
        handles = [Line2D([], [], label=text(unescape(own["name"])), **_line(own)) for own in listed]
        figure.legend(handles=handles, loc="upper right", frameon=False, fontsize=8)
    return marked(figure, simulated)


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
