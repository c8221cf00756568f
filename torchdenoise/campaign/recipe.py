"""The recipe: all that turns every channel's samples into energies, and its file."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from torchdenoise.api import fit_options
from torchdenoise.campaign.groups import Groups, Listed
from torchdenoise.cleaning.targets import gather_targets, sensor_key
from torchdenoise.components import Component
from torchdenoise.evaluation.energies import EnergyScale
from torchdenoise.evaluation.study import Study
from torchdenoise.io.opening import open_recording
from torchdenoise.io.options import changed_options
from torchdenoise.io.output import check_output
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.io.recording import Names, Recording
from torchdenoise.models.denoiser import Denoiser, model_from_arrays
from torchdenoise.pulses.joint.combiner import Combiner
from torchdenoise.pulses.joint.companions import Companion
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.pulses.streams import PulseOptions
from torchdenoise.solvers.options import FitKeywords
from torchdenoise.storage.archive import Arrays, as_json, header, inside, nested, read_arrays, write_arrays
from torchdenoise.storage.filter_file import filter_arrays, fingerprint
from torchdenoise.storage.recipe_arrays import (
    combiner_arrays,
    combiners_from_arrays,
    companion_arrays,
    companion_from_arrays,
    pulse_recipe_arrays,
    pulse_recipe_from_arrays,
)
from torchdenoise.version import __version__

if TYPE_CHECKING:
    from torchdenoise.campaign.cluster import DaskClient
    from torchdenoise.campaign.events import Events


@dataclass(frozen=True)
class Readout:
    """One channel, and how it is cleaned.

    Attributes:
        unit: That of its samples, if the file stated one.
        denoiser: A filter of which this channel is the target in the ``row``, or None if it is not cleaned.
        sensors: The names in the data of that filter's inputs.
    """

    name: str
    unit: str
    fs: float
    denoiser: Denoiser | None = None
    sensors: Sequence[str] = ()
    row: int = 0

    def alone(self) -> Self:
        """Return it with a denoiser that has no other target."""
        if self.denoiser is None or len(self.denoiser.target_names) == 1:
            return self
        return replace(self, denoiser=gather_targets([(self.denoiser, self.row)]), row=0)


@dataclass(frozen=True, kw_only=True)
class CompanionRecipe(Readout):
    """``pulses`` is None if the calibration showed none in this channel."""

    pulses: Companion | None


@dataclass(frozen=True, kw_only=True)
class ChannelRecipe(Readout):
    """One detector's part of a recipe. The ``combiners`` make one stream of its first channel and its ``partners``."""

    pulses: PulseRecipe
    partners: Sequence[Readout] = ()
    combiners: Mapping[str, Combiner] = field(default_factory=dict)
    companions: Sequence[CompanionRecipe] = ()

    @property
    def readouts(self) -> list[Readout]:
        return [self, *self.partners, *self.companions]

    def alone(self) -> Self:
        partners, companions = [own.alone() for own in self.partners], [own.alone() for own in self.companions]
        return replace(super().alone(), partners=partners, companions=companions)

    @property
    def arrays(self) -> Arrays:
        """All but its readouts."""
        arrays = pulse_recipe_arrays(self.pulses)
        for version, combiner in self.combiners.items():
            arrays |= nested(combiner_arrays(combiner), f"combiner/{version}")
        for index, own in enumerate(self.companions):
            arrays |= nested(companion_arrays(own.pulses), f"companion/{index}")
        return arrays

    @cached_property
    def fingerprint(self) -> str:
        """Names it by what it does."""
        digest = hashlib.sha256()
        for own in self.alone().readouts:
            about = [own.name, own.unit, list(own.sensors), own.denoiser and fingerprint(own.denoiser)]
            digest.update(json.dumps(about).encode())
        for name, array in sorted(self.arrays.items()):
            # The kernel is computed anew on loading, and its last digits depend on the machine.
            digest.update(b"" if name == "kernel" else array.tobytes())
        return digest.hexdigest()


