"""``align``: sensors from another digitiser, on the target's clock."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchdenoise.errors import InputError, Note, listing, positive, warn
from torchdenoise.io.channel import Channel
from torchdenoise.io.recording import Recording
from torchdenoise.io.source import RecordingSource
from torchdenoise.quality.clocks.cells import MOST_TARGETS, Read, Signals
from torchdenoise.quality.clocks.estimate import BLOCKS, MOST_OFFSET, Clock, clocks_of
from torchdenoise.quality.clocks.tracking import Delay, Phases
from torchdenoise.sources import Samples, Sensors, as_array, default_names

# From the sensors' samples to what a filter predicts of its targets, and how many samples around them that takes.
Predictor = tuple[Callable[[np.ndarray], np.ndarray], int]


@dataclass(frozen=True)
class Alignment:
    """The result of ``align``: the sensors on the target's clock, and how far off they were.

    A sensor showed at ``offset + (1 + drift)·t`` seconds what the target shows at ``t``. These two numbers and their
    errors are those of the clock that most sensors keep.

    Attributes:
        aux: The shifted sensors, in the form that was given and as long as the target. They are NaN without data.
        clocks: Each sensor's own offset and drift, by its name.
    """

    aux: np.ndarray | dict[str, np.ndarray]
    offset: float
    drift: float
    offset_error: float
    drift_error: float
    found: bool
    clocks: dict[str, Clock]


def align(target: Samples, aux: Sensors, fs: float, *, max_offset: float = MOST_OFFSET) -> Alignment:
    """Find the offset and the drift of sensors from the noise that they share with the target, and take both out.

    ``aux`` is ``[inputs, samples]``, ``[samples]`` or a mapping, and may differ from the target in length.
    """
    fs, targets = positive("fs", fs, "Hz"), _rows_of("target", target)
    if isinstance(aux, Mapping):
        names, rows = list(map(str, aux)), [row for name in aux for row in _rows_of(f"aux[{name!r}]", aux[name])]
    else:
        names = default_names("aux", len(rows := _rows_of("aux", aux)))
    if not rows or len(rows) != len(names):
        raise InputError("aux must hold at least one sensor, and a mapping one array of [samples] for each name.")
    own = [f"{index}/target" for index in range(len(targets))]
    recording = Recording(Channel(name, row, fs) for name, row in zip(own + names, targets + rows, strict=True))
    aligned = aligned_recording(recording.select(own, names), max_offset)
    source, clocks = aligned.select(own, names), [clock for clock in aligned.clocks.values() if clock.found]
    values: Any = source.read_inputs(0, source.length).numpy()
    if isinstance(aux, Mapping):
        values = dict(zip(aux, values, strict=True))
    elif as_array("aux", aux).ndim == 1:
        values = values[0]
    usual = max(clocks, key=clocks.count) if clocks else Clock()
    return Alignment(
        values, usual.offset, usual.drift, usual.offset_error, usual.drift_error, usual.found, aligned.clocks
    )


def _rows_of(name: str, values: Any) -> list[np.ndarray]:
    array = as_array(name, values)
    array = array.detach().cpu().numpy() if isinstance(array, Tensor) else array
    if array.ndim not in (1, 2) or array.ndim == 2 and len(array) > array.shape[1]:
        raise InputError(f"{name} has shape {array.shape}. Pass continuous data as [samples] or [channels, samples].")
    return list(array) if array.ndim == 2 else [array]


def clocks_in(source: RecordingSource, max_offset: float = MOST_OFFSET) -> dict[str, Clock]:
    if source.event_length:
        raise InputError("Clocks are found in continuous data, and these are pre-cut events. Leave data.align out.")
    pieces = source.recording.pieces
    families = [(pieces[n][0].fs, pieces[n][0].start, sum(len(p.data) for p in pieces[n])) for n in source.input_names]
    found = clocks_of(_signals(source), families, source.fs, positive("max_offset", max_offset, "seconds"))
    return dict(zip(source.input_names, found, strict=True))


def _signals(source: RecordingSource) -> Signals:
    """A sensor may have samples where the target has none."""

    def sensors(rows: Sequence[int]) -> Read:
        own = RecordingSource(source.recording, [source.grid], [source.input_names[row] for row in rows])
        return lambda start, stop: own.read_inputs(start, stop).numpy()

    few = source.select(range(min(MOST_TARGETS, len(source.target_names))))
    return Signals(lambda start, stop: few.read_targets(start, stop).numpy(), sensors, source.segments)


def aligned_recording(source: RecordingSource, max_offset: float, predictor: Predictor | None = None) -> Recording:
    """A filter holds a delay of its own. With its ``predictor``, the offsets are those under which it cancels best."""
    clocks = clocks_in(source, max_offset)
    if predictor is not None:
        for clock in {clock for clock in clocks.values() if clock.found}:
            matched = _matched(source, clocks, clock, predictor)
            clocks = {name: matched if own == clock else own for name, own in clocks.items()}
    if lost := [name for name, clock in clocks.items() if not clock.found]:
        warn(
            Note(
                "not-aligned",
                f"Nothing was shifted for {listing(map(repr, lost), 5)}: no broadband noise is shared with the target "
                f"at one offset within {max_offset:g} s. Steady lines alone cannot show an offset. If it may be "
                "larger, raise data.max_offset.",
                sensors=list(lost),
            )
        )
    for doubt, name in {clock.doubt: name for name, clock in clocks.items() if clock.doubt}.items():
        warn(
            Note(
                "clock-wanders",
                f"One offset and drift may not be enough for {name!r}: {doubt}. Align shorter stretches on their own.",
                name,
            )
        )
    return retimed(source, clocks)


def retimed(source: RecordingSource, clocks: dict[str, Clock]) -> Recording:
    corrections = {name: (clock.offset, clock.drift) for name, clock in clocks.items() if clock.offset or clock.drift}
    recording = source.recording.retimed(corrections, source.start or 0.0)
    recording.clocks = clocks
    return recording


def _matched(source: RecordingSource, clocks: dict[str, Clock], clock: Clock, predictor: Predictor) -> Clock:
    predict, reach = predictor
    others = np.array([own != clock for own in clocks.values()])
    length = int(np.clip(2 ** np.ceil(np.log2(2 * reach)), 256, max(256, 2 ** int(np.log2(source.length / 64 + 1)))))
    aligned = RecordingSource(retimed(source, clocks), source.target_names, source.input_names)

    def read(start: int, stop: int) -> np.ndarray:
        values = aligned.read_inputs(start - reach, stop + reach).numpy()
        is_whole = np.isfinite(values[~others]).all(0)
        values[others] = np.nan
        return np.where(is_whole, predict(values)[:1], np.nan)[:, reach : reach + stop - start]

    first = source.select([0])
    signals = Signals(lambda start, stop: first.read_targets(start, stop).numpy(), lambda _: read, source.segments)
    lag = 0.0
    for _ in range(2):
        lag += Phases.of(signals, [0], Delay(lag), signals.span, length, BLOCKS // 4).lag(length, in_phase=True)[0]
    return replace(clock, offset=clock.offset + lag * (1 + clock.drift) / source.fs)
