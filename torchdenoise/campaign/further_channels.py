"""A detector's further channels on its time axis, and the columns that its companions give."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.evaluation.spooling import Timeline
from torchdenoise.io.pairing import partners
from torchdenoise.io.source import RecordingSource
from torchdenoise.pulses.joint.companions import Reading


def _on_axis_of(first: RecordingSource, own: RecordingSource) -> RecordingSource:
    return RecordingSource(own.recording, own.target_names, own.input_names, first.grid)


def as_partner(first: RecordingSource, own: RecordingSource) -> RecordingSource:
    """Return a channel that is combined with the ``first``, sample for sample beside it."""
    name, leader = own.target_names[0], first.target_names[0]
    if not math.isclose(own.fs, first.fs, rel_tol=1e-6):
        raise InputError(f"{name!r} and {leader!r} differ in rate, so they cannot be combined. Use companions=.")
    if name in first.input_names or leader in own.input_names:
        raise InputError(
            f"One of {leader!r} and {name!r} is a sensor in the other's filter, so they cannot be combined. Fit the "
            "filters again with the same combine=."
        )
    source = _on_axis_of(first, own)
    if name in source.unpaired:
        raise InputError(source.not_cut_together(name))
    return source


def as_companion(first: RecordingSource, own: RecordingSource) -> RecordingSource:
    """Return a companion, which keeps its own records and its own rate."""
    if bool(own.event_length) != bool(first.event_length):
        raise InputError(
            f"Of {own.target_names[0]!r} and {first.target_names[0]!r}, one is pre-cut and one continuous. Give both "
            "in the same form."
        )
    return _on_axis_of(first, own) if own.fs == first.fs and not own.event_length else own


def onsets_in(own: RecordingSource, first: RecordingSource, onsets: np.ndarray) -> np.ndarray:
    """Move the ``first`` channel's onsets onto a companion's timeline. They are NaN where that has no data."""
    if first.event_length and own.event_length:
        record, within = np.divmod(onsets, first.event_length)
        paired = partners(*(source.recording.pieces[source.grid] for source in (first, own)))[record.astype(int)]
        within = (within - (first.origin.pretrigger or 0)) * own.fs / first.fs + (own.origin.pretrigger or 0)
        return np.where(paired >= 0, paired * own.event_length + within.clip(0, own.event_length - 1), np.nan)
    offset = 0.0 if first.start is None or own.start is None else first.start - own.start
    samples, timeline = (Timeline.of(first).to_source(onsets) / first.fs + offset) * own.fs, Timeline.of(own)
    moved = np.full(len(onsets), np.nan)
    moved[timeline.holds(samples)] = timeline.from_source(samples)
    return moved


def companion_names(number: int) -> tuple[str, str]:
    """Return the columns of the companion with this number, from 1 on."""
    ending = f"_{number}" * (number > 1)
    return f"companion_amplitude{ending}", f"companion_error{ending}"


def companion_columns(readings: Sequence[Reading]) -> dict[str, np.ndarray]:
    return {
        name: values
        for number, own in enumerate(readings, 1)
        for name, values in zip(companion_names(number), (own.amplitude, own.error), strict=True)
    }
