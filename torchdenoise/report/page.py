"""The reports of ``run`` and ``pulses``: the verdict and the spectra first, and the evidence for them folded below."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.drawing import filter_figures
from torchdenoise.drawing.events import COMPANION, companion_panel
from torchdenoise.drawing.figures import subplots
from torchdenoise.drawing.style import Looks, method_looks
from torchdenoise.drawing.traces import Spec
from torchdenoise.evaluation.scoring import Result
from torchdenoise.evaluation.solvers import closed_form_of
from torchdenoise.pulses.noise_windows import joined
from torchdenoise.report import noise_figures, pulse_figures, tables
from torchdenoise.report.gains import gain_tables
from torchdenoise.report.markup import Highlighted, Picture, Plot, Section, Text, document, fragment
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


@dataclass(frozen=True)
class ReportOptions:
    """``zooms`` are bands ``[low, high]`` in Hz, and ``bicoherence`` pairs of such bands."""

    units: Mapping[str, str] = field(default_factory=dict)
    zooms: Sequence[Sequence[float]] = ()
    bicoherence: Sequence[Sequence[Sequence[float]]] = ()

    def unit(self, channel: str) -> str:
        return self.units.get(channel) or "data units"


@dataclass(frozen=True)
class _Shown:
    """One target's result, with what all sections need of it."""

    result: Result
    options: ReportOptions

    @property
    def unit(self) -> str:
        return self.options.unit(self.result.target)

    @property
    def energy_unit(self) -> str:
        return str(self.result.metrics["energy_unit"] or self.unit)

    @property
    def chosen(self) -> str:
        return str(self.result.metrics.get("verdict", {}).get("method", self.result.streams.reference))

    @cached_property
    def looks(self) -> Looks:
        return method_looks(list(self.result.streams.versions), self.chosen, self.result.metrics.get("latency") is None)

    def highlighted(self, *shown: tables.Table | None) -> list[Highlighted]:
        return [Highlighted(table, self.chosen) for table in shown if table]

    def opening(self, verdict: str) -> Section:
        metrics = self.result.metrics
        notes = [Text(note, "note") for note in metrics["notes"]]
        return Section("", [Text(verdict + " (Simulated.)" * metrics["simulated"], "verdict"), *notes])


def spectra_chart(result: Result, options: ReportOptions) -> Spec:
    assert result.spectra is not None
    return noise_figures.spectra(result.spectra, _Shown(result, options).looks, options.unit(result.target))


def _spectra_picture(result: Result, options: ReportOptions, stand_in: bool) -> Picture:
    from torchdenoise.report.pictures import picture, png

    drawn = picture(spectra_chart(result, options), result.metrics["simulated"])
    return Picture(png(drawn), "The spectra of the held-out noise", stand_in)


def _spectrum_sections(shown: _Shown) -> Iterator[Section]:
    result, analysis, unit = shown.result, shown.result.analysis, shown.energy_unit
    if analysis is None:
        return
    quantity, peaks = "Energy" if result.calibrations else "Amplitude", result.metrics["methods"]["raw"]["peaks"]
    caption = (
        f"The spectrum holds the {analysis.usable.sum()} usable events, which are whole, fit well and lose little "
        f"precision to pile-up. In all there are {tables.events_sentence(len(analysis.starts), result.metrics)}"
    )
    chart = pulse_figures.amplitude_spectrum(analysis, shown.looks, result.calibrations, peaks, unit)
    yield Section(f"{quantity} spectrum", [Plot(chart, caption, share=2)])
    for name, points in result.companions.items():
        labels = f"{quantity} [{unit}]", f"Amplitude in {name} [{shown.options.unit(name)}]"
        chart = subplots([[companion_panel({result.target: points}, *labels)]])
        yield Section(f"The companion {name}", [Plot(chart, COMPANION)])


