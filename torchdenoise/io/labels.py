"""Which columns of a table say what channel each row belongs to."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from torchdenoise.errors import warn
from torchdenoise.io.clock_columns import clock_name, is_steady
from torchdenoise.io.entry import Entry
from torchdenoise.io.metadata import folded
from torchdenoise.limits import MAX_CHANNELS, MAX_LOADED_BYTES

_LABEL = re.compile(
    r"(?:f|adc|daq|mux)?(?:channel|chan|ch|detector|det|pixel|sensor|device|axis|crate|board|card|module|slot|"
    r"chip|crystal|digiti[sz]er)(?:id|number|num|no|name|index|idx)?|rawid|fcid"
)
# These names are too vague for numbers or for records. With words, they are usual in a table with a row per sample.
_VAGUE_LABEL = re.compile(r"name|variable|signalname")
_EVENT_NUMBER = re.compile(r"f?(?:event|evt|ievt|trigger)(?:id|number|num|no|index|counter)?")
# A column with one of these names is often the signal itself, or the height of a pulse.
_MAY_BE_SIGNAL = re.compile(r"detector|det|sensor|device|axis|pixel|crystal|adc(?:channel|chan|ch)")
_SAMPLE_NUMBER = re.compile(r"samples?(?:number|num|no|index)?|index|idx|n|i")
# No digitiser has more inputs. An "ADC channel" with more values is the height of a pulse.
MOST_ADC_INPUTS = 64
# Whether a table of samples holds several channels is judged on this many rows.
HEAD_ROWS = 4096
# A pattern must hold in this share of the rows, which leaves room for some that are lost, repeated or mistyped.
LEAST_REGULAR = 0.9
# Grouping a row takes its label, its rank among the labels and its place in the order, at 8 bytes each.
BYTES_PER_ROW = 24
# This label stands for an empty cell in a column of numbers.
BLANK = np.iinfo(np.int64).min
Labels = Mapping[str, np.ndarray]
# These are the row numbers of each channel.
Groups = list[np.ndarray]


def column_key(name: str) -> str:
    """Return a column's name without its folder, its case and its punctuation."""
    return folded(name.rpartition("/")[2])


def is_label_name(name: str) -> bool:
    """Return whether a column of this name may say which channel a row belongs to."""
    return bool(_LABEL.fullmatch(column_key(name)))


def is_name_for_label_words(name: str) -> bool:
    """Return whether a column of this name may say which channel a row belongs to, if it holds words."""
    return is_label_name(name) or bool(_VAGUE_LABEL.fullmatch(column_key(name)))


def is_event_number_name(name: str) -> bool:
    return bool(_EVENT_NUMBER.fullmatch(column_key(name)))


def is_sample_number_name(name: str) -> bool:
    return bool(_SAMPLE_NUMBER.fullmatch(column_key(name)))


def as_labels(values: Any) -> np.ndarray | None:
    """Return a column as names or whole numbers, or None if it holds neither."""
    values = np.asarray(values)
    if values.dtype.kind in "SUO":
        return values.astype(str)
    if values.dtype.kind in "iu":
        return values.astype(np.int64)
    if values.dtype.kind != "f":
        return None
    is_filled = np.isfinite(values)
    if not is_filled.any() or (values[is_filled] % 1).any():
        return None
    return np.where(is_filled, values, BLANK).astype(np.int64)


def holds_labels(entry: Entry) -> bool:
    head = as_labels(entry.data[:HEAD_ROWS])
    is_adc = column_key(entry.name).startswith("adc")
    return head is not None and not (is_adc and len(np.unique(head)) > MOST_ADC_INPUTS)


def labels_of(columns: list[Entry], count: int | None = None) -> Labels:
    found = {entry.name.rpartition("/")[2]: as_labels(entry.data[:count]) for entry in columns}
    return {key: values for key, values in found.items() if values is not None}


def rows_by_label(labels: Labels) -> dict[str, np.ndarray]:
    """Return the rows of each channel, under a name made of the columns that vary, such as ``board1_channel3``."""
    varying = {key: values for key, values in labels.items() if (values != values[0]).any()}
    if not varying:
        return {}
    codes = np.stack([np.unique(values, return_inverse=True)[1] for values in varying.values()])
    order = np.lexsort(codes[::-1])
    groups = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(0)) + 1)
    return {"_".join(_label_name(key, own[rows[0]]) for key, own in varying.items()): rows for rows in groups}


def _label_name(column: str, label: Any) -> str:
    if label in ("", BLANK):
        return f"no_{column}"
    return label if isinstance(label, str) else f"{column}{label}"


def _groups(columns: list[Entry], count: int | None = HEAD_ROWS) -> Groups:
    return list(rows_by_label(labels_of(columns, count)).values())


def clock_in(table: list[Entry]) -> Entry | None:
    clocks = (own for own in table if own.is_clock or clock_name(own.name.removeprefix(own.folder)))
    return next((own for own in clocks if own.data.ndim == 1 and own.data.dtype.kind in "iufMm"), None)


