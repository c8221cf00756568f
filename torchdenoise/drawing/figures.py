"""Plotly figures of one panel or several, as dictionaries with NumPy arrays in them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdenoise.drawing.traces import Spec, is_band, text

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

# In pixels.
WIDTH, ROW_HEIGHT = 1000, 270
MARGIN = {"l": 75, "r": 170, "t": 30, "b": 50}
BESIDE, BELOW, BELOW_SHARED, TITLE = 90, 55, 14, 22
# A notebook stores every figure.
NOTEBOOK_VALUES = 400_000
# No curve is thinned to fewer points.
FEWEST_POINTS = 256
LAYOUT = {
    "margin": MARGIN,
    "legend": {"tracegroupgap": 0, "font": {"size": 11}},
    "hovermode": "closest",
    "hoverlabel": {"namelength": -1},
    "plot_bgcolor": "white",
    "font": {"family": "system-ui, sans-serif", "size": 11},
}


def panel(x: Spec, y: Spec, traces: Sequence[Spec], title: str = "") -> Spec:
    return {"data": list(traces), "layout": {"xaxis": x, "yaxis": y, "title": text(title)}}


def subplots(rows: Sequence[Sequence[Spec]], shared_x: bool = False, heights: Sequence[float] = ()) -> Spec:
    """Join panels into one figure. With ``shared_x`` a column zooms together. ``heights`` are in ``ROW_HEIGHT``."""
    inner = ROW_HEIGHT * np.array(heights or [1.0 if rows[1:] else 1.3] * len(rows)) - BELOW
    titles = np.array([TITLE * any(own["layout"]["title"] for own in row) for row in rows])
    gap = BELOW_SHARED if shared_x else BELOW
    bottoms = np.cumsum(inner + titles + gap) - gap
    beside = BESIDE / (WIDTH - MARGIN["l"] - MARGIN["r"])
    data: list[Spec] = []
    layout: Spec = LAYOUT | {"annotations": [], "height": int(bottoms[-1]) + MARGIN["t"] + MARGIN["b"]}
    places = [(number, column) for number, row in enumerate(rows) for column in range(len(row))]
    for count, (number, column) in enumerate(places, 1):
        own = rows[number][column]
        low, high = 1 - np.array([bottoms[number], bottoms[number] - inner[number]]) / bottoms[-1]
        left, right = (1 + beside) * np.array([column, column + 1]) / len(rows[number]) - [0, beside]
        suffix, top = ("" if index == 1 else index for index in (count, column + 1))
        x = layout[f"xaxis{suffix}"] = _placed(own["layout"]["xaxis"], left, right, f"y{suffix}")
        layout[f"yaxis{suffix}"] = _placed(own["layout"]["yaxis"], low, high, f"x{suffix}")
        if shared_x and number:
            x["matches"] = f"x{top}"
        if shared_x and number < len(rows) - 1:
            x |= {"showticklabels": False, "title": {"text": ""}}
        if title := own["layout"]["title"]:
            layout["annotations"].append(_note(title, (left + right) / 2, high, xanchor="center"))
        data += [trace | {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"} for trace in own["data"]]
    layout["showlegend"] = _make_legend(data)
    # Plotly would draw each ``zorder`` on a layer of its own, which is slow.
    data.sort(key=lambda trace: (int(trace["xaxis"][1:] or 1), trace.pop("zorder")))
    return {"data": data, "layout": layout}


def _placed(axis: Spec, start: float, stop: float, anchor: str) -> Spec:
    is_vertical = anchor.startswith("x")
    placed = axis | {"domain": np.clip([start, stop], 0, 1).tolist(), "anchor": anchor, "automargin": is_vertical}
    placed["nticks"] = 8 if is_vertical or stop - start > 1 / 3 else 4
    if axis["type"] == "log":
        placed["minorloglabels"] = "complete" if stop - start > 1 / 2 and not is_vertical else "none"
    return placed if is_vertical and axis["type"] == "log" else placed | {"tickformat": ".6~g"}


def _make_legend(data: list[Spec]) -> bool:
    """Give the first curve of each name an entry, and return whether there is any."""
    first: dict[str, Spec] = {}
    for trace in data:
        if trace["name"] and len(trace["y"]) and not is_band(trace):
            first.setdefault(trace["name"], trace)
    for rank, trace in enumerate(first.values()):
        trace.update(showlegend=True, legendrank=rank)
    return bool(first)


def _note(words: str, x: float, y: float, **options: Any) -> Spec:
    place = {"x": x, "y": y, "xref": "paper", "yref": "paper", "yanchor": "bottom"}
    return {"text": words, "showarrow": False, **place, **options}


def marked(figure: Spec, is_simulated: bool) -> Spec:
    """Return the figure with the word "simulated" in a corner, if it is."""
    corner = {"xanchor": "right", "xshift": MARGIN["r"] - 4, "yshift": 4 - MARGIN["b"]}
    notes = figure["layout"]["annotations"] + [_note("simulated", 1, 0, font={"color": "#777777"}, **corner)]
    return figure | {"layout": figure["layout"] | {"annotations": notes}} if is_simulated else figure


def layout_of(figure: Spec, name: str) -> Spec:
    """Return the axis that a trace calls ``x2`` or the like."""
    return dict(figure["layout"][f"{name[0]}axis{name[1:]}"])


def thinned(figure: Spec, values: int) -> tuple[Spec, bool]:
    """Return the figure with about this many numbers at most, and whether any point was left out."""
    long = [trace["x"] for trace in figure["data"] if len(trace["x"]) > FEWEST_POINTS]
    if sum(len(x) * (1 + (_even_step(x) is None)) for x in long) <= values:
        return figure, False
    most = max(FEWEST_POINTS, values // (2 * len(long)))
    data = [_extremes(own, most, layout_of(figure, own["xaxis"])["type"] == "log") for own in figure["data"]]
    return figure | {"data": data}, any(len(x) > most for x in long)


def _even_step(x: np.ndarray) -> float | None:
    step = float(x[-1] - x[0]) / (len(x) - 1) if len(x) > 2 else 0.0
    return step if step and np.allclose(np.diff(x), step, rtol=1e-6, atol=0) else None


def _extremes(trace: Spec, most: int, is_log: bool) -> Spec:
    """Keep the lowest and the highest point of each group, so that no line is lost. Groups look equally wide."""
    if (count := len(trace["x"])) <= most:
        return trace
    edges = np.geomspace(1, count + 1, most // 2) - 1 if is_log else np.linspace(0, count, most // 2)
    firsts = np.unique(edges[:-1].astype(np.int64))
    group = np.searchsorted(firsts, np.arange(count), "right")
    # NaN sorts last, so it is picked only where a group has nothing else.
    kept = np.unique([np.lexsort((sign * trace["y"], group))[firsts] for sign in (1, -1)])
    fewer = trace | {key: trace[key][kept] for key in ("x", "y", "text") if key in trace}
    if bars := trace.get("error_y"):
        fewer["error_y"] = bars | {"array": bars["array"][kept]}
    return fewer


def compact(figure: Spec) -> Spec:
    """Return the figure with each evenly spaced x as a start and a step."""
    data = [dict(trace) for trace in figure["data"]]
    for trace in data:
        if step := _even_step(trace["x"]):
            trace.update(x0=float(trace.pop("x")[0]), dx=step)
    return figure | {"data": data}


def notebook_figure(figure: Spec) -> Figure:
    from plotly.graph_objects import Figure

    return Figure(compact(thinned(figure, NOTEBOOK_VALUES)[0]))