def _calibration_section(shown: _Shown) -> Section:
    result, unit = shown.result, shown.energy_unit
    if not result.calibrations:
        return Section("Calibration", [])
    figures = tables.all_methods(result.metrics)
    curve = pulse_figures.calibration(result.calibrations[shown.chosen], figures[shown.chosen]["peaks"][1:], unit)
    about_curve = (
        f"This is the energy scale after {shown.chosen}. Each line is also predicted from the other lines alone, "
        "which shows how far off the curve can be between or beyond them."
    )
    about_widths = (
        "Each line's width comes from an unbinned Gaussian fit, and R is that width over the raw one. The errors of R "
        "allow for both being measured on the same events. The points are moved sideways so that they do not overlap."
    )
    widths = Plot(pulse_figures.resolution_against_energy(figures, shown.looks, unit), about_widths)
    lines = tables.calibration_table(result.metrics, shown.chosen, shown.unit)
    return Section("Calibration", [lines, Plot(curve, about_curve), widths])


def _optimal_filter_sections(shown: _Shown) -> Iterator[Section]:
    result, analysis, looks = shown.result, shown.result.analysis, shown.looks
    if analysis is None:
        return
    against_length = None
    if result.scan is not None and len(result.scan.seconds) > 1:
        caption = (
            "The first point is the events' length. A longer filter rejects steady lines without any sensor, so less "
            "is left for cleaning to gain. To measure events with a longer one, set template.length."
        )
        against_length = Plot(pulse_figures.against_length(result.scan, looks, shown.unit), caption)
    parts = [*shown.highlighted(tables.other_filters(result.metrics, shown.unit)), against_length]
    yield Section("The paper's filter, and longer ones", parts, is_folded=True)
    few = {name: look for name, look in looks.items() if name not in ("notch", "floor")}
    caption = (
        "The faint curves are the noise before the optimal filter, and the bold ones after it. The area under the "
        "square of each bold curve is the variance of the amplitude."
    )
    plot = Plot(noise_figures.optimally_filtered(analysis, few, shown.unit), caption)
    yield Section("Noise through the optimal filter", [plot], is_folded=True)
    if analysis.methods["raw"].average is not None:
        chart = pulse_figures.average_pulses(analysis, looks, "floor" if "floor" in looks else result.streams.reference)
        caption = "The same events are averaged after each method. One that distorts the pulses stands out here."
        yield Section("Average pulses", [Plot(chart, caption)], is_folded=True)


def _checks_section(shown: _Shown) -> Section:
    result, efficiency = shown.result, None
    if result.thresholds is not None:
        caption = (
            "The curves show the share of injected pulses that pass the trigger during live time. Each method's "
            f"trigger is set so that noise passes it {result.thresholds.false_rate:.3g} times per second."
        )
        chart = pulse_figures.efficiency(result.thresholds, shown.looks, result.calibrations, shown.energy_unit)
        efficiency = Plot(chart, caption)
    parts = [*shown.highlighted(tables.checks(result.metrics, shown.unit)), efficiency]
    return Section("Checks and trigger efficiency", parts, is_folded=True)


