"""Fit on the first part of the data, and measure every method on the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdenoise.api import fit_options, fit_with
from torchdenoise.errors import InputError, one_of, positive
from torchdenoise.estimation.options import FitOptions
from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.metrics import (
    EnergyScale,
    Metrics,
    NoiseSpectra,
    noise_spectra,
    peak_table,
    predicted_replicas,
    resolution_replicas,
    ringing,
    verdict,
    with_ratio,
)
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.progress import tracked
from torchdenoise.pulses.analysis import Analysis, PulseOptions, Streams, analyze, first_template
from torchdenoise.pulses.calibration import Calibration
from torchdenoise.pulses.discovery import SEARCHED_SAMPLES
from torchdenoise.sources import Source, array_source, sample_count, split, to_tensor

METHODS = (
    "linear-analytic",
    "linear-gradient",
    "quadratic-analytic",
    "quadratic-gradient",
    "mixing-gradient",
)
FLOOR = "floor"


@dataclass(frozen=True)
class Study:
    """What to compare, and how.

    Attributes:
        holdout: The share of the data, at its end, that no fit sees.
        memory: Also run the first method as a stream that adapts over this many seconds.
        notch_frequency: The default is the mains line, or failing that the strongest one.
        floor: The target as perfect cleaning would leave it, in a simulation.
        noise: A separate pulse-free recording, for the optimal filters.
        log_dir, checkpoint_dir: Folders that get one subfolder per trained method.
    """

    methods: Sequence[str] = METHODS[:4]
    holdout: float = 0.5
    guard: bool = True
    memory: float | None = None
    notch_frequency: float | None = None
    notch_quality: float = 30.0
    pulses: PulseOptions = field(default_factory=PulseOptions)
    scale: EnergyScale = field(default_factory=EnergyScale)
    floor: Any = None
    noise: Source | None = None
    log_dir: Path | None = None
    checkpoint_dir: Path | None = None

    def __post_init__(self) -> None:
        for method in self.methods or [None]:
            one_of("method", method, METHODS)
        if positive("holdout", self.holdout) >= 1:
            raise InputError(f"holdout={self.holdout} must be a share between 0 and 1.")


@dataclass(frozen=True)
class Result:
    """Of one target. ``metrics`` holds only what JSON can."""

    target: str
    row: int
    streams: Streams
    timeline: spooling.Timeline
    analysis: Analysis | None
    spectra: NoiseSpectra | None
    calibrations: dict[str, Calibration]
    metrics: Metrics


@dataclass(frozen=True)
class Comparison:
    models: dict[str, Denoiser]
    results: list[Result]
    held_out: Source

    @property
    def metrics(self) -> Metrics:
        """The first target's, and under ``targets`` those of all if there are several."""
        several = {"targets": {result.target: result.metrics for result in self.results}} if self.results[1:] else {}
        return self.results[0].metrics | several


def compare(
    target: Any, aux: Any, fs: float, window: float | str = "auto", study: Study | None = None, **options: Any
) -> Comparison:
    """Compare methods on arrays. The options are the keywords of ``fit``."""
    settings, study = fit_options(**options), study or Study()
    if settings.template is not None:
        study = replace(study, pulses=replace(study.pulses, template=settings.template))
    return compare_source(array_source(target, aux), fs, window, settings, study)


def compare_source(source: Source, fs: float, window: float | str, options: FitOptions, study: Study) -> Comparison:
    train, test = split(source, round(sample_count(source) * (1 - study.holdout)))
    if not train.segments or not test.segments:
        raise InputError(f"holdout={study.holdout} leaves no data on one side. Use more data or another share.")
    models = _fit_methods(train, fs, window, options, study)
    first = next(iter(models.values()))
    cleaners: dict[str, tuple[Denoiser, float | None]] = {name: (model, None) for name, model in models.items()}
    if study.memory is not None:
        cleaners[f"{first.info['model']}-adaptive"] = first, study.memory
    frequency = study.notch_frequency or line_frequency(first)
    all_streams = versions_of(test, fs, cleaners, study, frequency)
    all_noise = (
        None if study.noise is None else versions_of(study.noise, fs, cleaners, replace(study, floor=None), frequency)
    )
    results = []
    for row, streams in enumerate(all_streams):
        result = evaluate(
            test, row, streams, all_noise and all_noise[row] or None, first.framing.length, study, frequency
        )
        result.metrics["notes"] += [note for model in models.values() for note in model.info["warnings"]]
        result.metrics.update(
            notes=list(dict.fromkeys(result.metrics["notes"])),
            window=first.window,
            training_seconds=sample_count(train) / fs,
            veto=first.info["veto"][row],
        )
        results.append(result)
    return Comparison(models, results, test)


