"""The reports of ``run`` and ``pulses``: the verdict, then the evidence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.drawing import filter_figures
from torchdenoise.drawing.chart import Chart, Look
from torchdenoise.drawing.events import COMPANION, companion_panel
from torchdenoise.drawing.style import method_looks
from torchdenoise.evaluation.scoring import Result
from torchdenoise.evaluation.solvers import closed_form_of
from torchdenoise.progress import announce
from torchdenoise.pulses.noise_windows import joined
from torchdenoise.report import markup, noise_figures, pulse_figures, tables
from torchdenoise.report.gains import gain_tables
from torchdenoise.spectral.bicoherence import bicoherence_of

if TYPE_CHECKING:
    from torchdenoise.evaluation.comparison import Comparison

SIMULATED = (
    "Simulated data. The paper's data and its simulation's parameters are not public, so its studies are imitated "
    "here. The couplings were chosen so that the raw data are about as far above the floor as in the paper. The "
    "floor is the resolution that the detector's own noise allows, and the test is whether a method reaches it."
)
METHOD = (
    "Filters were fitted, and training was stopped, on the first part of the data alone. Every figure of merit comes "
    "from the rest, which is called held out. All methods are measured on the same windows, with the fitted pulses "
    "subtracted. The RMS is the root of the integral of Welch's spectrum without its two lowest bins. The resolution "
    "is the σ of the amplitude through the exact optimal filter, which has the least variance for its length. That "
    "filter is built anew from each method's own noise, and slid along that noise. For triggered records the "
    "resolution is predicted from the noise's covariance. The paper's filter divides the pulse's spectrum by the "
    "noise's, and is worse beside loud lines. Errors are 1σ. They come from leaving out one block of the data at a "
    "time, and computing each ratio again. They describe this filter on data like these, and leave out how much "
    "another fit would differ."
)
HOW_TO = "Drag to zoom, and double-click to zoom out. Click in the legend to switch a curve on or off."
# With Plotly's 2.3 MB and the pictures, this many numbers keep a page under 10 MB.
PAGE_VALUES = 1_000_000


@dataclass(frozen=True)
class ReportOptions:
    """``zooms`` are bands ``[low, high]`` in Hz, and ``bicoherence`` pairs of such bands."""

    units: Mapping[str, str] = field(default_factory=dict)
    zooms: Sequence[Sequence[float]] = ()
    bicoherence: Sequence[Sequence[Sequence[float]]] = ()

    def unit(self, channel: str) -> str:
        return self.units.get(channel) or "data units"


@dataclass(frozen=True)
class Section:
    """``content`` is a chart or HTML. Where a page cannot hold every point, its charts get room by their ``share``."""

    title: str
    caption: str
    content: Chart | str
    share: float = 1.0


def _recommended(result: Result) -> str:
    return str(result.metrics.get("verdict", {}).get("method", result.streams.reference))


def looks_of(result: Result) -> dict[str, Look]:
    return method_looks(list(result.streams.versions), _recommended(result), result.metrics.get("latency") is None)


def spectra_chart(result: Result, options: ReportOptions) -> Chart:
    assert result.spectra is not None
    chart = noise_figures.spectra(result.spectra, looks_of(result), options.unit(result.target))
    return replace(chart, simulated=result.metrics["simulated"])


def _spectra_picture(result: Result, options: ReportOptions) -> str:
    from torchdenoise.report.pictures import picture, png

    return markup.image("Noise spectra", png(picture(spectra_chart(result, options))))


def filter_sections(comparison: Comparison, result: Result, options: ReportOptions) -> Iterator[Section]:
    models = {name: gather_targets([(model, result.row)]) for name, model in comparison.models.items()}
    unit, looks, chosen = options.unit(result.target), looks_of(result), _recommended(result)
    name = chosen if chosen in models else next(iter(models))
    model, noise = models[name], result.spectra
    assert noise is not None
    caption = f"These are the spectra of the held-out noise, without its pulses, before and after cleaning. {HOW_TO}"
    yield Section("Noise spectra", caption, spectra_chart(result, options), share=8)
    if scan := result.metrics.get("latencies"):
        caption = (
            "The curves show how much noise is left when the filter may look only so far ahead. One is for the "
            "least-squares taps, and one for taps that were trained for the best resolution. The guard's own delay "
            "is not counted."
        )
        yield Section("Noise against latency", caption, noise_figures.against_latency(scan, result.metrics["floor"]))
    if blocks := result.metrics.get("given_over_time"):
        caption = "The given filter is used as it is. The refit was made on the first part of these data."
        yield Section(
            "The given filter over time", caption, noise_figures.given_over_time(blocks, result.metrics["refit"])
        )
    if options.zooms:
        caption = (
            "These narrow bands are drawn at full resolution, with the pulses left in."
            if noise.framing.length < model.framing.length
            else "These narrow bands are drawn at full resolution, without the pulses."
        )
        yield Section(
            "Spectra up close", caption, noise_figures.zooms(result, model.framing, options.zooms, looks, unit)
        )
    caption = (
        f"These show how each sensor couples to the detector, as {name} has fitted it. The strongest sensors start "
        "switched on. The bands are one standard error wide on each side. The phase is bold where |H| is three times "
        "its error, and faint where only the coherence is high."
    )
    yield Section("Transfer functions", caption, filter_figures.transfer(model, 0, unit), share=4)
    caption = (
        "The coherence is the share of the noise power that the sensors are expected to explain on new data. The "
        "condition number is high where the sensors nearly repeat each other."
    )
    yield Section("Coherence", caption, filter_figures.coherence(models, looks), share=3)
    closed = {key: closed_form_of(key) for key, own in models.items() if own.info.get("training", {}).get("history")}
    if twins := {key: twin if twin in models else None for key, twin in closed.items()}:
        caption = (
            "The left panel is below zero where training leaves less noise than the closed form. The right panel "
            "follows each training on the data that it set aside for checking. Its dashed line is the closed form on "
            "the gradient solver's share. That solver's last steps train on its share too. The lower row shows the "
            "transfer function of the strongest sensor. Where sensors repeat each other, methods can share the same "
            "prediction out among them differently."
        )
        chart = noise_figures.solvers(noise, models, twins)
        chart = replace(chart, rows=[*chart.rows, filter_figures.by_solver(models, unit)])
        yield Section("Gradient against analytic", caption, chart, share=2)
    caption = (
        f"The tables show the noise reduction that {name} expects, judged on parts of the training data that were "
        "left out in turn. Little is lost without a sensor that the others can replace."
    )
    yield Section("Which sensor helps in which band", caption, gain_tables(model.expected_gain()))
    for learned in (m for m in models.values() if m.features.branches):
        caption = (
            "Each branch multiplies the two motions in its row. Where they are alike, it is the square of one mode."
            " A branch needs all sensors, so the table above credits its gain to each."
        )
        yield Section("Learned mixing", caption, filter_figures.branches(learned))
    cleaner = chosen if chosen not in ("raw", "notch") else name
    has_pulse = result.analysis is not None and result.analysis.usable.any()
    title = f"{'A pulse' if has_pulse else 'Noise'} before and after"
    yield Section(
        title,
        "This is a stretch of the held-out data, raw and cleaned.",
        noise_figures.trace(result, cleaner, model.framing.length, unit),
    )


def pulse_sections(result: Result, options: ReportOptions) -> Iterator[Section]:
    analysis, unit, looks = result.analysis, options.unit(result.target), looks_of(result)
    if analysis is None:
        return
    energy_unit, figures = result.metrics["energy_unit"] or unit, tables.all_methods(result.metrics)
    if result.scan is not None and len(result.scan.seconds) > 1:
        caption = (
            "The first point is the events' length. A longer filter rejects steady lines without any sensor, so less "
            "is left for cleaning to gain. To measure events with a longer one, set template.length."
        )
        yield Section(
            "Resolution against filter length", caption, pulse_figures.against_length(result.scan, looks, unit)
        )
    if analysis.methods["raw"].average is not None:
        chart = pulse_figures.average_pulses(analysis, looks, "floor" if "floor" in looks else result.streams.reference)
        yield Section(
            "Average pulses",
            "The same events are aligned and averaged after each method. A method that distorts the pulses "
            "stands out here.",
            chart,
        )
    if result.thresholds is not None:
        caption = (
            "The curves show the share of injected pulses that pass the trigger during live time. Each method's "
            f"trigger is set so that noise passes it {result.thresholds.false_rate:.3g} times per second."
        )
        chart = pulse_figures.efficiency(result.thresholds, looks, result.calibrations, energy_unit)
        yield Section("Trigger efficiency", caption, chart)
    if result.calibrations:
        chosen = _recommended(result)
        caption = (
            f"This is the energy scale after {chosen}. Each line is also predicted from the other lines alone, "
            "which shows how far off the curve can be between or beyond them."
        )
        chart = pulse_figures.calibration(result.calibrations[chosen], figures[chosen]["peaks"][1:], energy_unit)
        yield Section("Calibration", caption, chart)
        caption = (
            "Each line's width comes from an unbinned Gaussian fit, and R is that width over the raw one. The errors "
            "of R allow for both being measured on the same events. The points are moved sideways so that they do "
            "not overlap."
        )
        yield Section(
            "Resolution against energy", caption, pulse_figures.resolution_against_energy(figures, looks, energy_unit)
        )
    caption = (
        f"The spectrum holds the {analysis.usable.sum()} usable events, which are whole, fit well and lose little "
        f"precision to pile-up. In all there are {tables.events_sentence(len(analysis.starts), result.metrics)}"
    )
    chart = pulse_figures.amplitude_spectrum(analysis, looks, result.calibrations, figures["raw"]["peaks"], energy_unit)
    yield Section("Amplitude spectrum", caption, chart, share=2)
    for name, points in result.companions.items():
        label = f"{'Energy' if result.calibrations else 'Amplitude'} [{energy_unit}]"
        panel = companion_panel({result.target: points}, label, f"Amplitude in {name} [{options.unit(name)}]")
        yield Section(f"The companion {name}", COMPANION, Chart([[panel]]))
    few = {name: look for name, look in looks.items() if name not in ("notch", "floor")}
    caption = (
        "The faint curves are the noise before the optimal filter, and the bold ones after it. The area under the "
        "square of each bold curve is the variance of the amplitude."
    )
    yield Section("Noise through the optimal filter", caption, noise_figures.optimally_filtered(analysis, few, unit))


def context_sections(comparison: Comparison, result: Result, options: ReportOptions) -> Iterator[Section]:
    framing, source, noise = next(iter(comparison.models.values())).framing, comparison.held_out, result.spectra
    assert noise is not None
    chart = noise_figures.rms_distributions(result, looks_of(result), options.unit(result.target))
    yield Section(
        "RMS of noise windows",
        "Each window of held-out noise gives one entry. A tail to the right means that the noise comes in bursts.",
        chart,
    )
    if source.input_names and framing.starts(source.segments).size:
        chart = noise_figures.sensors(source, framing, [options.units.get(name, "") for name in source.input_names])
        yield Section(
            "The sensors", "Each sensor is shown as a stretch of the held-out data, and as a spectrum.", chart
        )
    if options.bicoherence:
        from torchdenoise.report.pictures import bicoherence_map, marked, png

        raw = (result.streams.versions if result.analysis is None else result.analysis.noise)["raw"]
        spans = joined(noise.starts, noise.framing.length)
        maps = [
            bicoherence_of(
                lambda a, b: torch.from_numpy(np.asarray(raw[a:b]))[None], spans, noise.framing, (f1, f2), (0, 0, 0)
            )
            for f1, f2 in options.bicoherence
        ]
        image = markup.image("Bicoherence", png(marked(bicoherence_map(maps), result.metrics["simulated"])))
        caption = (
            "A high value means that the raw noise at f₁ + f₂ is tied in phase to that at f₁ and f₂, as a nonlinear "
            "coupling makes it. The blue mark is the level that chance passes in one map of twenty."
        )
        yield Section("Bicoherence", caption, image)


def _evidence(sections: Iterable[Section], simulated: bool) -> Iterator[str]:
    drawn = []
    for section in sections:
        drawn.append(section)
        announce("Drawing the report", len(drawn), len(drawn) + 2)
    announce("Drawing the report", 1, 1)
    each = PAGE_VALUES / max(1.0, sum(section.share for section in drawn if isinstance(section.content, Chart)))
    for section in drawn:
        if isinstance(section.content, str):
            yield markup.section(section.title, section.caption, section.content)
        else:
            chart = replace(section.content, simulated=simulated)
            yield markup.chart_section(section.title, section.caption, chart, int(each * section.share))


def _opening(result: Result, verdict: str, summary: Sequence[tables.Table | None]) -> list[str]:
    notes = [SIMULATED] * result.metrics["simulated"] + result.metrics["notes"]
    return [
        markup.paragraph(verdict, "verdict"),
        *(markup.paragraph(note, "note") for note in notes),
        *(markup.table(table, _recommended(result)) for table in summary if table),
    ]


def _closing(result: Result, rest: Sequence[tables.Table], method: str) -> list[str]:
    shown = [markup.table(table, _recommended(result)) for table in rest]
    return [markup.heading("Tables"), *shown, markup.heading("Method"), markup.paragraph(method)]


def _verdict_and_figures(result: Result, options: ReportOptions) -> list[str]:
    metrics, unit = result.metrics, options.unit(result.target)
    return _opening(
        result, metrics["verdict"]["text"], [tables.headline(metrics, unit), *tables.summary(metrics, unit)]
    )


def comparison_summary(comparison: Comparison, options: ReportOptions) -> str:
    """For a notebook. It runs no script, so it shows wherever the notebook is opened."""
    parts = [part for result in comparison.results for part in _verdict_and_figures(result, options)]
    return markup.fragment([*parts, _spectra_picture(comparison.results[0], options)])


def comparison_report(comparison: Comparison, result: Result, options: ReportOptions) -> str:
    metrics = result.metrics
    sections = chain(
        filter_sections(comparison, result, options),
        pulse_sections(result, options),
        context_sections(comparison, result, options),
    )
    setting = (
        f"The sensors are {', '.join(metrics['sensors'])}. The rate is {metrics['fs']:g} Hz and the window is "
        f"{metrics['window']:.4g} s. The filters were fitted on {metrics['training_seconds']:.4g} s of data, and "
        f"measured on {metrics['noise_windows']} windows of held-out noise. "
    )
    rest = [
        *tables.details(metrics, options.unit(result.target)),
        tables.solvers(metrics, comparison.seconds),
        tables.veto(metrics["veto"]),
        tables.candidates(metrics["candidates"]),
    ]
    # A mail preview runs no script.
    fallback = f"<noscript>{_spectra_picture(result, options)}</noscript>"
    parts = [*_verdict_and_figures(result, options), fallback, *_evidence(sections, metrics["simulated"])]
    return markup.document(result.target, parts + _closing(result, rest, setting + METHOD))


def pulse_parts(result: Result, summary: str, options: ReportOptions) -> list[str]:
    """Return the parts of the page that shows what ``pulses`` has learned of one channel."""
    metrics = result.metrics
    method = (
        "The events were found in the cleanest version of the data, and measured with the exact optimal filter. "
        "Errors are 1σ."
    )
    parts = _opening(
        result, summary, [tables.calibration_table(metrics, _recommended(result), options.unit(result.target))]
    )
    parts += [markup.paragraph(HOW_TO), *_evidence(pulse_sections(result, options), metrics["simulated"])]
    return parts + _closing(result, tables.details(metrics, options.unit(result.target)), method)
