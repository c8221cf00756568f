"""Plotly figures of a filter and of a comparison."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets
from torchdenoise.report.chart import thinned
from torchdenoise.report.filter_figures import whole_filter
from torchdenoise.report.interactive import figure_of
from torchdenoise.report.page import ReportOptions, spectra_chart

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from torchdenoise.evaluation.scoring import Result

# A notebook stores every figure.
MOST_VALUES = 400_000


def filter_figure(model: Denoiser, row: int, unit: str) -> Figure:
    own = gather_targets([(model, row)])
    unit = unit or own.info.get("units", {}).get(own.target_names[0]) or "data units"
    return figure_of(thinned(whole_filter(own, unit), MOST_VALUES)[0])


def comparison_figure(result: Result, unit: str) -> Figure:
    return figure_of(thinned(spectra_chart(result, ReportOptions({result.target: unit})), MOST_VALUES)[0])
