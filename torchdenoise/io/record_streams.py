"""Records that follow on each other are one stream, however many files hold them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from torchdenoise.errors import listing, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.lazy import flattened
from torchdenoise.io.succession import Succession, clock_resolution, jitter_of, succession_of

# Records are a stream with gaps if this share of them follows on the one before. Triggers reach it only when they
# fire all the time.
LEAST_FOLLOWING = 0.7
# Unless the file says that it is continuous, a rounded clock must vouch for all but this share of the time.
MOST_UNSEEN = 0.02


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
    succession, seconds = _succession(ordered, is_stated)
    following = succession.follows.mean() if len(succession.follows) else float(is_stated)
    if is_stated:
        is_stream = following >= LEAST_FOLLOWING and succession.unexplained < (1 - LEAST_FOLLOWING) * seconds
    else:
        is_certain = not succession.unexplained and succession.blur <= MOST_UNSEEN * seconds
        is_stream = following >= LEAST_FOLLOWING and is_certain
    if is_stream:
        return _placed(ordered, succession), _about_lost_time(succession)
    if is_forced:
        doubt = "do not follow on each other. data.layout=continuous lays them end to end, so times are not true."
        return [_end_to_end(piece) for piece in pieces], doubt
    doubt = (
        "are called continuous in their file, but their times show pauses between most of them. They are read as "
        "triggered records, with one event in each. If they do follow on each other, set data.layout=continuous."
    )
    return pieces, doubt if is_stated else ""


def _succession(pieces: list[Channel], is_stated: bool) -> tuple[Succession, float]:
    """Return how the records lie in time, and how many seconds of samples they hold."""
    fs, counts = pieces[0].fs or 0.0, [len(piece.data) for piece in pieces]
    times = np.concatenate([piece.event_times for piece in pieces if piece.event_times is not None])
    lengths = np.repeat([piece.data.shape[1] for piece in pieces], counts)
    series = np.repeat([piece.series for piece in pieces], counts)
    blur = clock_resolution(times)
    if is_stated:
        blur = jitter_of(times, lengths, fs, blur)
    elif (np.diff(times) * fs > lengths[:-1] - 0.5).all():
        # A rounded clock would make some records seem to overlap. These times are round because they are exact.
        blur = min(blur, 2 * float(np.spacing(np.abs(times).max())))
    return succession_of(times, lengths, fs, blur, series[1:] != series[:-1]), float(lengths.sum() / fs)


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
