"""Charts as Plotly figures. They are built as plain dictionaries, since Plotly's own classes take seconds."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdenoise.drawing.chart import WIDTH, Axis, Chart, Curve, Look, Panel, even_step, thinned

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

# A notebook stores every figure.
NOTEBOOK_VALUES = 400_000

Spec = dict[str, Any]
# In pixels.
MARGIN = {"l": 75, "r": 170, "t": 30, "b": 50}
BESIDE, BELOW, BELOW_SHARED, TITLE = 90, 55, 14, 22
SHAPES: dict[str, tuple[str, Spec]] = {
    "line": ("lines", {}),
    "steps": ("lines", {}),
    "dots": ("markers", {"size": 3}),
    "points": ("markers", {"size": 6}),
    "crosses": ("markers", {"size": 8, "symbol": "x"}),
    "joined": ("lines+markers", {"size": 6}),
}
# Plotly would otherwise offer to upload the data.
CONFIG = {
    "displaylogo": False,
    "responsive": True,
    "showSendToCloud": False,
    "modeBarButtonsToRemove": ["select2d", "lasso2d"],
}


def text(name: str) -> str:
    """A name that Plotly reads neither as markup nor as mathematics."""
    return escape(name, quote=False).replace("$", "&#36;")


def _positions(x: np.ndarray) -> Spec:
    return {"x": x} if (step := even_step(x)) is None else {"x0": float(x[0]), "dx": step}


def _shared(look: Look) -> Spec:
    return {
        "type": "scatter",
        "name": text(look.label),
        "legendgroup": text(look.label),
        "showlegend": False,
        "visible": "legendonly" if look.hidden else True,
    }


def _band(curve: Curve, half: np.ndarray) -> list[Spec]:
    red, green, blue = bytes.fromhex(curve.look.colour[1:])
    edge = _shared(curve.look) | _positions(curve.x) | {"mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
    fill = {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.13)"}
    # A logarithmic axis has no place for zero.
    return [edge | {"y": np.maximum(curve.y - half, 1e-3 * curve.y)}, edge | fill | {"y": curve.y + half}]


def _trace(curve: Curve) -> Spec:
    look, (mode, marker) = curve.look, SHAPES[curve.shape]
    line = {"color": look.colour, "width": 1.1 * look.width, "dash": "dash" if look.dashed else "solid"}
    trace = _shared(look) | _positions(curve.x) | {"y": curve.y, "mode": mode, "opacity": look.opacity}
    trace |= {
        "line": line | {"shape": "hvh" if curve.shape == "steps" else "linear"},
        "marker": marker | {"color": look.colour},
    }
    if curve.error is not None:
        trace["error_y"] = {"array": curve.error, "thickness": 1.2, "width": 0, "color": look.colour}
    return trace | ({"text": [text(name) for name in curve.names]} if curve.names else {})


def _traces(panel: Panel) -> list[Spec]:
    curves = panel.from_the_bottom
    return [edge for c in curves if c.band is not None for edge in _band(c, c.band)] + list(map(_trace, curves))


def _axis(axis: Axis, domain: tuple[float, float], anchor: str) -> Spec:
    is_vertical = anchor.startswith("x")
    spec = {
        "title": {"text": text(axis.label), "standoff": 6, "font": {"size": 12}},
        "type": "log" if axis.log else "linear",
        "domain": np.clip(domain, 0, 1).tolist(),
        "anchor": anchor,
        "exponentformat": "power",
        "hoverformat": ".6~g",
        "gridcolor": "#eeeeee",
        "linecolor": "#888888",
        "mirror": True,
        "zeroline": False,
        "ticks": "outside",
        "nticks": 8 if is_vertical or domain[1] - domain[0] > 0.35 else 4,
        "tickangle": 0,
        "automargin": is_vertical,
    }
    if axis.log:
        labels = "complete" if domain[1] - domain[0] > 0.5 else "none"
        spec |= {"minorloglabels": "none"} if is_vertical else {"tickformat": ".6~g", "minorloglabels": labels}
    else:
        spec |= {"tickformat": ".6~g"} | ({"dtick": axis.step} if axis.step else {})
    return spec | ({"range": (np.log10 if axis.log else np.array)(axis.limits).tolist()} if axis.limits else {})


def _note(words: str, x: float, y: float, **options: Any) -> Spec:
    return {"text": words, "x": x, "y": y, "xref": "paper", "yref": "paper", "showarrow": False, **options}


def spec_of(chart: Chart) -> Spec:
    """``data`` and ``layout``, with NumPy arrays in them."""
    titles = np.array([TITLE * any(panel.title for panel in row) for row in chart.rows])
    gap = BELOW_SHARED if chart.shared_x else BELOW
    inner = chart.row_heights - BELOW
    bottoms = np.cumsum(inner + titles + gap) - gap
    data: list[Spec] = []
    layout: Spec = {"annotations": []}
    beside, count = BESIDE / (WIDTH - MARGIN["l"] - MARGIN["r"]), 0
    for number, row in enumerate(chart.rows):
        low, high = 1 - np.array([bottoms[number], bottoms[number] - inner[number]]) / bottoms[-1]
        for column, panel in enumerate(row):
            count += 1
            left, right = (1 + beside) * np.array([column, column + 1]) / len(row) - [0, beside]
            own, first = ("" if index == 1 else index for index in (count, column + 1))
            x = layout[f"xaxis{own}"] = _axis(panel.x, (left, right), f"y{own}")
            layout[f"yaxis{own}"] = _axis(panel.y, (low, high), f"x{own}")
            if chart.shared_x and number:
                x["matches"] = f"x{first}"
            if chart.shared_x and number < len(chart.rows) - 1:
                x |= {"showticklabels": False, "title": {"text": ""}}
            if panel.title:
                title = _note(text(panel.title), (left + right) / 2, high, xanchor="center", yanchor="bottom")
                layout["annotations"].append(title)
            data += [trace | {"xaxis": f"x{own}", "yaxis": f"y{own}"} for trace in _traces(panel)]
    for rank, look in enumerate(chart.legend):
        drawn = (t for t in data if t["legendgroup"] == text(look.label) and "opacity" in t and len(t["y"]))
        next(drawn, {}).update(showlegend=True, legendrank=rank)
    if chart.simulated:
        corner = {"xanchor": "right", "yanchor": "bottom", "xshift": MARGIN["r"] - 4, "yshift": 4 - MARGIN["b"]}
        layout["annotations"].append(_note("simulated", 1, 0, font={"color": "#777777"}, **corner))
    return {
        "data": data,
        "layout": layout
        | {
            "height": int(bottoms[-1]) + MARGIN["t"] + MARGIN["b"],
            "margin": MARGIN,
            "showlegend": bool(chart.legend),
            "legend": {"tracegroupgap": 0, "font": {"size": 11}},
            "hovermode": "closest",
            "hoverlabel": {"namelength": -1},
            "plot_bgcolor": "white",
            "font": {"family": "system-ui, sans-serif", "size": 11},
        },
    }


def figure_of(chart: Chart) -> Figure:
    from plotly.graph_objects import Figure

    return Figure(spec_of(chart))


def notebook_figure(chart: Chart) -> Figure:
    return figure_of(thinned(chart, NOTEBOOK_VALUES)[0])
