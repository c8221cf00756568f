"""Which sensors have pulses, which of those really couple, and what a model says of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from torchdenoise.nn.cleaning import Cleaner
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.pulses.crosstalk.channel_pulses import ChannelPulses, sampled_noise
from torchdenoise.pulses.crosstalk.channel_study import NOTHING_KNOWN, ChannelStudy, first_pulses, study_channels
from torchdenoise.pulses.crosstalk.neighbour_choice import choose_helpers
from torchdenoise.pulses.crosstalk.unmixed import MAX_HELPERS, UnmixedSource
from torchdenoise.pulses.model.discovery import spike_count
from torchdenoise.pulses.model.recognition import MIN_PULSES
from torchdenoise.pulses.model.sample import Sample, sampled_spans
from torchdenoise.solvers.assemble import note
from torchdenoise.sources import Source
from torchdenoise.threads import Mapper, threaded

LOOKED_SAMPLES = 2**16
TESTED_PULSES = 12
# A pulse has coupled if subtracting it leaves no more than twice the noise and this share of what the target shows.
CANCELLED = 0.03
MOSTLY = 0.8


@torch.no_grad()
def spiky_sensors(source: Source) -> list[int]:
    spans, first = sampled_spans(source.segments, LOOKED_SAMPLES, source.event_length), len(source.target_names)
    values, segments = sampled_noise(source, range(first, first + len(source.input_names)), {}, spans)
    counts = threaded(lambda row: spike_count(Sample(row, segments, spans), source.event_length), values)
    return [row for row, count in enumerate(counts) if count >= MIN_PULSES]


def blamed_sensors(model: Denoiser) -> list[int]:
    """Those for which the veto cut several stretches."""
    cuts = [cut for report in model.info["veto"] for cut in report["cuts"] if len(cut["spans"]) >= MIN_PULSES]
    return [row for row, name in enumerate(model.input_names) if any(cut["channel"] == name for cut in cuts)]


def study_sensors(
    source: Source, sensors: Sequence[int], targets: Mapping[int, ChannelPulses | None], mapper: Mapper
) -> ChannelStudy:
    """Of these ``sensors`` and ``targets``, whose pulses may be known. A sensor with pulses brings in all targets."""
    count = len(source.target_names)
    inputs = list(range(count, count + len(source.input_names)))
    pulses = first_pulses(source, [count + row for row in sensors], mapper)
    unknown = [row for row in (range(count) if pulses else targets) if targets.get(row) is None]
    pulses |= first_pulses(source, unknown, mapper)
    helped = [*unknown, *(channel for channel in pulses if channel >= count)]
    known = {row: found for row, found in targets.items() if found}
    if not pulses and not known:
        return NOTHING_KNOWN
    helpers = {channel: [other for other in inputs if other != channel] for channel in [*helped, *known]}
    if len(inputs) > MAX_HELPERS:
        helpers |= choose_helpers(source, pulses, helped, [], inputs, 0, MAX_HELPERS)
    return study_channels(source, pulses | known, helpers, mapper, finished=list(known))


@torch.no_grad()
def coupled_sensors(model: Denoiser, source: Source, study: ChannelStudy) -> list[int]:
    """Channels whose pulses reach a target just as their noise does. Those are disturbances, to be subtracted."""
    count, coupled, cleaner = len(source.target_names), [], Cleaner(model, guard=False)
    for channel, found in study.pulses.items():
        marks, pulses = found.learned.fitter.shape.marks, found.pulses[found.pulses.is_inside]
        width, rows = 3 * (marks.rise + marks.decay), np.argsort(-np.abs(pulses.size))[: 2 * TESTED_PULSES]
        verdicts = []
        for row in rows[: TESTED_PULSES * (channel >= count)].tolist():
            onset, (first, last) = int(pulses.onsets[row]), pulses.segments[row].tolist()
            first, last = max(first, onset - width - model.reach), min(last, onset + width + model.reach)
            y, x = (
                read(first, last).detach().double().to(model.device)
                for read in (source.read_targets, source.read_inputs)
            )
            without = x.clone()
            without[channel - count] -= torch.from_numpy(pulses.signal(first, last)).to(x)
            span = max(0, onset - first - width), min(last - first, onset - first + width)
            left, shown = (
                cleaner.span(y, aux, span)[0][:, onset - first - span[0] :].var(-1, correction=0)
                for aux in (x, without)
            )
            noise = model.target_scale**2 * (model.statistics.residual.sum(-1) * 16 / (3 * model.framing.length**2))
            verdicts.append((shown > 8 * noise) & (left < 2 * noise + CANCELLED**2 * shown))
        if verdicts and torch.stack(verdicts).double().mean(0).max() >= MOSTLY:
            coupled.append(channel)
    return coupled


def describe_unmixing(model: Denoiser, source: UnmixedSource, study: ChannelStudy, sensors: int | None) -> None:
    """Give the model its unmixing, and record what was found. Inputs after the first ``sensors`` are neighbours."""
    names, count = model.target_names + model.input_names, len(model.target_names)
    if source.tables or source.unmixing.crosstalk:
        model.unmixing = source.unmixing
        model.info["sensor_pulses"] = {
            names[channel]: int(table.is_inside.sum()) for channel, table in source.tables.items()
        }
    if study.crosstalk:
        model.info["crosstalk"] = [
            {
                "into": names[pair[0]],
                "from": names[pair[1]],
                "share": path.share,
                "error": path.error,
                "corrected": pair in source.unmixing.crosstalk,
            }
            for pair, path in study.crosstalk.items()
        ]
    for (into, origin), path in study.crosstalk.items():
        if path.is_ambiguous and path.is_certain and into < count and (into, origin) in source.unmixing.crosstalk:
            note(
                model,
                f"{path.size:.2g} of each pulse of {names[origin]!r} is taken out of {names[into]!r} as crosstalk. "
                "Those pulses have one size, so it may be a heater that fires in both. "
                "If so, fit on a run with other pulses too.",
            )
        if (
            origin < count <= into < count + (len(names) if sensors is None else sensors)
            and path.taps is not None
            and path.is_certain
        ):
            note(
                model,
                f"Sensor {names[into]!r} carries the pulses of {names[origin]!r} (crosstalk of about {path.size:.2g} "
                f"± {path.error:.1g} sensor units per target unit). Cleaning takes them out of the sensor first, but "
                "guard=False and exported filters do not, and shift the energies.",
            )
    for row in np.flatnonzero(source.locked.any(-1)).tolist() if source.locked is not None else ():
        note(
            model,
            f"Sensor {model.input_names[row]!r} has a part that is the same in every record. The fit ignores it, and "
            "cleaning subtracts it as a disturbance. If it is a copy of the target's own pulse, leave the sensor out.",
        )
