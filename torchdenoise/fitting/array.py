"""Fitting an array. Its channels are studied once, and then each target is fitted with its neighbours as sensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from torchdenoise.errors import InputError, listing, positive, suggestion
from torchdenoise.fitting.assembly import assemble
from torchdenoise.fitting.channels.neighbours import choose_helpers
from torchdenoise.fitting.channels.pulses import Known
from torchdenoise.fitting.channels.study import NOTHING_KNOWN, ChannelStudy, first_pulses, study_channels
from torchdenoise.fitting.channels.unmixed import MAX_HELPERS
from torchdenoise.fitting.pulses import fit_studied_pulses
from torchdenoise.fitting.quality import Quality, check_data
from torchdenoise.fitting.sensor_pulses import spiky_sensors
from torchdenoise.fitting.spectra import is_auto, spectra_length
from torchdenoise.fitting.stages import Prepared, check_request, decide, fit_source, window_for
from torchdenoise.io.output import file_name
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser
from torchdenoise.progress import announce
from torchdenoise.solvers.options import MAX_NEIGHBOURS, FitOptions, Neighbours, warn_if_nothing_trains
from torchdenoise.solvers.survey import survey
from torchdenoise.sources import Source, WithNeighbours
from torchdenoise.threads import Mapper, outside_inference_mode, threaded

NO_SENSOR = "There is no sensor. Pass some, or clean the targets with each other: neighbours='auto'."


@dataclass(frozen=True)
class Member:
    """One target's channels, and what is known of them."""

    view: WithNeighbours
    study: ChannelStudy
    quality: Quality

    def prepared(self, window: float | str, options: FitOptions) -> Prepared:
        length, sensors = spectra_length(self.view, self.quality.fs, window, options), len(self.view.sensors)
        return Prepared(self.quality, fit_studied_pulses(self.quality, self.study, length, options, sensors), sensors)

    def without_sensors(self) -> Member:
        first, view = 1 + len(self.view.sensors), replace(self.view, sensors=[])
        kept = [0, *range(first, first + len(view.neighbours))]
        return Member(view, self.study.among(kept), self.quality.of_view(view, kept))


@outside_inference_mode()
def fit_with(
    source: Source, fs: float, window: float | str, options: FitOptions, mapper: Mapper = threaded
) -> Denoiser:
    """Fit any source. Warnings are left in ``model.info`` for the caller to pass on."""
    warn_if_nothing_trains(options, options.trains)
    if options.has_neighbours:
        check_request(source, fs, window, options, neighbours=1)
        return fit_array(plan_array(source, fs, options, mapper), fs, window, options, mapper)
    if not source.input_names:
        raise InputError(NO_SENSOR)
    return fit_source(source, fs, window, options, mapper)


def plan_array(source: Source, fs: float, options: FitOptions, mapper: Mapper) -> list[Member]:
    count = len(source.target_names)
    if count < 2:
        raise InputError(
            "neighbours= chooses among the targets, and there is only one. "
            "Pass all detectors as targets, or the others as sensors."
        )
    if shared := set(source.target_names) & set(source.input_names):
        raise InputError(f"{listing(shared)} names both a target and a sensor. Rename the sensor.")
    targets, sensors = list(range(count)), list(range(count, count + len(source.input_names)))
    named = _named(options.neighbours, source.target_names)
    quality = check_data(source, positive("fs", fs, "Hz"), options)
    pulses, source = {}, quality.source
    if options.checks_data:
        pulses = first_pulses(
            source, targets + [count + row for row in (spiky_sensors(source) if sensors else ())], mapper
        )
    chosen = _chosen(source, pulses, options.neighbours) if named is None else named
    if not sensors and (alone := [source.target_names[t] for t in targets if not chosen[t]]):
        raise InputError(f"There is no sensor, and no neighbour for {listing(alone)}. Name one for each target.")
    study = NOTHING_KNOWN
    if options.checks_data:
        study = study_channels(
            source, pulses, {t: chosen[t][:MAX_HELPERS] + sensors[:MAX_HELPERS] for t in targets}, mapper
        )
    for into, origin in study.crosstalk if options.neighbours == "auto" else ():
        # Crosstalk can be taken out only if its source is read.
        if max(into, origin) < count and origin not in chosen[into] and study.is_corrected((into, origin)):
            chosen[into] = [*chosen[into], origin]
    views = [WithNeighbours(source, target, range(len(sensors)), chosen[target]) for target in targets]
    channels = ([view.target, *sensors, *view.neighbours] for view in views)
    return [
        Member(view, study.among(own), quality.of_view(view, own)) for view, own in zip(views, channels, strict=True)
    ]


