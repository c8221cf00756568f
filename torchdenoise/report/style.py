"""What all figures share. They are made without pyplot, so they need no display and leave no global state."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

COLOURS = {
    "raw": "#333333",
    "notch": "#E69F00",
    "linear-analytic": "#0072B2",
    "linear-gradient": "#56B4E9",
    "quadratic-analytic": "#D55E00",
    "quadratic-gradient": "#CC79A7",
    "mixing-gradient": "#009E73",
    "sensors": "#56B4E9",
    "neighbours": "#CC79A7",
    "both": "#0072B2",
    "floor": "#999999",
}


def line_style(method: str) -> dict[str, Any]:
    dashed = method == "floor" or method.endswith("gradient") and not method.startswith("mixing")
    # The notch mostly equals raw, and a good method equals the floor, so those two go underneath.
    layer = {"notch": 1.8, "floor": 1.9}.get(method, 2)
    look = {"color": COLOURS.get(method, "#7B3294"), "linestyle": "--" if dashed else "-", "linewidth": 0.9}
    return look | {"zorder": layer, "label": method}


def text(name: str) -> str:
    """A name that Matplotlib neither typesets as mathematics nor hides from a legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def panels(rows: int = 1, columns: int = 1, height: float = 3.6, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, height if rows == 1 else 0.72 * height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.grid(alpha=0.2)
    return figure, axes


def legend(axis: Any) -> None:
    count = len(axis.get_legend_handles_labels()[0])
    axis.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize=8, ncols=1 + count // 17)


def density_label(unit: str) -> str:
    return f"Noise density [{text(unit)}/√Hz]"


def positive_or_nan(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def log_axes(axis: Any, *values: np.ndarray) -> None:
    """Logarithmic in frequency, and in value too if there is anything above zero to show."""
    axis.set(xscale="log", xlabel="Frequency [Hz]")
    axis.margins(x=0)
    if any((np.nan_to_num(value) > 0).any() for value in values):
        axis.set_yscale("log")
