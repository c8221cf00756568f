"""The result tables as text, for the terminal and the report."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.nn.diagnostics import CrosstalkMatrix
from torchdenoise.pulses.noise_choice import ORIGINS


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def with_error(value: float | None, error: float | None = None) -> str:
    """Rounded to two digits of the error, which is shown as no less than 0.01%."""
    if value is None:
        return "–"
    if not error or not math.isfinite(error) or error < 1e-9 * abs(value):
        return f"{value:.4g}"
    error = max(error, 1e-4 * abs(value))
    size = math.floor(math.log10(max(abs(value), error)))
    exponent = 0 if -3 < size < 5 else 3 * (size // 3)
    digits = max(0, 1 - math.floor(math.log10(error)) + exponent)
    pair = f"{value / 10**exponent:.{digits}f} ± {error / 10**exponent:.{digits}f}"
    return f"({pair})e{exponent}" if exponent else pair


def all_methods(metrics: Metrics) -> dict[str, Metrics]:
    return metrics["methods"] | ({"floor": metrics["floor"]} if metrics.get("floor") else {})


def _table(title: str, metrics: Metrics, columns: dict[str, tuple[str, float]]) -> Table:
    """``columns`` maps a heading to a key and a factor. A column without values is left out."""
    methods = all_methods(metrics)
    columns = {
        head: column for head, column in columns.items() if any(m.get(column[0]) is not None for m in methods.values())
    }
    rows = [
        [
            name,
            *(
                with_error(m.get(key) and m[key] * factor, m.get(f"{key}_error", 0) * factor)
                for key, factor in columns.values()
            ),
        ]
        for name, m in methods.items()
    ]
    return Table(title, ["Method", *columns], rows)


def headline(metrics: Metrics, unit: str) -> Table:
    kind = "simulated data" if metrics["simulated"] else "data"
    title = f"{metrics['target']}, on {metrics['held_out_seconds']:,.5g} s of held-out {kind}"
    columns = {f"RMS [{unit}]": "rms", "RMS / raw": "rms_ratio", f"Resolution [{unit}]": "resolution"}
    columns |= {"Resolution / raw": "resolution_ratio", "/ floor": "resolution_over_floor"}
    return _table(title, metrics, {head: (key, 1.0) for head, key in columns.items()})


def checks(metrics: Metrics, unit: str) -> Table | None:
    if not (rate := metrics["methods"]["raw"].get("false_rate")):
        return None
    columns = {f"Injected σ [{unit}]": "resolution_injected", "Injected σ / raw": "resolution_injected_ratio"}
    columns |= {"Pulse height / raw": "pulse_gain", "Added triggers": "added_triggers"}
    columns |= {f"Threshold [{unit}]": "threshold", "Threshold / raw": "threshold_ratio"}
    title = f"Checks, and the threshold for 90% efficiency at {rate:.3g} false triggers per second"
    return _table(title, metrics, {head: (key, 1.0) for head, key in columns.items()})


def latencies(metrics: Metrics) -> Table | None:
    keys = {"Resolution / raw": "resolution_ratio", "RMS / raw": "rms_ratio"}
    rows = [
        [
            f"{1e3 * row['latency']:g}",
            row["solver"],
            *(with_error(row.get(k), row.get(f"{k}_error")) for k in keys.values()),
        ]
        for row in metrics.get("latencies", [])
    ]
    return Table("The linear model against latency", ["Latency [ms]", "Solver", *keys], rows) if rows else None


def summary(metrics: Metrics, unit: str) -> list[Table]:
    """What follows the headline, in the terminal and in the report."""
    tables = checks(metrics, unit), calibration_table(metrics, metrics["verdict"]["method"]), latencies(metrics)
    return [table for table in tables if table]


def calibration_table(metrics: Metrics, method: str) -> Table | None:
    figures, unit = metrics["methods"][method], metrics["energy_unit"]
    if "calibration" not in figures:
        return None
    rows = [
        [
            f"{line['energy']:g}",
            with_error(line["amplitude"], line["amplitude_error"]),
            str(line["events"]),
            with_error(line["residual"], line["residual_error"]),
            "–" if line["leave_one_out"] is None else f"{line['leave_one_out']:+.3g}",
            with_error(line["sigma"], line["sigma_error"]),
            *(f"{line[key]:.3g}" for key in ("sigma_uncorrected", "sigma_of_noise")),
        ]
        for line in figures["peaks"][1:]
    ]
    header = ["Line", "Amplitude", "Events", "Residual", "Left out", "σ", "σ uncorrected", "σ of the noise"]
    return Table(f"The calibration of {method}, a {figures['calibration']['curve']}, in {unit}", header, rows)


def energy_resolution(figures: Metrics, unit: str) -> str:
    """One number where the gain is linear. Where it is not, the noise is worth more energy at each line."""
    top = max(figures["peaks"][1:], key=lambda line: line["energy"])
    text = f"{figures['energy_resolution']:.4g} {unit}"
    if abs(top["sigma_of_noise"] / figures["energy_resolution"] - 1) < 0.02:
        return text
    return f"{text} at zero energy and {top['sigma_of_noise']:.4g} {unit} at {top['energy']:g} {unit}"


def details(metrics: Metrics, unit: str) -> list[Table]:
    methods, energy_unit = all_methods(metrics), metrics["energy_unit"]
    gain = methods["raw"].get("energy_resolution", 0) / (methods["raw"]["resolution"] or 1) or 1
    line = f"{metrics['notch_frequency']:.4g} Hz" if metrics.get("notch_frequency") else ""
    columns = {
        f"Baseline σ at zero energy [{energy_unit}]": ("energy_resolution", 1.0),
        f"σ predicted from the spectrum [{unit}]": ("resolution_predicted", 1.0),
        f"Amplitude × σ(time) [{energy_unit or unit}·ms]": ("timing_resolution", 1e3 * gain),
        "Timing / raw": ("timing_resolution_ratio", 1.0),
        f"{line} peak lowered by [dB]": ("line_drop_db", 1.0),
        f"{line} in the average pulse's tail [%]": ("ringing", 100.0),
    }
    tables = [_table("Timing and the strongest line", metrics, columns)]
    peaks = methods["raw"].get("peaks", [])
    header = [
        "Method",
        *(
            f"{p['energy']:g} {energy_unit}" * bool(p["energy"])
            + "Noise" * (not p["energy"])
            + f" ({p['events']} events)"
            for p in peaks
        ),
    ]
    for title, key, error in [
        (f"Measured σ(E) [{energy_unit or unit}]", "sigma", "sigma_error"),
        ("Ratio R(E) to raw", "ratio", "ratio_error"),
        (f"Mean amplitude minus the true one [{unit}]", "bias", "amplitude_error"),
    ]:
        if peaks and key in peaks[0]:
            rows = [[name, *(with_error(p[key], p[error]) for p in m["peaks"])] for name, m in methods.items()]
            tables.append(Table(title, header, rows))
    return tables


def veto(report: Metrics) -> Table:
    title = f"The fit kept {report['kept']} of {report['windows']} windows, {report['loud_kept']} of them loud"
    if pulses := report.get("pulses"):
        title += f", after subtracting {pulses['subtracted']} pulses that decay in {pulses['decay']:.2g} s"
    rows = [
        [
            cut["reason"],
            cut["channel"] or "any",
            str(cut["windows"]),
            ", ".join(f"{a:.6g}–{b:.6g}" for a, b in cut["spans"][:3]),
        ]
        for cut in report["cuts"]
    ]
    return Table(title, ["Cut for", "In", "Windows", "First spans [s]"], rows)


def events_sentence(count: int, metrics: Metrics) -> str:
    cuts = dict(metrics["cuts"])
    dropped, flagged = cuts.pop("polarity"), ", ".join(f"{number} {flag}" for flag, number in cuts.items() if number)
    return (
        f"{count} events{f' ({flagged})' * bool(flagged)} in {metrics['live_time']:,.6g} s of live time"
        f"{f', and {dropped} triggers of the other polarity dropped' * bool(dropped)}. "
        f"The noise is from {ORIGINS[metrics['noise_origin']]}."
        + f" Amplitudes are corrected for: {', '.join(metrics['corrections'])}."
        * bool(metrics["corrections"])
    )


def crosstalk(matrix: CrosstalkMatrix) -> Table | None:
    """The largest of the paths that are corrected."""
    cells = sorted(np.argwhere(matrix.corrected).tolist(), key=lambda cell: -abs(matrix.share[*cell]))
    rows = [
        [matrix.channels[b], matrix.channels[a], with_error(matrix.share[a, b], matrix.error[a, b])]
        for a, b in cells[:40]
    ]
    return (
        Table(f"Crosstalk: {len(rows)} of {len(cells)} corrected paths", ["From", "Into", "Share"], rows)
        if rows
        else None
    )
