"""LJH 2.1 and 2.2: a text header, then records of a time marker and little-endian samples."""

import re
from pathlib import Path

import numpy as np

from torchdenoise.errors import InputError, Note, listing, warn
from torchdenoise.io.channel import Channel, Contents, Skipped
from torchdenoise.io.lazy import field, mapped
from torchdenoise.io.options import ReadOptions, listed
from torchdenoise.io.problems import warn_of_cut
from torchdenoise.io.repeats import only_rows
from torchdenoise.io.runs import LEAST_FOLLOWING
from torchdenoise.io.stated import folded
from torchdenoise.io.units import tidy_rate
from torchdenoise.limits import MAX_WINDOW_SAMPLES

END_OF_HEADER = b"#End of Header"
MOST_HEADER_BYTES, BATCH_BYTES = 2**20, 2**24
# The computer's clock jitters, so the counter is tied to it by the median over this many records.
ANCHOR_RECORDS = 256
# Version 2.1 has no frame counter. Its clock ticks in these seconds.
TICK = 4e-6
MARKERS = {
    "2.1": [("tick", "u1"), ("unused", "u1"), ("millisecond", "<u4")],
    "2.2": [("subframe", "<i8"), ("microsecond", "<i8")],
}


def _header(path: Path) -> tuple[dict[str, str], int]:
    """Return the header's settings, and its length in bytes."""
    with path.open("rb") as file:
        head = file.read(MOST_HEADER_BYTES)
    # The first line's ending tells a header's CR LF from a CR followed by a data byte that equals LF.
    newline = re.search(rb"\r\n|\n|\r", head)
    end = head.find(END_OF_HEADER + newline[0]) if newline and head.startswith(b"#LJH") else -1
    if end < 0 or not newline:
        raise InputError(f"{path} has no complete LJH header. It is truncated or of another format.")
    text = re.sub(r"(?is)description of this File:.*?#End of description", "\n", head[:end].decode("latin-1"))
    pairs = (line.partition(":") for line in re.split(r"[\r\n]+", text))
    return {folded(key): value.strip() for key, _, value in pairs}, end + len(END_OF_HEADER + newline[0])


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the records of one pixel."""
    header, offset = _header(path)
    version = header.get("savefileformatversion", "")
    if version[:3] not in MARKERS:
        raise InputError(f"{path} is LJH version {version or 'unknown'}. Versions 2.1 and 2.2 can be read.")
    length = int(header["totalsamples"])
    period = float(header["timebase"]) * int(header.get("numberofsamplesperpoint", 1))
    if not 0 < length <= MAX_WINDOW_SAMPLES or not 0 < period < np.inf:
        raise InputError(
            f"{path} promises records of {length:,} samples, {period:g} s apart; the limit is "
            f"{MAX_WINDOW_SAMPLES:,} samples. Its header is damaged."
        )
    name = header.get("channelname") or (re.findall(r"chan\d+", path.name) or [f"chan{header.get('channel', 0)}"])[-1]
    # The error signal of a time-division multiplexer is the only signed one.
    word = f"<{'i' if name.startswith('err') else 'u'}{int(header.get('digitizedwordsizeinbytes', 2))}"
    record = np.dtype([*MARKERS[version[:3]], ("samples", word, (length,))])
    count, left = divmod(path.stat().st_size - offset, record.itemsize)
    if left:
        warn_of_cut(path, "record")
    if not count:
        return [Skipped(name, "has no records, as when a pixel never triggers", lost=True)]
    records = mapped(path, record, (count,), offset)
    step = max(1, BATCH_BYTES // record.itemsize)
    keys = [key for key, _ in MARKERS[version[:3]]]
    markers = np.concatenate(
        [records[first : first + step][keys].astype(MARKERS[version[:3]]) for first in range(0, count, step)]
    )
    frames, stamps = _frames_and_stamps(markers, header, period)
    times = _counted_times(frames, stamps, period) if "subframe" in keys else stamps
    is_counted = times is not None
    if times is None:
        warn(
            Note(
                "times-inexact",
                f"{path}: its frame counter and its timestamps disagree, so events get the computer's less exact "
                "times.",
                file=str(path),
            )
        )
        times = stamps
    before = int(header.get("presamples", 0))
    follows = np.abs(np.diff(frames) - length) <= (0 if "subframe" in keys else 1 + 2 * TICK / period)
    channel = Channel(
        name=name,
        data=field(records, "samples"),
        fs=tidy_rate(1 / period, 1e-12),
        unit="counts",
        clock=(f"ljh {header.get('timestampoffsets')}", int(frames[0]) - before) if is_counted else None,
        event_times=times - before * period,
        pretrigger=before,
        rate_source="Timebase",
        start_source="the frame counter" if is_counted and "subframe" in keys else "the records' timestamps",
        is_continuous=count == 1 or bool(follows.mean() >= LEAST_FOLLOWING),
    )
    if not options.states:
        return [channel]
    chosen = np.flatnonzero(_is_in_states(path, stamps, listed(options.states)))
    return [only_rows(channel, chosen) if len(chosen) else Skipped(name, "has no records in data.states", lost=True)]


def _frames_and_stamps(markers: np.ndarray, header: dict[str, str], period: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's frame number, and its time on the computer's clock."""
    if "subframe" in (markers.dtype.names or ()):
        divisions = max(1, int(header.get("subframedivisions") or header.get("numberofrows") or 1))
        divisions *= int(header.get("numberofsamplesperpoint", 1))
        return markers["subframe"] // divisions, markers["microsecond"] / 1e6
    elapsed = np.unwrap(markers["millisecond"].astype(np.int64), period=2**32) * 1e-3 + markers["tick"] * TICK
    return np.round(elapsed / period).astype(np.int64), float(header.get("timestampoffsets", 0)) + elapsed


def _counted_times(frames: np.ndarray, stamps: np.ndarray, period: float) -> np.ndarray | None:
    """Return the times from the counter, which is exact, or None if it has restarted or contradicts the stamps."""
    elapsed = (frames - frames[0]) * period
    times = np.median((stamps - elapsed)[:ANCHOR_RECORDS]) + elapsed
    agrees = np.median(np.abs(times - stamps)) < 1 + 0.01 * elapsed[-1] or not np.ptp(stamps)
    return times if agrees and (np.diff(frames) > 0).all() else None


def _is_in_states(path: Path, stamps: np.ndarray, wanted: list[str]) -> np.ndarray:
    """Return which records were taken in some experiment states. Each state lasts until the next one starts."""
    table = path.with_name(re.sub(r"_(?:chan|err)\d+$", "", path.stem) + "_experiment_state.txt")
    if not table.is_file():
        raise InputError(
            f"data.states needs the run's list of states, {table}. Put it there, or leave data.states out."
        )
    lines = table.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    changes = sorted((int(own[1]), own[2].strip()) for line in lines if (own := re.match(r"\s*(\d+)\s*,(.+)", line)))
    states = [state for _, state in changes]
    if absent := [state for state in wanted if state not in states]:
        choices = listing(dict.fromkeys(states))
        raise InputError(f"{table} has no state {absent[0]!r}. Choose data.states from: {choices}.")
    starts = np.array([nanoseconds for nanoseconds, _ in changes]) / 1e9
    return np.isin(["", *states], wanted)[np.searchsorted(starts, stamps, side="right")]
