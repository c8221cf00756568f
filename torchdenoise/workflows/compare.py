"""A comparison of methods on arrays, which can show itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

from torchdenoise.api import fit_options
from torchdenoise.drawing.figures import marked, notebook_figure
from torchdenoise.errors import positive
from torchdenoise.evaluation.comparison import Comparison, compare_source
from torchdenoise.evaluation.scoring import Result
from torchdenoise.evaluation.study import Study
from torchdenoise.pulses.given_times import Clock, on_clock
from torchdenoise.report.page import ReportOptions, comparison_report, comparison_summary, spectra_chart
from torchdenoise.solvers.options import FitKeywords
from torchdenoise.sources import Samples, Sensors, array_source, row_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class ShownComparison(Comparison):
    def plot(self, target: int | str = 0, unit: str = "") -> Figure:
        """The held-out spectra of all methods, as a Plotly figure."""
        result = self._result(target)
        figure = spectra_chart(result, ReportOptions({result.target: unit}))
        return notebook_figure(marked(figure, result.metrics["simulated"]))

    def to_html(self, target: int | str = 0, units: Mapping[str, str] | None = None) -> str:
        """The report that ``run`` writes. ``units`` are by channel."""
        return comparison_report(self, self._result(target), ReportOptions(units or {}))

    def _repr_html_(self) -> str:
        return comparison_summary(self, ReportOptions())

    def _result(self, target: int | str) -> Result:
        return self.results[row_of(target, [result.target for result in self.results])]


def compare(
    target: Samples,
    aux: Sensors | None,
    fs: float,
    window: float | str = "auto",
    study: Study | None = None,
    **options: Unpack[FitKeywords],
) -> ShownComparison:
    """Fit several methods on the first part of some arrays, and measure them on the rest.

    The options are the keywords of ``fit``.
    """
    settings, study = fit_options(**options), study or Study()
    if settings.template is not None:
        study = replace(study, pulses=replace(study.pulses, template=settings.template))
    source = array_source(target, aux)
    clock = Clock(positive("fs", fs, "Hz"), source.segments, source.event_length)
    study = replace(study, pulses=on_clock(study.pulses, clock))
    return ShownComparison(**vars(compare_source(source, fs, window, settings, study)))
