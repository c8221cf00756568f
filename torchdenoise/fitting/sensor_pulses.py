"""Which sensors have pulses, which of those really couple, and what a model says of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchdenoise.cleaning.blocks import Cleaner
from torchdenoise.errors import Note
from torchdenoise.fitting.channels.neighbours import choose_helpers
from torchdenoise.fitting.channels.pulses import ChannelPulses, sampled_noise
from torchdenoise.fitting.channels.study import NOTHING_KNOWN, ChannelStudy, first_pulses, study_channels
from torchdenoise.fitting.channels.unmixed import MAX_HELPERS, UnmixedSource
from torchdenoise.fitting.scoring import CLEAR_PULSE
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.pulses.engine.discovery import pulse_of
from torchdenoise.pulses.engine.events import Events
from torchdenoise.pulses.engine.fit import NEAR
from torchdenoise.quality.spans import pairs_within, runs
from torchdenoise.quality.spikes import SEVERAL_SPIKES, spike_times
from torchdenoise.quality.veto import Verdicts
from torchdenoise.sources import Source, sampled_spans
from torchdenoise.threads import Mapper, threaded

LOOKED_SAMPLES = 2**16
# So many of a sensor's largest pulses are tested, and this share of them must agree.
TESTED_PULSES, MOSTLY = 12, 0.8
# A target shows a sensor's pulse where it has this many times its noise power.
SHOWN = 8.0
# The pulse couples as noise does if subtracting it leaves twice the noise at most, and this share of its height.
HEIGHT_LEFT = 0.03
# A transient looks like a pulse that explains this share of its power, at a time when this share of the pulse shows.
ALIKE, SHOWING = 0.9, 0.5
ONE_SIZE = (
    " They all have one size, so they are taken for a heater's in two detectors, and are taken out only where they "
    "stand out. If the sensor carries smaller pulses too, fit on a run with several sizes, or leave it out."
)


@torch.no_grad()
def spiky_sensors(source: Source) -> list[int]:
    spans, first = sampled_spans(source.segments, LOOKED_SAMPLES, source.event_length), len(source.target_names)
    values, segments = sampled_noise(source, range(first, first + len(source.input_names)), {}, spans)
    counts = threaded(lambda row: len(spike_times(row, segments, bool(source.event_length))), values)
    return [row for row, count in enumerate(counts) if count >= SEVERAL_SPIKES]


def blamed_sensors(verdicts: Verdicts) -> list[int]:
    """Return the sensors for which the veto cut several stretches."""
    blamed = torch.where(verdicts.kept, -1, verdicts.culprit).cpu().numpy()
    sensors = np.unique(blamed[blamed >= 0]).tolist()
    return [sensor for sensor in sensors if len(list(runs((blamed == sensor).any(0)))) >= SEVERAL_SPIKES]


def sharing_targets(verdicts: Verdicts, by_chance: float = 0.0) -> list[int]:
    """Return the targets for which the veto cut transients that a sensor shows too.

    One of them, or the share ``by_chance`` of a target's transients, may be coincidences.
    """

    def count(marks: torch.Tensor) -> int:
        return len(list(runs(marks)))

    return [
        row
        for row, (shared, own) in enumerate(zip(verdicts.shared, verdicts.is_transient, strict=True))
        if verdicts.crosstalk[row].any() or count(shared & own) > max(1, by_chance * count(own))
    ]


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
def shared_pulses(
    model: Denoiser, source: Source, study: ChannelStudy, channels: Sequence[int], template: np.ndarray | None
) -> dict[int, bool]:
    """Return the ``channels`` whose pulses a target shows, and whether those reach it just as their noise does.

    ``model`` must have been fitted without the pulses. If it cancels them all the same, they are a disturbance,
    unless they look like the ``template`` or like the target's own pulses.
    """
    first_sensor, cleaner, shared = len(source.target_names), Cleaner(model, guard=False), {}
    density = torch.as_tensor(model.framing.variance_scale, device=model.device)
    noise = model.target_scale**2 * (model.statistics.residual * density).sum(-1)
    for channel in channels:
        found = study.pulses[channel]
        pulses = found.pulses[found.pulses.is_inside]
        signals = [template if template is not None else _own_shape(study, row, pulses) for row in range(first_sensor)]
        width, is_shown, is_cancelled = 3 * pulses.model.width, [], []
        for row in np.argsort(-np.abs(pulses.size))[:TESTED_PULSES].tolist():
            onset, (first, last) = int(pulses.onsets[row]), pulses.rows[["start", "stop"]][row].tolist()
            first, last = max(first, onset - width - model.reach), min(last, onset + width + model.reach)
            y = source.read_targets(first, last).detach().double().to(model.device)
            x = source.read_inputs(first, last).detach().double().to(model.device)
            without = x.clone()
            without[channel - first_sensor] -= torch.from_numpy(pulses.signal(first, last)[0]).to(x)
            span = max(0, onset - first - width), min(last - first, onset - first + width)
            versions = [cleaner.span(y, aux, span)[0] for aux in (x, without)]
            left, shown = (own[:, onset - first - span[0] :].var(-1, correction=0) for own in versions)
            is_signal = torch.tensor(list(map(_looks_like, signals, versions[1].cpu().numpy())), device=model.device)
            is_shown.append(shown > SHOWN * noise)
            is_cancelled.append(is_shown[-1] & (left < 2 * noise + HEIGHT_LEFT**2 * shown) & ~is_signal)
        if is_shown and _mostly(is_shown):
            shared[channel] = _mostly(is_cancelled)
    return shared


def _own_shape(study: ChannelStudy, target: int, shared: Events) -> np.ndarray | None:
    """Return the shape of a target's pulses, if several of that shape come without one of the ``shared`` ones."""
    if target not in study.pulses:
        return None
    own = study.pulses[target].pulses
    is_typical = own.is_inside & ~own.is_poor & (own.rows["freedom"] == 0) & (own.size > CLEAR_PULSE)
    is_typical[pairs_within(own.onsets, shared.onsets, NEAR * max(own.model.width, shared.model.width))[0]] = False
    return pulse_of(own) if is_typical.sum() >= SEVERAL_SPIKES else None


