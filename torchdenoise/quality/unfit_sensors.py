"""Channels that must not serve as sensors, because they would cancel the target's signal and not its noise."""

from __future__ import annotations

import numpy as np

from torchdenoise.sources import Source, pieces_of, sample_of

SAMPLES, PIECE = 2**15, 2**18
# A flag rests at its lowest or highest value for this share of the time, and takes no more than so many values.
AT_REST, FLAG_VALUES = 0.9, 16
# The share of a channel's power that rounding alone can leave unexplained by its own copy.
ROUNDING = 1e-12

FLAG = (
    "is a flag: it rests at one value and marks moments, as a heater's or a trigger's channel does. As a sensor it "
    "would cancel the pulses that it marks. If it marks a disturbance, pass transients='noise' to use it"
)


def unfit_sensors(source: Source, with_flags: bool = True) -> dict[str, str]:
    """Return each sensor that is a flag or a copy of a target, with the rest of a sentence that says why."""
    spans = pieces_of(sample_of(source, SAMPLES).segments, PIECE)
    if not spans or not source.input_names:
        return {}
    y, x = (
        np.hstack([read(*span).detach().double().cpu().numpy() for span in spans])
        for read in (source.read_targets, source.read_inputs)
    )
    resting = [row for row, values in enumerate(x) if with_flags and _rests_at_an_extreme(values)]
    unfit = {source.input_names[row]: FLAG for row in _with_few_values(source, resting)}
    for target, sensor in _copies(y, x):
        unfit[source.input_names[sensor]] = (
            f"is a copy of the target {source.target_names[target]!r}, and as a sensor it would cancel all of it. "
            "To use it all the same, pass veto='none'"
        )
    return unfit


def _rests_at_an_extreme(values: np.ndarray) -> bool:
    """A quiet analogue channel also stays at one count, but it leaves it to both sides."""
    values = values[np.isfinite(values)]
    return len(values) > 0 and max(np.mean(values == values.min()), np.mean(values == values.max())) >= AT_REST


def _with_few_values(source: Source, rows: list[int]) -> list[int]:
    """Look through the whole recording, since a sample can miss every mark."""
    seen = {row: np.zeros(0) for row in rows}
    for span in pieces_of(source.segments, PIECE):
        if not seen:
            break
        x = source.read_inputs(*span).detach().cpu().numpy()
        seen = {row: np.union1d(values, x[row, np.isfinite(x[row])]) for row, values in seen.items()}
        seen = {row: values for row, values in seen.items() if len(values) <= FLAG_VALUES}
    return [row for row, values in seen.items() if len(values) > 1]


def _copies(targets: np.ndarray, sensors: np.ndarray) -> list[list[int]]:
    """Return the pairs of a target and a sensor that are equal but for their scale and offset."""
    rows = np.vstack([targets, sensors])
    is_live = np.isfinite(rows).mean(-1) > 1 / 2
    rows = rows[:, np.isfinite(rows[is_live]).all(0)]
    if rows.shape[-1] <= 2:
        return []
    rows = np.where(is_live[:, None], rows, 0)
    rows -= rows[:, :1].copy()
    rows -= rows.mean(-1, keepdims=True)
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    rows /= np.where(norms > 0, norms, 1)
    return list(np.argwhere(np.abs(rows[: len(targets)] @ rows[len(targets) :].T) > 1 - ROUNDING).tolist())
