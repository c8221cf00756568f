"""One row per event."""

from __future__ import annotations

import numpy as np

from torchdenoise.evaluation.scoring import Result
from torchdenoise.io.recording import RecordingSource
from torchdenoise.pulses.events.selection import FLAGS

# In σ of the widest line: its own events are not extrapolated.
LINE_REACH = 5.0


def _times(result: Result, source: RecordingSource) -> np.ndarray:
    """Of the events' nominal onsets, in seconds from the first sample."""
    assert result.analysis is not None
    pieces, onset = source.recording.pieces[result.target], result.analysis.onset
    recorded = [piece.event_times for piece in pieces if piece.event_times is not None]
    if len(recorded) == len(pieces):
        return np.asarray(np.concatenate(recorded) - recorded[0][0] + onset / source.fs)
    return result.timeline.to_source(result.analysis.starts + onset) / source.fs


def event_columns(result: Result, source: RecordingSource) -> dict[str, np.ndarray]:
    analysis, method = result.analysis, result.streams.reference
    assert analysis is not None
    measured, count = analysis.methods[method], len(analysis.starts)
    energy, flags = np.full(count, np.nan), {flag: analysis.flags[flag] for flag in FLAGS}
    if calibration := result.calibrations.get(method):
        lines = result.metrics["methods"][method]["peaks"]
        widest = max(line["sigma"] / abs(calibration.slope(line["amplitude"])) for line in lines)
        energy = calibration(measured.corrected)
        flags["extrapolated"] = calibration.is_extrapolated(measured.corrected, LINE_REACH * widest)
    return {
        "time": _times(result, source) + np.nan_to_num(measured.shift),
        "amplitude": measured.amplitude,
        "energy": energy,
        "chi2": measured.chi2,
        "flags": np.array(["|".join(flag for flag in flags if flags[flag][row]) for row in range(count)], dtype=str),
        "degrees_of_freedom": np.full(count, measured.filter.degrees_of_freedom - 2),
        "channel": np.full(count, result.target),
        "baseline": measured.baseline,
        "pretrigger_rms": measured.pretrigger_rms,
        "corrected_amplitude": measured.corrected,
        "kind": analysis.kind,
        "rise_time": analysis.rise_time,
        "decay_time": analysis.decay_time,
        "shape_score": analysis.shape_score,
        "usable": analysis.usable,
    }
