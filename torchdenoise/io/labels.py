"""Tables whose rows belong to several detectors, which a column such as ``channel`` tells apart."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.io.channel import Channel, Entry
from torchdenoise.io.clocks import HEAD_ROWS, is_named
from torchdenoise.io.options import ReadOptions, listed
from torchdenoise.io.problems import Question
from torchdenoise.io.stated import folded, plain
from torchdenoise.io.units import seconds_in

_CHANNEL = re.compile(r"f?channel(?:id|number|name)?")
# These words do not settle that a column is a label. They only raise the question.
DETECTOR_WORDS = "channel|chan|ch|detector|det|pixel|sensor|device|axis|board|card|crate|module|crystal|bolometer|tes"
_LIKE_A_LABEL = re.compile(rf"(?:f|adc|daq|mux)?(?:{DETECTOR_WORDS})(?:id|number|num|no|name|index)?|id")
_EVENT = re.compile(r"f?(?:event|evt|ievt|trigger)(?:id|number|num|no|index|counter)?")
# A pattern must hold in this share of the rows, which leaves room for some that are lost or repeated.
REGULAR = 0.9


def is_event_column(entry: Entry) -> bool:
    """Return whether a column numbers the events."""
    return entry.is_column and bool(_EVENT.fullmatch(folded(entry.leaf)))


def as_labels(values: Any) -> np.ndarray:
    """Return a column in a form that can be sorted: as words, or as numbers with -1 for an empty cell."""
    values = np.asarray(values)
    if values.dtype.kind in "SO":
        return np.array([str(plain(value)) for value in values])
    return np.nan_to_num(values, nan=-1) if values.dtype.kind == "f" else values


def label_name(column: str, label: Any) -> str:
    """Return the name for one value of a label, such as ``channel3``."""
    label = plain(label)
    return label if isinstance(label, str) and label else f"{column}{label}".removesuffix(".0")


def rows_by_label(labels: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Return the rows that have each combination of labels."""
    codes = np.stack([np.unique(values, return_inverse=True)[1] for values in labels])
    order = np.lexsort(codes[::-1])
    return np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(0)) + 1)


def share_in_rounds(groups: list[np.ndarray]) -> float:
    """Return the share of rows that go round the detectors in a fixed order, as a multiplexer does."""
    steps = np.concatenate([np.diff(rows) for rows in groups])
    return float(np.mean(steps == len(groups))) if len(groups) > 1 and len(steps) else 0.0


def are_blocks(groups: list[np.ndarray]) -> bool:
    """Return whether the rows are sorted by detector."""
    return all(rows[-1] - rows[0] + 1 == len(rows) for rows in groups)


def _ends(entry: Entry) -> np.ndarray:
    """Return a column's first and last rows, which differ in a table that is sorted by it."""
    return as_labels(
        np.concatenate([entry.data[:HEAD_ROWS], entry.data[max(HEAD_ROWS, len(entry.data) - HEAD_ROWS) :]])
    )


def _holds_labels(values: np.ndarray) -> bool:
    """Return whether some values are words or whole numbers that come back, as no measurement does."""
    is_whole = values.dtype.kind != "f" or not (values % 1).any()
    return is_whole and 3 * len(np.unique(values)) <= len(values)


def label_columns(table: list[Entry], path: str, options: ReadOptions) -> list[Entry]:
    """Return the columns of a table that say whose row it is. If another one might, that is a question."""
    columns = [entry for entry in table if entry.data.ndim == 1 and not entry.is_clock and not is_event_column(entry)]
    has_records = any(entry.data.ndim == 2 for entry in table)
    if options.channel_column or len(columns) + has_records < 2:
        return [entry for entry in columns if any(is_named(entry, name) for name in listed(options.channel_column))]
    named = [entry for entry in columns if entry.is_label or _CHANNEL.fullmatch(folded(entry.leaf))]
    own = [entry for entry in named if has_records or _holds_labels(_ends(entry))]
    known = [_ends(entry) for entry in own] or [np.zeros(min(len(table[0].data), 2 * HEAD_ROWS))]
    clock = next((_ends(entry) for entry in table if entry.is_clock), None)
    has_repeats = clock is not None and len(rows_by_label([*known, clock])) < REGULAR * len(clock)
    for entry in columns:
        is_suspect = entry.data.dtype.kind in "SUO" or bool(_LIKE_A_LABEL.fullmatch(folded(entry.leaf)))
        # A column such as ms goes round its values within each tick of a coarse clock.
        is_fraction = (seconds_in(entry.leaf) or 1) < 1
        if is_fraction or not (is_suspect or has_repeats) or not _holds_labels(values := _ends(entry)):
            continue
        groups = rows_by_label([*known, values])
        goes_round = share_in_rounds(groups) >= REGULAR
        is_mixed = has_records or has_repeats or (clock is None and are_blocks(groups))
        if len(groups) > len(rows_by_label(known)) and (goes_round or (is_suspect and is_mixed)):
            sure = [column.leaf for column in own]
            raise Question(
                f"The column {entry.name!r} of {path} may say which detector each row belongs to. If it does, give "
                f"'data.channel_column=[{','.join([entry.leaf, *sure])}]', and otherwise "
                f"'data.channel_column=[{','.join(sure) or 'none'}]'."
            )
    return own


def named_by_label(channels: list[Channel]) -> list[Channel]:
    """Name each part of a shared table after the labels that vary over all the files, as in ``board1_channel3``."""
    seen = defaultdict(set)
    for channel in channels:
        for key, values in (channel.labels or {}).items():
            seen[channel.name, key].add(values[0])

    def named(channel: Channel) -> Channel:
        labels = (channel.labels or {}).items()
        label = "_".join(label_name(key, values[0]) for key, values in labels if len(seen[channel.name, key]) > 1)
        folder, slash, leaf = channel.name.rpartition("/")
        name = f"{channel.name}/{label}" if channel.data.ndim == 2 else f"{folder}{slash}{label}/{leaf}"
        return replace(channel, name=name, alias=label, table=channel.name) if label else channel

    return [named(channel) for channel in channels]
