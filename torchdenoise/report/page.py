"""One self-contained HTML page: the verdict, then the evidence."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
import torch
from matplotlib.figure import Figure

from torchdenoise.evaluation.comparison import Comparison
from torchdenoise.evaluation.scoring import Result
from torchdenoise.nn.targets import gather_targets
from torchdenoise.progress import announce
from torchdenoise.pulses.noise import joined
from torchdenoise.report import filter_figures, noise_figures, pulse_figures, tables
from torchdenoise.spectral.bicoherence import bicoherence_of
from torchdenoise.version import __version__

SIMULATED = (
    "Simulated data. The paper's data and its simulation's parameters are not public, so in the stand-ins for its "
    "studies the couplings were chosen to put raw resolution over the floor near the paper's. "
    "The test is whether a method reaches the known floor."
)
METHOD = (
    "Filters were fitted, and training was stopped, on the first part of the data alone. Every figure of merit comes "
    "from the rest, from the same windows for all methods, with the fitted pulses subtracted. "
    "RMS is the integral of Welch's spectrum without "
    "its two lowest bins. Resolution is the σ of a unit-gain optimal filter, built anew from each method's own noise "
    "and measured by sliding it along that noise; for pre-cut events it is predicted from the spectrum. "
    "Errors are 1σ: a jackknife over contiguous blocks, applied to the ratios themselves. They describe this filter "
    "on data like these, not the scatter between fits. The verdict's also holds the change of the gain when the "
    "optimal filters are built from Hann windows."
)
STYLE = """
body{font:15px/1.5 system-ui,sans-serif;max-width:1020px;margin:2em auto;padding:0 1em;color:#222}
.verdict{font-size:1.35em;font-weight:600;border-left:6px solid #0072B2;background:#eef5fa;padding:.7em 1em}
.note{border-left:6px solid #E69F00;background:#fdf6e7;padding:.4em 1em}
table{border-collapse:collapse;margin:1.2em 0;font-variant-numeric:tabular-nums}
caption{text-align:left;font-weight:600;white-space:nowrap}
td{white-space:nowrap}
td,th{padding:.2em .5em;font-size:.93em;text-align:right;border-bottom:1px solid #ddd}
td:first-child,th:first-child{text-align:left}
.chosen{background:#eef5fa;font-weight:600}figure{margin:1em 0}img{max-width:100%}figcaption,footer{color:#555}
"""


@dataclass(frozen=True)
class ReportOptions:
    """``zooms`` are bands ``[low, high]`` in Hz, and ``bicoherence`` pairs of such bands."""

    units: Mapping[str, str] = field(default_factory=dict)
    zooms: Sequence[Sequence[float]] = ()
    bicoherence: Sequence[Sequence[Sequence[float]]] = ()

    def unit(self, channel: str) -> str:
        return self.units.get(channel) or "data units"


Section = tuple[str, str, Figure]


def shown_methods(result: Result) -> list[str]:
    """A trained twin of a closed form would only hide it in a plot. With a latency they are no twins."""
    names = list(result.streams.versions)
    if result.metrics.get("latency") is not None:
        return names
    return [name for name in names if name.replace("gradient", "analytic") not in set(names) - {name}]


def _calibrated_method(result: Result) -> str:
    return str(result.metrics.get("verdict", {}).get("method", result.streams.reference))


def filter_sections(comparison: Comparison, result: Result, options: ReportOptions) -> Iterator[Section]:
    models = {name: gather_targets([(model, result.row)]) for name, model in comparison.models.items()}
    unit, methods = options.unit(result.target), shown_methods(result)
    chosen = result.metrics["verdict"]["method"]
    name = chosen if chosen in models else next(iter(models))
    model, noise = models[name], result.spectra
    assert noise is not None
    yield (
        "Noise spectra",
        "Held-out windows without their pulses, before and after.",
        noise_figures.spectra(noise, methods, unit),
    )
    if scan := result.metrics.get("latencies"):
        caption = (
            "Least squares, and the taps trained on the optimal-filter loss. The guard's own delay is not counted."
        )
        yield "Noise against latency", caption, noise_figures.against_latency(scan, result.metrics["floor"])
    if options.zooms:
        caption = "With the pulses left in." if noise.framing.length < model.framing.length else "Without the pulses."
        yield (
            "Spectra up close",
            caption,
            noise_figures.zooms(result, model.framing, options.zooms, methods, unit),
        )
    yield (
        "Transfer functions",
        f"Of {name}. Phase is bold where |H| is three times its error, and faint where only the coherence is high.",
        filter_figures.transfer(model, 0, unit),
    )
    yield (
        "Coherence",
        "The share of the noise that the sensors are expected to explain on new data, and how nearly they repeat "
        "each other.",
        filter_figures.coherence({key: models[key] for key in methods if key in models}, 0),
    )
    yield (
        "Which sensor helps in which band",
        f"Expected of {name}, from folds held out within the training data. "
        "A sensor that others can replace loses little.",
        filter_figures.sensor_gains(model, 0),
    )
    for learned in (m for m in models.values() if m.features.branches):
        caption = (
            "Each branch multiplies the two motions in its row. Where they are alike, it is the square of one mode."
            " A branch needs all sensors, so the table above credits its gain to each."
        )
        yield "Learned mixing", caption, filter_figures.branches(learned)
    cleaner = chosen if chosen not in ("raw", "notch") else name
    has_pulse = result.analysis is not None and result.analysis.usable.any()
    yield (
        f"{'A pulse' if has_pulse else 'Noise'} before and after",
        "Held-out data.",
        noise_figures.trace(result, cleaner, model.framing.length, unit),
    )


def pulse_sections(result: Result, options: ReportOptions) -> Iterator[Section]:
    analysis, unit, methods = result.analysis, options.unit(result.target), shown_methods(result)
    if analysis is None:
        return
    energy_unit, figures = result.metrics["energy_unit"] or unit, tables.all_methods(result.metrics)
    if analysis.methods["raw"].average is not None:
        reference = "floor" if "floor" in methods else result.streams.reference
        yield (
            "Average pulses",
            "The same aligned events in each method's stream.",
            pulse_figures.average_pulses(analysis, methods, reference),
        )
    if result.thresholds is not None:
        yield (
            "Trigger efficiency",
            f"In live time, with every trigger set to {result.thresholds.false_rate:.3g} false triggers per second.",
            pulse_figures.efficiency(result.thresholds, methods, result.calibrations, energy_unit),
        )
    if result.calibrations:
        chosen = _calibrated_method(result)
        yield (
            "Calibration",
            f"Of {chosen}. A line that is left out shows how far off the curve can be between or beyond the others.",
            pulse_figures.calibration(result.calibrations[chosen], figures[chosen]["peaks"][1:], energy_unit),
        )
        caption = "Unbinned Gaussian fits. Points are set apart sideways. The errors of R allow for the shared events."
        yield (
            "Resolution against energy",
            caption,
            pulse_figures.resolution_against_energy({m: figures[m] for m in methods}, energy_unit),
        )
    spectrum = pulse_figures.amplitude_spectrum(
        analysis, methods, result.calibrations, figures["raw"]["peaks"], energy_unit
    )
    yield (
        "Amplitude spectrum",
        f"{analysis.usable.sum()} events that are whole, fit well and stand clear of their neighbours, "
        f"of {tables.events_sentence(len(analysis.starts), result.metrics)}",
        spectrum,
    )
    few = [name for name in methods if name not in ("notch", "floor")]
    yield (
        "Noise through the optimal filter",
        "The area under each lower curve is the variance of the amplitude.",
        noise_figures.optimally_filtered(analysis, few, unit),
    )


def context_sections(comparison: Comparison, result: Result, options: ReportOptions) -> Iterator[Section]:
    framing, source, noise = (
        next(iter(comparison.models.values())).framing,
        comparison.held_out,
        result.spectra,
    )
    assert noise is not None
    yield (
        "RMS of noise windows",
        "One entry per window.",
        noise_figures.rms_distributions(result, shown_methods(result), options.unit(result.target)),
    )
    if source.input_names and framing.starts(source.segments).size:
        units = [options.units.get(name, "") for name in source.input_names]
        yield (
            "The sensors",
            "A stretch of held-out data, and the spectrum.",
            noise_figures.sensors(source, framing, units),
        )
    if options.bicoherence:
        raw, spans = (
            (result.streams.versions if result.analysis is None else result.analysis.noise)["raw"],
            joined(noise.starts, noise.framing.length),
        )
        maps = [
            bicoherence_of(
                lambda a, b: torch.from_numpy(np.asarray(raw[a:b]))[None],
                spans,
                noise.framing,
                (f1, f2),
                (0, 0, 0),
            )
            for f1, f2 in options.bicoherence
        ]
        caption = "Of the raw noise. The blue mark is the level that chance passes in one map of twenty."
        yield "Bicoherence", caption, filter_figures.bicoherence_map(maps)


def _table(table: tables.Table, chosen: str | None = None) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in table.header) if table.rows else ""
    rows = "".join(
        f"<tr{' class=chosen' * (row[0] == chosen)}>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>"
        for row in table.rows
    )
    return f"<table><caption>{escape(table.title)}</caption><tr>{head}</tr>{rows}</table>"


def _figure(title: str, caption: str, figure: Figure, simulated: bool) -> str:
    if simulated:
        figure.text(0.995, 0.005, "simulated", ha="right", va="bottom", color="#999999", fontsize=9)
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive")
        figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = escape(caption + " Simulated stand-in, with couplings of our choosing." * simulated)
    picture = f'<img alt="{escape(title)}" src="{source}">'
    return f"<h2>{escape(title)}</h2><figure>{picture}<figcaption>{caption}</figcaption></figure>"


def page(
    result: Result,
    verdict: str,
    summary: Sequence[tables.Table | None],
    sections: Iterator[Section],
    rest: Sequence[tables.Table],
    method: str,
) -> str:
    metrics = result.metrics
    chosen = metrics.get("verdict", {}).get("method")
    notes = [SIMULATED] * metrics["simulated"] + metrics["notes"]
    parts = [
        f'<p class="verdict">{escape(verdict)}</p>',
        *(f'<p class="note">{escape(note)}</p>' for note in notes),
    ]
    parts += [_table(table, chosen) for table in summary if table]
    for count, section in enumerate(sections):
        announce("Drawing the report", count, count + 2)
        parts.append(_figure(*section, metrics["simulated"]))
    announce("Drawing the report", 1, 1)
    parts += [
        "<h2>Tables</h2>",
        *(_table(table, chosen) for table in rest),
        f"<h2>Method</h2><p>{escape(method)}</p>",
    ]
    title = escape(f"torchdenoise: {result.target}")
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{STYLE}</style><body><h1>{title}</h1>\n" + "\n".join(parts) + "\n"
        f"<footer>torchdenoise {__version__}</footer></body></html>"
    )


def comparison_report(comparison: Comparison, result: Result, options: ReportOptions) -> str:
    metrics, unit = result.metrics, options.unit(result.target)

    def sections() -> Iterator[Section]:
        yield from filter_sections(comparison, result, options)
        yield from pulse_sections(result, options)
        yield from context_sections(comparison, result, options)

    setting = (
        f"Sensors: {', '.join(metrics['sensors'])}. Rate {metrics['fs']:g} Hz, window {metrics['window']:.4g} s, "
        f"{metrics['training_seconds']:.4g} s of training data, {metrics['noise_windows']} held-out noise windows. "
    )
    rest = [*tables.details(metrics, unit), tables.veto(metrics["veto"])]
    return page(
        result,
        metrics["verdict"]["text"],
        [tables.headline(metrics, unit), *tables.summary(metrics, unit)],
        sections(),
        rest,
        setting + METHOD,
    )


def pulse_report(result: Result, summary: str, options: ReportOptions) -> str:
    method = "Events were triggered on the cleanest stream and fitted with a unit-gain optimal filter. Errors are 1σ."
    return page(
        result,
        summary,
        [tables.calibration_table(result.metrics, _calibrated_method(result))],
        pulse_sections(result, options),
        tables.details(result.metrics, options.unit(result.target)),
        method,
    )
