"""When a detector was taking data, and when it could have found one more pulse."""

from __future__ import annotations

import numpy as np

from torchdenoise.pulses.events.survey import Survey
from torchdenoise.pulses.model.fitted import Pulses
from torchdenoise.quality.spans import merged, runs, without_spans
from torchdenoise.sources import as_floats, pieces_of

# Two pulses whose filtered shapes overlap by more than this are found as one, unless they are very large.
UNRESOLVED = 0.9
PIECE = 2**20


def missing_spans(survey: Survey) -> np.ndarray:
    """Return ``[span, 2]``: where samples are missing, clipped or have dropped out."""
    stream, spans = survey.version(survey.streams.reference), []
    for start, stop in pieces_of(survey.streams.segments, PIECE):
        spans += [(start + first, start + last) for first, last in runs(~np.isfinite(as_floats(stream[start:stop])))]
    return merged(np.array(spans, dtype=np.int64).reshape(-1, 2))


def live_spans(survey: Survey, pulses: Pulses) -> np.ndarray:
    """Return ``[span, 2]``: the samples at which one more pulse would have been found."""
    basis, transients = survey.learned.fitter.basis, pulses.with_steps_as_rows()
    marks, inside = basis.marks, transients[transients.is_inside]
    # Of two pulses that are taken for one, only the second is lost.
    dead = np.where(inside.poor, marks.rise + marks.decay, min(marks.rise, int((basis.side_lobes > UNRESOLVED).sum())))
    after_pulses = np.stack([inside.onsets, np.minimum(inside.onsets + dead, inside.segments[:, 1])], axis=1)
    return without_spans(np.array(survey.streams.segments), np.concatenate([after_pulses, missing_spans(survey)]))
