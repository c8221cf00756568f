"""From the held-out data to one target's figures of merit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from torchdenoise.errors import InputError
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
from torchdenoise.evaluation.study import FLOOR, Study
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import filter_of
from torchdenoise.pulses.analysis import Analysis, analyze
from torchdenoise.pulses.calibration import Calibration
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.sources import Source, sample_count, to_tensor
from torchdenoise.spectral.notch import notch as notch_filter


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
    if (floor := study.floor) is not None:
        versions[FLOOR] = spooling.copied(
            lambda start, stop: torch.atleast_2d(to_tensor(floor[..., start:stop])), source
        )
    sensors = spooling.copied(source.read_inputs, source) if study.pulses.sensor_cut is not None else []
    margin = max((model.framing.length for model, _ in cleaners.values()), default=0)
    distortions = {"notch": partial(notch_filter, fs=fs, frequency=notch, quality=study.notch_quality)} if notch else {}
    streams = []
    for row in range(len(source.target_names)):
        # Chosen by what each fit expects of itself, so the held-out data have no say.
        expected = {name: _expected_noise(*filter_of(model, row)) for name, (model, _) in cleaners.items()}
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
                distortions,
            )
        )
    return streams


def _expected_noise(model: Denoiser, row: int) -> float:
    return float((model.statistics.residual[row] * model.target_scale[row] ** 2).clamp(min=1e-300).log().mean())


def on_timeline(options: PulseOptions, timeline: spooling.Timeline, fs: float) -> PulseOptions:
    if options.times is None:
        return options
    return replace(options, times=timeline.from_source(np.round(np.asarray(options.times, dtype=float) * fs)) / fs)


def evaluate(
    source: Source, row: int, streams: Streams, noise: Streams | None, length: int, study: Study, notch: float
) -> Result:
    timeline, notes, analysis = spooling.Timeline.of(source), [], None
    try:
        analysis = analyze(streams, on_timeline(study.pulses, timeline, streams.fs), noise)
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
            f"{spectra.cut} of {spectra.cut + len(spectra.starts)} held-out windows failed the RMS cuts and count "
            "for no method."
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
        **event_summary(analysis),
        "noise_windows": len(spectra.starts if analysis is None else analysis.noise_starts),
        "notes": notes,
    }
    return Result(source.target_names[row], row, streams, timeline, analysis, spectra, calibrations, metrics)


def event_summary(analysis: Analysis | None) -> Metrics:
    keys = "live_time", "cuts", "noise_origin"
    return {key: analysis and getattr(analysis, key) for key in keys}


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
    if analysis.noise_origin == "residuals":
        notes.append(
            "Little of the data is free of pulses, so the noise is measured on the residuals of the pulse fit, "
            "allowing for the noise that the fit takes out."
        )
    notes += analysis.notes + _energy_shift(analysis, reference)
    return calibrations


def _energy_shift(analysis: Analysis, reference: str) -> list[str]:
    """Cleaning must leave the average pulse alone. If it does not, a sensor carries the pulses."""
    raw, clean = analysis.methods["raw"], analysis.methods[reference]
    if raw.average is None or clean.average is None:
        return []
    before, after = raw.filter.amplitude(np.stack([raw.average, clean.average]))
    chance = raw.filter.resolution / np.linalg.norm(clean.amplitude[analysis.usable])
    if abs(after - before) < max(6 * chance, 1e-4):
        return []
    return [
        f"Cleaning changes the pulses' size by {after / before - 1:+.2%}: "
        "a sensor carries the target's own pulses. Leave it out."
    ]
