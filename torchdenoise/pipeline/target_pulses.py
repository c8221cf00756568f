"""The targets' pulses in a fit. Rare ones are cut with their windows, and frequent ones are subtracted first."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from torchdenoise.errors import InputError
from torchdenoise.nn.cleaning import Block, Cleaner
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.targets import gather_targets
from torchdenoise.pipeline.plain import fit_plainly
from torchdenoise.pipeline.pulse_removal import WithoutPulses, without_pulses
from torchdenoise.pipeline.solvers import fit_source
from torchdenoise.pulses.crosstalk.channel_pulses import channel_stream
from torchdenoise.pulses.events.selection import occupied_by
from torchdenoise.pulses.model.discovery import CUT_SHARE, crowded_spacing
from torchdenoise.pulses.model.recognition import is_tidy
from torchdenoise.pulses.model.sample import Sample, coarse_count
from torchdenoise.solvers.assemble import MAX_LISTED_SPANS, note
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source, Span, sample_count
from torchdenoise.spectral.framing import Framing
from torchdenoise.threads import Mapper, threaded

LOOKED_WINDOWS, LOOKED_SAMPLES, LOOKED_RECORDS = 8, 2**15, 64
# A window that is still to be chosen may be this share of the data.
LONGEST_SHARE, LONGEST_LOOK = 1 / 16, 2**14


def fit_without_pulses(
    source: Source, fs: float, framing: Framing | None, options: FitOptions, mapper: Mapper
) -> tuple[Denoiser, Source, dict[int, int]]:
    """The model, its source, and the spacing of the transients in each target that is still crowded."""
    length = framing.length if framing else min(LONGEST_LOOK, round(LONGEST_SHARE * sample_count(source)))
    spans, model, refusal = _looked_at(source, length), None, None
    suspects = list(range(len(source.target_names)))
    # Where pulses show in the raw data, a first fit with them in would be wasted.
    if not crowded_spacing(Sample.of(channel_stream(source, 0), spans), length, source.event_length):
        try:
            model = fit_plainly(source, fs, framing, options, mapper)
        except InputError as error:
            refusal = error
        else:
            crowded = crowded_targets(source, model, length)
            suspects = [target for target in suspects if target in crowded or _cut_share(model, target) > CUT_SHARE]
            if not suspects:
                return model, source, {}
    without = without_pulses(source, suspects, fs, framing, options, model)
    if any(without.removals):
        # A window that is chosen, or a training, belongs to all targets together.
        if model is not None and framing is not None and options.resolved_solver == "analytic":
            model, crowded = _partly_fitted_again(model, crowded, without, options, mapper)
            return model, without, crowded
        source, model = without, None
    elif refusal:
        raise refusal
    elif model is not None and framing is not None:
        return model, source, crowded
    model = model or fit_plainly(source, fs, framing, options, mapper)
    return model, source, crowded_targets(source, model)


def _partly_fitted_again(
    model: Denoiser, crowded: dict[int, int], source: WithoutPulses, options: FitOptions, mapper: Mapper
) -> tuple[Denoiser, dict[int, int]]:
    """Only the targets whose pulses came out. The others keep their filters."""
    changed = [target for target, removal in enumerate(source.removals) if removal]
    if len(changed) == len(source.removals):
        model = fit_source(source, model.framing, options, mapper)
        return model, crowded_targets(source, model)
    part = source.select(changed)
    again = fit_source(part, model.framing, replace(options, oversample=model.features.oversample), mapper)
    rows = [(again, changed.index(row)) if removal else (model, row) for row, removal in enumerate(source.removals)]
    whole = gather_targets(rows)
    whole.info["warnings"] = model.info["warnings"]
    whole.precision = "double" if "double" in (model.precision, again.precision) else "single"
    unchanged = {target: spacing for target, spacing in crowded.items() if target not in changed}
    return whole, unchanged | {changed[row]: spacing for row, spacing in crowded_targets(part, again).items()}


def noise_of(source: Source, model: Denoiser) -> Source:
    """The source as a fit would see it, for a model that exists already."""
    suspects = list(crowded_targets(source, model)) if sample_count(source) else []
    return without_pulses(source, suspects, model.fs, model.framing, FitOptions(device=model.device), model)


def _looked_at(source: Source, length: int) -> list[Span]:
    """Some records, or a stretch from the middle of the longest segment."""
    if source.event_length:
        return source.segments[:LOOKED_RECORDS]
    start, stop = max(source.segments, key=lambda segment: segment[1] - segment[0])
    spare = max(0, stop - start - max(LOOKED_WINDOWS * length, LOOKED_SAMPLES))
    return [(start + spare // 2, stop - (spare + 1) // 2)]


@torch.no_grad()
def crowded_targets(source: Source, model: Denoiser, length: int | None = None) -> dict[int, int]:
    """The targets that the model leaves with frequent transients, and the spacing of those."""
    length = length or model.framing.length
    spans = _looked_at(source, length)
    span = spans[0][0], spans[-1][1]
    segment = next(segment for segment in source.segments if segment[0] <= span[0] < segment[1])
    cleaned, guarded = Cleaner(model, guard=True).block(source, Block(*span, segment))
    # Less is subtracted around a sensor's holes and at a record's ends, which is no transient of the target's.
    if guarded.any() and not source.read_inputs(*span).isfinite().all():
        cleaned = cleaned.masked_fill(guarded, math.nan)
    end = (source.event_length or 0) // 16
    record = source.event_length and source.event_length - 2 * end
    local = [(start - span[0] + end, stop - span[0] - end) for start, stop in spans]
    rows, length = cleaned.double().cpu().numpy(), min(length, record or length)
    counts = map(coarse_count, source.read_targets(span[0], min(span[1], span[0] + 2**14)).detach().cpu().numpy())
    samples = [Sample.of(row, local, count) for row, count in zip(rows, counts, strict=True)]
    spacings = threaded(lambda sample: crowded_spacing(sample, length, record), samples)
    return {target: spacing for target, spacing in enumerate(spacings) if spacing}


def _cut_share(model: Denoiser, target: int) -> float:
    report = model.info["veto"][target]
    own = (cut for cut in report["cuts"] if cut["channel"] == report["target"])
    return float(sum(cut["windows"] for cut in own) / report["windows"])


def describe_pulses(model: Denoiser, source: WithoutPulses) -> None:
    for report, removal in zip(model.info["veto"], source.removals, strict=True):
        if removal is not None:
            fitter, pulses = removal.found.learned.fitter, removal.found.pulses[removal.found.pulses.is_inside]
            report["pulses"] = {
                "subtracted": len(pulses),
                "poor": int(pulses.poor.sum()),
                "decay": fitter.shape.marks.decay / model.fs,
            }
            spans = occupied_by(pulses, fitter.shape.marks)[:MAX_LISTED_SPANS] / model.fs
            cut = {"reason": "pulses, subtracted", "channel": report["target"], "windows": 0, "spans": spans.tolist()}
            report["cuts"].append(cut)
            if not is_tidy(fitter, pulses):
                note(
                    model,
                    f"The pulses of {report['target']!r} do not share one shape, so a part of them may be left in the "
                    "noise. A fit on a quieter run may do better.",
                )
