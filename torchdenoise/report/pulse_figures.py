"""Figures of pulses and their energies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.evaluation.threshold import EFFICIENCY, Thresholds
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.calibration import Calibration
from torchdenoise.report.style import legend, line_style, panels, text


def average_pulses(analysis: Analysis, methods: Sequence[str], reference: str) -> Figure:
    figure, axes = panels(min(2, len(methods)), sharex=True)
    top, bottom = axes[0], axes[-1]
    averages = {name: m.average for name, m in analysis.methods.items() if m.average is not None}
    time = (np.arange(len(averages[reference])) - analysis.onset) / analysis.fs
    for name in methods:
        top.plot(time, averages[name], **line_style(name))
        if name != reference:
            bottom.plot(time, 100 * (averages[name] - averages[reference]), **line_style(name))
    bottom.set(xlabel="Time from the onset [s]", ylabel=f"Minus {reference}\n[% of peak]")
    top.set(ylabel="Average pulse [peak = 1]")
    legend(top)
    return figure


def amplitude_spectrum(
    analysis: Analysis,
    methods: Sequence[str],
    calibrations: Mapping[str, Calibration],
    peaks: Sequence[Metrics],
    unit: str,
) -> Figure:
    """All good events, then the noise peak and each calibration line on its own."""
    figure, axes = panels(2, len(peaks))
    for axis in axes[: len(peaks)]:
        axis.remove()
    whole = figure.add_subplot(axes[0].get_gridspec()[0, :])
    scale = {name: calibrations.get(name, Calibration(1.0, 0.0)) for name in methods}
    events = {name: scale[name](analysis.methods[name].corrected[analysis.usable]) for name in methods}
    label = f"{'Energy' if calibrations else 'Amplitude'} [{text(unit)}]"
    edges = np.histogram_bin_edges(np.nan_to_num(np.append(events[methods[-1]], 0)) * 1.05, 160)
    for name in methods:
        whole.hist(events[name], edges.tolist(), histtype="step", **line_style(name))
        for axis, peak in zip(axes[len(peaks) :], peaks, strict=True):
            values = events[name] if peak["energy"] else scale[name](analysis.methods[name].noise_amplitude)
            reach = 4.5 * peak["sigma"] * np.linspace(-1, 1, int(np.clip(peak["events"] ** 0.5 * 1.5, 10, 40)))
            axis.hist(values - peak["energy"], reach, histtype="step", **line_style(name))
            axis.set(
                xlabel=label.replace(" [", f" − {peak['energy']:g} [")
                if peak["energy"]
                else f"Noise {label.lower()[: label.index('[')]}[{text(unit)}]"
            )
            axis.locator_params(axis="x", nbins=5)
    whole.set(xlabel=label, ylabel="Events [count]")
    axes[len(peaks)].set(ylabel="Events [count]")
    legend(whole)
    if not analysis.usable.any():
        whole.set(xticks=[], yticks=[], ylim=(1, 2), title="No pulses in these data")
    return figure


def resolution_against_energy(methods: Mapping[str, Metrics], unit: str) -> Figure:
    figure, (left, right) = panels(1, 2)
    for index, (name, figures) in enumerate(methods.items()):
        energy = np.array([peak["energy"] for peak in figures["peaks"]])
        shifted = energy + (index - len(methods) / 2) * 0.012 * (energy.max() or 1)
        for axis, key in ((left, "sigma"), (right, "ratio")):
            values, errors = ([peak[k] for peak in figures["peaks"]] for k in (key, f"{key}_error"))
            axis.errorbar(shifted, values, errors, marker="o", markersize=3, **line_style(name))
            axis.set(xticks=energy, xlabel=f"Energy [{text(unit)}]")
    left.set(ylabel=f"σ [{text(unit)}]")
    right.set(ylabel="R = σ / σ(raw) [ratio]")
    legend(right)
    return figure


def calibration(made: Calibration, lines: Sequence[Metrics], unit: str) -> Figure:
    figure, (left, right) = panels(1, 2)
    amplitudes, energies = np.array(made.amplitudes), np.array(made.energies)
    grid = np.linspace(0.01, 1.1, 300) * amplitudes.max()
    left.plot(made(grid), grid / made(grid), color="#0072B2", linewidth=0.9, label=made.curve)
    left.errorbar(
        energies, amplitudes / energies, [line["amplitude_error"] for line in lines] / energies, fmt="ko", markersize=3
    )
    left.set(xlabel=f"Energy [{text(unit)}]", ylabel=f"Gain [amplitude / {text(unit)}]")
    errors = [line["residual_error"] for line in lines]
    right.errorbar(energies, made.residuals, errors, fmt="ko", markersize=3, label="residual")
    right.plot(energies, made.leave_one_out, "x", color="#D55E00", label="left out")
    right.set(xlabel=f"Energy [{text(unit)}]", ylabel=f"Calibrated − true [{text(unit)}]")
    legend(right)
    return figure


def efficiency(
    thresholds: Thresholds, methods: Sequence[str], calibrations: Mapping[str, Calibration], unit: str
) -> Figure:
    figure, (axis,) = panels()
    amplitudes = np.linspace(0, 1.5 * max(map(thresholds.threshold, methods)), 400)
    for name in methods:
        axis.plot(
            calibrations.get(name, np.asarray)(amplitudes),
            100 * thresholds.efficiency(name, amplitudes),
            **line_style(name),
        )
    axis.axhline(100 * EFFICIENCY, color="#999999", linewidth=0.6, linestyle=":")
    axis.set(xlabel=f"{'Energy' if calibrations else 'Amplitude'} [{text(unit)}]", ylabel="Injected pulses found [%]")
    legend(axis)
    return figure