def _fit_methods(
    train: Source, fs: float, window: float | str, options: FitOptions, study: Study
) -> dict[str, Denoiser]:
    models: dict[str, Denoiser] = {}
    template, searched = study.pulses.template, study.pulses.template is not None
    for method in tracked(
        sorted(set(study.methods), key=lambda name: (name.endswith("gradient"), METHODS.index(name))),
        "Methods",
    ):
        kind, solver = method.split("-")
        if solver == "gradient" and not searched:
            plain = replace(options, model="linear", solver="analytic")
            cleaner = next(iter(models.values()), None) or fit_with(train, fs, window, plain)
            template, searched = _template_in(train, cleaner, study), True
        folders = {
            key: str(folder / method) for key in ("log_dir", "checkpoint_dir") if (folder := getattr(study, key))
        }
        trainer = replace(options.trainer, **folders)  # type: ignore[arg-type]
        own = replace(options, model=kind, solver=solver, template=template, trainer=trainer)
        if kind == "linear" and any(not name.startswith("linear") for name in study.methods):
            own = replace(own, degree=None, pairs=False)
        models[method] = fit_with(train, fs, window, own)
        window = models[method].window
    return {name: models[name] for name in METHODS if name in models}


def _template_in(train: Source, cleaner: Denoiser, study: Study) -> np.ndarray | None:
    """The loss may be weighted only by pulses that the fit is allowed to see."""
    head = split(train, SEARCHED_SAMPLES)[0]
    version = spooling.cleaned(cleaner, head, study.guard)[0][0]
    streams = Streams(
        {"cleaned": version}, cleaner.fs, spooling.Timeline.of(head).segments, "cleaned", head.event_length
    )
    return first_template(streams, replace(study.pulses, times=None), cleaner.framing.length)


