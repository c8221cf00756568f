"""Charts of the sensors, and of the noise before and after."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from torchdenoise.drawing.figures import panel, subplots
from torchdenoise.drawing.style import Looks, density_label, method_look, series_look
from torchdenoise.drawing.traces import FREQUENCY, Spec, axis, histogram, log_axis, positive_or_nan, style, trace
from torchdenoise.evaluation.metrics import Metrics, NoiseSpectra, window_psds
from torchdenoise.evaluation.scoring import Result
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.cutting import cut
from torchdenoise.sources import Source, evenly
from torchdenoise.spectral.framing import Framing

MOST_SENSORS = 8


def sensors(source: Source, framing: Framing, units: Sequence[str]) -> Spec:
    """A stretch of each sensor, and its spectrum."""
    starts = framing.starts(source.segments)
    frames = [source.read_inputs(int(a), int(a) + framing.length)[:MOST_SENSORS].cpu() for a in evenly(starts, 64)]
    psd = torch.stack([framing.psd(frame.double()) for frame in frames]).nanmean(0).sqrt().numpy()
    rows = []
    for index, (samples, density) in enumerate(zip(frames[0][:, :2000].double().numpy(), psd, strict=True)):
        unit, look = units[index] or "sensor units", series_look(source.input_names[index], index)
        stretch = trace(np.arange(len(samples)) / framing.fs, samples, look)
        spectrum = trace(framing.frequencies[2:], positive_or_nan(density[2:]), look)
        left = panel(axis("Time [s]"), axis(f"[{unit}]"), [stretch])
        rows.append([left, panel(FREQUENCY, log_axis(f"[{unit}/√Hz]", density), [spectrum])])
    return subplots(rows, shared_x=True, heights=[0.65 if len(psd) > 1 else 1] * len(psd))


def _decibels(psd: np.ndarray, over: np.ndarray) -> np.ndarray:
    return np.asarray(10 * np.log10(positive_or_nan(psd) / positive_or_nan(over)))


def spectra(noise: NoiseSpectra, looks: Looks, unit: str) -> Spec:
    f, psd = noise.framing.frequencies[2:], {name: noise.psd[name][0, 2:] for name in looks}
    lowest = min(np.min(own[:-1], initial=np.inf) for name, own in psd.items() if name != "notch")
    densities = [trace(f, np.sqrt(positive_or_nan(psd[name])), look) for name, look in looks.items()]
    ratios = [trace(f, _decibels(psd[name], psd["raw"]), look) for name, look in looks.items()]
    y_axis = log_axis(density_label(unit), *(curve["y"] for curve in densities), least=0.5 * np.sqrt(lowest))
    rows = [panel(FREQUENCY, y_axis, densities)], [panel(FREQUENCY, axis("Power over raw [dB]"), ratios)]
    return subplots(rows, shared_x=True, heights=(1.5, 0.8))


def solvers(noise: NoiseSpectra, models: Mapping[str, Denoiser], twins: Mapping[str, str | None]) -> list[Spec]:
    """``twins`` maps each trained method to its closed form, if that was fitted too."""
    f, ratios, curves = noise.framing.frequencies[2:], [], []
    for trained, closed in twins.items():
        look, training = method_look(trained, dashed=False), models[trained].info["training"]
        if closed is not None:
            ratios.append(trace(f, _decibels(noise.psd[trained][0, 2:], noise.psd[closed][0, 2:]), look))
        history = [(e["step"], e["loss/validation"]) for e in training["history"] if "loss/validation" in e]
        steps, losses = np.reshape(history, (-1, 2)).T
        curves.append(trace(steps, losses, look, "joined"))
        if closed is not None and "closed_form" in training:
            level = np.full(len(steps), training["closed_form"]["loss/validation"])
            curves.append(trace(steps, level, method_look(closed, dashed=True)))
    # Rounding would fill the panel where the two agree.
    reach = 1.1 * max([0.1, *(np.nanmax(np.abs(curve["y"]), initial=0) for curve in ratios)])
    left = panel(FREQUENCY, axis("Trained / analytic [dB]", limits=(-reach, reach)), ratios)
    return [left, panel(axis("Training step"), axis("Validation loss"), curves)]


def zooms(result: Result, framing: Framing, bands: Sequence[Sequence[float]], looks: Looks, unit: str) -> Spec:
    """At the denoiser's full resolution. If no window of that length is free of pulses, they are left in."""
    assert result.spectra is not None
    if result.spectra.framing.length >= framing.length:
        framing = result.spectra.framing
        psd = {name: result.spectra.psd[name][0] for name in looks}
    else:
        starts = evenly(framing.starts(result.streams.inner_segments), 256)
        psd = {name: np.nanmean(window_psds(result.streams.versions[name], starts, framing), 0) for name in looks}
    rows = []
    for low, high in bands:
        inside = (framing.frequencies >= low) & (framing.frequencies <= high)
        curves = [trace(framing.frequencies[inside], np.sqrt(psd[name][inside]), look) for name, look in looks.items()]
        density = log_axis(density_label(unit), *(curve["y"] for curve in curves))
        rows.append([panel(axis("Frequency [Hz]", limits=(low, high)), density, curves)])
    return subplots(rows)