def _named(neighbours: Neighbours, names: list[str]) -> dict[int, list[int]] | None:
    rows = range(len(names))
    if neighbours == "all":
        if len(names) > MAX_NEIGHBOURS + 1:
            raise InputError(
                f"neighbours='all' takes up to {MAX_NEIGHBOURS + 1} targets, not {len(names)}. Use 'auto' or a number."
            )
        return {target: [other for other in rows if other != target] for target in rows}
    if not isinstance(neighbours, Mapping):
        return None

    def row(name: str | int) -> int:
        if name not in names and name not in rows:
            raise InputError(
                f"neighbours names {name!r}, which is no target.{suggestion(str(name), names)} "
                f"They are: {listing(names)}."
            )
        return names.index(name) if isinstance(name, str) else int(name)

    named: dict[int, list[int]] = {target: [] for target in rows}
    for target, own in neighbours.items():
        named[row(target)] = list(dict.fromkeys(map(row, [own] if isinstance(own, str | int) else own)))
        if row(target) in named[row(target)]:
            raise InputError(f"{target!r} is its own neighbour, and would cancel itself. Take it out of neighbours.")
    return named


def _chosen(source: Source, pulses: Known, neighbours: Neighbours) -> dict[int, list[int]]:
    count = len(source.target_names)
    sensors = range(count, count + len(source.input_names))
    least, most = (int(not sensors), MAX_HELPERS) if neighbours == "auto" else (int(neighbours),) * 2  # type: ignore[arg-type]
    return choose_helpers(source, pulses, range(count), sensors, range(count), least, most)


def common_window(members: Sequence[Member], fs: float, window: float | str, options: FitOptions) -> float:
    """Choose the window on the median target of those with the most inputs, which can least afford a long one."""
    if not is_auto(window):
        return positive("window", window, "seconds")
    most = max(len(member.view.neighbours) for member in members)
    fullest = [member for member in members if len(member.view.neighbours) == most]
    by_level = sorted(fullest, key=lambda member: float(survey(member.view, sensors=False).scale))
    member = by_level[len(by_level) // 2]
    return window_for(member.prepared(window, options), options)


def fit_member(fs: float, window: float, options: FitOptions, member: Member) -> Denoiser:
    options = options.within(file_name(member.view.target_names[0], member.view.source.target_names))
    return assemble(decide(member.prepared(window, options), window, options), options)


def fit_array(
    members: Sequence[Member], fs: float, window: float | str, options: FitOptions, mapper: Mapper
) -> ArrayDenoiser:
    task, fitted = partial(fit_member, fs, common_window(members, fs, window, options), options), []
    with torch.set_grad_enabled(options.trains):
        for model in (map if options.trains else mapper)(task, members):
            fitted.append(model)
            announce("Channels", len(fitted), len(members))
    array = ArrayDenoiser(fitted, fitted[0].input_names[: len(members[0].view.sensors)])
    shared = {
        key: fitted[0].info.get(key)
        for key in ("version", "model", "solver", "regularize", "veto_mode", "transients", "seed")
    }
    array.info = shared | {
        "veto": [model.info["veto"][0] for model in fitted],
        "candidates": [model.info["candidates"][0] for model in fitted],
        "warnings": list(dict.fromkeys(message for model in fitted for message in model.info["warnings"])),
    }
    return array
