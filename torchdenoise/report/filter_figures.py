"""Figures of a fitted filter."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.diagnostics import branch_responses
from torchdenoise.report.style import legend, line_style, log_axes, panels, positive_or_nan, text
from torchdenoise.spectral.bicoherence import Bicoherence

MOST_LINES = 10


def transfer(model: Denoiser, row: int, unit: str) -> Figure:
    figure, (size, phase) = panels(2, sharex=True)
    f, h, error = model.frequencies[1:], model.transfer[row, :, 1:], model.transfer_error[row, :, 1:]
    strength = model.transfer_layer.response[row].detach().abs().square().mean(-1).cpu().numpy()
    shown = np.sort(np.argsort(-strength)[:MOST_LINES])
    for index in shown:
        clear = np.abs(h[index]) > 3 * error[index]
        (line,) = size.plot(f, positive_or_nan(np.abs(h[index])), linewidth=0.8, label=text(model.feature_names[index]))
        # Sensors that repeat each other are each uncertain, though together they are not.
        for bins, alpha in ((clear, 1.0), (~clear & (model.coherence[row, 1:] > 0.3), 0.15)):
            angles = np.degrees(np.angle(h[index, bins]))
            phase.plot(f[bins], angles, ".", markersize=1.5, color=line.get_color(), alpha=alpha)
    log_axes(size, np.abs(h))
    if (top := np.abs(h[shown]).max()) > 0:
        size.set_ylim(1e-4 * np.abs(h[: len(model.input_names)]).max(-1).clip(1e-12 * top).min(), 3 * top)
    size.set(xlabel="", ylabel=f"|H| [{text(unit)} / sensor unit]")
    phase.set(xlabel="Frequency [Hz]", ylabel="Phase of H [deg]", ylim=(-185, 185), yticks=range(-180, 181, 90))
    legend(size)
    return figure


def coherence(models: Mapping[str, Denoiser], row: int) -> Figure:
    figure, (top, bottom) = panels(2, sharex=True)
    conditions = []
    for name, model in models.items():
        top.plot(model.frequencies[1:], model.coherence[row, 1:], **line_style(name))
        conditions.append(model.condition_number[1:].clip(max=1e7))
        bottom.plot(model.frequencies[1:], conditions[-1], **line_style(name))
    log_axes(bottom, *conditions)
    top.set(ylabel="Multiple coherence [0 to 1]", ylim=(0, 1.02))
    bottom.set(ylabel="Condition number [ratio]")
    legend(top)
    return figure


def sensor_gains(model: Denoiser, row: int) -> Figure:
    gain = model.expected_gain()
    shown = np.sort(np.argsort(-gain.alone[row].max(-1))[:24])
    figure, axes = panels(1, 2, height=2.2 + 0.3 * len(shown), sharey=True)
    limit = max(1.0, gain.total[row].max())
    for axis, values, title in zip(
        axes, (gain.alone, gain.unique), ("With this sensor alone", "Lost without this sensor"), strict=True
    ):
        table = np.vstack([values[row, shown], gain.total[row]]).clip(0)
        image = axis.imshow(table, aspect="auto", cmap="Blues", vmin=0, vmax=limit)
        for (y, x), value in np.ndenumerate(table):
            axis.text(
                x,
                y,
                f"{value:.1f}",
                ha="center",
                va="center",
                fontsize=7,
                color="white" if value > 0.6 * limit else "black",
            )
        axis.set_xticks(
            np.arange(len(gain.edges)) - 0.5,
            [f"{edge:.3g}" if edge < 1e3 else f"{edge:.0f}" for edge in gain.edges],
            rotation=45,
            fontsize=8,
        )
        axis.set_yticks(range(len(table)), [*(text(gain.sensors[index]) for index in shown), "all together"])
        axis.set(title=title, xlabel="Band edges [Hz]")
        axis.grid(False)
    figure.colorbar(image, ax=axes, label="Noise reduction [dB]")
    return figure


def branches(model: Denoiser) -> Figure:
    figure, axes = panels(model.features.branches, 2, sharex=True)
    for number, branch in enumerate(branch_responses(model)):
        for axis, response, summary in zip(axes[2 * number :], branch.responses, branch.summaries, strict=False):
            for name, values in zip(model.input_names, np.abs(response), strict=True):
                axis.plot(branch.frequencies[1:], values[1:], linewidth=1, label=text(name))
            log_axes(axis, np.abs(response))
            axis.set(ylim=(1e-3, 2), ylabel="Share of the motion [peak = 1]")
            axis.set_title(f"Branch {number}: {text(summary)}", fontsize=10)
    legend(axes[1])
    return figure


def bicoherence_map(results: list[Bicoherence]) -> Figure:
    """Each pixel is the highest of the cells that it covers, so that a single peak stays visible."""
    figure, axes = panels(1, len(results), height=4.4)
    for axis, result in zip(axes, results, strict=True):
        level = result.level(0.05 / result.values.size)
        pooled = maximum_filter(result.values, [1 + size // 130 for size in result.values.shape])
        extent = (result.f1[0], result.f1[-1] + 1e-9, result.f2[0], result.f2[-1] + 1e-9)
        image = axis.imshow(
            pooled.T,
            origin="lower",
            aspect="auto",
            extent=extent,
            cmap="magma_r",
            norm=PowerNorm(1.3, 0, 1),
            interpolation="nearest",
        )
        bar = figure.colorbar(image, ax=axis, label="Bicoherence [0 to 1]")
        bar.ax.axhline(level, color="#0072B2", linewidth=2)
        axis.set(xlabel="f₁ [Hz]", ylabel="f₂ [Hz]")
        axis.set_title(f"{result.windows} windows; significant above {level:.2f}", fontsize=10)
        axis.grid(False)
    return figure
