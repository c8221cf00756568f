"""What follows what. ``runs_of`` decides that for rows, records, segments and files alike."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchdenoise.errors import Note, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.lazy import flattened
from torchdenoise.io.problems import Question

# A digitiser's crystal and a computer's clock differ in rate by less than this share.
MOST_DRIFT = 1e-4
# Blocks cannot overlap, so stamps that come early show the clock's jitter. Late ones reach this much further.
JITTER_MARGIN = 3.0
# No clock is off by more than this share of a block. None jitters by more than these seconds.
MOST_OFF, MOST_JITTER = 0.1, 2.0
# Records are a stream with gaps if this share follows on the one before. Triggers do so only if they always fire.
LEAST_FOLLOWING = 0.7
# Unless the file says that it is continuous, its clock must vouch for all but this share of the time.
MOST_UNSEEN = 0.02


def resolution_of(times: np.ndarray) -> float:
    """Return the coarsest of a second, a millisecond and a microsecond in which all the times are whole."""
    rounding = 2 * float(np.spacing(np.abs(times).max(initial=0)))
    for tick in (1.0, 1e-3, 1e-6):
        if tick > 4 * rounding and (np.abs(times - tick * np.round(times / tick)) <= rounding).all():
            return tick
    return rounding


def runs_of(times: np.ndarray, lengths: np.ndarray, fs: float, error: float) -> np.ndarray:
    """Return, for each block but the first, whether it starts a new run and so does not follow on the one before.

    The blocks hold ``lengths`` samples, and each of their ``times`` may be off by ``error`` seconds. Where that is more
    than a sample, a pause counts only if later stamps do not take it back: pauses of 0, 3, -3 and 0 s are one stamp
    that came late, but in 0, 3, 0 and 0 s there is a gap.
    """
    pauses = np.diff(times) - lengths[:-1] / fs
    if error * fs < 1:
        return np.abs(pauses) > error
    drift = MOST_DRIFT * lengths[:-1] / fs
    lag = np.cumsum(pauses + drift)
    # A block overlaps the one before if its stamp is earlier than any lag so far can explain.
    overlaps = lag < np.minimum.accumulate(np.concatenate([[0], lag[:-1]])) - error
    overlaps |= np.diff(times) < -error
    lag = np.concatenate([[0], np.cumsum(np.where(overlaps, 0, pauses) + drift)])
    least_from_here = np.minimum.accumulate(lag[::-1])[::-1]
    return overlaps | (np.diff(least_from_here) - drift > error)


class Blocks:
    """The records of one channel, or else its stretches, in order of time and sorted into runs.

    Attributes:
        error: The seconds by which a stamp may be off.
        breaks: For each block but the first, whether it starts a new run.
    """

    def __init__(self, pieces: list[Channel]) -> None:
        self.pieces = sorted(pieces, key=lambda piece: piece.start or 0.0)
        self.fs = pieces[0].fs or 0.0
        stamps = [np.array([own.start]) if own.event_times is None else own.event_times for own in self.pieces]
        self.counts = [len(own) for own in stamps]
        self.times = np.concatenate(stamps).astype(float)
        self.lengths = np.repeat([piece.data.shape[-1] for piece in self.pieces], self.counts)
        self.error = self._error(all(piece.is_continuous and not piece.clock for piece in pieces))
        self.restarts = np.zeros(len(self.times) - 1, dtype=bool)
        for end, (earlier, later) in zip(np.cumsum(self.counts), pairwise(self.pieces), strict=False):
            self.restarts[end - 1] = _has_restarted(earlier, later)
        self.breaks = self.restarts | runs_of(self.times, self.lengths, self.fs, self.error)

    def _error(self, is_continuous: bool) -> float:
        """Round stamps may well be exact, so their resolution counts only if some blocks seem to overlap."""
        least = 0.5 / self.fs + 2 * float(np.spacing(np.abs(self.times).max()))
        early = self.lengths[:-1] / self.fs - np.diff(self.times)
        early = early[(early > least) & (np.diff(self.times) >= 0)]
        resolution = resolution_of(self.times) if len(early) or is_continuous else 0.0
        most = min(MOST_JITTER, MOST_OFF * float(np.median(self.lengths)) / self.fs)
        early = early[(early > resolution) & (early < most)]
        jitter = min(most, JITTER_MARGIN * float(np.quantile(early, 0.9))) if len(early) else 0.0
        return least + max(resolution, jitter)

    def stretches(self) -> list[Channel]:
        """Return a stretch for each run in each file. Those of a run share a sample counter, so they join exactly."""
        found = []
        done = position = 0
        zero = float(self.times[0])
        for piece, count in zip(self.pieces, self.counts, strict=True):
            cuts = np.flatnonzero(self.breaks[done : done + count - 1]) + 1
            for first, last in pairwise([0, *cuts.tolist(), count]):
                if done + first and self.breaks[done + first - 1]:
                    zero, position = self._start_of_run(done + first, zero + position / self.fs), 0
                data = piece.data if piece.data.ndim == 1 else flattened(piece.data, first, last)
                clock = f"{self.fs!r} Hz from {zero!r}", position
                own = replace(
                    as_one_stretch(piece), data=data, fs=self.fs, start=zero + position / self.fs, clock=clock
                )
                found.append(own)
                position += len(data)
            done += count
        return found

    def _start_of_run(self, block: int, end: float) -> float:
        """Whatever the error of its stamp, a block after a pause starts later than the one before it ends."""
        start = float(self.times[block])
        return max(start, end + 1 / self.fs) if start > end - self.error else start


def _has_restarted(earlier: Channel, later: Channel) -> bool:
    """Return whether two files, or the counter of two stretches, say that one does not follow on the other."""
    if earlier.data.ndim == 1 and earlier.clock and later.clock and earlier.clock[0] == later.clock[0]:
        return later.clock[1] - earlier.clock[1] != len(earlier.data)
    return earlier.series != later.series or later.dump > earlier.dump + 1


def as_one_stretch(piece: Channel) -> Channel:
    """Return records laid end to end, and a stream as it is."""
    if piece.data.ndim == 1:
        return piece
    return replace(piece, data=flattened(piece.data), event_times=None, pretrigger=None, is_continuous=True)


def as_stream(pieces: list[Channel], layout: str) -> list[Channel]:
    """Return one channel's records as a stream, if they follow on each other or ``layout`` says so."""
    is_stated = all(piece.is_continuous for piece in pieces)
    if layout == "events" or any(piece.is_continuous is False or piece.data.ndim == 1 for piece in pieces):
        return pieces
    if any(piece.event_times is None or not piece.fs or piece.fs != pieces[0].fs for piece in pieces):
        return [as_one_stretch(piece) for piece in pieces] if is_stated else pieces
    blocks = Blocks(pieces)
    name, breaks = pieces[0].name, blocks.breaks
    seconds = blocks.lengths.sum() / blocks.fs
    pauses = np.diff(blocks.times) - blocks.lengths[:-1] / blocks.fs
    unseen = blocks.error + max(blocks.error, resolution_of(blocks.times)) * breaks.sum()
    lost = max(0.0, abs(pauses[~breaks].sum()) - unseen - MOST_DRIFT * seconds)
    following = np.mean(~breaks | blocks.restarts) if len(breaks) else float(is_stated)
    is_proven = lost < MOST_OFF * seconds if is_stated else not lost and unseen <= MOST_UNSEEN * seconds
    if (following >= LEAST_FOLLOWING and is_proven) or (is_stated and pieces[0].clock):
        if lost:
            warn(
                Note(
                    "times-inexact",
                    f"The records of {name!r} are read as one stream, but their stamps span "
                    f"{pauses[~breaks].sum():+.3g} s beyond their samples. Later times may be off by that much. Check "
                    "the rate, and whether data were lost.",
                    name,
                    seconds=pauses[~breaks].sum(),
                )
            )
        return blocks.stretches()
    if layout == "continuous":
        warn(
            Note(
                "times-inexact",
                f"The records of {name!r} have pauses, but data.layout=continuous lays them end to end.",
                name,
            )
        )
        return [as_one_stretch(piece) for piece in pieces]
    duration = seconds / len(blocks.times)
    short = pauses[np.abs(pauses) <= MOST_OFF * duration + resolution_of(blocks.times)]
    if is_stated or (len(short) > max(2, (1 - MOST_OFF) * len(pauses)) and abs(short.mean()) <= MOST_OFF * duration):
        cause = "are called continuous" if is_stated else "cover nearly all of their time"
        raise Question(
            f"The records of {name!r} in {pieces[0].file} {cause}, but their stamps do not show that they follow on "
            "each other. Say which they are with data.layout=continuous or data.layout=events."
        )
    return pieces