def line_frequency(model: Denoiser) -> float:
    """50 or 60 Hz if either stands out in the training data, else the most prominent bin."""
    from scipy.ndimage import median_filter

    psd, frequencies = model.statistics.raw[0].cpu().numpy(), model.frequencies
    prominence = psd / median_filter(psd, 31, mode="mirror").clip(1e-300)
    prominence[: min(8, len(psd) // 2)] = prominence[-1] = 0
    mains = {
        f: prominence[np.abs(frequencies - f) <= max(0.5, frequencies[1] / 2)].max(initial=0)
        for f in (50.0, 60.0)
        if f < model.fs / 2
    }
    if mains and max(mains.values()) > 3:
        return max(mains, key=lambda f: mains[f])
    return float(frequencies[max(1, prominence.argmax())])


def versions_of(
    source: Source,
    fs: float,
    cleaners: dict[str, tuple[Denoiser, float | None]],
    study: Study,
    notch: float | None,
) -> list[Streams]:
    """Each target raw, notched and as every model cleans it."""
    timeline = spooling.Timeline.of(source)
    versions = {"raw": spooling.copied(source.read_targets, source)}
    if notch:
        versions["notch"] = [
            spooling.notched(raw, timeline.segments, fs, notch, study.notch_quality) for raw in versions["raw"]
        ]
    guarded = {"raw": [np.zeros((0, 2), dtype=np.int64)] * len(source.target_names)}
    for name, (model, memory) in cleaners.items():
        versions[name], guarded[name] = spooling.cleaned(model, source, study.guard, memory)
    if study.floor is not None:
        versions[FLOOR] = spooling.copied(
            lambda start, stop: torch.atleast_2d(to_tensor(study.floor[..., start:stop])), source
        )
    sensors = spooling.copied(source.read_inputs, source) if study.pulses.sensor_cut is not None else []
    margin = max((model.framing.length for model, _ in cleaners.values()), default=0)
    streams = []
    for row in range(len(source.target_names)):
        # Chosen by what each fit expects of itself, so the held-out data have no say.
        expected = {
            name: float(m.statistics.residual[row].clamp(min=1e-300).log().mean()) for name, (m, _) in cleaners.items()
        }
        reference = min(expected, key=lambda name: (cleaners[name][1] is None, expected[name]), default="raw")
        own = {name: rows[row] for name, rows in versions.items()}
        streams.append(
            Streams(
                own,
                fs,
                timeline.segments,
                reference,
                source.event_length,
                sensors,
                guarded[reference][row],
                margin,
            )
        )
    return streams


def on_timeline(options: PulseOptions, timeline: spooling.Timeline, fs: float) -> PulseOptions:
    if options.times is None:
        return options
    return replace(options, times=timeline.from_source(np.round(np.asarray(options.times, dtype=float) * fs)) / fs)


def evaluate(
    source: Source, row: int, streams: Streams, noise: Streams | None, length: int, study: Study, notch: float
) -> Result:
    timeline, notes, analysis = spooling.Timeline.of(source), [], None
    try:
        analysis = analyze(streams, on_timeline(study.pulses, timeline, streams.fs), noise, length)
    except InputError as error:
        if study.pulses.template is not None:
            raise
        notes.append(f"No resolution is given. {error}")
    if analysis is None and not notes:
        notes.append(
            "No pulses were found, so no resolution is given. Give template.path, or template.rise and template.decay."
        )
    spectra = noise_spectra(noise or streams, None if noise else analysis, length, study.pulses)
    methods: dict[str, Metrics] = {name: {"rms": None, "resolution": None} for name in streams.versions}
    with_ratio("rms", spectra.rms, methods)
    line = np.abs(spectra.framing.frequencies - notch) <= max(0.01 * notch, 0.51 / spectra.framing.seconds)
    for name, psd in spectra.psd.items():
        before, after = spectra.psd["raw"][0, line].max(), psd[0, line].max()
        methods[name]["line_drop_db"] = float(10 * np.log10(before / after)) if after > 0 else 0.0
    judged, quantity, calibrations = spectra.rms, "noise RMS", {}
    if analysis is not None:
        judged, quantity = (
            {name: resolution_replicas(m) for name, m in analysis.methods.items()},
            "optimal-filter resolution",
        )
        calibrations = add_pulse_metrics(methods, analysis, streams.reference, study.scale, notch, notes)
        for name, figures in methods.items() if FLOOR in judged else ():
            figures["resolution_over_floor"] = float(judged[name][0] / judged[FLOOR][0])
    if spectra.cut > 0.02 * len(spectra.starts):
        notes.append(
            f"{spectra.cut} of {spectra.cut + len(spectra.starts)} held-out windows failed the RMS cuts and count for no method."
        )
    if len(streams.guarded):
        notes.append(
            f"The guard acted on {np.diff(streams.guarded).sum() / sample_count(source):.1%} of the held-out samples."
        )
    # A notch lowers any RMS by taking signal away too, so only the optimal filter can judge it.
    metrics = {
        "target": source.target_names[row],
        "sensors": source.input_names,
        "simulated": study.floor is not None,
        "verdict": verdict(judged, quantity, lambda name: name != FLOOR and (name != "notch" or analysis is not None)),
        "methods": {name: figures for name, figures in methods.items() if name != FLOOR},
        FLOOR: methods.get(FLOOR),
        "fs": streams.fs,
        "held_out_seconds": sample_count(source) / streams.fs,
        "notch_frequency": notch,
        "energy_unit": study.scale.unit if calibrations else None,
        "events": None if analysis is None else len(analysis.starts),
        "noise_windows": len(spectra.starts if analysis is None else analysis.noise_starts),
        "notes": notes,
    }
    return Result(source.target_names[row], row, streams, timeline, analysis, spectra, calibrations, metrics)


def add_pulse_metrics(
    methods: dict[str, Metrics],
    analysis: Analysis,
    reference: str,
    scale: EnergyScale,
    notch: float | None,
    notes: list[str],
) -> dict[str, Calibration]:
    with_ratio("resolution", {name: resolution_replicas(m) for name, m in analysis.methods.items()}, methods)
    with_ratio("resolution_predicted", {name: predicted_replicas(m) for name, m in analysis.methods.items()}, methods)
    with_ratio("timing_resolution", {name: predicted_replicas(m, 2) for name, m in analysis.methods.items()}, methods)
    try:
        tables, calibrations = peak_table(analysis, reference, scale)
    except InputError as error:
        notes.append(f"The energies are not calibrated. {error}")
        tables, calibrations = peak_table(analysis, reference, EnergyScale())
    for name, measurement in analysis.methods.items():
        methods[name]["peaks"] = tables[name]
        if calibrations:
            methods[name]["calibration"] = vars(calibrations[name])
            methods[name]["energy_resolution"] = methods[name]["resolution"] * abs(calibrations[name].linear)
        if notch and measurement.average is not None:
            methods[name]["ringing"] = ringing(
                measurement.average, analysis.methods[reference].filter.template, notch, analysis.fs
            )
    notes += _energy_shift(analysis, reference)
    return calibrations


def _energy_shift(analysis: Analysis, reference: str) -> list[str]:
    """Cleaning must leave the average pulse alone. If it does not, a sensor carries the pulses."""
    raw, clean = analysis.methods["raw"], analysis.methods[reference]
    if raw.average is None or clean.average is None:
        return []
    before, after = raw.filter.amplitude(np.stack([raw.average, clean.average]))
    chance = raw.filter.resolution / np.linalg.norm(clean.amplitude[analysis.good])
    if abs(after - before) < max(6 * chance, 1e-4):
        return []
    return [
        f"Cleaning changes the pulses' size by {after / before - 1:+.2%}: a sensor carries the target's own pulses. Leave it out."
    ]