class _Report:
    """The sections that need the fitted models."""

    def __init__(self, comparison: Comparison, shown: _Shown) -> None:
        self.comparison, self.shown, self.result = comparison, shown, shown.result
        self.models = {name: gather_targets([(model, self.result.row)]) for name, model in comparison.models.items()}
        self.name = shown.chosen if shown.chosen in self.models else next(iter(self.models))
        self.model = self.models[self.name]

    def noise_spectra(self) -> Section:
        result, options = self.result, self.shown.options
        caption = f"These are the spectra of the held-out noise, without its pulses. {HOW_TO}"
        plot = Plot(spectra_chart(result, options), caption, share=8)
        return Section("Noise spectra", [_spectra_picture(result, options, stand_in=True), plot])

    def solvers(self) -> Section:
        models, noise = self.models, self.result.spectra
        assert noise is not None
        trained = [name for name, model in models.items() if model.info.get("training", {}).get("history")]
        table = self.shown.highlighted(tables.solvers(self.result.metrics, self.comparison.seconds, self.shown.unit))
        if not trained:
            return Section("The solvers", table, is_folded=True)
        twins = {name: closed_form_of(name) if closed_form_of(name) in models else None for name in trained}
        caption = (
            "The upper row overlays each method's transfer function of the strongest sensor. Where sensors repeat "
            "each other, methods can share the same prediction out among them differently. The lower left panel is "
            "below zero where training leaves less noise than the closed form. The lower right one follows each "
            "training on the data that it set aside, with the closed form as a dashed line. The gradient solver's "
            "last steps train on those data too."
        )
        rows = [filter_figures.by_solver(models, self.shown.unit), noise_figures.solvers(noise, models, twins)]
        return Section("Closed form against training", [*table, Plot(subplots(rows), caption, share=2)])

    def asked_for(self) -> Iterator[Section]:
        """Yield the sections that a setting has asked for."""
        metrics, shown, noise = self.result.metrics, self.shown, self.result.spectra
        assert noise is not None
        if scan := metrics.get("latencies"):
            caption = (
                "The curves show how much noise is left when the filter may look only so far ahead. One is for the "
                "least-squares taps, and one for taps that were trained for the best resolution. The guard's own "
                "delay is not counted."
            )
            plot = Plot(noise_figures.against_latency(scan, metrics["floor"]), caption)
            yield Section("Noise against latency", [plot, tables.latencies(metrics)])
        if blocks := metrics.get("given_over_time"):
            caption = "The given filter is used as it is. The refit was made on the first part of these data."
            plot = Plot(noise_figures.given_over_time(blocks, metrics["refit"]), caption)
            yield Section("The given filter over time", [plot, tables.given_over_time(metrics)])
        if shown.options.zooms:
            pulses = "with the pulses left in" if noise.framing.length < self.model.framing.length else "without pulses"
            chart = noise_figures.zooms(self.result, self.model.framing, shown.options.zooms, shown.looks, shown.unit)
            yield Section("Spectra up close", [Plot(chart, f"These bands are drawn at full resolution, {pulses}.")])
        if shown.options.bicoherence:
            yield Section("Bicoherence", [self._bicoherence()])

    def _bicoherence(self) -> Picture:
        from torchdenoise.report.pictures import bicoherence_map, marked, png

        result, noise = self.result, self.result.spectra
        assert noise is not None
        raw = (result.streams.versions if result.analysis is None else result.analysis.noise)["raw"]

        def read(start: int, stop: int) -> torch.Tensor:
            return torch.from_numpy(np.asarray(raw[start:stop]))[None]

        spans = joined(noise.starts, noise.framing.length)
        pairs = self.shown.options.bicoherence
        maps = [bicoherence_of(read, spans, noise.framing, (f1, f2), (0, 0, 0)) for f1, f2 in pairs]
        caption = (
            "A high value means that the raw noise at f₁ + f₂ is tied in phase to that at f₁ and f₂, as a nonlinear "
            "coupling makes it. The blue mark is the level that chance passes in one map of twenty."
        )
        return Picture(png(marked(bicoherence_map(maps), result.metrics["simulated"])), caption)

    def filters(self) -> Iterator[Section]:
        shown = self.shown
        expected = Text(
            f"These tables show the noise reduction that {self.name} expects, judged on parts of the training data "
            "that were left out in turn. Little is lost without a sensor that the others can replace."
        )
        sets, gains = tables.sensor_sets(self.result.metrics), gain_tables(self.model.expected_gain())
        yield Section("Which sensors help", [sets, expected, *gains], is_folded=True)
        caption = (
            f"These show how each sensor couples to the detector, as {self.name} has fitted it. The strongest sensors "
            "start switched on. The bands are one standard error wide on each side. The phase is bold where |H| is "
            "three times its error, and faint where only the coherence is high."
        )
        plot = Plot(filter_figures.transfer(self.model, 0, shown.unit), caption, share=4)
        yield Section("Transfer functions", [plot], is_folded=True)
        caption = (
            "The coherence is the share of the noise power that the sensors are expected to explain on new data. The "
            "condition number is high where the sensors nearly repeat each other."
        )
        plot = Plot(filter_figures.coherence(self.models, shown.looks), caption, share=3)
        yield Section("Coherence", [plot], is_folded=True)
        caption = (
            "Each branch multiplies the two motions in its row. Where they are alike, it is the square of one mode. "
            "A branch needs all sensors, so the tables of their gains credit it to each."
        )
        mixing = [Plot(filter_figures.branches(own), caption) for own in self.models.values() if own.features.branches]
        yield Section("Learned mixing", mixing, is_folded=True)

    def data(self) -> Iterator[Section]:
        shown, source, framing = self.shown, self.comparison.held_out, self.model.framing
        cleaner = self.name if shown.chosen in ("raw", "notch") else shown.chosen
        chart = noise_figures.before_and_after(self.result, cleaner, framing.length, shown.unit)
        stretch = Plot(chart, "This is a stretch of the held-out data, raw and cleaned.")
        caption = "Each window of held-out noise gives one entry. A tail to the right means that it comes in bursts."
        windows = Plot(noise_figures.rms_distributions(self.result, shown.looks, shown.unit), caption)
        yield Section("The data before and after", [stretch, windows], is_folded=True)
        if source.input_names and framing.starts(source.segments).size:
            units = [shown.options.units.get(name, "") for name in source.input_names]
            caption = "Each sensor is shown as a stretch of the held-out data, and as a spectrum."
            yield Section("The sensors", [Plot(noise_figures.sensors(source, framing, units), caption)], is_folded=True)

    def method(self) -> Section:
        metrics = self.result.metrics
        setting = (
            f"The sensors are {', '.join(metrics['sensors'])}. The rate is {metrics['fs']:g} Hz and the window is "
            f"{metrics['window']:.4g} s. The filters were fitted on {metrics['training_seconds']:.4g} s of data, and "
            f"measured on {metrics['noise_windows']} windows of held-out noise."
        )
        texts = [Text(words) for words in (setting, METHOD, SIMULATED * metrics["simulated"]) if words]
        veto, candidates = tables.veto(metrics["veto"]), tables.candidates(metrics["candidates"])
        return Section("Method", [*texts, veto, candidates], is_folded=True)


