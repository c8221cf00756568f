"""Figures of the sensors, and of the noise before and after."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from torchdenoise.evaluation.metrics import Metrics, NoiseSpectra, window_psds
from torchdenoise.evaluation.scoring import Result
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.events import cut
from torchdenoise.report.style import density_label, legend, line_style, log_axes, panels, positive_or_nan, text
from torchdenoise.sources import Source, evenly
from torchdenoise.spectral.framing import Framing

MOST_SENSORS = 8


def sensors(source: Source, framing: Framing, units: Sequence[str]) -> Figure:
    """A stretch of each sensor, and its spectrum."""
    starts = framing.starts(source.segments)
    frames = [source.read_inputs(int(a), int(a) + framing.length)[:MOST_SENSORS].cpu() for a in evenly(starts, 64)]
    psd = torch.stack([framing.psd(frame.double()) for frame in frames]).nanmean(0).sqrt().numpy()
    figure, axes = panels(len(psd), 2, height=1.9 if len(psd) > 1 else 2.6, sharex="col")
    shown = min(framing.length, 2000)
    for index, (trace, spectrum) in enumerate(axes.reshape(-1, 2)):
        unit = text(units[index] or "sensor units")
        trace.plot(np.arange(shown) / framing.fs, frames[0][index, :shown], linewidth=0.6, color=f"C{index}")
        trace.set_ylabel(f"{text(source.input_names[index])}\n[{unit}]", fontsize=8)
        spectrum.plot(framing.frequencies[2:], positive_or_nan(psd[index, 2:]), linewidth=0.6, color=f"C{index}")
        log_axes(spectrum, psd[index])
        spectrum.set_xlabel("")
        spectrum.set_ylabel(f"[{unit}/√Hz]", fontsize=8)
    axes[-2].set_xlabel("Time [s]")
    axes[-1].set_xlabel("Frequency [Hz]")
    return figure


def spectra(noise: NoiseSpectra, methods: Sequence[str], unit: str) -> Figure:
    figure, (top, bottom) = panels(2, sharex=True, height_ratios=[2, 1])
    f, raw = noise.framing.frequencies[2:], positive_or_nan(noise.psd["raw"][0, 2:])
    for name in methods:
        psd = positive_or_nan(noise.psd[name][0, 2:])
        top.plot(f, np.sqrt(psd), **line_style(name))
        bottom.plot(f, 10 * np.log10(psd / raw), **line_style(name))
    log_axes(top, raw)
    lowest = min(np.min(noise.psd[name][0, 2:-1], initial=np.inf) for name in methods if name != "notch")
    if 0 < lowest < np.inf:
        top.set_ylim(bottom=0.5 * np.sqrt(lowest))
    top.set(xlabel="", ylabel=density_label(unit))
    bottom.set(xlabel="Frequency [Hz]", ylabel="Power over raw [dB]")
    legend(top)
    return figure


def zooms(
    result: Result, framing: Framing, bands: Sequence[Sequence[float]], methods: Sequence[str], unit: str
) -> Figure:
    """At the denoiser's full resolution. If no window of that length is free of pulses, they are left in."""
    assert result.spectra is not None
    if result.spectra.framing.length >= framing.length:
        framing = result.spectra.framing
        psd = {name: result.spectra.psd[name][0] for name in methods}
    else:
        starts = evenly(framing.starts(result.streams.inner_segments), 256)
        psd = {name: np.nanmean(window_psds(result.streams.versions[name], starts, framing), 0) for name in methods}
    figure, axes = panels(len(bands))
    for axis, (low, high) in zip(axes, bands, strict=True):
        inside = (framing.frequencies >= low) & (framing.frequencies <= high)
        for name in methods:
            axis.semilogy(framing.frequencies[inside], np.sqrt(psd[name][inside]), **line_style(name))
        axis.set(xlabel="Frequency [Hz]", ylabel=density_label(unit), xlim=(low, high))
    legend(axes[0])
    return figure


