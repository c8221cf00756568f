"""Records that follow on each other are one stream, however many files hold them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from torchdenoise.errors import listing, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.lazy import flattened
from torchdenoise.io.succession import Succession, clock_resolution, jitter_of, succession_of

# Records are a stream with gaps if this share of them follows on the one before. Triggers reach it only when they
# fire all the time.
LEAST_FOLLOWING = 0.7
# A run that its file calls continuous is not believed if more than this share of its time is missing.
MOST_LOST = 0.3
# Unless the file says that it is continuous, a rounded clock must vouch for all but this share of the time.
MOST_UNSEEN = 0.02
# Stamps that stray from a steady beat by more than this share of a record are those of triggers, not of a slack clock.
MOST_STRAY = 0.1


def with_streams(channels: list[Channel], layout: str) -> list[Channel]:
    """Return the channels with the records of each as a stream, where they follow on each other or ``layout`` asks."""
    by_name: dict[str, list[Channel]] = defaultdict(list)
    for channel in channels:
        by_name[channel.name].append(channel)
    result, doubts = [], defaultdict(list)
    for name, pieces in by_name.items():
        pieces, doubt = _as_stream(pieces, layout)
        result += pieces
        doubts[doubt].append(name)
    for doubt, names in doubts.items():
        if doubt:
            warn(f"The records of {listing(names, 3)} {doubt}")
    return result


def _as_stream(pieces: list[Channel], layout: str) -> tuple[list[Channel], str]:
    """Return one channel's pieces, and the end of a sentence about what is doubtful in their times."""
    is_forced = layout == "continuous"
    if layout == "events" or not is_forced and any(piece.is_continuous is False for piece in pieces):
        return pieces, ""
    is_stated = is_forced or all(piece.is_continuous for piece in pieces)
    is_timed = all(piece.event_times is not None and piece.fs and piece.fs == pieces[0].fs for piece in pieces)
    if not is_timed:
        return [_end_to_end(piece) for piece in pieces] if is_stated else pieces, ""
    ordered = sorted(pieces, key=lambda piece: piece.start or 0.0)
    stamps = _Stamps.of(ordered)
    succession = stamps.succession(stamps.blur(is_stated))
    # In a run that is called continuous, a missing dump or a new series says nothing against that.
    follows = succession.follows[~stamps.restarts] if is_stated else succession.follows
    following = follows.mean() if len(follows) else float(is_stated)
    if is_stated:
        is_certain = succession.unexplained < MOST_LOST * stamps.seconds
    else:
        # Each run of records can hide pauses that add up to the error of a stamp.
        unseen = succession.blur * (1 + int(np.count_nonzero(~succession.follows)))
        is_certain = not succession.unexplained and unseen <= MOST_UNSEEN * stamps.seconds
    if following >= LEAST_FOLLOWING and is_certain:
        return _placed(ordered, succession), _about_lost_time(succession)
    if is_forced:
        doubt = "do not follow on each other. data.layout=continuous lays them end to end, so times are not true."
        return [_end_to_end(piece) for piece in pieces], doubt
    if is_stated:
        doubt = "are called continuous in their file, but their times show pauses between most of them."
    elif stamps.nearly_fill_their_time():
        doubt = "cover nearly all of their time, but their stamps do not prove that they follow on each other."
    else:
        return pieces, ""
    return pieces, (
        f"{doubt} They are read as triggered records, with one event in each. If they do follow on each other, set "
        "data.layout=continuous, and otherwise data.layout=events."
    )


@dataclass(frozen=True)
class _Stamps:
    """The time in seconds and the length in samples of each record, and where the files say that a run broke off."""

    times: np.ndarray
    lengths: np.ndarray
    fs: float
    restarts: np.ndarray

    @classmethod
    def of(cls, pieces: list[Channel]) -> _Stamps:
        counts = [len(piece.data) for piece in pieces]
        times = np.concatenate([piece.event_times for piece in pieces if piece.event_times is not None])
        lengths = np.repeat([piece.data.shape[1] for piece in pieces], counts)
        series = np.repeat([piece.series for piece in pieces], counts)
        dumps = np.repeat([piece.dump for piece in pieces], counts)
        return cls(times, lengths, pieces[0].fs or 0.0, (series[1:] != series[:-1]) | (np.diff(dumps) > 1))

    @property
    def seconds(self) -> float:
        """The time that the samples of all records cover."""
        return float(self.lengths.sum() / self.fs)

    @property
    def most_stray(self) -> float:
        return MOST_STRAY * self.seconds / len(self.times)

    def blur(self, is_stated_continuous: bool) -> float:
        """Return the error of a stamp in seconds."""
        resolution = clock_resolution(self.times)
        with_jitter = jitter_of(self.times, self.lengths, self.fs, resolution)
        if is_stated_continuous:
            return with_jitter
        if self._are_round_but_exact(resolution):
            return min(resolution, 2 * float(np.spacing(np.abs(self.times).max())))
        return with_jitter if with_jitter - resolution <= self.most_stray else resolution

    def _are_round_but_exact(self, tick: float) -> bool:
        """A clock that rounds makes some records seem to overlap, or shows dead time as many pauses of one tick."""
        pauses = np.diff(self.times) - self.lengths[:-1] / self.fs
        half_a_sample = 0.5 / self.fs
        in_single_ticks = pauses[np.abs(pauses - tick) < half_a_sample].sum()
        return bool((pauses > -half_a_sample).all() and in_single_ticks <= MOST_UNSEEN * self.seconds)

    def succession(self, blur: float) -> Succession:
        return succession_of(self.times, self.lengths, self.fs, blur, self.restarts)

    def nearly_fill_their_time(self) -> bool:
        """Return whether a slack clock, or a short dead time after each record, would explain the stamps."""
        blur = self.blur(False) + self.most_stray
        if len(self.times) < 2 or blur > self.seconds / 2:
            return False
        loose = self.succession(blur)
        return loose.follows.mean() >= LEAST_FOLLOWING and abs(loose.unexplained) <= MOST_STRAY * self.seconds


def _about_lost_time(succession: Succession) -> str:
    if not succession.unexplained:
        return ""
    more_or_less = "more" if succession.unexplained > 0 else "less"
    return (
        f"are read as one stream, but their stamps span {abs(succession.unexplained):.3g} s {more_or_less} than their "
        f"samples. A clock that is exact to {succession.blur:.2g} s cannot show where, so later times may be off by "
        "that much. Check the sample rate, and whether the digitiser lost data."
    )


def _end_to_end(piece: Channel) -> Channel:
    if piece.data.ndim == 1:
        return piece
    return replace(piece, data=flattened(piece.data), event_times=None, pretrigger=None)


def _placed(pieces: list[Channel], succession: Succession) -> list[Channel]:
    """Return a stretch for each run of records in each file. They share a sample counter, so they join exactly."""
    origin, fs = pieces[0].start or 0.0, pieces[0].fs or 0.0
    stretches, done = [], 0
    for piece in pieces:
        count = len(piece.data)
        cuts = [0, *(np.flatnonzero(~succession.follows[done : done + count - 1]) + 1).tolist(), count]
        for first, last in zip(cuts, cuts[1:], strict=False):
            position = int(succession.positions[done + first])
            stretch = replace(
                piece,
                data=flattened(piece.data, first, last),
                start=origin + position / fs,
                clock=(f"records at {fs!r} Hz from {origin!r}", position),
                event_times=None,
                pretrigger=None,
            )
            stretches.append(stretch)
        done += count
    return stretches
