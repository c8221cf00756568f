"""The recipe: all that turns every channel's samples into energies, and its file."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdenoise.cleaning.targets import gather_targets, sensor_key
from torchdenoise.components import Component
from torchdenoise.io.output import check_output
from torchdenoise.io.problems import PathLike, reading
from torchdenoise.models.denoiser import Denoiser, model_from_arrays
from torchdenoise.pulses.recipes.pulse_recipe import PulseRecipe
from torchdenoise.storage.archive import Arrays, as_json, header, inside, nested, read_arrays, write_arrays
from torchdenoise.storage.filter_file import filter_arrays, fingerprint
from torchdenoise.storage.recipe_arrays import pulse_recipe_arrays, pulse_recipe_from_arrays

if TYPE_CHECKING:
    from torchdenoise.campaign.cluster import DaskClient
    from torchdenoise.campaign.events import Events
    from torchdenoise.io.recording import Names, Recording


@dataclass(frozen=True)
class ChannelRecipe:
    """One detector's part of a recipe.

    Attributes:
        unit: That of its samples, if the file stated one.
        denoiser: A filter of which this detector is the target in the ``row``, or None if it is not cleaned.
        sensors: The names in the data of that filter's inputs.
    """

    name: str
    unit: str
    pulses: PulseRecipe
    denoiser: Denoiser | None = None
    sensors: Sequence[str] = ()
    row: int = 0

    def alone(self) -> ChannelRecipe:
        """Return it with a denoiser that has no other target."""
        if self.denoiser is None or len(self.denoiser.target_names) == 1:
            return self
        return replace(self, denoiser=gather_targets([(self.denoiser, self.row)]), row=0)

    @cached_property
    def fingerprint(self) -> str:
        """Names it by what it does."""
        denoiser = self.alone().denoiser
        digest = hashlib.sha256(
            json.dumps([self.name, self.unit, list(self.sensors), denoiser and fingerprint(denoiser)]).encode()
        )
        for name, array in pulse_recipe_arrays(self.pulses).items():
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

    ``torchdenoise run`` writes one, and so does ``pulses save_recipe=FILE``.

    Attributes:
        channels: Each detector's denoiser, pulse shapes, noise, optimal filter, cuts, corrections and calibration.
        info: What it was made from, as plain JSON values. Nothing that it does depends on this.
    """

    channels: Mapping[str, ChannelRecipe]
    settings: Settings = Settings()
    info: Mapping[str, Any] = field(default_factory=dict)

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


def _arrays(recipe: Recipe) -> Arrays:
    arrays = {
        **header("recipe"),
        "channel_names": np.array(list(recipe.channels)),
        "settings": as_json(vars(recipe.settings)),
        "info": as_json(recipe.info),
    }
    # Channels that treat their sensors alike share one filter, since the sensors' spectra are most of its size.
    sharing: dict[str, list[tuple[Denoiser, int]]] = {}
    for index, channel in enumerate(recipe.channels.values()):
        about: dict[str, Any] = {"unit": channel.unit, "sensors": list(channel.sensors), "fs": channel.pulses.filter.fs}
        if channel.denoiser is not None:
            key = sensor_key(channel.denoiser) + repr(channel.denoiser.dropout_lengths(channel.denoiser.input_names))
            sharing.setdefault(key, []).append((channel.denoiser, channel.row))
            about |= {"filter": list(sharing).index(key), "row": len(sharing[key]) - 1}
        arrays |= nested(pulse_recipe_arrays(channel.pulses) | {"about": as_json(about)}, f"channel/{index}")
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
    channels = {}
    for index, name in enumerate(arrays["channel_names"].tolist()):
        own = inside(folders[f"channel/{index}"], f"channel/{index}")
        about = json.loads(str(own["about"]))
        denoiser = filters[f"filter/{about['filter']}"] if "filter" in about else None
        pulses = pulse_recipe_from_arrays(own, about["fs"])
        channels[name] = ChannelRecipe(name, about["unit"], pulses, denoiser, about["sensors"], about.get("row", 0))
    return Recipe(channels, Settings(**json.loads(str(arrays["settings"]))), json.loads(str(arrays["info"])))
