"""Some channels of a recording on the time axis of one of them."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.joining import unbroken
from torchdenoise.io.lazy import concatenated, flattened, picked
from torchdenoise.io.pairing import LEAST_PAIRED, partners
from torchdenoise.io.resampling import resample
from torchdenoise.limits import MAX_GRID_SAMPLES
from torchdenoise.sources import Span, to_tensor

if TYPE_CHECKING:
    from torchdenoise.io.recording import Recording

# An offset below this many samples is rounding in the timestamps.
ALIGNED = 0.01


@dataclass(frozen=True)
class _Placed:
    """The samples ``first`` to ``last`` of the time axis. Its sample ``n`` is at ``(n − offset)·step`` in ``data``."""

    first: int
    last: int
    offset: float
    step: float
    data: Any

    def read(self, start: int, stop: int) -> Any:
        if self.step == 1 and self.offset == round(self.offset):
            return self.data[start - round(self.offset) : stop - round(self.offset)]
        return resample(self.data, (np.arange(start, stop) - self.offset) * self.step, self.step)


class RecordingSource:
    """A ``Source``. Its segments are where the channel ``grid`` has data. Where another has none, it reads as NaN."""

    def __init__(self, recording: Recording, targets: list[str], sensors: list[str], grid: str | None = None) -> None:
        self.recording, self.target_names, self.input_names = recording, targets, sensors
        self.grid = grid or targets[0]
        names = dict.fromkeys([self.grid, *targets, *sensors])
        for name in names:
            recording.check_usable(name)
        self.origin = recording.pieces[self.grid][0]
        self.fs = float(self.origin.fs or 0)
        self.start = self.origin.start
        self.event_length = self.origin.data.shape[1] if self.origin.data.ndim == 2 else None
        # This says how many of the target's records have no partner in each channel.
        self.unpaired: dict[str, int] = {}
        self._zones = [] if self.event_length else self._shifts_to_whole_samples()
        self._placed = {name: self._on_axis(name) for name in names}
        self.length = self._placed[self.grid][-1].last
        self.segments = self.coverage(self.grid)
        if self.event_length:
            self.segments = list(pairwise(range(0, self.length + 1, self.event_length)))
        for name, placed in self._placed.items():
            if not any(own.first < self.length and own.last > 0 for own in placed):
                raise InputError(
                    f"{name!r} and {self.grid!r} do not overlap in time: they start "
                    f"{abs(placed[0].offset) / self.fs:,.3f} s apart. Check the files and their clocks."
                )

    def __reduce__(self) -> Any:
        return RecordingSource, (self.recording, self.target_names, self.input_names, self.grid)

    def _offset(self, piece: Channel) -> float:
        """Return how many samples after the start of the time axis a stretch starts."""
        if piece.clock and self.origin.clock and piece.clock[0] == self.origin.clock[0] and piece.fs == self.fs:
            return float(piece.clock[1] - self.origin.clock[1])
        offset = ((piece.start or 0.0) - (self.start or 0.0)) * self.fs
        if abs(offset) > MAX_GRID_SAMPLES:
            raise InputError(
                f"{piece.name!r} starts {offset / self.fs:.3g} s from {self.grid!r}, past the limit of "
                f"{MAX_GRID_SAMPLES:,} samples. Check that their clocks agree."
            )
        return offset

    def _shifts_to_whole_samples(self) -> list[tuple[float, float]]:
        """Return the samples from which all channels are moved by a fraction of a sample, and those fractions.

        A run of the target that starts between two samples is moved rather than resampled. The sensors move with it.
        """
        zones = [(-math.inf, 0.0)]
        for run in unbroken(self.recording.pieces[self.grid]):
            offset = self._offset(run)
            if abs(round(offset) - offset - zones[-1][1]) > self._slack(run):
                zones.append((round(offset), round(offset) - offset))
        return zones

    def _slack(self, piece: Channel) -> float:
        return ALIGNED + 2 * float(np.spacing(abs(piece.start or 0.0))) * self.fs

    def _on_axis(self, name: str) -> list[_Placed]:
        pieces = self.recording.pieces[name]
        if pieces[0].data.ndim != self.origin.data.ndim:
            raise InputError(
                f"Of {name!r} and {self.grid!r}, one is pre-cut and one continuous. Leave one out, or set data.layout."
            )
        is_same_rate = math.isclose(pieces[0].fs or 0, self.fs, rel_tol=1e-6)
        if name in self.target_names and not is_same_rate:
            raise InputError(f"The targets {name!r} and {self.grid!r} differ in rate. Clean them in separate runs.")
        if not self.event_length:
            return [placed for run in unbroken(pieces) for placed in self._in_zones(run)]
        if pieces[0].data.shape[1] != self.event_length or not is_same_rate:
            raise InputError(f"The events of {name!r} and {self.grid!r} differ in length or rate. Cut them alike.")
        samples = flattened(self._paired(name, concatenated([piece.data for piece in pieces])))
        return [_Placed(0, len(samples), 0, 1, samples)]

    def _in_zones(self, run: Channel) -> list[_Placed]:
        step = (run.fs or 0) / self.fs
        step = 1 if abs(step - 1) * len(run.data) < 10 * ALIGNED else step
        start = self._offset(run)
        found = []
        for index in range(max(0, bisect.bisect(self._zones, (start,)) - 1), len(self._zones)):
            low, shift = self._zones[index]
            high = self._zones[index + 1][0] if index + 1 < len(self._zones) else math.inf
            offset = start + shift
            offset = round(offset) if abs(offset - round(offset)) <= self._slack(run) else offset
            first, last = max(low, round(offset)), min(high, round(offset + len(run.data) / step))
            if low > start + len(run.data) / step:
                break
            # What reaches into a zone by less than a sample belongs to the next one.
            if first < last and (last - first > 1 or len(run.data) / step < 2):
                found.append(_Placed(int(first), int(last), offset, step, run.data))
        return found

    def _paired(self, name: str, records: Any) -> Any:
        """Return a channel's records in the order of their partners among those of the target."""
        if name == self.grid:
            return records
        chosen = partners(self.recording.pieces[self.grid], self.recording.pieces[name])
        if np.array_equal(chosen, np.arange(len(records))):
            return records
        self.unpaired[name] = int((chosen < 0).sum())
        is_target = name in self.target_names
        if is_target and not self.input_names and len(chosen) == len(records):
            # Without sensors each target stands alone, and keeps all its records.
            return records
        if (is_target and len(set(chosen) - {-1}) < len(records)) or np.mean(chosen >= 0) < LEAST_PAIRED:
            raise InputError(self.not_cut_together(name))
        return picked(records, chosen)

    def not_cut_together(self, name: str) -> str:
        return (
            f"The trigger times of {name!r} and {self.grid!r} differ, or their event numbers or counts do, so their "
            "records were not cut together. Use channels that share their triggers, or continuous data."
        )

    def coverage(self, name: str) -> list[Span]:
        """Return the spans in which a channel has data."""
        spans: list[Span] = []
        for own in self._placed[name]:
            spans.append((spans.pop()[0] if spans and spans[-1][1] >= own.first else own.first, own.last))
        return spans

    def gaps(self, name: str) -> list[tuple[float, float]]:
        """Return the start and the length of each of a channel's gaps, in seconds."""
        return [(a[1] / self.fs, (b[0] - a[1]) / self.fs) for a, b in pairwise(self.coverage(name))]

    def warn_of_gaps(self) -> None:
        """Report where the channels lack data."""
        for name in self._placed:
            if self.unpaired.get(name) and self.input_names:
                warn(
                    Note(
                        "gaps",
                        f"{self.unpaired[name]} of the {len(self.segments)} records of {self.grid!r} have no partner "
                        f"in {name!r}, so that sensor counts as missing there.",
                        name,
                        records=self.unpaired[name],
                    )
                )
            if gaps := self.gaps(name):
                warn(
                    Note(
                        "gaps",
                        f"{name!r} has {len(gaps)} gap{'s' * (len(gaps) > 1)}, {sum(gap[1] for gap in gaps):.4g} s in "
                        f"all, the first at {gaps[0][0]:.6g} s. No window spans a gap.",
                        name,
                        gaps=len(gaps),
                        first=gaps[0][0],
                    )
                )
            if name in self.input_names and 2 * self._placed[name][-1].last <= self.length + 2:
                warn(
                    Note(
                        "sensor-short",
                        f"{name!r} ends after {self._placed[name][-1].last / self.length:.0%} of {self.grid!r}, and "
                        "counts as missing from there on. If it was sampled more slowly, give it a rate of its own in "
                        "the file.",
                        name,
                    )
                )

    @property
    def record_times(self) -> np.ndarray | None:
        """The time of each record's first sample, if the data are records and all of them state it."""
        stated = [piece.event_times for piece in self.recording.pieces[self.grid] if piece.event_times is not None]
        has_all = bool(self.event_length) and sum(map(len, stated)) == len(self.segments)
        return np.concatenate(stated) if has_all else None

    def files_at(self, samples: np.ndarray) -> np.ndarray:
        """Return the path of the file that holds each of these samples of the first target."""
        pieces = self.recording.pieces[self.target_names[0]]
        if self.event_length:
            firsts = np.cumsum([0, *(math.prod(piece.data.shape) for piece in pieces[:-1])])
        else:
            firsts = np.round([self._offset(piece) for piece in pieces])
        index = np.searchsorted(firsts, samples, side="right") - 1
        return np.array([piece.file for piece in pieces], dtype=str)[index.clip(0)]

    def records_at(self, samples: np.ndarray) -> np.ndarray:
        """Return the index in its file of the record that holds each of these samples."""
        pieces = self.recording.pieces[self.target_names[0]]
        rows = [np.arange(len(piece.data)) if piece.rows is None else piece.rows for piece in pieces]
        return np.asarray(np.concatenate(rows)[samples // self.event_length])

    def unit(self, name: str) -> str:
        return self.recording.pieces[name][0].unit

    def in_units(self, units: Sequence[str], owner: str = "the filter") -> RecordingSource:
        """Return the source with its targets, and then its sensors, in the units of their ``owner``."""
        recording = self.recording.in_units(dict(zip(self.target_names + self.input_names, units, strict=False)), owner)
        if recording is self.recording:
            return self
        return RecordingSource(recording, self.target_names, self.input_names, self.grid)

    def select(self, targets: Sequence[int]) -> RecordingSource:
        return RecordingSource(self.recording, [self.target_names[i] for i in targets], self.input_names, self.grid)

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self._read(self.target_names, start, stop)

    def read_inputs(self, start: int, stop: int) -> Tensor:
        return self._read(self.input_names, start, stop)

    def _read(self, names: list[str], start: int, stop: int) -> Tensor:
        out = torch.empty(len(names), stop - start, dtype=torch.float64)
        for row, name in zip(out, names, strict=True):
            placed = self._placed[name]
            filled = start
            for index in range(bisect.bisect_right(placed, start, key=lambda own: own.last), len(placed)):
                low = max(filled, placed[index].first)
                high = min(stop, placed[index].last)
                if low >= stop:
                    break
                row[filled - start : low - start] = torch.nan
                row[low - start : high - start] = to_tensor(placed[index].read(low, high))
                filled = high
            row[filled - start :] = torch.nan
        return out
