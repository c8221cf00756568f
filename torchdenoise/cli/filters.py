"""The filters that ``filter=`` names, one target at a time."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchdenoise.campaign.recordings import chosen_rows, names_in, source_for, warn_if_unaligned
from torchdenoise.cleaning.targets import gather_targets
from torchdenoise.cli.components import own_branch
from torchdenoise.cli.settings import Config
from torchdenoise.errors import InputError, Note, listing, warn
from torchdenoise.evaluation.study import GivenFilter
from torchdenoise.io.formats import expand
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.io.units import conversion
from torchdenoise.models.denoiser import Denoiser, load
from torchdenoise.models.fused import stored_template
from torchdenoise.solvers.options import checked_device
from torchdenoise.sources import Source


@dataclass(frozen=True)
class Filters:
    """``rows`` has each target's model and its row there. A fused filter also has one of the ``templates``."""

    rows: dict[str, tuple[Denoiser, int]]
    templates: dict[str, np.ndarray]

    @classmethod
    def of(cls, cfg: Config) -> Filters | None:
        if not cfg["filter"]:
            return None
        paths = [Path(path).expanduser() for path in cfg["filter"]]
        # A folder of filters also holds their summary.
        paths = [file for path in paths for file in (sorted(path.glob("[!.]*.npz")) if path.is_dir() else expand(path))]
        if not paths:
            raise InputError(f"{cfg['filter'][0]} holds no filter. 'torchdenoise fit' makes them.")
        rows: dict[str, tuple[Denoiser, int]] = {}
        templates: dict[str, np.ndarray] = {}
        for path in paths:
            model, template = load(path, own_branch(cfg)).to(checked_device(cfg["device"])), stored_template(path)
            for row, name in enumerate(model.target_names):
                if name in rows:
                    raise InputError(f"Two of the filters are for {name!r}. Give one filter for each channel.")
                rows[name] = model, row
            templates |= {} if template is None else {model.target_names[0]: template}
        return cls(rows, templates)

    @property
    def first(self) -> Denoiser:
        return next(iter(self.rows.values()))[0]

    def targets_in(self, recording: Recording, given: list[str] | None) -> dict[str, str]:
        """Return the recording's name for each target that is to be cleaned. ``given`` picks some, or stands in."""
        own = list(self.rows)
        if given is None:
            return {name: name for name in own}
        if rows := chosen_rows(own, recording, given):
            return {own[row]: own[row] for row in rows}
        return dict(zip(own, names_in(recording, "target", own, given), strict=True))

    def alone(
        self, name: str, recording: Recording, targets: dict[str, str], aux: list[str] | None
    ) -> tuple[Denoiser, RecordingSource]:
        """Return one target's filter and its channels in a recording. ``aux`` stands in for the sensors."""
        whole, row = self.rows[name]
        model, sensors = gather_targets([(whole, row)]), names_in(recording, "aux", whole.input_names, aux)
        neighbours = [targets.get(own, own) for own in model.input_names[len(sensors) :]]
        warn_if_unaligned(model, recording)
        target = None if targets[name] == name else [targets[name]]
        return model, source_for(model, recording, target, sensors + neighbours)

    def in_own_units(self, recording: Recording) -> Recording:
        """Return the recording with the filters' channels in the units of the fit."""
        units = {name: unit for model, _ in self.rows.values() for name, unit in model.info.get("units", {}).items()}
        return recording.in_units({name: unit for name, unit in units.items() if name in recording.pieces})

    def with_own_channels(self, cfg: Config, recording: Recording) -> Config:
        """Return the settings with the filter's own channels wherever none are named."""
        if cfg["data"]["target"] or not cfg["data"]["path"]:
            return cfg
        targets = names_in(recording, "target", list(self.rows), None)
        sensors = cfg["data"]["aux"] or names_in(recording, "aux", self.first.input_names, None) or None
        return cfg | {"data": cfg["data"] | {"target": targets, "aux": sensors}}

    def given_for(self, source: RecordingSource, noise: Source | None) -> dict[str, GivenFilter]:
        """Return the filter of each of a run's targets. Channels that were renamed stand in by their order."""
        recording, own = source.recording, list(self.rows)
        targets = {name: name for name in own if name in source.target_names}
        if not targets and len(own) != len(source.target_names):
            raise InputError(
                f"The filter is for {listing(own)}, and data.target names {listing(source.target_names)}. "
                "Name the filter's channels, or leave data.target out."
            )
        targets = targets or dict(zip(own, source.target_names, strict=True))
        if others := [name for name in source.target_names if name not in targets.values()]:
            warn(
                Note(
                    "no-filter",
                    f"The given filter is not for {listing(others)}, so only new fits are scored there.",
                    channels=list(others),
                )
            )
        sensors = self.first.input_names
        is_renamed = not set(sensors) & set(recording.names) and len(sensors) == len(source.input_names)
        if set(self.first.info.get("files", [])) & {path.name for path in recording.paths}:
            warn(
                Note(
                    "filter-has-seen-data",
                    "The given filter was fitted on a file of the same name. If it has seen the last part of these "
                    "data, its score is not held out, and flatters it.",
                )
            )
        given, aux = {}, source.input_names if is_renamed else None
        for name, target in targets.items():
            model, channels = self.alone(name, recording, targets, aux)
            channels = RecordingSource(channels.recording, channels.target_names, channels.input_names, source.grid)
            if conversion(channels.unit(target), source.unit(target)) != (1.0, 0.0):
                raise InputError(
                    f"The filter is for data in {channels.unit(target)}, and {target!r} is in {source.unit(target)}. "
                    "Give that channel the filter's name with data.names, so that it is converted."
                )
            quiet = self.alone(name, noise.recording, targets, aux)[1] if isinstance(noise, RecordingSource) else None
            given[target] = GivenFilter(model, channels, quiet)
        return given
