"""From the held-out data to one target's figures of merit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchdenoise import quantities
from torchdenoise.energy.calibration import Calibration
from torchdenoise.errors import InputError, Note
from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.checks import allowing_for_carried_pulses, check_by_injection, check_real_pulses, doubts_of
from torchdenoise.evaluation.energies import EnergyScale, measure_lines
from torchdenoise.evaluation.injection import inject
from torchdenoise.evaluation.length_scan import LengthScan, scan_lengths
from torchdenoise.evaluation.metrics import (
    Metrics,
    NoiseSpectra,
    noise_spectra,
    paper_replicas,
    predicted_replicas,
    ringing,
    with_ratio,
)
from torchdenoise.evaluation.responses import Cleaners, Responder
from torchdenoise.evaluation.study import FLOOR, GIVEN, Study
from torchdenoise.evaluation.threshold import Thresholds
from torchdenoise.evaluation.verdict import verdict
from torchdenoise.evaluation.versions import with_sound_reference
from torchdenoise.pulses.analysis import Analysis, Measurement, analyze
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.sources import Source, sample_count

CALIBRATION_KEYS = ("linear", "quadratic", "curve", "amplitudes", "energies")


@dataclass(frozen=True)
class Result:
    """Of one target. ``metrics`` holds only what JSON can.

    Attributes:
        companions: For each one, ``[2, event]``: the usable particles' energies or amplitudes, and its own amplitudes.
    """

    target: str
    row: int
    streams: Streams
    timeline: spooling.Timeline
    analysis: Analysis | None
    spectra: NoiseSpectra | None
    calibrations: dict[str, Calibration]
    metrics: Metrics
    thresholds: Thresholds | None = None
    scan: LengthScan | None = None
    companions: dict[str, np.ndarray] = field(default_factory=dict)


def on_timeline(options: PulseOptions, timeline: spooling.Timeline, fs: float) -> PulseOptions:
    """Return the options with their times moved from the source onto the timeline. Those in its gaps are left out."""

    def moved(times: ArrayLike | None) -> np.ndarray | None:
        # Half a sample keeps a time in the segment of its nearest sample.
        return None if times is None else (timeline.from_source(np.asarray(times, dtype=float) * fs + 0.5) - 0.5) / fs

    return replace(options, times=moved(options.times), pulser_times=moved(options.pulser_times))


@torch.no_grad()
def evaluate(
    source: Source, row: int, streams: Streams, noise: Streams | None, cleaners: Cleaners, study: Study, notch: float
) -> Result:
    timeline, notes = spooling.Timeline.of(source), []
    analysis = thresholds = scan = None
    streams = with_sound_reference(streams)
    try:
        analysis = analyze(streams, on_timeline(study.pulses, timeline, streams.fs), noise)
    except InputError as error:
        # Among several targets, one that cannot be measured must not cost the others their results.
        if study.pulses.template is not None and len(source.target_names) == 1:
            raise
        notes.append(Note("no-resolution", f"No resolution is given. {error}"))
    spectra = noise_spectra(noise or streams, None if noise else analysis, streams.margin, study.pulses)
    methods: dict[str, Metrics] = {name: {"rms": None, "resolution": None} for name in streams.versions}
    with_ratio("rms", spectra.rms, methods)
    line = np.abs(spectra.framing.frequencies - notch) <= max(0.01 * notch, 0.51 / spectra.framing.seconds)
    for name, psd in spectra.psd.items():
        before, after = spectra.psd["raw"][0, line].max(), psd[0, line].max()
        methods[name]["line_drop_db"] = float(10 * np.log10(before / after)) if after > 0 else 0.0
    judged, quantity, calibrations = spectra.rms, "noise RMS", {}
    if analysis is not None:
        respond = Responder.of(source, row, analysis, streams, cleaners, study.guard)
        injected = inject(analysis, respond)
        scan = allowing_for_carried_pulses(scan_lengths(analysis, study.pulses), analysis, respond, injected, notes)
        judged, quantity = scan.at_event_length, "optimal-filter resolution"
        calibrations = add_pulse_metrics(methods, analysis, scan, study.scale, notch, notes)
        thresholds = check_by_injection(analysis, methods, injected, study.false_rate, notes)
        for name, figures in methods.items() if FLOOR in judged else ():
            figures["resolution_over_floor"] = float(judged[name][0] / judged[FLOOR][0])
    if spectra.cut > 0.02 * len(spectra.starts):
        notes.append(
            Note(
                "loud-windows",
                f"{spectra.cut} of {spectra.cut + len(spectra.starts)} held-out windows failed the RMS cuts, because "
                "they are unusually loud. They are left out for every method.",
                cut=spectra.cut,
                kept=len(spectra.starts),
            )
        )
    if len(streams.guarded):
        notes.append(
            Note(
                "guarded",
                f"The guard acted on {np.diff(streams.guarded).sum() / sample_count(source):.1%} of the held-out "
                "samples, where it left a sensor out.",
                samples=np.diff(streams.guarded).sum(),
            )
        )

    def written(name: str) -> str:
        figures, unit = methods[name], study.units.get(source.target_names[row], "")
        if analysis is None:
            return quantities.quantity(figures["rms"], figures["rms_error"], unit)
        value = figures["energy_resolution" if calibrations else "resolution"]
        error = value * figures["resolution_error"] / (figures["resolution"] or 1)
        return f"σ = {quantities.quantity(value, error, study.scale.unit if calibrations else unit)}"

    # A notch lowers any RMS by taking signal away too, so only the optimal filter can judge it.
    metrics = {
        "target": source.target_names[row],
        "sensors": source.input_names,
        "simulated": study.floor is not None,
        "verdict": verdict(
            judged,
            quantity,
            lambda name: name not in (FLOOR, GIVEN) and (name != "notch" or analysis is not None),
            doubts_of(methods),
            scan,
            written,
        ),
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
    return Result(
        source.target_names[row], row, streams, timeline, analysis, spectra, calibrations, metrics, thresholds, scan
    )


def event_summary(analysis: Analysis | None) -> Metrics:
    keys = "live_time", "cuts", "noise_origin", "corrections"
    return {key: analysis and getattr(analysis, key) for key in keys}


def add_pulse_metrics(
    methods: dict[str, Metrics],
    analysis: Analysis,
    scan: LengthScan,
    scale: EnergyScale,
    notch: float | None,
    notes: list[Note],
) -> dict[str, Calibration]:
    """Enter every figure that the pulses and their noise give into ``methods``, and return the calibrations."""
    reference = analysis.streams.reference
    with_ratio("resolution", scan.at_event_length, methods)
    from_noise: dict[str, Callable[[Measurement], np.ndarray]] = {
        "resolution_paper": paper_replicas,
        "resolution_predicted": predicted_replicas,
        "timing_resolution": partial(predicted_replicas, order=2),
    }
    for key, replicas_of in from_noise.items():
        replicas = {name: replicas_of(own) * scan.factors.get(name, 1) for name, own in analysis.methods.items()}
        with_ratio(key, replicas, methods)
    with_ratio("resolution_long", {name: scan.at_best(name) for name in methods}, methods)
    for name, figures in methods.items():
        figures["long_length"] = scan.best_seconds(name)
        figures["length_scan"] = scan.rows(name)
    check_real_pulses(analysis, methods)
    resolutions = {name: figures["resolution"] for name, figures in methods.items()}
    try:
        lines = measure_lines(analysis, reference, scale, resolutions)
    except InputError as error:
        notes.append(Note("uncalibrated", f"The energies are not calibrated. {error}"))
        lines = measure_lines(analysis, reference, EnergyScale(), resolutions)
    for name, measurement in analysis.methods.items():
        methods[name]["peaks"] = lines.tables[name]
        if calibration := lines.calibrations.get(name):
            methods[name]["calibration"] = {key: getattr(calibration, key) for key in CALIBRATION_KEYS}
            methods[name]["energy_resolution"] = resolutions[name] * abs(float(calibration.slope(0.0)))
        if notch and measurement.average is not None:
            methods[name]["ringing"] = ringing(
                measurement.average, analysis.methods[reference].filter.template, notch, analysis.fs
            )
    if analysis.noise_origin == "residuals":
        notes.append(Note("noise-from-residuals", _residuals_note(bool(analysis.streams.event_length))))
    notes += analysis.notes + lines.notes
    return lines.calibrations


def _residuals_note(are_records: bool) -> str:
    note = (
        "Little of the data is free of pulses for as long as an event, so the noise is measured on the residuals of "
        "the pulse fit, allowing for the noise that the fit takes out."
    )
    in_records = (
        " In records, that can put a resolution off by 5% beyond its stated error, and by 20% beside a loud line. "
        "Give records without pulses as noise.path."
    )
    return note + in_records if are_records else note
