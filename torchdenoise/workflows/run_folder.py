"""The folder of a comparison's results: filters, pages, TensorBoard runs and figures."""

import json
from dataclasses import replace
from pathlib import Path

from torchdenoise.campaign.outcomes import OVERVIEW, outcome_of
from torchdenoise.cleaning.diagnostics import sensor_gains
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.evaluation.comparison import Comparison
from torchdenoise.io.output import file_name
from torchdenoise.models.fused import FusedFilter
from torchdenoise.report import tables
from torchdenoise.report.overview import overview_page
from torchdenoise.report.page import ReportOptions, comparison_report
from torchdenoise.report.tensorboard_runs import write_runs


def _overview(comparison: Comparison, report: ReportOptions) -> str:
    outcomes, first = [], next(iter(comparison.models.values()))
    for result in comparison.results:
        model = gather_targets([(comparison.models.get(result.metrics["verdict"]["method"], first), result.row)])
        outcomes.append(replace(outcome_of(model, "done", Path()), expected=sensor_gains(model)))
    sensors = [
        name for name in first.input_names if all(name in own.expected.sensors for own in outcomes if own.expected)
    ]
    table = tables.channels([result.metrics for result in comparison.results], report.units)
    return overview_page(outcomes, sensors, comparison.results[0].metrics["simulated"], table)


def write_results(comparison: Comparison, folder: Path, report: ReportOptions) -> None:
    for name, model in comparison.models.items():
        model.save(folder / "filters" / f"{name}.npz")
    targets = [result.target for result in comparison.results]
    for result in comparison.results:
        suffix = f"-{file_name(result.target, targets)}" if result.row else ""
        (folder / f"report{suffix}.html").write_text(comparison_report(comparison, result, report), encoding="utf-8")
        for name, model in comparison.models.items():
            # A fused filter has one target.
            if result.analysis is not None and not result.streams.parts:
                FusedFilter(model, result.analysis.methods[name].filter, result.row).save(
                    folder / "fused" / f"{name}{suffix}.npz"
                )
    if comparison.results[1:]:
        (folder / OVERVIEW).write_text(_overview(comparison, report), encoding="utf-8")
    write_runs(comparison, folder / "tensorboard", report.unit(comparison.results[0].target))
    (folder / "metrics.json").write_text(json.dumps(comparison.metrics, indent=1))
