"""How each method and each sensor looks, in every chart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torchdenoise.drawing.traces import HIDDEN, Spec, style

COLOURS = {
    "raw": "#333333",
    "notch": "#E69F00",
    "linear-analytic": "#0072B2",
    "linear-gradient": "#56B4E9",
    "quadratic-analytic": "#D55E00",
    "quadratic-gradient": "#CC79A7",
    "mixing-gradient": "#009E73",
    "linear-minibatch": "#332288",
    "quadratic-minibatch": "#8C564B",
    "mixing-minibatch": "#999933",
    "network-minibatch": "#E7298A",
    "sensors": "#56B4E9",
    "neighbours": "#CC79A7",
    "both": "#0072B2",
    "given": "#A50026",
    "floor": "#999999",
}
SERIES = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C564B"),
    *("#999933", "#555555", "#E7298A", "#332288", "#66D61E", "#00CED1", "#A50026", "#BBAAEE"),
)
GUIDE = style("", "#999999", dashed=True, width=0.7, zorder=0)
Looks = Mapping[str, Spec]


def method_look(method: str, dashed: bool | None = None, width: float = 1.0) -> Spec:
    if dashed is None:
        dashed = method == "floor" or method.endswith("gradient") and not method.startswith("mixing")
    # The notch mostly equals raw, and a good method equals the floor, so those two go underneath.
    return style(method, COLOURS.get(method, "#7B3294"), dashed, width, {"notch": 0, "floor": 1}.get(method, 2))


def method_looks(methods: Sequence[str], recommended: str, twins_agree: bool = True) -> dict[str, Spec]:
    """The recommended one lies on top. Of two solvers that agree, one starts switched off."""
    looks = {name: method_look(name) for name in methods}
    for name in methods if twins_agree else ():
        if (twin := name.replace("gradient", "analytic")) != name and twin in looks:
            looks[twin if name == recommended else name] |= HIDDEN
    if recommended in looks:
        looks[recommended] = method_look(recommended, dashed=False, width=1.4) | {"zorder": 3}
    return looks


def series_look(label: str, index: int) -> Spec:
    return style(label, SERIES[index % len(SERIES)])


def density_label(unit: str) -> str:
    return f"Noise density [{unit}/√Hz]"
