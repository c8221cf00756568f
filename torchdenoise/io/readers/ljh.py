"""LJH 2.1 and 2.2: a text header, then records of a time marker and little-endian samples."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchdenoise.errors import InputError, warn
from torchdenoise.io.channel import Channel, Contents, ReadOptions, Skipped
from torchdenoise.io.lazy import LazyArray, field, flattened, mapped
from torchdenoise.io.metadata import folded, tidy_rate
from torchdenoise.io.record_streams import LEAST_FOLLOWING
from torchdenoise.io.safely import warn_of_cut
from torchdenoise.limits import MAX_WINDOW_SAMPLES

MAGIC = b"#LJH"
MAX_HEADER_BYTES = 2**20
ANCHOR_RECORDS = 256
MARKERS = {
    "2.1": [("tick", "u1"), ("unused", "u1"), ("millisecond", "<u4")],
    "2.2": [("subframe", "<i8"), ("microsecond", "<i8")],
}


def _header(path: Path) -> tuple[dict[str, str], int]:
    with path.open("rb") as file:
        head = file.read(MAX_HEADER_BYTES)
    # The first line's ending tells a header's CR LF from a CR followed by a data byte that equals LF.
    newline = re.search(rb"\r\n|\n|\r", head)
    end = head.find(b"#End of Header" + newline[0]) if newline and head.startswith(MAGIC) else -1
    if end < 0 or not newline:
        raise InputError(f"{path} has no complete LJH header. It is truncated or of another format.")
    text = re.sub(r"(?is)description of this File:.*?#End of description", "\n", head[:end].decode("latin-1"))
    pairs = (line.partition(":") for line in re.split(r"[\r\n]+", text))
    return {folded(key): value.strip() for key, _, value in pairs}, end + 14 + len(newline[0])


def read(path: Path, options: ReadOptions) -> Contents:
    """Return the records of one pixel, as a stream if they follow on each other."""
    header, offset = _header(path)
    version = header.get("savefileformatversion", "")
    if version[:3] not in MARKERS:
        raise InputError(f"{path} is LJH version {version or 'unknown'}. Versions 2.1 and 2.2 can be read.")
    length, before = int(header["totalsamples"]), int(header.get("presamples", 0))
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
    if not count and not left:
        return [Skipped(name, "has no records, as when a pixel never triggers", lost=True)]
    if not count:
        raise InputError(f"{path} is truncated: it holds {left} bytes and no whole record. Copy it again.")
    if left:
        warn_of_cut(path, "record")
    records = mapped(path, record, (count,), offset)
    step = max(1, 2**24 // record.itemsize)
    markers = {
        key: np.concatenate([records[first : first + step][key].astype(np.int64) for first in range(0, count, step)])
        for key, _ in MARKERS[version[:3]]
    }
    epoch = header.get("timestampoffsets", "0")
    source = "the records' timestamps"
    if "subframe" in markers:
        divisions = int(header.get("subframedivisions") or header.get("numberofrows") or 1)
        frames = markers["subframe"] // (max(1, divisions) * int(header.get("numberofsamplesperpoint", 1)))
        times, tolerance = markers["microsecond"] / 1e6, 0.0
        counted = _counted_times(frames, times, period)
        if counted is None:
            warn(
                f"{path}: its frame counter and its timestamps disagree, so events get the computer's less exact times."
            )
        else:
            times, source = counted, "the frame counter"
    else:
        elapsed = np.unwrap(markers["millisecond"], period=2**32) * 1e-3 + markers["tick"] * 4e-6
        frames, times = np.round(elapsed / period).astype(np.int64), float(epoch) + elapsed
        tolerance = 1 + 8e-6 / period
    contiguous = np.abs(np.diff(frames) - length) <= tolerance
    samples = field(records, "samples")

    def stretch(data: LazyArray, first: int) -> Channel:
        start, clock = float(times[first]) - before * period, (f"ljh {epoch}", int(frames[first]) - before)
        return Channel(
            name,
            data,
            tidy_rate(1 / period, 1e-12),
            start,
            "counts",
            clock,
            rate_source="Timebase",
            start_source=source,
        )

    if options.layout == "events" or (options.layout == "auto" and count > 1 and contiguous.mean() < LEAST_FOLLOWING):
        records_as_cut = replace(stretch(samples, 0), event_times=times - before * period, is_continuous=False)
        return [replace(records_as_cut, pretrigger=before or None)]
    cuts = [0, *(np.flatnonzero(~contiguous) + 1).tolist(), count]
    return [stretch(flattened(samples, first, last), first) for first, last in pairwise(cuts)]


def _counted_times(frames: np.ndarray, stamped: np.ndarray, period: float) -> np.ndarray | None:
    """The counter is exact, and the computer's clock, which jitters, only says when it began."""
    elapsed = (frames - frames[0]) * period
    times = np.median((stamped - elapsed)[:ANCHOR_RECORDS]) + elapsed
    is_kept = np.median(np.abs(times - stamped)) < 1 + 0.01 * elapsed[-1] or not np.ptp(stamped)
    return times if is_kept and (np.diff(frames) > 0).all() else None