def _looks_like(shape: np.ndarray | None, samples: np.ndarray) -> bool:
    """Whether a pulse of this ``shape`` explains most of the samples, at the best time and above any baseline."""
    from scipy import signal

    if shape is None:
        return False
    padded = np.pad(shape, len(samples), "edge")
    centred = np.nan_to_num(samples - np.nanmean(samples))
    sums, squares = (signal.fftconvolve(own, np.ones(len(samples)), "valid") for own in (padded, padded**2))
    energies = squares - sums**2 / len(samples)
    explained = signal.correlate(padded, centred, "valid", "fft") ** 2 / energies.clip(SHOWING * energies.max())
    return bool(explained.max() > ALIKE * (centred @ centred))


def _mostly(flags: list[torch.Tensor]) -> bool:
    """Whether most pulses have the flag, in any one target."""
    return bool(torch.stack(flags).double().mean(0).max() >= MOSTLY)


def crosstalk_entries(study: ChannelStudy, view: UnmixedSource | None, names: list[str]) -> list[dict[str, Any]]:
    """Return each measured path of crosstalk as plain values."""
    corrected = view.unmixing.crosstalk if view else {}
    return [
        {
            "into": names[into],
            "from": names[origin],
            "share": path.share,
            "error": path.error,
            "corrected": (into, origin) in corrected,
        }
        for (into, origin), path in study.crosstalk.items()
    ]


def crosstalk_warnings(study: ChannelStudy, view: UnmixedSource | None, sensors: int) -> dict[int, list[Note]]:
    """Return the warnings by the target that they concern. Crosstalk into the inputs after ``sensors`` is no news."""
    if view is None:
        return {}
    names, count = view.target_names + view.input_names, len(view.target_names)
    messages: dict[int, list[Note]] = {}
    for (into, origin), path in study.crosstalk.items():
        if path.is_ambiguous and path.is_certain and into < count and (into, origin) in view.unmixing.crosstalk:
            messages.setdefault(into, []).append(
                Note(
                    "crosstalk-or-heater",
                    f"{path.size:.2g} of each pulse of {names[origin]!r} is taken out of {names[into]!r} as crosstalk. "
                    "Those pulses have one size, so it may be a heater that fires in both. "
                    "If so, fit on a run with other pulses too.",
                    names[into],
                    origin=names[origin],
                    share=path.size,
                )
            )
        if origin < count <= into < count + sensors and path.taps is not None and path.is_certain:
            messages.setdefault(origin, []).append(
                Note(
                    "crosstalk",
                    f"Sensor {names[into]!r} carries the pulses of {names[origin]!r} (crosstalk of about "
                    f"{path.size:.2g} ± {path.error:.1g} sensor units per target unit). Cleaning takes them out of "
                    "the sensor first, but guard=False does not, and shifts the energies."
                    + ONE_SIZE
                    * (path.is_ambiguous and (into, origin) not in view.unmixing.crosstalk),
                    names[into],
                    origin=names[origin],
                    share=path.size,
                    error=path.error,
                )
            )
    for row in np.flatnonzero(view.locked.any(-1)).tolist() if view.locked is not None else ():
        messages.setdefault(count, []).append(
            Note(
                "locked-to-trigger",
                f"Sensor {view.input_names[row]!r} has a part that is the same in every record. The fit ignores it, "
                "and cleaning subtracts it as a disturbance. If it is a copy of the target's own pulse, leave the "
                "sensor out.",
                view.input_names[row],
            )
        )
    return messages
