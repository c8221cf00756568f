"""Channels from any number of files, joined by name and time."""

from __future__ import annotations

import fnmatch
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.errors import InputError, Note, listing, positive, recorded_warnings, reworded, suggestion, warn
from torchdenoise.io.channel import Channel, without_unit
from torchdenoise.io.joining import joined, unbroken
from torchdenoise.io.scaling import in_unit
from torchdenoise.io.source import RecordingSource
from torchdenoise.limits import MAX_CHANNELS, check_loaded_size
from torchdenoise.sources import Sliceable, as_array

Names = str | Sequence[str]
SIMULATION = "The simulation"


class Recording:
    """Named channels whose samples stay on disk until they are needed.

    ``open_recording`` makes one from files. You can also build one from ``Channel`` objects, or with
    ``from_arrays``.

    Attributes:
        skipped: What else the files hold, and why it is no channel.
        given_paths: In a worker, which opens the files by their absolute paths, each one's path as it was given.
        clocks: After ``align_recording``, what was found for each sensor.
    """

    def __init__(self, channels: Iterable[Channel], label: str = "The recording") -> None:
        self.label = label
        self.skipped: dict[str, str] = {}
        self.given_paths: dict[str, str] = {}
        self.clocks: dict[str, Any] = {}
        self.files: list[Path] = []
        # These are the reading options, as long as the channels are just as the files give them.
        self.options: dict[str, Any] | None = None
        # A worker gets this call in place of the samples, and makes the recording again.
        self.made_by: tuple[Callable[..., Recording], tuple[Any, ...]] | None = None
        self.pieces: dict[str, list[Channel]] = {}
        self._unusable: dict[str, str] = {}
        for channel in channels:
            self.pieces.setdefault(channel.name, []).append(_checked(channel))
        if not 0 < len(self.pieces) <= MAX_CHANNELS:
            raise InputError(
                f"{label} has {len(self.pieces):,} channels. It must have from 1 to the limit of {MAX_CHANNELS:,}."
            )
        self._join()

    def _join(self) -> None:
        starts = [piece.start for own in self.pieces.values() for piece in own if piece.start is not None]
        earliest = min(starts, default=None)
        with recorded_warnings() as notes:
            for name, own in self.pieces.items():
                try:
                    self.pieces[name] = joined(own, earliest)
                except InputError as error:
                    self._unusable[name] = str(error)
        for note in notes:
            warn(reworded(note, f"{self.label}: "))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Sliceable], fs: float) -> Recording:
        """Return a recording of named arrays that start together and share the rate ``fs`` in Hz."""
        return cls(Channel(name, values, fs) for name, values in arrays.items())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return super().__reduce_ex__(protocol) if self.made_by is None else (*self.made_by, {"clocks": self.clocks})

    def _with(self, pieces: dict[str, list[Channel]], method: Callable[..., Recording], *given: Any) -> Recording:
        """Return a copy with other stretches, which ``method`` makes from this recording."""
        changed = object.__new__(Recording)
        vars(changed).update(vars(self))
        changed.pieces = self.pieces | pieces
        changed.options = None
        changed.made_by = method, (self, *given)
        return changed

    def retimed(self, corrections: Mapping[str, tuple[float, float]], origin: float) -> Recording:
        """Return a copy in which some channels have an offset and a drift taken out.

        The offset is in seconds, at the time ``origin``.
        """

        def moved(piece: Channel, offset: float, drift: float) -> Channel:
            start = origin + ((piece.start or 0.0) - origin - offset) / (1 + drift)
            return replace(piece, fs=(piece.fs or 0) * (1 + drift), start=start, clock=None)

        pieces = {name: [moved(run, *own) for run in unbroken(self.pieces[name])] for name, own in corrections.items()}
        return self._with(pieces, Recording.retimed, corrections, origin)

    def in_units(self, units: Mapping[str, str], owner: str = "the filter") -> Recording:
        """Return the recording with some channels converted to other units. ``owner`` says whose units those are.

        A channel stays as it is where either unit is not stated.
        """
        other = {name: unit for name, unit in units.items() if unit and self.pieces[name][0].unit not in ("", unit)}
        pieces = {name: [in_unit(piece, unit, owner) for piece in self.pieces[name]] for name, unit in other.items()}
        return self._with(pieces, Recording.in_units, other, owner) if other else self

    @property
    def names(self) -> list[str]:
        """The names of the channels."""
        return list(self.pieces)

    @property
    def is_simulated(self) -> bool:
        return self.label == SIMULATION

    @property
    def paths(self) -> list[Path]:
        """The files that the channels are read from."""
        return self.files

    def resolve(self, wanted: Names) -> list[str]:
        """Return the full names of the channels that match a name, the end of a path, a group or a glob.

        Each comes once.
        """
        names = [wanted] if isinstance(wanted, str | int) else wanted
        return list(dict.fromkeys(found for name in names for found in self._matching(str(name))))

    def called(self, name: str) -> list[str]:
        """Return the channels with this name, this alias or this end of a path, or else with this name and a unit."""
        same = [
            own for own, pieces in self.pieces.items() if name in (own, pieces[0].alias) or own.endswith(f"/{name}")
        ]
        return same or [own for own, pieces in self.pieces.items() if without_unit(pieces[0]) == name]

    def _matching(self, name: str) -> list[str]:
        if name in self.pieces:
            return [name]
        bare = name.strip("/")
        same = self.called(bare)
        if len(same) > 1:
            raise InputError(f"{name!r} could be any of {listing(same)} in {self.label}. Give the full name.")
        if same:
            return same
        if found := [own for own in self.pieces if own.startswith(f"{bare}/") or fnmatch.fnmatchcase(own, bare)]:
            return found
        if skipped := next((own for own in self.skipped if own == bare or own.endswith(f"/{bare}")), None):
            raise InputError(
                f"{bare!r} in {self.label} {self.skipped[skipped]}. The channels are: {listing(self.pieces)}."
            )
        raise InputError(
            f"{self.label} has no channel {name!r}.{suggestion(name, self.pieces)} It has: {listing(self.pieces)}."
        )

    def select(self, target: Names, aux: Names | None = None, exclude: Sequence[str] = ()) -> RecordingSource:
        """Return some targets and sensors on the first target's time axis.

        Without ``aux``, the sensors are the ``usual_sensors``.
        """
        targets = self.resolve(target)
        if not targets:
            raise InputError(f"No target was given. Choose with data.target from: {listing(self.pieces)}.")
        if aux is None:
            return RecordingSource(self, targets, self.usual_sensors(targets, exclude))
        named = [str(name) for name in ([aux] if isinstance(aux, str | int) else aux)]
        if both := [name for name in named if name in targets]:
            raise InputError(
                f"{both[0]!r} is both a target and a sensor, and would cancel itself. Take it out of data.aux."
            )
        left_out = {*targets, *exclude}
        return RecordingSource(self, targets, [name for name in self.resolve(named) if name not in left_out])

    def usual_sensors(self, targets: Sequence[str], exclude: Sequence[str] = ()) -> list[str]:
        """Return every other channel that was recorded together with the first target.

        A channel that cannot be put on the target's time axis is left out with a warning. If that leaves none, they
        are all returned, so that selecting them gives the reason as an error.
        """
        target = self.pieces[targets[0]][0]
        left_out = {*targets, *exclude}
        alike = [
            name
            for name, (piece, *_) in self.pieces.items()
            if name not in left_out and piece.data.shape[1:] == target.data.shape[1:] and piece.kind == target.kind
        ]
        causes = {}
        for name in alike:
            try:
                RecordingSource(self, [targets[0]], [name])
            except InputError as error:
                causes[name] = str(error)
        if len(causes) == len(alike):
            return alike
        if causes:
            warn(
                Note(
                    "sensor-unused",
                    f"The sensors do not include {listing(causes, 4)}. {next(iter(causes.values()))}",
                    sensors=list(causes),
                )
            )
        return [name for name in alike if name not in causes]

    def check_usable(self, name: str) -> None:
        for piece in self.pieces[name]:
            if not piece.fs:
                cause = f": {piece.doubt}" if piece.doubt else ""
                raise InputError(
                    f"{piece.file or self.label} does not give the sample rate of {name!r}{cause}. "
                    "Give it in Hz with data.fs, or name its clock with data.time_column."
                )
        if name in self._unusable:
            raise InputError(self._unusable[name])

    def read(self, name: str) -> np.ndarray:
        """Return a whole channel at its own rate, with NaN in its gaps."""
        source = self.select(name, [])
        check_loaded_size(repr(name), 8 * source.length, "Read it in spans through select().")
        values = source.read_targets(0, source.length)[0].numpy()
        return values.reshape(-1, source.event_length) if source.event_length else values


def _checked(channel: Channel) -> Channel:
    data = channel.data if hasattr(channel.data, "read") else as_array(channel.name, channel.data)
    if data.ndim not in (1, 2) or 0 in data.shape:
        raise InputError(f"{channel.name!r} has shape {tuple(data.shape)}. Use [samples] or [events, samples].")
    fs = None if channel.fs is None else positive(f"The rate of {channel.name!r}, fs", channel.fs, "Hz")
    return replace(channel, data=data, fs=fs)