def optimally_filtered(analysis: Analysis, looks: Looks, unit: str) -> Spec:
    curves = []
    for name, look in looks.items():
        of = analysis.methods[name].filter
        before = np.sqrt(of.psd[1:])
        after = of.resolution * np.sqrt(of.information_share[1:].clip(0) / of.frequencies[1])
        curves.append(trace(of.frequencies[1:], positive_or_nan(after), look))
        curves.append(trace(of.frequencies[1:], before, look | {"opacity": 0.3, "zorder": 0}))
    least = 1e-2 * np.sqrt(np.median(of.psd[of.psd > 0]))
    return subplots([[panel(FREQUENCY, log_axis(density_label(unit), *(c["y"] for c in curves), least=least), curves)]])


def rms_distributions(result: Result, looks: Looks, unit: str) -> Spec:
    """Of single noise windows, before and after the optimal filter."""
    assert result.spectra is not None
    groups = {"Before the optimal filter": {name: result.spectra.window_rms[name] for name in looks}}
    if result.analysis is not None:
        measured = {name: result.analysis.methods[name] for name in looks}
        groups["After the optimal filter"] = {
            name: m.filter.resolution * np.sqrt(m.noise_spectra @ m.filter.information_share.clip(0))
            for name, m in measured.items()
        }
    panels = []
    for title, values in groups.items():
        edges = np.histogram_bin_edges(np.quantile(np.concatenate(list(values.values())), [0, 0.995]), 60)
        curves = [histogram(rms, edges, looks[name]) for name, rms in values.items()]
        panels.append(panel(axis(f"RMS of a noise window [{unit}]"), axis("Windows"), curves, title))
    return subplots([panels])


def before_and_after(result: Result, method: str, length: int, unit: str) -> Spec:
    """A typical pulse, or a stretch of noise, before and after, and what was taken off."""
    analysis, streams = result.analysis, result.streams
    start = streams.segments[len(streams.segments) // 2][0] if streams.event_length else streams.inner_segments[0][0]
    length, onset = min(length, 4000), 0
    if analysis is not None and analysis.usable.any():
        sizes = np.abs(analysis.methods[streams.reference].amplitude[analysis.usable])
        start = analysis.starts[analysis.usable][np.argsort(sizes)[len(sizes) // 8]]
        length, onset = analysis.methods[streams.reference].filter.length, analysis.onset
    raw, clean = (cut(streams.versions[name], np.array([start]), length)[0] for name in ("raw", method))
    time, x_axis = (np.arange(length) - onset) / streams.fs, axis("Time [s]")
    both = [trace(time, raw, method_look("raw")), trace(time, clean, method_look(method, dashed=False))]
    removed = panel(x_axis, axis(f"Predicted noise [{unit}]"), [trace(time, raw - clean, style("", "#555555"))])
    return subplots([[panel(x_axis, axis(f"Signal [{unit}]"), both)], [removed]], shared_x=True, heights=(1.3, 0.8))


def against_latency(rows: Sequence[Metrics], floor: Metrics | None) -> Spec:
    panels = []
    for key, label in {"resolution_ratio": "Resolution / raw", "rms_ratio": "RMS / raw"}.items():
        if key not in rows[0]:
            continue
        curves = []
        for solver in dict.fromkeys(row["solver"] for row in rows):
            own = sorted((1e3 * r["latency"], r[key], r[f"{key}_error"]) for r in rows if r["solver"] == solver)
            latency, values, errors = np.transpose(own)
            curves.append(trace(latency, values, method_look(f"linear-{solver}"), "joined", errors))
        if floor:
            curves.append(trace(latency[[0, -1]], np.full(2, floor[key]), method_look("floor")))
        panels.append(panel(axis("Latency [ms]"), axis(label), curves))
    return subplots([panels])


def given_over_time(blocks: Sequence[Metrics], refit: str) -> Spec:
    middles = np.array([(block["start"] + block["stop"]) / 2 for block in blocks])
    curves = []
    for name, key in (("given", "given_ratio"), (refit, "refit_ratio")):
        values, errors = (np.array([block[own] for block in blocks]) for own in (key, f"{key}_error"))
        curves.append(trace(middles, values, method_look(name), "joined", errors))
    return subplots([[panel(axis("Time [s]"), axis("Noise / raw"), curves)]])