def optimally_filtered(analysis: Analysis, methods: Sequence[str], unit: str) -> Figure:
    figure, (axis,) = panels(height=4)
    for name in methods:
        of = analysis.methods[name].filter
        axis.plot(
            of.frequencies[1:],
            np.sqrt(of.psd[1:]),
            **line_style(name) | {"alpha": 0.35, "label": f"{name}, before"},
        )
        axis.plot(
            of.frequencies[1:],
            positive_or_nan(np.sqrt(of.psd[1:]) * of.gain[1:]),
            **line_style(name) | {"label": f"{name}, after"},
        )
    log_axes(axis, of.psd)
    axis.set(ylabel=density_label(unit), ylim=(1e-2 * np.sqrt(np.median(of.psd[of.psd > 0])), None))
    legend(axis)
    return figure


def rms_distributions(result: Result, methods: Sequence[str], unit: str) -> Figure:
    """Of single noise windows, before and after the optimal filter."""
    assert result.spectra is not None
    groups = {"Before the optimal filter": {name: result.spectra.window_rms[name] for name in methods}}
    if result.analysis is not None:
        measured = {name: result.analysis.methods[name] for name in methods}
        groups["After the optimal filter"] = {
            name: m.filter.resolution * np.sqrt(m.noise_spectra @ m.filter.information_share)
            for name, m in measured.items()
        }
    figure, axes = panels(1, len(groups))
    for axis, (title, values) in zip(axes, groups.items(), strict=True):
        edges = np.histogram_bin_edges(np.quantile(np.concatenate(list(values.values())), [0, 0.995]), 60)
        for name, rms in values.items():
            axis.hist(rms, edges, histtype="step", **line_style(name))
        axis.set(title=title, xlabel=f"RMS of a noise window [{text(unit)}]", ylabel="Windows [count]")
        axis.locator_params(axis="x", nbins=5)
    legend(axes[-1])
    return figure


def trace(result: Result, method: str, length: int, unit: str) -> Figure:
    """A typical pulse, or a stretch of noise, before and after, and what was taken off."""
    analysis, streams = result.analysis, result.streams
    start = streams.segments[len(streams.segments) // 2][0] if streams.event_length else streams.inner_segments[0][0]
    length, onset = min(length, 4000), 0
    if analysis is not None and analysis.usable.any():
        sizes = np.abs(analysis.methods[streams.reference].amplitude[analysis.usable])
        start = analysis.starts[analysis.usable][np.argsort(sizes)[len(sizes) // 8]]
        length, onset = analysis.methods[streams.reference].filter.length, analysis.onset
    raw, clean = (cut(streams.versions[name], np.array([start]), length)[0] for name in ("raw", method))
    figure, (top, bottom) = panels(2, sharex=True, height_ratios=[2, 1])
    time = (np.arange(length) - onset) / streams.fs
    top.plot(time, raw, **line_style("raw"))
    top.plot(time, clean, **line_style(method) | {"linestyle": "-"})
    bottom.plot(time, raw - clean, color="#555555", linewidth=0.7)
    top.set(ylabel=f"Signal [{text(unit)}]")
    bottom.set(xlabel="Time [s]", ylabel=f"Predicted noise [{text(unit)}]")
    legend(top)
    return figure


def against_latency(rows: Sequence[Metrics], floor: Metrics | None) -> Figure:
    labels = {"resolution_ratio": "Resolution / raw", "rms_ratio": "RMS / raw"}
    labels = {key: label for key, label in labels.items() if key in rows[0]}
    figure, axes = panels(1, len(labels))
    for axis, (key, label) in zip(axes, labels.items(), strict=True):
        for solver in dict.fromkeys(row["solver"] for row in rows):
            own = sorted((1e3 * r["latency"], r[key], r[f"{key}_error"]) for r in rows if r["solver"] == solver)
            axis.errorbar(*np.transpose(own), marker="o", markersize=3, **line_style(f"linear-{solver}"))
        if floor:
            axis.axhline(floor[key], **line_style("floor"))
        axis.set(xlabel="Latency [ms]", ylabel=f"{label} [ratio]")
    legend(axes[-1])
    return figure
