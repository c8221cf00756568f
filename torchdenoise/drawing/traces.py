"""Plotly's traces and axes. They are plain dictionaries, since Plotly's own classes take seconds to build."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

Spec = dict[str, Any]
HIDDEN = {"visible": "legendonly"}
# Each has Plotly's mode, and the marker.
SHAPES: dict[str, tuple[str, Spec]] = {
    "line": ("lines", {}),
    "steps": ("lines", {}),
    "dots": ("markers", {"size": 3}),
    "points": ("markers", {"size": 6}),
    "crosses": ("markers", {"size": 8, "symbol": "x"}),
    "joined": ("lines+markers", {"size": 6}),
}


def text(name: str) -> str:
    """Return a name that Plotly reads neither as markup nor as mathematics."""
    return escape(name, quote=False).replace("$", "&#36;")


def style(name: str, colour: str, dashed: bool = False, width: float = 1.0, zorder: int = 2) -> Spec:
    """Return a trace without data. Traces of one name share an entry of the legend, and are switched together."""
    return {
        "type": "scatter",
        "name": text(name),
        "legendgroup": text(name),
        "showlegend": False,
        "visible": True,
        "opacity": 1.0,
        "zorder": zorder,
        "line": {"color": colour, "width": 1.1 * width, "dash": "dash" if dashed else "solid"},
    }


def trace(
    x: np.ndarray,
    y: np.ndarray,
    look: Spec,
    shape: str = "line",
    error: np.ndarray | None = None,
    names: Sequence[str] = (),
) -> Spec:
    """Return a curve in this ``look``, with bars of ± ``error``. The ``names`` say which each point is."""
    (mode, marker), colour = SHAPES[shape], look["line"]["color"]
    spec = look | {"x": x, "y": y, "mode": mode, "marker": marker | {"color": colour}}
    spec["line"] = look["line"] | {"shape": "hvh" if shape == "steps" else "linear"}
    if error is not None:
        spec["error_y"] = {"array": error, "thickness": 1.2, "width": 0, "color": colour}
    if names:
        spec["text"] = np.array([text(name) for name in names])
    return spec


def band(x: np.ndarray, y: np.ndarray, half: np.ndarray, look: Spec) -> list[Spec]:
    """Return the two edges of a shaded range. The lower one stays above zero, which a logarithmic axis lacks."""
    red, green, blue = bytes.fromhex(look["line"]["color"][1:])
    edge = look | {"x": x, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip", "zorder": -1}
    fill = {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.13)"}
    return [edge | {"y": np.maximum(y - half, 1e-3 * y)}, edge | fill | {"y": y + half}]


def is_band(spec: Spec) -> bool:
    return spec.get("hoverinfo") == "skip"


def histogram(values: np.ndarray, edges: np.ndarray, look: Spec) -> Spec:
    return trace((edges[:-1] + edges[1:]) / 2, np.histogram(values, edges)[0].astype(float), look, "steps")


def positive_or_nan(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def axis(label: str = "", log: bool = False, limits: tuple[float, float] | None = None, step: int = 0) -> Spec:
    spec = {
        "title": {"text": text(label), "standoff": 6, "font": {"size": 12}},
        "type": "log" if log else "linear",
        "exponentformat": "power",
        "hoverformat": ".6~g",
        "gridcolor": "#eeeeee",
        "linecolor": "#888888",
        "mirror": True,
        "zeroline": False,
        "ticks": "outside",
        "tickangle": 0,
    }
    if limits:
        spec["range"] = (np.log10 if log else np.array)(limits).tolist()
    return spec | {"dtick": step} if step else spec


def log_axis(label: str, *values: np.ndarray, least: float = 0.0) -> Spec:
    """Return an axis from ``least`` up, if that is given. It is linear if there is nothing above zero to show."""
    top = max(np.max(part, initial=0, where=np.isfinite(part)) for part in values)
    return axis(label, bool(top > 0), (least, 2 * top) if 0 < least < top else None)


FREQUENCY = axis("Frequency [Hz]", log=True)