def _details_section(shown: _Shown) -> Section:
    details = shown.highlighted(*tables.details(shown.result.metrics, shown.unit))
    return Section("Timing, mains and line widths", details, is_folded=True)


def comparison_summary(comparison: Comparison, options: ReportOptions) -> str:
    """Return HTML for a notebook. It runs no script, so it shows wherever the notebook is opened."""
    sections = []
    for shown in (_Shown(result, options) for result in comparison.results):
        sections.append(shown.opening(shown.result.metrics["verdict"]["text"]))
        sections.append(Section("", shown.highlighted(tables.headline(shown.result.metrics, shown.unit))))
    return fragment([*sections, Section("", [_spectra_picture(comparison.results[0], options, stand_in=False)])])


def comparison_report(comparison: Comparison, result: Result, options: ReportOptions) -> str:
    shown = _Shown(result, options)
    report = _Report(comparison, shown)
    sections = [
        shown.opening(result.metrics["verdict"]["text"]),
        report.noise_spectra(),
        *_spectrum_sections(shown),
        report.solvers(),
        *report.asked_for(),
        _calibration_section(shown),
        Section(
            "All methods and the notch", shown.highlighted(tables.headline(result.metrics, shown.unit)), is_folded=True
        ),
        *_optimal_filter_sections(shown),
        _checks_section(shown),
        _details_section(shown),
        *report.filters(),
        *report.data(),
        report.method(),
    ]
    sections.sort(key=lambda section: section.is_folded)
    return document(result.target, sections, result.metrics["simulated"])


def pulse_sections(result: Result, summary: str, options: ReportOptions) -> list[Section]:
    """Return the sections that show what ``pulses`` has learned of one channel."""
    shown = _Shown(result, options)
    method = (
        "The events were found in the cleanest version of the data, and measured with the exact optimal filter. "
        f"Errors are 1σ. {HOW_TO}"
    )
    return [
        shown.opening(summary),
        *_spectrum_sections(shown),
        _calibration_section(shown),
        *_optimal_filter_sections(shown),
        _details_section(shown),
        Section("Method", [Text(method)], is_folded=True),
    ]
