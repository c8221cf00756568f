"""``torchdenoise pulses``."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdenoise.batch.recordings import source_for, warn_if_unaligned
from torchdenoise.cli import inputs
from torchdenoise.cli.components import own_branch
from torchdenoise.cli.settings import Config
from torchdenoise.cli.study import study_of
from torchdenoise.cli.terminal import Finished, print_table
from torchdenoise.errors import warn
from torchdenoise.evaluation.checks import allowing_for_carried_pulses, doubts_of
from torchdenoise.evaluation.event_table import event_columns
from torchdenoise.evaluation.injection import inject
from torchdenoise.evaluation.length_scan import scan_lengths
from torchdenoise.evaluation.responses import Cleaners, Responder
from torchdenoise.evaluation.scoring import Result, add_pulse_metrics, event_summary, on_timeline
from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.evaluation.study import Study
from torchdenoise.evaluation.verdict import harms, objections
from torchdenoise.evaluation.versions import versions_of
from torchdenoise.io.safely import check_output, written_aside
from torchdenoise.io.tables import table_format, write_columns
from torchdenoise.pulses.analysis import analyze
from torchdenoise.pulses.events.streams import Streams
from torchdenoise.pulses.events.survey import NoPulses
from torchdenoise.quality.live import live
from torchdenoise.report.numbers import quantity
from torchdenoise.report.page import ReportOptions, pulse_report
from torchdenoise.report.tables import calibration_table, energy_resolution, events_sentence
from torchdenoise.solvers.options import checked_device
from torchdenoise.sources import Source
from torchdenoise.storage.filter_file import load
from torchdenoise.version import __version__


def main(cfg: Config) -> Finished:
    out, data = inputs.output(cfg, "events.csv"), inputs.open_data(cfg)
    kind = table_format(out)
    page, protected = out.with_suffix(".html"), inputs.input_files(cfg, data)
    for path in (out, page):
        check_output(path, cfg["overwrite"], protected)
    cleaners: Cleaners = {}
    if cfg["filter"]:
        model = load(inputs.the_filter(cfg), own_branch(cfg)).to(checked_device(cfg["device"]))
        data = inputs.aligned(cfg, data, model)
        warn_if_unaligned(model, data.recording)
        source = source_for(
            model,
            data.recording,
            *(inputs.channel_names(data.recording, cfg["data"][k]) for k in ("target", "aux")),
        )
        cleaners = {"cleaned": (model, cfg["memory"])}
    else:
        source = data.recording.select(inputs.targets_of(cfg, data), cfg["data"]["aux"] or [])
    source.warn_of_gaps()
    study = replace(study_of(cfg, data, source, cleaners["cleaned"][0] if cleaners else None), floor=None)
    noise = study.noise and versions_of(_live(study.noise, source.fs), source.fs, cleaners, study, None)
    without_dropouts = _live(source, source.fs)
    streams = versions_of(without_dropouts, source.fs, cleaners, study, None)
    results = [
        _analyzed(without_dropouts, row, own, noise[row] if noise else None, cleaners, study)
        for row, own in enumerate(streams)
    ]
    options = ReportOptions({name: source.unit(name) for name in source.target_names})
    summaries = [_summary(result, options.unit(result.target)) for result in results]
    results[0].metrics["simulated"] = data.simulation is not None
    parts = [event_columns(result, source) for result in results]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    about = {"energy_unit": study.scale.unit, "version": __version__}
    with (
        written_aside(out, cfg["overwrite"], protected) as table,
        written_aside(page, cfg["overwrite"], protected) as html,
    ):
        write_columns(table, kind, columns, about)
        html.write_text(pulse_report(results[0], summaries[0], options), encoding="utf-8")
    for note in (note for result in results for note in result.metrics["notes"]):
        warn(note)
    for result, summary in zip(results, summaries, strict=True):
        print(summary)
        if lines := calibration_table(result.metrics, result.streams.reference, options.unit(result.target)):
            print_table(**vars(lines))
    print(f"Wrote {out}, and the template and spectrum to {page}.")
    return Finished(out)


def _live(source: Source, fs: float) -> Source:
    source, notes = live(source, fs)
    for note in notes:
        warn(note)
    return source


@torch.no_grad()
def _analyzed(
    source: Source, row: int, streams: Streams, noise: Streams | None, cleaners: Cleaners, study: Study
) -> Result:
    name, timeline = source.target_names[row], Timeline.of(source)
    try:
        analysis = analyze(streams, on_timeline(study.pulses, timeline, streams.fs), noise)
    except NoPulses as refusal:
        raise NoPulses(refusal.reason, name) from None
    metrics: dict[str, Any] = {
        "methods": {method: {} for method in streams.versions},
        "notes": [],
        "simulated": False,
        **event_summary(analysis),
    }
    respond = Responder.of(source, row, analysis, streams, cleaners, study.guard)
    injected = inject(analysis, respond) if respond.carried else None
    scan = scan_lengths(analysis, study.pulses)
    scan = allowing_for_carried_pulses(scan, analysis, respond, injected, metrics["notes"])
    calibrations = add_pulse_metrics(metrics["methods"], analysis, scan, study.scale, None, metrics["notes"])
    harmful = harms(scan.at_event_length, "optimal-filter resolution")
    metrics["notes"] += objections([*harmful, *doubts_of(metrics["methods"])])
    metrics["energy_unit"] = study.scale.unit if calibrations else None
    return Result(name, row, streams, timeline, analysis, None, calibrations, metrics, scan=scan)


def _summary(result: Result, unit: str) -> str:
    assert result.analysis is not None and result.scan is not None
    advice = result.scan.advice(result.streams.reference)
    figures = result.metrics["methods"][result.streams.reference]
    energy = f", or {energy_resolution(figures, result.metrics['energy_unit'])}" if result.calibrations else ""
    return (
        f"{result.target}: {events_sentence(len(result.analysis.starts), result.metrics)} "
        f"Baseline resolution {quantity(figures['resolution'], figures['resolution_error'], unit)}{energy}. {advice}"
    ).rstrip()
