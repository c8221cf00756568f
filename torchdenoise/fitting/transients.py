"""``transients="auto"`` keeps a transient that is in doubt. This measures what subtracting it would have left."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.fitting.assembly import closed_form_model
from torchdenoise.fitting.candidates import DEFAULT
from torchdenoise.fitting.held_out import Cleaned, cleaned_in_turn, denoised, held_out_rounds
from torchdenoise.fitting.pulses import fit_pulses
from torchdenoise.fitting.report import FitReport, OtherChoice
from torchdenoise.fitting.scoring import score
from torchdenoise.fitting.selection import best_of
from torchdenoise.fitting.sensor_pulses import sharing_targets
from torchdenoise.fitting.untrained import give_unmixing
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import sample_of

# The other choice is tried on so many samples, or on so many windows if that is more.
TRIAL_SAMPLES, TRIAL_WINDOWS = 2**18, 32
# It is worth a warning if it lowers the log of the power by this much.
WORTH_TELLING = 0.02
KEPT = "transients kept"


@torch.no_grad()
def weigh_other_choice(report: FitReport, earlier: FitReport | None = None) -> dict[int, OtherChoice]:
    """Fit a sample with ``transients="noise"``, for the targets that keep transients which the sensors share.

    That is slow. So an ``earlier`` fit of another model to the same data lends its figures.
    """
    spectra, length = report.measured.spectra, report.measured.length
    if earlier is not None:
        return earlier.other_choices
    if not (targets := _sharing_targets(report)):
        return {}
    options = replace(spectra.options.closed_form, transients="noise", regularize="auto")
    framing = spectra.framing
    sample = sample_of(report.quality.source.select(targets), max(TRIAL_SAMPLES, TRIAL_WINDOWS * framing.length))
    pulses = fit_pulses(replace(report.quality, source=sample), framing.length, options, map, report.sensors)
    as_noise = pulses.screened or Spectra.of(pulses.setup, framing, pulses.setup.features())
    cleaned = cleaned_in_turn(as_noise, length, held_out_rounds(sample, framing.length))

    model = closed_form_model(spectra, report.choice)
    give_unmixing(model, report.pulses)
    found = {}
    for row, (target, own) in enumerate(zip(targets, cleaned, strict=True)):
        if not own.spans:
            continue
        kept = denoised(gather_targets([(model, target)]), sample.select([row]), own.spans)[0]
        if removal := pulses.removals.get(row):
            for (first, last), span in zip(own.segments, own.spans, strict=True):
                kept[first:last] -= removal.signal(*span)
        scores = score(Cleaned(own.spans, {**own.versions, KEPT: kept}), pulses.known[row], options, framing.fs)
        other = best_of(scores, DEFAULT, own.versions)
        if scores is not None and scores.excess(KEPT, other)[0] > WORTH_TELLING:
            found[target] = OtherChoice(scores.rms_ratio(KEPT), scores.rms_ratio(other), scores.between[other])
    return found


def _sharing_targets(report: FitReport) -> list[int]:
    spectra = report.measured.spectra
    if spectra.options.transients != "auto" or not spectra.options.checks_data or not report.sensors:
        return []
    changed = [row for row, own in enumerate(report.choice.targets) if own.scores and own.scores.height_changes]
    return sorted({*report.pulses.sharing, *sharing_targets(spectra.verdicts), *changed})