def labels_of_samples(table: list[Entry], columns: list[Entry]) -> list[Entry]:
    """Return those of the ``columns`` that tell channels apart, if the table has a row for each sample of each."""
    counters = (entry for entry in table if is_sample_number_name(entry.name))
    clock = clock_in(table) or next(counters, None)
    for column in list(columns):
        others = [own for own in columns if own is not column]
        if _is_a_reading(column, others, clock):
            columns = others
    if len(columns) == len(table):
        return []
    groups = _groups(columns)
    # In a table that is sorted by channel, the first rows all have one label.
    if not groups and BYTES_PER_ROW * len(table[0].data) <= MAX_LOADED_BYTES:
        groups = _groups(columns, None)
    count = sum(map(len, groups))
    if not 1 < len(groups) <= min(MAX_CHANNELS, count / 2):
        return []
    times = None if clock is None else np.asarray(clock.data[:count])
    if share_in_rounds(groups) >= LEAST_REGULAR or times is not None and _clock_runs_once_per_channel(times, groups):
        return columns
    # Words are names of channels, unless all rows are samples of one steady stream. Then they are its state.
    is_one_stream = times is not None and is_steady(times) and len(np.unique(times)) == count
    if any(entry.data.dtype.kind in "SUO" for entry in columns) and not is_one_stream:
        return columns
    is_named_clearly = not all(_MAY_BE_SIGNAL.fullmatch(column_key(entry.name)) for entry in columns)
    # A label has far more rows for each value than it has values. A measured signal has not.
    has_few_values = len(groups) <= count / len(groups)
    if has_few_values and (_is_in_blocks(groups) or is_named_clearly):
        warn(
            f"The column {columns[0].name!r} may say which channel each row belongs to, but the order of the rows does "
            "not bear that out. Every other column is read as one channel. If the table does mix channels, save each "
            "in a column of its own."
        )
    return []


def _is_a_reading(column: Entry, others: list[Entry], clock: Entry | None) -> bool:
    """Return whether the other columns tell the channels apart without this one, as beside a board's temperature."""
    without, together = _groups(others), _groups([*others, column])
    if len(together) == len(without) or share_in_rounds(without) < LEAST_REGULAR:
        # The column splits nothing further, or the others make no pattern without it.
        return False
    if share_in_rounds(together) < LEAST_REGULAR:
        # The column spoils the pattern that the others make.
        return True
    if clock is None or _round_length(together) != _round_length(without):
        # The column makes the round longer, as a second board does, or there is no clock to ask.
        return False
    # The column changes slowly. If it were a label, each of the other channels would meet every time more than once.
    return _has_one_row_per_tick(np.asarray(clock.data[:HEAD_ROWS]), without)


def _steps(groups: Groups) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(np.diff(rows) for rows in groups)])


def _round_length(groups: Groups) -> int:
    """Return the usual number of rows from one row of a channel to its next."""
    return int(np.bincount(_steps(groups), minlength=1).argmax())


def share_in_rounds(groups: Groups) -> float:
    """Return the share of rows that go round the channels in a fixed order, as a multiplexer does."""
    length = _round_length(groups)
    # A periodic signal comes back to its values too, but it meets most of them twice in a period.
    is_round = 1 < length <= len(groups)
    return float((_steps(groups) == length).mean()) if is_round else 0.0


def _is_in_blocks(groups: Groups) -> bool:
    return all(rows[-1] - rows[0] + 1 == len(rows) for rows in groups)


def _has_one_row_per_tick(times: np.ndarray, groups: Groups) -> bool:
    return sum(len(np.unique(times[rows])) for rows in groups) >= LEAST_REGULAR * len(times)


def _clock_runs_once_per_channel(times: np.ndarray, groups: Groups) -> bool:
    """Return whether the clock starts again for each channel, or the channels share its ticks."""
    if _is_in_blocks(groups):
        blocks = sorted(groups, key=lambda rows: rows[0])
        return all(times[later[0]] < times[earlier[-1]] for earlier, later in pairwise(blocks))
    ticks, own_ticks = np.unique(times), [np.unique(times[rows]) for rows in groups]
    fullest, second = sorted(own_ticks, key=len, reverse=True)[:2]
    # A signal on a coarse clock shares ticks too, but none of its values comes up in nearly every tick.
    shares_ticks = len(fullest) >= LEAST_REGULAR * len(ticks) and np.isin(second, fullest).mean() >= LEAST_REGULAR
    return shares_ticks and len(second) > 1 and _has_one_row_per_tick(times, groups)


def warn_of_unknown_labels(table: list[Entry], clock: Entry) -> None:
    """Warn if stamps repeat while a column goes round its values. That may be a label, or a fraction of a second."""
    times = np.asarray(clock.data[:HEAD_ROWS])
    ticks = np.unique(times)
    if len(ticks) > LEAST_REGULAR * len(times):
        return
    for entry in table:
        groups = _groups([entry]) if entry.data.ndim == 1 and entry is not clock else []
        is_label = len(groups) <= MOST_ADC_INPUTS and share_in_rounds(groups) >= LEAST_REGULAR
        # Each tick must have one row of each channel.
        if is_label and all(np.array_equal(times[rows[:-1]], ticks[: len(rows) - 1]) for rows in groups):
            warn(
                f"Several rows share each time in {clock.name!r}, and the column {entry.name!r} goes round "
                f"{len(groups)} values meanwhile. The rows are read as one channel. If that column says which channel "
                "a row belongs to, rename it to 'channel'."
            )
            return