@dataclass(frozen=True)
class Settings:
    """What a recipe holds for all its channels. The names are those of the command line.

    Attributes:
        reading: The options with which the calibration's files were read, and ``suffixes`` the ends of their names.
        has_trigger_times: Whether the events were at listed times, which every run must then bring along.
        coincidence_window: In seconds. None stands for the longest rise among the channels.
    """

    energy_unit: str = "keV"
    guard: bool = True
    memory: float | None = None
    align: bool = False
    max_offset: float = 120.0
    reading: Mapping[str, Any] = field(default_factory=dict)
    suffixes: Sequence[str] = ()
    pulser_channel: str | None = None
    trigger_channel: str | None = None
    trigger_level: float | None = None
    has_trigger_times: bool = False
    coincidence_window: float | None = None


@dataclass(frozen=True)
class Recipe:
    """All that a calibration run has taught about turning samples into energies.

    ``Recipe.fit`` makes one. ``torchdenoise run`` writes one, and so does ``pulses save_recipe=FILE``.

    Attributes:
        channels: Each detector's denoiser, pulse shapes, noise, optimal filter, cuts, corrections and calibration.
        info: What it was made from, as plain JSON values. Nothing that it does depends on this.
    """

    channels: Mapping[str, ChannelRecipe]
    settings: Settings = Settings()
    info: Mapping[str, Any] = field(default_factory=dict)

    @staticmethod
    def fit(
        recording: Recording | PathLike | Sequence[PathLike],
        target: Names,
        aux: Names | None = None,
        *,
        energies: Sequence[float | str] | str | None = None,
        unit: str = "keV",
        peaks: Sequence[float] = (),
        curve: str = "auto",
        combine: Listed = (),
        companions: Listed = (),
        noise: Recording | PathLike | None = None,
        pulses: PulseOptions | None = None,
        pulser_channel: str | None = None,
        trigger_channel: str | None = None,
        window: float | str = "auto",
        **options: Unpack[FitKeywords],
    ) -> Recipe:
        """Learn each target's filter, pulses and calibration from a calibration run.

        The other options are the keywords of ``fit``.

        Args:
            aux: The sensors. The default is every other channel, and with ``[]`` nothing is cleaned.
            energies, unit, peaks, curve: As in ``EnergyScale``. Without ``energies``, events get only amplitudes.
            combine: Groups of channels that see one energy in a fixed proportion, such as ``[["a", "b"]]``.
            companions: Groups whose later channels are measured at the first one's times.
            noise: A recording of the same channels without pulses.
            pulser_channel, trigger_channel: Channels that mark the pulser's pulses, or all events.
        """
        from torchdenoise.campaign.fit_recipe import fit_recipe

        data, fitting, pulses = _opened(recording), fit_options(**options), pulses or PulseOptions()
        pulses = pulses if fitting.template is None else replace(pulses, template=fitting.template)
        study = Study(pulses=pulses, scale=EnergyScale(() if energies is None else energies, peaks, unit, curve=curve))
        settings = Settings(
            energy_unit=unit,
            reading=changed_options(data.options or {}),
            pulser_channel=pulser_channel,
            trigger_channel=trigger_channel,
            has_trigger_times=pulses.times is not None and not trigger_channel,
        )
        groups, quiet = Groups.of(data, combine, companions), None if noise is None else _opened(noise)
        return fit_recipe(data, data.resolve(target), aux, groups, quiet, window, fitting, study, settings)

    @staticmethod
    def made_from(
        recording: Recording, channels: Sequence[ChannelRecipe], settings: Settings, info: Mapping[str, Any]
    ) -> Recipe:
        """Return the recipe of what has just been learned from a recording."""
        # The calibration's states are not those of the runs that the recipe will process.
        reading = {key: value for key, value in settings.reading.items() if key != "states"}
        settings = replace(settings, reading=reading, suffixes=sorted({path.suffix for path in recording.paths}))
        origin = {
            "version": __version__,
            "made": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
            "files": [path.name for path in recording.paths],
            "simulated": recording.is_simulated,
        }
        return Recipe({channel.name: channel for channel in channels}, settings, origin | dict(info))

    @property
    def coincidence_window(self) -> float:
        """The seconds within which the events of several channels form a group."""
        pulses = ((own.pulses.model.marks, own.pulses.filter.fs) for own in self.channels.values())
        rises = ((marks.peak - marks.onset) / fs for marks, fs in pulses)
        return self.settings.coincidence_window or max(rises)

    def process(
        self,
        recording: Recording | PathLike | Sequence[PathLike],
        channels: Names | None = None,
        *,
        pulser_times: Sequence[float] | None = None,
        trigger_times: Sequence[float] | None = None,
        client: DaskClient | None = None,
    ) -> Events:
        """Return the events of a recording, or of some files, as a dictionary of columns with a ``summary``.

        Each file is a run of its own. A channel that fails gives a warning, and the others go on.

        Args:
            channels: Names or globs that pick some of the recipe's channels. The default is all of them.
            pulser_times, trigger_times: In seconds, for a recipe that was made with such a list.
        """
        from torchdenoise.campaign.processing import process_in_memory

        return process_in_memory(self, recording, channels, pulser_times, trigger_times, client)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the recipe to an NPZ file of plain arrays. A file that exists is replaced only with ``overwrite``."""
        write_arrays(check_output(path, overwrite), _arrays(self), overwrite)

    @staticmethod
    def load(path: PathLike, branch: Component | None = None) -> Recipe:
        """Open a recipe file. ``branch`` is as for ``td.load``."""
        with reading(path, "a recipe"):
            return _from_arrays(read_arrays(path, "recipe"), branch)

    def __repr__(self) -> str:
        return f"Recipe(channels={list(self.channels)}, made from {self.info.get('files', [])})"


def _opened(data: Recording | PathLike | Sequence[PathLike]) -> Recording:
    return data if isinstance(data, Recording) else open_recording(data)


def _arrays(recipe: Recipe) -> Arrays:
    arrays = {
        **header("recipe"),
        "channel_names": np.array(list(recipe.channels)),
        "settings": as_json(vars(recipe.settings)),
        "info": as_json(recipe.info),
    }
    # Channels that treat their sensors alike share one filter, since the sensors' spectra are most of its size.
    sharing: dict[str, list[tuple[Denoiser, int]]] = {}

    def about(readout: Readout) -> dict[str, Any]:
        own = {"name": readout.name, "unit": readout.unit, "sensors": list(readout.sensors), "fs": readout.fs}
        if (denoiser := readout.denoiser) is None:
            return own
        key = sensor_key(denoiser) + repr(denoiser.dropout_lengths(denoiser.input_names))
        sharing.setdefault(key, []).append((denoiser, readout.row))
        return own | {"filter": list(sharing).index(key), "row": len(sharing[key]) - 1}

    for index, channel in enumerate(recipe.channels.values()):
        described = about(channel)
        described |= {
            "partners": list(map(about, channel.partners)),
            "companions": list(map(about, channel.companions)),
        }
        arrays |= nested(channel.arrays | {"about": as_json(described)}, f"channel/{index}")
    for index, rows in enumerate(sharing.values()):
        arrays |= nested(filter_arrays(gather_targets(rows)), f"filter/{index}")
    return arrays


def _from_arrays(arrays: Arrays, branch: Component | None) -> Recipe:
    folders: dict[str, Arrays] = {}
    for name, array in arrays.items():
        folders.setdefault("/".join(name.split("/")[:2]), {})[name] = array
    filters = {
        name: model_from_arrays(inside(own, name), branch)
        for name, own in folders.items()
        if name.startswith("filter/")
    }

    def fields(about: Mapping[str, Any]) -> tuple[str, str, float, Denoiser | None, list[str], int]:
        denoiser = filters[f"filter/{about['filter']}"] if "filter" in about else None
        return about["name"], about["unit"], about["fs"], denoiser, about["sensors"], about.get("row", 0)

    channels = {}
    for index, name in enumerate(arrays["channel_names"].tolist()):
        own = inside(folders[f"channel/{index}"], f"channel/{index}")
        about = json.loads(str(own["about"])) | {"name": name}
        channels[name] = ChannelRecipe(
            *fields(about),
            pulses=pulse_recipe_from_arrays(own, about["fs"]),
            partners=[Readout(*fields(partner)) for partner in about.get("partners", ())],
            combiners=combiners_from_arrays(inside(own, "combiner")),
            companions=[
                CompanionRecipe(*fields(companion), pulses=companion_from_arrays(inside(own, f"companion/{row}")))
                for row, companion in enumerate(about.get("companions", ()))
            ],
        )
    return Recipe(channels, Settings(**json.loads(str(arrays["settings"]))), json.loads(str(arrays["info"])))
