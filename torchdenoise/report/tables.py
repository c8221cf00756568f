"""The result tables as text, for the terminal and the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchdenoise.cleaning.diagnostics import CrosstalkMatrix
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.pulses.noise_choice import ORIGINS
from torchdenoise.quantities import Scale, quantity, with_error


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def all_methods(metrics: Metrics) -> dict[str, Metrics]:
    return metrics["methods"] | ({"floor": metrics["floor"]} if metrics.get("floor") else {})


@dataclass(frozen=True)
class Column:
    """A figure of each method, times ``factor``. A ``unit`` is given the prefix that suits the values."""

    name: str
    key: str
    unit: str = ""
    factor: float = 1.0


def _table(title: str, metrics: Metrics, columns: list[Column]) -> Table:
    """A column without values is left out."""
    methods = all_methods(metrics)
    header, cells = ["Method"], [list(methods)]
    for column in columns:
        values = [m.get(column.key) and m[column.key] * column.factor for m in methods.values()]
        errors = [m.get(f"{column.key}_error", 0) * column.factor for m in methods.values()]
        if any(value is not None for value in values):
            scale = Scale.for_values(values, column.unit) if column.unit else None
            header.append(scale.heading(column.name) if scale else column.name)
            cells.append(list(map(scale.cell if scale else with_error, values, errors)))
    return Table(title, header, [list(row) for row in zip(*cells, strict=True)])


def headline(metrics: Metrics, unit: str) -> Table:
    kind = "simulated data" if metrics["simulated"] else "data"
    title = f"{metrics['target']}, on {metrics['held_out_seconds']:,.5g} s of held-out {kind}"
    columns = [Column("RMS", "rms", unit), Column("RMS / raw", "rms_ratio"), Column("Resolution", "resolution", unit)]
    columns += [Column("Resolution / raw", "resolution_ratio"), Column("/ floor", "resolution_over_floor")]
    return _table(title, metrics, columns)


def other_filters(metrics: Metrics, unit: str) -> Table | None:
    """Show the resolution with the paper's filter, and with the least-variance filter at each method's best length."""
    if "long_length" not in metrics["methods"]["raw"]:
        return None
    columns = [
        Column("Paper's filter", "resolution_paper", unit),
        Column("Paper's / raw", "resolution_paper_ratio"),
        Column("Best length [s]", "long_length"),
        Column("At that length", "resolution_long", unit),
        Column("Best / raw's best", "resolution_long_ratio"),
    ]
    return _table("The resolution with the paper's filter, and with a longer exact one", metrics, columns)


def checks(metrics: Metrics, unit: str) -> Table | None:
    if not (rate := metrics["methods"]["raw"].get("false_rate")):
        return None
    columns = [
        Column("Injected σ", "resolution_injected", unit),
        Column("Injected σ / raw", "resolution_injected_ratio"),
        Column("Pulse height / raw", "pulse_gain"),
        Column("Added triggers", "added_triggers"),
        Column("Threshold", "threshold", unit),
        Column("Threshold / raw", "threshold_ratio"),
    ]
    title = f"Checks, and the threshold for 90% efficiency at {rate:.3g} false triggers per second"
    return _table(title, metrics, columns)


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


def given_over_time(metrics: Metrics) -> Table | None:
    if not (blocks := metrics.get("given_over_time")):
        return None
    keys = {"Given / raw": "given_ratio", "Refit / raw": "refit_ratio", "Given / refit": "given_over_refit"}
    rows = [
        [f"{row['start']:.0f} to {row['stop']:.0f}", *(with_error(row[k], row[f"{k}_error"]) for k in keys.values())]
        for row in blocks
    ]
    title = f"The {metrics['verdict']['quantity']} with the given filter and with {metrics['refit']}, over time"
    return Table(title, ["Time [s]", *keys], rows)


def sensor_sets(metrics: Metrics) -> Table | None:
    """Show what the held-out data lose as one sensor after another is unplugged."""
    if not (sets := metrics.get("sensor_sets")):
        return None
    needed = metrics["needed_sensors"]
    spare = [name for name in sets[0]["sensors"] if name not in needed]
    finding = (
        f"{', '.join(spare)} can be unplugged{' together' * (len(spare) > 1)}"
        if spare
        else "No sensor can be unplugged"
    )
    rows = [
        [", ".join(own["sensors"]) or "none", with_error(100 * own["cost"], 100 * own["cost_error"])] for own in sets
    ]
    header = ["Sensors that stay", f"The {metrics['verdict']['quantity']} is worse by [%]"]
    return Table(f"{finding} at a cost of under 1%", header, rows)


def channels(targets: Sequence[Metrics], units: Mapping[str, str]) -> Table:
    """Show one row for each target of a run."""
    rows = []
    for metrics in targets:
        verdict = metrics["verdict"]
        figures, unit = metrics["methods"][verdict["method"]], units.get(metrics["target"]) or "data units"
        resolution = figures["resolution"] and quantity(figures["resolution"], figures["resolution_error"], unit)
        energy = f"{figures['energy_resolution']:.4g} {metrics['energy_unit']}" if "calibration" in figures else "–"
        gain = with_error(verdict["gain_percent"], verdict["gain_percent_error"]) if verdict["method"] != "raw" else "–"
        rms, sensors = with_error(figures["rms_ratio"], figures["rms_ratio_error"]), metrics.get("needed_sensors")
        needed = "–" if sensors is None else ", ".join(sensors) or "none"
        rows.append([metrics["target"], verdict["method"], gain, resolution or "–", energy, rms, needed])
    header = ["Channel", "Method", "Gain [%]", "Resolution", "In energy", "RMS / raw", "Sensors needed"]
    return Table(f"All {len(rows)} channels, on held-out{' simulated' * targets[0]['simulated']} data", header, rows)


def solvers(metrics: Metrics, seconds: Mapping[str, float], unit: str) -> Table:
    """Show each fitted method by the same held-out loss, and say how its weights were arrived at."""
    rows = []
    for name, own in metrics["solvers"].items():
        figures, distance = metrics["methods"][name], own["distance_from_closed_form"]
        resolution = figures["resolution"] and quantity(figures["resolution"], figures["resolution_error"], unit)
        ratio = with_error(figures.get("resolution_ratio"), figures.get("resolution_ratio_error"))
        apart = "–" if distance is None else f"{100 * distance:.1f}"
        rows.append(
            [name, f"{own['loss']:.4f}", resolution or "–", ratio, f"{seconds[name]:.1f}", apart, own["finish"]]
        )
    header = ["Method", "Loss", "Resolution", "/ raw", "Time [s]", "Off the closed form [%]", "Result"]
    return Table("The solvers on held-out data. The loss is 0 for raw, and lower is better", header, rows)


def calibration_table(metrics: Metrics, method: str, amplitude_unit: str) -> Table | None:
    figures, unit = metrics["methods"][method], metrics["energy_unit"]
    if "calibration" not in figures:
        return None
    lines = figures["peaks"][1:]
    # The user's own unit is kept for as long as it reads well.
    widths = [line["sigma"] for line in lines]
    scale = Scale.for_values(widths, unit) if max(widths) < 0.01 else Scale(1.0, unit, False)
    rows = [
        [
            f"{line['energy']:g}",
            with_error(line["amplitude"], line["amplitude_error"]),
            str(line["events"]),
            with_error(scale.factor * line["residual"], scale.factor * line["residual_error"]),
            "–" if line["leave_one_out"] is None else f"{scale.factor * line['leave_one_out']:+.3g}",
            with_error(scale.factor * line["sigma"], scale.factor * line["sigma_error"]),
            *(f"{scale.factor * line[key]:.3g}" for key in ("sigma_uncorrected", "sigma_of_noise")),
        ]
        for line in lines
    ]
    header = [
        "Line",
        f"Amplitude [{amplitude_unit}]",
        "Events",
        "Residual",
        "Left out",
        "σ",
        "σ uncorrected",
        "σ of the noise",
    ]
    title = f"The calibration of {method}, a {figures['calibration']['curve']}, in {unit}"
    return Table(title + f", with errors and widths in {scale.unit}" * (scale.unit != unit), header, rows)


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
    columns = [
        Column(f"Baseline σ at zero energy [{energy_unit}]", "energy_resolution"),
        Column("σ predicted from the covariance", "resolution_predicted", unit),
        Column("Amplitude × σ(time)", "timing_resolution", f"{energy_unit or unit}·ms", 1e3 * gain),
        Column("Timing / raw", "timing_resolution_ratio"),
        Column(f"{line} peak lowered by [dB]", "line_drop_db"),
        Column(f"{line} in the average pulse's tail [%]", "ringing", factor=100.0),
    ]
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
    for title, key, error, own in [
        ("Measured σ(E)", "sigma", "sigma_error", energy_unit or unit),
        ("Ratio R(E) to raw", "ratio", "ratio_error", ""),
        ("Mean amplitude minus the true one", "bias", "amplitude_error", unit),
    ]:
        if peaks and key in peaks[0]:
            sizes = (max(abs(p[key] or 0), p[error] or 0) for m in methods.values() for p in m["peaks"])
            scale = Scale.for_values(sizes, own) if own else None
            cell = scale.cell if scale else with_error
            rows = [[name, *(cell(p[key], p[error]) for p in m["peaks"])] for name, m in methods.items()]
            tables.append(Table(scale.heading(title) if scale else title, header, rows))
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


def candidates(by_method: dict[str, Metrics]) -> Table:
    """Show what each method's fit chose among, on samples that it held out of its own training data."""
    names = dict.fromkeys(name for own in by_method.values() for name in own["scores"])

    def cell(own: Metrics, name: str) -> str:
        score = own["scores"].get(name)
        return ("" if score is None else f"{score:.3f}") + (" (taken)" if name == own["taken"] else "")

    rows = [[name, *(cell(own, name) for own in by_method.values())] for name in names]
    return Table("The candidates of each fit, by their held-out noise over raw's", ["Candidate", *by_method], rows)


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
