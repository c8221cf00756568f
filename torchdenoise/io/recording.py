"""Channels from any number of files, joined by name and time."""

from __future__ import annotations

import bisect
import fnmatch
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError, listing, positive, suggestion, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.joining import joined, unbroken
from torchdenoise.io.lazy import flattened
from torchdenoise.io.pairing import LEAST_PAIRED, partners, reordered
from torchdenoise.io.placement import Placed, place
from torchdenoise.limits import MAX_CHANNELS, check_loaded_size
from torchdenoise.sources import Sliceable, Span, as_array, to_tensor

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
        self.opened_from: tuple[list[Path], dict[str, Any]] | None = None
        self.reopen: Callable[..., Recording] | None = None
        self.given_paths: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self.clocks: dict[str, Any] = {}
        self._retimed_from: tuple[Any, ...] | None = None
        self.pieces: dict[str, list[Channel]] = {}
        for channel in channels:
            data = channel.data if hasattr(channel.data, "read") else as_array(channel.name, channel.data)
            if data.ndim not in (1, 2) or 0 in data.shape:
                raise InputError(f"{channel.name!r} has shape {tuple(data.shape)}. Use [samples] or [events, samples].")
            fs = None if channel.fs is None else positive(f"The rate of {channel.name!r}, fs", channel.fs, "Hz")
            self.pieces.setdefault(channel.name, []).append(replace(channel, data=data, fs=fs))
        if not 0 < len(self.pieces) <= MAX_CHANNELS:
            raise InputError(
                f"{label} has {len(self.pieces):,} channels. It must have from 1 to the limit of {MAX_CHANNELS:,}."
            )
        self.pieces, self.unusable = joined(self.pieces, label)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Sliceable], fs: float) -> Recording:
        """Return a recording of named arrays that start together and share the rate ``fs`` in Hz."""
        return cls(Channel(name, values, fs) for name, values in arrays.items())

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A worker gets the paths, and opens the files itself."""
        if self._retimed_from is not None:
            return Recording.retimed, self._retimed_from, {"clocks": self.clocks}
        if self.opened_from is None:
            return super().__reduce_ex__(protocol)
        paths, options = self.opened_from
        stamped = tuple(
            (str(path.absolute()), self.given_paths.get(str(path), str(path)), path.stat().st_mtime_ns)
            for path in paths
        )
        return self.reopen, (stamped, json.dumps(options))

    def retimed(self, corrections: Mapping[str, tuple[float, float]], origin: float) -> Recording:
        """Return a copy in which some channels have an offset and a drift taken out.

        The offset is in seconds, at the time ``origin``.
        """
        moved = object.__new__(Recording)
        vars(moved).update(vars(self), pieces=dict(self.pieces), _retimed_from=(self, corrections, origin))
        for name, (offset, drift) in corrections.items():
            moved.pieces[name] = [
                replace(
                    piece,
                    fs=(piece.fs or 0) * (1 + drift),
                    start=origin + ((piece.start or 0.0) - origin - offset) / (1 + drift),
                    clock=None,
                )
                for piece in unbroken(self.pieces[name])
            ]
        return moved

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
        return self.opened_from[0] if self.opened_from else []

    def resolve(self, wanted: Names) -> list[str]:
        """Return the full names of the channels that match a name, the end of a path, a group or a glob.

        Each comes once.
        """
        found: list[str] = []
        for name in [wanted] if isinstance(wanted, str | int) else wanted:
            name = str(name)
            if name in self.pieces:
                found.append(name)
                continue
            bare = name.strip("/")
            same = [n for n, (p, *_) in self.pieces.items() if bare in (n, p.alias) or n.endswith(f"/{bare}")]
            if len(same) > 1:
                raise InputError(f"{name!r} could be any of {listing(same)} in {self.label}. Give the full name.")
            same = same or [n for n in self.pieces if n.startswith(f"{bare}/") or fnmatch.fnmatchcase(n, bare)]
            if not same and bare in self.skipped:
                raise InputError(f"{bare!r} in {self.label} {self.skipped[bare]}. Use one of: {listing(self.pieces)}.")
            if not same:
                raise InputError(
                    f"{self.label} has no channel {name!r}.{suggestion(name, self.pieces)} It has: "
                    f"{listing(self.pieces)}."
                )
            found += same
        return list(dict.fromkeys(found))

    def select(self, target: Names, aux: Names | None = None, exclude: Sequence[str] = ()) -> RecordingSource:
        """Return some targets and sensors on the first target's time axis.

        Without ``aux``, the sensors are the ``usual_sensors``.
        """
        targets = self.resolve(target)
        if not targets:
            raise InputError(f"No target was given. Choose with data.target from: {listing(self.pieces)}.")
        named = [] if aux is None else [aux] if isinstance(aux, str | int) else list(aux)
        if both := [name for name in map(str, named) if name in targets]:
            raise InputError(
                f"{both[0]!r} is both a target and a sensor, and would cancel itself. Take it out of data.aux."
            )
        if aux is None:
            return RecordingSource(self, targets, self.usual_sensors(targets, exclude))
        left_out = {*targets, *exclude}
        return RecordingSource(self, targets, [name for name in self.resolve(named) if name not in left_out])

    def usual_sensors(self, targets: Sequence[str], exclude: Sequence[str] = ()) -> list[str]:
        """Return every other channel that was recorded together with the first target.

        A channel that cannot be put on the target's time axis is left out with a warning. If that leaves none, they
        are all returned, so that selecting them gives the reason as an error.
        """
        target, left_out = self.pieces[targets[0]][0], {*targets, *exclude}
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
            warn(f"The sensors do not include {listing(causes, 4)}. {next(iter(causes.values()))}")
        return [name for name in alike if name not in causes]

    def check_usable(self, name: str) -> None:
        if name in self.unusable:
            raise InputError(self.unusable[name])
        for piece in self.pieces[name]:
            if not piece.fs:
                cause = f": {piece.doubt}" if piece.doubt else ""
                raise InputError(
                    f"{piece.file or self.label} does not give the sample rate of {name!r}{cause}. "
                    "Give it in Hz with data.fs."
                )

    def read(self, name: str) -> np.ndarray:
        """Return a whole channel at its own rate, with NaN in its gaps."""
        source = self.select(name, [])
        check_loaded_size(repr(name), 8 * source.length, "Read it in spans through select().")
        values = source.read_targets(0, source.length)[0].numpy()
        return values.reshape(-1, source.event_length) if source.event_length else values


class RecordingSource:
    """A ``Source``. Its segments are where the first target has data; elsewhere channels read as NaN."""

    def __init__(self, recording: Recording, targets: list[str], sensors: list[str], grid: str | None = None) -> None:
        self.recording, self.target_names, self.input_names = recording, targets, sensors
        self.grid = grid or targets[0]
        self.origin = origin = recording.pieces[self.grid][0]
        for name in [self.grid, *targets, *sensors]:
            recording.check_usable(name)
        self.fs, self.start = float(origin.fs or 0), origin.start
        self.event_length = origin.data.shape[1] if origin.data.ndim == 2 else None
        # Of the target's records, how many each channel has none beside.
        self.unpaired: dict[str, int] = {}
        self._placed = {name: self._on_grid(name) for name in dict.fromkeys([self.grid, *targets, *sensors])}
        own = self._placed[self.grid]
        self.length = own[-1].last
        self.segments = self.coverage(self.grid)
        if self.event_length:
            self.segments = [(start, start + self.event_length) for start in range(0, self.length, self.event_length)]
        for name, pieces in self._placed.items():
            if self.event_length and pieces[-1].last != self.length:
                raise InputError(
                    f"{name!r} has {pieces[-1].last // self.event_length} events and {self.grid!r} "
                    f"{len(self.segments)}, "
                    "so they were not cut together. Use channels that share their triggers, or continuous data."
                )
            if not any(piece.first < self.length and piece.last > 0 for piece in pieces):
                raise InputError(
                    f"{name!r} and {self.grid!r} do not overlap in time: they start "
                    f"{abs(pieces[0].offset) / self.fs:,.3f} s apart. Check the files and their clocks."
                )
        for name in targets:
            if abs((recording.pieces[name][0].fs or 0) / self.fs - 1) > 1e-6:
                raise InputError(f"The targets {name!r} and {self.grid!r} differ in rate. Clean them in separate runs.")

    def __reduce__(self) -> Any:
        return RecordingSource, (self.recording, self.target_names, self.input_names, self.grid)

    def _on_grid(self, name: str) -> list[Placed]:
        placed: list[Placed] = []
        pieces = self.recording.pieces[name]
        # A resampled sensor would otherwise have a seam between each two files.
        for piece in pieces if self.event_length or pieces[0].fs == self.fs else unbroken(pieces):
            if (piece.data.ndim == 2) != bool(self.event_length):
                raise InputError(
                    f"Of {name!r} and {self.grid!r}, one is pre-cut and one continuous. "
                    "Leave one out, or set data.layout."
                )
            if self.event_length:
                if piece.data.shape[1] != self.event_length or not math.isclose(piece.fs or 0, self.fs, rel_tol=1e-6):
                    raise InputError(
                        f"The events of {name!r} and {self.grid!r} differ in length or rate. Cut them alike."
                    )
                first = placed[-1].last if placed else 0
                last = first + len(piece.data) * self.event_length
                placed.append(Placed(first, last, first, 1, flattened(piece.data), piece.file))
                continue
            new = place(piece, self.origin, joining=name == self.grid)
            # Stretches that still overlap have the same samples there.
            if not placed or new.last > placed[-1].last:
                placed.append(replace(new, first=max(new.first, placed[-1].last)) if placed else new)
        return self._paired(name, placed) if self.event_length else placed

    def _paired(self, name: str, in_order: list[Placed]) -> list[Placed]:
        pieces = self.recording.pieces[name]
        chosen = partners(self.recording.pieces[self.grid], pieces)
        if chosen is None:
            return in_order
        self.unpaired[name] = int((chosen < 0).sum())
        if name in self.target_names and not self.input_names:
            # Without sensors each target stands alone, and must keep all its records.
            self.unpaired[name] = len(chosen)
            return in_order
        loses_records = name in self.target_names and len(set(chosen) - {-1}) < sum(len(p.data) for p in pieces)
        if loses_records or self.unpaired[name] > (1 - LEAST_PAIRED) * len(chosen):
            raise InputError(self.not_cut_together(name))
        records = flattened(reordered(pieces, chosen))
        return [Placed(0, len(records), 0, 1, records, pieces[0].file)]

    def not_cut_together(self, name: str) -> str:
        return (
            f"The trigger times of {name!r} and {self.grid!r} differ, or their event numbers do, so their records were "
            "not cut together. Use channels that share their triggers, or continuous data."
        )

    def coverage(self, name: str) -> list[Span]:
        spans: list[Span] = []
        for piece in self._placed[name]:
            spans.append((spans.pop()[0] if spans and spans[-1][1] == piece.first else piece.first, piece.last))
        return spans

    def gaps(self, name: str) -> list[tuple[float, float]]:
        """Start and length in seconds."""
        spans = self.coverage(name)
        return [(a[1] / self.fs, (b[0] - a[1]) / self.fs) for a, b in zip(spans, spans[1:], strict=False)]

    def warn_of_gaps(self) -> None:
        for name, count in self.unpaired.items():
            if count and self.input_names:
                warn(
                    f"{count} of the {len(self.segments)} records of {self.grid!r} have no partner in {name!r}, "
                    "so that sensor counts as missing there."
                )
        for name in self.input_names if not self.event_length else ():
            self._warn_if_length_belies_rate(name)
        for name in self._placed:
            if gaps := self.gaps(name):
                warn(
                    f"{name!r} has {len(gaps)} gap{'s' * (len(gaps) > 1)}, "
                    f"{sum(length for _, length in gaps):.4g} s in all, "
                    f"the first at {gaps[0][0]:.6g} s. No window spans a gap."
                )

    def _warn_if_length_belies_rate(self, name: str) -> None:
        piece, lengths = self.recording.pieces[name][0], sorted([self._placed[name][-1].last, self.length])
        is_multiple = (
            lengths[1] >= 2 * lengths[0] - 2 and abs(lengths[1] / lengths[0] - round(lengths[1] / lengths[0])) < 1e-3
        )
        if is_multiple and (piece.fs, piece.start, piece.rate_source) == (self.fs, self.start, self.origin.rate_source):
            warn(
                f"{name!r} and {self.grid!r} are both read at {self.fs:g} Hz, but one has "
                f"{lengths[1] / lengths[0]:.0f} times the samples of the other. "
                "If their rates differ, give each its own fs in the file."
            )

    @property
    def record_times(self) -> np.ndarray | None:
        """The time of each record's first sample, if the data are records and all of them state it."""
        stated = [piece.event_times for piece in self.recording.pieces[self.grid] if piece.event_times is not None]
        has_all = bool(self.event_length) and sum(map(len, stated)) == len(self.segments)
        return np.concatenate(stated) if has_all else None

    def files_at(self, samples: np.ndarray) -> np.ndarray:
        """Return the path of the file that holds each of these samples of the first target."""
        pieces = self._placed[self.target_names[0]]
        index = np.searchsorted([piece.first for piece in pieces], samples, side="right") - 1
        return np.array([piece.file for piece in pieces], dtype=str)[index.clip(0)]

    def unit(self, name: str) -> str:
        return self.recording.pieces[name][0].unit

    def select(self, targets: Sequence[int]) -> RecordingSource:
        return RecordingSource(self.recording, [self.target_names[i] for i in targets], self.input_names, self.grid)

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self._read(self.target_names, start, stop)

    def read_inputs(self, start: int, stop: int) -> Tensor:
        return self._read(self.input_names, start, stop)

    def _read(self, names: list[str], start: int, stop: int) -> Tensor:
        out = torch.empty(len(names), stop - start, dtype=torch.float64)
        for row, name in zip(out, names, strict=True):
            pieces, filled = self._placed[name], start
            for index in range(bisect.bisect_right(pieces, start, key=lambda piece: piece.last), len(pieces)):
                low, high = max(start, pieces[index].first), min(stop, pieces[index].last)
                if low >= high:
                    break
                row[filled - start : low - start] = torch.nan
                row[low - start : high - start] = to_tensor(pieces[index].read(low, high))
                filled = high
            row[filled - start :] = torch.nan
        return out
