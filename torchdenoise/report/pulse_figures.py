"""Charts of pulses and their energies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from torchdenoise.drawing.figures import panel, subplots
from torchdenoise.drawing.style import GUIDE, Looks, series_look
from torchdenoise.drawing.traces import Spec, axis, histogram, style, trace
from torchdenoise.energy.calibration import Calibration
from torchdenoise.evaluation.length_scan import LengthScan
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.evaluation.threshold import EFFICIENCY, Thresholds
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.spectral.jackknife import jackknife_error

PEAKS_PER_ROW = 4
FEWEST_BINS, MOST_BINS = 160, 8192


def average_pulses(analysis: Analysis, looks: Looks, reference: str) -> Spec:
    averages = {name: m.average for name, m in analysis.methods.items() if m.average is not None}
    time, x_axis = (np.arange(len(averages[reference])) - analysis.onset) / analysis.fs, axis("Time from the onset [s]")
    rows = [[panel(x_axis, axis("Average pulse [peak = 1]"), [trace(time, averages[n], looks[n]) for n in looks])]]
    if others := [trace(time, 100 * (averages[n] - averages[reference]), looks[n]) for n in looks if n != reference]:
        rows.append([panel(x_axis, axis(f"Minus {reference} [% of peak]"), others)])
    return subplots(rows, shared_x=True)


def amplitude_spectrum(
    analysis: Analysis, looks: Looks, calibrations: Mapping[str, Calibration], peaks: Sequence[Metrics], unit: str
) -> Spec:
    """All good events, then the noise peak and each calibration line on its own."""
    scale = {name: calibrations.get(name, Calibration(1.0, 0.0)) for name in looks}
    events = {name: scale[name](analysis.methods[name].corrected[analysis.in_spectrum]) for name in looks}
    quantity, counts = "Energy" if calibrations else "Amplitude", axis("Events")
    span = 1.05 * np.nan_to_num(np.concatenate([[0], *events.values()]))
    # Fine enough to zoom into a line, as far as the events can fill the bins.
    bins = min(np.ptp(span) / (peaks[0]["sigma"] or 1), 4 * analysis.in_spectrum.sum())
    edges = np.histogram_bin_edges(span, int(np.clip(np.nan_to_num(bins), FEWEST_BINS, MOST_BINS)))
    curves = [histogram(events[name], edges, look) for name, look in looks.items()]
    title = f"Bins of {edges[1] - edges[0]:.3g} {unit}" if analysis.in_spectrum.any() else "No pulses in these data"
    panels = []
    for peak in peaks:
        energy, reach = peak["energy"], 4.5 * (peak["sigma"] or 1)
        around = reach * np.linspace(-1, 1, int(np.clip(peak["events"] ** 0.5 * 1.5, 10, 40)))
        values = events if energy else {name: scale[name](analysis.methods[name].noise_amplitude) for name in looks}
        label = f"{quantity} − {energy:g} [{unit}]" if energy else f"Noise {quantity.lower()} [{unit}]"
        panels.append(panel(axis(label), counts, [histogram(values[n] - energy, around, looks[n]) for n in looks]))
    rows = [panels[first : first + PEAKS_PER_ROW] for first in range(0, len(panels), PEAKS_PER_ROW)]
    whole = panel(axis(f"{quantity} [{unit}]"), counts, curves, title)
    return subplots([[whole], *rows], heights=[1.2] + [0.8] * len(rows))


def resolution_against_energy(methods: Mapping[str, Metrics], looks: Looks, unit: str) -> Spec:
    panels = []
    for key, label in (("sigma", f"σ [{unit}]"), ("ratio", "R = σ / σ(raw)")):
        curves = []
        for index, (name, look) in enumerate(looks.items()):
            keys = "energy", key, f"{key}_error"
            energy, values, errors = np.array([[peak[k] for peak in methods[name]["peaks"]] for k in keys], dtype=float)
            shifted = energy + (index - (len(looks) - 1) / 2) * 0.012 * (energy.max() or 1)
            curves.append(trace(shifted, values, look, "joined", errors, names=[f"{e:g} {unit}" for e in energy]))
        panels.append(panel(axis(f"Energy [{unit}]"), axis(label), curves))
    return subplots([panels])


def calibration(made: Calibration, lines: Sequence[Metrics], unit: str) -> Spec:
    amplitudes, energies, x_axis = np.array(made.amplitudes), np.array(made.energies), axis(f"Energy [{unit}]")
    grid, look = np.linspace(0.01, 1.1, 300) * amplitudes.max(), style("lines", "#333333")
    errors = np.array([[line["amplitude_error"], line["residual_error"]] for line in lines], dtype=float)
    gain = [
        trace(made(grid), grid / made(grid), series_look(made.curve, 0)),
        trace(energies, amplitudes / energies, look, "points", errors[:, 0] / energies),
    ]
    misses = [
        trace(energies, np.array(made.residuals), look, "points", errors[:, 1]),
        trace(energies, np.array(made.leave_one_out, dtype=float), series_look("left out", 1), "crosses"),
    ]
    return subplots(
        [
            [
                panel(x_axis, axis(f"Gain [amplitude / {unit}]"), gain),
                panel(x_axis, axis(f"Calibrated − true [{unit}]"), misses),
            ]
        ]
    )


def efficiency(thresholds: Thresholds, looks: Looks, calibrations: Mapping[str, Calibration], unit: str) -> Spec:
    amplitudes = np.linspace(0, 1.5 * max(map(thresholds.threshold, looks)), 250)
    curves = [
        trace(calibrations.get(name, np.asarray)(amplitudes), 100 * thresholds.efficiency(name, amplitudes), look)
        for name, look in looks.items()
    ]
    curves.append(trace(curves[0]["x"][[0, -1]], np.full(2, 100 * EFFICIENCY), GUIDE))
    x_axis = axis(f"{'Energy' if calibrations else 'Amplitude'} [{unit}]")
    return subplots([[panel(x_axis, axis("Injected pulses found [%]"), curves)]])


def against_length(scan: LengthScan, looks: Looks, unit: str) -> Spec:
    """Draw each method's resolution against the filter's length, and its ratio to raw's at the same length."""
    seconds, x_axis = np.array(scan.seconds), axis("Length of the optimal filter [s]", log=True)
    panels = []
    for label, is_ratio in ((f"Resolution [{unit}]", False), ("Resolution / raw", True)):
        curves = []
        for name, look in looks.items():
            replicas = np.array(scan.replicas[name]) / (np.array(scan.replicas["raw"]) if is_ratio else 1)
            errors = np.array([jackknife_error(own) for own in replicas])
            curves.append(trace(seconds, replicas[:, 0], look, "joined", errors))
        panels.append(panel(x_axis, axis(label), curves))
    return subplots([panels])
