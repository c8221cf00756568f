"""One TensorBoard run per method, all under the same tags, so that they overlay."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchdenoise.cleaning.targets import filter_of
from torchdenoise.drawing import filter_figures
from torchdenoise.drawing.style import method_looks
from torchdenoise.evaluation.comparison import Comparison
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.nn.losses import figures_of_merit, signal_density
from torchdenoise.report import noise_figures
from torchdenoise.report.pictures import picture
from torchdenoise.threads import by_name

HELD_OUT = (
    "rms",
    "rms_ratio",
    "resolution",
    "resolution_ratio",
    "resolution_paper",
    "resolution_long",
    "long_length",
    "resolution_injected",
    "threshold",
)


def write_runs(comparison: Comparison, folder: Path, unit: str) -> None:
    """Training has logged its curves already. Methods that do not train get level lines to hold them against."""
    comparison = replace(comparison, models={name: filter_of(model, 0)[0] for name, model in comparison.models.items()})
    result, models = comparison.results[0], comparison.models
    assert result.spectra is not None
    histories = [model.info.get("training", {}).get("history", []) for model in models.values()]
    steps = sorted({0, *(entry["step"] for history in histories for entry in history)})
    transfers = by_name(lambda name: filter_figures.transfer(models[name], 0, unit), models, "Drawing")
    for name, figures in result.metrics["methods"].items():
        model = models.get(name)
        with SummaryWriter(str(folder / name)) as writer:
            for tag, value in _level_lines(name, comparison).items():
                for step in steps if len(steps) > 1 else (0, 1):
                    writer.add_scalar(tag, value, step)
            held_out = {f"held_out/{key}": figures[key] for key in HELD_OUT if figures.get(key) is not None}
            solver = result.metrics["solvers"].get(name, {}) | {"seconds": comparison.seconds.get(name)}
            if finish := solver.pop("finish", ""):
                writer.add_text("result", finish)
            held_out |= {f"held_out/{key}": value for key, value in solver.items() if value is not None}
            _write_table_row(writer, _hyperparameters(name, model) | {"result": finish}, held_out, steps[-1])
            for row in (row for row in result.metrics.get("latencies", []) if name == f"linear-{row['solver']}"):
                for key in {"resolution_ratio", "rms_ratio"} & set(row):
                    writer.add_scalar(f"latency/{key}_by_samples", row[key], round(row["latency"] * result.streams.fs))
            for row in figures.get("length_scan", []):
                samples = round(row["length"] * result.streams.fs)
                writer.add_scalar("length/resolution_by_samples", row["resolution"], samples)
            if thresholds := result.thresholds:
                shares = np.arange(151)
                found = thresholds.efficiency(name, shares / 100 * thresholds.threshold("raw"))
                for share, value in zip(shares.tolist(), found.tolist(), strict=True):
                    writer.add_scalar("efficiency/by_percent_of_raw_threshold", value, share)
            looks = method_looks(list(dict.fromkeys(["raw", name])), name)
            charts = {"spectra": noise_figures.spectra(result.spectra, looks, unit)}
            if model is not None:
                charts["transfer"] = filter_figures.all_switched_on(transfers[name])
            if model is not None and model.features.branches:
                charts["branches"] = filter_figures.branches(model)
            for tag, chart in charts.items():
                writer.add_figure(tag, picture(chart, result.metrics["simulated"]), close=False)


def write_fit(model: Denoiser, folder: Path) -> None:
    """Add a trained filter's settings and its last validation figures to the run that its training logged."""
    last = (model.info["training"]["history"] or [{"step": 0}])[-1]
    figures = {f"saved/{tag.partition('/')[0]}": value for tag, value in last.items() if tag.endswith("/validation")}
    with SummaryWriter(str(folder)) as writer:
        name = f"{model.info['model']}-{model.info['solver']}"
        _write_table_row(writer, _hyperparameters(name, model), figures, last["step"])


def _write_table_row(writer: SummaryWriter, settings: dict[str, Any], figures: dict[str, float], step: int) -> None:
    # ``add_hparams`` would open a second run.
    for summary in hparams(settings, figures):
        writer._get_file_writer().add_summary(summary)
    for tag, value in figures.items():
        writer.add_scalar(tag, value, step)


def _level_lines(name: str, comparison: Comparison) -> dict[str, float]:
    """Measured on the trained twin's own validation block if there is one, else from the fit's own folds."""
    models = comparison.models
    if name != "raw" and not name.endswith("analytic"):
        return {}
    twins = [
        m
        for key, m in models.items()
        if name in ("raw", key.replace("gradient", "analytic")) and "raw" in m.info.get("training", {})
    ]
    if twins:
        figures = twins[0].info["training"]["raw" if name == "raw" else "closed_form"]
    else:
        model, analysis = models.get(name) or next(iter(models.values())), comparison.results[0].analysis
        template = None if analysis is None else torch.from_numpy(analysis.methods["raw"].filter.template)
        density = None if template is None else signal_density(template, model.framing).to(model.device)
        raw, residual = (
            model.statistics.raw,
            model.statistics.raw if name == "raw" else model.statistics.residual,
        )
        figures = figures_of_merit(residual, raw, model.target_scale, model.framing, density)
    return figures | {"distance_from_closed_form": float(name == "raw")}


def _hyperparameters(name: str, model: Denoiser | None) -> dict[str, Any]:
    info = {} if model is None else model.info | model.info.get("training", {})
    words = {
        key: str(info.get(key, ""))
        for key in ("model", "solver", "regularize", "veto_mode", "optimizer", "start", "loss", "scheduler")
    }
    numbers = {key: float(info.get(key, 0)) for key in ("learning_rate", "max_epochs", "seed")}
    return {
        "method": name,
        "latency": str(model and model.latency),
        "window": 0.0 if model is None else model.window,
        **words,
        **numbers,
    }
